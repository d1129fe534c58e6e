"""Reads [property], and works a window of time into its conditions."""

from __future__ import annotations

from dataclasses import dataclass, replace

from reach.model import keys
from reach.model.clock import Sampling, Window, time_at
from reach.model.enumeration import Enumerator
from reach.model.expr import FALSE, TRUE, Expr, apply, const, var
from reach.model.problem import Discrete
from reach.model.scope import STATE, Kind, Scope

MAX_STEPS = 10**9


@dataclass(frozen=True)
class Claim:
    """The property. The fields are those of Problem, but may still read ELAPSED."""

    reach: Expr | None
    avoid: Expr | None
    between: Expr | None
    """The bad set between two samples of a flow."""
    end: Expr | None
    within: int | None
    sentence: str
    stay: Expr | None = None
    stay_from: int | None = None
    past: Expr | None = None
    watch: tuple[Expr, Expr] | None = None


def without_lifted_limit(scope: Scope, raw: object) -> dict[str, object]:
    """The table, less `within` if `unlimited` holds."""
    table = dict(scope.table(raw, "property", keys.PROPERTY))
    if scope.term(table.pop("unlimited", False), "property.unlimited", condition=True).node is TRUE:
        table.pop("within", None)
        table.pop("by_time", None)
    return table


def read_claim(check: Enumerator, raw: object, window: Window | None) -> Claim:
    """Also tells `check` where runs end, as no step is taken from there."""
    scope = check.scope
    table = scope.table(raw, "property", keys.PROPERTY)
    if table.keys().isdisjoint(["reach", "avoid", "stay"]):
        remedy = 'Add reach = "...", avoid = "..." or stay = "...".'
        raise scope.error("property", "there is nothing to prove", remedy)
    terms = {
        key: scope.term(table[key], f"property.{key}", may_read, condition=True)
        for key, may_read in (("reach", STATE), ("avoid", STATE), ("stay", STATE), ("end", (Kind.DISCRETE,)))
        if key in table
    }
    nodes = {key: check.checked(term, f"property.{key}", TRUE) for key, term in terms.items()}
    end = None if nodes.get("end") is FALSE else nodes.get("end")
    if end is not None:
        check.running = apply("not", end)
    within = scope.whole(table["within"], "property.within", 0, MAX_STEPS) if "within" in table else None
    when = "" if within is None else f" within {within} step{'s' * (within != 1)}"
    when += window.words if window else ""

    text = {key: " ".join(str(table[key]).split()) for key in terms}
    if "stay" in text:
        sentence = f"Every trajectory stays in {text['stay']} from "
        sentence += "some step on" if within is None else f"step {within} on"
        sentence += f", and never reaches {text['avoid']}" if "avoid" in text else ""
    elif "reach" in text:
        sentence = f"Every trajectory reaches {text['reach']}{when}"
        sentence += f", and avoids {text['avoid']} until then" if "avoid" in text else ""
    else:
        sentence = f"No trajectory reaches {text['avoid']}{when}"
    values = scope.values_of(*terms.values())
    sentence += f", where {values}." if values else "."
    claim = Claim(nodes.get("reach"), nodes.get("avoid"), nodes.get("avoid"), end, within, sentence)
    return replace(claim, stay=nodes["stay"], stay_from=within, within=None) if "stay" in nodes else claim


def in_window(
    scope: Scope, claim: Claim, window: Window, clock: Discrete, sampling: Sampling | None
) -> Claim:
    """The claim for that window alone."""
    make, now, last = scope.algebra.make, var(clock.name), const(window.last)
    begun = make("le", const(window.first), now) if window.first else TRUE
    at_sample, in_period = begun, make("and", begun, make("lt", now, last))
    if sampling and window.opens is not None:
        at_sample = make("lt", const(window.first), now)
        opened = make("le", const(window.opens), time_at(scope, clock, sampling.period))
        in_period = make("and", in_period, opened)
    if sampling and window.closes is not None:
        at_sample = make("and", at_sample, make("lt", now, last))
        still_open = make("le", time_at(scope, clock, sampling.period), const(window.closes))
        in_period = make("and", in_period, still_open)
    watch = None
    if sampling and (window.opens, window.closes) != (None, None):
        sample, period = make("mul", now, const(sampling.period)), const(sampling.period)
        watch = (
            FALSE if window.opens is None else make("sub", const(window.opens), sample),
            period if window.closes is None else make("sub", const(window.closes), sample),
        )
    over = make("eq", now, last)
    return replace(
        claim,
        reach=claim.reach and make("and", at_sample, claim.reach),
        avoid=claim.avoid and make("and", at_sample, claim.avoid),
        between=claim.avoid and make("and", in_period, claim.avoid),
        end=make("or", over, claim.end or FALSE),
        past=None if window.closes is None else over,
        watch=watch,
    )
