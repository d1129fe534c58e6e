import numpy as np
import pytest
import shapely

from partition import Images, PartitionError


def image(lower, upper, *strips, axes=(0, 1)):
    pairs = np.tile(np.int8(axes), (1, len(strips), 1))
    return Images(np.array([lower], float), np.array([upper], float), pairs, np.array([strips], float))


def test_a_hexagon_is_anticlockwise_on_either_order_of_axes():
    hexagon = image([0, 0], [4, 3], [1, -1, -1, 2], [0, 0, 5, 6], [1, 1, np.nan, 0])
    corners = np.array([[0, 0], [2, 0], [4, 2], [4, 3], [2, 3], [0, 1]])
    assert hexagon.polygon(0).tolist() == corners.tolist()
    turned = shapely.Polygon(hexagon.polygon(0, (1, 0)))
    assert turned.exterior.is_ccw and turned.equals(shapely.Polygon(corners[:, ::-1]))


def test_degenerate_outlines():
    assert Images.boxes([1, 2], [1, 2]).polygon(0).tolist() == [[1, 2]]
    assert Images.boxes([1, 2], [1, 3]).polygon(0).tolist() == [[1, 2], [1, 3]]
    assert np.allclose(image([0, 0], [1, 1], [0.1, -0.3, 0, 0]).polygon(0), [[0, 0], [1, 1 / 3]])
    assert image([0, 0], [1, 1], [1, 1, 3, np.inf]).polygon(0).shape == (0, 2)
    assert Images.boxes([1, np.nan], [1, 2]).polygon(0).shape == (0, 2)
    with pytest.raises(PartitionError, match="unbounded"):
        Images.boxes([0, 0], [1, np.inf]).polygon(0)


def test_a_strip_on_a_hidden_axis_narrows_the_projection():
    outline = image([0, 0, 0], [9, 1, 1], [1, -2, 3, 4], axes=(0, 2)).polygon(0)
    assert shapely.Polygon(outline).equals(shapely.box(3, 0, 6, 1))


@pytest.mark.parametrize(
    ("index", "expected"),
    [(1, [1]), (slice(None, None, 2), [0, 2]), ([2, 0], [2, 0]), ([False, True, True], [1, 2]), ([], [])],
)
def test_take(index, expected):
    taken = Images.boxes([[0], [1], [2]], [[5], [6], [7]]).take(index)
    assert taken.lower[:, 0].tolist() == expected
    assert taken.strips.shape == (len(expected), 0, 4)
