"""A beam of concrete runs, steered by the cells that they pass through."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from reach.engine.replay import Trajectory
from reach.engine.space import Space
from reach.model.simulator import Simulator, Status

Floats = NDArray[np.float64]
Ids = NDArray[np.int32]

Guide = Callable[[Ids, Floats], Floats]
"""How promising each state is, given its cell too; -inf drops it."""

Style = Literal["keen", "plain", "apart"]
"""In a `plain` search disturbances take the ends of their ranges alone, and nothing is dropped while there
is room. `apart` is plain, but each run keeps its own best step, so that a poor guide cannot crowd it out."""

_MAX_BRANCHES = 12
_CANDIDATES = 4
_MAX_HISTORY = 8_000_000


@dataclass
class Findings:
    failing: list[Trajectory] = field(default_factory=list)
    """Runs that break the property, in plain floats."""
    longest: list[Trajectory] = field(default_factory=list)
    """The runs that went on longest: to the goal or an end, or else as far as the search did."""
    steps: int = 0
    states: int = 0


class Beam:
    """Each step tries several disturbances and choices from every run, and keeps the most promising
    results, spread over as many cells as it can."""

    def __init__(self, space: Space, simulator: Simulator, random: np.random.Generator) -> None:
        self._space, self._simulator, self._random = space, simulator, random
        self._history: list[list[NDArray[Any]]] = []
        """For each step and run: its parent run, state, control, choices and disturbances."""
        self._starts = np.empty(0)

    def search(
        self, starts: Floats, guide: Guide, width: int, horizon: int, style: Style = "keen"
    ) -> Findings:
        simulator, found = self._simulator, Findings()
        failing = [Status.BAD, Status.OUTSIDE] + [Status.ENDED] * (simulator.problem.reach is not None)
        is_failing = np.isin(np.arange(len(Status)), failing)
        width = max(min(width, _MAX_HISTORY // max(horizon, 1)), 1)
        states, crossed = starts, np.zeros(len(starts), np.bool_)
        self._starts, self._history = starts, []
        while True:
            status = simulator.status(states)
            if len(broken := np.flatnonzero(is_failing[status] | crossed)):
                found.failing = [self._trace(k) for k in self._random.permutation(broken)[:_CANDIDATES]]
                return found
            running = np.flatnonzero(status == Status.RUNNING)
            kept = running[self._select(states, running, guide, width, style)]
            if not len(kept) or found.steps >= horizon:
                last = (
                    kept
                    if len(kept)
                    else running
                    if len(running)
                    else np.flatnonzero(status < Status.UNDEFINED)
                )
                found.longest = [self._trace(k) for k in last[:: len(last) // _CANDIDATES + 1]]
                return found
            if self._history:
                self._history[-1] = [part[kept] for part in self._history[-1]]
            else:
                self._starts = starts[kept]
            states, crossed = self._branch(states[kept], varied=style == "keen")
            found.steps, found.states = found.steps + 1, found.states + len(kept)
            self._space.budget.check()

    def _branch(self, states: Floats, varied: bool) -> tuple[Floats, NDArray[np.bool_]]:
        simulator, random = self._simulator, self._random
        choices, disturbances = simulator.choices, len(simulator.problem.disturbances)
        patterns = 2**disturbances + (varied and disturbances > 0) if simulator.is_disturbed else 1
        each = min(patterns * len(choices), _MAX_BRANCHES)
        parent = np.repeat(np.arange(len(states)), each)
        if each == patterns * len(choices):
            branch = np.tile(np.arange(each), len(states))
        else:
            branch = random.integers(min(patterns * len(choices), 2**62), size=len(parent))
        pattern, choice = np.divmod(branch, len(choices))
        shares = (pattern[:, None] >> np.arange(disturbances) & 1).astype(np.float64)
        if varied and simulator.is_disturbed:
            inner = pattern == patterns - 1
            shares[inner] = random.random((int(inner.sum()), disturbances))
        before, control, chosen = states[parent], simulator.control(states)[parent], choices[choice]
        drawn = simulator.disturbances(before, control, chosen, shares)
        after, crossed = simulator.step(before, control, chosen, drawn)
        self._history.append([parent, after, control, chosen, drawn])
        return after, crossed

    def _select(
        self, states: Floats, running: NDArray[np.intp], guide: Guide, width: int, style: Style
    ) -> NDArray[np.intp]:
        """The places in `running` of the runs to go on with."""
        parents = self._history[-1][0][running] if self._history else running
        if style != "keen" and len(running) <= width and (style == "plain" or np.diff(parents).all()):
            return np.arange(len(running))
        states = states[running]
        cells = self._space.locate(states)
        promise = guide(cells, states)
        alive = np.flatnonzero(promise > -np.inf)
        if style == "apart":
            order = alive[np.lexsort((-promise[alive] - self._random.random(len(alive)), parents[alive]))]
            return order[np.diff(parents[order], prepend=-1) != 0]
        if len(alive) <= width:
            return alive
        # Each further state in a cell is worth one step less than the one before it.
        order = alive[np.argsort(cells[alive] + self._random.random(len(alive)))]
        opens = np.diff(cells[order], prepend=-2) != 0
        crowd = np.arange(len(order)) - np.maximum.accumulate(np.where(opens, np.arange(len(order)), 0))
        worth = promise[order] - crowd + self._random.random(len(order))
        return order[np.argpartition(-worth, width)[:width]]

    def _trace(self, index: int) -> Trajectory:
        rows = []
        for parent, *parts in reversed(self._history):
            rows.append([part[index] for part in parts])
            index = parent[index]
        start = self._starts[index]
        if not rows:
            return Trajectory.at(start, self._simulator)
        after, control, chosen, drawn = map(np.array, zip(*reversed(rows), strict=True))
        return Trajectory(np.vstack([start, after]), control, chosen, drawn)
