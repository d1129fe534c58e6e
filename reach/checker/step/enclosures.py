"""Three ways to validate a flow's step. Each is given a longest share of the duration to try, and returns
the Stretch, the share taken, and `Expansion.shares`. A row that takes the share 0 has no enclosure."""

from __future__ import annotations

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from reach.checker.arithmetic.affine import FLOOR
from reach.checker.arithmetic.expansion import MAX_ORDER, Expansion, Forms, Lines
from reach.checker.arithmetic.intervals import UNIT, Array, Interval
from reach.checker.arithmetic.recurrences import Recurrences
from reach.checker.arithmetic.scope import Scope
from reach.checker.arithmetic.zonotopes import Zonotopes, doubt, outward, radius
from reach.checker.step.flow import path_box
from reach.checker.step.stretch import Stretch, powers
from reach.model.expr import Expr

_GRID = 2.0**-40
_SHORTEST = 2.0**-24
_USUAL_ORDER = 10
_ROOM = 1 + doubt(8 * MAX_ORDER)


class Start(NamedTuple):
    plan: Recurrences
    rates: Mapping[str, Expr]
    state: Zonotopes
    """The moving variables."""
    held: Zonotopes
    ranges: tuple[Array, Array]
    """The ends of the signals."""
    fixed: dict[str, Interval]
    """Every other variable that the rates read."""
    duration: Array
    left: Array
    """The share of the duration that is still to go."""
    effort: int

    def even(self, share: Array) -> Array:
        """About this share or less, such that equal steps would use up what is left."""
        steps = np.ceil(self.left / share * (1 - 1e-6))
        return np.where(
            share >= _SHORTEST, np.minimum(np.ceil(self.left / steps / _GRID) * _GRID, self.left), 0
        )

    def over(
        self, lo: Array, hi: Array, lines: Lines | None = None, copies: int = 1, steep: Array = False
    ) -> Expansion:
        """The expansion from every state of a box."""
        lo, hi = (np.tile(np.vstack(ends), copies) for ends in ((lo, self.held.lo), (hi, self.held.hi)))
        lines = lines and Lines(*(np.tile(array, copies) for array in lines))
        return Expansion(self.plan, Zonotopes.boxes(lo, hi), self.ranges, lines, steep)

    def expansion(self, lines: Lines | None = None) -> Expansion:
        return Expansion(self.plan, Zonotopes.together([self.state, self.held], 0), self.ranges, lines)

    def tolerance(self, rate: Forms, share: Array) -> Array:
        """The error that a step may add: little beside the set's width, its motion, and the other errors."""
        length = self.duration * share
        width = (self.state.hi - self.state.lo) / 2 + rate.sizes[1] * length
        width = (width + 1e-3 * width.max(axis=0, initial=0)) * np.maximum(share, 1 / 64)
        motion = rate.sizes[0] * length + 1e-3 * np.abs(self.state.lo)
        motion = motion + 1e-3 * motion.max(axis=0, initial=0)
        bent = np.abs(rate.body[:, 1 + self.state.symbols :]).sum(axis=1) * length
        return (width * 2e-4 + motion * 1e-8 + bent / 64) / 8.0**self.effort + motion * 1e-13 + 1e-100


def _excess(size: Array, length: Array, order: int, tolerance: Array) -> Array:
    return (size * length**order / tolerance).max(axis=0, initial=0)


def _size(term: Forms) -> Array:
    return term.sizes[0] + term.sizes[1]


def _swept(terms: list[Forms], length: Array, first: int = 1) -> tuple[Array, Array]:
    """How far down and up these terms, of orders from `first` on, can move the state during the step."""
    scale = powers(length * (1 + 8 * UNIT), first + len(terms))[first:] + 2.0**-900
    centre, spread = np.stack([x.body[:, 0] for x in terms]), np.stack([x.sizes[1] for x in terms])
    down, up = ((np.maximum(spread + sign * centre, 0) * scale).sum(axis=0) for sign in (-1, 1))
    return down * _ROOM + FLOOR, up * _ROOM + FLOOR


