"""Hill climbing toward the bad set, over a run's start, disturbances and choices. It needs no cells."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from reach.engine.budget import Budget
from reach.engine.clearance import clearance
from reach.engine.replay import Trajectory
from reach.model.points import PointFunction
from reach.model.simulator import Simulator, Status

Floats = NDArray[np.float64]

_CLIMBERS = 32
_TRIALS = 12
_CULL_EVERY = 4


class Plans(NamedTuple):
    """All that decides a batch of runs."""

    starts: Floats
    shares: Floats
    """(runs, steps, disturbances): where each lies in its range."""
    picks: NDArray[np.int64]
    """(runs, steps): the row of choices."""

    def take(self, rows: NDArray[np.intp]) -> Plans:
        return Plans(self.starts[rows], self.shares[rows], self.picks[rows])


class Climb:
    """Several climbers each keep the best of their trials, and at times the worst restart from the best."""

    def __init__(self, simulator: Simulator, budget: Budget) -> None:
        self._simulator, self._budget, self._problem = simulator, budget, simulator.problem
        self._clearance = PointFunction(clearance(self._problem), simulator.names)
        self._lower, self._upper = np.array([v.initial for v in self._problem.state]).T

    def closest(self, horizon: int, generations: int, random: np.random.Generator) -> list[Trajectory]:
        """The runs that came closest to the bad set, or got into it; the best first."""
        count, disturbances = _CLIMBERS * _TRIALS, len(self._problem.disturbances)
        steady = random.integers(2, size=(count, 1, disturbances)) * np.ones((horizon, 1))
        picks = random.integers(len(self._simulator.choices), size=(count, horizon))
        plans = self._varied(Plans(self._simulator.starts(count, random), steady, picks), random)
        room = self._follow(plans)[0]
        best = np.argsort(room, kind="stable")[:_CLIMBERS]
        for generation in range(1, generations):
            if room.min() == -np.inf:
                break
            if generation % _CULL_EVERY == 0:
                best = best[np.argsort(room[best], kind="stable")]
                best[-_CLIMBERS // 8 :] = best[: _CLIMBERS // 8]
            parents, plans = plans.take(best), self._varied(plans.take(best.repeat(_TRIALS)), random)
            for trials, parent in zip(plans, parents, strict=True):
                trials[_TRIALS - 1 :: _TRIALS] = (
                    parent  # Last, so that a trial wins a tie and plateaus are crossed.
                )
            room = self._follow(plans)[0]
            best = room.reshape(_CLIMBERS, _TRIALS).argmin(axis=1) + _TRIALS * np.arange(_CLIMBERS)
        return self._follow(plans.take(best[np.argsort(room[best], kind="stable")[:3]]), keep=True)[1]

    def _varied(self, plans: Plans, random: np.random.Generator) -> Plans:
        """Each plan with its start moved, or a stretch of its steps made alike, or both."""
        starts, shares, picks = plans.starts.copy(), plans.shares.copy(), plans.picks.copy()
        count, horizon, disturbances = shares.shape
        dims, kind = len(self._lower), random.integers(3, size=count)
        move = (
            random.normal(size=(count, dims))
            * 10 ** random.uniform(-4.5, -0.5, (count, 1))
            * (kind != 0)[:, None]
        )
        starts[:, :dims] = np.clip(
            starts[:, :dims] + move * (self._upper - self._lower), self._lower, self._upper
        )
        for part in (shares, picks) if horizon else ():
            first, length = (
                random.integers(horizon, size=(count, 1)),
                (horizon / 2) ** random.random((count, 1)),
            )
            offset = np.arange(horizon) - first
            stretch = (
                (offset >= 0) & (offset < length) & ((kind != 1) & (random.random(count) < 0.7))[:, None]
            )
            if part is picks:
                values = random.integers(len(self._simulator.choices), size=(count, 1))
            else:
                values, stretch = (
                    random.uniform(-1.5, 2.5, (count, 1, disturbances)).clip(0, 1),
                    stretch[..., None],
                )
            np.copyto(part, values, where=stretch)
        return Plans(starts, shares, picks)

    def _follow(self, plans: Plans, keep: bool = False) -> tuple[Floats, list[Trajectory]]:
        """Each run's least clearance, or -inf if it breaks the property; with `keep`, the runs too."""
        simulator, states = self._simulator, plans.starts
        room, crossed = np.full(len(states), np.inf), np.zeros(len(states), np.bool_)
        going, lengths = np.ones(len(states), np.bool_), np.zeros(len(states), np.intp)
        visited, steps = [states], []
        for t in range(plans.picks.shape[1] + 1):
            status, (distance, counts) = simulator.status(states), self._clearance(states).T
            distance[crossed | (status == Status.BAD) | (status == Status.OUTSIDE)] = -np.inf
            np.fmin(room, distance, out=room, where=going & ((counts == 1) | (distance == -np.inf)))
            going &= (status == Status.RUNNING) & ~crossed
            if t == plans.picks.shape[1] or not going.any():
                break
            control, chosen = simulator.control(states), simulator.choices[plans.picks[:, t]]
            drawn = simulator.disturbances(states, control, chosen, plans.shares[:, t])
            states, crossed = simulator.step(states, control, chosen, drawn)
            lengths += going
            if keep:
                visited.append(states)
                steps.append((control, chosen, drawn))
        self._budget.check()
        if not keep or not steps:
            return room, [Trajectory.at(start, simulator) for start in plans.starts[: len(states) * keep]]
        parts = [np.stack(part, axis=1) for part in (visited, *zip(*steps, strict=True))]
        return room, [
            Trajectory(*(part[k] for part in parts)).part(0, n) for k, n in enumerate(lengths.tolist())
        ]
