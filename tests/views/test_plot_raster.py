"""The painters against a loop over the boxes, in whole numbers."""

import numpy as np
import pytest

import reach
from reach.views.plots import PlotOptions
from reach.views.plots.raster import Boxes, cells_per_pixel, coverage, largest
from reach.views.plots.view import PIXELS, make_view

FINE = 16
SIDE = PIXELS * FINE
PROBLEM = reach.build_problem(
    {
        "state": {"x": [0, SIDE], "y": [0, SIDE]},
        "discrete": {"k": [0, 3]},
        "next": {"x": "x", "y": "y"},
        "property": {"avoid": "x < 1"},
    }
)


def random_boxes(count, random):
    """From a sixteenth of a pixel wide to most of the picture."""
    widths = np.round(2 ** random.uniform(0, 12.9, (count, 2)))
    lower = np.floor(random.random((count, 2)) * (SIDE - widths + 1))
    modes = random.integers(4, size=(count, 1))
    return Boxes(np.hstack([lower, modes]), np.hstack([lower + widths, modes]))


@pytest.mark.parametrize("axes", [("x", "y"), ("y", "x"), ("k", "y"), ("x",)])
@pytest.mark.parametrize("count", [0, 1, 300])
def test_every_pixel_that_a_box_enters_is_painted_and_no_other(axes, count):
    view, random = make_view(PROBLEM, PlotOptions(axes=axes)), np.random.default_rng(count)
    boxes, values = random_boxes(count, random), random.integers(1000, size=count)
    expected = np.full(view.shape, np.nan)
    for low, high, value in zip(boxes.lower.astype(int), boxes.upper.astype(int), values, strict=True):
        spans = {name: slice(low[i] // FINE, -(-high[i] // FINE)) for i, name in enumerate("xy")}
        spans["k"] = slice(low[2], low[2] + 1)
        place = (..., *(spans[name] for name in reversed(axes)))
        expected[place] = np.fmax(expected[place], value)
    np.testing.assert_array_equal(largest(view, boxes, values), expected)
    np.testing.assert_array_equal(coverage(view, boxes), ~np.isnan(expected))
    density = cells_per_pixel(view, boxes)
    assert density.sum() == pytest.approx(count)
    assert not density[np.isnan(expected)].any()


def test_a_box_far_below_a_pixel_shows_even_on_an_edge():
    lower = np.array([[FINE, SIDE - 1e-9, 0]])
    boxes = Boxes(lower, lower + np.array([1e-9, 1e-9, 0]))
    assert np.argwhere(coverage(make_view(PROBLEM, PlotOptions()), boxes)).tolist() == [[PIXELS - 1, 1]]


@pytest.mark.parametrize(("y", "kept"), [(0, [0]), (100, [1]), (SIDE, [1])])
def test_a_slice_on_an_edge_takes_the_upper_cell(y, kept):
    lower, upper = [[0, 0, 2], [0, 100, 2], [0, 0, 3]], [[9, 100, 2], [9, SIDE, 2], [9, SIDE, 3]]
    view = make_view(PROBLEM, PlotOptions(at={"y": y, "k": 2}))
    assert np.flatnonzero(Boxes(np.array(lower), np.array(upper)).visible(view)).tolist() == kept
