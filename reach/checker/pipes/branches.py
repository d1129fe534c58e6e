"""The sets that the trajectories of some cells are in at one step: a zonotope and a mode in each row."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reach.checker.arithmetic.affine import FLOOR
from reach.checker.arithmetic.intervals import Array
from reach.checker.arithmetic.zonotopes import Zonotopes
from reach.checker.work import distinct


class Branches(NamedTuple):
    state: Zonotopes
    """Its first symbols stand for the sides of the starting cell."""
    modes: Array
    """(discrete variables, rows)"""
    cell: Array

    @classmethod
    def together(cls, parts: Sequence[Branches]) -> Branches:
        if len(parts) == 1:
            return parts[0]
        states, modes, cells = zip(*parts, strict=True)
        return cls(Zonotopes.together(states), np.hstack(modes), np.hstack(cells))

    def take(self, rows: Array) -> Branches:
        return Branches(self.state.take(rows), self.modes[:, rows], self.cell[rows])

    def only(self, kept: Array) -> Branches:
        return self if kept.all() else self.take(np.flatnonzero(kept))

    def tidied(self, symbols: int, most: int) -> Branches:
        """A superset with at most `symbols` error symbols, and `most` rows for each cell and mode."""
        sides = len(self.state.body)
        self = self._replace(state=self.state.named().merged(sides, symbols))
        while len(self.cell) > most:
            _, group = distinct([self.cell, *self.modes], len(self.cell))
            if (counts := np.bincount(group)).max() <= most:
                break
            a, b = _pairs(self.state, group, counts - most)
            joined = self.state.take(a).joined(self.state.take(b), sides).named().merged(sides, symbols)
            others = np.setdiff1d(np.arange(len(group)), [a, b])
            self = Branches.together([self.take(others), Branches(joined, self.modes[:, a], self.cell[a])])
        return self


def _pairs(state: Zonotopes, group: Array, surplus: Array) -> tuple[Array, Array]:
    """Rows to join, none twice: in each group, up to its surplus of pairs whose boxes are most alike."""
    ends = np.vstack([state.lo, state.hi]).T
    pairs: list[tuple[int, int]] = []
    for number in np.flatnonzero(surplus > 0):
        rows = np.flatnonzero(group == number)
        extent = state.hi[:, rows].max(axis=1) - state.lo[:, rows].min(axis=1) + FLOOR
        points = (ends[rows] - ends[rows[0]]) / np.tile(extent, 2)
        lengths = (points * points).sum(axis=1)
        apart = np.nan_to_num(lengths + lengths[:, None] - 2 * points @ points.T)
        np.fill_diagonal(apart, np.inf)
        nearest, free, wanted = apart.argmin(axis=1), np.ones(len(rows), bool), len(pairs) + surplus[number]
        for i in np.argsort(apart.min(axis=1), kind="stable"):
            if free[i] and free[nearest[i]] and len(pairs) < wanted:
                free[i] = free[nearest[i]] = False
                pairs.append((rows[i], rows[nearest[i]]))
    first, second = np.array(pairs).T
    return first, second
