import numpy as np
import pytest

from partition import Images, Partition, PartitionError, refine_self_loops
from partition.descent import cover
from tests.partition.samples import rows


def looping(partition, function):
    cells = partition.cells()
    images = Images.boxes(*function(partition.lower[cells], partition.upper[cells]))
    return [cell for cell, row in zip(cells, rows(cover(partition, images)), strict=True) if cell in row]


def contract(lower, upper):
    return 0.7 * lower + 0.1, 0.7 * upper + 0.1


@pytest.mark.parametrize("dims", [1, 2, 3])
def test_only_narrow_cells_at_the_fixed_point_remain(dims):
    partition = Partition([0] * dims, [1] * dims)
    left = refine_self_loops(partition, contract, min_width=1e-7)
    assert left.tolist() == looping(partition, contract)
    assert partition.locate([1 / 3] * dims)[0] in left
    assert (partition.upper[left] - partition.lower[left] == 2.0**-24).all()


def test_a_drift_ends_with_no_self_loop_even_if_it_writes_to_its_arguments():
    def drift(lower, upper):
        lower += 0.13
        upper += 0.13
        return lower, upper

    partition = Partition([0], [1])
    assert len(refine_self_loops(partition, drift)) == 0
    assert len(partition) == 8 and looping(partition, drift) == []


def test_the_cell_limit_and_the_end_of_floats():
    partition = Partition([0, 0], [1, 1])
    left = refine_self_loops(partition, lambda lower, upper: (lower, upper), max_cells=100)
    assert len(partition) == 100 and np.array_equal(left, partition.cells())
    narrow = Partition([1, 0], [1 + 2.0**-49, 0])
    assert len(refine_self_loops(narrow, lambda lower, upper: (lower, upper), min_width=0)) == 8


def test_any_of_several_images_makes_a_loop():
    def actions(lower, upper):
        return [Images.boxes(lower + 5, upper + 5), Images.boxes(*contract(lower, upper))]

    several, single = Partition([0], [1]), Partition([0], [1])
    assert refine_self_loops(several, actions).tolist() == refine_self_loops(single, contract).tolist() != []


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda a, b: (a * np.nan, b), "NaN"),
        (lambda a, b: (a[:0], b[:0]), "0 images for 1"),
        (lambda a, b: None, "must return"),
    ],
)
def test_a_failed_image_function_is_not_taken_for_progress(function, message):
    with pytest.raises(PartitionError, match=message):
        refine_self_loops(Partition([0], [1]), function)
