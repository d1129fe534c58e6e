"""An even grid made by halving, in which a box is named by one integer and its depth."""

import numpy as np
from numpy import uint64 as u64
from numpy.typing import ArrayLike, NDArray

from partition.arrays import Floats
from partition.errors import PartitionError, as_boxes, as_integers, one_each
from partition.jit import device, lean_kernel

Codes = NDArray[np.uint64]
_Layout = tuple[Floats, NDArray, NDArray]

MAX_HALVINGS = 20
MAX_DEPTH = 62


class DyadicGrid:
    """The domain, halved so many times along each axis, in one order that every tree on it follows.

    A box's *code* holds the index of its first cell along each axis, each in a field of bits of its own.
    The lower half of a box at depth d has the same code, and the upper half has `bits[d]` as well.

    >>> grid = DyadicGrid([0, 0], [4, 1], [2, 1])
    >>> grid.axes.tolist()
    [0, 0, 1]
    >>> [corner.tolist() for corner in grid.boxes(grid.bits[:1], 2)]
    [[[2.0, 0.0]], [[3.0, 1.0]]]
    """

    def __init__(self, lower: ArrayLike, upper: ArrayLike, halvings: ArrayLike) -> None:
        (low,), (high,) = as_boxes(np.atleast_2d(lower), np.atleast_2d(upper))
        counts = one_each(as_integers(halvings, "halvings", 0, MAX_HALVINGS + 1), len(low), "halvings")
        self.halvings, self.depth = counts.astype(np.int64), int(counts.sum())
        if self.depth > MAX_DEPTH:
            raise PartitionError(f"{self.depth} halvings are too many for a grid; the limit is {MAX_DEPTH}")
        self.edges = np.full((len(low), 2 ** int(counts.max()) + 1), np.nan)
        """By axis: the cells' edges, and then NaN."""
        for axis, count in enumerate(counts):
            edges = _halved(low[axis], high[axis], count)
            if count and not (edges[:-1] < edges[1:]).all():
                raise PartitionError(f"axis {axis} holds too few floats to be halved {count} times")
            self.edges[axis, : len(edges)] = edges
        self.shifts = np.cumsum(self.halvings) - self.halvings
        """By axis: where its field starts."""
        self._layout = self.edges, self.halvings, self.shifts
        self.axes, self.bits = np.empty(self.depth, np.int8), np.empty(self.depth, np.uint64)
        self._left = np.tile(self.halvings, (self.depth + 1, 1))
        for depth in range(self.depth):  # Boxes stay as near to the cells' shape as they can.
            self.axes[depth] = axis = self._left[depth].argmax()
            self._left[depth + 1 :, axis] -= 1
            self.bits[depth] = 1 << int(self.shifts[axis] + self._left[depth + 1, axis])
        self.fields = (((1 << self.halvings) - 1) << self.shifts).astype(np.uint64)[self.axes]
        """By depth: the bits of the axis that is halved there."""

    def boxes(self, codes: Codes, depth: int) -> tuple[Floats, Floats]:
        """The lower and upper corners of the boxes with these codes at this depth."""
        lower, upper = np.empty((2, len(codes), len(self.edges)))
        _corners(self._layout, self._left[depth], codes, lower, upper)
        return lower, upper

    def halves(self, codes: Codes, depth: int) -> Codes:
        """The lower and the upper half of each of these boxes, in turn."""
        halves = codes.repeat(2)
        halves[1::2] |= self.bits[depth]
        return halves

    def cuts(self, codes: Codes, depth: int) -> Floats:
        """Where these boxes are halved."""
        axis = self.axes[depth]
        index = ((codes | self.bits[depth]) & self.fields[depth]) >> u64(self.shifts[axis])
        return self.edges[axis, index]

    def ranges(self, lower: Floats, upper: Floats) -> tuple[Codes, Codes]:
        """The codes of the first and last cells of a block that covers each box's part in the domain.

        A cell that a box only touches is left out, unless the box is flat there. If no part of a box is in
        the domain, or it has a NaN, its first code is above its last.
        """
        first, last = np.empty((2, len(lower)), np.uint64)
        _ranges(self._layout, *as_boxes(lower, upper, len(self.edges)), first, last)
        return first, last


def _halved(low: float, high: float, times: int) -> Floats:
    edges = np.array([low, high])
    for _ in range(times):
        edges = np.insert(edges, np.arange(1, len(edges)), 0.5 * edges[:-1] + 0.5 * edges[1:])
    return edges


@lean_kernel
def _corners(layout: _Layout, left: NDArray, codes: Codes, lower: Floats, upper: Floats) -> None:
    edges, halvings, shifts = layout
    for axis in range(len(edges)):
        mask, shift, width = u64((1 << halvings[axis]) - 1), u64(shifts[axis]), u64(1 << left[axis])
        for n in range(len(codes)):
            index = (codes[n] >> shift) & mask
            lower[n, axis], upper[n, axis] = edges[axis, index], edges[axis, index + width]


@lean_kernel
def _ranges(layout: _Layout, lower: Floats, upper: Floats, first: Codes, last: Codes) -> None:
    edges, halvings, shifts = layout
    for n in range(len(lower)):
        first[n], last[n] = 0, 0
        for axis in range(len(edges)):
            cells, low, high = 1 << halvings[axis], lower[n, axis], upper[n, axis]
            if not (low <= high and low <= edges[axis, cells] and high >= edges[axis, 0]):
                first[n], last[n] = 1, 0
                break
            start, stop = _cell_of(edges, axis, cells, low), _cell_of(edges, axis, cells, high)
            stop -= stop > start and edges[axis, stop] == high
            first[n] |= u64(start << shifts[axis])
            last[n] |= u64(stop << shifts[axis])


@device
def _cell_of(edges: Floats, axis: int, cells: int, x: float) -> int:
    """The last cell that starts at or below x, or else the first. Arithmetic guesses; the edges decide."""
    guess = (x - edges[axis, 0]) / (edges[axis, cells] - edges[axis, 0]) * cells
    cell = int(min(guess, cells - 1.0)) if guess > 0 else 0
    while cell > 0 and edges[axis, cell] > x:
        cell -= 1
    while cell + 1 < cells and edges[axis, cell + 1] <= x:
        cell += 1
    return cell
