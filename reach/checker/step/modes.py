"""Discrete state: the cases that a step falls into, and the modes that it leads to."""

import math
from collections.abc import Iterable, Sequence

import numpy as np

from reach.checker.arithmetic.affine import Affine
from reach.checker.arithmetic.intervals import Array, Interval
from reach.checker.arithmetic.scope import COMPARISONS, Scope
from reach.checker.work import distinct
from reach.model.expr import Expr, walk
from reach.model.problem import OUTPUT, Problem

_FORKS_PER_ROW = 16


def in_range(problem: Problem, modes: Array) -> Array:
    """Which modes (variables, rows) are in the domain."""
    ends = np.array([[v.lower, v.upper] for v in problem.discrete]).reshape(-1, 2)
    return ((ends[:, :1] <= modes) & (modes <= ends[:, 1:])).all(axis=0)


def mode_values(problem: Problem, modes: Array) -> dict[str, Interval]:
    return {variable.name: Interval(values) for variable, values in zip(problem.discrete, modes, strict=True)}


def choice_count(problem: Problem) -> int:
    return math.prod(len(choice.values) for choice in problem.choices)


def case_scope(problem: Problem, modes: Array, output: Array, choice: Array) -> Scope:
    """All that is discrete about a step. `choice` numbers the combinations of the choices' values."""
    scope = Scope(mode_values(problem, modes) | {OUTPUT: Interval(output)})
    for item in problem.choices:
        choice, place = np.divmod(choice, len(item.values))
        scope.bind(item.name, Interval(np.take(item.values, place)))
    return scope


def alike(scope: Scope, roots: Iterable[Expr], rows: int, *keys: Array) -> tuple[Array, Array]:
    """Groups, as `distinct` does, the rows of a discrete scope that make the roots the same functions."""
    roots = list(roots)
    read = [arg for node in walk(roots) if not node.reads <= scope.names for arg in node.args]
    values = [scope(node) for node in dict.fromkeys(roots + read) if node.reads and node.reads <= scope.names]
    return distinct([*keys, *(x.lo for x in values), *(x.hi for x in values if (x.hi > x.lo).any())], rows)


def fork(problem: Problem, scope: Scope, rows: int) -> tuple[Scope, Array]:
    """A scope in which each open condition of the step is assumed false in its row and true in a copy of it.

    A jump then has an image on each side, and nothing between. Also returns the row that each came from.
    """
    source = np.arange(rows)
    for node in walk([*problem.next_discrete, *problem.next]):
        if node.op in COMPARISONS and not scope.names.isdisjoint(node.reads):
            truth = scope(node)
            undecided = np.flatnonzero(np.broadcast_to(truth.lo < truth.hi, len(source)))
            if len(undecided) and len(source) < _FORKS_PER_ROW * (rows + 256):
                assumed = np.append(np.broadcast_to(truth.lo, len(source)), np.ones(len(undecided)))
                copies = np.append(np.arange(len(source)), undecided)
                scope, source = scope.take(copies), source[copies]
                _assume(scope, node, assumed)
    return scope, source


def _assume(scope: Scope, comparison: Expr, truth: Array) -> None:
    """Fixes a comparison's value in each row, and cuts its two sides to what that value allows."""
    scope.known[comparison] = Interval(truth)
    left, right = (scope(arg) for arg in comparison.args)
    at_most, at_least = truth == 1, truth == (comparison.op == "eq")
    sides = ((left, right, at_most, at_least), (right, left, at_least, at_most))
    for node, (x, other, below, above) in zip(comparison.args, sides, strict=True):
        cut = x.meet(Interval(np.where(above, other.lo, x.lo), np.where(below, other.hi, x.hi)))
        if not scope.names.isdisjoint(node.reads):
            scope.known[node] = Affine(cut, x.centre, x.terms, x.slack) if isinstance(x, Affine) else cut


def exact_modes(values: Sequence[Interval], rows: int) -> Array:
    """(variables, rows); NaN where a value is not known exactly."""
    columns = [np.broadcast_to(np.where(x.lo == x.hi, x.lo, np.nan), rows) for x in values]
    return np.array(columns).reshape(len(values), rows)