def smooth(start: Start, share: Array) -> tuple[Stretch, Array, Array]:
    """If the polynomial, with Lagrange's term over a box, stays strictly inside that box, no solution can
    get to the box's edge. So the term holds for the whole step."""
    series, x = start.expansion(), start.state
    share, rate = start.even(share) * series.defined, series.extend()
    tolerance, highest = start.tolerance(rate, share), min(_USUAL_ORDER + 2 * start.effort, MAX_ORDER - 1)
    for order in range(2, highest + 1):
        excess = _excess(_size(series.extend()), start.duration * share, order, tolerance)
        if not (excess > 4).any():
            break
    share = start.even(share / np.maximum(excess / 4, 1) ** (1 / order))
    for tries in range(24):
        length, tolerance = start.duration * share, start.tolerance(rate, share)
        down, up = _swept(series.terms[1:], length)
        margin = (down + up) / 32 + 8 * tolerance + (np.abs(x.lo) + np.abs(x.hi)) * 2.0**-46
        lo, hi = x.lo - down - margin, x.hi + up + margin
        along = start.over(lo, hi)
        for order in range(1, highest + 2):
            rest = along.extend()
            if order >= len(series.terms):
                excess = _excess(rest.sizes[1], length, order, tolerance)
                if not (excess > 4).any():
                    break
        if order > len(series.terms):
            for _ in range(order - len(series.terms)):
                series.extend()
            down, up = _swept(series.terms[1:], length)
        below, above = _swept([rest], length, order)
        low, high = outward(x.lo - (down + below) * _ROOM, x.hi + (up + above) * _ROOM)
        valid = ((lo < low) & (high < hi)).all(axis=0) & along.defined
        if not (short := ~(valid & (excess <= 8)) & (share > 0)).any() or tries == 23:
            break
        factor = np.clip(np.nan_to_num(excess / 2, nan=np.inf) ** (1 / order), 1.25, 2) if tries < 3 else 8
        share = np.where(short, start.even(share / factor), share)
    box = Zonotopes.boxes(low, high)
    return Stretch.of([*series.terms, rest], length, box), np.where(valid, share, 0), series.shares


def rough(start: Start, share: Array) -> tuple[Stretch, Array, Array]:
    """For kinks, jumps and signals. Over a box that holds every path, by Picard's test, each is a line
    plus a signal. The polynomial follows the path whose signals are held at their means, and `_strays` bounds
    how far the true one is from that."""
    x, share, wanted = start.state, start.even(share), 0.125 / 2**start.effort
    rate, signs = start.over(x.lo, x.hi).extend(), any(node.op == "sign" for node in start.plan.rough)
    steep = np.full(x.rows, signs)
    for tries in range(24):
        length, tolerance, slopes = start.duration * share, start.tolerance(rate, share), rate
        for _ in range(3):
            down, up = _swept([slopes], length)
            margin = (down + up) / 4 + (np.abs(x.lo) + np.abs(x.hi)) * 2.0**-46 + 2.0**-400
            lo, hi = x.lo - down - margin, x.hi + up + margin
            along = start.over(lo, hi, steep=steep)
            slopes = along.extend()
            down, up = _swept([slopes], length)
            low, high = outward(x.lo - down, x.hi + up)
            if (valid := ((lo < low) & (high < hi)).all(axis=0) & along.defined).all():
                break
        for order in range(2, _USUAL_ORDER + 2):
            excess = _excess(along.extend().sizes[1], length, order, tolerance)
            if not (valid & (excess > 1)).any():
                break
        strays, pace = _strays(start, lo, hi, along.lines, length)
        valid &= np.isfinite(strays).all(axis=(0, 1))
        # Even without feedback, a signal's timing within a step matters, so such steps are kept short.
        pace = np.maximum(pace, share / 2 * (along.lines.gap > 0).any(axis=0)) / wanted
        if signs:  # Their line gets steeper as the steps shrink.
            pace = np.minimum(pace, share * min(16 * 3**start.effort, 4096))
        if not (short := ~(valid & (excess <= 1) & (pace <= 1.01)) & (share > 0)).any() or tries == 23:
            break
        factor = np.where(
            valid & (excess <= 1), pace, np.fmax(2 if tries < 3 else 8, np.where(valid, pace, 0))
        )
        share = np.where(short & (valid | ~steep), start.even(share / factor), share)
        steep = steep & valid
    series = start.expansion(along.lines)
    for _ in range(order - 1):
        series.extend()
    stretch = Stretch.of([*series.terms, along.terms[-1]], length, Zonotopes.boxes(low, high), strays)
    return stretch, np.where(valid & series.defined, share, 0), series.shares


