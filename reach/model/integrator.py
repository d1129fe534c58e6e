"""One period of a differential equation from many points, by the Dormand-Prince method of order 5.

Each row chooses its own steps, so its result does not depend on the rest of the batch. It proves nothing.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from partition.arrays import Floats, Ints
from partition.jit import lean_kernel, lean_routine
from reach.model import taylor
from reach.model.expr import FALSE, Expr, const, var, walk
from reach.model.points import Program, run_tape
from reach.model.problem import ELAPSED, Problem
from reach.model.tape import LANES, record

MOST_STEPS = 2048
"""No step is shorter than a substep over this. A flow that is too stiff for such steps is undefined."""

_SLIDING_JOLTS, _SLIDING_TOLERANCE = 3, 3e-5
"""After this many jumps in a period, a row is taken to slide along one, where no step is short enough."""

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_WEIGHTS = np.array([
    [0, 0, 0, 0, 0, 0],
    [1 / 5, 0, 0, 0, 0, 0],
    [3 / 40, 9 / 40, 0, 0, 0, 0],
    [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
])  # fmt: skip
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_BULGE = np.array([
    -12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072,
    701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423,
])  # fmt: skip

# The rows of `Course.clock`, which has a column for each lane.
_NOW, _WISH, _STEP, _THEN, _NEXT_MOMENT, _PROBE, _JOLTS = range(7)
# What follows the state in a row of values: see `Course`.
MOMENT, _OPENS, _CLOSES, _HELD = range(4)


class Course(NamedTuple):
    """A flow as the kernel takes it, with room to work. One thread at a time may use it.

    A point is the continuous state, ELAPSED, the signals, and the values that are held for the period.
    """

    slopes: Program
    bad: Program
    """Has no output if there is no bad set."""
    period: float
    substeps: int
    moments: int
    """The bad set is tested at the end of each step, and between this many equal parts of the period."""
    signals: Ints
    """The disturbances that vary `always`."""
    size: int
    """The column of a row of values at which the state ends."""
    tolerance: float
    breakdown: float
    """The error, in tolerances, past which even the shortest step has failed. Infinite if the slope jumps."""
    scales: Floats
    points: Floats
    starts: Floats
    stages: Floats
    clock: Floats
    verdicts: Floats
    work: Floats


class Integrator:
    def __init__(self, problem: Problem, tolerance: float) -> None:
        flow = problem.flow
        assert flow is not None
        self._problem, self._flow, self._tolerance = problem, flow, tolerance
        names = [v.name for v in problem.state]
        moving = [*names, ELAPSED, *(d.name for d in problem.disturbances if d.always)]
        bad = [taylor.bad_at(flow, problem.state, [*map(var, names)])] if flow.avoid else []
        roots, held = _hoisted([*flow.derivatives, *bad], moving)
        inputs = moving + [f"@held{k}" for k in range(len(held))]
        self._tapes = record(roots[: len(names)], inputs), record(roots[len(names) :], inputs)
        self._width = len(inputs)
        self._jumps = any(node.op in taylor.JUMPS for node in walk(roots[: len(names)]))
        watch = flow.watch or (FALSE, const(flow.period))
        self.roots = [*map(var, names), *problem.next_discrete, FALSE, *watch, *held]
        """A row of values for `integrate`, from the variables of a step."""

    def course(self) -> Course:
        problem, flow, dims = self._problem, self._flow, len(self._problem.state)
        slopes, bad = ((tape.code, tape.constants, tape.outputs) for tape in self._tapes)
        return Course(
            slopes,
            bad,
            flow.period,
            flow.substeps,
            taylor.FINE * flow.substeps,
            np.array([k for k, d in enumerate(problem.disturbances) if d.always], np.int64),
            dims + len(problem.discrete),
            self._tolerance,
            math.inf if self._jumps else 0.01 / self._tolerance,
            np.array([min(max(v.upper - v.lower, 1e-300), 1.0) for v in problem.state]),
            np.zeros((LANES, self._width)),
            np.zeros((LANES, dims)),
            np.zeros((len(_NODES), LANES, dims)),
            np.zeros((_JOLTS + 1, LANES)),
            np.zeros((LANES, 1)),
            np.empty((max(tape.registers for tape in self._tapes), LANES)),
        )


def _hoisted(roots: Sequence[Expr], moving: Sequence[str]) -> tuple[list[Expr], list[Expr]]:
    """The roots with a variable for each largest part that does not move, and those parts."""
    held: dict[Expr, Expr] = {}
    new: dict[Expr, Expr] = {}

    def replaced(node: Expr) -> Expr:
        if node.op == "const":
            return node
        return new[node] if node in new else held.setdefault(node, var(f"@held{len(held)}"))

    for node in walk(roots):
        if not node.reads.isdisjoint(moving):
            new[node] = Expr(node.op, tuple(map(replaced, node.args)), node.value)
    return [replaced(root) for root in roots], list(held)


@lean_kernel
def integrate(course: Course, values: Floats, signals: Floats, path: Floats) -> None:
    """Carry the state in each row of `values` to the end of the period; NaN if it cannot be followed there.

    Its column MOMENT, after the state, gets the first share of the period at which the row was seen in the
    bad set, or stays 0. `signals` is (rows, equal parts of the period, disturbances). Unless it has no rows,
    `path` (rows, moments - 1, continuous variables) gets the state between equal parts of the period.
    """
    points, clock, stages, period = course.points, course.clock, course.stages, course.period
    dims, first_held = len(course.scales), len(course.scales) + 1 + len(course.signals)
    for first in range(0, len(values), LANES):
        rows = values[first : first + LANES]
        lanes = len(rows)
        for i in range(lanes):
            clock[_NOW, i], clock[_WISH, i], clock[_NEXT_MOMENT, i] = 0.0, period, 1.0
            clock[_JOLTS, i] = 0.0
            for j in range(first_held, points.shape[1]):
                points[i, j] = rows[i, course.size + _HELD + j - first_held]
        stale = True
        while _plan(course, rows, signals[first : first + LANES]):
            for stage in range(0 if stale else 1, len(_NODES)):
                for i in range(lanes):
                    h = clock[_STEP, i]
                    for j in range(dims):
                        slope = 0.0
                        for k in range(stage):
                            slope += _WEIGHTS[stage, k] * stages[k, i, j]
                        points[i, j] = rows[i, j] + h * slope
                    points[i, dims] = clock[_NOW, i] + _NODES[stage] * h
                code, constants, outputs = course.slopes
                run_tape(code, constants, outputs, points[:lanes], stages[stage], course.work)
            _judge(course, rows)
            if len(course.bad[2]) or len(path):
                _watch(course, rows, path[first : first + LANES])
            for i in range(lanes):
                if clock[_THEN, i] > clock[_NOW, i]:
                    clock[_NOW, i] = clock[_THEN, i]
                    for j in range(dims):
                        stages[0, i, j] = stages[6, i, j]
            stale = signals.shape[1] > 1


@lean_routine
def _plan(course: Course, rows: Floats, signals: Floats) -> bool:
    """Choose each lane's next step, to a signal's change or a window's end at most. False if none is left."""
    clock, period, parts, going = course.clock, course.period, signals.shape[1], False
    for i in range(len(rows)):
        now = clock[_NOW, i]
        part = min(int(now / period * parts + 1e-9), parts - 1)
        stop = period if part == parts - 1 else period * (part + 1) / parts
        for k in range(len(course.signals)):
            course.points[i, len(course.scales) + 1 + k] = signals[i, part, course.signals[k]]
        opens, closes = rows[i, course.size + _OPENS], rows[i, course.size + _CLOSES]
        for end in (opens + 1e-9 * period, closes - 1e-9 * period):  # Inside the window, whatever is rounded.
            if now < end < stop and 2e-9 * period < end < period - 2e-9 * period:
                stop = end
        wish = min(clock[_WISH, i], period / course.substeps)
        clock[_THEN, i] = stop if now + 1.01 * wish >= stop else now + wish
        clock[_STEP, i] = clock[_THEN, i] - now
        going |= now < period
    return going


