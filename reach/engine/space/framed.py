"""A problem rewritten in the coordinates y = M x of a frame, so that the cells' machinery applies to it.

The rewriting is exact. The inverse of M is an expression, Gauss-Jordan elimination with nothing rounded, so
whatever bounds an expression also encloses the inverse.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from partition.arrays import Floats
from reach.model.expr import FALSE, TRUE, Expr, apply, const, minus, plus, substitute, times, var
from reach.model.problem import Problem, Variable
from reach.runs.frames import Frame


def staged(problem: Problem, frame: Frame) -> Problem:
    """The problem with the frame's stage in its discrete state, and `stay` worked into `avoid`."""
    counter, stay = frame.counter(problem), problem.stay
    stage = var(counter.name) if counter else FALSE
    later, last = apply("add", stage, TRUE), const(frame.stages)
    if counter:
        after = apply("if", stay, later, FALSE) if stay and frame.trap else apply("min", later, last)
        discrete, updates = (*problem.discrete, counter), (*problem.next_discrete, after)
        problem = replace(problem, discrete=discrete, next_discrete=updates)
    if stay and not frame.trap:
        astray = apply("and", apply("eq", stage, last), apply("not", stay))
        problem = replace(problem, avoid=apply("or", problem.avoid, astray) if problem.avoid else astray)
    return replace(problem, stay=None, stay_from=None)


def framed(problem: Problem, frame: Frame) -> Problem:
    """The problem with y as its state, under the names of x, and the frame's box as its domain.

    A state whose x is outside the old domain is bad. The initial box is the new domain: the starts are
    the image of the old box under `turned`. Only the identity keeps periodic variables; in any other frame
    a state that would have to wrap is bad.
    """
    names, matrix, plain = [v.name for v in problem.state], frame.matrix, frame.is_identity
    old = dict(zip(names, unturned(problem, matrix), strict=True))

    def new(node: Expr) -> Expr:
        return substitute([node], old)[0]

    state, bad = [], [problem.avoid] if problem.avoid else []
    for v, low, high in zip(problem.state, frame.lower.tolist(), frame.upper.tolist(), strict=True):
        periodic = plain and v.periodic and (low, high) == (v.lower, v.upper)
        state.append(Variable(v.name, low, high, (low, high), periodic))
        if math.isfinite(v.lower) and not (plain and v.lower <= low):
            bad.append(apply("lt", var(v.name), const(v.lower)))
        if v.periodic and not periodic:
            bad.append(apply("le", const(v.upper), var(v.name)))
        elif math.isfinite(v.upper) and not (plain and high <= v.upper):
            bad.append(apply("lt", const(v.upper), var(v.name)))
    controller, flow = problem.controller, problem.flow
    if controller:
        inputs, costs = tuple(map(new, controller.inputs)), tuple(map(new, controller.costs))
        controller = replace(controller, inputs=inputs, costs=costs)
    if flow:
        derivatives = turned(matrix, substitute(flow.derivatives, old))
        flow = replace(flow, derivatives=derivatives, avoid=flow.avoid and new(flow.avoid))
    return replace(
        problem,
        state=tuple(state),
        controller=controller,
        next=() if flow else turned(matrix, substitute(problem.next, old)),
        flow=flow,
        next_discrete=tuple(map(new, problem.next_discrete)),
        avoid=new(reduce(lambda a, b: apply("or", a, b), bad)) if bad else None,
        stay=problem.stay and new(problem.stay),
        where=problem.where and new(problem.where),
        actions={name: new(node) for name, node in problem.actions.items()},
        reported={name: new(node) for name, node in problem.reported.items()},
    )


def turned(matrix: Floats, x: Sequence[Expr]) -> tuple[Expr, ...]:
    """M x."""
    return tuple(reduce(plus, map(times, map(const, row), x)) for row in matrix.tolist())


def unturned(problem: Problem, matrix: Floats) -> list[Expr]:
    """The old state, from the new one. It is undefined if the matrix is singular."""
    y = [var(v.name) for v in problem.state]
    x = [reduce(plus, map(times, row, y)) for row in _inverse(matrix)]
    for row, axis in zip(matrix, y, strict=True):  # A variable that is an axis stays free of rounding.
        if np.count_nonzero(row) == 1 and row.max() == 1:
            x[row.argmax()] = axis
    return x


def _inverse(matrix: Floats) -> list[list[Expr]]:
    """Floats only choose the pivots."""
    size = len(matrix)
    rough = np.hstack([matrix, np.eye(size)])
    exact = [[const(x) for x in row] for row in rough.tolist()]
    rough /= np.abs(matrix).max(axis=1, keepdims=True).clip(1e-300)
    for k in range(size):
        best = k + int(np.abs(rough[k:, k]).argmax())
        rough[[k, best]], exact[k], exact[best] = rough[[best, k]], exact[best], exact[k]
        if (pivot := exact[k][k]) is not TRUE:
            exact[k] = [x if x is FALSE else apply("div", x, pivot) for x in exact[k]]
        for i in set(range(size)) - {k}:
            exact[i] = [minus(x, times(exact[i][k], y)) for x, y in zip(exact[i], exact[k], strict=True)]
            rough[i] -= rough[k] * (rough[i, k] / (rough[k, k] or 1.0))
    return [row[size:] for row in exact]
