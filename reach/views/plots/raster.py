"""Boxes painted into pixels, at a cost that does not depend on how large they are."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_rgba
from numpy.typing import NDArray

from partition.arrays import Bools, Floats, Ints
from reach.model.simulator import state_names
from reach.queries.results import CellTable
from reach.views.plots.view import Axis, View

Span = tuple[Ints, Ints]
_NEAR = 1e-6
"""A box that enters a pixel by less than this share of it does so through rounding."""


@dataclass(frozen=True, eq=False)
class Boxes:
    """Cells as two state rows each. A discrete variable has the same value in both."""

    lower: Floats
    upper: Floats

    @classmethod
    def of(cls, table: CellTable) -> Boxes:
        """They are stored by column, as they are read."""
        lower, upper = (np.vstack([corner.T, table.modes.T]).T for corner in (table.lower, table.upper))
        return cls(np.asfortranarray(lower), np.asfortranarray(upper))

    def __len__(self) -> int:
        return len(self.lower)

    def take(self, rows: Bools | NDArray[np.integer]) -> Boxes:
        if rows.dtype == np.bool_ and rows.all():
            return self
        return Boxes(self.lower.T[:, rows].T, self.upper.T[:, rows].T)

    def visible(self, view: View) -> Bools:
        """Which boxes lie in the view's slice and its window. An edge belongs to the upper cell."""
        keep = np.ones(len(self), bool)
        names, state = state_names(view.problem), view.problem.state
        for name, value in view.fixed.items():
            column = names.index(name)
            low, high = self.lower[:, column], self.upper[:, column]
            is_closed = column >= len(state) or value == state[column].upper
            keep &= (low <= value) & (value <= high if is_closed else value < high)
        for axis in view.axes:
            keep &= (self.upper[:, axis.column] > axis.lower) & (self.lower[:, axis.column] < axis.upper)
        return keep


def coverage(view: View, boxes: Boxes) -> Bools:
    """The pixels that a box enters. However small a box is, it shows."""
    boxes = boxes.take(boxes.visible(view))
    return _paint(view, [_span(axis, boxes, _NEAR) for axis in view.axes], np.ones(len(boxes))) > 0.5


def cells_per_pixel(view: View, boxes: Boxes) -> Floats:
    """Each box spread evenly over the pixels nearest to it, so that the picture sums to their number."""
    boxes = boxes.take(boxes.visible(view))
    spans = [_span(axis, boxes, 0.5) for axis in view.axes]
    counts = _paint(view, spans, 1 / np.prod([stop - start for start, stop in spans], axis=0))
    # No box gives a pixel this little, so anything less is what the running sums left behind.
    return np.where(counts < 0.5 / counts.size, 0, counts)


def summed(view: View, boxes: Boxes, weights: Floats) -> Floats:
    """The sum of the weights of the boxes that hold each pixel's centre, or are thinner than it."""
    keep = boxes.visible(view)
    return _paint(view, [_span(axis, boxes.take(keep), 0.5) for axis in view.axes], weights[keep])


