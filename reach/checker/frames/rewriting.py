"""The problem as a frame sees it. The inverse of the matrix is worked out exactly, in fractions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from functools import partial, reduce

from reach.checker.step.system import negation
from reach.checker.work import RejectedError, require
from reach.model.expr import FALSE, TRUE, Expr, apply, const, plus, substitute, times, var
from reach.model.problem import Problem, Variable
from reach.runs.frames import Frame

_LARGEST = 2**500


def rewritten(problem: Problem, frame: Frame) -> Problem:
    """A problem of `avoid` alone whose trajectories are those of this one, in y and with their stages.

    All that would break the certificate's claim is bad, or is outside the frame's box or the stage's range.
    """
    size = len(problem.state)
    fits = frame.matrix.shape == (size, size) and frame.lower.shape == frame.upper.shape == (size,)
    numbers = [*frame.matrix.ravel().tolist(), *frame.lower.tolist(), *frame.upper.tolist()]
    require(fits and all(map(math.isfinite, numbers)), "the frame does not fit the problem")
    require((frame.lower <= frame.upper).all() and frame.stages >= 0, "the frame is empty")
    problem, names = _with_stage(problem, frame), [v.name for v in problem.state]
    inverse = [[_exactly(entry) for entry in row] for row in _inverse(frame.matrix.tolist())]
    x = dict(zip(names, product(inverse, [*map(var, names)]), strict=True))

    def seen(*nodes: Expr) -> tuple[Expr, ...]:
        return tuple(substitute(nodes, x))

    state, faults = [], [problem.avoid or FALSE]
    for v, low, high in zip(problem.state, frame.lower.tolist(), frame.upper.tolist(), strict=True):
        same = frame.is_identity and (low, high) == (v.lower, v.upper)
        state.append(Variable(v.name, low, high, (low, high), v.periodic and same))
        # A variable that never has to wrap moves as if it were not periodic.
        faults += [apply("lt", var(v.name), const(v.lower))] * (not same and v.lower > -math.inf)
        above = apply("le" if v.periodic else "lt", const(v.upper), var(v.name))
        faults += [above] * (not same and v.upper < math.inf)
    matrix, wiring, flow = constants(frame), problem.controller, problem.flow
    if flow:
        between = flow.avoid and seen(flow.avoid)[0]
        flow = replace(flow, derivatives=product(matrix, seen(*flow.derivatives)), avoid=between)
    return replace(
        problem,
        state=tuple(state),
        next=problem.next and product(matrix, seen(*problem.next)),
        flow=flow,
        next_discrete=seen(*problem.next_discrete),
        controller=wiring and replace(wiring, inputs=seen(*wiring.inputs), costs=seen(*wiring.costs)),
        avoid=seen(reduce(partial(apply, "or"), faults))[0],
        where=None,
        stay=None,
        stay_from=None,
    )


def constants(frame: Frame) -> list[list[Expr]]:
    return [[*map(const, row)] for row in frame.matrix.tolist()]


def product(matrix: Sequence[Sequence[Expr]], vector: Sequence[Expr]) -> tuple[Expr, ...]:
    return tuple(reduce(plus, map(times, row, vector), FALSE) for row in matrix)


def _with_stage(problem: Problem, frame: Frame) -> Problem:
    counter, last, stay = frame.counter(problem), const(frame.stages), problem.stay or TRUE
    stage = var(counter.name) if counter else FALSE
    later = apply("add", stage, TRUE)
    if counter:
        update = apply("if", stay, later, FALSE) if frame.trap else apply("min", later, last)
        problem = replace(
            problem, discrete=(*problem.discrete, counter), next_discrete=(*problem.next_discrete, update)
        )
    if frame.trap or problem.stay is None:
        return problem
    astray = apply("and", apply("le", last, stage), negation(stay))
    return replace(problem, avoid=apply("or", problem.avoid or FALSE, astray))


def _inverse(matrix: list[list[float]]) -> list[list[Fraction]]:
    size = len(matrix)
    rows = [[*map(Fraction, row), *(Fraction(i == j) for j in range(size))] for i, row in enumerate(matrix)]
    for k in range(size):
        found = next((i for i in range(k, size) if rows[i][k]), None)
        if found is None:
            raise RejectedError("the frame's matrix is singular")
        rows[k], rows[found] = rows[found], rows[k]
        pivot = [entry / rows[k][k] for entry in rows[k]]
        rows = [[a - row[k] * b for a, b in zip(row, pivot, strict=True)] for row in rows]
        rows[k] = pivot
    return [row[size:] for row in rows]


def _exactly(value: Fraction) -> Expr:
    """An expression of floats with this very value."""
    require(not value or 1 / _LARGEST < abs(value) < _LARGEST, "the frame's matrix is all but singular")
    if Fraction(float(value)) == value:
        return const(float(value))
    (above, up), (below, down) = _mantissa(value.numerator), _mantissa(value.denominator)
    return apply("mul", apply("div", above, below), const(2.0 ** (up - down)))


def _mantissa(whole: int) -> tuple[Expr, int]:
    """An expression of about size 1, and the power of two that takes it to the whole number."""
    digits = range(0, abs(whole).bit_length(), 48)
    total = FALSE
    for place in digits:
        total = plus(times(total, const(2.0**-48)), const(abs(whole) >> place & (2**48 - 1)))
    return apply("neg", total) if whole < 0 else total, digits[-1]
