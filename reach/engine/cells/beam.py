"""A beam of concrete runs, steered by the cells that they pass through."""

from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Floats, Ids, Ints
from reach.engine.budget import Budget
from reach.engine.cells.beam_kernels import Locator, best_of_each, best_spread
from reach.engine.space.space import Space
from reach.engine.witness.witnesses import Witnesses
from reach.model.runner import Runner
from reach.model.simulator import Simulator, Status
from reach.model.trajectory import Trajectory

Guide = Callable[[Ids, Floats], Floats]
"""How promising each state is, given its cell too; -inf drops it."""

Style = Literal["keen", "plain", "apart"]
"""In a `plain` search disturbances take the ends of their ranges alone, and nothing is dropped while there
is room. `apart` is plain, but each run keeps its own best step, so that a poor guide cannot crowd it out."""

_MAX_BRANCHES = 12
_CANDIDATES = 4
_MAX_HISTORY = 8_000_000
_TWO_TEAMS_FROM = 128


@dataclass
class Findings:
    failing: list[Trajectory] = field(default_factory=list)
    """Runs that break the property, in plain floats."""
    longest: list[Trajectory] = field(default_factory=list)
    """The runs that went on longest: to the goal or an end, or else as far as the search did."""
    steps: int = 0
    states: int = 0


def beam_search(
    space: Space, witnesses: Witnesses, starts: Floats, guide: Guide, width: int, horizon: int, style: Style
) -> Findings:
    """Each step tries several disturbances and choices from every trajectory, and keeps the most promising
    results, spread over as many cells as it can.

    A step is too short to share among threads. So a wide beam is two teams that never meet, however many
    threads there are.
    """
    simulator, random = witnesses.simulator, witnesses.random
    width = max(min(width, _MAX_HISTORY // max(horizon, 1)), 1)
    teams = 2 if min(width, len(starts)) >= _TWO_TEAMS_FROM else 1
    locator = Locator(space)

    def search(own: Floats, random: np.random.Generator) -> Findings:
        team = _Team(simulator, locator, random, width // teams, style)
        return team.search(own, guide, horizon, space.budget)

    shares = np.array_split(starts[random.permutation(len(starts))], teams)
    found = space.threads.each(search, [*zip(shares, random.spawn(teams), strict=True)])
    steps = max(part.steps for part in found)
    return Findings(
        _in_turns([part.failing for part in found]),
        _in_turns([part.longest for part in found if part.steps == steps]),
        steps,
        sum(part.states for part in found),
    )


class _Team:
    def __init__(
        self, simulator: Simulator, locator: Locator, random: np.random.Generator, width: int, style: Style
    ) -> None:
        self._simulator, self._runner, self._locator = simulator, Runner(simulator), locator
        self._random, self._width, self._style = random, width, style
        self._disturbances = len(simulator.problem.disturbances)
        self._varied = style == "keen" and simulator.is_disturbed
        self._patterns = 2**self._disturbances + self._varied if simulator.is_disturbed else 1
        self._branches = self._patterns * len(simulator.choices)
        self._each = min(self._branches, _MAX_BRANCHES)
        self._every = self._decoded(np.empty(0, np.int64))
        self._history: list[tuple[NDArray[np.intp], Floats]] = []
        """For the starts and then each step: which of the runs went on, and their rows."""

    def search(self, starts: Floats, guide: Guide, horizon: int, budget: Budget) -> Findings:
        failing = [Status.BAD, Status.OUTSIDE] + [Status.ENDED] * (self._simulator.problem.reach is not None)
        is_failing, found = np.isin(np.arange(len(Status)), failing), Findings()
        rows, status = starts, self._simulator.status(starts)
        while True:
            stopped = int(np.count_nonzero(status))
            if stopped and len(broken := np.flatnonzero(is_failing.take(status))):
                found.failing = [self._trace(rows, k) for k in self._random.permutation(broken)[:_CANDIDATES]]
                return found
            kept = self._select(rows, status, len(status) - stopped, guide)
            if not len(kept) or found.steps >= horizon:
                ending = status == Status.RUNNING if stopped < len(status) else status < Status.UNDEFINED
                last = kept if len(kept) else np.flatnonzero(ending)
                found.longest = [self._trace(rows, k) for k in last[:: len(last) // _CANDIDATES + 1]]
                return found
            rows = rows.take(kept, axis=0)
            self._history.append((kept, rows))
            rows, status = self._runner.step(rows, *self._tries(len(kept)))
            found.steps, found.states = found.steps + 1, found.states + len(kept)
            budget.check()

    def _tries(self, runs: int) -> tuple[Ints, Floats]:
        """The choices and the disturbances' shares for the next steps of this many runs."""
        count, choices = runs * self._each, len(self._simulator.choices)
        if self._each < self._branches:
            branch = self._random.integers(min(self._branches, 2**62), size=count)
            picks, shares = self._decoded(branch)
            inner = branch // choices == self._patterns - 1
            if self._varied:
                shares[inner] = self._random.random(shares[inner].shape)
            return picks, shares
        if len(self._every[0]) < count:
            self._every = self._decoded(np.tile(np.arange(self._each), max(runs, self._width)))
        picks, shares = self._every[0][:count], self._every[1][:count]
        if self._varied:  # The last pattern lies inside the ranges.
            last = shares.reshape(runs, self._each, -1)[:, -choices:]
            last[:] = self._random.random(last.shape)
        return picks, shares

    def _decoded(self, branch: Ints) -> tuple[Ints, Floats]:
        pattern, picks = np.divmod(branch, len(self._simulator.choices))
        return picks, (pattern[:, None] >> np.arange(self._disturbances) & 1).astype(np.float64)

    def _select(self, rows: Floats, status: NDArray[np.int8], running: int, guide: Guide) -> NDArray[np.intp]:
        """The runs to go on with."""
        each = self._each if self._history else 1
        if running <= self._width and (self._style == "plain" or (self._style == "apart" and each == 1)):
            return np.flatnonzero(status == Status.RUNNING)
        cells, noise = self._locator(rows, status), self._random.random(len(rows))
        promise = np.ascontiguousarray(guide(cells, rows[:, : self._runner.size]), np.float64)
        if self._style == "apart":
            return best_of_each(promise, status, each, noise)
        return best_spread(promise, status, cells, self._width, noise)

    def _trace(self, rows: Floats, index: int) -> Trajectory:
        """The run that ends in this one of the latest rows."""
        path = [rows[index]]
        for kept, earlier in reversed(self._history):
            path.append(earlier[index // self._each])
            index = kept[index // self._each]
        start, steps = path.pop(), np.reshape(path[::-1], (-1, self._runner.width))
        after, controls, choices, disturbances = self._runner.parts(steps)
        return Trajectory(np.vstack([start, after]), controls, choices, disturbances)


def _in_turns(lists: list[list[Trajectory]]) -> list[Trajectory]:
    return [run for turn in zip_longest(*lists) for run in turn if run is not None][:_CANDIDATES]
