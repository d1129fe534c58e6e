"""Action sets of whole trees: against sampling, against bounds on each cell, and on any number of threads."""

import numpy as np
import pytest

import systems
from partition import Partition
from reach.engine.actions.narrowing import first_alike
from reach.engine.actions.verifiers import SamplingVerifier
from reach.engine.budget import Budget
from reach.engine.options import Options
from reach.engine.space.space import Space
from reach.parallel.workers import Threads


def even_space(problem, side, threads=1, **options):
    cuts = {v.name: np.linspace(v.lower, v.upper, side + 1).tolist() for v in problem.state}
    options = Options(cuts=cuts, **options)
    return Space(problem, options, Threads(threads), Budget(options))


@pytest.mark.parametrize(("name", "side"), [("mountain-car", 200), ("vertical-cas", 150)])
def test_a_grid_gets_true_and_tight_sets_whatever_the_threads(name, side):
    problem = systems.load(name)
    space, other = even_space(problem, side), even_space(problem, side, 3)
    for each in (space, other) if problem.discrete else ():
        each.plant(np.array([[12.0, 0, 0, 0], [5, 3, 0, 0], [20, 4, 0, 0]]))
    cells = space.partition.cells()
    found, boxes = space.actions[cells], space.boxes(cells)
    assert np.array_equal(found, other.actions[cells]) and (np.bitwise_count(found) > 1).sum() > 100
    every = np.full(len(cells), 2**problem.action_count - 1, np.uint64)
    assert not (SamplingVerifier(problem, 8).actions(*boxes, every) & ~found.astype(np.uint64)).any()
    assert np.bitwise_count(found).sum() <= np.bitwise_count(space.verifier.actions(*boxes, every)).sum()


def test_a_depth_reaches_the_cells_of_a_grid():
    car = systems.load("mountain-car")
    spaces = even_space(car, 60), even_space(car, 60, exact_depth=10)
    plain, deep = (space.actions[space.partition.cells()] for space in spaces)
    assert not (deep & ~plain).any() and (deep != plain).any()


def test_cells_are_alike_only_with_the_same_box_kind_and_actions():
    random, partition = np.random.default_rng(0), Partition.uniform([0, 0], [1, 1], [5, 3], trees=20)
    nodes = random.permutation(partition.node_count).astype(np.int32)
    kinds, actions = random.integers(3, size=(2, len(nodes)))
    seen = {}
    keys = np.column_stack([partition.lower[nodes], partition.upper[nodes], kinds, actions]).tolist()
    expected = [seen.setdefault(tuple(key), place) for place, key in enumerate(keys)]
    assert first_alike(partition, nodes, kinds, actions).tolist() == expected and len(seen) < len(nodes) / 2
