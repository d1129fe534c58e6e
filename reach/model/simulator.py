"""Concrete runs in plain float64, from the same expressions as the bounds.

A state is a row: the continuous variables, then the discrete ones. Every method takes a batch of rows.
"""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from enum import IntEnum
from functools import cached_property, reduce

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools, Floats
from reach.model import taylor
from reach.model.dense import forward, pack
from reach.model.expr import FALSE, Expr, apply, const, var
from reach.model.points import PointFunction
from reach.model.problem import OUTPUT, Problem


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
    beyond = [apply("or", apply("lt", var(x), const(a)), apply("lt", const(b), var(x))) for x, a, b in ranges]
    tests = {
        Status.ENDED: problem.end,
        Status.OUTSIDE: reduce(lambda a, b: apply("or", a, b), beyond, FALSE),
        Status.GOAL: problem.reach,
        Status.BAD: problem.avoid,
    }
    status = const(Status.RUNNING)
    for code, test in tests.items():
        if test is not None:
            status = apply("if", test, const(code), status)
    return status


class Simulator:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.names = state_names(problem)
        self.dims = len(problem.state)
        self.choices = choice_rows(problem)
        self.is_disturbed = any(d.lower is not d.upper for d in problem.disturbances)
        self._status = PointFunction([status_of(problem)], self.names)
        ends = [end for d in problem.disturbances for end in (d.lower, d.upper)]
        self._ranges = PointFunction(ends, decided_names(problem))
        after, between = problem.next, []
        if flow := problem.flow:
            *inner, last = taylor.approximate_period(flow, problem.state, taylor.FINE * flow.substeps)
            after, between = tuple(last), [taylor.bad_at(flow, problem.state, x) for x in inner]
        self._next = PointFunction([*after, *problem.next_discrete, *between], step_names(problem))
        wired: list[Expr] = []
        if controller := problem.controller:
            self.networks = pack(controller.networks)
            wired = [controller.select, *controller.inputs, *controller.costs]
        self._wiring = PointFunction(wired, self.names)
        self.functions = self._ranges, self._next, self._status, self._wiring

    def starts(self, count: int, random: np.random.Generator) -> Floats:
        """States drawn uniformly from the initial set."""
        lower, upper = np.array([v.initial for v in self.problem.state]).T
        discrete = [random.choice(v.initial, count) for v in self.problem.discrete]
        continuous = np.clip(lower + random.random((count, self.dims)) * (upper - lower), lower, upper)
        return np.column_stack([continuous, *discrete])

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
        """The disturbances at these shares of their ranges: 0 is the lower end, and 1 the upper."""
        ends = self._ranges(states, control, choices)
        lower, upper = ends[:, 0::2], ends[:, 1::2]
        return np.minimum(np.maximum(lower * (1 - shares) + upper * shares, lower), upper)

    def step(
        self, states: Floats, control: Floats, choices: Floats, disturbances: Floats
    ) -> tuple[Floats, Bools]:
        """The next states, and whether each run met the bad set on its way between the two samples."""
        values = self._next(states, control, choices, disturbances)
        after = np.ascontiguousarray(values[:, : len(self.names)])
        for i, variable in enumerate(self.problem.state):
            if variable.periodic:
                x, lower, upper = after[:, i], variable.lower, variable.upper
                turned = lower + np.mod(x - lower, upper - lower)
                after[:, i] = np.where(
                    (x < lower) | (x >= upper), np.where(turned >= upper, lower, turned), x
                )
        return after, (values[:, len(self.names) :] == 1).any(axis=1)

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
