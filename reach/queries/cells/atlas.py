"""Questions about one run."""

import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from partition import OverlapIndex
from partition.arrays import Bools, Floats, Ids
from reach.engine.budget import Stopped
from reach.engine.cells.diagnosis import proved_cells
from reach.engine.space.graph import Graph
from reach.engine.step.stepper import Flag
from reach.errors import InputError
from reach.floats import strict_floats
from reach.io.files import PathName
from reach.model.simulator import choice_rows, named, state_names
from reach.queries.cells.actions import ActionReader, distinct
from reach.queries.cells.edges import TO_GOAL, QuerySpace, gather, successors_of_one, whole_graph
from reach.queries.cells.images import describe_images
from reach.queries.cells.sets import ReachableSets
from reach.queries.results import (
    Cell,
    CellGraph,
    CellTable,
    Named,
    Overlap,
    PointSuccessors,
    Predecessors,
    Successors,
)
from reach.queries.shapes import cells_meeting, read_plane, read_shape
from reach.queries.values import Values, read_state, read_values, whole_number
from reach.runs.format import as_run
from reach.runs.run import NO_LABEL, Run

_FAILURES = {"bad": Flag.BAD, "domain": Flag.LEAVES, "ended": Flag.ENDS, "undefined": Flag.UNDEFINED}
_REMEMBERED_ANSWERS = 4096


