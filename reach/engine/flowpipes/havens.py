"""Finding havens: boxes round the places where trajectories settle, each proved by pipes of its own."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from partition.arrays import Floats
from reach.engine.flowpipes.pipe import Carrier
from reach.engine.flowpipes.subtrees import Aim, grow
from reach.model.havens import returning
from reach.model.problem import Problem
from reach.runs.pipes import MAX_HAVENS

_PROBES, _SETTLING, _TAIL = 12, 400, 60
_MOST_SPLITS, _LONGEST_RETURN = 64, 200
_QUOTA = 100_000
_SIZES = 2.0 ** -np.arange(2, 16, 1.5)
"""How far a box reaches past the settled states, as shares of the probe's own travels."""


def find_havens(problem: Problem, interrupt: Callable[[], object]) -> tuple[Floats, int]:
    """A row for each: its lower corner, its upper corner, and the steps within which all of it returns. Then
    the work that they took. The same problem always gets the same ones."""
    lower, upper = np.array([variable.initial for variable in problem.state]).T
    floor, ceiling = np.array([(variable.lower, variable.upper) for variable in problem.state]).T
    fixed = np.array([variable.role == "constant" for variable in problem.state])
    carrier, random, work, failures = Carrier(problem, interrupt), np.random.default_rng(0), 0, 0
    havens = np.empty((0, 2 * len(lower) + 1))
    for _ in range(0 if problem.discrete else _PROBES):
        start = random.uniform(lower, upper)
        tube = carrier.tube(np.where(fixed, lower, start), np.where(fixed, upper, start), (), 0, _SETTLING)
        tail, work = tube.step > _SETTLING - _TAIL, work + 10 * len(tube.step)
        if tube.step.max(initial=0) < _SETTLING or len(havens) == MAX_HAVENS or failures == 2:
            continue
        low, high = tube.lower[tail].min(axis=0), tube.upper[tail].max(axis=0)
        if ((havens[:, : len(low)] <= low) & (high <= havens[:, len(low) : -1])).all(axis=1).any():
            continue
        travel = np.maximum(np.ptp(tube.centres, axis=0), upper - lower) * ~fixed
        for size in _SIZES:
            box = np.maximum(low - size * travel, floor), np.minimum(high + size * travel, ceiling)
            if not (box[0] <= box[1]).all() or interrupt():
                break
            steps, spent = _return_time(problem, *box, interrupt)
            work += spent
            if steps:
                havens, failures = np.vstack([havens, [*box[0], *box[1], steps]]), failures - 1
                break
        failures += 1
    return havens, work


def _return_time(
    problem: Problem, lower: Floats, upper: Floats, interrupt: Callable[[], object]
) -> tuple[int, int]:
    """0 if the box is not shown to be a haven, and the work."""
    carrier = Carrier(returning(problem, [*lower.tolist(), *upper.tolist()]), interrupt)
    aim = Aim(_LONGEST_RETURN, False, upper - lower, 2.0**-8)
    visits = grow(carrier, aim, lower, upper, np.zeros(1, np.int64), 0, _QUOTA, _MOST_SPLITS)
    cells = [visit.pipe for visit in visits if visit.axis < 0]
    whole = 2 * len(cells) - 1 == len(visits) and all(pipe.keeps for pipe in cells)
    return max(pipe.step for pipe in cells) if whole else 0, sum(visit.pipe.work for visit in visits)
