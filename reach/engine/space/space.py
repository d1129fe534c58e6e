"""The state space of a problem: a tree of cells for each mode, with each cell's actions and label."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from partition import Images, Partition, PartitionError
from partition.arrays import Bools, Floats, Ids, Ints
from partition.descent import cover
from reach.bounds.affine import Bounds, Boxes, BoxFunction
from reach.engine.actions.narrowing import descend, first_alike, hand_down
from reach.engine.actions.native import NativeVerifier, Verifier
from reach.engine.actions.verifiers import make_verifier
from reach.engine.budget import Budget, Stopped
from reach.engine.options import Options
from reach.engine.space import lists
from reach.engine.space.applicable import obstacle, require_applicable
from reach.engine.space.landmarks import given_cuts, initial_cuts, property_cuts
from reach.engine.step.modes import distinct_rows, hoist
from reach.engine.step.stepper import Flags, MissingModes, Stepper, Steps, where_function
from reach.errors import InputError, ProblemError, RunFileError
from reach.model.problem import Problem
from reach.model.simulator import initial_modes
from reach.parallel.workers import Threads, Workers, even_slices, grown, local_threads
from reach.runs.run import NO_LABEL, Grid, Run

_BYTES_PER_NODE = 48
"""What the engine keeps or needs in passing for a node, beside its box and its successors."""

_SHARED_AT_ONCE = 1 << 20

_CELLS_PER_QUESTION = 8
"""Bounding the network on a cell takes about as long as the successors of this many."""

_TOP_DOWN_FROM = 4096
"""Below this many new cells at once, bounding each cell is cheaper than a pass down the tree."""

_MOST_ALIKE = 8
"""With more modes than this to a question, sharing the answers saves more than a descent of each tree."""


class Space:
    """`actions` and `labels` are by node, and may be longer than the partition. Halves inherit both."""

    def __init__(self, problem: Problem, options: Options, workers: Workers, budget: Budget) -> None:
        if refusal := obstacle(problem):
            raise refusal
        self.problem, self.workers, self.budget = problem, workers, budget
        self.threads = local_threads(workers)
        self.verifier = make_verifier(options.verifier, problem, options.exact_depth)
        self.sound = self.verifier is None or self.verifier.sound
        self._all_actions = 2**problem.action_count - 1
        wired = (c.select, *c.inputs, *c.costs) if (c := problem.controller) else ()
        names = [v.name for v in problem.discrete]
        parts = hoist(wired, set(names))[1]
        self._context = None if {part.value for part in parts} >= set(names) else BoxFunction(parts, names)
        """All that the controller takes from a mode, where two modes can give it the same."""
        self._kinds = np.empty(0, np.intp)
        self._cuts = None if options.cuts is None else given_cuts(problem, options.cuts)
        grid = options.resume.grid if options.resume else options.grid
        self.partition = _partition_of(problem, grid)
        self.stepper = Stepper(problem, self.partition, options.max_modes)
        self.modes = self.stepper.modes
        self.actions = np.empty(0, np.min_scalar_type(self._all_actions))
        self.labels = np.empty(0, np.int32)
        self._narrowed = np.empty(0, np.bool_)
        self._make_room()
        if grid is not None:
            self._adopt(grid, trusted=options.resume is not None)
        self.plant(initial_modes(problem))
        self.initial_trees = self.modes.trees_of(initial_modes(problem))
        if (self.initial_trees < 0).any():
            raise ProblemError(
                "it is undefined in an initial mode, or rests there on a comparison that rounding could tip",
                problem.name,
                "property.end",
                "Write it with whole numbers.",
            )
        self.initial_box = np.array([v.initial for v in problem.state], np.float64).T
        if grid is None and self._cuts is None:
            cells = np.flatnonzero(
                (self.partition.child < 0) & np.isin(self.partition.tree, self.initial_trees)
            )
            self.partition.split_at(initial_cuts(problem), cells)
            self._make_room()

    @classmethod
    def of(cls, run: Run, workers: Workers | None = None) -> "Space":
        """The space of a finished run, for questions about it."""
        options = Options(resume=run, time_limit=np.inf, max_cells=2**30, max_modes=2**30)
        return cls(run.problem, options, workers or Threads(), Budget(options))

    def grid(self, blocking: Ids | None = None) -> Grid:
        partition, nodes = self.partition, self.partition.node_count
        marked = np.zeros(nodes, np.bool_)
        marked[[] if blocking is None else blocking] = True
        by_node = partition.child, partition.axis, partition.cut, self.actions, self.labels
        child, axis, cut, actions, labels = (self.threads.copy(array[:nodes]) for array in by_node)
        if not self.sound:  # Nothing that an unsound verifier found may be taken up by a later run.
            labels[:], actions[:] = NO_LABEL, self._all_actions
        return Grid(self.modes.planted(), partition.roots.copy(), child, axis, cut, actions, labels, marked)

    def boxes(self, cells: Ids) -> tuple[Boxes, Boxes]:
        """The cells' boxes, and their discrete values."""
        partition = self.partition
        return Boxes(partition.lower, partition.upper, cells), self.modes.values(partition.tree[cells])

    def locate(self, states: Floats) -> Ids:
        """The cell of each state, or -1 if it is outside the domain or its mode has no tree."""
        dims = self.partition.dims
        trees = self.modes.trees_of(states[:, dims:])
        return np.where(trees >= 0, self.partition.locate(states[:, :dims], np.maximum(trees, 0)), -1)

    def initial_cells(self) -> Ids:
        """The cells that cover the initial set."""
        cells = self._initial_box_cells()
        return cells if self.problem.where is None else cells[self.meets_where(cells).upper[:, 0] != 0]

    def meets_where(self, cells: Ids) -> Bounds:
        """Bounds on the problem's `where`, over the cells' parts in the initial box."""
        partition, (lower, upper) = self.partition, self.initial_box
        parts = Boxes.of(np.maximum(partition.lower[cells], lower), np.minimum(partition.upper[cells], upper))
        return where_function(self.problem)(parts, self.boxes(cells)[1])

    def _initial_box_cells(self) -> Ids:
        partition = self.partition
        if np.array_equal(self.initial_box, [partition.domain_lower, partition.domain_upper]):
            initial = np.zeros(self.modes.trees, np.bool_)
            initial[self.initial_trees] = True
            return lists.cells_of(self.threads, partition, initial)
        lower, upper = (np.tile(corner, (len(self.initial_trees), 1)) for corner in self.initial_box)
        return cover(partition, Images.boxes(lower, upper), self.initial_trees)[1]

    def plant(self, rows: Floats) -> None:
        """Give a tree to each row of discrete values that is in the domain and has none."""
        modes, partition = self.modes, self.partition
        ids = np.unique(modes.add(rows))
        ids = ids[modes.in_domain[ids] & (modes.tree[ids] < 0)]
        if not len(ids):
            return
        each = int(np.prod([len(cuts) + 1 for cuts in self._cuts or ()], dtype=object))
        if each > 1:
            self.budget.check_memory(self._bytes(2 * each * len(ids)))
            if len(partition):
                self.budget.room(len(partition) + each * len(ids) - 1)
        modes.plant(ids)
        roots = partition.add_trees(len(ids))
        first = int(roots[0])
        if self._cuts is not None:
            partition.split_at(self._cuts, roots, self.threads.each)
        else:
            lower, upper, _ = self.stepper.tests(*self.boxes(roots))
            partition.split_at(property_cuts(self.problem), roots[(lower != upper).any(axis=1)])
        self._make_room()
        if partition.node_count - first > _TOP_DOWN_FROM:
            self.narrow_trees(roots)

    def split(self, cells: Ids, axes: NDArray[np.int8] | None = None) -> Ids:
        """Halve the cells, and return the halves."""
        self.budget.check_memory(self._bytes(2 * len(cells)))
        halves = self.partition.split(cells, axes, spread=self.threads.each).ravel()
        self._make_room()
        if len(halves):
            new = slice(halves[0], halves[-1] + 1)
            self.actions[new], self.labels[new] = (
                x.take(cells).repeat(2) for x in (self.actions, self.labels)
            )
        return halves

    def narrow(self, nodes: Ids) -> None:
        """Bound the network on those of the nodes that still have several actions, once for each node."""
        if self.verifier is None or not len(nodes):
            return
        nodes = lists.in_doubt(self.threads, self.actions, self._narrowed, nodes)
        nodes = nodes[~self.modes.ends[self.modes.of_tree[self.partition.tree[nodes]]]]
        for first in range(0, len(nodes), _SHARED_AT_ONCE):
            batch = nodes[first : first + _SHARED_AT_ONCE]
            distinct, source = self._distinct_questions(batch)
            pieces = [distinct[piece] for piece in self._question_pieces(len(distinct), self.verifier)]
            work = [(*map(_gathered, self.boxes(p)), self.actions[p].astype(np.uint64)) for p in pieces]
            answers = self.workers.map(type(self.verifier).actions, self.verifier, work)
            for piece, masks in zip(pieces, answers, strict=True):
                self.actions[piece] = masks
                self.budget.check()
            self.actions[batch], self._narrowed[batch] = self.actions[source], True

    def _question_pieces(self, count: int, verifier: Verifier) -> list[slice]:
        cost = _CELLS_PER_QUESTION
        pieces = [slice(part.start // cost, part.stop // cost) for part in self.workers.pieces(cost * count)]
        if any(piece.stop - piece.start > verifier.largest_piece for piece in pieces):
            return even_slices(count, -(-count // verifier.largest_piece))
        return pieces

    def _distinct_questions(self, nodes: Ids) -> tuple[Ids, Ids]:
        """Modes that differ only in what the controller does not read share their action sets.

        Returns a node for each distinct question to the network, and for every node the one that answers it.
        """
        if self._context is None:
            return nodes, nodes
        places = first_alike(self.partition, nodes, self._kinds_of(nodes), self.actions.take(nodes))
        return nodes[places == np.arange(len(nodes))], nodes.take(places)

    def _kinds_of(self, nodes: Ids) -> NDArray[np.integer]:
        """A number for each node, which is the same where their modes give the controller the same."""
        if self._context is None:
            return self.partition.tree[nodes]
        if len(self._kinds) < self.modes.trees:
            trees = np.arange(self.modes.trees, dtype=np.int32)
            context = self._context(self.modes.values(trees))
            # Bounds that are not one number do not tell which number it is, so such a mode shares nothing.
            vague = (context.lower != context.upper).any(axis=1) * (trees + 1)
            self._kinds = distinct_rows(np.column_stack([context.lower, vague]))[1]
        return self._kinds[self.partition.tree[nodes]]

    def narrow_trees(self, roots: Ids) -> None:
        """Narrow every cell below these nodes, from the top: a node with one action hands it down."""
        partition, verifier = self.partition, self.verifier
        roots = roots[~self.modes.ends[self.modes.of_tree[partition.tree[roots]]]]
        with contextlib.suppress(Stopped):  # Wider sets still hold, and the next check stops the run.
            if (
                isinstance(verifier, NativeVerifier)
                and (partition.child[roots] >= 0).any()
                and len(roots) <= _MOST_ALIKE * len(np.unique(self._kinds_of(roots)))
                and verifier.descends
            ):
                self._narrow_depth_first(verifier, roots)
            else:
                self._narrow_by_levels(roots)

    def _narrow_depth_first(self, verifier: NativeVerifier, roots: Ids) -> None:
        partition = self.partition
        for nodes, masks in descend(verifier, self.workers, partition, roots, self.boxes(roots)[1]):
            self.actions[nodes] &= masks.astype(self.actions.dtype)
            self.budget.check()
        reached = np.zeros(partition.node_count, np.bool_)
        reached[roots] = True
        hand_down(partition.child, self.actions, reached, int(roots.min()))
        if verifier.depth:
            self.narrow(lists.marked(self.threads, reached & (partition.child < 0)))
        self._narrowed[: len(reached)] |= reached

    def _narrow_by_levels(self, roots: Ids) -> None:
        child, level = self.partition.child, roots
        while len(level):
            self.narrow(level)
            parents = level[child[level] >= 0]
            lower, inherited = child[parents], self.actions[parents]
            self.actions[lower] &= inherited
            self.actions[lower + 1] &= inherited
            level = np.concatenate([lower, lower + 1])

    def steps(self, cells: Ids) -> Steps:
        """The images of a few cells."""
        self.narrow(cells)
        while isinstance(
            steps := self.stepper.steps(cells, self.actions[cells].astype(np.uint64)), MissingModes
        ):
            self.plant(steps.rows)
        return steps

    def successors(
        self, cells: Ids, skip: Callable[[], Bools | None] = lambda: None
    ) -> Iterator[tuple[Ids, Flags, Ints, Ids]]:
        """In pieces: cells, their flags, and offsets into the list of their successors.

        `skip` gives the subtrees to leave out, for the partition as it is at the time.
        """
        self.narrow(cells)
        while len(cells):
            pieces = [cells[piece] for piece in self.workers.pieces(len(cells))]
            shared = self.stepper, self.actions[: self.partition.node_count], skip()
            results = self.workers.map(_successors, shared, [(piece,) for piece in pieces])
            waiting, missing = [cells[:0]], []
            for piece, result in zip(pieces, results, strict=True):
                if isinstance(result, MissingModes):
                    waiting.append(piece)
                    missing.append(result.rows)
                else:
                    flags, offsets, found = result
                    yield piece, flags, offsets, found
                self.budget.check()
            if missing:
                self.plant(np.concatenate(missing))
            cells = np.concatenate(waiting)

    def _adopt(self, grid: Grid, trusted: bool) -> None:
        ids = self.modes.add(grid.modes.astype(np.float64))
        if len(np.unique(ids)) != len(ids) or not self.modes.in_domain[ids].all():
            raise InputError(
                "the grid's modes are not this problem's", remedy="Export a grid of this problem."
            )
        self.modes.plant(ids)
        if trusted:
            nodes = len(grid.child)
            self.actions[:nodes], self.labels[:nodes] = grid.actions & self._all_actions, grid.labels
            if not self.actions[:nodes].all():
                raise RunFileError("a cell of the run has no action", remedy="Run verify again.")
        else:
            self.narrow_trees(self.partition.roots)

    def _make_room(self) -> None:
        nodes = self.partition.node_count
        self.actions = grown(self.actions, nodes, self._all_actions, self.threads)
        self.labels = grown(self.labels, nodes, NO_LABEL, self.threads)
        self._narrowed = grown(self._narrowed, nodes, False, self.threads)

    def _bytes(self, new_nodes: int) -> int:
        """The most that adding these nodes may take: their own room, and a copy of the largest array."""
        box = 16 * self.partition.dims
        return new_nodes * (box + 17 + _BYTES_PER_NODE) + self.partition.node_count * box // 2


def starting_space(problem: Problem, options: Options, workers: Workers, budget: Budget) -> Space:
    require_applicable(problem)
    try:
        return Space(problem, options, workers, budget)
    except Stopped as stop:
        raise Stopped(f"the starting grid does not fit: {stop.reason}", stop.remedy) from None


def _partition_of(problem: Problem, grid: Grid | None) -> Partition:
    lower, upper = [v.lower for v in problem.state], [v.upper for v in problem.state]
    if grid is None:
        return Partition(lower, upper, trees=0)
    remedy = "Use a grid of a problem with the same variables and domain."
    if grid.modes.shape[1] != len(problem.discrete):
        raise InputError("the grid has other discrete variables than the problem", remedy=remedy)
    try:
        return Partition.from_arrays(lower, upper, grid.roots, grid.child, grid.axis, grid.cut)
    except PartitionError as error:
        raise InputError(f"the grid does not fit the problem's domain: {error}", remedy=remedy) from None


def _gathered(boxes: Boxes) -> Boxes:
    """The same boxes without the rest of their table, which a piece of work need not carry."""
    return Boxes.of(boxes.lower.take(boxes.rows, axis=0), boxes.upper.take(boxes.rows, axis=0))


def _successors(shared: tuple[Stepper, NDArray[Any], Bools | None], cells: Ids) -> Any:
    stepper, actions, skip = shared
    return stepper.successors(cells, actions.take(cells).astype(np.uint64), skip)
