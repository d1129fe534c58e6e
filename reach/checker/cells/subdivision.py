"""Confirming a statement about boxes by halving those on which the bounds are too loose to settle it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from reach.checker.arithmetic.intervals import Array
from reach.checker.step.system import System
from reach.checker.work import RejectedError

_PROBES = 256
_MOST_AT_ONCE = 1 << 22
_BUDGET = 1 << 21
_BUDGET_PER_PIECE = 256
_MOST_EFFORT = 16


class Pieces(NamedTuple):
    """Boxes of states and uncertainties, each under one network output and one combination of choices."""

    owner: Array
    """The cell or the initial mode that the piece is a part of."""
    output: Array
    choice: Array
    lo: Array
    """(axes, pieces)"""
    hi: Array

    @classmethod
    def of(cls, owner: Array, lo: Array, hi: Array) -> Pieces:
        return cls(owner, np.zeros_like(owner), np.zeros_like(owner), lo, hi)

    @classmethod
    def join(cls, parts: Sequence[Pieces]) -> Pieces:
        return cls(*(np.concatenate(columns, axis=-1) for columns in zip(*parts, strict=True)))

    def take(self, rows: Array) -> Pieces:
        return Pieces(*(column[..., rows] for column in self))


Test = Callable[[Pieces, int], Array]
"""Says of which pieces a statement is certain. The number is the effort to spend on a flow."""


def confirm(system: System, pieces: Pieces, test: Test, explain: Callable[[int, str], str]) -> None:
    """Returns if the test passes on parts that cover every piece. `explain` takes an owner and a place."""
    if len(pieces.owner):
        subdivide(system, pieces.take(~test(pieces, 1)), test, explain)


def subdivide(system: System, pieces: Pieces, test: Test, explain: Callable[[int, str], str]) -> None:
    """As `confirm`, for pieces that have already failed whole."""
    # Axes take turns. Disturbances and tolerances seldom cause looseness, so they get fewer and later ones.
    names = system.axes[: len(pieces.lo)]
    waits = [(0, 1) if name in system.state_names else (4, 3) if name[0] == "@" else (1, 2) for name in names]
    start, wait = np.array(waits, np.int16).T
    due, depth = start[:, None].repeat(len(pieces.owner), 1), 0
    budget = _BUDGET + _BUDGET_PER_PIECE * len(pieces.owner)

    def rejection(failed: Pieces, how: str) -> RejectedError:
        place = ", ".join(f"{name} = {x:.9g}" for name, x in zip(names, failed.lo[:, 0], strict=True))
        return RejectedError(explain(int(failed.owner[0]), f"{how} {place}"))

    while count := len(pieces.owner):
        effort = min(1 << depth // (2 * len(names)), _MOST_EFFORT)
        # No subdivision can help where a single point fails.
        points = _probes(pieces, depth)
        for spend in (effort, _MOST_EFFORT) if system.problem.flow else (1,):
            points = points.take(~test(points, spend)) if len(points.owner) else points
        if len(points.owner):
            raise rejection(points, "at")
        middle = pieces.lo + (pieces.hi - pieces.lo) / 2
        divisible = (pieces.lo < middle) & (middle < pieces.hi)
        budget, depth, stuck = budget - count, depth + 1, ~divisible.any(axis=0)
        if stuck.any() or count > _MOST_AT_ONCE or budget < 0 or depth > 64 * len(names):
            raise rejection(pieces.take([stuck.argmax()]), "as far as subdivision can tell, near")
        rows = np.arange(count)
        axis = np.where(divisible, due, np.iinfo(due.dtype).max).argmin(axis=0)
        due[axis, rows] += wait[axis]
        halves = pieces.take(rows.repeat(2))
        halves.hi[axis, 2 * rows] = halves.lo[axis, 2 * rows + 1] = middle[axis, rows]
        failed = np.flatnonzero(~test(halves, effort))
        pieces, due = halves.take(failed), due[:, failed // 2]


def _probes(pieces: Pieces, seed: int) -> Pieces:
    """Single points of some pieces: on each axis, an end or the middle."""
    random = np.random.default_rng(seed)
    some = pieces.take(random.integers(len(pieces.owner), size=_PROBES))
    point = np.choose(
        random.integers(3, size=some.lo.shape), [some.lo, some.lo + (some.hi - some.lo) / 2, some.hi]
    )
    return some._replace(lo=point, hi=point)
