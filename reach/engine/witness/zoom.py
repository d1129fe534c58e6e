"""The slowest start, by closing in on it. It needs no cells.

A trajectory that passes an unstable rest point at a distance d lingers for about log(1 / d) steps. So the
starts that miss a horizon can be far too few to meet by chance, and yet every look shows where they are.
"""

from __future__ import annotations

import numpy as np

from reach.engine.budget import Budget
from reach.model.runner import Runner
from reach.model.simulator import Simulator, Status
from reach.model.trajectory import Trajectory

_FIRST_LOOK, _LATER_LOOKS = 128, 32
_NARROWING = 8
_MOST_LOOKS = 18
_PATIENCE = 2


def outlasting(
    simulator: Simulator, horizon: int, budget: Budget, random: np.random.Generator
) -> Trajectory | None:
    """A trajectory that is still going at the horizon, in a system with no disturbance and no choice."""
    problem, runner, dims = simulator.problem, Runner(simulator), simulator.dims
    lower, upper = np.array([v.initial for v in problem.state]).T
    starts, reach, longest, idle = simulator.starts(_FIRST_LOOK, random), (upper - lower) / 2, -1, 0
    for _ in range(_MOST_LOOKS):
        budget.check()
        picks = np.zeros((horizon, len(starts)), np.int64)
        steps, status = runner.follow(starts, picks, np.zeros((*picks.shape, len(problem.disturbances))))
        going = np.logical_and.accumulate(np.vstack([simulator.status(starts), status]) == Status.RUNNING)
        lengths = going.sum(axis=0) * simulator.meets_where(starts)
        best = int(lengths.argmax())
        if lengths[best] > horizon:
            after, controls, choices, disturbances = runner.parts(steps[:, best])
            return Trajectory(np.vstack([starts[best], after]), controls, choices, disturbances)
        longest, idle = lengths[best], (idle + 1) * (lengths[best] <= longest)
        if idle == _PATIENCE:
            break
        starts, reach = starts[best : best + 1].repeat(_LATER_LOOKS, axis=0), reach / _NARROWING
        moves = random.uniform(-1, 1, (_LATER_LOOKS - 1, dims)) * reach
        starts[1:, :dims] = np.clip(starts[1:, :dims] + moves, lower, upper)
    return None
