"""Differential equations, by a Taylor step with a Lagrange remainder over a box that holds the path."""

from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from reach.checker.arithmetic.affine import add, multiply, sag, where
from reach.checker.arithmetic.intervals import Array, Interval
from reach.checker.arithmetic.scope import Scope
from reach.checker.arithmetic.series import Series
from reach.checker.step.periodic import wrapped_copies
from reach.model.expr import Expr, apply, walk
from reach.model.problem import Problem

_DEGREE = 5
_PICARD_TRIES = 8


@lru_cache(maxsize=8)
def _expand(names: tuple[str, ...], derivatives: tuple[Expr, ...]) -> tuple[list[list[Expr]], list[Expr]]:
    """Each variable's Taylor coefficients, and the conditions at whose change the path is not smooth."""
    series = Series(dict(zip(names, derivatives, strict=True)))
    coefficients = series.of_state(_DEGREE + 1)
    moving = [node for node in walk(derivatives) if not node.reads.isdisjoint(names)]
    return coefficients, [Series.kink(node) for node in moving if node.op in ("abs", "min", "max")]


def integrate(
    problem: Problem, scope: Scope, state: Sequence[Interval], rows: int, effort: int, share: float = 1.0
) -> tuple[list[Interval], Array]:
    """The state after a share of the period, and the rows in which the path is certainly never bad.

    `scope` holds what is fixed for the period. Each of the flow's substeps is taken in `effort` parts.
    """
    flow, names = problem.flow, tuple(variable.name for variable in problem.state)
    assert flow is not None
    coefficients, kinks = _expand(names, flow.derivatives)
    signs = [node for node in walk(flow.derivatives) if node.op == "sign"]
    step = Interval(flow.period) * Interval(share) / Interval(flow.substeps * effort)
    clear = np.ones(rows, bool)

    def at(values: Sequence[Interval]) -> Scope:
        return Scope(dict(zip(names, values, strict=True)), scope)

    held = _Held(scope)
    for done in range(1, flow.substeps * effort + 1):
        box = path_box(names, flow.derivatives, held, state, step)
        start, along = at(state), Scope(dict(zip(names, box, strict=True)), held)
        smooth = reduce(np.logical_and, [along(kink).lo == along(kink).hi for kink in kinks], np.True_)
        # A sign of zero may change at any moment, even if its argument is held.
        steady = reduce(np.logical_and, [along(sign).lo == along(sign).hi for sign in signs], np.True_)
        after = [_taylor(start, along, step, terms, smooth, steady) for terms in coefficients]
        after = [
            where(side.lo <= side.hi, x, side) if np.isnan(side.lo).any() else x
            for x, side in zip(after, box, strict=True)
        ]
        if flow.avoid is not None:
            path = [
                _path(first, last, side, step, along(terms[1]), along(terms[2]).only(steady))
                for first, last, side, terms in zip(state, after, box, coefficients, strict=True)
            ]
            for part, copy in wrapped_copies(problem, path, rows):
                safe = Scope(dict(zip(names, copy, strict=True)), held, part).holds(apply("not", flow.avoid))
                clear[part] &= safe
        state = [scope.named(x, 0) for x in after] if done % effort == 0 else after
    return list(state), clear


class _Held(Scope):
    """Another scope's values as plain intervals."""

    def __init__(self, outer: Scope) -> None:
        super().__init__({}, outer)

    def compute(self, node: Expr) -> Interval:
        x = super().compute(node)
        return Interval(x.lo, x.hi)


def path_box(
    names: Sequence[str], derivatives: Sequence[Expr], held: Scope, state: Sequence[Interval], step: Interval
) -> list[Interval]:
    """A box that holds every path for one step, or else is undefined.

    If start + [0, step] * slopes(box) is strictly inside the box, no path can get to the box's edge.
    """

    def swept(box: Sequence[Interval]) -> list[Interval]:
        slopes = Scope(dict(zip(names, box, strict=True)), held)
        return [x + Interval(0.0, step.hi) * slopes(f) for x, f in zip(state, derivatives, strict=True)]

    reached = swept([Interval(x.lo, x.hi) for x in state])
    for _ in range(_PICARD_TRIES):
        margins = [
            ((y.hi - y.lo) - (x.hi - x.lo)) / 4 + abs(y).hi * 2.0**-48 + 2.0**-400
            for x, y in zip(state, reached, strict=True)
        ]
        box = [Interval(y.lo - margin, y.hi + margin) for y, margin in zip(reached, margins, strict=True)]
        reached = swept(box)
        inside = reduce(
            np.logical_and, [(b.lo < y.lo) & (y.hi < b.hi) for b, y in zip(box, reached, strict=True)]
        )
        if inside.all():
            break
    return [y.only(inside) for y in swept(reached)]


def _taylor(
    start: Scope, along: Scope, step: Interval, terms: Sequence[Expr], smooth: Array, steady: Array
) -> Interval:
    """One variable after a step, by the highest degree at which its remainder is known.

    At a kink the slope is still Lipschitz, so degree 1 holds with the hull of both second derivatives.
    """

    def polynomial(degree: int) -> Interval:
        total = along(terms[degree + 1]).only(((smooth | (degree <= 1)) & steady) | (degree == 0))
        for term in terms[degree::-1]:
            total = add(multiply(total, step), start(term))
        return total

    result = polynomial(_DEGREE)
    for degree in (1, 0):
        if np.isnan(result.lo).any():
            result = where(np.isnan(result.lo), polynomial(degree), result)
    return result


def _path(
    first: Interval, last: Interval, box: Interval, step: Interval, slope: Interval, bend: Interval
) -> Interval:
    """One variable's range during a step. `bend` is half of its second derivative."""
    monotone = (slope.lo >= 0) | (slope.hi <= 0)
    return box.meet(where(monotone, first.hull(last), sag(first, last, step.hi, bend + bend)))
