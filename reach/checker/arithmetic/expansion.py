"""The Taylor coefficients in time of the solutions from a batch of zonotopes, one order after another."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from reach.checker.arithmetic.affine import CURVES, FLOOR, hinge
from reach.checker.arithmetic.intervals import UNIT, Array, Interval, floor, sign
from reach.checker.arithmetic.recurrences import Matrix, Recurrences, Stage
from reach.checker.arithmetic.zonotopes import Zonotopes, ball, doubt, outward

MAX_ORDER = 16
_KNOTS = np.linspace(0, 1, 5)[:, None, None]


class Forms(NamedTuple):
    """Affine forms, as in Zonotopes. `sizes` stacks |centre|, the radius, and the slack."""

    body: Array
    sizes: Array


class Lines(NamedTuple):
    """Each rough atom is slope * argument + offset + gap * signal, for some signal within [-1, 1]."""

    slope: Array
    offset: Array
    gap: Array


class Expansion:
    """`terms[k]` holds coefficient k of each moving variable, in the system whose signals are constant.

    `start` has the moving variables, then the held values. If it has symbols, the error of each nonlinear
    atom at the start gets one too. Without `lines`, they are drawn here, to hold over `start`, from the ends
    of each signal in `ranges`. That of a sign is flat, but in the `steep` rows.
    """

    def __init__(
        self,
        plan: Recurrences,
        start: Zonotopes,
        ranges: tuple[Array, Array],
        lines: Lines | None = None,
        steep: Array = False,
    ) -> None:
        self.steep = steep
        self.plan, self.rows, self.ranges, self.draws = plan, start.rows, ranges, lines is None
        self.lines = Lines(*np.zeros((3, len(plan.rough), self.rows))) if lines is None else lines
        atoms, given = len(plan.place), 1 + len(start.body)
        self.width = 1 + (start.symbols and start.symbols + atoms - given)
        self.doubt = doubt(self.width + atoms + 2 * MAX_ORDER)
        self.body, self.slack = np.zeros((atoms, self.width, self.rows)), np.zeros((atoms, self.rows))
        self.lo, self.hi = np.ones((2, atoms, self.rows))
        self.body[0, 0], self.body[1:given, : 1 + start.symbols] = 1, start.body
        self.lo[1:given], self.hi[1:given] = start.lo, start.hi
        first = self._forms(self.body[1:given], start.slack)
        self._store(slice(1, given), first)
        self.slack[0] = self.doubt
        self.factors: list[Forms] = []
        self.shares = np.zeros((atoms - given, min(start.symbols, plan.sides), self.rows))
        """How much of each nonlinear atom's arguments is due to each of the first symbols."""
        for stage in plan.stages:
            self._begin(stage, 1 + start.symbols + stage.atoms.start - given)
        self.defined = np.isfinite(self.slack + self.hi - self.lo).all(axis=0)
        count = len(plan.moving)
        self.terms = [Forms(first.body[:count].copy(), first.sizes[:, :count])]

    def extend(self) -> Forms:
        """Adds the next coefficient."""
        order = len(self.terms)
        if order > 1:
            self._advance(order - 1, self.terms[-1])
        rate = self._combined(self.plan.rates, 1 / order)
        self.terms.append(rate)
        return rate

    def along(self, direction: Array, signals: Array) -> Forms:
        """The derivatives' rates of change when the variables and the signals change at these rates.

        Only for an expansion that is not extended.
        """
        self._advance(1, self._forms(direction[:, None], np.zeros_like(direction)), signals)
        return self._combined(self.plan.rates)

    def range_of(self, matrix: Matrix) -> tuple[Array, Array]:
        """Some combinations at the start, in interval arithmetic."""
        count = matrix.entries.shape[1]
        centre, half = ball(self.lo[:count], self.hi[:count])
        half = (matrix.sizes @ (half + self.doubt * np.abs(centre))) * (1 + self.doubt)
        centre = matrix.entries @ centre
        return outward(centre - half, centre + half)

    def _forms(self, body: Array, slack: Array) -> Forms:
        sizes = np.empty((3, *slack.shape))
        np.abs(body[:, 0], out=sizes[0])
        sizes[2] = slack * (1 + self.doubt) + FLOOR
        sizes[1] = sizes[2]
        if self.width > 1:
            sizes[1] += np.abs(body[:, 1:]).sum(axis=1) * (1 + self.doubt)
        return Forms(body, sizes)

    def _store(self, atoms: slice, x: Forms) -> None:
        """An atom's slack includes its part in the rounding of any combination."""
        self.body[atoms] = x.body
        self.slack[atoms] = x.sizes[2] + self.doubt * (x.sizes[0] + x.sizes[1])

    def _combined(self, matrix: Matrix, factor: float = 1) -> Forms:
        count, atoms = matrix.entries.shape
        entries, sizes = matrix if factor == 1 else (matrix.entries * factor, matrix.sizes * factor)
        body = (entries @ self.body[:atoms].reshape(atoms, -1)).reshape(count, self.width, self.rows)
        return self._forms(body, sizes @ self.slack[:atoms])

    def _begin(self, stage: Stage, symbol: int) -> None:
        """Order 0. Each atom also has an interval, over which the next operation is made linear."""
        x, count = self._combined(stage.first), stage.atoms.stop - stage.atoms.start
        lo, hi = self.range_of(stage.first)
        if self.width > 1:
            low, high = outward(x.body[:, 0] - x.sizes[1], x.body[:, 0] + x.sizes[1])
            lo, hi = np.maximum(lo, low), np.minimum(hi, high)
            shares = np.abs(x.body[:, 1 : 1 + self.shares.shape[1]]) / x.sizes[1][:, None]
            at = stage.atoms.start - len(self.body) + len(self.shares)
            self.shares[at : at + count] = (shares[:count] + shares[-count:]) / 2
        orders = (MAX_ORDER + 1) * (stage.kind != "rough")
        kept = Forms(
            np.empty((orders, 2 * count, *x.body.shape[1:])), np.empty((3, orders, 2 * count, self.rows))
        )
        self.factors.append(kept)
        if stage.kind == "mul":
            kept.body[0], kept.sizes[:, 0] = x
            body, error, slack, lo, hi = self._product(stage, x, lo, hi)
        else:
            line = self._rough if stage.kind == "rough" else self._curves
            slope, offset, error, lo, hi = line(stage, lo, hi)
            body = slope[:, None] * x.body
            body[:, 0] += offset
            slack = np.abs(slope) * (x.sizes[2] + self.doubt * (x.sizes[0] + x.sizes[1]))
            slack += self.doubt * np.abs(offset)
        self.lo[stage.atoms], self.hi[stage.atoms] = lo, hi
        if self.width > 1:
            body[np.arange(count), symbol + np.arange(count)] = error * (1 + self.doubt)
        else:
            centre, slack = ball(lo, hi)
            body = centre[:, None]
        self._store(stage.atoms, self._forms(body, slack))

    def _product(self, stage: Stage, x: Forms, lo: Array, hi: Array) -> tuple[Array, ...]:
        count = len(lo) // 2
        corners = np.stack([lo[:count], hi[:count]])[:, None] * np.stack([lo[count:], hi[count:]])
        lo, hi = outward(corners.min(axis=(0, 1)), corners.max(axis=(0, 1)))
        lo = np.where(stage.squares, np.maximum(lo, 0), lo)
        if self.width == 1:
            return None, None, None, lo, hi
        a, b = x.body[:count], x.body[count:]
        (a0, ra, sa), (b0, rb, sb) = x.sizes[:, :count], x.sizes[:, count:]
        body, both = a[:, :1] * b + b[:, :1] * a, a[:, 1:] * b[:, 1:]
        # A symbol times itself, and a square's deviation times itself, are never negative.
        whole = ra * rb
        body[:, 0] = a[:, 0] * b[:, 0] + np.where(stage.squares, whole, both.sum(axis=1)) / 2
        error = whole - np.where(stage.squares, whole, np.abs(both).sum(axis=1)) / 2
        return body, error, a0 * sb + (b0 + sb) * sa + 2 * self.doubt * (a0 + ra) * (b0 + rb), lo, hi

    def _curves(self, stage: Stage, lo: Array, hi: Array) -> tuple[Array, ...]:
        """Each chord, and how far its function is from it: at some knots, and by a sag between them."""
        low, high, bend = np.empty((3, *lo.shape))
        if self.width == 1:
            for name, part in stage.parts:
                y = CURVES[name][0](Interval(lo[part], hi[part]))
                low[part], high[part] = y.lo, y.hi
            return lo * 0, lo * 0, None, low, high
        knots = np.clip(lo + (hi - lo) * _KNOTS, lo, hi)
        knots[-1] = hi
        least, most = np.empty((2, *knots.shape))
        for name, part in stage.parts:
            function, curvature = CURVES[name]
            x = Interval(lo[part], hi[part])
            y, at_knots = function(x), function(Interval(knots[:, part]))
            low[part], high[part], bend[part] = y.lo, y.hi, abs(curvature(x, y)).hi
            least[:, part], most[:, part] = at_knots.lo, at_knots.hi
        slope = np.where(hi > lo, (least[-1] - least[0]) / (hi - lo), 0)
        line = slope * knots
        sag = bend * np.abs(np.diff(knots, axis=0)).max(axis=0) ** 2 * (0.125 + 8 * UNIT)
        sag += 8 * UNIT * (np.abs(line) + np.abs(least) + np.abs(most)).max(axis=0) + FLOOR
        below, above = outward((least - line).min(axis=0) - sag, (most - line).max(axis=0) + sag)
        useful = above - below < high - low
        below, above = np.where(useful, below, low), np.where(useful, above, high)
        return np.where(useful, slope, 0), *ball(below, above), low, high

    def _rough(self, stage: Stage, lo: Array, hi: Array) -> tuple[Array, ...]:
        """The range is that of the line and its signal, as the system with constant signals may use it."""
        slope, offset, gap = (array[stage.lines] for array in self.lines)
        for name, part in stage.parts if self.draws else ():
            if name == "relu":
                slope[part], above = hinge(lo[part], hi[part])
                ends = above * 0, above
            elif name == "signal":
                ends = self.ranges
            else:
                y = (sign if name == "sign" else floor)(Interval(lo[part], hi[part]))
                ends = y.lo, y.hi
                if name == "sign":  # Across zero, a steep line lets friction draw a set together.
                    slope[part] = (
                        ((y.lo < y.hi) & self.steep) * 1.99 / (np.maximum(hi[part], -lo[part]) + 2.0**-100)
                    )
            offset[part], gap[part] = ball(*ends)
        pad = gap + (slope * np.maximum(hi, -lo) + np.abs(offset) + gap) * (8 * UNIT) + FLOOR
        return slope, offset, gap, slope * lo + offset - pad, slope * hi + offset + pad

    def _advance(self, order: int, state: Forms, signals: Array = None) -> None:
        """From every atom's coefficient of the order before, to that of this order."""
        count, stages = len(self.plan.moving), list(zip(self.plan.stages, self.factors, strict=True))
        for stage, kept in stages:
            if stage.kind == "curve":
                half = slice(len(stage.partials.entries), None)
                kept.body[order - 1, half], kept.sizes[:, order - 1, half] = self._combined(stage.partials)
        if order == 1:
            given = 1 + count + len(self.plan.held)
            self.body[:given] = self.slack[:given] = 0
        self._store(slice(1, 1 + count), state)
        for stage, kept in stages:
            if stage.kind == "mul":
                kept.body[order], kept.sizes[:, order] = self._combined(stage.first)
                self._convolve(stage.atoms, kept, order + 1, 1)
            elif stage.kind == "curve":  # y' = f'(x) x', and coefficient k of x' is (k + 1) x[k + 1].
                half = slice(len(stage.partials.entries))
                kept.body[order - 1, half], kept.sizes[:, order - 1, half] = self._combined(
                    stage.first, order
                )
                self._convolve(stage.atoms, kept, order, order)
            else:
                x, (slope, _, gap) = self._combined(stage.first), (a[stage.lines] for a in self.lines)
                body = slope[:, None] * x.body
                slack = slope * (x.sizes[2] + self.doubt * (x.sizes[0] + x.sizes[1]))
                if signals is not None:
                    body[:, 0] += gap * signals[stage.lines]
                self._store(stage.atoms, self._forms(body, slack))

    def _convolve(self, atoms: slice, kept: Forms, length: int, divisor: int) -> None:
        count = atoms.stop - atoms.start
        a, b = kept.body[:length, :count], kept.body[length - 1 :: -1, count:]
        (a0, ra, sa), (b0, rb, sb) = kept.sizes[:, :length, :count], kept.sizes[:, length - 1 :: -1, count:]
        body = self.body[atoms]
        np.einsum("kar,kasr->asr", a[:, :, 0], b, out=body)
        if self.width > 1:
            body[:, 1:] += np.einsum("kar,kasr->asr", b[:, :, 0], a[:, :, 1:])
        slack = (a0 * sb + b0 * sa + ra * rb + 3 * self.doubt * (a0 + ra) * (b0 + rb)).sum(axis=0)
        self.slack[atoms] = slack * ((1 + self.doubt) / divisor) + FLOOR
        if divisor > 1:
            body /= divisor
