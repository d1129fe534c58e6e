"""Confirming trajectories and keeping the most extreme one. Every method may use it; it needs no cells."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from reach.engine.budget import Budget
from reach.model.problem import Problem
from reach.model.simulator import Simulator
from reach.model.trajectory import Trajectory
from reach.parallel.workers import Threads
from reach.runs.run import Witness

if TYPE_CHECKING:
    from reach.engine.witness.replay import Replayer

STEP_COST = 150
"""What one step of a beam or a replay costs whatever its width, in cells of refinement."""

_GENERATION_COST = 10_000
_CLIMB_HORIZON = 100
_LONGEST_ZOOM = 20_000
_CLOSEST_EFFORT = 300_000


class Witnesses:
    """`spent` counts the work done, in cells of refinement, so that searches can be paced without a clock.

    The simulator and the replayer are built, and their kernels loaded, when they are first needed.
    """

    def __init__(self, problem: Problem, budget: Budget, threads: Threads, seed: int) -> None:
        self._problem, self._budget, self._threads, self._seed = problem, budget, threads, seed
        self.random = np.random.default_rng(seed)
        self.spent = 0
        self.best: Witness | None = None
        """The longest confirmed run so far, or the closest to the bad set."""
        self.counterexample: Witness | None = None
        """One that a method has found, for another that goes on to divide the starts."""

    @cached_property
    def simulator(self) -> Simulator:
        return Simulator(self._problem)

    @cached_property
    def replayer(self) -> "Replayer":
        from reach.engine.witness.replay import Replayer

        return Replayer(self._problem, self.simulator)

    def reseed(self, round_: int) -> None:
        self.random = np.random.default_rng([self._seed, round_])
        self.spent = 0

    def breaks(self, witness: Witness) -> bool:
        late = self._problem.reach is not None and witness.outcome in ("ended", "horizon")
        return late or witness.outcome in ("bad", "between", "domain", "never", "left")

    def first_breaking(self, runs: Iterable[Trajectory]) -> Witness | None:
        """The first of these that is confirmed, with outward rounding, to break the property."""
        return next(filter(self.breaks, self._confirmed(runs)), None)

    def keep_longest(self, runs: Iterable[Trajectory]) -> Witness | None:
        """Keep a run that is longer than the best so far, and return it if it breaks the property."""
        known = -1 if self.best is None else self.best.steps
        return self._first((run for run in runs if run.steps > known), keep=True)

    def closest(self, effort: float) -> Witness | None:
        """Look for the run that comes closest to the bad set, and return it if it breaks the property."""
        from reach.engine.witness.climb import Climb

        problem, climb = self._problem, Climb(self.simulator, self._budget, self._threads)
        within = math.inf if problem.within is None else problem.within
        horizon = int(min(_CLIMB_HORIZON * (2 if problem.end else 1), within))
        runs = climb.closest(horizon, int(np.clip(effort // _GENERATION_COST, 2, 200)), self.random)
        return self._first(runs, keep=problem.reach is None)

    def outlasting(self) -> Witness | None:
        """Close in on the slowest start, and return its run if that misses the horizon of `reach`."""
        from reach.engine.witness.loops import MAX_UNKNOWNS, find_loop
        from reach.engine.witness.zoom import outlasting

        simulator, within = self.simulator, self._problem.within
        if within is None or within > _LONGEST_ZOOM or simulator.is_disturbed or len(simulator.choices) > 1:
            return None
        run = outlasting(simulator, within, self._budget, np.random.default_rng(self._seed))
        if run is None:
            return None
        if witness := self.first_breaking([run]):
            return witness
        small = run.steps * (simulator.dims + len(self._problem.disturbances)) <= MAX_UNKNOWNS
        return find_loop(self.replayer, [run], None, 1.0) if small and self._problem.is_bounded else None

    def closest_under_proof(self, work: float = math.inf) -> Witness | None:
        """`closest`, for a proof of `avoid` that took this much work."""
        self.reseed(0)
        return self.closest(min(work, _CLOSEST_EFFORT))

    def _first(self, runs: Iterable[Trajectory], keep: bool) -> Witness | None:
        witness = next(self._confirmed(runs), None)
        self.best = witness if witness and keep else self.best
        return witness if witness and self.breaks(witness) else None

    def _confirmed(self, runs: Iterable[Trajectory]) -> Iterator[Witness]:
        for run in runs:
            self.spent += run.steps * STEP_COST
            if confirmed := self.replayer.confirm(run):
                yield confirmed.witness
