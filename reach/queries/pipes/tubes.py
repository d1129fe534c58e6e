"""Pipes as arrays of boxes: worked out on demand, kept while there is room, and joined across branches."""

from __future__ import annotations

import threading
from collections import OrderedDict
from typing import NamedTuple

import numpy as np

from partition.arrays import Floats, Ints
from reach.engine.flowpipes.pipe import Carrier, Tube, horizon
from reach.floats import strict_floats
from reach.queries.pipes.starts import Starts
from reach.runs.pipes import usable

_KEPT_BYTES = 96 * 2**20


class Pieces(NamedTuple):
    """Boxes, each of which holds a starting cell's states for the whole of its time."""

    times: Floats
    """(pieces, 2)"""
    lower: Floats
    upper: Floats


class Tubes:
    def __init__(self, starts: Starts) -> None:
        self._starts, self._lock = starts, threading.Lock()
        self._carrier: Carrier | None = None
        self._kept: OrderedDict[int, Tube] = OrderedDict()
        self._bytes = 0

    def __getitem__(self, cell: int) -> Tube:
        starts = self._starts
        with self._lock, strict_floats():
            if cell not in self._kept:
                self._carrier = self._carrier or Carrier(starts.problem, havens=starts.pipes.havens)
                box = starts.partition.lower[cell], starts.partition.upper[cell]
                mode = starts.pipes.modes[starts.partition.tree[cell]]
                effort = int(usable(starts.pipes.efforts[cell]))
                # With no horizon, a pipe that settled something goes as far as it had to.
                last = int(max(starts.pipes.labels[cell], starts.pipes.broken[cell]))
                known = last >= 0 and horizon(starts.problem) is None
                self._kept[cell] = self._carrier.tube(*box, mode, effort, last if known else None)
                self._bytes += _size(self._kept[cell])
            self._kept.move_to_end(cell)
            while self._bytes > _KEPT_BYTES and len(self._kept) > 1:
                self._bytes -= _size(self._kept.popitem(last=False)[1])
            return self._kept[cell]


def bounds(tube: Tube) -> tuple[Floats, Floats]:
    """The rows' boxes, in which what is undefined has no bound."""
    unknown = ~(tube.lower <= tube.upper)
    return np.where(unknown, -np.inf, tube.lower), np.where(unknown, np.inf, tube.upper)


def joined(tube: Tube) -> Pieces:
    """One box for each sample, and for each stretch of time in which no branch has an edge, by time."""
    lower, upper = bounds(tube)
    samples, between = np.flatnonzero(tube.sampled), np.flatnonzero(~tube.sampled)
    steps, first, sample = np.unique(tube.step[samples], return_index=True, return_inverse=True)
    edges = np.unique(tube.times[between])
    start, stop = np.searchsorted(edges, tube.times[between].T)
    counts = stop - start
    stretch = np.arange(counts.sum()) - np.repeat(counts.cumsum() - counts - start, counts)
    rows = np.concatenate([samples, between.repeat(counts)])
    pieces, low, high = hulls(np.concatenate([sample, len(steps) + stretch]), lower[rows], upper[rows])
    times = np.vstack([tube.times[samples[first]], np.column_stack([edges[:-1], edges[1:]])])[pieces]
    order = np.lexsort(times.T[::-1])
    return Pieces(times[order], low[order], high[order])


def hulls(groups: Ints, lower: Floats, upper: Floats) -> tuple[Ints, Floats, Floats]:
    """The distinct groups, ascending, and the smallest box around those of each."""
    order = np.argsort(groups, kind="stable")
    distinct, first = np.unique(groups[order], return_index=True)
    return distinct, np.minimum.reduceat(lower[order], first), np.maximum.reduceat(upper[order], first)


def _size(tube: Tube) -> int:
    return 6 * tube.lower.nbytes + tube.generators.nbytes + 4096