def largest(view: View, boxes: Boxes, values: NDArray[np.integer]) -> Floats:
    """The largest value among the boxes that enter each pixel, or NaN where none does."""
    keep = boxes.visible(view)
    boxes, (rows, columns) = boxes.take(keep), view.shape
    (left, right), (bottom, top) = _both([_span(axis, boxes, _NEAR) for axis in view.axes])
    # Four blocks whose sides are powers of two cover a box, overlapping. Each size of block has a picture of
    # its lower left corners, which is handed on to the next size down.
    wide, tall = (np.log2(side).astype(np.int64) for side in (right - left, top - bottom))
    sizes = np.argsort(key := (wide * 16 + tall).astype(np.uint8), kind="stable")
    starts, values = np.searchsorted(key[sizes], np.arange(257)), values[keep].astype(np.float32)
    picture = np.full((rows, columns), -np.inf, np.float32)
    for i in range(wide.max(initial=0), -1, -1):
        strips = np.full_like(picture, -np.inf)
        for j in range(tall.max(initial=0), -1, -1):
            k = sizes[starts[i * 16 + j] : starts[i * 16 + j + 1]]
            for row, column in itertools.product((bottom[k], top[k] - 2**j), (left[k], right[k] - 2**i)):
                np.maximum.at(strips.ravel(), row * columns + column, values[k])
            _spread(strips, 2**j // 2)
        np.maximum(picture, strips, out=picture)
        _spread(picture.T, 2**i // 2)
    return np.where(np.isinf(picture), np.nan, picture).astype(np.float64)


def fill(panel: Axes, view: View, mask: Bools, colour: str) -> None:
    image = np.zeros((*mask.shape, 4), np.uint8)
    image[..., :] = np.round(255 * np.array(to_rgba(colour, 0)))
    image[mask, 3] = 255
    # Smoothed when it is shrunk, since dropping pixels could drop a thin set.
    panel.imshow(image, extent=view.extent, origin="lower", aspect="auto", interpolation=smoothing(view))


def smoothing(view: View) -> str:
    return "nearest" if any(axis.discrete for axis in view.axes) else "antialiased"


def outline(
    panel: Axes,
    view: View,
    boxes: Boxes,
    edge: str,
    face: str = "none",
    width: float = 0.3,
    rings: Floats | None = None,
) -> None:
    """Boxes as shapes, for when there are few; or the polygons that they bound, if `rings` has those."""
    sides = [np.column_stack(_edges(axis, boxes)) for axis in view.axes]
    sides.append(np.tile([0.0, 1.0], (len(boxes), 1)))
    corners = np.stack([sides[0][:, [0, 1, 1, 0]], sides[1][:, [0, 0, 1, 1]]], axis=2)
    shapes = PolyCollection(
        list(corners if rings is None else rings), edgecolors=edge, facecolors=face, linewidths=width
    )
    shapes.set_rasterized(len(boxes) > 500)
    panel.add_collection(shapes, autolim=False)


def _edges(axis: Axis, boxes: Boxes) -> tuple[Floats, Floats]:
    half = 0.5 * axis.discrete
    return boxes.lower[:, axis.column] - half, boxes.upper[:, axis.column] + half


def _span(axis: Axis, boxes: Boxes, ignored: float) -> Span:
    """Each box's first pixel and the one after its last, without end pixels that it enters by `ignored`."""
    low, high = (np.clip(axis.in_pixels(edge), 0, axis.pixels) for edge in _edges(axis, boxes))
    start, stop = np.floor(low + ignored), np.ceil(high - ignored)
    is_thin = stop <= start
    start = np.where(is_thin, np.minimum(np.floor((low + high) / 2), axis.pixels - 1), start)
    return start.astype(np.int64), np.where(is_thin, start + 1, stop).astype(np.int64)


def _both(spans: list[Span]) -> tuple[Span, Span]:
    """With one axis, the picture has one row."""
    left = spans[0][0]
    return spans[0], spans[1] if len(spans) > 1 else (np.zeros_like(left), np.ones_like(left))


def _spread(picture: NDArray[np.float32], rows: int) -> None:
    if rows:
        picture[rows:] = np.maximum(picture[rows:], picture[:-rows])


def _paint(view: View, spans: list[Span], weights: Floats) -> Floats:
    """The sum of the weights over each pixel: marks at each box's corners, then running sums."""
    rows, columns = view.shape
    (left, right), (bottom, top) = _both(spans)
    marks = np.zeros((rows + 1) * (columns + 1))
    for row, column, sign in ((bottom, left, 1), (bottom, right, -1), (top, left, -1), (top, right, 1)):
        marks += sign * np.bincount(row * (columns + 1) + column, weights, len(marks))
    return marks.reshape(rows + 1, columns + 1).cumsum(axis=0).cumsum(axis=1)[:rows, :columns]
