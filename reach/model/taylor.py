"""One period of a differential equation, enclosed by expressions."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

from reach.model.expr import FALSE, TRUE, Expr, apply, const, minus, plus, substitute, times, var, walk
from reach.model.functions import BY_NAME
from reach.model.problem import ELAPSED, Flow, Variable

ORDER = 4
FINE = 4
"""Concrete runs take this many times the problem's substeps."""

JUMPS = ("sign", "floor", "atan2")
"""The operations of a derivative that are not continuous."""

_ZERO, _ONE = const(0), const(1)
_KINKS = ("abs", "min", "max")


class Period(NamedTuple):
    states: list[list[Expr]]
    """The state after each substep; the last is the next sample."""
    paths: list[list[Expr]]
    """For each substep, intervals that hold the state throughout it."""


def enclose_period(flow: Flow, state: Sequence[Variable], substeps: int) -> Period:
    """A validated Taylor method. Where it cannot bound the solution, the next sample is undefined.

    If the flow reads ELAPSED, that is one more variable, after the others.
    """
    names, derivatives = [variable.name for variable in state], flow.derivatives
    x = [var(name) for name in names]
    if any(ELAPSED in node.reads for node in (*derivatives, flow.avoid or FALSE)):
        names, derivatives, x = [*names, ELAPSED], (*derivatives, TRUE), [*x, FALSE]
    h = apply("div", const(flow.period), const(substeps))
    series = _time_derivatives(derivatives, names)
    held = {name: apply("box", var(name)) for f in derivatives for name in f.reads}
    smooth, steady = _off_kinks(derivatives, names), _off_jumps(derivatives, names)
    period = Period([], [])
    for _ in range(substeps):
        rough = _rough_enclosure(derivatives, names, held, x, h)
        over_step = held | dict(zip(names, rough, strict=True))
        # Horner's rule; the top coefficient is the Lagrange remainder, taken over the whole step.
        total = substitute(series[-1], over_step)
        for k in range(len(series), 0, -1):
            terms = substitute(series[k - 2], dict(zip(names, x, strict=True))) if k > 1 else x
            share = apply("div", h, const(k))
            total = [plus(term, times(share, rest)) for term, rest in zip(terms, total, strict=True)]
            if k == 3 and smooth is not TRUE:
                # Across a kink the slope is still Lipschitz, so the remainder of order 2 holds.
                test, *bends = substitute([smooth, *series[1]], over_step)
                total = [apply("if", test, t, bend) for t, bend in zip(total, bends, strict=True)]
            if k == 2 and steady is not TRUE:
                # Across a jump, all that is known is the range of the slope.
                test, *slopes = substitute([steady, *series[0]], over_step)
                total = [_only_if(test, t, slope) for t, slope in zip(total, slopes, strict=True)]
        # A product with zero adds nothing, but passes on the failure of the rough enclosure.
        after = [apply("add", t, apply("mul", _ZERO, box)) for t, box in zip(total, rough, strict=True)]
        if len(series) > 1:
            sag = apply("hull", _ZERO, apply("div", apply("mul", h, h), const(8)))
            test, *bends = substitute([steady, *series[1]], over_step)
            rough = [
                _only_if(test, minus(apply("hull", a, b), times(sag, c)), box)
                for a, b, c, box in zip(x, after, bends, rough, strict=True)
            ]
        period.states.append(after)
        period.paths.append(rough)
        x = after
    return period


def bad_at(flow: Flow, state: Sequence[Variable], values: Sequence[Expr]) -> Expr:
    """The test of the bad set at a state between two samples. One more value stands for ELAPSED."""
    if flow.avoid is None:
        return FALSE
    wrapped = {v.name: _wrapped(v, x) if v.periodic else x for v, x in zip(state, values, strict=False)}
    return substitute([flow.avoid], wrapped | dict(zip([ELAPSED], values[len(state) :], strict=False)))[0]


def bad_on(flow: Flow, state: Sequence[Variable], paths: Sequence[Sequence[Expr]]) -> Expr:
    return reduce(lambda a, b: apply("or", a, b), (bad_at(flow, state, path) for path in paths))


def between_jumps(node: Expr) -> Expr:
    """For one of JUMPS, a test that bounds confirm only on a box in which it does not jump."""
    a = node.args[0]
    if node.op == "floor":
        return apply("lt", a, apply("add", node, _ONE))
    apart = apply("not", apply("eq", a, _ZERO))
    return apply("or", apply("lt", _ZERO, node.args[1]), apart) if node.op == "atan2" else apart


def _only_if(test: Expr, tight: Expr, loose: Expr) -> Expr:
    """Where bounds leave the test open, this holds both."""
    return tight if test is TRUE else apply("if", test, tight, loose)


