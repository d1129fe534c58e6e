"""Dyadic grids and regions, against dense arrays of cells and against `Partition`."""

import numpy as np
import pytest

from partition import Images, Partition, PartitionError
from partition.descent import cover
from partition.dyadic import DyadicGrid
from partition.images import covers
from partition.regions import FRESH, INSIDE, OUTSIDE, Regions

DOMAINS = [
    ([0], [1], [7]),
    ([-1.2, -0.07], [0.6, 0.07], [5, 3]),
    ([-1e4, 3, -np.pi], [4e4, 3, np.pi], [3, 0, 4]),
    ([1e15, -1e-300, 0], [1e15 + 2, 1e-300, 1e300], [3, 2, 3]),
]


def all_cells(grid):
    return grid.boxes(np.arange(2**grid.depth, dtype=np.uint64), grid.depth)


def awkward_boxes(random, grid, count):
    """Their ends are often on an edge or one float off it, and some are flat or outside the domain."""
    columns = []
    for edges, halvings in zip(grid.edges, grid.halvings, strict=True):
        edges = edges[: 2**halvings + 1]
        span = edges[-1] - edges[0]
        exact = random.choice(edges, (2, count))
        near = [np.nextafter(exact, side) for side in (-np.inf, np.inf)]
        loose = edges[0] + random.uniform(-0.2, 1.2, exact.shape) * span
        ends = np.sort(np.choose(random.integers(5, size=exact.shape), [exact, exact, *near, loose]), axis=0)
        ends[1] = np.where(random.random(count) < 0.3, ends[0], ends[1])
        columns.append(ends)
    return np.stack(columns, axis=2)


def needed(grid, lower, upper):
    """(boxes, cells): the rule for touching, pair by pair."""
    low, high = all_cells(grid)
    images = Images.boxes(lower.repeat(len(low), axis=0), upper.repeat(len(low), axis=0))
    pairs = np.tile(low, (len(lower), 1)), np.tile(high, (len(lower), 1))
    return covers(images, *pairs, low.min(axis=0), high.max(axis=0)).reshape(len(lower), -1)


def grow(random, regions, trees, dense):
    """Join random nodes of the open trees, here and in `dense` (trees, cells). Returns the new cells."""
    grid, (low, high) = regions.grid, all_cells(regions.grid)
    nodes, codes, joining, before = regions.roots[trees], np.zeros(len(trees), np.uint64), [], dense.copy()
    for depth in range(grid.depth + 1):
        live = regions.marks[nodes] & OUTSIDE != 0
        joins = live & (random.random(len(nodes)) < 0.02 * depth)
        for tree, lower, upper in zip(trees[joins], *grid.boxes(codes[joins], depth), strict=True):
            dense[tree] |= ((lower <= low) & (high <= upper)).all(axis=1)
        joining.append(nodes[joins])
        if depth < grid.depth:
            split = live & ~joins & (random.random(len(nodes)) < 1 - 0.02 * depth)
            nodes, codes = regions.halves(nodes[split]), grid.halves(codes[split], depth)
            trees = trees[split].repeat(2)
    regions.join(np.concatenate(joining))
    return dense & ~before


@pytest.mark.parametrize("domain", DOMAINS)
def test_boxes_meet_the_marks_of_the_cells_that_cover_them(domain):
    random, grid = np.random.default_rng(1), DyadicGrid(*domain)
    regions, dense = Regions(grid, 4, np.uint8(7)), np.ones((4, 2**grid.depth), bool)
    lower, upper = awkward_boxes(random, grid, 1500)
    cells, trees = needed(grid, lower, upper), random.integers(-1, 4, len(lower)).astype(np.int32)
    cells[trees < 0] = False
    seen = set()

    def compare(fresh):
        found = regions.meet(lower, upper, trees, INSIDE | OUTSIDE | FRESH)
        inside, outside = ((cells & side[trees]).any(axis=1) for side in (dense, ~dense))
        assert np.array_equal(found & (INSIDE | OUTSIDE), inside * INSIDE + outside * OUTSIDE)
        assert (found[(cells & fresh[trees]).any(axis=1)] & FRESH).all()
        assert not (found[~inside | ~fresh.any(axis=1)[trees]] & FRESH).any()
        assert np.array_equal(regions.meet(lower, upper, trees, FRESH), found & FRESH)
        seen.update(found.tolist())

    for stage in np.array([[2, 0], [3, 1]], np.int32):
        regions.open(stage)
        dense[stage] = False
        for _ in range(3):
            compare(grow(random, regions, stage, dense))
        regions.close()
        compare(np.zeros_like(dense))
    assert seen >= {0, INSIDE, OUTSIDE, INSIDE | OUTSIDE, INSIDE | FRESH}

    partition = Partition.from_arrays(*domain[:2], *regions.forest())
    marks = regions.marks[1 : regions.size]
    assert (marks[partition.child >= 0] & OUTSIDE).all(), "a subtree inside the region was not merged"
    for tree in range(4):
        offsets, found = cover(partition, Images.boxes(*all_cells(grid)), tree)
        assert (np.diff(offsets) == 1).all() and np.array_equal(marks[found] == INSIDE, dense[tree])


def test_a_box_with_a_nan_meets_nothing_and_an_endless_one_everything():
    regions = Regions(DyadicGrid([0, 0], [1, 1], [2, 2]), 1, np.uint8(1))
    lower = np.array([[np.nan, 0], [0, 0], [-np.inf, -np.inf], [np.inf, 0]])
    upper = np.array([[1, 1], [1, np.nan], [np.inf, np.inf], [np.inf, 1]])
    assert regions.meet(lower, upper, np.zeros(4, np.int32), INSIDE).tolist() == [0, 0, INSIDE, 0]


def test_halves_inherit_notes_and_a_merged_node_unites_them():
    regions = Regions(DyadicGrid([0], [1], [3]), 1, np.uint16(0b1111))
    regions.open(np.zeros(1, np.int32))
    regions.notes[regions.roots] = 0b0111
    halves = regions.halves(regions.roots)
    assert regions.notes[halves].tolist() == [0b0111] * 2
    regions.notes[halves] = [0b0001, 0b0100]
    regions.join(halves)
    regions.close()
    assert regions.size == 2 and regions.notes[regions.roots] == 0b0101


def test_a_forest_needs_every_tree_closed():
    regions = Regions(DyadicGrid([0], [1], [3]), 2, np.uint8(1))
    regions.open(np.zeros(1, np.int32))
    regions.close()
    with pytest.raises(PartitionError, match="never opened"):
        regions.forest()


@pytest.mark.parametrize(
    ("domain", "cause"),
    [
        (([0], [1], [21]), "halvings"),
        (([0] * 4, [1] * 4, [16] * 4), "64 halvings are too many"),
        (([0, 5], [1, 5], [1, 1]), "axis 1 holds too few floats"),
        (([1e15], [1e15 + 2], [5]), "axis 0 holds too few floats"),
    ],
)
def test_a_grid_that_cannot_be_made_is_refused(domain, cause):
    with pytest.raises(PartitionError, match=cause):
        DyadicGrid(*domain)
