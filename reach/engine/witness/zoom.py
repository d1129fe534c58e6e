"""The slowest start, by closing in on it. It needs no cells.

A trajectory that passes an unstable rest point at a distance d lingers for about log(1 / d) steps. So the
starts that miss a horizon can be far too few to meet by chance, and yet every look shows where they are.
Once the floats run out, the search goes on from a later state, which it moves by a hair.
"""

from __future__ import annotations

import numpy as np

from partition.arrays import Floats
from reach.engine.budget import Budget
from reach.model.runner import Runner
from reach.model.simulator import Simulator, Status
from reach.model.trajectory import Trajectory

_FIRST_LOOK, _LATER_LOOKS = 128, 32
_NARROWING = 4.0
_PATIENCE = 3
"""Looks in vain that end a search. It has one more for every four that have helped."""
_FINEST, _HAIR = 2.0**-46, 2.0**-27
"""As shares of a variable's size."""


def outlasting(
    simulator: Simulator, horizon: int, budget: Budget, random: np.random.Generator
) -> Trajectory | None:
    """A trajectory that is still going at the horizon, in a system with no disturbance and no choice.

    It may jump by a hair here and there, and is then only a guess at an exact one.
    """
    runner, dims = Runner(simulator), simulator.dims
    lower, upper = np.array([v.initial for v in simulator.problem.state]).T
    starts, reach = simulator.starts(_FIRST_LOOK, random), (upper - lower) / 2
    scales = np.ones(len(starts))
    before, longest, idle, helped = np.empty((0, runner.width)), -1, 0, 0
    while idle < _PATIENCE + helped // 4:
        budget.check()
        picks = np.zeros((horizon - len(before), len(starts)), np.int64)
        steps, status = runner.follow(
            starts, picks, np.zeros((*picks.shape, len(simulator.problem.disturbances)))
        )
        going = np.logical_and.accumulate(np.vstack([simulator.status(starts), status]) == Status.RUNNING)
        lengths = len(before) + going.sum(axis=0) * (True if len(before) else simulator.meets_where(starts))
        best = int(lengths.argmax())
        if not len(before):
            first = starts[best]
        if lengths[best] > horizon:
            after, controls, choices, disturbances = runner.parts(np.vstack([before, steps[:, best]]))
            run = Trajectory(np.vstack([first, after]), controls, choices, disturbances)
            run.states[len(before)] = starts[best]
            return run
        better = lengths[best] > longest
        longest, idle, helped = max(lengths[best], longest), (idle + 1) * (not better), helped + better
        centre, sizes = (
            starts[best],
            _sizes(steps[: going[:, best].sum() - 1, best, :dims], starts[best, :dims]),
        )
        reach = reach * scales[best] / (_NARROWING if better else 1)
        if (reach <= _FINEST * sizes).all():
            apart = (np.ptp(steps[..., :dims], axis=1) > _HAIR * sizes).any(axis=1) & going[1:].all(axis=1)
            if not apart.any():
                break
            before = np.vstack([before, steps[: apart.argmax() + 1, best]])
            centre, reach = before[-1, : runner.size], _HAIR * sizes
            lower, upper = np.array([(v.lower, v.upper) for v in simulator.problem.state]).T
        starts = centre[None].repeat(_LATER_LOOKS, axis=0)
        scales = np.append(1, _NARROWING ** random.uniform(-2 - 3 * idle, 1 + idle, _LATER_LOOKS - 1))
        moves = random.uniform(-1, 1, (_LATER_LOOKS - 1, dims)) * reach * scales[1:, None]
        starts[1:, :dims] = np.clip(starts[1:, :dims] + moves, lower, upper)
    return None


def _sizes(states: Floats, start: Floats) -> Floats:
    return np.abs(np.vstack([start, states])).max(axis=0)