def _strays(start: Start, lo: Array, hi: Array, lines: Lines, length: Array) -> tuple[Array, Array]:
    """How far a path strays from the one with held signals, during the step and at its end; and the step's
    length times the rate at which such a gap can grow.

    The gap z has z' = A z + G (signal - mean), with A and G in the Jacobians over the box. The integral of
    signal - mean is at most length / 2, and ends at 0; that of its size is at most length.
    """
    count, signals, rows = len(lo), len(lines.gap), len(length)
    if not (lines.gap != 0).any():
        return np.zeros((2, count, rows)), np.zeros(rows)
    seeds = np.eye(count + signals).repeat(rows, axis=1)
    slopes = start.over(lo, hi, lines, count + signals).along(seeds[:count], seeds[count:])
    centre, spread, _ = slopes.sizes.reshape(3, count, -1, rows) * (length * _ROOM)
    growth, room = (centre + spread)[:, :count], 1 + doubt(count + signals)
    varying = spread[:, count:].sum(axis=1) * room
    forced = (centre[:, count:].sum(axis=1) / 2 + varying) * room + 2.0**-400
    bound = forced
    for _ in range(count + 6):
        bound = forced * 1.02 + (growth * bound).sum(axis=1) * 1.02
    carried = (growth * bound).sum(axis=1) * room + FLOOR
    holds = ((carried + forced) * room < bound).all(axis=0)
    matrices = np.nan_to_num(growth.transpose(2, 0, 1), posinf=0)
    pace = np.abs(np.linalg.eigvals(matrices)).max(axis=1, initial=0) * (lines.gap > 0).any(axis=0)
    return np.where(holds, [bound, (carried + varying) * room], np.nan), pace


def crude(start: Start, share: Array) -> tuple[Stretch, Array, Array]:
    """Euler's step with the slopes over a box, where they have no derivative: a root at zero, say."""
    names, x, held = start.plan.moving, start.state, Scope(start.fixed)
    rates, share = (
        [start.rates[name] for name in names],
        start.even(np.minimum(share, 1 / (16 << start.effort))),
    )
    for _ in range(3):
        length = start.duration * share
        box = path_box(names, rates, held, x.intervals(), Interval(length * (1 + 8 * UNIT))) if names else []
        scope = Scope(start.fixed | dict(zip(names, box, strict=True)))
        slopes, path = Zonotopes.of([scope(rate) for rate in rates], x.rows), Zonotopes.of(box, x.rows)
        valid = (
            path.defined() & Zonotopes.of([scope(rate) for rate in start.rates.values()], x.rows).defined()
        )
        if valid.all():
            break
        share = np.where(valid, share, start.even(share / 4) * (share > 2.0**-10))
    terms = [
        Forms(z.body, np.stack([np.abs(z.body[:, 0]), radius(z.body, z.slack), z.slack])) for z in (x, slopes)
    ]
    return Stretch.of(terms, length, path), np.where(valid, share, 0), np.zeros((0, 0, x.rows))