def _off_jumps(derivatives: Sequence[Expr], names: list[str]) -> Expr:
    """The test that the slope does not jump. A `sign` of zero may at any moment, though nothing moves."""
    jumps = [node for node in walk(derivatives) if node.op in JUMPS]
    tests = [between_jumps(node) for node in jumps if node.op == "sign" or not node.reads.isdisjoint(names)]
    return reduce(lambda a, b: apply("and", a, b), tests) if tests else TRUE


def _wrapped(variable: Variable, x: Expr) -> Expr:
    """x within its period. More than one turn away, any value of the range stands in for it."""
    lower, upper = const(variable.lower), const(variable.upper)
    turn = apply("sub", upper, lower)
    once = apply("if", apply("lt", x, upper), x, apply("sub", x, turn))
    once = apply("if", apply("lt", x, lower), apply("add", x, turn), once)
    near = apply("and", apply("le", apply("sub", lower, turn), x), apply("lt", x, apply("add", upper, turn)))
    return apply("if", near, once, apply("hull", lower, upper))


def _rough_enclosure(
    derivatives: Sequence[Expr], names: list[str], held: dict[str, Expr], x: list[Expr], h: Expr
) -> list[Expr]:
    """A box B with x + [0, h] f(B) inside B holds the solution for the whole step (Picard and Lindelof)."""
    elapsed = apply("hull", _ZERO, h)
    start = box = [apply("box", value) for value in x]

    def moves(box: list[Expr]) -> list[Expr]:
        return [times(elapsed, f) for f in substitute(derivatives, held | dict(zip(names, box, strict=True)))]

    for _ in range(min(len(x), 4) + 1):
        box = [apply("add", a, apply("widen", move)) for a, move in zip(start, moves(box), strict=True)]
    return [apply("inside", apply("add", a, m), b) for a, m, b in zip(start, moves(box), box, strict=True)]


def _off_kinks(derivatives: Sequence[Expr], names: list[str]) -> Expr:
    """The test that the state is on no kink of the equations."""
    test = TRUE
    for node in walk(derivatives):
        if node.op in _KINKS and not node.reads.isdisjoint(names):
            a, b = (*node.args, _ZERO)[:2]
            apart = apply("not", apply("eq", a, b))
            test = apart if test is TRUE else apply("and", test, apart)
    return test


def _time_derivatives(derivatives: Sequence[Expr], names: list[str]) -> list[list[Expr]]:
    """The state's derivatives of order 1 to ORDER; of order 1 alone if a kink lies under a root.

    That keeps sqrt(max(x, 0)) defined, though its slope is not.
    """
    series = [list(derivatives)]
    if _off_kinks([node for node in walk(derivatives) if _is_root(node)], names) is not TRUE:
        return series
    rate = dict(zip(map(var, names), derivatives, strict=True))
    while len(series) < ORDER:
        for node in walk(series[-1]):
            if node not in rate:
                moving = not node.reads.isdisjoint(names)
                rate[node] = _chain_rule(node, [rate[arg] for arg in node.args]) if moving else _ZERO
        series.append([rate[node] for node in series[-1]])
    return series


def _is_root(node: Expr) -> bool:
    exponent = node.args[1] if node.op == "pow" else _ONE
    return node.op == "sqrt" or exponent.op != "const" or not exponent.value.is_integer()


def _chain_rule(node: Expr, rates: list[Expr]) -> Expr:
    a, b, da, db = node.args[0], node.args[-1], rates[0], rates[-1]
    match node.op:
        case "neg":
            return minus(_ZERO, da)
        case "add":
            return plus(da, db)
        case "sub":
            return minus(da, db)
        case "mul":
            return plus(times(da, b), times(a, db))
        case "div":
            return apply("div", minus(da, times(node, db)), b)
        case "pow" if b.op == "const" and b.value.is_integer() and abs(b.value) < 2**52:
            return times(times(b, apply("pow", a, const(b.value - 1))), da)
        case "pow":
            return times(node, plus(times(db, apply("log", a)), apply("div", times(b, da), a)))
        case name if name in BY_NAME:
            return BY_NAME[name].rate(a, node, da)
        case "abs":
            return apply("if", apply("le", _ZERO, a), da, minus(_ZERO, da))
        case "min":
            return apply("if", apply("le", a, b), da, db)
        case "max":
            return apply("if", apply("le", a, b), db, da)
        case "atan2":
            return apply("div", minus(times(b, da), times(a, db)), plus(times(a, a), times(b, b)))
        case "le" | "sign" | "floor":  # Only the cases of abs, min and max make a comparison.
            return _ZERO
        case "if":
            return apply("if", a, rates[1], rates[2])
    raise AssertionError(f"the reader let '{node.op}' of the state into a derivative")
