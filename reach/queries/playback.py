"""A witness stepped through again in plain float64, and a trajectory as a table."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.errors import InputError
from reach.floats import strict_floats
from reach.manners import Tabular, one_line
from reach.model.problem import Problem
from reach.model.simulator import Simulator, as_rows
from reach.queries.columns import free_names
from reach.queries.results import Named, as_json
from reach.runs.run import Run, Witness

_MOST_VALUES = 2**24


@dataclass(frozen=True)
class StepTable(Tabular):
    """Row t holds the state x_t, then the action and disturbances of its step; None in the last row."""

    columns: tuple[str, ...]
    rows: tuple[tuple[float | None, ...], ...]

    def __repr__(self) -> str:
        return one_line("StepTable", f"rows={len(self.rows)}: {', '.join(self.columns)}")

    @classmethod
    def of(
        cls, states: Sequence[Named], actions: Sequence[Named], disturbances: Sequence[Named]
    ) -> StepTable:
        steps = [{**a, **d} for a, d in zip(actions, disturbances, strict=True)]
        names = [*states[0], *(steps[0] if steps else ())]
        rows = [{**state, **step} for state, step in zip(states, [*steps, {}], strict=True)]
        return cls(
            (*free_names(["step"], names), *names),
            tuple((t, *map(row.get, names)) for t, row in enumerate(rows)),
        )

    def to_csv(self) -> str:
        """Identifiers and numbers alone, so nothing needs quotes. The numbers read back exactly."""
        lines = [self.columns, *(["" if x is None else repr(x) for x in row] for row in self.rows)]
        return "".join(",".join(line) + "\n" for line in lines)


@dataclass(frozen=True)
class Replay(Tabular):
    witness: Witness
    table: StepTable
    error: float
    """The largest distance between a listed state and the simulator's step from the one before it."""
    follows_controller: bool
    """Whether, at each listed state, the listed output's score is the best to within 1e-9 of its size."""

    def to_json(self) -> dict[str, Any]:
        figures = {"error": self.error, "follows_controller": self.follows_controller}
        return {"witness": self.witness.to_json()} | as_json(figures)


@strict_floats()
def replay(run: Run) -> Replay:
    """Take each step of a run's witness again, from its listed state. Only `check` rounds outward."""
    problem, witness = run.problem, run.witness
    if witness is None:
        raise InputError("the run has no witness", remedy="Use a run that `verify` refuted or proved.")
    simulator = Simulator(problem)
    states = as_rows(simulator.names, witness.states)
    before, follows = states[:-1], True
    if problem.controller and problem.controller.choose:
        scores, outputs = simulator.scores(before), (simulator.control(before)[:, 0], witness.outputs)
        best, listed = (scores[np.arange(len(before)), np.array(k, np.intp)] for k in outputs)
        follows = bool(np.allclose(listed, best, rtol=1e-9, atol=1e-9))
    after = simulator.step(before, *given_in(simulator, witness))[0]
    table = StepTable.of(witness.states, witness.actions, witness.disturbances)
    return Replay(witness, table, _distance(problem, after, states[1:]), follows)


def given_in(simulator: Simulator, witness: Witness) -> tuple[Floats, Floats, Floats]:
    """The control, the choices and the signals of each step."""
    problem, controls = simulator.problem, np.array(witness.outputs, np.float64)[:, None]
    if problem.controller and not problem.controller.choose:
        controls = simulator.control(as_rows(simulator.names, witness.states[:-1]))
    choices = as_rows([choice.name for choice in problem.choices], witness.disturbances)
    drawn = as_rows([d.name for d in problem.disturbances], witness.disturbances)
    return controls, choices, _signals(problem, witness, drawn)


def _signals(problem: Problem, witness: Witness, held: Floats) -> Floats:
    """A witness's disturbances (steps, disturbances) as signals, with equally many parts in each step."""
    steps = witness.signals or []
    parts = math.lcm(*(len(values) for step in steps for values in step.values()))
    if parts * held.size > _MOST_VALUES:
        raise InputError(
            "the witness's signals have too many parts to replay", remedy="Use `cellreach check`."
        )
    signals = held[:, None].repeat(parts, axis=1)
    for t, step in enumerate(steps):
        for k, disturbance in enumerate(problem.disturbances):
            if disturbance.always:
                signals[t, :, k] = np.repeat(step[disturbance.name], parts // len(step[disturbance.name]))
    return signals


def _distance(problem: Problem, first: np.ndarray, second: np.ndarray) -> float:
    apart = np.abs(first - second)
    for axis, variable in enumerate(problem.state):
        if variable.periodic:
            apart[:, axis] = np.minimum(apart[:, axis], abs(variable.upper - variable.lower - apart[:, axis]))
    return float(apart.max(initial=0.0))
