"""Action sets of whole trees: against sampling, against bounds on each cell, and on any number of threads."""

import numpy as np
import pytest

import systems
from reach.engine.budget import Budget
from reach.engine.options import Options
from reach.engine.space import Space
from reach.engine.verifiers import SamplingVerifier
from reach.engine.workers import Threads


def even_space(problem, side, threads=1, **options):
    cuts = {v.name: np.linspace(v.lower, v.upper, side + 1).tolist() for v in problem.state}
    options = Options(cuts=cuts, **options)
    return Space(problem, options, Threads(threads), Budget(options))


@pytest.mark.parametrize(("name", "side"), [("mountain-car", 200), ("vertical-cas", 150)])
def test_a_grid_gets_true_and_tight_sets_whatever_the_threads(name, side):
    problem = systems.load(name)
    space, other = even_space(problem, side), even_space(problem, side, 3)
    cells = space.partition.cells()
    found, boxes = space.actions[cells], space.boxes(cells)
    assert np.array_equal(found, other.actions[cells])
    every = np.full(len(cells), 2**problem.action_count - 1, np.uint64)
    assert not (SamplingVerifier(problem, 8).actions(*boxes, every) & ~found.astype(np.uint64)).any()
    assert np.bitwise_count(found).sum() <= np.bitwise_count(space.verifier.actions(*boxes, every)).sum()


def test_a_depth_reaches_the_cells_of_a_grid():
    car = systems.load("mountain-car")
    spaces = even_space(car, 60), even_space(car, 60, exact_depth=10)
    plain, deep = (space.actions[space.partition.cells()] for space in spaces)
    assert not (deep & ~plain).any() and (deep != plain).any()
