"""The pipe of one cell of starts: what it settles, and its sets."""

from __future__ import annotations

import functools
import threading
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from partition.arrays import Bools, Floats, Ints
from reach.bounds.pipes.machine import Machine
from reach.bounds.pipes.memory import Fate, Stop
from reach.bounds.pipes.program import Program
from reach.floats import strict_floats
from reach.model.havens import is_endless, toward
from reach.model.problem import Problem

MAX_STEPS = 1_000_000
"""The longest horizon."""

_UNITS_IN_WORK = 2000
"""Of the kernel's own count, in a unit of the driver's."""
_CALL_WORK = 30
_PAUSE = 100_000 * _UNITS_IN_WORK
_OPEN_STEPS = 1000
_TUBE_PIECES = 200


class Pipe(NamedTuple):
    """What became of a cell. Only with the stop DONE do the fates cover every trajectory from it."""

    stop: Stop
    fates: int
    """A bit for each `Fate`."""
    fatal: int
    """Those of them that break the property."""
    step: int
    moment: float
    """The share of that step's period at which a flow failed."""
    whole: bool
    """Whether all of the cell meets `where`."""
    grew_at: int
    """The step at which nonlinear errors became the larger part of its sets, or -1."""
    suspects: Floats
    """How much each side is to blame for a failure."""
    causes: Floats
    """How much the network, the dynamics and the time steps are."""
    corner: Floats
    """The direction, in the cell, in which trajectories come closest to that failure."""
    work: int

    @property
    def keeps(self) -> bool:
        return self.stop == Stop.DONE and not self.fatal

    @property
    def breaks(self) -> bool:
        return self.stop == Stop.DONE and self.fates == self.fatal != 0

    @property
    def outcome(self) -> str:
        """A clause that follows "the pipe"."""
        if self.fatal and self.stop in (Stop.DONE, Stop.FAILED):
            fate = Fate((self.fatal & -self.fatal).bit_length() - 1)
            return _FAILURES.get(fate, "may end short of the goal").replace(
                "may", "must" if self.breaks else "may"
            )
        return _STOPS[self.stop]


_FAILURES = {
    Fate.BAD: "may meet the bad set",
    Fate.BETWEEN: "may meet the bad set between two samples",
    Fate.DOMAIN: "may leave the domain",
}
_STOPS = {
    Stop.DONE: "keeps the property",
    Stop.UNDEFINED: "may overflow, or leave the domain of a function",
    Stop.STALLED: "needs ever smaller time steps, as where a flow blows up",
    Stop.CROWDED: "has too many branches",
    Stop.GROWN: "fills much of the domain",
    Stop.OPEN: "has not come to an end",
    Stop.PAUSED: "was cut short",
}


@dataclass(frozen=True, eq=False)
class Tube:
    """A pipe's sets. There is a row for each branch at each sample, and for each piece of a flow between."""

    step: Ints
    times: Floats
    """(rows, 2): in the model's time under a flow, and otherwise in steps."""
    lower: Floats
    upper: Floats
    """(rows, variables): a box that holds the states for the whole of that time."""
    modes: Ints
    sampled: Bools
    """Whether a row is a sample. Only those have a zonotope that is tighter than the box."""
    centres: Floats
    generators: Floats
    """(rows, variables, symbols)"""
    errors: Floats
    outcome: str


def horizon(problem: Problem) -> int | None:
    """The step by which every trajectory is over, if the problem states one."""
    return problem.within if problem.clock is None else problem.clock.upper


