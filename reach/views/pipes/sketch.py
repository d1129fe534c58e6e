"""The pipes of as many starting cells as a picture has room for, and the pixels that they cover."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools, Floats, Ids, Ints
from reach.queries.pipes.starts import Starts
from reach.queries.pipes.tubes import Tubes, bounds
from reach.views.pixels import Frame, covered

if TYPE_CHECKING:
    from reach.engine.flowpipes.pipe import Tube

MOST_CELLS, MOST_ROWS, MOST_BYTES = 1500, 300_000, 128 * 2**20
_MOST_CANDIDATES = 20_000
_MOST_SLICES = 600_000
_STRIPS = 4
_BAR = 0.4
"""On the axis of time, a step of a difference equation is drawn this far to each side."""


class Rows(NamedTuple):
    """One pipe. The last column of its boxes is the time."""

    step: Ints
    sampled: Bools
    lower: Floats
    upper: Floats
    centres: Floats
    generators: NDArray[np.float32]
    errors: Floats
    """These three are of the rows that are samples."""

    @classmethod
    def of(cls, tube: Tube, is_flow: bool) -> Rows:
        times, at = tube.times + np.array([-_BAR, _BAR]) * (not is_flow), tube.sampled
        lower, upper = (np.column_stack([side, times[:, k]]) for k, side in enumerate(bounds(tube)))
        with np.errstate(over="ignore"):
            generators = tube.generators[at].astype(np.float32)
        return cls(tube.step, at, lower, upper, tube.centres[at], generators, tube.errors[at])


class Sketch:
    def __init__(self, starts: Starts, tubes: Tubes, cells: Ids) -> None:
        self.total, self._is_flow, self._status = len(cells), starts.problem.flow is not None, starts.status
        self.pipes: dict[int, Rows] = {}
        rows = size = 0
        for cell in _far_apart(starts, cells):
            pipe = self.pipes[cell] = Rows.of(tubes[cell], self._is_flow)
            rows, size = rows + len(pipe.step), size + sum(part.nbytes for part in pipe)
            if len(self.pipes) >= MOST_CELLS or rows >= MOST_ROWS or size >= MOST_BYTES:
                break
        self.last_step = max((int(pipe.step.max(initial=0)) for pipe in self.pipes.values()), default=0)

    @property
    def thinning(self) -> str:
        """Says so if some pipes are left out."""
        drawn = len(self.pipes)
        return f"thinned: the pipes of {drawn:,} of the {self.total:,} starting cells" * (drawn < self.total)

    def chosen(self, status: int | None = None) -> list[Rows]:
        return [pipe for cell, pipe in self.pipes.items() if status in (None, self._status[cell])]

    def mask(
        self, frame: Frame, columns: tuple[int, int], status: int | None = None, step: int | None = None
    ) -> Bools:
        """The pixels of the pipes, or of those with one status, or of their sets at one step."""
        boxes, strips, sides = [np.empty((0, 4))], [np.empty((0, 3, _STRIPS))], list(columns)
        for pipe in self.chosen(status):
            rows = np.ones(len(pipe.step), np.bool_) if step is None else pipe.sampled & (pipe.step == step)
            boxes.append(np.hstack([pipe.lower[:, sides][rows], pipe.upper[:, sides][rows]]))
            # The boxes between the samples of a flow hold the samples too.
            if max(sides) < pipe.centres.shape[1] and (step is not None or not self._is_flow):
                strips.append(np.full((len(boxes[-1]), 3, _STRIPS), np.nan))
                strips[-1][pipe.sampled[rows]] = _strips(pipe, rows[pipe.sampled], sides)
        lower, upper = np.hsplit(np.vstack(boxes), 2)
        return covered(
            frame, *(_sliced(frame, lower, upper, np.vstack(strips)) if strips[1:] else (lower, upper))
        )


def _far_apart(starts: Starts, cells: Ids) -> Iterator[int]:
    """One cell of each status, and then always the one farthest from those so far."""
    partition, firsts = starts.partition, cells[np.unique(starts.status[cells], return_index=True)[1]]
    cells = np.union1d(cells[:: len(cells) // _MOST_CANDIDATES + 1], firsts)
    spans = partition.domain_upper - partition.domain_lower
    places = (partition.lower[cells] / 2 + partition.upper[cells] / 2)[:, spans > 0] / spans[spans > 0]
    trees, distance = partition.tree[cells], np.full(len(cells), np.inf)
    for turn in range(len(cells)):
        k = np.searchsorted(cells, firsts[turn]) if turn < len(firsts) else distance.argmax()
        distance = np.minimum(distance, ((places - places[k]) ** 2).sum(axis=1) + (trees != trees[k]))
        distance[k] = -1
        yield int(cells[k])


def _strips(pipe: Rows, rows: Bools, sides: list[int]) -> Floats:
    """(sets, 3, strips): each zonotope is within `reach` above or below a line, as (slope, height, reach).

    The lines are parallel to its largest slanted edges. The height is that at the left of the set's box.
    """
    generators = pipe.generators[:, sides][rows].astype(np.float64)
    gx, gy = np.pad(generators, ((0, 0), (0, 0), (0, _STRIPS))).swapaxes(0, 1)
    (x, y), (x_error, y_error) = (part[:, sides][rows].T[:, :, None] for part in (pipe.centres, pipe.errors))
    with np.errstate(all="ignore"):
        largest = np.argsort(-np.abs(gx * gy), axis=1)[:, :_STRIPS]
        slope = np.take_along_axis(gy, largest, 1) / np.take_along_axis(gx, largest, 1)
        reach = (
            np.abs(gy[:, None] - slope[:, :, None] * gx[:, None]).sum(axis=2)
            + y_error
            + np.abs(slope) * x_error
        )
        left = pipe.lower[pipe.sampled, sides[0]][rows, None]
        return np.stack([slope, y + slope * (left - x), reach], axis=1)


def _sliced(frame: Frame, lower: Floats, upper: Floats, strips: Floats) -> tuple[Floats, Floats]:
    """Each box in upright slices, a pixel wide if there is room, and each cut down to its strips."""
    left, right = frame.window[:2]
    seen = (upper[:, 0] >= left) & (lower[:, 0] <= right)
    lower, upper, strips = lower[seen], upper[seen], strips[seen]
    first, last = np.maximum(lower[:, 0], left), np.minimum(upper[:, 0], right)
    pixels = (last - first) / (right - left) * frame.pixels[0]
    counts = (pixels * min(1, _MOST_SLICES / max(pixels.sum(), 1))).astype(np.intp) + 1
    box = np.repeat(np.arange(len(counts)), counts)
    place = np.arange(len(box)) - np.repeat(counts.cumsum() - counts, counts)
    start, stop = (first[box] + (last - first)[box] * (place + k) / counts[box] for k in (0, 1))
    bottom, top = lower[box, 1], upper[box, 1]
    with np.errstate(all="ignore"):
        for k in range(_STRIPS):
            slope, height, reach = strips[box, :, k].T
            ends = height + slope * (np.array([start, stop]) - lower[box, 0])
            ends[:, ~np.isfinite(ends.sum(axis=0) + reach)] = np.nan
            bottom, top = np.fmax(bottom, ends.min(axis=0) - reach), np.fmin(top, ends.max(axis=0) + reach)
    return np.column_stack([start, bottom])[bottom <= top], np.column_stack([stop, top])[bottom <= top]
