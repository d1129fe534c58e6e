import numpy as np
import pytest

from partition import AxisCuts, Partition, PartitionError, RefinementQueue
from tests.partition.samples import random_partition, split_some


def test_the_queue_matches_a_stable_sort():
    rng = np.random.default_rng(0)
    queue, model = RefinementQueue(), []
    for step in range(200):
        ids = rng.integers(1000, size=rng.integers(20))
        priorities = rng.choice([-1, 0, 3] if step % 2 else [0.5, 3.0, np.inf], len(ids))
        queue.push(ids, priorities)
        model = sorted([*model, *zip(priorities, ids, strict=True)], key=lambda entry: -entry[0])
        count = rng.integers(18)
        assert queue.pop(count).tolist() == [cell for _, cell in model[:count]]
        del model[:count]
        assert len(queue) == len(model)
    assert queue.pop().tolist() == [cell for _, cell in model]
    assert queue.pop().dtype == np.int32


def test_the_queue_keeps_its_own_copy_and_refuses_bad_input():
    queue, ids = RefinementQueue(), np.int32([4, 5])
    queue.push(ids)
    ids[:] = 0
    for bad in (lambda: queue.push([1], [np.nan]), lambda: queue.push([1], [1, 2]), lambda: queue.pop(-1)):
        with pytest.raises(PartitionError):
            bad()
    assert queue.pop().tolist() == [4, 5]


def test_axis_cuts_are_the_cells_edges_as_they_split():
    rng = np.random.default_rng(0)
    partition = random_partition(rng, 3, rounds=2, trees=2, flat_axis=1)
    every, second = AxisCuts(partition), AxisCuts(partition, 1)
    for _ in range(4):
        cells = partition.cells()
        for cuts, own in ((every, cells), (second, cells[partition.tree[cells] == 1])):
            for axis in range(3):
                edges = np.union1d(partition.lower[own, axis], partition.upper[own, axis])
                assert np.array_equal(cuts.points(axis), edges)
        split_some(rng, partition)


def test_axis_cuts_look_ups():
    cuts = AxisCuts(Partition.uniform([0, 7], [4, 7], [4, 1]))
    assert cuts.shape == (4, 1)
    assert cuts.between(0, 1, 3.5).tolist() == [1, 2, 3]
    assert [cuts.around(0, x) for x in (0, 1, 1.5, 4)] == [(0, 1), (1, 2), (1, 2), (3, 4)]
    assert cuts.around(1, 7) == (7, 7)
    with pytest.raises(PartitionError, match="outside"):
        cuts.around(0, np.nan)