class Carrier:
    """Works out the pipes of one problem, on any number of threads. A copy sent to a worker is built once
    there.

    `interrupt` is asked during a long pipe, and does not travel.
    """

    def __init__(
        self, problem: Problem, interrupt: Callable[[], object] = lambda: None, havens: Floats | None = None
    ) -> None:
        self.given, self._interrupt, self._key = problem, interrupt, uuid.uuid4().hex
        boxes = () if havens is None else havens[:, :-1].tolist()
        self.problem = toward(problem, boxes) if is_endless(problem) else problem
        """What the pipes settle. If the given one has no end, this has the havens as its goal."""
        self._local, self._programs, self._havens = threading.local(), dict[bool, Program](), havens

    def __reduce__(self) -> tuple[Any, ...]:
        return _arrived, (_Keyed(self._key, self.given, self._havens),)

    def program(self, scripted: bool = False) -> Program:
        if scripted not in self._programs:
            self._programs[scripted] = Program(self.problem, scripted)
        return self._programs[scripted]

    def machine(self, scripted: bool = False) -> Machine:
        """This thread's own."""
        machines = vars(self._local)
        if str(scripted) not in machines:
            machine = machines[str(scripted)] = Machine(self.program(scripted))
            # Remainders add up along the horizon, so each period may have less on a long one.
            machine.set(slack=min(2e-3, 0.05 / (horizon(self.problem) or 100)), floor=2.0**-44)
        return machines[str(scripted)]

    def carry(
        self, lower: Floats, upper: Floats, mode: ArrayLike, effort: int, last_step: int, both: bool = False
    ) -> Pipe:
        """It stops at the first sign of failure, or with `both`, once it may both keep and break the
        property."""
        machine = self.machine()
        machine.set_effort(effort)
        machine.set(last_step=last_step, both=both)
        pipe = self.run(machine, lower, upper, mode)
        in_period = pipe.breaks and pipe.fates >> Fate.BETWEEN & 1  # That counts toward the sample after it.
        return pipe._replace(step=min(pipe.step + 1, last_step)) if in_period else pipe

    def run(self, machine: Machine, lower: Floats, upper: Floats, mode: ArrayLike) -> Pipe:
        state, dims = machine.state, len(lower)
        machine.cell[:dims], machine.cell[dims : 2 * dims] = lower, upper
        machine.cell[2 * dims :][: len(self.given.discrete)] = mode
        machine.set(work=0, stop=Stop.GOING, budget=_PAUSE, moment=0.0)
        while (stop := machine.run()) == Stop.PAUSED and not self._interrupt():
            state["budget"] += _PAUSE
        fates, suspects = int(state["fates"]), np.fmax(machine.suspects, 0.0)
        return Pipe(
            stop, fates, fates & int(state["fatal"]), int(state["step"]), float(state["moment"]),
            not state["partial"], int(state["grew_at"]), suspects[:dims], suspects[:-4:-1],
            machine.corner[:dims].copy(), int(state["work"]) // _UNITS_IN_WORK + _CALL_WORK,
        )  # fmt: skip

    @strict_floats()
    def tube(
        self,
        lower: ArrayLike,
        upper: ArrayLike,
        mode: ArrayLike = (),
        effort: int = 0,
        last_step: int | None = None,
    ) -> Tube:
        """A cell's sets, as far as they can be bounded. With no horizon, to `last_step` or else step
        1,000."""
        machine, flow, steps = self.machine(), self.problem.flow, horizon(self.problem)
        last = min(MAX_STEPS, next(each for each in (last_step, steps, _OPEN_STEPS) if each is not None))
        machine.set_effort(effort)
        dims, modes, kept, limit = (int(machine.state[name]) for name in ("dims", "modes", "kept", "limit"))
        machine.set(set_width=(width := 2 + kept + limit))
        slices, cell = (
            -(-_TUBE_PIECES // max(last, 1)),
            (np.asarray(lower, float), np.asarray(upper, float), mode),
        )
        room, pipe = 2 * (last + 1) * (slices + 1), None
        try:
            while pipe is None or machine.state["box_count"] == machine.state["room"]:
                boxes, sets = np.empty((room, 3 + modes + 2 * dims)), np.empty((room, dims, width))
                machine.point(boxes=boxes, sets=sets)
                machine.set(last_step=last, both=True, slices=slices, room=room)
                pipe, room = self.run(machine, *cell), 4 * room
        finally:
            machine.set(boxes=0, sets=0, slices=0)
        boxes, sets = boxes[: machine.state["box_count"]], sets[: machine.state["set_count"]]
        sampled, (low, high) = boxes[:, 2] == 0, np.hsplit(boxes[:, 3 + modes :], 2)
        used = 2 + np.flatnonzero(sets[:, :, 2:].any(axis=(0, 1))).max(initial=-1) + 1
        forms = np.zeros((len(boxes), dims, used))
        forms[:, :, 0], forms[:, :, 1] = (
            0.5 * (low + high),
            0.5 * (high - low) + np.spacing(abs(low) + abs(high)),
        )
        forms[sampled] = sets[:, :, :used]
        times = (boxes[:, :1] + boxes[:, 1:3]) * (flow.period if flow else 1.0)
        step, held = boxes[:, 0].astype(np.int64), boxes[:, 3 : 3 + len(self.given.discrete)].astype(np.int64)
        return Tube(
            step,
            times,
            low,
            high,
            held,
            sampled,
            forms[:, :, 0],
            forms[:, :, 2:],
            forms[:, :, 1],
            pipe.outcome,
        )


@dataclass(frozen=True)
class _Keyed:
    key: str
    problem: Problem = field(compare=False)
    havens: Floats | None = field(compare=False)


@functools.lru_cache(maxsize=4)
def _arrived(sent: _Keyed) -> Carrier:
    return Carrier(sent.problem, havens=sent.havens)
