"""What a picture of a flowpipe run shows: pipes, trajectories, the property's sets, and their ranges."""

from __future__ import annotations

import contextlib
from functools import cached_property

import numpy as np

from partition.arrays import Floats
from reach.engine.flowpipes.pipe import horizon
from reach.errors import InputError
from reach.floats import strict_floats
from reach.queries.columns import time_name
from reach.queries.pipes.starts import PROVED, Starts
from reach.queries.pipes.tubes import Tubes
from reach.runs.run import Share, Verdict
from reach.views.pipes import paths
from reach.views.pipes.regions import Regions
from reach.views.pipes.sketch import Sketch

_ROOM = 0.06
_RUNAWAY = 1.0
"""A pipe with no proof is shown no farther beyond the rest than this many times their width."""
_NEARBY = 4.0
"""An edge of the goal or the bad set is shown if it is within this many widths."""


class Portrait:
    """A column is a continuous variable, or, after those, the time. `result` is None until a run is over."""

    def __init__(self, starts: Starts, tubes: Tubes, result: Verdict | None) -> None:
        self.starts, self.tubes, self.problem, self._result = starts, tubes, starts.problem, result
        self.names = [*(v.name for v in self.problem.state), time_name(self.problem)]
        self.units = [*(v.unit for v in self.problem.state), "" if self.problem.flow else "steps"]
        self.time, self.regions = len(self.problem.state), Regions(self.problem)

    @cached_property
    def share(self) -> Share:
        return (self._result and self._result.share) or self.starts.share()

    @cached_property
    def sketch(self) -> Sketch:
        return Sketch(self.starts, self.tubes, self.starts.cells)

    @cached_property
    def notable(self) -> list[int]:
        """The variables, those that the property reads first."""
        return sorted(range(self.time), key=lambda k: self.names[k] not in self.watched)

    @cached_property
    def watched(self) -> frozenset[str]:
        return frozenset().union(*(test.reads for test in (self.problem.reach, self.problem.avoid) if test))

    @cached_property
    def witness(self) -> Floats | None:
        """The counterexample's path."""
        result = self._result
        with contextlib.suppress(InputError):
            if result and result.verdict == "refuted" and result.witness:
                return paths.witnessed(self.problem, result.witness)
        return None

    @cached_property
    def steps(self) -> int:
        """How far runs are followed."""
        witness = self._result and self._result.witness
        return max(self.sketch.last_step, horizon(self.problem) or 0, witness.steps if witness else 0)

    @strict_floats()
    def runs(self, count: int = paths.MOST_PATHS, seed: int = 0, cell: int | None = None) -> list[Floats]:
        start = None if cell is None else self.starts.listed(np.array([cell], np.int32))[0]
        return paths.simulated(self.problem, count, self.steps, seed, start) if count else []

    def ranges(self, sketch: Sketch, runs: list[Floats]) -> Floats:
        """(columns, 2): what to show of each."""
        start = [[*(v.initial[end] for v in self.problem.state), 0] for end in (0, 1)]
        proved = [side for pipe in sketch.chosen(PROVED) for side in _hull(pipe.lower, pipe.upper)]
        known = np.vstack(
            [np.array(start), *proved, *runs, *([] if self.witness is None else [self.witness])]
        )
        low, high = _hull(known, known)
        width = np.where(high > low, high - low, np.maximum(np.abs(low), 1) / 10)
        far = np.vstack([low, *(side for pipe in sketch.chosen() for side in _hull(pipe.lower, pipe.upper))])
        far = far.clip(low - _RUNAWAY * width, high + _RUNAWAY * width)
        low, high = np.fmin(low, np.fmin.reduce(far)), np.fmax(high, np.fmax.reduce(far))
        for k in (k for k in range(self.time) if self.names[k] in self.watched):
            near = self.regions.edges(k, low[k] - _NEARBY * width[k], high[k] + _NEARBY * width[k])
            low[k], high[k] = min([low[k], *near]), max([high[k], *near])
        room = np.where(
            high - low > 1e-9 * np.maximum(np.abs(low), 1e-3),
            _ROOM * (high - low),
            np.maximum(np.abs(low), 1) / 10,
        )
        room[-1] *= 0.25
        return np.column_stack([low - room, high + room]).clip(-1e300, 1e300)


def _hull(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Of the finite numbers in each column; NaN if there is none."""
    low, high = (np.where(np.isfinite(side), side, np.nan) for side in (lower, upper))
    return np.fmin.reduce(low), np.fmax.reduce(high)
