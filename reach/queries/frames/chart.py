"""Between a frame's cells and the problem's variables. A cell is a box in y, and a parallelepiped in x."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from partition import Partition, PartitionError
from partition.arrays import Floats, Ids, Ints
from reach.bounds.affine import Boxes, BoxFunction
from reach.engine.space.framed import framed, staged, unturned
from reach.errors import RunFileError
from reach.model.problem import Problem
from reach.runs.frames import Framed

_AGAIN = "Run verify again."


class Chart:
    """`inner` is the problem that `grid` is a grid of. `shown` lists the cells that queries and exports do:
    the closed set, or every cell if the run has none."""

    def __init__(self, problem: Problem, certificate: Framed) -> None:
        frame, grid, discrete = certificate.frame, certificate.grid, len(problem.discrete)
        self.is_closed = bool((grid.labels[grid.cells] >= 0).any())
        if not self.is_closed and not grid.modes[:, discrete:].any():  # These cells serve every stage.
            frame, grid = replace(frame, stages=0, trap=False), replace(grid, modes=grid.modes[:, :discrete])
            problem = replace(problem, stay=None)
        if not frame.is_regular:
            raise RunFileError("the run's frame is singular", remedy=_AGAIN)
        try:
            self.partition = Partition.from_arrays(
                frame.lower, frame.upper, grid.roots, grid.child, grid.axis, grid.cut
            )
        except PartitionError as error:
            raise RunFileError(f"the run's cells do not tile its frame: {error}", remedy=_AGAIN) from None
        self.problem, self.frame, self.grid = problem, frame, grid
        self.inner, self.inverse = framed(staged(problem, frame), frame), np.linalg.inv(frame.matrix)
        self.shown = grid.cells[grid.labels[grid.cells] >= 0] if self.is_closed else grid.cells
        self.modes, self.stages = grid.modes[:, :discrete], grid.modes[:, discrete:].sum(axis=1)
        """By tree."""
        self._unturned = BoxFunction(unturned(problem, frame.matrix), [v.name for v in problem.state])

    def bounds(self, lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
        """Boxes in x that contain these boxes of y."""
        if self.frame.is_identity:
            return lower, upper
        return self._unturned(Boxes.of(lower, upper))[:2]

    @cached_property
    def hull(self) -> list[list[float]]:
        """For each variable, its least and greatest value in the cells shown."""
        lower, upper = self.bounds(self.partition.lower[self.shown], self.partition.upper[self.shown])
        return np.column_stack([lower.min(axis=0), upper.max(axis=0)]).tolist()

    def corners(self, lower: Floats, upper: Floats, axes: tuple[int, int]) -> Floats:
        """(boxes, 2 * variables, 2): the outline on two axes of each box of y, anticlockwise, to rounding."""
        edges = self.inverse[list(axes)].T
        edges = np.where((edges[:, 1:] < 0) | ((edges[:, 1:] == 0) & (edges[:, :1] < 0)), -edges, edges)
        order = np.argsort(np.arctan2(edges[:, 1], edges[:, 0]), kind="stable")
        signs = np.where(np.tri(len(edges), k=-1), 1.0, -1.0)
        halves = ((upper - lower) / 2)[:, order, None] * edges[order]
        return ((lower + upper) / 2 @ self.inverse[list(axes)].T)[:, None] + np.vstack(
            [signs, -signs]
        ) @ halves

    def locate(self, points: Floats, mode: Ints) -> Ids:
        """Each point's cell at the first stage at which it is in the closed set, or else at the last stage.

        It is -1 outside the frame's box, and in a mode that the run never met.
        """
        y, cells = points @ self.frame.matrix.T, np.full(len(points), -1, np.int32)
        trees, todo = np.flatnonzero((self.modes == mode).all(axis=1)), np.arange(len(points))
        trees = trees[np.argsort(self.stages[trees])]
        lower, upper = self._extents
        todo = todo[((lower.min(axis=0) <= y) & (y <= upper.max(axis=0))).all(axis=1)]
        for tree in trees[:-1].tolist():
            near = todo[((lower[tree] <= y[todo]) & (y[todo] <= upper[tree])).all(axis=1)]
            found = self.partition.locate(y[near], tree)
            cells[near] = np.where((found >= 0) & (self.grid.labels[found] >= 0), found, -1)
            todo = todo[cells[todo] < 0]
        if len(trees):
            cells[cells < 0] = self.partition.locate(y[cells < 0], int(trees[-1]))
        return cells

    @cached_property
    def _extents(self) -> tuple[Floats, Floats]:
        """By tree, the box around the cells shown."""
        partition, shape = self.partition, (self.grid.mode_count, self.partition.dims)
        lower, upper = np.full(shape, np.inf), np.full(shape, -np.inf)
        np.minimum.at(lower, partition.tree[self.shown], partition.lower[self.shown])
        np.maximum.at(upper, partition.tree[self.shown], partition.upper[self.shown])
        return lower, upper
