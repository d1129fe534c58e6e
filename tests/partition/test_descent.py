from concurrent.futures import ThreadPoolExecutor
from fractions import Fraction

import numpy as np
import pytest

from partition import Images, OverlapIndex, Partition, PartitionError
from partition.descent import cover, full_subtrees
from tests.partition.samples import exact_cover, random_images, random_partition, rows


def agreed(partition, images, tree=0):
    """The descent's rows, sorted, once the R-tree has given the same."""
    found = [sorted(row) for row in rows(cover(partition, images, tree))]
    assert found == rows(OverlapIndex(partition, tree).cover(images))
    return found


def with_strip(lower, upper, strip, axes=(0, 1)):
    return Images(
        np.array([lower], float), np.array([upper], float), np.int8([[axes]]), np.array([[strip]], float)
    )


@pytest.mark.parametrize(
    ("dims", "flat_axis"), [(1, None), (2, None), (2, 0), (3, None), (3, 2), (4, None), (5, None), (9, 8)]
)
@pytest.mark.parametrize("strips", [0, 1, 2, 3])
def test_descent_rtree_and_exact_brute_force_agree(dims, flat_axis, strips):
    rng = np.random.default_rng([dims, strips])
    partition = random_partition(rng, dims, rounds=8, trees=2, flat_axis=flat_axis)
    images = random_images(rng, partition, 200, strips)
    found = agreed(partition, images, tree=1)
    assert sum(map(len, found)) > 100
    for n, row in enumerate(found):
        assert len(row) == len(set(row))
        assert exact_cover(partition, images, n, 1) <= set(row)
        assert set(row) <= exact_cover(partition, images, n, 1, slack=Fraction(1, 2**49))


@pytest.mark.parametrize("scale", [1.0, 1e-160, 1e150])
def test_a_rational_point_of_an_image_lies_in_a_chosen_cell(scale):
    """Each strip is the tightest in floats around a cell's corner, where rounding would lose it."""
    rng = np.random.default_rng(5)
    partition = Partition.uniform([0.1 * scale] * 2, [0.9 * scale] * 2, [7, 9])
    for cell in rng.choice(partition.cells(), 300):
        lower, upper = partition.lower[cell], partition.upper[cell]
        a, b = rng.uniform(0.5, 2, 2) * [scale, -scale]
        corner = [upper[0], lower[1]]
        value = Fraction(a) * Fraction(corner[0]) + Fraction(b) * Fraction(corner[1])
        floor = float(value) if float(value) <= value else np.nextafter(float(value), -np.inf)
        for strip in ([a, b, floor, np.inf], [-a, -b, -np.inf, -floor]):
            assert agreed(partition, with_strip(lower, upper, strip)) == [[cell]]


def test_products_that_underflow_lose_no_cell():
    """Both products round to 0, while their exact sum is the smallest float."""
    image = with_strip([0.5, 0.5], [0.5, 0.5], [5e-324] * 4)
    assert agreed(Partition([0, 0], [1, 1]), image) == [[0]]


@pytest.mark.parametrize("dims", [1, 2, 3, 4])
def test_the_identity_does_not_creep(dims):
    partition = random_partition(np.random.default_rng(dims), dims, rounds=10)
    cells = partition.cells()
    lower, upper = partition.lower[cells], partition.upper[cells]
    assert agreed(partition, Images.boxes(lower, upper)) == cells[:, None].tolist()
    assert agreed(partition, Images.boxes(lower, lower)) == cells[:, None].tolist()


def test_edges_of_the_domain_and_empty_boxes():
    partition = Partition.uniform([0], [2], [2])
    cases = {
        (1, 1): [2], (2, 2): [2], (0, 0): [1], (2, 3): [2], (-1, 0): [1], (0, 1): [1],
        (-np.inf, np.inf): [1, 2],
        (3, 4): [], (-2, -1): [], (0.6, 0.4): [], (np.nan, 1): [], (0, np.nan): [], (np.inf, np.inf): [],
    }  # fmt: skip
    assert agreed(partition, Images.boxes(*np.hsplit(np.array(list(cases)), 2))) == list(cases.values())
    assert agreed(partition, Images.boxes(np.empty((0, 1)), np.empty((0, 1)))) == []


def test_slivers_that_float32_would_merge():
    partition = Partition([1000, 0], [1001, 1])
    edges = 1000.5 + 1e-7 * np.arange(4)
    partition.split_at([edges, []])
    sliver = partition.locate([edges[1], 0])[0]
    assert agreed(partition, Images.boxes([edges[1], 0], [edges[2], 1])) == [[sliver]]
    strip = [1, 0, edges[1] + 1e-9, edges[2] - 1e-9]
    assert agreed(partition, with_strip([1000, 0], [1001, 1], strip)) == [[sliver]]


@pytest.mark.parametrize(
    "strip",
    [
        [np.nan, 1, 90, 99], [1, np.nan, 90, 99], [1, 1, np.nan, -9], [1, 1, 90, np.nan], [0, 0, 90, 99],
        [np.inf, 1, -9, -8], [1e308, -1e308, -np.inf, -1.7e308],
    ],
)  # fmt: skip
def test_a_strip_that_cannot_be_judged_excludes_nothing(strip):
    partition = Partition.uniform([0, 0], [4, 4], [4, 4])
    assert agreed(partition, with_strip([0, 0], [4, 4], strip)) == [partition.cells().tolist()]


