"""Which runs a beam goes on with, and which cells are split first."""

from collections import Counter

import numpy as np
import pytest

import systems
from reach import verify
from reach.engine.cells.beam_kernels import Locator, best_of_each, best_spread
from reach.engine.cells.splitting import Splitter
from reach.engine.space.space import Space
from reach.model.simulator import Simulator


@pytest.fixture(scope="module", params=["mountain-car", "vertical-cas"])
def space(request):
    return Space.of(verify(systems.load(request.param), max_cells=20_000))


def test_running_states_are_located_as_the_space_does(space):
    random, partition = np.random.default_rng(0), space.partition
    cells = random.choice(partition.cells(), 999)
    modes, shares = space.boxes(cells)[1], random.choice([0, 0.3], (999, partition.dims))
    points = partition.lower[cells] + shares * (partition.upper[cells] - partition.lower[cells])
    states = np.hstack([points, modes.lower[modes.rows]])
    states[::7, partition.dims :] += 0.5
    status = (random.random(999) < 0.2).astype(np.int8)
    assert np.array_equal(Locator(space)(states, status), np.where(status, -1, space.locate(states)))


def test_the_largest_cells_are_taken_to_a_quarter_of_a_doubling(space):
    random, splitter = np.random.default_rng(1), Splitter(space, Simulator(space.problem), 1e-12)
    cells = space.partition.cells()
    factors = random.choice([0, 1, 1.3, 7], len(cells))
    sizes = dict(zip(cells.tolist(), splitter.sizes(cells)[1] * factors, strict=True))
    order = sorted(
        (cell for cell in sizes if sizes[cell]), key=lambda cell: -np.floor(4 * np.log2(sizes[cell]))
    )
    for count in (0, 1, 777, len(cells) - 1, len(cells)):
        assert splitter.largest(cells, count, factors).tolist() == sorted(order[:count])


def test_each_run_keeps_its_best_step_that_goes_on():
    promise = np.array([1, 5, 3, -np.inf, -np.inf, 9, 2, 2, 0])
    status, noise = np.array([0, 2, 0, 0, 0, 1, 0, 0, 0], np.int8), np.arange(9) / 10
    assert best_of_each(promise, status, 3, noise).tolist() == [2, 7]


def test_runs_are_spread_over_cells_unless_one_is_far_better():
    random = np.random.default_rng(2)
    cells, status = np.arange(1000, dtype=np.int32) % 50 * 4096, np.zeros(1000, np.int8)
    promise = np.select([cells == 0, cells == 4096], [4.0, -np.inf])
    status[cells == 8192] = 2
    kept = best_spread(promise, status, cells, 100, random.random(1000))
    assert len(set(kept)) == 100 and kept.max() > 500
    assert Counter(cells[kept].tolist()) == {0: 6} | {k * 4096: 2 for k in range(3, 50)}
    assert len(best_spread(promise, status, cells, 999, random.random(1000))) == 960
