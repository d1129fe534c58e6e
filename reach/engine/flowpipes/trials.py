"""Single trajectories through the pipes' own kernel: quickly for a search, or rigorously for a witness."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from partition.arrays import Floats, Ints
from reach.bounds.pipes.memory import PARTS, Fate, Stop
from reach.engine.flowpipes.pipe import Carrier, Pipe
from reach.model.points import PointFunction
from reach.runs.run import Outcome, Witness

_OUTCOMES: dict[int, Outcome] = {
    1 << Fate.GOAL: "goal",
    1 << Fate.BAD: "bad",
    1 << Fate.DOMAIN: "domain",
    1 << Fate.ENDED: "ended",
    1 << Fate.PAST: "ended",
    1 << Fate.HORIZON: "horizon",
    1 << Fate.BETWEEN: "between",
}


class Trial(NamedTuple):
    start: Floats
    mode: Ints
    script: Floats
    """(steps, places): where in its range each disturbance and choice is, from 0 to 1. The last row
    repeats."""


class Tried(NamedTuple):
    trial: Trial
    pipe: Pipe
    score: tuple[float, float]
    """Higher is nearer to breaking the property."""


def try_out(carrier: Carrier, trials: Sequence[Trial], last_step: int) -> list[Tried]:
    """In plain floats, to about seven digits."""
    machine, found = carrier.machine(scripted=True), []
    for trial in trials:
        pipe = _follow(carrier, trial, last_step, None)[0]
        nearest, closest = float(machine.state["nearest"]), float(machine.state["closest"])
        if not pipe.fates and pipe.stop == Stop.DONE:  # It is no start.
            score = -math.inf, 0.0
        elif carrier.given.reach is None and carrier.given.stay is None:
            score = 0.0, nearest
        else:
            score = pipe.step, -closest
        found.append(Tried(trial, pipe, score))
    return found


def _follow(carrier: Carrier, trial: Trial, last_step: int, log: Floats | None) -> tuple[Pipe, Floats]:
    machine = carrier.machine(scripted=True)
    script = trial.script[
        np.minimum(np.arange(last_step + 1 if trial.script.size else 1), len(trial.script) - 1)
    ]
    machine.point(script=script, log=log)
    machine.set(last_step=last_step, loose=log is None, floor=2.0**-22 if log is None else 2.0**-44)
    machine.set(nearest=-math.inf, closest=-math.inf)
    return carrier.run(machine, trial.start, trial.start, trial.mode), script


def confirm(carrier: Carrier, trial: Trial, last_step: int) -> Witness | None:
    """The exact trajectory from a start, if outward rounding leaves no doubt of its actions and its
    outcome."""
    program, problem = carrier.program(scripted=True), carrier.given
    log = np.zeros((last_step + 2, len(program.names) + len(program.logged)))
    pipe, script = _follow(carrier, trial, last_step, log)
    outcome = _OUTCOMES.get(pipe.fates) if pipe.stop == Stop.DONE else None
    if outcome is None or not pipe.whole:
        return None
    rows = log[: pipe.step + 1].tolist()
    names = program.names[: len(problem.state) + len(problem.discrete)]
    if outcome == "goal" and problem.reach is None:  # It is in a haven.
        outcome = "open"
    elif outcome == "bad" and problem.stay is not None:
        is_bad = (
            problem.avoid and PointFunction([problem.avoid], names)(log[pipe.step, None, : len(names)]).any()
        )
        outcome = "bad" if is_bad else "left"
    states = [dict(zip(names, row, strict=False)) for row in rows]
    states[0] |= zip(program.continuous, trial.start.tolist(), strict=True)
    for state in states:
        state |= {variable.name: int(state[variable.name]) for variable in problem.discrete}

    def listed(*kinds: str) -> list[dict[str, float]]:
        columns = [
            (name, k) for k, (kind, name) in enumerate(program.logged, len(program.names)) if kind in kinds
        ]
        return [{name: row[k] for name, k in columns} for row in rows[:-1]]

    drawn, signals = listed("disturbances", "reported"), None
    for values, choice in itertools.product(drawn, problem.choices):
        values[choice.name] = int(x) if (x := values[choice.name]).is_integer() else x
    if program.signals:
        first = {item.name: program.slots[item.name] + PARTS for item in program.signals}
        signals = [
            {name: row[k : k + PARTS].tolist() for name, k in first.items()} for row in script[: pipe.step]
        ]
        for values, signal in zip(drawn, signals, strict=True):
            values |= {name: parts[0] for name, parts in signal.items()}
    chooses = problem.controller and problem.controller.choose
    outputs = [int(*control.values()) if chooses else 0 for control in listed("controls")]
    moment = pipe.moment if outcome == "between" else None
    return Witness(
        "finite", states, listed("actions"), drawn, outputs, outcome, moment=moment, signals=signals
    )
