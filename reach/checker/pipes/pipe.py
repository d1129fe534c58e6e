"""Carries cells of starts forward until all their trajectories are over, or one may go wrong."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from reach.checker.arithmetic.intervals import Array
from reach.checker.arithmetic.polynomials import polynomials
from reach.checker.arithmetic.zonotopes import Zonotopes
from reach.checker.pipes.branches import Branches
from reach.checker.pipes.conditions import truth, without
from reach.checker.pipes.loop import shares, step
from reach.checker.step.adaptive import symbols_for
from reach.checker.step.modes import choice_count
from reach.checker.step.system import System, negation
from reach.model.expr import FALSE, TRUE, Expr, apply
from reach.runs.pipes import CURVED, SLICED

FAULTS = (
    "",
    "a state may be bad",
    "a state between samples may be bad",
    "a state may be outside the domain",
    "a trajectory may end short of the goal",
    "a trajectory may not be over",
    "the step may be undefined, or has no bounds",
    "there are too many branches",
    "a trajectory may keep the property",
    "a trajectory may not have broken the property",
)
_BAD, _BETWEEN, _OUTSIDE, _ENDS, _LATE, _UNDEFINED, _BRANCHES, _KEEPS, _UNBROKEN = range(1, len(FAULTS))
_MOST_BRANCHES = 1 << 14
_ENTRIES_AT_ONCE = 1 << 21


class Starts(NamedTuple):
    """Boxes of starts, one to a row, with what is claimed of each."""

    lo: Array
    hi: Array
    modes: Array
    deadline: Array
    """The step by which every trajectory is over."""
    needs: Array
    """The sum of CURVED and SLICED, as far as the run says that it needs them."""

    def take(self, rows: Array) -> Starts:
        return Starts(*(array[..., rows] for array in self))


class Findings(NamedTuple):
    fault: Array
    """An index into FAULTS; 0 where the claim is confirmed."""
    when: Array
    blame: Array
    """(sides, rows)"""


def follow(system: System, starts: Starts, effort: int, breaking: bool) -> Findings:
    """Whether all trajectories of a box keep the property, or if `breaking` break it, by its deadline."""
    pipes = Pipes(system, starts, effort, breaking)
    for _ in pipes:
        pass
    return pipes.found


class Pipes:
    """Iterates over the branches at each step, before they are tested."""

    def __init__(self, system: System, starts: Starts, effort: int, breaking: bool) -> None:
        self.system, self.problem, self.starts = system, system.problem, starts
        self.effort, self.breaking, self.time = effort, breaking, 0
        curved = (starts.needs & CURVED).all() and not self.problem.flow
        self.curves = polynomials(len(starts.lo)) if curved else None
        self.slicing = bool((starts.needs & SLICED).all()) and not self.curves
        fault, when = np.zeros((2, len(starts.deadline)), int)
        self.found = Findings(fault, when, np.zeros(starts.lo.shape))
        ranges = [(v.lower, v.upper) for v in self.problem.state + self.problem.discrete]
        self.floor, self.ceiling = np.array(ranges, float).T[:, :, None]

    def __iter__(self) -> Iterator[Branches]:
        problem, starts, sides = self.problem, self.starts, len(self.starts.lo)
        state = Zonotopes.boxes(starts.lo, starts.hi).named().padded(self.curves.count if self.curves else 0)
        now = Branches(state, starts.modes, np.arange(len(starts.deadline)), self.curves)
        now = without(problem, negation(problem.where), now, 8) if problem.where else now
        symbols = symbols_for(sides, self.effort, any(item.always for item in problem.disturbances))
        most = 8 << min(self.effort, 2) + self.effort + 2 * self.slicing
        while len(now.cell):
            yield now
            now = self._going(self._unbroken(now) if self.breaking else self._unfinished(now))
            self._fail(now, starts.deadline[now.cell] <= self.time, _UNBROKEN if self.breaking else _LATE)
            if not len((now := self._going(now)).cell):
                return
            cases = problem.action_count * choice_count(problem)
            size, parts = max(_ENTRIES_AT_ONCE // (cases * sides * (sides + symbols)), 1), []
            self.time += 1
            for at in range(0, len(now.cell), size):
                part = (
                    now if size >= len(now.cell) else now.take(np.arange(at, min(at + size, len(now.cell))))
                )
                after = self._stepped(part)
                if self.slicing:
                    after = after.sliced(part.state.symbols, (self.ceiling - self.floor)[:sides], most // 2)
                parts.append(after.tidied(symbols, most))
            now = Branches.together(parts)
            now = now.tidied(symbols, most) if len(parts) > 1 else now
            self._fail(now, np.bincount(now.cell)[now.cell] > _MOST_BRANCHES, _BRANCHES)
            self._fail(now, ~now.state.defined(), _UNDEFINED)
            now = self._going(now)

    def _stepped(self, now: Branches) -> Branches:
        after, undefined, stopped, blame = step(self.system, now, self.effort, self.breaking)
        np.add.at(self.found.blame.T, after.cell, np.nan_to_num(blame.T))
        self._fail(now, np.isin(now.cell, undefined), _UNDEFINED)
        if len(stopped) and not self.breaking:
            self._fail(now, np.isin(now.cell, stopped), _BETWEEN)
        return self._going(after)

    def _unfinished(self, now: Branches) -> Branches:
        """Tests a sample in the problem's order, and keeps the branches of which a trajectory may go on."""
        system, problem = self.system, self.problem
        self._fail(now, ~self._truth(system.bad, now)[1], _BAD)
        short = self._truth(system.goal, now)[1]
        if not short.all():  # A truth value is at most TRUE wherever it is defined.
            self._fail(now, ~short & ~self._truth(apply("le", system.goal, TRUE), now)[0], _UNDEFINED)
            now = without(problem, system.goal, now, 1)
        if not self._in_domain(now):
            self._fail(now, ~self._truth(apply("or", system.goal, system.inside), now)[0], _OUTSIDE)
        ended, running = self._truth(system.end, now)
        self._fail(now, ~running & (~ended | (problem.reach is not None)), _ENDS)
        if self.time == problem.within:
            self._fail(now, running & (problem.reach is not None), _ENDS)
            running[:] = False
        return now.only(running)

    def _unbroken(self, now: Branches) -> Branches:
        """Keeps the branches of which a trajectory may not have broken the property yet."""
        system, problem = self.system, self.problem
        over = TRUE if self.time == problem.within else system.end
        fails = apply("or", negation(system.inside), over if problem.reach else FALSE)
        broken = apply("or", system.bad, apply("and", negation(system.goal), fails))
        self._fail(
            now, ~self._truth(apply("or", broken, negation(apply("or", system.goal, over))), now)[0], _KEEPS
        )
        return without(problem, broken, now, 1)

    def _in_domain(self, now: Branches) -> bool:
        lo, hi = np.vstack([now.state.lo, now.modes]), np.vstack([now.state.hi, now.modes])
        return bool(((self.floor <= lo) & (hi <= self.ceiling)).all())

    def _truth(self, condition: Expr, now: Branches) -> tuple[Array, Array]:
        condition = condition if len(now.cell) else FALSE
        return truth(self.problem, condition, now.state, now.modes, self.effort > 0, now.curves)

    def _fail(self, now: Branches, failing: Array, fault: int) -> None:
        if failing.any():
            now = now.only(failing & (self.found.fault[now.cell] == 0))
            self.found.fault[now.cell], self.found.when[now.cell] = fault, self.time
            self.found.blame[:, now.cell] += np.nan_to_num(shares(now.state)) / 8

    def _going(self, now: Branches) -> Branches:
        return now.only(self.found.fault[now.cell] == 0)
