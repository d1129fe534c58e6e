"""Whether a condition holds throughout a branch: at a sample, and between two."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from reach.checker.arithmetic.intervals import Array, Interval
from reach.checker.arithmetic.polynomials import Polynomials
from reach.checker.arithmetic.scope import Scope
from reach.checker.arithmetic.zonotopes import Zonotopes
from reach.checker.pipes.branches import Branches
from reach.checker.pipes.cases import Cases
from reach.checker.step.modes import mode_values
from reach.checker.step.periodic import wrapped_copies
from reach.checker.step.stretch import Stretch
from reach.model.expr import Expr, var
from reach.model.problem import ELAPSED, Problem


def truth(
    problem: Problem,
    condition: Expr,
    state: Zonotopes,
    modes: Array,
    thorough: bool = False,
    curves: Polynomials | None = None,
) -> tuple[Array, Array]:
    """The rows in which a condition is certainly true, and those in which it is certainly false.

    A value after the state's is ELAPSED. Intervals are tried first, then forms, and if `thorough` cases.
    """
    if condition.op == "const":
        return np.full(state.rows, condition.value == 1), np.full(state.rows, condition.value == 0)
    x = Scope(_named(problem, state.intervals(), modes))(condition)
    found = np.array([x.lo == 1, x.hi == 0]).reshape(2, -1) | np.zeros(state.rows, bool)
    if state.symbols and len(rows := np.flatnonzero(~found.any(axis=0))):
        cases = Cases(_named(problem, state.take(rows).values(), modes[:, rows]), rows, curves=curves)
        cases = cases.split([condition]) if thorough else cases
        x, found[:, rows] = cases(condition), True
        for side, holds in zip(found, (x.lo == 1, x.hi == 0), strict=True):
            side[cases.source[~np.broadcast_to(holds, len(cases.source))]] = False
    return found[0], found[1]


def _named(problem: Problem, values: Sequence[Interval], modes: Array) -> dict[str, Interval]:
    names = [*(variable.name for variable in problem.state), ELAPSED]
    return dict(zip(names, values, strict=False)) | mode_values(problem, modes)


def without(problem: Problem, condition: Expr, now: Branches, most: int) -> Branches:
    """Branches that hold the states in which a condition may be false. One is left whole, unless `most` parts
    of it or fewer will do."""
    true, false = truth(problem, condition, now.state, now.modes, curves=now.curves)
    if not len(rows := np.flatnonzero(~true & ~false)):
        return now.only(~true)
    named = _named(problem, now.state.take(rows).values(), now.modes[:, rows])
    cases = Cases(named, rows, curves=now.curves).split([condition])
    left = np.broadcast_to(cases(condition).lo != 1, len(cases.source))
    whole = false | (np.bincount(cases.source[left], minlength=len(now.cell)) > most)
    state = Zonotopes.of([cases(var(variable.name)) for variable in problem.state], len(cases.source))
    parts = Branches(state, now.modes[:, cases.source], now.cell[cases.source], now.curves)
    return Branches.together([now.only(whole), parts.only(left & ~whole[cases.source])])


class Between:
    """Watches a flow's steps for its bad set. It stops a row that may be bad; or, if `breaking`, one that
    is certainly bad at some moment."""

    def __init__(self, problem: Problem, start: Branches, effort: int, breaking: bool) -> None:
        self.problem, self.start, self.effort, self.breaking = problem, start, effort, breaking
        self.stopped = np.zeros(len(start.cell), bool)

    def __call__(self, rows: Array, moving: list[str], stretch: Stretch) -> Array:
        found = (self._bad if self.breaking else self._doubtful)(rows, moving, stretch)
        self.stopped[rows] |= found
        return found

    def _bad(self, rows: Array, moving: list[str], stretch: Stretch) -> Array:
        found = np.zeros(len(rows), bool)
        open_rows = np.flatnonzero(~self._truth(rows, moving, Zonotopes.boxes(stretch.lo, stretch.hi))[1])
        if len(open_rows):
            part = stretch.take(open_rows)
            for moment in np.linspace(0, 1, (8 << self.effort) + 1)[1:, None] + np.zeros(len(open_rows)):
                found[open_rows] |= self._truth(rows[open_rows], moving, part.over(moment, moment))[0]
        return found

    def _doubtful(self, rows: Array, moving: list[str], stretch: Stretch) -> Array:
        """Slices that are not clear are cut in four, until they are, or there are too many."""
        found = np.zeros(len(rows), bool)
        at = np.flatnonzero(~self._truth(rows, moving, Zonotopes.boxes(stretch.lo, stretch.hi))[1])
        first, width = np.zeros(len(at)), 1.0
        for _ in range(4 + 2 * self.effort):
            if not len(at):
                break
            width /= 4
            at, first = at.repeat(4), (first[:, None] + width * np.arange(4)).ravel()
            clear = np.empty(len(at), bool)
            for part in np.array_split(np.arange(len(at)), len(at) * stretch.body[..., 0].size // 2**22 + 1):
                path = stretch.take(at[part]).over(first[part], first[part] + width)
                bad, clear[part] = self._truth(rows[at[part]], moving, path)
                found[at[part][bad]] = True
            found |= np.bincount(at[~clear], minlength=len(rows)) > 8 << self.effort
            at, first = at[~clear & ~found[at]], first[~clear & ~found[at]]
        found[at] = True
        return found

    def _truth(self, rows: Array, moving: list[str], path: Zonotopes) -> tuple[Array, Array]:
        problem, modes = self.problem, self.start.modes[:, rows]
        assert problem.flow is not None and problem.flow.avoid is not None
        names = [variable.name for variable in problem.state] + [ELAPSED] * (ELAPSED in moving)
        if moving != names:
            still = self.start.state.take(rows)
            still = still if path.symbols else Zonotopes.boxes(still.lo, still.hi)
            places = [moving.index(x) if x in moving else len(moving) + i for i, x in enumerate(names)]
            path = Zonotopes.together([path, still], 0).pick(places)
        if not any(variable.periodic for variable in problem.state):
            return truth(problem, problem.flow.avoid, path, modes, self.effort > 0)
        found = np.ones((2, len(rows)), bool)
        for part, copy in wrapped_copies(problem, path.values(), len(rows)):
            found[:, part] &= truth(
                problem, problem.flow.avoid, Zonotopes.of(copy, len(part)), modes[:, part], self.effort > 0
            )
        return found[0], found[1]
