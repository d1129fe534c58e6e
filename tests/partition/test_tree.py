import doctest
import math
import subprocess
import sys
from fractions import Fraction

import numpy as np
import pytest

from partition import Cell, Partition, PartitionError, queue, refine, tree
from tests.partition.samples import random_partition, random_points


def volume(lower, upper):
    return math.prod(Fraction(b) - Fraction(a) for a, b in zip(lower, upper, strict=True))


@pytest.mark.parametrize("dims", [1, 2, 3, 4])
@pytest.mark.parametrize("seed", range(4))
def test_cells_tile_the_domain_after_any_splits(dims, seed):
    rng = np.random.default_rng(seed)
    partition = random_partition(rng, dims, trees=2)
    partition.add_trees(1)
    partition.split(rng.permutation(partition.cells()[partition.can_split(partition.cells())]))
    cells = partition.cells()
    assert len(cells) == len(partition)
    for index in range(3):
        own = cells[partition.tree[cells] == index]
        lower, upper = partition.lower[own], partition.upper[own]
        assert ((partition.domain_lower <= lower) & (lower < upper) & (upper <= partition.domain_upper)).all()
        assert sum(map(volume, lower, upper)) == volume(partition.domain_lower, partition.domain_upper)
        overlaps = ((lower[:, None] < upper) & (upper[:, None] > lower)).all(axis=2)
        assert np.array_equal(overlaps, np.eye(len(own), dtype=bool))


def test_ids_are_stable_and_follow_the_order_of_the_request():
    partition = Partition([0, 0], [1, 100], trees=2)
    assert partition.split([1, 0], [1, 0], [30, 0.25]).tolist() == [[2, 3], [4, 5]]
    assert partition.add_trees(2).tolist() == [6, 7]
    assert partition.roots.tolist() == [0, 1, 6, 7]
    assert partition.tree.tolist() == [0, 1, 1, 1, 0, 0, 2, 3]
    twin = partition.copy()
    for _ in range(6):
        partition.split(partition.cells())
    assert partition.cell(3) == twin.cell(3) == Cell(3, (0, 30), (1, 100))
    assert partition.axis[[3, 5]].tolist() == [0, 1]  # Widest relative to the domain.
    assert (len(twin), len(partition)) == (6, 6 * 64)


def test_array_types():
    partition = random_partition(np.random.default_rng(0), 3)
    types = {"lower": "f8", "upper": "f8", "cut": "f8", "child": "i4", "tree": "i4", "axis": "i1"}
    for name, dtype in types.items():
        array = getattr(partition, name)
        assert (array.dtype, len(array), array.flags.c_contiguous) == (dtype, partition.node_count, True)
    assert partition.cells().dtype == partition.roots.dtype == partition.locate([0, 0, 0]).dtype == np.int32


def test_default_splits_stay_regular_where_midpoints_round():
    partition = Partition([-1.2, -0.07], [0.6, 0.07])
    for _ in range(11):
        partition.split(partition.cells())
    assert [len(np.unique(column)) for column in partition.lower.T] == [64, 32]


def test_axes_without_a_midpoint_are_never_split():
    partition = Partition([5, 1, 0], [5, np.nextafter(1, 2), 1])
    assert partition.can_split([0, 0, 0], [0, 1, 2]).tolist() == [False, False, True]
    for _ in range(3):
        partition.split(partition.cells())
    assert set(partition.axis[partition.child >= 0]) == {2}
    point = Partition([3], [3])
    assert point.locate([3, 4]).tolist() == [0, -1]
    with pytest.raises(PartitionError, match="strictly between"):
        point.split([0])


