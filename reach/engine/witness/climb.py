"""Hill climbing toward the bad set, over a run's start, disturbances and choices. It needs no cells."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Floats, Ints
from reach.engine.budget import Budget
from reach.engine.witness.clearance import clearance
from reach.model.points import PointFunction
from reach.model.runner import Runner
from reach.model.simulator import Simulator, Status
from reach.model.trajectory import Trajectory
from reach.parallel.workers import Threads

_CLIMBERS = 32
_TRIALS = 12
_CULL_EVERY = 4
_TEAMS = 2
"""The climbers try their plans in this many groups, however many threads there are."""


class Plans(NamedTuple):
    """All that decides a batch of runs."""

    starts: Floats
    shares: Floats
    """(runs, steps, disturbances): where each lies in its range."""
    picks: Ints
    """(runs, steps): the row of choices."""

    def take(self, rows: NDArray[np.intp]) -> "Plans":
        return Plans(self.starts[rows], self.shares[rows], self.picks[rows])


class Climb:
    """Several climbers each keep the best of their trials, and at times the worst restart from the best."""

    def __init__(self, simulator: Simulator, budget: Budget, threads: Threads) -> None:
        self._threads = threads
        self._simulator, self._budget, self._problem = simulator, budget, simulator.problem
        self._clearance = PointFunction(clearance(self._problem), simulator.names)
        self._lower, self._upper = np.array([v.initial for v in self._problem.state]).T

    def closest(self, horizon: int, generations: int, random: np.random.Generator) -> list[Trajectory]:
        """The runs that came closest to the bad set, or got into it; the best first."""
        count, disturbances = _CLIMBERS * _TRIALS, len(self._problem.disturbances)
        steady = random.integers(2, size=(count, 1, disturbances)) * np.ones((horizon, 1))
        picks = random.integers(len(self._simulator.choices), size=(count, horizon))
        plans, room = self._tried(Plans(self._simulator.starts(count, random), steady, picks), random, False)
        best = np.argsort(room, kind="stable")[:_CLIMBERS]
        for generation in range(1, generations):
            if room.min() == -np.inf:
                break
            if generation % _CULL_EVERY == 0:
                best = best[np.argsort(room[best], kind="stable")]
                best[-_CLIMBERS // 8 :] = best[: _CLIMBERS // 8]
            plans, room = self._tried(plans.take(best), random, True)
            best = room.reshape(_CLIMBERS, _TRIALS).argmin(axis=1) + _TRIALS * np.arange(_CLIMBERS)
        return self._follow(plans.take(best[np.argsort(room[best], kind="stable")[:3]]), keep=True)[1]

    def _tried(self, plans: Plans, random: np.random.Generator, parents: bool) -> tuple[Plans, Floats]:
        """Trials from the plans, and the clearance of each. `parents` get several, the last one unchanged."""

        def team(rows: NDArray[np.intp], random: np.random.Generator) -> tuple[NDArray[Any], ...]:
            trials = self._varied(plans.take(rows.repeat(_TRIALS) if parents else rows), random)
            for part, parent in zip(trials, plans.take(rows), strict=True) if parents else ():
                part[_TRIALS - 1 :: _TRIALS] = (
                    parent  # Last, so that a trial wins a tie and plateaus are crossed.
                )
            return *trials, self._follow(trials)[0]

        teams = np.array_split(np.arange(len(plans.starts)), _TEAMS)
        found = self._threads.each(team, [*zip(teams, random.spawn(_TEAMS), strict=True)])
        *parts, room = map(np.concatenate, zip(*found, strict=True))
        return Plans(*parts), room

    def _varied(self, plans: Plans, random: np.random.Generator) -> Plans:
        """Move each plan's start, or make a stretch of its steps alike, or both. It changes the plans."""
        starts, shares, picks = plans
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
        runner, count = Runner(self._simulator), len(plans.starts)
        picks, shares = plans.picks.T.copy(), plans.shares.swapaxes(0, 1).copy()
        steps, status = runner.follow(plans.starts, picks, shares)
        self._budget.check()
        status = np.vstack([self._simulator.status(plans.starts), status])
        stopped = np.logical_or.accumulate(status != Status.RUNNING)
        lengths = np.count_nonzero(~stopped[:-1], axis=0)
        measured = np.vstack(
            [self._clearance(plans.starts), self._clearance(steps.reshape(-1, runner.width))]
        )
        distance = np.where(measured[:, 1] == 1, measured[:, 0], np.inf).reshape(status.shape)
        distance[(status == Status.BAD) | (status == Status.OUTSIDE)] = -np.inf
        distance[1:][stopped[:-1]] = np.inf
        room = np.fmin.reduce(distance, initial=np.inf)
        if self._problem.where is not None:
            room[~self._simulator.meets_where(plans.starts)] = np.inf
        runs = (runner.parts(steps[: lengths[k], k]) for k in range(count * keep))
        return room, [
            Trajectory(np.vstack([start, after]), controls, choices, disturbances)
            for start, (after, controls, choices, disturbances) in zip(plans.starts, runs, strict=False)
        ]
