"""A property with no end, as two that have one.

A haven is a box from which every trajectory comes back to the box, and is good all the way. So one that
gets there in good order is good for ever. A trajectory is good while it is not bad and, under `stay`, is in
that set or not yet due there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial, reduce

from reach.model.expr import FALSE, TRUE, Expr, apply, const, var
from reach.model.problem import Discrete, Problem

COUNTER = "@steps"
Box = Sequence[float]
"""The lower corner, then the upper."""


def is_endless(problem: Problem) -> bool:
    return problem.reach is None and problem.within is None and problem.end is None


def toward(problem: Problem, havens: Sequence[Box]) -> Problem:
    """Every trajectory is good until it is in a haven."""
    goal = reduce(partial(apply, "or"), (_inside(problem, box) for box in havens), FALSE)
    return _counting(problem, problem.stay_from or 0, problem.stay_from, goal)


def returning(problem: Problem, haven: Box) -> Problem:
    """The box is a haven, if the problem has no discrete state."""
    ends = zip(problem.state, haven, haven[len(problem.state) :], strict=False)
    state = tuple(replace(variable, initial=(low, high)) for variable, low, high in ends)
    goal = apply("and", apply("eq", var(COUNTER), TRUE), _inside(problem, haven))
    return _counting(replace(problem, state=state, where=None), 1, 0, goal)


def _counting(problem: Problem, last: int, due: int | None, goal: Expr) -> Problem:
    """With a last discrete variable that counts the steps up to `last`, and `stay` in force from `due`."""
    bad, count = problem.avoid, var(COUNTER)
    if problem.stay is not None and due is not None:
        left = apply("and", apply("le", const(due), count), apply("not", problem.stay))
        bad = apply("or", bad, left) if bad else left
    return replace(
        problem,
        discrete=(*problem.discrete, Discrete(COUNTER, 0, last, (0,))),
        next_discrete=(*problem.next_discrete, apply("min", apply("add", count, TRUE), const(last))),
        reach=goal,
        avoid=bad,
        stay=None,
        stay_from=None,
    )


def _inside(problem: Problem, box: Box) -> Expr:
    ends = zip(problem.state, box, box[len(problem.state) :], strict=False)
    pairs = [
        pair for v, low, high in ends for pair in ((const(low), var(v.name)), (var(v.name), const(high)))
    ]
    return reduce(partial(apply, "and"), (apply("le", *pair) for pair in pairs))
