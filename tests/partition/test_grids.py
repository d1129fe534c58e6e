from itertools import pairwise, product

import numpy as np
import pytest

from partition import Partition, PartitionError, forest, grids, growth
from tests.partition.samples import random_partition


def in_turn(function, pieces):
    for piece in pieces:
        function(*piece)


def boxes(partition, cells):
    return sorted(tuple(zip(partition.lower[c], partition.upper[c], strict=True)) for c in cells)


def depth(partition):
    depths = np.zeros(partition.node_count, int)
    for node in np.flatnonzero(partition.child >= 0):
        depths[partition.child[node] + np.arange(2)] = depths[node] + 1
    return depths.max()


def test_split_at_makes_the_product_grid_in_the_given_cells_only():
    partition = Partition([0, 0, 2], [1, 1, 2], trees=2)
    cells = partition.split_at([[0.7, 0.1, 0.1, 0, 5], [0.5, 0.5 + 1e-7, -np.inf], [2]], ids=[1])
    grid = product(pairwise([0, 0.1, 0.7, 1]), pairwise([0, 0.5, 0.5 + 1e-7, 1]), [(2, 2)])
    assert boxes(partition, cells) == sorted(grid)
    assert partition.cells().tolist() == [0, *cells]
    assert partition.split_at([[], [], []]).tolist() == [0, *cells]
    assert partition.split_at([[0.3], [], []], ids=[]).tolist() == []


def test_uniform_grids_are_balanced():
    partition = Partition.uniform([0, 0, 1], [37, 5, 1], [37, 5, 9])
    assert boxes(partition, partition.cells()) == sorted(
        product(pairwise(range(38)), pairwise(range(6)), [(1, 1)])
    )
    assert depth(partition) == 6 + 3


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Partition.uniform([0, 0], [1, 1], [10**5, 10**5]), "coarser"),
        (lambda: Partition.uniform([0], [1], [0]), "at least 1"),
        (lambda: Partition.uniform([1], [1 + 1e-15], [100]), "too few floats"),
        (lambda: Partition([0], [1]).split_at([[np.nan]]), "NaN"),
        (lambda: Partition([0], [1]).split_at([[0.5], [0.5]]), "one an axis"),
        (lambda: Partition([0] * 4, [1] * 4).split_at([np.linspace(0, 1, 999)] * 4), "too many"),
    ],
)
def test_bad_grids(make, message):
    with pytest.raises(PartitionError, match=message):
        make()


@pytest.mark.parametrize(("dims", "flat_axis"), [(1, None), (2, None), (3, 0), (4, None)])
def test_from_boxes_recovers_shuffled_cells_and_notices_any_damage(dims, flat_axis):
    rng = np.random.default_rng(dims)
    source = random_partition(rng, dims, rounds=9, trees=3, flat_axis=flat_axis)
    source.add_trees(1)
    cells = rng.permutation(source.cells())
    domain = source.domain_lower, source.domain_upper
    lower, upper, trees = source.lower[cells], source.upper[cells], source.tree[cells]
    rebuilt = Partition.from_boxes(*domain, lower, upper, trees)
    ids = rebuilt.locate(lower, trees)
    assert len(rebuilt) == len(cells)
    assert np.array_equal(rebuilt.lower[ids], lower) and np.array_equal(rebuilt.upper[ids], upper)

    everything = np.arange(len(cells))
    for row in rng.choice(np.flatnonzero(trees < 3), 4):
        for picked, message in (
            (np.delete(everything, row), "gap"),
            (np.append(everything, row), "overlap:"),
        ):
            with pytest.raises(PartitionError, match=message):
                Partition.from_boxes(*domain, lower[picked], upper[picked], trees[picked])
        for direction in (-np.inf, np.inf):
            moved = upper.copy()
            moved[row, -1] = np.nextafter(moved[row, -1], direction)
            with pytest.raises(PartitionError):
                Partition.from_boxes(*domain, lower, moved, trees)


def test_from_boxes_balances_a_row_of_cells():
    edges = np.arange(257.0)[:, None] ** 2
    assert depth(Partition.from_boxes([0], edges[-1], edges[:-1], edges[1:])) == 8


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([[0, 0, 2, 1], [2, 0, 3, 2], [1, 2, 3, 3], [0, 1, 1, 3], [1, 1, 2, 2]], "they interlock"),
        ([[0, 0, 3, 4]], "not inside"),
        ([[0, 0, 3, np.nan]], "not inside"),
        ([[0, 0, 3, 3], [1, 1, 1, 2]], "box 1.*empty"),
        (np.empty((0, 4)), "no boxes"),
    ],
)
def test_from_boxes_says_what_is_wrong(cells, message):
    with pytest.raises(PartitionError, match=message):
        Partition.from_boxes([0, 0], [3, 3], *np.hsplit(np.array(cells), 2))


@pytest.mark.parametrize("counts", [[5000], [70, 33], [2, 900], [9, 1, 17, 6]])
@pytest.mark.parametrize("few", [0, 256], ids=["each cell counted", "one counted for its like"])
def test_the_compiled_descent_gives_the_same_ids_in_any_order_of_its_pieces(counts, few, monkeypatch):
    random, dims, calls = np.random.default_rng(0), len(counts), []
    points = [random.random(count) for count in counts]

    def backwards(function, pieces):
        calls.append(function.__name__)
        for piece in reversed(pieces):
            function(*piece)

    def grown():
        partition = Partition.uniform([0] * dims, [1] * dims, 2, trees=2)
        return partition, partition.split_at(points, partition.cells()[:0:-1], backwards)

    plain, cells = grown()
    assert not calls
    monkeypatch.setattr(grids, "_COMPILED_FROM", 1)
    monkeypatch.setattr(growth, "_FEW_CELLS", few)
    monkeypatch.setattr(growth, "_LISTED_AT_ONCE", 100)
    compiled, same_cells = grown()
    assert "descend" in calls and np.array_equal(cells, same_cells) and same_cells.dtype == np.int32
    for name in ("lower", "upper", "child", "axis", "cut", "tree"):
        assert np.array_equal(getattr(plain, name), getattr(compiled, name)), name


def test_an_interrupted_grid_is_still_a_partition():
    def interrupted(function, pieces):
        for piece in pieces[:3] if pieces[0][-1] else pieces:
            function(*piece)
        if pieces[0][-1]:
            raise KeyboardInterrupt

    partition = Partition([0, 0], [1, 1])
    with pytest.raises(KeyboardInterrupt):
        partition.split_at([np.linspace(0, 1, 300)] * 2, spread=interrupted)
    arrays = partition.roots, partition.child, partition.axis, partition.cut
    assert len(Partition.from_arrays([0, 0], [1, 1], *arrays)) == len(partition.cells()) == 64


def test_a_compiled_split_is_the_plain_one(monkeypatch):
    monkeypatch.setattr(forest, "_COPIED_AT_ONCE", 7000)
    random, plain = np.random.default_rng(1), Partition.uniform([0, 0, 0], [1, 2, 3], 30, trees=2)
    compiled = plain.copy()
    for axes in (2, None, random.integers(3, size=40_000)):
        cells = random.permutation(plain.cells())[:40_000]
        assert np.array_equal(plain.split(cells, axes), compiled.split(cells, axes, spread=in_turn))
    for name in ("lower", "upper", "child", "axis", "cut", "tree"):
        assert np.array_equal(getattr(plain, name), getattr(compiled, name)), name
