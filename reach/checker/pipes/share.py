"""A lower bound on the share of the starts, by volume, that some cells hold. Initial modes weigh the same."""

from __future__ import annotations

import math

import numpy as np

from reach.checker.arithmetic.intervals import Array
from reach.checker.arithmetic.zonotopes import Zonotopes
from reach.checker.pipes.conditions import truth
from reach.checker.pipes.pipe import Starts
from reach.checker.spread import chunks
from reach.model.expr import TRUE
from reach.model.problem import Problem

LEEWAY = 1e-9
"""By this part of itself, a stated share may pass ours: both are sums of rounded volumes."""
_MOST_PIECES = 1 << 21


def share_of(problem: Problem, cells: Starts, marked: Array, wanted: float) -> float:
    """The cells tile the initial box of every mode. One that `where` cuts counts against the marked ones, and
    is halved until the share reaches `wanted`, or cannot."""
    first, last = np.array([variable.initial for variable in problem.state]).T[:, :, None]
    wide, whole = (first < last)[:, 0], last / 2 - first / 2
    settled, spare = np.zeros(2), _MOST_PIECES + 16 * len(marked)
    while True:
        sides = np.where(wide[:, None], (cells.hi / 2 - cells.lo / 2) / whole, 0)
        volume, parts = sides[wide].prod(axis=0), map(cells.take, chunks(len(marked), 1 << 14))
        inside, outside = np.hstack(
            [
                truth(problem, problem.where or TRUE, Zonotopes.boxes(x.lo, x.hi).named(), x.modes)
                for x in parts
            ]
        )
        cut = ~inside & ~outside
        settled += [math.fsum(volume[inside & marked]), math.fsum(volume[inside & ~marked])]
        if not settled[1] and not (cut & ~marked).any():
            return float(marked.any() or settled[0] > 0)
        least = settled[0] / (settled.sum() + math.fsum(volume[cut & ~marked]))
        most = 1 - settled[1] / (settled.sum() + math.fsum(volume[cut & marked]))
        spare -= 2 * int(cut.sum())
        if (
            least * (1 + LEEWAY) >= wanted
            or most * (1 + LEEWAY) < wanted
            or spare < 0
            or not volume[cut].any()
        ):
            return float(np.nan_to_num(least))
        source = np.flatnonzero(cut).repeat(2)
        read = np.array(
            [[problem.where is not None and v.name in problem.where.reads] for v in problem.state]
        )
        cells, marked, axis = cells.take(source), marked[source], (sides * read).argmax(axis=0)[source[::2]]
        lower = np.arange(0, len(source), 2)
        middle = cells.lo[axis, lower] / 2 + cells.hi[axis, lower] / 2
        cells.hi[axis, lower] = cells.lo[axis, lower + 1] = middle