@lean_routine
def _judge(course: Course, rows: Floats) -> None:
    """Move the rows whose step was good enough. The others get a shorter one, and `_THEN` is put back."""
    clock, points, dims = course.clock, course.points, len(course.scales)
    shortest = course.period / course.substeps / MOST_STEPS
    for i in range(len(rows)):
        now, h, error, start = clock[_NOW, i], clock[_STEP, i], 0.0, 0.0
        if now >= course.period:
            continue
        sliding = course.breakdown == math.inf and clock[_JOLTS, i] >= _SLIDING_JOLTS
        tolerance = max(course.tolerance, _SLIDING_TOLERANCE * sliding)
        for j in range(dims):
            miss = 0.0
            for k in range(len(_NODES)):
                miss += _ERROR[k] * course.stages[k, i, j]
            size = course.scales[j] + max(abs(rows[i, j]), abs(points[i, j]))
            error += abs(h * miss) / (tolerance * size) + 0 * points[i, j]
            start += 0 * course.stages[0, i, j] + 0 * rows[i, j]
        last_try = h <= 1.02 * shortest or start != 0
        factor = min(0.9 * error**-0.2, 8.0) if error < 1e5 else 0.09
        clock[_WISH, i] = max(h * factor, shortest)
        if error <= 1 or (last_try and error < course.breakdown):
            clock[_JOLTS, i] += error > 1
            for j in range(dims):
                course.starts[i, j], rows[i, j] = rows[i, j], points[i, j]
        elif last_try:
            clock[_NOW, i] = clock[_THEN, i] = course.period
            if now < rows[i, course.size + _CLOSES] - 2e-9 * course.period:  # Nothing counts after a window.
                for j in range(dims):
                    rows[i, j] = math.nan
        else:
            clock[_THEN, i] = now


