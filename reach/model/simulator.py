"""Concrete runs in plain float64, from the same expressions as the bounds.

A state is a row: the continuous variables, then the discrete ones. Every method takes a batch of rows.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from enum import IntEnum
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools, Floats
from reach.model.dense import forward, pack
from reach.model.expr import FALSE, TRUE, Expr, apply, const, var
from reach.model.integrator import MOMENT, Integrator, integrate
from reach.model.points import PointFunction
from reach.model.problem import OUTPUT, Problem

_MOST_DRAWS = 2**21
"""How many states of the initial box are tried for one batch of starts."""


class Status(IntEnum):
    RUNNING = 0
    BAD = 1
    GOAL = 2
    OUTSIDE = 3
    ENDED = 4
    UNDEFINED = 5


def state_names(problem: Problem) -> list[str]:
    return [v.name for v in problem.state] + [v.name for v in problem.discrete]


def control_names(problem: Problem) -> list[str]:
    """The variables that the controller sets: its continuous outputs, or else the index of the best score."""
    return list(problem.controller.outputs) if problem.controller and problem.controller.outputs else [OUTPUT]


def decided_names(problem: Problem) -> list[str]:
    """All that is known before the disturbances are drawn: the state, the control and the choices."""
    return state_names(problem) + control_names(problem) + [choice.name for choice in problem.choices]


def step_names(problem: Problem) -> list[str]:
    return decided_names(problem) + [d.name for d in problem.disturbances]


def choice_rows(problem: Problem) -> Floats:
    """Every combination of the choices' values, one to a row."""
    return np.array(list(itertools.product(*(choice.values for choice in problem.choices))), np.float64)


def initial_modes(problem: Problem) -> Floats:
    return np.array(list(itertools.product(*(v.initial for v in problem.discrete))), np.float64)


def status_of(problem: Problem) -> Expr:
    """A state's Status, with the tests in the order that the contract gives."""
    ranges = [(v.name, v.lower, v.upper) for v in problem.state if not v.periodic]
    ranges += [(v.name, v.lower, v.upper) for v in problem.discrete]
    beyond = [apply("lt", var(x), const(a)) for x, a, _ in ranges if a > -math.inf]
    beyond += [apply("lt", const(b), var(x)) for x, _, b in ranges if b < math.inf]
    outside = reduce(lambda a, b: apply("or", a, b), beyond, FALSE)
    tests = {
        Status.ENDED: problem.end,
        Status.OUTSIDE: apply("and", apply("not", problem.past), outside) if problem.past else outside,
        Status.GOAL: problem.reach,
        Status.BAD: problem.avoid,
    }
    status = const(Status.RUNNING)
    for code, test in tests.items():
        if test is not None:
            status = apply("if", test, const(code), status)
    return status


