"""The tries in one frame. After each escape, the cells that led to it are halved."""

from __future__ import annotations

import math
from collections.abc import Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from partition.arrays import Floats, Ids
from reach.engine.budget import Stopped
from reach.engine.frames.fitting import spread
from reach.engine.frames.forest import forest
from reach.engine.frames.growth import Growth
from reach.engine.frames.lattice import Lattice
from reach.engine.frames.starts import Starts
from reach.engine.method import Task
from reach.engine.space.framed import framed
from reach.engine.space.space import Space
from reach.model.problem import Problem
from reach.runs.frames import MAX_STAGES, Frame, Framed
from reach.runs.run import Grid

_FIRST_CELLS = 4096
"""The simulated states span about this many of the first cells."""
_MOST_ACROSS, _MOST_UNEVEN = 16, 8
_ROOM = 2**10
"""Where the domain sets no limit, the frame's box reaches this many cells from the middle."""
_FIRST_MARGIN = 0.75
_TRIES_PER_DELAY = 3
_FEW_CELLS, _MANY_CELLS = 256, 50_000


def frame_around(problem: Problem, matrix: Floats, seen: Floats, widths: Floats, stages: int) -> Frame:
    """A frame whose box has ample room around these states. The identity keeps to the domain."""
    y = seen @ matrix.T
    middle = np.round((y.min(axis=0) + y.max(axis=0)) / (2 * widths)) * widths
    frame = Frame(matrix, middle - _ROOM * widths, middle + _ROOM * widths, stages)
    if not frame.is_identity:
        return frame
    lower, upper = np.array([(v.lower, v.upper) for v in problem.state]).T
    return Frame(
        matrix,
        np.where(lower > -np.inf, lower, frame.lower),
        np.where(upper < np.inf, upper, frame.upper),
        stages,
    )


def first_widths(y: Floats, weights: Floats | None = None) -> Floats:
    """The first cells' sides. With weights, each sways the controller as much as another, within limits."""
    spans = spread(y)
    across = np.full(len(spans), min(_FIRST_CELLS ** (1 / len(spans)), _MOST_ACROSS), float)
    if weights is not None and np.isfinite(weights).all() and weights.any():
        wanted = np.maximum(spans * weights / (spans * weights).max(), 1 / _MOST_UNEVEN)
        across *= wanted / np.exp(np.log(wanted).mean())
    return spans / across


class Lessons(NamedTuple):
    """What the tries so far have settled, beside their cells. A resumed run takes it up."""

    halvings: int = 0
    """Of the largest cell that an image may land in."""
    fenced: int = 0
    strayed: int = 0


class Attempts:
    """`seen` holds simulated states. They set a fence at which a try is given up."""

    def __init__(
        self,
        task: Task,
        problem: Problem,
        frame: Frame,
        seen: Floats,
        widths: Floats,
        grid: Grid | None,
        lessons: Lessons,
    ) -> None:
        options = replace(task.options, cuts=None, grid=grid, resume=None)
        self.frame, self._problem, self._y = frame, problem, seen @ frame.matrix.T
        rewritten = framed(problem, frame)
        self._stay = rewritten.stay
        self.space = Space(replace(rewritten, stay=None), options, task.workers, task.budget)
        self._lattice, (halvings, self._fenced, self._strayed) = Lattice(self.space, widths), lessons
        self._lattice.limit(0.5**halvings)
        self._work, self._growth = 0, self._fresh()
        self.culprits: Ids = np.empty(0, np.int32)
        """The cells that led to the last escape, or their parents."""
        self.escaped_at = 0
        """The step at which that try was given up."""
        self.closed: Grid | None = None

    @property
    def work(self) -> int:
        return self._work + self._growth.work

    @property
    def lessons(self) -> Lessons:
        return Lessons(-round(math.log2(self._lattice.scale)), self._fenced, self._strayed)

    def attempt(self) -> Generator[None, None, bool]:
        """Returns whether the set has closed. If not, `refine` must come before another attempt."""
        growth = self._growth
        if (yield from growth.run()):
            self.closed = forest(self.space, growth.layers, counted=bool(growth.stages))
            self.culprits = self.culprits[:0]
            return True
        self.culprits, self.escaped_at = growth.culprits(), growth.step
        return False

    def refine(self) -> None:
        growth, cells = self._growth, self.culprits
        self._fenced += "fence" in growth.escapes
        self._strayed += "astray" in growth.escapes
        if self._strayed == _TRIES_PER_DELAY:  # Coarse cells are the likelier cause than too early a stage.
            self._strayed = 0
            latest = (
                MAX_STAGES if self._problem.stay_from is None else min(self._problem.stay_from, MAX_STAGES)
            )
            self.frame = replace(self.frame, stages=min(self.frame.stages * 5 // 4 + 1, latest))
        sizes = self._lattice.sizes(cells)[1]
        if not sizes.any():
            raise Stopped("the cells in the way cannot be split further")
        typical, visited = float(np.median(sizes[sizes > 0])), growth.visited()
        # Or the next try would fail where this one did not get to, which matters more if tries are long.
        if len(cells) * (8 if visited > _MANY_CELLS else 2) > visited:
            self._lattice.limit(max(2.0 ** round(math.log2(typical)), self._lattice.scale / 2))
        cells = cells[sizes >= 0.99 * typical]
        times = math.ceil(math.log2(1 + max(visited / 2, _FEW_CELLS) / len(cells)))
        self._work, self._growth = self.work, self._fresh()
        self._lattice.halve(cells, min(max(times, 1), self.space.partition.dims))

    def certificate(self) -> Framed:
        """The closed set, or else the cells so far, as those of stage 0."""
        if self.closed is not None:
            return Framed(self.frame, self.closed)
        child, blocking = self.space.partition.child, np.zeros(self.space.partition.node_count, np.bool_)
        level = self.culprits
        while len(level):
            blocking[level] = child[level] < 0
            level = (child[level[child[level] >= 0], None] + np.arange(2)).ravel()
        grid = self.space.grid(np.flatnonzero(blocking).astype(np.int32))
        stage = np.zeros((len(grid.modes), int(self._stages > 0)), np.int64)
        return Framed(self.frame, replace(grid, modes=np.hstack([grid.modes, stage])))

    def region(self) -> dict[str, tuple[float, float]]:
        """The range of each variable over the culprits."""
        if not len(self.culprits):
            return {}
        lower, upper = self.space.partition.lower[self.culprits], self.space.partition.upper[self.culprits]
        inverse = np.linalg.inv(self.frame.matrix).T
        middle, reach = (lower + upper) / 2 @ inverse, (upper - lower) / 2 @ np.abs(inverse)
        ends = zip(
            self._problem.state, (middle - reach).min(axis=0), (middle + reach).max(axis=0), strict=True
        )
        return {v.name: (float(low), float(high)) for v, low, high in ends}

    @property
    def _stages(self) -> int:
        """A trap's stage is a variable of its problem, and the growth need not count."""
        return 0 if self.frame.trap else self.frame.stages

    def _fresh(self) -> Growth:
        beyond = _FIRST_MARGIN * 1.25**self._fenced * spread(self._y)
        fence = self._y.min(axis=0) - beyond, self._y.max(axis=0) + beyond
        return Growth(self._lattice, Starts(self._problem, self.frame), self._stages, self._stay, fence)
