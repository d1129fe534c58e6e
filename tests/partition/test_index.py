import numpy as np
import pytest
import shapely

from partition import OverlapIndex, Partition, PartitionError
from partition import index as index_module
from partition.descent import cover
from tests.partition.samples import random_images, random_partition, rows, split_some


@pytest.mark.parametrize("dims", [1, 2, 3])
@pytest.mark.parametrize("max_entries", [5, 2**19])
def test_the_index_follows_splits_and_seldom_reloads(dims, max_entries, monkeypatch):
    monkeypatch.setattr(index_module, "_MAX_ENTRIES", max_entries)
    monkeypatch.setattr(index_module, "_QUERY_CHUNK", 16)
    rng = np.random.default_rng(dims)
    partition = random_partition(rng, dims, rounds=5, trees=2)
    index = OverlapIndex(partition, 1)
    assert index.loads == 0
    for _ in range(10):
        images = random_images(rng, partition, 40)
        assert rows(index.cover(images)) == [sorted(row) for row in rows(cover(partition, images, 1))]
        cells = partition.cells()
        for low, high in zip(images.lower[:5], images.upper[:5], strict=True):
            meets = ((partition.lower[cells] <= high) & (partition.upper[cells] >= low)).all(axis=1)
            assert index.box(low, high).tolist() == cells[meets & (partition.tree[cells] == 1)].tolist()
        split_some(rng, partition)
    assert index.loads == 1 if max_entries == 5 else 2 <= index.loads <= 3


def test_overlap_counts_touching_and_projects_other_axes():
    partition = Partition.uniform([0, 0, 0], [8, 2, 8], [8, 2, 8])
    cells = partition.cells()
    x, _, z = partition.lower[cells].T
    index = OverlapIndex(partition)
    assert np.array_equal(
        index.overlap(shapely.Polygon([(0, 0), (6, 0), (0, 3)]), (2, 0)), cells[z + 2 * x <= 6]
    )
    ring = shapely.box(-1, -1, 9, 9).difference(shapely.box(1, 1, 7, 7))
    assert np.array_equal(index.overlap(ring, (0, 2)), cells[(np.minimum(x, z) < 2) | (np.maximum(x, z) > 5)])
    assert len(index.overlap(shapely.Point(3, 3), (0, 2))) == 8
    assert len(index.overlap(shapely.Point(30, 3))) == 0


def test_overlap_on_axes_of_zero_width():
    partition = Partition.uniform([0, 1, 1], [4, 1, 1], [4, 1, 1])
    index = OverlapIndex(partition)
    assert (
        index.overlap(shapely.LineString([(0, 0), (3, 2)])).tolist() == partition.locate([1.5, 1, 1]).tolist()
    )
    assert len(index.overlap(shapely.LineString([(0, 0), (2, 2)]), (1, 2))) == 4
    assert len(index.overlap(shapely.Point(9, 1))) == 0


@pytest.mark.parametrize(
    ("query", "message"),
    [
        (lambda i: i.overlap(shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)])), "Self-intersection"),
        (lambda i: i.overlap(shapely.Polygon([(0, 0), (1, np.nan), (1, 0)])), "Invalid Coordinate"),
        (lambda i: i.overlap(shapely.Point(0, np.inf)), "Invalid Coordinate"),
        (lambda i: i.overlap(shapely.Polygon()), "empty"),
        (lambda i: i.overlap([(0, 0), (1, 1)]), "shapely geometry"),
        (lambda i: i.overlap(shapely.Point(0, 0), (1, 1)), "different"),
        (lambda i: i.box([0, np.nan], [1, 1]), "not valid"),
        (lambda i: i.box([1, 1], [0, 0]), "lower end first"),
        (lambda i: OverlapIndex(i.partition, 1), "less than 1"),
        (lambda _: OverlapIndex(Partition([0], [1])).overlap(shapely.Point(0, 0)), "two axes"),
    ],
)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_bad_queries(query, message):
    with pytest.raises(PartitionError, match=message):
        query(OverlapIndex(Partition([0, 0], [1, 1])))
