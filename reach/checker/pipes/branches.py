"""The sets that the trajectories of some cells are in at one step: a zonotope and a mode in each row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reach.checker.arithmetic.affine import FLOOR
from reach.checker.arithmetic.intervals import Array
from reach.checker.arithmetic.polynomials import Polynomials
from reach.checker.arithmetic.zonotopes import Zonotopes
from reach.checker.work import distinct

_BLOCK = 64
_BENT, _SLIM = 0.05, 0.25


class Branches(NamedTuple):
    state: Zonotopes
    """Its first symbols stand for the sides of the starting cell."""
    modes: Array
    """(discrete variables, rows)"""
    cell: Array
    curves: Polynomials | None = None
    """If given, the symbols after the sides' stand for their products. Such sets are never cut."""

    @classmethod
    def together(cls, parts: Sequence[Branches]) -> Branches:
        if len(parts) == 1:
            return parts[0]
        states, modes, cells, curves = zip(*parts, strict=True)
        return cls(Zonotopes.together(states), np.hstack(modes), np.hstack(cells), curves[0])

    def take(self, rows: Array) -> Branches:
        return Branches(self.state.take(rows), self.modes[:, rows], self.cell[rows], self.curves)

    def only(self, kept: Array) -> Branches:
        return self if kept.all() else self.take(np.flatnonzero(kept))

    def sliced(self, old: int, widths: Array, most: int) -> Branches:
        """Each long, slim set that this step has bent, in two. Its errors are the symbols from `old` on, and
        `widths` are the domain's. A cell with `most` rows gets no more."""
        state, rows = self.state, np.arange(len(self.cell))
        scale = 1 / np.where(np.isfinite(widths) & (widths > 0), widths, 1 + np.abs(state.body[:, 0]))
        terms, reach = state.body[:, 1:] * scale[:, None], (state.hi - state.lo) / 2 * scale
        side, length = np.nan_to_num(reach).argmax(axis=0), reach.max(axis=0)
        axis = terms[side, :, rows].T
        along = (terms * axis).sum(axis=1) / (np.square(axis).sum(axis=0) + FLOOR)
        across, bent = (
            (np.abs(part).sum(axis=1) + state.slack * scale).max(axis=0)
            for part in (terms - along[:, None] * axis, terms[:, old:])
        )
        few = np.bincount(self.cell)[self.cell] < most
        cut = np.flatnonzero(few & (bent > _BENT * length + 2.0**-30) & (across < _SLIM * length))
        halves, side = self.take(np.append(rows, cut)), side[cut]
        middle = state.lo[side, cut] / 2 + state.hi[side, cut] / 2
        halves.state.hi[side, cut] = halves.state.lo[side, len(rows) + np.arange(len(cut))] = middle
        return halves

    def tidied(self, symbols: int, most: int) -> Branches:
        """A superset with about `symbols` error symbols, and at most `most` rows for each cell and mode."""
        sides = self.curves.count if self.curves else len(self.state.body)
        state = self.state.named(sides) if self.curves else self.state.named().restricted(sides)
        self = self._replace(state=state.merged(sides, symbols)).only(~state.empty())
        while len(self.cell) > 1 and np.bincount(self.cell).max() > 1:
            a, b = _pairs(self.state, distinct([self.cell, *self.modes], len(self.cell))[1], most)
            if not len(a):
                break
            joined = self.state.take(a).joined(self.state.take(b)).named().merged(sides, symbols)
            others = np.setdiff1d(np.arange(len(self.cell)), [a, b])
            self = Branches.together([self.take(others), self.take(a)._replace(state=joined)])
        return self


def _pairs(state: Zonotopes, group: Array, most: int) -> tuple[Array, Array]:
    """Rows of one group to join, none twice: those whose boxes are nearly the same, and while a group has too
    many rows, those that are most alike. Rows are compared in blocks, along the group's most spread side."""
    counts = np.bincount(group)
    firsts, order = np.cumsum(counts) - counts, np.argsort(group, kind="stable")
    lo, hi = (
        pick.reduceat(x[:, order], firsts, 1) for pick, x in ((np.minimum, state.lo), (np.maximum, state.hi))
    )
    extent = hi - lo + np.abs(lo) * 2.0**-30 + FLOOR
    ends = np.nan_to_num((np.stack([state.lo, state.hi]) - lo[:, group]) / extent[:, group])
    side = np.maximum.reduceat(ends[0][:, order], firsts, 1).argmax(axis=0)
    order = np.lexsort([ends.sum(axis=0)[side[group], np.arange(len(group))], group])
    rank, size = np.arange(len(group)) - firsts[group[order]], min(int(counts.max()), _BLOCK)
    block = np.cumsum(rank % size == 0) - 1
    rows = np.full((block[-1] + 1, size), -1)
    rows[block, rank % size] = order
    rows, each = rows[rows[:, :2].min(axis=1) >= 0], np.arange(size)
    points = ends.reshape(-1, len(group)).T[rows]
    lengths = (points * points).sum(axis=2)
    # The last term pairs off rows that are all alike.
    apart = (
        np.abs(lengths[:, None] + lengths[:, :, None] - 2 * points @ points.mT)
        + (each ^ each[:, None]) * 1e-12
    )
    apart[(rows[:, None] < 0) | (rows[:, :, None] < 0) | (each == each[:, None])] = np.inf
    gap, nearest = np.minimum(apart, apart.mT).min(axis=2), np.minimum(apart, apart.mT).argmin(axis=2)
    mutual = (np.take_along_axis(nearest, nearest, 1) == each) & (each < nearest) & np.isfinite(gap)
    a, b, gap = rows[mutual], np.take_along_axis(rows, nearest, 1)[mutual], gap[mutual]
    order = np.lexsort([gap, group[a]])
    a, b, gap = a[order], b[order], gap[order]
    place = np.arange(len(a)) - np.searchsorted(group[a], group[a])
    wanted = (place < counts[group[a]] - most) | (gap < (0.1 / most) ** 2)
    return a[wanted], b[wanted]
