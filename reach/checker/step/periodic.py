"""Periodic variables: each is wrapped into [lower, upper) by whole periods of exactly upper - lower."""

from collections.abc import Sequence

import numpy as np

from reach.checker.arithmetic.affine import combine, where
from reach.checker.arithmetic.intervals import Array, Interval
from reach.checker.arithmetic.scope import Scope
from reach.model.expr import FALSE, Expr, apply, const, var
from reach.model.problem import Problem, Variable

TURNS = "@turns"
_MOST_COPIES = 3


def wrapped(variable: Variable, x: Expr, turns: Expr) -> Expr:
    """x less so many periods, in an order that is exact for a value just past either end."""
    lower, upper = const(variable.lower), const(variable.upper)

    def moved(start: Expr, stop: Expr, first: float) -> Expr:
        others = apply("mul", apply("sub", turns, const(first)), apply("sub", upper, lower))
        return apply("sub", apply("add", apply("sub", x, start), stop), others)

    backward = apply("if", apply("lt", turns, FALSE), moved(lower, upper, -1), x)
    return apply("if", apply("lt", FALSE, turns), moved(upper, lower, 1), backward)


def turned(variable: Variable, x: Interval, turns: Array) -> Interval:
    return Scope({variable.name: x, TURNS: Interval(turns)})(
        wrapped(variable, var(variable.name), var(TURNS))
    )


def wrapped_copies(
    problem: Problem, state: Sequence[Interval], rows: int
) -> list[tuple[Array, list[Interval]]]:
    """Rows and bounds that together hold every wrapped state. An undefined bound stays undefined."""
    copies = [(np.arange(rows), list(state))]
    for axis, variable in enumerate(problem.state):
        if variable.periodic:
            copies = [
                (source[kept], [(x if i == axis else value).take(kept) for i, value in enumerate(values)])
                for source, values in copies
                for kept, x in _parts(variable, values[axis], len(source))
                if len(kept)
            ]
    return copies


def _parts(variable: Variable, x: Interval, rows: int) -> list[tuple[Array, Interval]]:
    domain = Interval(variable.lower, variable.upper)
    turns = (x - Interval(domain.lo)) / (Interval(domain.hi) - Interval(domain.lo))
    first, last = np.floor(turns.lo) + np.zeros(rows), np.floor(turns.hi) + np.zeros(rows)
    narrow = (last - first < _MOST_COPIES) & (np.abs(first) < 2.0**50)
    parts = [(np.flatnonzero(~narrow), domain.only(x.lo <= x.hi))]
    for ahead in range(_MOST_COPIES):
        needed = narrow & (first + ahead <= last)
        if needed.any():
            y = turned(variable, x, first + ahead)
            needed &= ~((y.hi < domain.lo) | (y.lo >= domain.hi))
            # The form stays true of the states in this part, and the interval is cut to them.
            y = where(needed, y, domain)
            parts.append((np.flatnonzero(needed), combine(y.meet(domain), (1.0, y))))
    return parts
