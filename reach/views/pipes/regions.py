"""The goal and the bad set on two axes of a problem that may have many more."""

from __future__ import annotations

import contextlib
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from partition.arrays import Bools, Floats
from reach.bounds.affine import Boxes, BoxFunction
from reach.engine.flowpipes.pipe import MAX_STEPS, horizon
from reach.errors import InputError
from reach.floats import strict_floats
from reach.model.expr import FALSE, TRUE, Expr
from reach.model.points import PointFunction
from reach.model.problem import ELAPSED, Problem
from reach.model.reader import build_problem
from reach.views.pixels import Frame

_FAR = 1e100
_MOST_COUNTED = 10_000


class Masks(NamedTuple):
    goal: Bools
    """In the goal for some values of the other variables."""
    bad: Bools
    """Bad whatever they are."""
    shadow: Bools
    """Bad for some values of them. Only on two axes that the bad set reads, and if no pixel is `bad`."""


class Regions:
    """A column is a continuous variable, or, after those, the time."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._names = problem, [v.name for v in problem.state]

    @property
    def window(self) -> str:
        """When the sets count, in words that follow their names; empty if that is always."""
        ends = self._problem.document["property"].get("during")
        if not ends:
            return ""
        return f" at t = {ends[0]}" if ends[0] == ends[1] else f" from t = {ends[0]} to {ends[1]}"

    def masks(self, frame: Frame, columns: tuple[int, ...]) -> Masks:
        given = self._given(frame, columns)
        is_timed, shown = len(given) < len(columns), set(given)
        problem = self._problem if is_timed else self._untimed
        between, bad, flow = given, problem.avoid or FALSE, problem.flow
        counts = np.ones((1, 1), np.bool_)
        if is_timed:
            side, period, last = (
                columns.index(len(self._names)),
                flow.period if flow else 1.0,
                horizon(problem),
            )
            last = MAX_STEPS if last is None else last
            steps = np.expand_dims(frame.centres(side) / period, side)
            counts, steps = steps < last + 0.5, steps.clip(0, last)
            given |= self._counters(np.round(steps))
            between = dict(given)
            if flow and flow.avoid and last:
                whole, bad = np.minimum(np.floor(steps), last - 1), flow.avoid
                between |= self._counters(whole) | {ELAPSED: (steps - whole) * period}
        goal = problem.reach if problem.reach and shown & problem.reach.reads else FALSE
        always, ever = _truth(problem, frame, bad, between)
        has_shadow = len(shown & bad.reads) == 2 and not always.any() and not ever.all()
        return Masks(_truth(problem, frame, goal, given)[1] & counts, always & counts, ever & has_shadow)

    def starts(self, frame: Frame, columns: tuple[int, ...], held: Mapping[str, float]) -> Bools:
        """The pixels that `where` does not rule out."""
        given = {name: np.array(x) for name, x in held.items()} | self._given(frame, columns)
        return _truth(self._problem, frame, self._problem.where or TRUE, given)[1]

    def edges(self, column: int, low: float, high: float) -> Floats:
        """The values in this range at which a variable, by itself, enters or leaves a set."""
        frame = Frame((low, high, 0, 1), (1024, 1))
        changes = np.diff(np.vstack(self.masks(frame, (column,))[:2]), axis=1).any(axis=0)
        return frame.centres(0)[1:][changes]

    def _counters(self, steps: Floats) -> dict[str, Floats]:
        """The discrete variables that move by themselves, from one value, at these steps."""
        problem, last = self._problem, int(steps.max())
        found = {problem.clock.name: steps} if problem.clock else {}
        for v, update in zip(problem.discrete, problem.next_discrete, strict=True):
            if (
                v.name not in found
                and update.reads <= {v.name}
                and len(v.initial) == 1
                and last <= _MOST_COUNTED
            ):
                after, values = PointFunction([update], [v.name]), np.full((last + 1, 1), float(v.initial[0]))
                for step in range(last):
                    values[step + 1] = after(values[step : step + 1])[0]
                found[v.name] = values[steps.astype(np.intp), 0]
        return found

    def _given(self, frame: Frame, columns: tuple[int, ...]) -> dict[str, Floats]:
        shown = [(side, k) for side, k in enumerate(columns) if k < len(self._names)]
        return {self._names[k]: np.expand_dims(frame.centres(side), side) for side, k in shown}

    @cached_property
    def _untimed(self) -> Problem:
        """Off the axis of time, a set is drawn though it counts only within a window."""
        problem = self._problem
        claim = {key: value for key, value in problem.document["property"].items() if key != "during"}
        if len(claim) < len(problem.document["property"]):
            with contextlib.suppress(InputError):
                document = {**problem.document, "property": claim}
                return build_problem(document, networks=problem.networks, parameters=problem.parameters)
        return problem


@strict_floats()
def _truth(problem: Problem, frame: Frame, test: Expr, given: Mapping[str, Floats]) -> tuple[Bools, Bools]:
    """Where a test holds for all values of the variables that are not given, and where it may for some."""
    shape, names = frame.pixels[::-1], sorted(test.reads)
    if not names:
        return np.full(shape, test is TRUE), np.full(shape, test is not FALSE)
    ranges = {v.name: (max(v.lower, -_FAR), min(v.upper, _FAR)) for v in problem.state + problem.discrete}
    sides = [(given[name], given[name]) if name in given else ranges[name] for name in names]
    lower, upper = (np.stack([np.broadcast_to(side[k], shape).ravel() for side in sides], 1) for k in (0, 1))
    bounds = BoxFunction([test], names)(Boxes.of(lower.astype(np.float64), upper.astype(np.float64)))
    return (bounds.lower == 1).reshape(shape), (bounds.upper == 1).reshape(shape)