def test_large_answers_and_pruning_along_a_diagonal():
    partition = Partition.uniform([0, 0], [256, 256], [256, 256])
    cells = partition.cells()
    diagonal = cells[np.isin(partition.lower[cells] @ [1, -1], [0, 1])].tolist()
    assert (
        agreed(partition, with_strip([0, 0], [256, 256], [1, -1, 0.4, 0.6]).take([0] * 3)) == [diagonal] * 3
    )
    whole = Images.boxes([[0, 0]] * 2, [[256, 256]] * 2)
    assert agreed(partition, whole) == [cells.tolist()] * 2
    assert np.array_equal(np.sort(cover(partition, whole, owners=[0, 0])[1]), cells)


def test_neighbouring_images_with_trees_owners_and_skip():
    rng = np.random.default_rng(1)
    partition = random_partition(rng, 2, rounds=10, trees=3)
    images = random_images(rng, partition, 100).take(np.arange(100).repeat(rng.integers(1, 20, 100)))
    total = len(images.lower)
    trees = np.where(rng.random(total) < 0.1, -1, np.arange(total) // 50 % 3)
    owners, skip = np.sort(rng.integers(1, 300, total)), rng.random(partition.node_count) < 0.05
    skip[partition.roots] = False, True, False
    hidden = skip.copy()
    for node in np.flatnonzero(partition.child >= 0):
        hidden[partition.child[node] + np.arange(2)] |= hidden[node]

    alone = [cover(partition, images.take(n), trees[n])[1].tolist() for n in range(total)]
    assert rows(cover(partition, images, trees)) == alone
    assert all(set(partition.tree[row]) <= {tree} for row, tree in zip(alone, trees, strict=True))
    merged = [{} for _ in range(305)]
    for owner, row in zip(owners, alone, strict=True):
        merged[owner].update(dict.fromkeys(cell for cell in row if not hidden[cell]))
    assert sum(map(len, merged)) > 300
    with ThreadPoolExecutor(2) as pool:
        for result in pool.map(lambda _: cover(partition, images, trees, owners, 305, skip), range(4)):
            assert rows(result) == [list(row) for row in merged]
            assert (result[0].dtype, result[1].dtype) == (np.int64, np.int32)


@pytest.mark.parametrize("dims", [2, 5])
def test_a_row_goes_by_depth_and_then_from_the_lower_side_up(dims):
    """Runs of like images share their pairs, and the large ones crowd a level."""
    rng = np.random.default_rng(dims)
    partition = random_partition(rng, dims, rounds=17)
    images = random_images(rng, partition, 60).take(np.arange(60).repeat(rng.integers(1, 9, 60)))
    order, level = [], partition.roots.tolist()
    while level:
        order += level
        level = [half + side for half in partition.child[level].tolist() if half >= 0 for side in (0, 1)]
    rank, found = np.argsort(order), rows(cover(partition, images))
    assert max(map(len, found)) > 300
    assert found == [sorted(row, key=rank.take) for row in rows(OverlapIndex(partition).cover(images))]


def test_many_huge_images_go_down_in_smaller_blocks():
    partition = Partition.uniform([0], [1], [5000])
    offsets, cells = cover(partition, Images.boxes(np.zeros((131, 1)), np.ones((131, 1))))
    assert np.array_equal(offsets, 5000 * np.arange(132))
    assert (np.sort(cells.reshape(131, -1)) == partition.cells()).all()


def test_full_subtrees():
    rng = np.random.default_rng(2)
    partition = random_partition(rng, 2, trees=2)
    marked = rng.random(partition.node_count) < 0.8
    before = marked.copy()

    def full(node):
        half = partition.child[node]
        return marked[node] if half < 0 else full(half) and full(half + 1)

    assert full_subtrees(partition, marked).tolist() == [full(node) for node in range(partition.node_count)]
    assert np.array_equal(marked, before)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trees": [0, 1]}, "less than 1"),
        ({"trees": [0]}, "shape"),
        ({"owners": [1, 0], "count": 2}, "not decrease"),
        ({"owners": [0, 2], "count": 2}, "less than 2"),
        ({"count": 5}, "give owners"),
        ({"skip": np.zeros(2, bool)}, "each of the 3 nodes"),
        ({"images": Images.boxes([0], [1])}, "shape"),
        ({"images": with_strip([0, 0], [1, 1], [1, 1, 0, 1], (0, 2))}, "strip_axes"),
    ],
)
def test_arguments_that_would_read_out_of_bounds_are_refused(options, message):
    arguments = {"images": Images.boxes(np.zeros((2, 2)), np.ones((2, 2)))} | options
    with pytest.raises(PartitionError, match=message):
        cover(Partition.uniform([0, 0], [1, 1], [2, 1]), **arguments)


def test_a_merged_row_may_be_far_longer_than_any_of_its_images_or_the_rows_before_it():
    partition = Partition.uniform([0, 0], [1, 1], 128)
    bands = [([0, k / 16], [1, min(k / 16 + 0.1, 1)]) for k in range(16)]
    lower, upper = zip(*[([0, 0], [1e-3, 1e-3])] * 2, *bands, strict=True)
    offsets, cells = cover(partition, Images.boxes(lower, upper), owners=[0, 0] + [2] * 16)
    assert offsets.tolist() == [0, 1, 1, 1 + 128**2]
    assert np.array_equal(np.sort(cells[1:]), partition.cells())
