"""Reads [time] and the property's horizon, and says what `t` stands for."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from reach.model import keys
from reach.model.declarations import MAX_RANGE
from reach.model.expr import Expr, const, var
from reach.model.parser import Term, show
from reach.model.problem import ELAPSED, Discrete, Variable
from reach.model.scope import TIME, Kind, Scope

MAX_SUBSTEPS = 1000


class Sampling(NamedTuple):
    period: float
    substeps: int
    substeps_given: bool


@dataclass(frozen=True)
class Window:
    """The steps from `first` to `last` cover the time in which the property counts."""

    first: int
    last: int
    words: str = ""
    opens: float | None = None
    """The time at which it begins, if that is after the sample `first`."""
    closes: float | None = None
    """The time at which it ends, if that is before the sample `last`."""


def read_sampling(scope: Scope, document: Mapping[str, Any]) -> Sampling | None:
    """None for a system that moves in steps."""
    if "derivative" not in document:
        if "time" in document:
            raise scope.error("time", "[time] is only for [derivative]", "Remove it; [next] moves in steps.")
        return None
    if "time" not in document:
        raise scope.error(
            "derivative", "the control period is missing", "Add [time] with period = 0.05, say."
        )
    table = scope.table(document["time"], "time", keys.TIME, ["period"])
    period = scope.term(table["period"], "time.period")
    if period.node.value <= 0:
        raise scope.error(
            "time.period", f"{show(period.node.value)} is not positive", "Use one above 0.", period
        )
    substeps = scope.whole(table.get("substeps", 2), "time.substeps", 1, MAX_SUBSTEPS)
    return Sampling(period.node.value, substeps, "substeps" in table)


def read_window(scope: Scope, raw: object, sampling: Sampling | None) -> Window | None:
    """The property's horizon, if it takes a clock in the state."""
    table = scope.table(raw, "property", keys.PROPERTY)
    by_time = scope.flag(table.get("by_time", False), "property.by_time")
    if "stay" in table:
        for key in ("reach", "end", "during", "by_time"):
            if key in table:
                remedy = "'stay' holds for ever, and goes with 'avoid' and 'within' only."
                raise scope.error(f"property.{key}", f"'{key}' does not go with 'stay'", remedy)
        return None
    if "during" in table:
        if "within" in table:
            raise scope.error(
                "property.during", "'during' and 'within' both end the trajectory", "Keep one of them."
            )
        return _during(scope, table, sampling)
    if by_time and "within" not in table:
        raise scope.error("property.by_time", "'by_time' needs a horizon", "Add within = N.")
    if "within" in table and (by_time or scope.reads_time):
        return Window(0, scope.whole(table["within"], "property.within", 0, MAX_RANGE))
    return None


def _during(scope: Scope, table: Mapping[str, Any], sampling: Sampling | None) -> Window:
    where = "property.during"
    ends = scope.ends(table["during"], where)
    if sampling is None:
        first, last = (scope.whole(end, where, 0, MAX_RANGE) for end in table["during"])
        return Window(first, last, f" from step {first} to step {last}")
    period, times = sampling.period, [end.node.value for end in ends]
    steps, between = [], []
    for time, outward in zip(times, (math.floor, math.ceil), strict=True):
        count = time / period
        whole = 0 <= count <= MAX_RANGE and abs(count - round(count)) <= 1e-9
        if not 0 <= count <= MAX_RANGE or ("reach" in table and not whole):
            message = f"{show(time)} is not a whole number of periods from 0 to {MAX_RANGE:,}"
            why = " A goal is tested at the samples only." * ("reach" in table)
            raise scope.error(where, message, f"Use a multiple of the period, {show(period)}.{why}", *ends)
        steps.append(round(count) if whole else outward(count))
        between.append(None if whole else time)
    return Window(steps[0], steps[1], f" from time {show(times[0])} to time {show(times[1])}", *between)


def declare_clock(scope: Scope, window: Window) -> Discrete:
    return Discrete(scope.free_name("step", Kind.DISCRETE), 0, window.last, (0,))


def time_at(scope: Scope, clock: Discrete, period: float) -> Expr:
    """The time of a flow, at a sample or after it."""
    make = scope.algebra.make
    return make("add", make("mul", var(clock.name), const(period)), var(ELAPSED))


def define_time(scope: Scope, clock: Discrete | None, sampling: Sampling | None) -> list[Variable]:
    """Gives `t` its meaning. Without a clock it needs a state variable of its own, which is returned."""
    if not scope.reads_time or scope.find(TIME):
        return []
    if clock is None:
        scope.variable(TIME, Kind.STATE, TIME)
        return [Variable(TIME, 0.0, math.inf, (0.0, 0.0), role="time")]
    scope.declare(TIME, Kind.STATE if sampling else Kind.DISCRETE, TIME)
    node = time_at(scope, clock, sampling.period) if sampling else var(clock.name)
    scope.define(TIME, Term(node, frozenset([TIME])))
    return []
