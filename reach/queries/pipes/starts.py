"""The partition of the starts, and what became of each cell. Nothing here needs a pipe."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from partition import PartitionError
from partition.arrays import Floats, Ids
from reach.bounds.affine import Boxes
from reach.engine.flowpipes.starts import partition_of
from reach.engine.step.stepper import where_function
from reach.errors import InputError, RunFileError
from reach.model.parser import show
from reach.model.problem import Problem
from reach.queries.results import STATUSES, Cell, StartTable
from reach.queries.values import Values, read_values, whole_number
from reach.runs.pipes import Pipes
from reach.runs.verdict import Share

PROVED, REFUTED, UNDECIDED, EMPTY = range(len(STATUSES))


class Starts:
    def __init__(self, problem: Problem, pipes: Pipes) -> None:
        try:
            self.problem, self.pipes, self.partition = problem, pipes, partition_of(pipes, problem)
        except PartitionError as error:
            message = f"the run's cells do not tile its starts: {error}"
            raise RunFileError(message, remedy="Verify the problem again.") from None
        self.discrete = [v.name for v in problem.discrete]

    @cached_property
    def status(self) -> NDArray[np.uint8]:
        """By node: a place in STATUSES."""
        cases = [self._where[1] == 0, self.pipes.broken >= 0, self.pipes.labels >= 0]
        return np.select(cases, [EMPTY, REFUTED, PROVED], UNDECIDED).astype(np.uint8)

    @cached_property
    def cells(self) -> Ids:
        """Those that may hold a start, ascending."""
        cells = self.pipes.cells
        return cells[self.status[cells] != EMPTY]

    def share(self) -> Share:
        """What the labels say, by volume. A cell that `where` cuts counts for neither."""
        volumes, status = self.volumes(self.cells), self.status[self.cells]
        sure, total = volumes * (self._where[0][self.cells] == 1), volumes.sum() or 1.0
        return Share(*(float(sure[status == kind].sum() / total) for kind in (PROVED, REFUTED)))

    def volumes(self, cells: Ids, leaving_out: tuple[int, ...] = ()) -> Floats:
        """As shares of the initial box, along every axis that has a width but these."""
        partition, volumes = self.partition, np.ones(len(cells))
        for axis, span in enumerate(partition.domain_upper - partition.domain_lower):
            if span > 0 and axis not in leaving_out:
                volumes *= (partition.upper[cells, axis] - partition.lower[cells, axis]) / span
        return volumes

    def busiest_axes(self) -> list[int]:
        """The variables that have a range of starts, the most often cut first."""
        partition = self.partition
        cuts = np.bincount(partition.axis[partition.child >= 0], minlength=partition.dims)
        wide = np.flatnonzero(partition.domain_lower < partition.domain_upper)
        return wide[np.argsort(-cuts[wide], kind="stable")].tolist()

    def modes(self, cells: Ids) -> NDArray[np.int64]:
        return self.pipes.modes[self.partition.tree[cells]]

    def in_mode(self, cells: Ids, mode: Values | None) -> Ids:
        """Those of the cells that start with these discrete values."""
        values = read_values(self.problem, mode or {}, "mode", discrete_only=True)
        columns = [self.discrete.index(name) for name in values]
        return cells[(self.modes(cells)[:, columns] == list(values.values())).all(axis=1)]

    def listed(self, cells: Ids) -> tuple[Cell, ...]:
        lower, upper = self.partition.lower[cells].tolist(), self.partition.upper[cells].tolist()
        modes = (dict(zip(self.discrete, row, strict=True)) for row in self.modes(cells).tolist())
        return tuple(map(Cell, cells.tolist(), map(tuple, lower), map(tuple, upper), modes))

    def table(self, cells: Ids) -> StartTable:
        status, has_goal = self.status[cells], self.problem.reach is not None
        return StartTable(
            cells.copy(),
            self.partition.lower[cells],
            self.partition.upper[cells],
            self.modes(cells),
            np.where((status == PROVED) & has_goal, self.pipes.labels[cells], -1).astype(np.int32),
            self.pipes.blocking[cells],
            status == PROVED,
            np.array(STATUSES)[status],
        ).of(self.problem)

    def checked(self, id: int) -> int:
        id, child = whole_number(id, "the cell id"), self.partition.child
        if id >= len(child) or child[id] >= 0:
            why = f"the run's ids are below {len(child)}" if id >= len(child) else "it was split"
            remedy = "Take an id from an export of this run, or give a point."
            raise InputError(f"there is no cell {id}: {why}", remedy=remedy)
        return id

    def locate(self, at: Values) -> int:
        """The cell of a start. A variable that starts at one value may be left out, as may a discrete one."""
        problem, values = self.problem, read_values(self.problem, at, "at")
        if missing := [v for v in problem.state if v.name not in values and v.initial[0] < v.initial[1]]:
            example = ",".join(f"{v.name}={0.5 * v.initial[0] + 0.5 * v.initial[1]:.4g}" for v in missing)
            message = f"there is no value for {', '.join(v.name for v in missing)}"
            raise InputError(message, where="at", remedy=f"Add {example}, say.")
        point = [values.get(v.name, v.initial[0]) for v in problem.state]
        for v, x in zip(problem.state, point, strict=True):
            if not v.initial[0] <= x <= v.initial[1]:
                message = (
                    f"{v.name} = {show(x)} is no start, and a flowpipe run has cells for its starts only"
                )
                remedy = f"Give a number from {show(v.initial[0])} to {show(v.initial[1])}."
                raise InputError(message, where="at", remedy=remedy)
        mode = [values.get(v.name, v.initial[0]) for v in problem.discrete]
        for tree in np.flatnonzero((self.pipes.modes == mode).all(axis=1)):
            return int(self.partition.locate(np.array([point], np.float64), [tree])[0])
        raise InputError(
            "no trajectory starts in this mode", where="at", remedy="Give values from [initial]."
        )

    @cached_property
    def _where(self) -> tuple[Floats, Floats]:
        """By node: bounds on the problem's `where`."""
        partition, nodes = self.partition, np.arange(self.partition.node_count, dtype=np.int32)
        if self.problem.where is None:
            return np.ones(len(nodes)), np.ones(len(nodes))
        modes = Boxes.of(self.modes(nodes).astype(np.float64))
        bounds = where_function(self.problem)(Boxes.of(partition.lower, partition.upper), modes)
        return bounds.lower[:, 0], bounds.upper[:, 0]
