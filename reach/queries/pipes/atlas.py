"""Questions about one run of flowpipes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, NoReturn

import numpy as np

from partition.arrays import Ids
from reach.bounds.affine import Boxes, BoxFunction
from reach.errors import InputError
from reach.floats import strict_floats
from reach.io.files import PathName
from reach.model.expr import FALSE
from reach.model.simulator import state_names
from reach.queries.cells.actions import ActionBounds
from reach.queries.columns import time_name
from reach.queries.pipes.index import PipeIndex
from reach.queries.pipes.starts import EMPTY, PROVED, Starts
from reach.queries.pipes.tubes import Tubes, bounds, hulls
from reach.queries.results import STATUSES, Cell, Overlap, PipeSuccessors, StartTable, StepSet
from reach.queries.shapes import read_plane, read_shape
from reach.queries.values import Values, whole_number
from reach.runs.certificate import by_kind
from reach.runs.format import as_run
from reach.runs.pipes import Pipes
from reach.runs.run import Run

if TYPE_CHECKING:
    from reach.engine.flowpipes.pipe import Tube


class PipeAtlas:
    """Answers queries on a run whose cells divide the starts. Any number of threads may share one."""

    def __init__(self, run: Run | PathName, descend: bool = False) -> None:
        """`descend` is for the sake of `Atlas`, and changes nothing here."""
        run = as_run(run)
        pipes: Any = by_kind({Pipes.kind: run.certificate}, run.certificate, "read as flowpipes")
        self.run, self.problem, self.starts = run, run.problem, Starts(run.problem, pipes)
        self.tubes = Tubes(self.starts)
        with strict_floats():
            self._index = PipeIndex(self.tubes, self.starts.cells)

    def modes(self) -> list[dict[str, int]]:
        """The modes in which runs start."""
        return [dict(zip(self.starts.discrete, row, strict=True)) for row in self.starts.pipes.modes.tolist()]

    def cell(self, id: int) -> Cell:
        return self.starts.listed(np.array([self.starts.checked(id)], np.int32))[0]

    @strict_floats()
    def cell_at(self, at: Values) -> Cell:
        """The cell of a start. An edge belongs to the upper cell."""
        return self.cell(self.starts.locate(at))

    def tube(self, at: Values | None = None, cell: int | None = None) -> Tube:
        """A starting cell's pipe as arrays, with a row for each branch and piece of time."""
        return self.tubes[self._choose(at, cell).id]

    @strict_floats()
    def successors(self, at: Values | None = None, cell: int | None = None) -> PipeSuccessors:
        """A starting cell, its first actions, and a box for each later step and mode."""
        start, starts = self._choose(at, cell), self.starts
        status, has_goal = starts.status[start.id], self.problem.reach is not None
        if status == EMPTY:
            return PipeSuccessors(start, (), (), False, (), None, (), STATUSES[status], "holds no trajectory")
        sets = self._sets(start.id)
        boxes = Boxes.of(np.array([s.lower for s in sets]), np.array([s.upper for s in sets]))
        modes = Boxes.of(np.array([[*s.mode.values()] for s in sets], np.float64))
        return PipeSuccessors(
            start,
            self._actions.of_box(start.lower, start.upper, [*start.mode.values()]),
            tuple(found for found in sets if found.step),
            bool((self._goal(boxes, modes).upper != 0).any()),
            (),
            int(starts.pipes.labels[start.id]) if status == PROVED and has_goal else None,
            (),
            STATUSES[status],
            self.tubes[start.id].outcome,
        )

    @strict_floats()
    def overlap(
        self,
        wkt: Any,
        mode: Values | None = None,
        axes: Sequence[str | int] | str | None = None,
        offset: int = 0,
        limit: int | None = None,
    ) -> Overlap:
        """The starting cells, in a mode if one is given, of whose pipes some box meets a shape on two axes.

        An axis may be the time, `t`. They are by default the first two variables, or the only one and time.
        The first call works out every pipe.
        """
        shape, offset = read_shape(wkt), whole_number(offset, "offset")
        plane = read_plane([*(v.name for v in self.problem.state), time_name(self.problem)], axes)
        stop = None if limit is None else offset + whole_number(limit, "limit")
        cells = self.starts.in_mode(self._index.meeting(shape, plane), mode)
        return Overlap(self.starts.listed(cells[offset:stop]), len(cells), offset)

    @strict_floats()
    def table(self, step: int | None = None, proved: bool = False, mode: Values | None = None) -> StartTable:
        """The starting cells; if asked, only the proved ones, or those that start in matching modes.

        With `step`, each cell has a row for each mode that its pipe is in at that step, with its box there.
        """
        cells = self.chosen(proved, mode, with_empty=step is None)
        if step is None:
            return self.starts.table(cells)
        step, dims = whole_number(step, "step"), len(self.problem.state)
        sets = [found for cell in cells.tolist() for found in self._sets(cell, step)]
        return replace(
            self.starts.table(np.array([found.id for found in sets], np.int32)),
            lower=np.reshape([found.lower for found in sets], (len(sets), dims)),
            upper=np.reshape([found.upper for found in sets], (len(sets), dims)),
            modes=np.array([[*s.mode.values()] for s in sets], np.int64).reshape(
                len(sets), len(self.starts.discrete)
            ),
        )

    def chosen(self, proved: bool = False, mode: Values | None = None, with_empty: bool = False) -> Ids:
        """The ids of the starting cells, ascending. Those that hold no start have no pipe."""
        cells = self.starts.in_mode(self.starts.pipes.cells if with_empty else self.starts.cells, mode)
        return cells[self.starts.status[cells] == PROVED] if proved else cells

    def graph(self, *_arguments: Any, **_options: Any) -> NoReturn:
        raise InputError(
            "a flowpipe run has no graph of cells, since its sets are never snapped to any",
            remedy="Use successors, overlap or an export with a step; or verify with --method cells.",
        )

    predecessors = successors_of_points = reachable = reachable_sizes = graph

    def _choose(self, at: Values | None, cell: int | None) -> Cell:
        if at is not None and cell is None:
            return self.cell_at(at)
        if cell is not None and at is None:
            return self.cell(cell)
        raise InputError("one cell must be named", remedy="Give either a point (at) or an id (cell).")

    def _sets(self, cell: int, only: int | None = None) -> list[StepSet]:
        tube = self.tubes[cell]
        rows = np.flatnonzero(tube.sampled & (only is None or tube.step == only))
        keys = np.column_stack([tube.step[rows], tube.modes[rows]]).astype(np.int64)
        keys, first, groups = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        _, lower, upper = hulls(groups.ravel(), *(side[rows] for side in bounds(tube)))
        parts = keys.tolist(), lower.tolist(), upper.tolist(), tube.times[rows[first]].mean(axis=1).tolist()
        return [
            StepSet(
                cell, tuple(low), tuple(high), dict(zip(self.starts.discrete, mode, strict=True)), step, time
            )
            for (step, *mode), low, high, time in zip(*parts, strict=True)
        ]

    @cached_property
    def _actions(self) -> ActionBounds:
        return ActionBounds(self.problem)

    @cached_property
    def _goal(self) -> BoxFunction:
        problem = self.problem
        return BoxFunction([problem.reach or FALSE], state_names(problem), [v.name for v in problem.state])
