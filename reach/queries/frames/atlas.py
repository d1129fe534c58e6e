"""The atlas of a run in a frame: that of its grid, with each question and answer carried across."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import combinations
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from partition.arrays import Bools, Floats, Ids, Ints
from reach.engine.space.graph import Graph
from reach.errors import InputError
from reach.floats import strict_floats
from reach.queries.cells.atlas import Atlas
from reach.queries.cells.edges import gather
from reach.queries.cells.sets import Bits, ReachableSets
from reach.queries.frames.chart import Chart
from reach.queries.results import Cell, CellTable, Image, Overlap, PointSuccessors, Strip, Successors
from reach.queries.shapes import read_plane, read_shape
from reach.queries.values import Values, read_state, whole_number
from reach.runs.frames import Framed
from reach.runs.run import Run

Ring = tuple[tuple[float, float], ...]
_MOST_STRIPPED = 4
"""With more variables than this, an image has strips on the first two only."""


@dataclass(frozen=True)
class FrameCell(Cell):
    """The states x for which M x is from `frame_lower` to `frame_upper`. `lower` and `upper` bound them."""

    stage: int
    frame_lower: tuple[float, ...]
    frame_upper: tuple[float, ...]
    polygon: Ring
    """Its outline on the first two axes."""

    def to_json(self) -> dict[str, Any]:
        ends = {"frame_lower": list(self.frame_lower), "frame_upper": list(self.frame_upper)}
        return super().to_json() | {"stage": self.stage, **ends, "polygon": [*map(list, self.polygon)]}


@dataclass(frozen=True, eq=False)
class FrameTable(CellTable):
    stages: Ints = field(repr=False)
    frame_lower: Floats = field(repr=False)
    frame_upper: Floats = field(repr=False)


class FrameAtlas(Atlas):
    """A point's cell is the one that `Chart.locate` gives. Tables and overlaps list `Chart.shown`."""

    def __init__(self, run: Run, descend: bool = False) -> None:
        with strict_floats():
            self.chart = chart = Chart(run.problem, cast(Framed, run.certificate))
        super().__init__(Run(chart.inner, chart.grid, run.result), descend=True)
        self.run, self.problem, self._own = run, run.problem, [v.name for v in run.problem.discrete]
        self._sets = _Sets(self._graph, self._starting, chart)

    def modes(self) -> list[dict[str, int]]:
        rows = dict.fromkeys(map(tuple, self.chart.modes.tolist()))
        return [dict(zip(self._own, row, strict=True)) for row in rows]

    @strict_floats()
    def successors_of_points(self, points: ArrayLike, limit: int | None = None) -> PointSuccessors:
        states, dims = self._states(points), self._partition.dims
        cells, inside = np.full(len(states), -1, np.int32), self._in_range(states)
        with self._working():
            for mode in {tuple(row) for row in states[inside, dims:].tolist()}:
                rows = inside & (states[:, dims:] == mode).all(axis=1)
                cells[rows] = self.chart.locate(states[rows, :dims], np.array(mode, np.int64))
            starts, found = gather(self._graph, cells[cells >= 0], limit)
        offsets = starts[np.concatenate([[0], (cells >= 0).cumsum()])]
        return PointSuccessors(cells, offsets, found, np.zeros(len(cells), np.bool_))

    @strict_floats()
    def overlap(
        self,
        wkt: Any,
        mode: Values | None = None,
        axes: Sequence[str | int] | str | None = None,
        offset: int = 0,
        limit: int | None = None,
    ) -> Overlap:
        """The cells whose polygon on two axes meets a shape."""
        import shapely

        shape, plane, offset = (
            read_shape(wkt),
            read_plane([v.name for v in self.problem.state], axes),
            whole_number(offset, "offset"),
        )
        stop = None if limit is None else offset + whole_number(limit, "limit")
        with self._working():
            partition, cells, (lower, upper) = self._partition, self.chart.shown, self._shown_bounds
            near = np.isin(partition.tree[cells], self._trees_in(mode))
            for side, axis in enumerate(plane[: partition.dims]):
                near &= (lower[:, axis] <= shape.bounds[side + 2]) & (upper[:, axis] >= shape.bounds[side])
            cells, lower, upper = cells[near], lower[near], upper[near]
            if partition.dims == 1:
                outlines = shapely.box(lower[:, 0], shape.bounds[1] - 1, upper[:, 0], shape.bounds[3] + 1)
            else:
                outlines = shapely.convex_hull(shapely.multipoints(self.outlines(cells, plane)))
            cells = cells[shapely.intersects(outlines, shape)] if len(cells) else cells
            return Overlap(self._cells(cells[offset:stop]), len(cells), offset)

    def outlines(self, cells: Ids, axes: tuple[int, int] = (0, 1)) -> Floats:
        """(cells, corners, 2): their polygons on two axes."""
        lower, upper = self._partition.lower[cells], self._partition.upper[cells]
        if not self.chart.frame.is_identity:
            return self.chart.corners(lower, upper, axes)
        x, y = (np.column_stack([lower[:, axis], upper[:, axis]]) for axis in axes)
        return np.stack([x[:, [0, 1, 1, 0]], y[:, [0, 0, 1, 1]]], axis=2)

    def reachable(self, step: int) -> Ids:
        if whole_number(step, "step") > self._last_step:
            message = f"the run's cells go no further than step {self._last_step}"
            raise InputError(message, remedy="Ask for an earlier step.")
        return super().reachable(step)

    def reachable_sizes(self, limit: int = 10_000) -> list[int]:
        return super().reachable_sizes(int(min(whole_number(limit, "limit"), self._last_step)))

    def table(self, step: int | None = None, proved: bool = False, mode: Values | None = None) -> FrameTable:
        table, count = super().table(step, proved, mode), len(self._own)
        if mode and step is None:
            shown = np.isin(table.ids, self.chart.shown)
            table = CellTable(*(column[shown] for column in vars(table).values()))
        with self._working():
            lower, upper = self.chart.bounds(table.lower, table.upper)
        turned: dict[str, Any] = vars(table) | {
            "lower": lower,
            "upper": upper,
            "modes": table.modes[:, :count],
        }
        stages = table.modes[:, count:].sum(axis=1)
        return FrameTable(**turned, stages=stages, frame_lower=table.lower, frame_upper=table.upper).of(
            self.problem
        )

    @property
    def _last_step(self) -> float:
        within = self.problem.within
        return within if self.chart.is_closed and within == self.chart.frame.stages else np.inf

    @cached_property
    def _saved_cells(self) -> Ids:
        return self.chart.shown

    @cached_property
    def _shown_bounds(self) -> tuple[Floats, Floats]:
        return self.chart.bounds(
            self._partition.lower[self.chart.shown], self._partition.upper[self.chart.shown]
        )

    def _starting(self) -> Ids:
        """The cells shown, at stage 0, whose bounds meet the initial box."""
        cells, (lower, upper) = self.chart.shown, self._shown_bounds
        first, last = np.array([v.initial for v in self.problem.state]).T
        initial = np.isin(self._partition.tree[cells], self._space.initial_trees)
        return cells[initial & ((lower <= last) & (upper >= first)).all(axis=1)]

    @cached_property
    def _evidence(self) -> tuple[Ids, Bools]:
        proved = np.zeros(len(self.grid.child), np.bool_)
        proved[self._starting()] = self.run.verdict == "proved"
        return np.empty(0, np.int32), proved

    def _locate(self, at: Values) -> int:
        point, mode = np.split(np.array(read_state(self.problem, at)), [self._partition.dims])
        if (cell := int(self.chart.locate(point[None], mode.astype(np.int64))[0])) < 0:
            message = "the run has no cell there: it is far from every trajectory, or in a mode never met"
            raise InputError(message, where="at", remedy="Give a state that can be reached.")
        return cell

    def _cells(self, ids: Iterable[int]) -> tuple[Cell, ...]:
        inner, partition = super()._cells(rows := np.array(list(ids), np.int32)), self._partition
        with strict_floats():
            lower, upper = self.chart.bounds(partition.lower[rows], partition.upper[rows])
        rings = self.outlines(rows).tolist() if partition.dims > 1 else [[]] * len(rows)
        return tuple(
            FrameCell(
                cell.id, tuple(low), tuple(high), {name: cell.mode[name] for name in self._own},
                sum(list(cell.mode.values())[len(self._own) :]), cell.lower, cell.upper, _ring(ring),
            )
            for cell, low, high, ring in zip(inner, lower.tolist(), upper.tolist(), rings, strict=True)
        )  # fmt: skip

    def _successors(self, node: int) -> Successors:
        found = super()._successors(node)
        return replace(found, images=tuple(map(self._image, found.images)))

    def _image(self, image: Image) -> Image:
        mode = None if image.mode is None else {name: image.mode[name] for name in self._own}
        if self.chart.frame.is_identity:
            return replace(image, mode=mode)
        y, dims = np.array([[image.lower], [image.upper]]), len(image.lower)
        lower, upper = (tuple(end[0].tolist()) for end in self.chart.bounds(*y))
        if not np.isfinite(y).all() or dims == 1:
            return replace(image, lower=lower, upper=upper, strips=(), polygon=(), mode=mode)
        planes = combinations(range(dims), 2) if dims <= _MOST_STRIPPED else [(0, 1)]
        strips = tuple(strip for axes in planes for strip in self._strips(y, axes))
        ring = _ring(self.chart.corners(y[0], y[1], (0, 1))[0].tolist())
        return replace(image, lower=lower, upper=upper, strips=strips, polygon=ring, mode=mode)

    def _strips(self, y: Floats, axes: tuple[int, int]) -> Iterable[Strip]:
        """One along each slanted side of a box's polygon, with ample room for the rounding of its corners."""
        corners, rows = self.chart.corners(y[0], y[1], axes)[0], self.chart.inverse[list(axes)]
        sizes = np.abs(self.chart.inverse).max() * np.abs(y).max()
        for dx, dy in rows.T[rows.all(axis=0)].tolist():
            values, room = corners @ (dy, -dx), 1e-9 * sizes * (abs(dx) + abs(dy))
            yield Strip(axes, (dy, -dx), float(values.min() - room), float(values.max() + room))


class _Sets(ReachableSets):
    """A closed set holds every state that is reached, so the sets need not go beyond it."""

    def __init__(self, graph: Graph, first: Any, chart: Chart) -> None:
        super().__init__(graph)
        self._starting, self._chart = first, chart

    def _first(self) -> Ids:
        if self._chart.frame.trap:
            raise InputError(
                "the run's cells are a trap, and do not hold the starts", remedy="Ask for its cells."
            )
        return cast(Ids, self._starting())

    def _after_last(self) -> Bits:
        found = super()._after_last()
        return found & self._bits(self._chart.shown) if self._chart.is_closed else found


def _ring(corners: list[list[float]]) -> Ring:
    return tuple(dict.fromkeys((x, y) for x, y in corners))
