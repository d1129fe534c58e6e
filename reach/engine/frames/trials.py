"""Batches of simulated trajectories."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from partition.arrays import Bools, Floats, Ints
from reach.engine.budget import Budget
from reach.model.expr import TRUE
from reach.model.points import PointFunction
from reach.model.runner import Runner
from reach.model.simulator import Simulator, Status
from reach.model.trajectory import Trajectory

_CHILDREN = 4


@dataclass(frozen=True)
class Batch:
    """Arrays by step and trajectory. A trajectory that has stopped repeats its last state."""

    states: Floats
    decided: list[Floats]
    """The controls, the choices and the disturbances."""
    lengths: Ints
    failed: Bools
    """By trajectory: it stopped in the bad set or outside the domain, or became undefined."""
    astray: Bools
    """The states outside the set of `stay`."""

    @property
    def moving(self) -> Bools:
        """The steps that were taken."""
        return np.arange(len(self.states) - 1)[:, None] < self.lengths

    def until(self, step: int) -> Batch:
        failed, decided = self.failed & (self.lengths <= step), [part[:step] for part in self.decided]
        return Batch(
            self.states[: step + 1], decided, self.lengths.clip(0, step), failed, self.astray[: step + 1]
        )

    def trajectory(self, k: int) -> Trajectory:
        last = int(self.lengths[k])
        controls, choices, disturbances = (part[:last, k] for part in self.decided)
        return Trajectory(self.states[: last + 1, k], controls, choices, disturbances)


class Trials:
    def __init__(self, simulator: Simulator, budget: Budget, random: np.random.Generator) -> None:
        self.simulator, self.problem, self.random = simulator, simulator.problem, random
        self._budget, self._runner = budget, Runner(simulator)
        self._stay = PointFunction([self.problem.stay or TRUE], simulator.names)

    def starts(self, count: int) -> Floats:
        """Half of them lie at corners of the initial box, as far as `where` allows."""
        simulator, points = self.simulator, self.simulator.starts(count, self.random)
        ends, corners = np.array([v.initial for v in self.problem.state]), points[1::2].copy()
        sides = self.random.integers(2, size=(len(corners), simulator.dims))
        corners[:, : simulator.dims] = ends[np.arange(simulator.dims), sides]
        points[1::2] = np.where(simulator.meets_where(corners)[:, None], corners, points[1::2])
        return points

    def follow(self, starts: Floats, steps: int) -> Batch:
        """Disturbances are extreme, and each trajectory keeps them and its choices for a span of its own."""
        simulator, runner, random, count = self.simulator, self._runner, self.random, len(starts)
        spans = np.ceil((2.0 * steps + 1) ** random.random(count)).astype(np.int64)
        epoch = np.arange(steps)[:, None] // spans, np.arange(count)
        picks = random.integers(len(simulator.choices), size=(steps, count))[epoch]
        shares = random.integers(2, size=(steps, count, len(self.problem.disturbances)))[epoch].astype(float)
        rows = np.zeros((steps + 1, count, runner.width))
        rows[:, :, : runner.size] = starts
        status, lengths = simulator.status(starts), np.zeros(count, np.int64)
        for t in range(steps):
            if not len(live := np.flatnonzero(status == Status.RUNNING)):
                rows = rows[: t + 1]
                break
            before = rows[t, live]
            after, status[live] = runner.step(before, picks[t, live], shares[t, live])
            rows[t + 1], rows[t + 1, live], lengths[live] = rows[t], after, t + 1
            self._budget.check()
        states, *decided = runner.parts(rows)
        astray = self._stay(states.reshape(-1, runner.size))[:, 0].reshape(-1, count) != 1
        failed = ~np.isin(status, (Status.RUNNING, Status.ENDED))
        return Batch(states, [part[1:] for part in decided], lengths, failed, astray)

    def outermost(self, count: int, steps: int) -> Trajectory | None:
        """A trajectory that fails, found by keeping at each step the states furthest out in many directions.

        In a linear system those are the corners of what can be reached, whatever the disturbances must do.
        """
        simulator, runner, random, since = self.simulator, self._runner, self.random, self.problem.stay_from
        states = first = self.starts(count)
        directions, history = random.normal(size=(simulator.dims, count)), list[tuple[Floats, Ints]]()
        for t in range(1, steps + 1):
            self._budget.check()
            parents = np.arange(len(states)).repeat(_CHILDREN)
            picks = random.integers(len(simulator.choices), size=len(parents))
            shares = random.integers(2, size=(len(parents), len(self.problem.disturbances))).astype(float)
            shares[1::2] = 1 - shares[::2]
            rows, status = runner.step(states[parents], picks, shares)
            states, running = np.ascontiguousarray(rows[:, : runner.size]), status == Status.RUNNING
            failed = np.isin(status, (Status.BAD, Status.OUTSIDE))
            if since is not None and t >= since:
                failed |= running & (self._stay(states)[:, 0] == 0)
            if failed.any():
                return self._traced(first, [*history, (rows[failed], parents[failed])])
            if not running.any():
                break
            x = states[running, : simulator.dims]
            axes, sizes, _ = np.linalg.svd(x - x.mean(axis=0), full_matrices=False)
            rounded = axes * (sizes > 1e-9 * sizes[0])  # The cloud, as wide in one direction as in another.
            kept = np.flatnonzero(running)[np.unique((rounded @ directions[: len(sizes)]).argmax(axis=0))]
            states = states[kept]
            history.append((rows[kept], parents[kept]))
        return None

    def _traced(self, starts: Floats, history: list[tuple[Floats, Ints]]) -> Trajectory:
        place, rows = 0, []
        for found, parents in reversed(history):
            rows.append(found[place])
            place = parents[place]
        after, controls, choices, disturbances = self._runner.parts(np.array(rows[::-1]))
        return Trajectory(np.vstack([starts[place], after]), controls, choices, disturbances)
