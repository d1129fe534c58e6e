"""A whole step of many concrete runs in one call, which holds no GIL. It computes what `Simulator` does."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools, Floats, Ints
from partition.jit import lean_kernel, routine, section
from reach.model.dense import BLOCK_ROWS, forward_in_order
from reach.model.integrator import MOMENT, Course, integrate
from reach.model.points import Program, run_tape
from reach.model.simulator import Simulator, Status, control_names, step_names
from reach.model.tape import LANES

Statuses = NDArray[np.int8]

_BAD, _UNDEFINED = int(Status.BAD), int(Status.UNDEFINED)


class Runner:
    """A step is a row with the columns of `step_names`: the state that it led to, then the control, the
    choices and the disturbances that led there. One thread at a time may use a runner."""

    def __init__(self, simulator: Simulator) -> None:
        problem = simulator.problem
        self.size, self.width = len(simulator.names), len(step_names(problem))
        self._controls, self._choices = len(control_names(problem)), simulator.choices
        tapes = [function.tape for function in simulator.functions]
        self._programs = tuple((tape.code, tape.constants, tape.outputs) for tape in tapes)
        self._work = np.empty((max(tape.registers for tape in tapes), LANES))
        self._outputs = max(len(tape.outputs) for tape in tapes)
        self._periods = np.array([(v.lower, v.upper) if v.periodic else (0, 0) for v in problem.state], float)
        self._simulator = simulator
        self._network: _Network | None = None
        self._course = simulator.integrator.course() if simulator.integrator else None

    def step(self, before: Floats, picks: Ints, shares: Floats) -> tuple[Floats, Statuses]:
        """Equally many steps from the state in each row of `before`, and the status that they lead to.

        A step has a row of the simulator's choices, and each disturbance's share of its range. One that meets
        the bad set between two samples counts as BAD. Shares of the shape (steps, parts, disturbances) are
        signals, as in `Simulator.step`, and the step then lists their first values.
        """
        steps, status = self.follow(before, picks[None], shares[None])
        return steps[0], status[0]

    def follow(self, before: Floats, picks: Ints, shares: Floats) -> tuple[Floats, Statuses]:
        """As `step`, for each row of `picks` (steps, runs) in turn, until each run has stopped once.

        What is listed for a run after it has stopped means nothing.
        """
        count, network = picks.shape[1], self._network_for(picks.shape[1])
        steps, status = np.empty((*picks.shape, self.width)), np.empty(picks.shape, np.int8)
        scratch = np.zeros((count, self._controls)), np.empty((count, self._outputs)), self._work
        shares = np.ascontiguousarray(shares if shares.ndim == 4 else shares[:, :, None])
        given, stopped = (self._periods, self._choices, before, picks, shares), np.zeros(count, np.bool_)
        signals = np.empty(shares.shape[1:])
        taken = _follow(
            self._programs, network, self._course, *given, steps, status, stopped, signals, scratch
        )
        return steps[:taken], status[:taken]

    def parts(self, steps: Floats) -> Sequence[Floats]:
        """The states, the control, the choices and the disturbances."""
        return np.split(steps, np.cumsum([self.size, self._controls, self._choices.shape[1]]), axis=-1)

    def _network_for(self, count: int) -> _Network | None:
        if self._network is None or len(self._network.inputs) < count:
            self._network = _network_of(self._simulator, 2 * count)
        return self._network


class _Network(NamedTuple):
    """The networks, with room to evaluate them at some number of points."""

    first: Ints
    layers: Ints
    numbers: Floats
    work: Floats
    every: Ints
    inputs: Floats
    scores: Floats
    sorting: Ints
    sign: float
    """1 if the highest score is chosen, -1 if the lowest, and 0 if the outputs are the control."""


def _network_of(simulator: Simulator, room: int) -> _Network | None:
    if (controller := simulator.problem.controller) is None:
        return None
    packed, sign = simulator.networks, {"argmax": 1.0, "argmin": -1.0, None: 0.0}[controller.choose]
    work, every = np.zeros((2, BLOCK_ROWS, packed.width)), np.arange(packed.width)
    inputs, scores = (
        np.empty((room, len(controller.inputs))),
        np.empty((room, controller.networks[0].output_size)),
    )
    return _Network(
        *packed[:3], work, every, inputs, scores, np.empty((2, room + len(packed.first)), np.int64), sign
    )


@section
def _control(
    wiring: Program, network: _Network, states: Floats, control: Floats, values: Floats, work: Floats
) -> None:
    """The wiring gives the number of the network, its inputs, and any costs."""
    run_tape(wiring[0], wiring[1], wiring[2], states, values, work)
    count, last = len(states), len(network.first) - 2
    inputs, scores, sorting = network.inputs, network.scores, network.sorting
    which, order = sorting[0, :count], sorting[1, :count]
    for i in range(count):
        which[i] = int(min(values[i, 0], last)) if values[i, 0] > 0 else 0
        for j in range(inputs.shape[1]):
            inputs[i, j] = values[i, 1 + j]
    _sort(which, sorting[0, count : count + last + 2], order)
    forward_in_order(
        network.first,
        network.layers,
        network.numbers,
        which,
        order,
        inputs,
        scores,
        network.work,
        network.every,
    )
    costs = 1 + inputs.shape[1]
    for i in range(count):
        best = 0
        for j in range(scores.shape[1]):
            if len(wiring[2]) > costs:
                scores[i, j] += values[i, costs + j]
            if network.sign == 0:
                control[i, j] = scores[i, j]
            best = j if network.sign * scores[i, j] > network.sign * scores[i, best] else best
        if network.sign != 0:
            control[i, 0] = best


@routine
def _sort(keys: Ints, starts: Ints, order: Ints) -> None:
    """The order of keys that are below len(starts) - 1, by counting."""
    for key in range(len(starts)):
        starts[key] = 0
    for key in keys:
        starts[key + 1] += 1
    for key in range(1, len(starts)):
        starts[key] += starts[key - 1]
    for i in range(len(keys)):
        order[starts[keys[i]]] = i
        starts[keys[i]] += 1


@lean_kernel
def _follow(
    programs: tuple[Program, ...], network: _Network | None, course: Course | None,
    periods: Floats, choices: Floats, before: Floats, picks: Ints, shares: Floats,
    steps: Floats, status: Statuses, stopped: Bools, signals: Floats, scratch: tuple[Floats, Floats, Floats],
) -> int:  # fmt: skip
    control, values, work = scratch
    for t in range(len(picks)):
        if network is not None:
            _control(programs[3], network, before, control, values, work)
        size = _decide(programs, choices, before, picks[t], shares[t], steps[t], signals, scratch)
        for i in range(len(stopped)):
            status[t, i] = 0
        if course is not None:
            for i in range(len(stopped)):
                values[i, 0] = np.nan if stopped[i] else values[i, 0]  # It might take long, and for nothing.
            integrate(course, values, signals, signals[:0])
            for i in range(len(stopped)):
                status[t, i] = _BAD * (values[i, size + MOMENT] > 0)
        _arrive(programs[2], periods, size, steps[t], status[t], values, work)
        before, going = steps[t], 0
        for i in range(len(stopped)):
            stopped[i] |= status[t, i] != 0
            going += not stopped[i]
        if not going:
            return t + 1
    return len(picks)


@section
def _decide(
    programs: tuple[Program, ...], choices: Floats, before: Floats, picks: Ints, shares: Floats,
    steps: Floats, signals: Floats, scratch: tuple[Floats, Floats, Floats],
) -> int:  # fmt: skip
    """Fill in what each step is given, leave its update in the scratch, and return the size of a state."""
    (ranges, update, _, _), (control, values, work) = programs, scratch
    drawn = steps.shape[1] - shares.shape[2]
    chosen = drawn - choices.shape[1]
    size, each = chosen - control.shape[1], len(steps) // max(len(before), 1)
    for parent in range(len(before)):
        for i in range(parent * each, (parent + 1) * each):
            for j in range(size):
                steps[i, j] = before[parent, j]
            for j in range(control.shape[1]):
                steps[i, size + j] = control[parent, j]
            for j in range(choices.shape[1]):
                steps[i, chosen + j] = choices[picks[i], j]
    run_tape(ranges[0], ranges[1], ranges[2], steps, values, work)
    for i in range(len(steps)):
        for j in range(shares.shape[2]):
            for part in range(shares.shape[1]):
                low, high, share = values[i, 2 * j], values[i, 2 * j + 1], shares[i, part, j]
                signals[i, part, j] = min(max(low * (1 - share) + high * share, low), high)
            steps[i, drawn + j] = signals[i, 0, j]
    run_tape(update[0], update[1], update[2], steps, values, work)
    return size


@section
def _arrive(
    tests: Program, periods: Floats, size: int, steps: Floats, status: Statuses, values: Floats, work: Floats
) -> None:
    for i in range(len(steps)):
        total = 0.0
        for j in range(size):
            steps[i, j], total = values[i, j], total + values[i, j]
        for j in range(len(periods)):
            low, high = periods[j, 0], periods[j, 1]
            if low < high and not low <= steps[i, j] < high:
                turned = low + (steps[i, j] - low) % (high - low)
                steps[i, j] = low if turned >= high else turned
        if status[i] == 0:
            status[i] = _UNDEFINED * (not abs(total) < np.inf)
    run_tape(tests[0], tests[1], tests[2], steps, values, work)
    for i in range(len(steps)):
        if status[i] == 0:
            status[i] = int(values[i, 0]) if values[i, 0] >= 0 else _UNDEFINED
