"""Reads [time] and [property], and turns a window of time into a clock variable."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from reach.model import keys
from reach.model.declarations import MAX_RANGE
from reach.model.enumeration import Enumerator
from reach.model.expr import FALSE, TRUE, Expr, apply, const, var
from reach.model.parser import show
from reach.model.problem import Discrete
from reach.model.scope import STATE, Kind, Scope

MAX_STEPS = 10**9
MAX_SUBSTEPS = 1000


@dataclass(frozen=True)
class Claim:
    """The property, with its window worked in."""

    reach: Expr | None
    avoid: Expr | None
    between: Expr | None
    """The bad set between two samples of a flow."""
    end: Expr | None
    within: int | None
    sentence: str
    clock: Discrete | None = None


def read_time(scope: Scope, document: Mapping[str, Any]) -> tuple[float, int] | None:
    """The period and the substeps of a flow; None for a system that moves in steps."""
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
    return period.node.value, scope.whole(table.get("substeps", 2), "time.substeps", 1, MAX_SUBSTEPS)


def read_claim(check: Enumerator, raw: object, period: float | None) -> Claim:
    """Also tells `check` where runs end, as no step is taken from there."""
    scope = check.scope
    table = scope.table(raw, "property", keys.PROPERTY)
    if "reach" not in table and "avoid" not in table:
        raise scope.error("property", "there is nothing to prove", 'Add reach = "..." or avoid = "...".')
    terms = {
        key: scope.term(table[key], f"property.{key}", may_read, condition=True)
        for key, may_read in (("reach", STATE), ("avoid", STATE), ("end", (Kind.DISCRETE,)))
        if key in table
    }
    nodes = {key: check.checked(term, f"property.{key}", TRUE) for key, term in terms.items()}
    end = None if nodes.get("end") is FALSE else nodes.get("end")
    if end is not None:
        check.running = apply("not", end)
    within = scope.whole(table["within"], "property.within", 0, MAX_STEPS) if "within" in table else None
    by_time = scope.flag(table.get("by_time", False), "property.by_time")
    window = None
    when = "" if within is None else f" within {within} step{'s' * (within != 1)}"
    if "during" in table:
        if within is not None:
            raise scope.error(
                "property.during", "'during' and 'within' both end the run", "Keep one of them."
            )
        window, when = _window(scope, table["during"], period)
    elif by_time:
        if within is None:
            raise scope.error("property.by_time", "'by_time' needs a horizon", "Add within = N.")
        window = 0, scope.whole(table["within"], "property.within", 0, MAX_RANGE)

    text = {key: " ".join(str(table[key]).split()) for key in terms}
    if "reach" in text:
        sentence = f"Every run reaches {text['reach']}{when}"
        sentence += f", and avoids {text['avoid']} until then" if "avoid" in text else ""
    else:
        sentence = f"No run reaches {text['avoid']}{when}"
    values = scope.values_of(*terms.values())
    sentence += f", where {values}." if values else "."
    claim = Claim(nodes.get("reach"), nodes.get("avoid"), nodes.get("avoid"), end, within, sentence)
    with scope.at("property"):
        return _with_clock(scope, claim, *window) if window else claim


def _window(scope: Scope, raw: Any, period: float | None) -> tuple[tuple[int, int], str]:
    where = "property.during"
    ends = scope.ends(raw, where)
    if period is None:
        first, last = (scope.whole(end, where, 0, MAX_RANGE) for end in raw)
        return (first, last), f" from step {first} to step {last}"
    times = [end.node.value for end in ends]
    for time in times:
        if not 0 <= time / period <= MAX_RANGE or abs(time / period - round(time / period)) > 1e-9:
            message = f"{show(time)} is not a whole number of periods from 0 to {MAX_RANGE:,}"
            raise scope.error(where, message, f"Use a multiple of the period, {show(period)}.", *ends)
    first, last = (round(time / period) for time in times)
    return (first, last), f" from time {show(times[0])} to time {show(times[1])}"


def _with_clock(scope: Scope, claim: Claim, first: int, last: int) -> Claim:
    make = scope.algebra.make
    clock = Discrete(scope.free_name("step", Kind.DISCRETE), 0, last, (0,))
    now = var(clock.name)
    begun = make("le", const(first), now) if first else TRUE
    period_inside = make("and", begun, make("lt", now, const(last)))
    return replace(
        claim,
        reach=claim.reach and make("and", begun, claim.reach),
        avoid=claim.avoid and make("and", begun, claim.avoid),
        between=claim.avoid and make("and", period_inside, claim.avoid),
        end=make("or", make("eq", now, const(last)), claim.end or FALSE),
        clock=clock,
    )