@lean_routine
def _watch(course: Course, rows: Floats, path: Floats) -> None:
    """Visit the moments inside each step that was just taken, by its interpolant, and then its end."""
    clock, points, stages, dims = course.clock, course.points, course.stages, len(course.scales)
    for i in range(len(rows)):
        clock[_PROBE, i] = clock[_NOW, i]
    while True:
        any_left = False
        for i in range(len(rows)):
            then, k, h = clock[_THEN, i], int(clock[_NEXT_MOMENT, i]), clock[_STEP, i]
            moment = course.period * k / course.moments if k < course.moments else course.period
            time = min(moment, then)
            if not clock[_PROBE, i] < time < course.period:
                points[i, dims] = math.nan
                continue
            any_left, clock[_PROBE, i], points[i, dims] = True, time, time
            share = (time - clock[_NOW, i]) / h
            for j in range(dims):
                chord, bulge = rows[i, j] - course.starts[i, j], 0.0
                for stage in range(len(_NODES)):
                    bulge += _BULGE[stage] * stages[stage, i, j]
                early = h * stages[0, i, j] - chord
                late = chord - h * stages[6, i, j] - early + (1 - share) * h * bulge
                points[i, j] = course.starts[i, j] + share * (chord + (1 - share) * (early + share * late))
                if len(path) and time == moment:
                    path[i, k - 1, j] = points[i, j]
            clock[_NEXT_MOMENT, i] += time == moment
        if not any_left:
            return
        code, constants, outputs = course.bad
        run_tape(code, constants, outputs, points[: len(rows)], course.verdicts, course.work)
        for i in range(len(rows)):
            if course.verdicts[i, 0] == 1 and points[i, dims] > 0 and rows[i, course.size + MOMENT] == 0:
                rows[i, course.size + MOMENT] = points[i, dims] / course.period
