"""The shared passes over lists of nodes give what plain NumPy gives."""

import contextlib

import numpy as np
import pytest

from partition import Partition
from reach.engine.space import lists
from reach.parallel import workers
from reach.parallel.workers import Threads, grown

SIZES = [0, 1, 15, 16, 1000]


@pytest.fixture(params=[1, 3])
def threads(request, monkeypatch):
    monkeypatch.setattr(workers, "_SMALLEST_SHARE", 8)
    with contextlib.closing(Threads(request.param)) as made:
        yield made


def same(found, expected):
    return found.dtype == np.int32 and np.array_equal(found, expected)


@pytest.mark.parametrize("count", SIZES)
@pytest.mark.parametrize("share", [0, 0.4, 1])
def test_picked_nodes_keep_their_order(threads, count, share):
    random = np.random.default_rng(count)
    marks, nodes = random.random(count) < share, random.permutation(count).astype(np.int32)
    values = np.where(marks, -1, random.integers(3, size=count)).astype(np.int32)
    assert same(lists.marked(threads, marks), np.flatnonzero(marks))
    assert same(lists.lacking(threads, values, nodes), nodes[marks[nodes]])


@pytest.mark.parametrize("kind", [np.uint8, np.uint16, np.uint64])
def test_a_node_is_in_doubt_if_it_has_several_actions_and_was_not_asked_about(threads, kind):
    random, top = np.random.default_rng(0), 1 << 8 * kind().itemsize - 1
    actions = random.choice(np.array([1, 2, 3, 6, top, top + 1, 2 * top - 1], kind), 500)
    asked, nodes = random.random(500) < 0.3, random.integers(500, size=700, dtype=np.int32)
    expected = [node for node in nodes if int(actions[node]).bit_count() > 1 and not asked[node]]
    assert same(lists.in_doubt(threads, actions, asked, nodes), expected)


def test_the_cells_of_some_trees(threads):
    partition, wanted = Partition.uniform([0, 0], [1, 1], [5, 7], trees=4), np.array([1, 0, 0, 1], bool)
    cells = partition.cells()
    assert same(lists.cells_of(threads, partition, wanted), cells[wanted[partition.tree[cells]]])


@pytest.mark.parametrize("count", SIZES)
def test_totals_leave_out_negative_values_and_do_not_overflow(threads, count):
    random = np.random.default_rng(count)
    values = random.integers(-(2**31), 2**31, 50, dtype=np.int32)
    nodes = random.integers(50, size=count, dtype=np.int32)
    chosen = [0, *(max(int(values[node]), 0) for node in nodes)]
    assert lists.total(threads, values, nodes) == sum(chosen)
    assert lists.greatest(threads, values, nodes) == max(chosen)


@pytest.mark.parametrize("count", SIZES)
def test_copies_and_grown_arrays_hold_the_old_rows(threads, count):
    array = np.arange(2 * count).reshape(count, 2)
    twin, larger = threads.copy(array), grown(array, count + 40, -1, threads)
    assert np.array_equal(twin, array) and not np.shares_memory(twin, array)
    assert (
        len(larger) >= count + 40 and np.array_equal(larger[:count], array) and (larger[count:] == -1).all()
    )