class Simulator:
    def __init__(self, problem: Problem, tolerance: float = 1e-9) -> None:
        """`tolerance` is the relative error allowed to each step of a flow's integration."""
        self.problem = problem
        self.names = state_names(problem)
        self.dims = len(problem.state)
        self.choices = choice_rows(problem)
        self.is_disturbed = any(d.lower is not d.upper for d in problem.disturbances)
        self._status = PointFunction([status_of(problem)], self.names)
        ends = [end for d in problem.disturbances for end in (d.lower, d.upper)]
        self._ranges = PointFunction(ends, decided_names(problem))
        self.integrator = Integrator(problem, tolerance) if problem.flow else None
        after = self.integrator.roots if self.integrator else [*problem.next, *problem.next_discrete]
        self._next = PointFunction(after, step_names(problem))
        wired: list[Expr] = []
        if controller := problem.controller:
            self.networks = pack(controller.networks)
            wired = [controller.select, *controller.inputs, *controller.costs]
        self._wiring = PointFunction(wired, self.names)
        self.functions = self._ranges, self._next, self._status, self._wiring

    def starts(self, count: int, random: np.random.Generator, fixed: Mapping[str, float] = {}) -> Floats:
        """States drawn uniformly from the initial set, but for the variables that are `fixed`.

        If few draws meet `where`, those are repeated. If none does, they are not starts: ask `meets_where`.
        """
        states = self._draw(count, random, fixed)
        if self.problem.where is None or self.problem.where.reads <= fixed.keys():
            return states
        found, drawn = states[self.meets_where(states)], count
        while len(found) < count and drawn < _MOST_DRAWS:
            more = self._draw(min(max(drawn, 1024), 2**16), random, fixed)
            found, drawn = np.vstack([found, more[self.meets_where(more)]]), drawn + len(more)
        return found[np.arange(count) % len(found)] if len(found) else states

    def meets_where(self, states: Floats) -> Bools:
        return np.asarray(self._where(states)[:, 0] == 1)

    def _draw(self, count: int, random: np.random.Generator, fixed: Mapping[str, float]) -> Floats:
        lower, upper = np.array([v.initial for v in self.problem.state]).T
        discrete = [random.choice(v.initial, count) for v in self.problem.discrete]
        continuous = np.clip(lower + random.random((count, self.dims)) * (upper - lower), lower, upper)
        states = np.column_stack([continuous, *discrete])
        states[:, [self.names.index(name) for name in fixed]] = list(fixed.values())
        return states

    def status(self, states: Floats) -> NDArray[np.int8]:
        codes = self._status(states)[:, 0]
        defined = np.isfinite(codes + states.sum(axis=1))
        return np.where(defined, codes, Status.UNDEFINED).astype(np.int8)

    def scores(self, states: Floats) -> Floats:
        """The network's outputs, with the costs added."""
        controller = self.problem.controller
        assert controller is not None
        wiring = self._wiring(states)
        which = np.clip(np.nan_to_num(wiring[:, 0]), 0, len(controller.networks) - 1).astype(np.int64)
        inputs = len(controller.inputs)
        values = forward(self.networks, which, wiring[:, 1 : 1 + inputs])
        return values + wiring[:, 1 + inputs :] if controller.costs else values

    def control(self, states: Floats) -> Floats:
        """The value of each of `control_names`."""
        controller = self.problem.controller
        if controller is None:
            return np.zeros((len(states), 1))
        scores = self.scores(states)
        if controller.choose is None:
            return scores
        best = scores.argmax(axis=1) if controller.choose == "argmax" else scores.argmin(axis=1)
        return best.astype(np.float64)[:, None]

    def disturbances(self, states: Floats, control: Floats, choices: Floats, shares: Floats) -> Floats:
        """The disturbances at these shares of their ranges: 0 is the lower end, and 1 the upper.

        Shares of the shape (runs, parts, disturbances) give signals, as `step` takes them.
        """
        ends = self._ranges(states, control, choices)
        ends = ends[:, None] if shares.ndim == 3 else ends
        lower, upper = ends[..., 0::2], ends[..., 1::2]
        return np.minimum(np.maximum(lower * (1 - shares) + upper * shares, lower), upper)

    def step(
        self, states: Floats, control: Floats, choices: Floats, disturbances: Floats
    ) -> tuple[Floats, Bools]:
        """The next states, and whether each run met the bad set on its way between the two samples.

        Disturbances of the shape (runs, parts, disturbances) are signals over equal parts of the period. One
        that does not vary `always` is held at its first value.
        """
        after, moments, _ = self.move(states, control, choices, disturbances)
        return after, moments > 0

    def move(
        self, states: Floats, control: Floats, choices: Floats, disturbances: Floats, path: bool = False
    ) -> tuple[Floats, Floats, Floats]:
        """As `step`, with the share of the period at which each run was first seen in the bad set, or 0.

        With `path`, the last array is (runs, moments, continuous variables): the state of a flow between
        equal parts of the period.
        """
        signals = np.ascontiguousarray(
            disturbances if disturbances.ndim == 3 else disturbances[:, None], float
        )
        values, size = self._next(states, control, choices, signals[:, 0]), len(self.names)
        moments, inner = np.zeros(len(states)), np.empty((len(states) * path, 0, self.dims))
        if self.integrator:
            course = self.integrator.course()
            inner = np.full((len(inner), course.moments - 1, self.dims), np.nan)
            integrate(course, values, signals, inner)
            moments = values[:, size + MOMENT]
        return self._wrapped(np.ascontiguousarray(values[:, :size])), moments, self._wrapped(inner)

    def _wrapped(self, states: Floats) -> Floats:
        for i, variable in enumerate(self.problem.state):
            if variable.periodic:
                x, lower, upper = states[..., i], variable.lower, variable.upper
                turned = lower + np.mod(x - lower, upper - lower)
                states[..., i] = np.where(
                    (x < lower) | (x >= upper), np.where(turned >= upper, lower, turned), x
                )
        return states

    def actions(self, states: Floats, control: Floats) -> Floats:
        """The value of each of the problem's `actions`."""
        return self._actions(states, control)

    def describe(
        self, states: Floats, control: Floats, choices: Floats, disturbances: Floats
    ) -> tuple[list[dict[str, float]], list[dict[str, float]]]:
        """Each step's actions, and its disturbances and choices, by name."""
        problem = self.problem
        reported = self._reported(states, control, choices, disturbances)
        names = [d.name for d in problem.disturbances] + [c.name for c in problem.choices]
        whole = {c.name for c in problem.choices} | set(problem.labels)
        return (
            named(list(problem.actions), self.actions(states, control), whole),
            named([*names, *problem.reported], np.hstack([disturbances, choices, reported]), whole),
        )

    def named_states(self, states: Floats) -> list[dict[str, float]]:
        return named(self.names, states, set(self.names[self.dims :]))

    @cached_property
    def _where(self) -> PointFunction:
        return PointFunction([self.problem.where or TRUE], self.names)

    @cached_property
    def _actions(self) -> PointFunction:
        return PointFunction(list(self.problem.actions.values()), self.names + control_names(self.problem))

    @cached_property
    def _reported(self) -> PointFunction:
        return PointFunction(list(self.problem.reported.values()), step_names(self.problem))


def named(names: Sequence[str], rows: Floats, whole: set[str]) -> list[dict[str, float]]:
    """Rows as mappings; a whole number of one of the `whole` names becomes an int."""
    return [
        {name: int(x) if name in whole and x.is_integer() else x for name, x in zip(names, row, strict=True)}
        for row in rows.tolist()
    ]


def as_rows(names: Sequence[str], mappings: Sequence[Mapping[str, float]]) -> Floats:
    values = [[mapping[name] for name in names] for mapping in mappings]
    return np.array(values, np.float64).reshape(len(mappings), len(names))
