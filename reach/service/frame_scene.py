"""A run in a frame as the explorer sees it: a slice through slanted cells, in the problem's own variables."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Floats, Ids
from reach.model.problem import Problem
from reach.queries.frames.chart import Chart
from reach.runs.frames import Framed
from reach.runs.run import NO_LABEL, Grid, Verdict
from reach.service.camera import Camera
from reach.service.scene import Scene


class FrameScene(Scene):
    """The camera moves over one bare tree for each mode. The cells in a view are the chart's."""

    def __init__(self, problem: Problem, certificate: Framed, result: Verdict | None) -> None:
        self._chart = chart = Chart(problem, certificate)
        state = tuple(
            replace(
                v, lower=v.lower if v.lower > -np.inf else low, upper=v.upper if v.upper < np.inf else high
            )
            for v, (low, high) in zip(problem.state, chart.hull, strict=True)
        )
        modes = np.array(sorted({*map(tuple, chart.modes.tolist())}), np.int64)
        count, none = len(modes), np.full(len(modes), NO_LABEL, np.int32)
        zeros = np.zeros(count, np.int8), np.zeros(count), np.ones(count, np.uint8)
        bare = Grid(modes, np.arange(count, dtype=np.int32), none, *zeros, none, np.zeros(count, np.bool_))
        super().__init__(replace(problem, state=state), bare, result)
        self.grid, self.kind = replace(chart.grid, modes=modes), Framed.kind

    def summary(self) -> dict[str, Any]:
        ranges = [
            {"domain": [v.lower, v.upper], "focus": hull if self._chart.is_closed else None}
            for v, hull in zip(self.problem.state, self._chart.hull, strict=True)
        ]
        return super().summary() | {"ranges": ranges}

    def following(self, camera: Camera, cells: Ids) -> Camera:
        chart = self._chart
        trees = np.unique(chart.partition.tree[cells[cells < chart.partition.node_count]])
        among = np.flatnonzero((self.grid.modes[:, None] == chart.modes[trees]).all(axis=2).any(axis=1))
        return (
            replace(camera, tree=self.nearest_tree(self.mode(camera.tree), None, among))
            if len(among)
            else camera
        )

    def visible(self, camera: Camera) -> tuple[Ids, NDArray[np.int32]]:
        """A cell is listed once for each row of pixels that it has a part of."""
        width, height = camera.pixels
        rows = height if len(camera.axes) > 1 else 1
        points = np.tile(camera.point, (rows, width, 1))
        points[:, :, camera.axes[0]] = camera.centres(0)
        if rows > 1:
            points[:, :, camera.axes[1]] = camera.centres(1)[:, None]
        points = points.reshape(rows * width, -1)
        inside = ((self.partition.domain_lower <= points) & (points <= self.partition.domain_upper)).all(
            axis=1
        )
        cells = np.where(inside, self._chart.locate(points, self.grid.modes[camera.tree]), -1)
        first = np.flatnonzero(np.diff(cells.reshape(rows, width), axis=1, prepend=-2))
        bottom, left = np.divmod(first, width)
        boxes = np.column_stack(
            [left, left + np.diff(first, append=len(cells)), bottom, bottom + height // rows]
        )
        found = cells[first] >= 0
        return cells[first[found]], boxes[found].astype(np.int32)

    def _sizes(self, cells: Ids) -> Floats:
        """The base 2 logarithm of each cell's share of the frame's box."""
        partition = self._chart.partition
        spans = partition.domain_upper - partition.domain_lower
        return np.log2(
            (partition.upper[cells] - partition.lower[cells])[:, spans > 0] / spans[spans > 0]
        ).sum(axis=1)

    @cached_property
    def _ranges(self) -> dict[str, Any]:
        sizes = self._sizes(self._chart.shown)
        return super()._ranges | {"size_range": [float(sizes.min()), float(sizes.max())]}
