"""Differential equations over zonotopes, in Taylor steps whose length and order follow from the remainder."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from reach.checker.arithmetic.affine import FLOOR
from reach.checker.arithmetic.intervals import UNIT, Array, Interval
from reach.checker.arithmetic.recurrences import Recurrences
from reach.checker.arithmetic.scope import Scope
from reach.checker.arithmetic.zonotopes import Zonotopes
from reach.checker.step.enclosures import Start, crude, rough, smooth
from reach.checker.step.stretch import Stretch
from reach.checker.work import distinct
from reach.model.expr import TRUE, Expr, var, walk
from reach.model.problem import ELAPSED, Problem

Watcher = Callable[[Array, list[str], Stretch], Array]
"""Is shown each step: the rows that take it, and the variables that move. Says which rows to stop."""

_MOST_STEPS = 1 << 14
_PATIENT = 4
_SINGULAR = ("sqrt", "log", "asin", "acos", "reciprocal")
"""Atoms that may have no Taylor series where the derivative itself is defined."""
_ENTRIES_AT_ONCE = 1 << 18


class Moved(NamedTuple):
    state: Zonotopes
    """Undefined in each row that could not be carried to the end, or that the watcher stopped."""
    blame: Array
    """(variables, rows): how far each of the first symbols is to blame for the errors made."""


@lru_cache(maxsize=256)
def _plan(
    rates: tuple[tuple[str, Expr], ...], signals: frozenset[str], known: tuple[Array, ...]
) -> Recurrences:
    return Recurrences(dict(rates), signals, dict(known))


@lru_cache(maxsize=16)
def switches(derivatives: tuple[Expr, ...], varying: frozenset[str]) -> list[Expr]:
    """The conditions in the derivatives that keep their value for a whole period."""
    tests = dict.fromkeys(node.args[0] for node in walk(derivatives) if node.op == "if")
    return [x for x in tests if x.reads.isdisjoint(varying) and all(y.op != "sign" for y in walk([x]))]


def symbols_for(sides: int, effort: int, signals: bool) -> int:
    """How many error symbols to keep. A signal adds one that matters in every Taylor step."""
    return max(max(min(48, 6 * sides), 3 * sides) * (2 + effort), signals * 64 << min(effort, 4))


def carry(
    problem: Problem,
    scope: Scope,
    duration: Array,
    effort: int,
    signals: frozenset[str] = frozenset(),
    watcher: Watcher | None = None,
) -> Moved:
    """The state after each row's `duration`, which may be off by two roundings.

    `scope` has the state, ELAPSED and all that is held. The `signals` may take any value within their bounds
    at any moment. The symbols in `scope` keep their meaning, and later ones mean nothing to another row.
    """
    flow, rows = problem.flow, len(duration)
    assert flow is not None
    names = [variable.name for variable in problem.state]
    rates = dict(zip(names, flow.derivatives, strict=True))
    if any(ELAPSED in node.reads for node in (*flow.derivatives, flow.avoid or TRUE)):
        rates[ELAPSED] = TRUE
    fixed = switches(flow.derivatives, signals.union(rates))
    truths = [np.broadcast_to(np.nan_to_num(scope(x).lo + scope(x).hi, nan=1), rows) for x in fixed]
    first, place = distinct(truths, rows)
    parts = []
    for group, row in enumerate(first):
        known = tuple((x, bool(t[row])) for x, t in zip(fixed, truths, strict=True) if t[row] != 1)
        plan = _plan(tuple(rates.items()), signals, known)
        mover = _Mover(plan, rates, scope, duration, effort, watcher)
        chosen = np.flatnonzero(place == group)
        size = max(_ENTRIES_AT_ONCE // (len(plan.place) * (len(plan.place) + mover.whole.symbols)), 1)
        parts += [mover.through(chosen[at : at + size]) for at in range(0, len(chosen), size)]
    _, state, blame = _gathered(parts)
    return Moved(state.pick(slice(len(names))), blame)


def _gathered(parts: list[tuple[Array, Zonotopes, Array]]) -> tuple[Array, Zonotopes, Array]:
    """Some rows, their states and their blame, from several parts, in the order of the rows."""
    if len(parts) == 1:
        return parts[0]
    rows, states, blames = zip(*parts, strict=True)
    order = np.argsort(np.concatenate(rows))
    return np.concatenate(rows)[order], Zonotopes.together(states).take(order), np.hstack(blames)[:, order]


class _Mover:
    def __init__(
        self,
        plan: Recurrences,
        rates: Mapping[str, Expr],
        scope: Scope,
        duration: Array,
        effort: int,
        watcher: Watcher | None,
    ) -> None:
        self.plan, self.rates, self.duration, self.effort, self.watcher = (
            plan,
            rates,
            duration,
            effort,
            watcher,
        )
        nodes = [*map(var, rates), *plan.held, *(x.args[0] for x in plan.rough if x.op == "signal")]
        values = Zonotopes.of([scope(node) for node in nodes], len(duration), 1)
        held = slice(len(rates), len(rates) + len(plan.held))
        self.whole, self.held = values.pick(slice(len(rates))), values.pick(held)
        self.ranges = values.lo[held.stop :], values.hi[held.stop :]
        self.moving = np.array([list(rates).index(name) for name in plan.moving], int)
        reads = frozenset().union(*(rate.reads for rate in rates.values())) - set(plan.moving)
        self.fixed = {name: scope(var(name)) for name in reads}

    def through(self, rows: Array) -> tuple[Array, Zonotopes, Array]:
        stopped = np.zeros(len(self.duration), bool)
        _, moved, blame = self._steps(rows, rough if self.plan.rough else smooth, stopped)
        again = ~moved.defined() & ~stopped[rows]
        if again.any() and any(x.op in _SINGULAR for x in self.plan.place):
            kept = np.flatnonzero(~again)
            parts = [(rows[kept], moved.take(kept), blame[:, kept]), self._steps(rows[again], crude, stopped)]
            _, moved, blame = _gathered(parts)
        if len(self.moving) == len(self.whole.body):
            return rows, moved, blame
        state = self.whole.take(rows).padded(moved.symbols)
        for array, new in zip(state, moved, strict=True):
            array[self.moving] = new
        return rows, state, blame

    def _steps(self, rows: Array, enclose: Callable[..., Array], stopped: Array) -> tuple[Array, ...]:
        """Shares of the duration are whole multiples of 2**-40, so they add up exactly."""
        plan, longest = self.plan, np.zeros(len(stopped))
        parts: list[tuple[Array, Zonotopes, Array]] = []
        x, held = self.whole.pick(self.moving).take(rows), self.held.take(rows)
        left, share, blame = np.ones(len(rows)), np.ones(len(rows)), np.zeros((plan.sides, len(rows)))
        for count in range(_MOST_STEPS):
            fixed = {name: Interval(v.lo, v.hi).take(rows) for name, v in self.fixed.items()}
            ranges = self.ranges[0][:, rows], self.ranges[1][:, rows]
            start = Start(plan, self.rates, x, held, ranges, fixed, self.duration[rows], left, self.effort)
            stretch, share, shares = enclose(start, np.minimum(1.5 * share, 2.0 ** -(self.effort // 2)))
            x, left = stretch.end(), left - share
            if self.effort:
                stretch, x = _monotone(start, stretch, x, share)
            lost = ~x.defined() | ~(share > 0) | ((left > 0) & (count == _MOST_STEPS - 1))
            # Steps that keep shrinking most often mean a pipe that is blowing up, which halving cures.
            longest[rows] = np.maximum(longest[rows] * ~stretch.stray.any(axis=0), share)
            if count >= 4 and self.effort < _PATIENT:
                lost |= (left > 0) & (share * 4.0 ** (self.effort + 1) < longest[rows])
            if self.watcher and not lost.all():
                going = np.flatnonzero(~lost)
                shown = stretch.take(going) if lost.any() else stretch
                stopped[rows[going]] = self.watcher(rows[going], plan.moving, shown)
            lost |= stopped[rows]
            if shares.size:
                weights = np.abs(x.body[:, -len(shares) :]) / (x.hi - x.lo + FLOOR)[:, None] * 2
                blame[: shares.shape[1]] += np.einsum("ar,asr->sr", weights.sum(axis=0), shares)
            if lost.any():
                x = Zonotopes(*(np.where(lost, np.nan, array) for array in x))
            if (over := lost | (left <= 0)).all():
                return _gathered([*parts, (rows, x, blame)])
            if over.any():
                parts.append((rows[over], x.take(np.flatnonzero(over)), blame[:, over]))
                on = np.flatnonzero(~over)
                rows, x, held, left, share, blame = (
                    rows[on],
                    x.take(on),
                    held.take(on),
                    left[on],
                    share[on],
                    blame[:, on],
                )
            x = x.named().merged(
                self.whole.symbols, symbols_for(len(x.body), self.effort, bool(plan.signals))
            )
        raise AssertionError("every row is over at the last step")


def _monotone(start: Start, stretch: Stretch, end: Zonotopes, share: Array) -> tuple[Stretch, Zonotopes]:
    """Cuts a step to start + time * slopes, in intervals that do not widen what is exact."""
    path = dict(zip(start.plan.moving, map(Interval, stretch.lo, stretch.hi), strict=True))
    scope, length = Scope(start.fixed | path), start.duration * share
    slopes = Zonotopes.of([scope(start.rates[name]) for name in start.plan.moving], len(share))
    before, slope = Interval(start.state.lo, start.state.hi), Interval(slopes.lo, slopes.hi)
    time = Interval(length * (1 - 8 * UNIT), length * (1 + 8 * UNIT))
    after, during = before + time * slope, before + Interval(0.0, time.hi) * slope
    box = Interval(stretch.lo, stretch.hi).meet(during)
    return stretch._replace(lo=box.lo, hi=box.hi), end.cut(after.lo, after.hi)