class Atlas:
    """Answers queries on a run, and keeps what it builds for them. Any number of threads may share one.

    The run's own cells keep their ids. A mode that the run never met gets cells when a query needs it; their
    ids come after the run's, in the order of need, and mean nothing outside this object.

    With `descend`, a single query finds its successors by the compiled descent and not the R-tree. The answer
    is the same, and comes sooner.
    """

    def __init__(self, run: Run | PathName, descend: bool = False) -> None:
        run = as_run(run)
        self.run, self.problem, self.grid, self._descend = run, run.problem, run.grid, descend
        self._lock = threading.RLock()
        with self._working():
            space = QuerySpace.of(run)
        assert isinstance(space, QuerySpace)
        self._space, self._partition, self._graph = space, space.partition, Graph(space)
        if run.witness and run.witness.kind == "trap":  # Its labels mark the trap, and settle nothing.
            space.labels[:] = NO_LABEL
        self._ranks = space.labels[: len(self.grid.child)].copy()
        self._actions, self._sets = ActionReader(space), ReachableSets(self._graph)
        self._discrete = [v.name for v in self.problem.discrete]
        choices = [choice.name for choice in self.problem.choices]
        self._choices = named(choices, choice_rows(self.problem), set(choices))
        self._indexes: dict[int, OverlapIndex] = {}
        self._answers: dict[int, Successors] = {}
        self._modes: dict[int, dict[str, int]] = {}
        self._trees: dict[tuple[float, ...], int] = {}

    def modes(self) -> list[dict[str, int]]:
        """The modes that the run met. Without discrete state there is one, and it is empty."""
        return [dict(zip(self._discrete, row, strict=True)) for row in self.grid.modes.tolist()]

    def cell(self, id: int) -> Cell:
        with self._lock:
            return self._cells([self._checked(id)])[0]

    def cell_at(self, at: Values) -> Cell:
        """The cell of a state. An edge belongs to the upper cell, and an omitted discrete variable takes its
        initial value."""
        with self._working():
            return self._cells([self._locate(at)])[0]

    def successors(self, at: Values | None = None, cell: int | None = None) -> Successors:
        """A cell's actions, its images, and the cells that cover those outside the goal."""
        with self._working():
            node = self._choose(at, cell)
            if node not in self._answers:
                if len(self._answers) >= _REMEMBERED_ANSWERS:
                    self._answers.clear()
                self._answers[node] = self._successors(node)
            return self._answers[node]

    @strict_floats()
    def successors_of_points(self, points: ArrayLike, limit: int | None = None) -> PointSuccessors:
        """The same successors for many states, by the compiled descent. A row holds the continuous variables,
        then either every discrete one or none. More than `limit` successors in all are refused."""
        states = self._states(points)
        with self._working():
            if self._discrete:
                self._space.plant(states[self._in_range(states), self._partition.dims :])
            cells = self._space.locate(states).astype(np.int32)
            inside = cells >= 0
            starts, found = gather(self._graph, cells[inside], limit)
            arrives = inside & (self._graph.flags[cells] & TO_GOAL != 0)
        return PointSuccessors(cells, starts[np.concatenate([[0], inside.cumsum()])], found, arrives)

    def predecessors(self, at: Values | None = None, cell: int | None = None) -> Predecessors:
        """Those of the run's cells that have this cell among their successors."""
        with self._working():
            node, graph = self._choose(at, cell), self._whole_graph
            rows, offsets, found = np.arange(len(graph.indptr) - 1), graph.indptr, graph.indices
            if node >= len(self._ranks):
                rows = np.flatnonzero(graph.unexplored)
                offsets, found = gather(self._graph, rows.astype(np.int32))
            before = rows[np.searchsorted(offsets, np.flatnonzero(found == node), side="right") - 1]
            return Predecessors(self._cells([node])[0], self._cells(before))

    @strict_floats()
    def overlap(
        self,
        wkt: Any,
        mode: Values | None = None,
        axes: Sequence[str | int] | str | None = None,
        offset: int = 0,
        limit: int | None = None,
    ) -> Overlap:
        """The cells whose projection on two axes, by default the first two, meets a shape; touching counts.

        The shape is WKT or a shapely geometry. Without `mode`, every mode that the run met is searched.
        """
        shape, plane = read_shape(wkt), read_plane([v.name for v in self.problem.state], axes)
        offset = whole_number(offset, "offset")
        stop = None if limit is None else offset + whole_number(limit, "limit")
        with self._working():
            found = [cells_meeting(self._index(tree), shape, plane) for tree in self._trees_in(mode).tolist()]
            cells = np.sort(np.concatenate([np.empty(0, np.int32), *found]))
            return Overlap(self._cells(cells[offset:stop]), len(cells), offset)

    def reachable(self, step: int) -> Ids:
        """The ids in R_step, ascending. As closed boxes, these cells hold the state at that step of every
        trajectory that is still in the domain and has not reached the goal."""
        self._advance(step := whole_number(step, "step"))
        return self._sets.cells(step)

    def reachable_sizes(self, limit: int = 10_000) -> list[int]:
        """The number of cells in R_0, R_1, ...: as far as the empty set, the last new set, or R_limit."""
        self._advance(limit := whole_number(limit, "limit"))
        return self._sets.sizes[: limit + 1]

    def table(self, step: int | None = None, proved: bool = False, mode: Values | None = None) -> CellTable:
        """The run's cells, or those of R_step; if asked, only the proved ones, or those in matching modes."""
        space, partition = self._space, self._partition
        cells = None if step is None else self.reachable(step)
        with self._working():
            steps, settled = self._evidence
            if mode:
                trees = self._trees_in(mode, planted=cells is not None)
                cells = partition.cells() if cells is None else cells
                cells = cells[np.isin(partition.tree[cells], trees)]
            cells = self._saved_cells if cells is None else cells
            if proved:
                cells = cells[_at(settled, cells, False)]
            space.narrow(cells)
            modes = space.modes.of_tree[partition.tree[cells]]
            return CellTable(
                cells.copy(),
                partition.lower.take(cells, 0),
                partition.upper.take(cells, 0),
                space.modes.table.rows[modes].astype(np.int64),
                space.actions[cells] * ~space.modes.ends[modes],
                _at(steps, cells, -1),
                _at(self.grid.blocking, cells, False),
                _at(settled, cells, False),
            ).of(self.problem)

    def action_sets(self, cells: Ids) -> tuple[NDArray[np.intp], list[tuple[Named, ...]]]:
        """For each of these cells, a place in a list of the actions that may be issued, rules included."""
        with self._working():
            self._space.narrow(cells := self._all_checked(cells))
            return self._actions.sets(cells)

    def action_ranges(self, cells: Ids) -> tuple[Floats, Floats]:
        """Lower and upper bounds (cells, outputs) on the actions of a continuous controller."""
        if not self._actions.continuous:
            raise InputError("the problem has no continuous controller", remedy="Ask for its action sets.")
        with self._working():
            return self._actions.ranges(self._all_checked(cells))

    def graph(self) -> CellGraph:
        """The successors of every cell of the run."""
        with self._working():
            return self._whole_graph

    @contextmanager
    def _working(self) -> Iterator[None]:
        with self._lock, strict_floats():
            try:
                yield
            except Stopped as stop:
                raise InputError(
                    f"the query cannot be answered: {stop.args[0]}",
                    remedy="Use a smaller run, or more memory.",
                ) from None

    def _advance(self, step: int) -> None:
        going = True
        while going:
            with self._working():  # Taken anew for each set, so that other queries get their turn.
                going = self._sets.advance(step)

    def _successors(self, node: int) -> Successors:
        space, cells = self._space, np.array([node], np.int32)
        steps = space.steps(cells)
        flags, by_output = steps.flags.item(0), self._actions.by_output(node)
        actions = distinct(by_output)
        if self._actions.continuous:
            actions = tuple(named(list(self.problem.actions), np.vstack(self._actions.ranges(cells)), set()))
        ranked = self.problem.reach is not None and node < len(self._ranks) and self._ranks.item(node) >= 0
        found = successors_of_one(space, steps, None if self._descend else self._index)
        cell, *after = self._cells([node, *found])
        return Successors(
            cell,
            actions,
            tuple(after),
            bool(flags & TO_GOAL),
            describe_images(space, self._partition.tree.item(node), steps, by_output, self._choices),
            int(self._ranks[node]) if ranked else None,
            tuple(name for name, flag in _FAILURES.items() if flags & flag),
        )

    @cached_property
    def _saved_cells(self) -> Ids:
        return self.grid.cells

    @cached_property
    def _whole_graph(self) -> CellGraph:
        return whole_graph(self._graph, self._saved_cells, len(self._ranks))

    @cached_property
    def _evidence(self) -> tuple[Ids, Bools]:
        """By node: the steps to the goal, and whether it is a proved initial cell."""
        space, graph, ranked = self._space, self._graph, self.problem.reach is not None
        if (self._ranks < 0).all():
            graph.classify(graph.explore(self._saved_cells if ranked else space.initial_cells()))
        proved = graph.by_node(False)
        proved[proved_cells(space)] = True
        return space.labels[: len(proved) * ranked].copy(), proved

    def _cells(self, ids: Iterable[int]) -> tuple[Cell, ...]:
        partition, rows = self._partition, np.asarray(ids, np.intp)
        lower, upper = partition.lower.take(rows, 0).tolist(), partition.upper.take(rows, 0).tolist()
        modes = map(self._mode, partition.tree.take(rows).tolist())
        return tuple(map(Cell, rows.tolist(), map(tuple, lower), map(tuple, upper), modes))

    def _mode(self, tree: int) -> dict[str, int]:
        if tree not in self._modes:
            row = self._space.modes.table.rows[self._space.modes.of_tree[tree]]
            self._modes[tree] = dict(zip(self._discrete, map(int, row), strict=True))
        return self._modes[tree].copy()

    def _index(self, tree: int) -> OverlapIndex:
        if tree not in self._indexes:
            self._indexes[tree] = OverlapIndex(self._partition, tree)
        return self._indexes[tree]

    def _choose(self, at: Values | None, cell: int | None) -> int:
        if at is not None and cell is None:
            return self._locate(at)
        if cell is not None and at is None:
            return self._checked(cell)
        raise InputError("one cell must be named", remedy="Give either a point (at) or an id (cell).")

    def _checked(self, id: int) -> int:
        id, child = whole_number(id, "the cell id"), self._partition.child
        if id >= len(child):
            message = f"there is no cell {id}: the run's ids are below {len(self._ranks)}"
            raise InputError(message, remedy="Take an id from an export of this run, or give a point.")
        if child[id] >= 0:
            message = f"{id} is no cell: it was split into {child[id]} and {child[id] + 1}"
            raise InputError(message, remedy="Take an id from an export of this run, or give a point.")
        return id

    def _all_checked(self, cells: Ids) -> Ids:
        return self._partition.checked_ids(cells).astype(np.int32)

    def _locate(self, at: Values) -> int:
        """In plain Python: for one point that is quicker than the checks before a kernel."""
        state, partition = read_state(self.problem, at), self._partition
        tree = self._tree(tuple(state[partition.dims :]))  # First, as planting replaces the arrays.
        node = partition.roots.item(tree)
        child, axis, cut = partition.child.item, partition.axis.item, partition.cut.item
        while (half := child(node)) >= 0:
            node = half + (state[axis(node)] >= cut(node))
        return int(node)

    def _tree(self, mode: tuple[float, ...]) -> int:
        if mode not in self._trees:
            self._space.plant(row := np.array([mode], np.float64))
            if (tree := int(self._space.modes.trees_of(row)[0])) < 0:
                raise InputError("the problem's `end` is undefined in this mode", remedy="Give another mode.")
            self._trees[mode] = tree
        return self._trees[mode]

    def _trees_in(self, mode: Values | None, planted: bool = False) -> NDArray[np.intp]:
        """One whole mode's tree, or else the run's trees (with `planted`, all) that have the given values."""
        values = read_values(self.problem, mode or {}, "mode", discrete_only=True)
        if len(values) == len(self._discrete):
            return np.array([self._tree(tuple(values[name] for name in self._discrete))])
        modes = self._space.modes
        rows = modes.table.rows[modes.of_tree[: modes.trees if planted else self.grid.mode_count]]
        columns = [self._discrete.index(name) for name in values]
        return np.flatnonzero((rows[:, columns] == list(values.values())).all(axis=1))

    def _states(self, points: ArrayLike) -> Floats:
        names, dims = state_names(self.problem), self._partition.dims
        try:
            states = np.asarray(points, np.float64)
        except (TypeError, ValueError, OverflowError):
            states = np.empty(())
        states = states.reshape(0, dims) if states.shape == (0,) else states
        if states.ndim != 2 or states.shape[1] not in (dims, len(names)):
            remedy = f"Give each point as a row of {', '.join(names)}."
            raise InputError("the points are no table of states", where="points", remedy=remedy)
        initial = [v.initial[0] for v in self.problem.discrete][: len(names) - states.shape[1]]
        return np.hstack([states, np.tile(initial, (len(states), 1))])

    def _in_range(self, states: Floats) -> Bools:
        ranges = [(v.lower, v.upper) for v in self.problem.state + self.problem.discrete]
        lower, upper = np.array(ranges).T
        modes = states[:, self._partition.dims :]
        return ((lower <= states) & (states <= upper)).all(axis=1) & (modes == np.floor(modes)).all(axis=1)


def _at(by_node: NDArray[Any], cells: Ids, missing: int) -> NDArray[Any]:
    """The cells' entries of an array that may end before the newest cells."""
    values, known = np.full(len(cells), missing, by_node.dtype), cells < len(by_node)
    values[known] = by_node[cells[known]]
    return values