def test_midpoints_do_not_overflow():
    partition = Partition([1e308], [1.5e308])
    assert partition.cell(partition.split(0)[0, 1]).lower == (1.25e308,)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([1, 0],), "split already"),
        (([2, 1, 2],), "listed twice"),
        (([-1],), "at least 0"),
        (([2**32 + 1],), "less than 3"),
        (([1.0],), "integers"),
        (([True],), "integers"),
        (([[1, 2]],), "flat"),
        (([1], [256]), "less than 2"),
        (([1, 2], [0]), "shape"),
        (([1, 2], 0, [0.25, 0.5]), "cell 2 cannot"),
        (([1], 0, np.nan), "strictly between"),
    ],
)
def test_a_refused_split_changes_nothing(arguments, message):
    partition = Partition.uniform([0, 0], [1, 1], [2, 1])
    with pytest.raises(PartitionError, match=message):
        partition.split(*arguments)
    assert partition.child.tolist() == [1, -1, -1]


@pytest.mark.parametrize(
    "domain",
    [([1], [0]), ([0], [np.inf]), ([np.nan], [1]), ([], []), ([0], [1, 1]), (["a"], [1]), (-1e308, 1e308)],
)
def test_bad_domains(domain):
    with pytest.raises(PartitionError, match="domain"):
        Partition(*domain)


@pytest.mark.parametrize(("dims", "flat_axis"), [(1, None), (2, None), (3, 1), (4, None)])
def test_locate_matches_brute_force(dims, flat_axis):
    rng = np.random.default_rng(dims)
    partition = random_partition(rng, dims, trees=3, flat_axis=flat_axis)
    points, trees = random_points(rng, partition, 600), rng.integers(-1, 3, 600)
    points[0, -1], points[1] = np.nan, partition.domain_upper
    cells = partition.cells()
    lower, upper = partition.lower[cells], partition.upper[cells]
    for point, index, found in zip(points, trees, partition.locate(points, trees), strict=True):
        below = (point < upper) | ((point == upper) & (upper == partition.domain_upper))
        holders = cells[((lower <= point) & below).all(axis=1) & (partition.tree[cells] == index)]
        assert [found] == (holders.tolist() or [-1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"child": [1, 0, -1, -1, -1]}, "before its halves"),
        ({"child": [1, 4, -1, -1, -1]}, "less than 4"),
        ({"child": [1, 3, 3, -1, -1]}, "exactly one parent"),
        ({"child": [1, 2, -1, -1, -1]}, "exactly one parent"),
        ({"child": [1, -1, -1, -1, -1]}, "exactly one parent"),
        ({"child": [1, 3, -2, -1, -1]}, "at least -1"),
        ({"roots": [0, 0]}, "exactly one parent"),
        ({"roots": [5]}, "less than 5"),
        ({"roots": 0}, "flat"),
        ({"axis": [0, -1, 0, 0, 0]}, "no axis"),
        ({"axis": [0, 1, 0, 0, 0]}, "less than 1"),
        ({"axis": [0, 0]}, "one length"),
        ({"cut": [0.5, 0.5, 0, 0, 0]}, "strictly between"),
        ({"cut": [np.nan, 0.25, 0, 0, 0]}, "strictly between"),
    ],
)
def test_from_arrays_refuses_what_is_not_a_forest(change, message):
    good = {"roots": [0], "child": [1, 3, -1, -1, -1], "axis": [0] * 5, "cut": [0.5, 0.25, 0, 0, 0]}
    assert Partition.from_arrays([0], [1], **good).cell(4) == Cell(4, (0.25,), (0.5,))
    with pytest.raises(PartitionError, match=message):
        Partition.from_arrays([0], [1], **good | change)


def test_heavy_packages_load_only_when_needed():
    script = (
        "import sys, partition as p\n"
        "grid = p.decode(p.encode(p.Partition.uniform([0], [1], [4])))\n"
        "p.refine_self_loops(grid, lambda a, b: (a / 2, b / 2)), p.OverlapIndex(grid)\n"
        "print([name for name in ('numba', 'rtree', 'shapely', 'reach') if name in sys.modules])"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("module", [tree, queue, refine])
def test_docstring_examples(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed
