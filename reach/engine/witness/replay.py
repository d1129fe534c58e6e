"""Confirm a concrete run with outward rounding, the network's choices included."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools, Floats
from reach.bounds.affine import FORM_CENTRE, Bounds, Boxes, BoxFunction
from reach.bounds.control import ControlBounds
from reach.engine.step.stepper import must_be_defined, where_function
from reach.engine.witness.drift import Drift
from reach.model import taylor
from reach.model.expr import TRUE, Expr, apply, var, walk
from reach.model.problem import OUTPUT, Problem
from reach.model.simulator import Simulator, Status, state_names, status_of
from reach.model.trajectory import Trajectory
from reach.runs.run import Outcome, Witness

_OUTCOMES: dict[Status, Outcome] = {
    Status.BAD: "bad",
    Status.GOAL: "goal",
    Status.OUTSIDE: "domain",
    Status.ENDED: "ended",
}
_PRECISE_UP_TO = 256
"""Networks with at most this many neurons track their rounding errors one by one."""


@dataclass(frozen=True)
class Confirmed:
    witness: Witness
    last: tuple[Floats, Floats]
    """A box that holds the exact last state."""


class Replayer:
    """Bounds on single steps, with the output, the choices and the disturbances given."""

    def __init__(self, problem: Problem, simulator: Simulator) -> None:
        self.problem, self.simulator, self.dims = problem, simulator, len(problem.state)
        controller = problem.controller
        self._continuous = bool(controller and controller.outputs)
        neurons = sum(layer.bias.size for network in problem.networks[:1] for layer in network.layers)
        precise = neurons <= _PRECISE_UP_TO
        self._control = ControlBounds(problem, tolerant=False, precise=precise) if controller else None
        self._discrete = [*(v.name for v in problem.discrete), OUTPUT, *(c.name for c in problem.choices)]
        self._drawn = [v.name for v in problem.state] + [d.name for d in problem.disturbances]
        ends = [end for d in problem.disturbances for end in (d.lower, d.upper)]
        self._ranges = BoxFunction(ends, self._discrete)
        self._status = BoxFunction([status_of(problem)], state_names(problem), self._drawn[: self.dims])
        self._after, self._between = problem.next, []
        if flow := problem.flow:
            *inner, last = taylor.enclose_period(flow, problem.state, taylor.FINE * flow.substeps).states
            self._after = tuple(last[: self.dims])
            self._between = [taylor.bad_at(flow, problem.state, x) for x in inner]
        forms = [*self._after, *map(var, self._drawn[: self.dims])]
        rest = [*problem.next_discrete, must_be_defined(problem), *self._between]
        self._step = self._function([*forms, *rest], len(forms))

    def step(self, lower: Floats, upper: Floats, fixed: Floats) -> Bounds:
        """Bounds over boxes of (state, disturbances), whose columns are the first symbols of the forms.

        The roots are the next state, the state itself, the next discrete values, a zero that is undefined
        where the controller is, and the tests of the bad set between samples.
        """
        return self._evaluate(self._step, lower, upper, fixed)

    def is_continuous(self, lower: Floats, upper: Floats, fixed: Floats) -> bool:
        """Whether no condition in the step changes its value inside any of the boxes, and nothing jumps."""
        if self.problem.flow and any(node.op in taylor.JUMPS for node in walk(self.problem.flow.derivatives)):
            return False
        conditions = self._evaluate(self._conditions, lower, upper, fixed)
        return bool(np.array_equal(conditions.lower, conditions.upper, equal_nan=True))

    def fixed_values(self, run: Trajectory) -> Floats:
        """For each step: the discrete state, the output and the choices."""
        return np.hstack([run.states[:-1, self.dims :], self._outputs(run)[:, None], run.choices])

    def ranges(self, fixed: Floats) -> tuple[Floats, Floats]:
        """The floats that are certainly within each disturbance's range."""
        ends = self._ranges(Boxes.of(fixed))
        return ends.upper[:, 0::2], ends.lower[:, 1::2]

    def statuses(self, lower: Floats, upper: Floats, modes: Floats) -> NDArray[np.int8]:
        """Each box's Status, or UNDEFINED if it may have several."""
        status = self._status(Boxes.of(lower, upper), Boxes.of(modes))
        known = (status.lower == status.upper)[:, 0] & np.isfinite(upper - lower).all(axis=1)
        return np.where(known, status.lower[:, 0], Status.UNDEFINED).astype(np.int8)

    def astray(self, lower: Floats, upper: Floats, modes: Floats) -> Bools:
        """Whether each box is certainly outside the set of `stay`."""
        return self._stay(Boxes.of(lower, upper), Boxes.of(modes)).upper[:, 0] == 0

    def outputs_are_certain(self, lower: Floats, upper: Floats, run: Trajectory) -> bool:
        """Whether the run's outputs have the best score throughout the boxes."""
        if self._control is None or self._continuous:
            return True
        every = np.full(run.steps, 2**self.problem.action_count - 1, np.uint64)
        masks = self._control.actions(Boxes.of(lower, upper), Boxes.of(run.states[:-1, self.dims :]), every)
        return bool((masks == np.uint64(1) << self._outputs(run).astype(np.uint64)).all())

    def is_initial(self, lower: Floats, upper: Floats, mode: Floats) -> bool:
        low, high = np.array([v.initial for v in self.problem.state]).T
        known = all(value in v.initial for v, value in zip(self.problem.discrete, mode, strict=True))
        if known and self.problem.where is not None:
            known = self._where(Boxes.of(lower[None], upper[None]), Boxes.of(mode[None])).lower[0, 0] == 1
        return bool(known and ((low <= lower) & (upper <= high)).all())

    def confirm(self, run: Trajectory) -> Confirmed | None:
        """The exact trajectory from this one's first state, under its disturbances, if it takes the same
        actions and how it finishes is certain."""
        dims, fixed = self.dims, self.fixed_values(run)
        least, most = self.ranges(fixed)
        start, mode = np.split(run.states[0], [dims])
        if not (least <= most).all() or not self.is_initial(start, start, mode):
            return None
        run = replace(run, disturbances=np.clip(run.disturbances, least, most))
        enclosed = self._enclose(run, fixed)
        if enclosed is None:
            return None
        lower, upper, moment = enclosed
        run = run.part(0, len(lower) - 1)
        status = self.statuses(lower, upper, run.states[:, dims:])
        if (status[:-1] != Status.RUNNING).any() or not self.outputs_are_certain(lower[:-1], upper[:-1], run):
            return None
        if moment is None and status[-1] == Status.UNDEFINED:
            return None
        unfinished: Outcome = "horizon" if run.steps == self.problem.within else "open"
        if self.problem.stay_from is not None and run.steps >= self.problem.stay_from:
            unfinished = "left" if self.astray(lower, upper, run.states[:, dims:])[-1] else unfinished
        outcome = "between" if moment is not None else _OUTCOMES.get(Status(status[-1]), unfinished)
        states = np.hstack([np.clip(run.states[:, :dims], lower, upper), run.states[:, dims:]])
        witness = replace(self.witness(replace(run, states=states), outcome), moment=moment)
        return Confirmed(witness, (lower[-1], upper[-1]))

    def witness(self, run: Trajectory, outcome: Outcome) -> Witness:
        actions, disturbances = self.simulator.describe(
            run.states[:-1], run.controls, run.choices, run.disturbances
        )
        outputs = self._outputs(run).astype(int).tolist()
        return Witness(
            "finite", self.simulator.named_states(run.states), actions, disturbances, outputs, outcome
        )

    def turns(self, exact: Floats, listed: Floats) -> Floats:
        """What wrapping takes off each variable: a whole number of periods, to within two roundings."""
        if not any(v.periodic for v in self.problem.state):
            return np.zeros(exact.shape)
        return np.round((exact - listed) / np.where(self._periods, self._periods, np.inf)) * self._periods

    def within_periods(self, lower: Floats, upper: Floats) -> bool:
        """Whether wrapping leaves these boxes where they are."""
        periodic = [(i, v) for i, v in enumerate(self.problem.state) if v.periodic]
        return all(((v.lower <= lower[:, i]) & (upper[:, i] < v.upper)).all() for i, v in periodic)

    def _enclose(self, run: Trajectory, fixed: Floats) -> tuple[Floats, Floats, float | None] | None:
        """A box for each exact state, up to the first step that is certainly bad between samples."""
        dims, modes = self.dims, len(self.problem.discrete)
        drawn = np.pad(run.disturbances, ((0, 1), (0, 0)))
        boxes = np.stack([np.hstack([run.states[:, :dims], drawn])] * 2)
        lower, upper = boxes[..., :dims]
        drift, moment = Drift(lower[0], run.steps), None
        others, tests = slice(2 * dims, 2 * dims + modes + 1), slice(2 * dims + modes + 1, None)
        ends = np.empty((2, run.steps, modes + 1))
        for t in range(run.steps):
            low, high, forms = self.step(boxes[0, t : t + 1], boxes[1, t : t + 1], fixed[t : t + 1])
            low, high, forms = low[0], high[0], np.ascontiguousarray(forms[0])
            lower[t + 1], upper[t + 1] = low[:dims], high[:dims]
            ends[0, t], ends[1, t] = low[others], high[others]
            turns = self.turns(forms[:dims, FORM_CENTRE], run.states[t + 1, :dims])
            drift.step(forms, turns, lower[t + 1], upper[t + 1])
            if self._between and (bad := low[tests] == 1).any():
                moment = (int(bad.argmax()) + 1) / (len(bad) + 1)
                lower, upper, ends = lower[: t + 2], upper[: t + 2], ends[:, : t + 1]
                break
        rest = np.where(ends[0] == ends[1], ends[0], np.nan)
        expected = np.hstack([run.states[1 : len(lower), dims:], np.zeros((len(rest), 1))])
        if (
            np.array_equal(rest, expected)
            and (lower <= upper).all()
            and self.within_periods(lower[1:], upper[1:])
        ):
            return lower, upper, moment
        return None

    def _outputs(self, run: Trajectory) -> Floats:
        return np.zeros(run.steps) if self._continuous else run.controls[:, 0]

    def _function(self, roots: list[Expr], forms: int = 0) -> BoxFunction:
        inputs, varying = self._drawn + self._discrete, self._drawn
        if self._control and self._continuous and self.problem.controller:
            roots, inputs = self._control.close_loop(roots), inputs + self._control.columns
            varying = [*varying, *self.problem.controller.outputs]
        return BoxFunction(roots, inputs, varying, forms)

    def _evaluate(self, function: BoxFunction, lower: Floats, upper: Floats, fixed: Floats) -> Bounds:
        if not (self._control and self._continuous):
            return function(Boxes.of(lower, upper), Boxes.of(fixed))
        state = Boxes.of(lower[:, : self.dims], upper[:, : self.dims])
        low, high = self._control.outputs(state, Boxes.of(fixed[:, : len(self.problem.discrete)]))
        return function(Boxes.of(lower, upper), Boxes.of(np.hstack([fixed, low]), np.hstack([fixed, high])))

    @cached_property
    def _conditions(self) -> BoxFunction:
        problem = self.problem
        roots = [*(problem.flow.derivatives if problem.flow else problem.next)]
        roots += problem.controller.inputs if problem.controller else ()
        nodes = walk(roots)
        cuts = [apply("hull", TRUE, taylor.between_jumps(node)) for node in nodes if node.op == "atan2"]
        return self._function([node for node in nodes if node.op in ("lt", "le", "eq", "floor")] + cuts)

    @cached_property
    def _where(self) -> BoxFunction:
        return where_function(self.problem)

    @cached_property
    def _stay(self) -> BoxFunction:
        return BoxFunction([self.problem.stay or TRUE], state_names(self.problem), self._drawn[: self.dims])

    @cached_property
    def _periods(self) -> Floats:
        return np.array([(v.upper - v.lower) * v.periodic for v in self.problem.state])
