"""A backward sweep: grow, from the bad set, a region that holds every state from which a run can fail.

What is left outside is an invariant. No edge and no box is stored, and only the region's surface needs
small cells, so a sweep goes on where the cell graph would not fit in memory.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from graphlib import TopologicalSorter
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from partition.dyadic import Codes, DyadicGrid
from partition.regions import FRESH, INSIDE, OUTSIDE, Regions
from reach.bounds.affine import Boxes
from reach.engine.actions import NativeVerifier
from reach.engine.modes import Modes
from reach.engine.space import Space
from reach.engine.stepper import FAILS, Flag, Stepper, Steps
from reach.engine.workers import even_slices, grown
from reach.model.simulator import initial_modes
from reach.runs.run import NO_LABEL, Grid

Ids = NDArray[np.int32]
Bools = NDArray[np.bool_]

_PIECE = 8192
"""Boxes share bounds on the network within a piece, so its size must not depend on the workers."""
_LEVEL_COST = 200
"""What a level costs whatever its size, in boxes."""
_BYTES_PER_BOX = 128
"""What a level takes in passing for each of its boxes, their halves included."""
_BYTES_PER_SAVED_NODE = 48


class Ground:
    """What all the sweeps of a problem share: every mode that some branch leads to, in stages.

    Steps from a stage stay in it or lead to an earlier one. The next mode must follow from discrete values.
    """

    def __init__(self, space: Space, max_modes: int, exact_depth: int) -> None:
        problem = space.problem
        self.space, self.stepper = space, Stepper(problem, space.partition, max_modes)
        self.verifier = NativeVerifier(problem, exact_depth) if problem.action_count > 1 else None
        modes, rows = self.stepper.modes, initial_modes(problem)
        ids = modes.add(rows)
        while len(ids := np.unique(ids[modes.in_domain[ids] & (modes.tree[ids] < 0)])):
            modes.plant(ids)
            ids = modes.target[modes.tree[ids[~modes.ends[ids]]]].ravel()
        self.initial_trees, self.stages = modes.trees_of(rows), _stages(modes)


def _stages(modes: Modes) -> list[Ids]:
    """The strongly connected components of the modes, last first. Those of one height make one stage."""
    after = modes.tree[modes.target[: modes.trees]]
    after[modes.ends[modes.of_tree[: modes.trees]]] = -1
    before, after = np.nonzero(after >= 0)[0], after[after >= 0]
    steps = coo_array((np.ones(len(before), np.bool_), (before, after)), (modes.trees, modes.trees))
    count, component = connected_components(steps, connection="strong")
    order = TopologicalSorter[int](dict.fromkeys(range(count), ()))
    for first, second in np.unique([component[before], component[after]], axis=1).T.tolist():
        if first != second:
            order.add(first, second)
    order.prepare()
    stages = []
    while ready := order.get_ready():
        stages.append(np.flatnonzero(np.isin(component, ready)).astype(np.int32))
        order.done(*ready)
    return stages


class _Level(NamedTuple):
    depth: int
    nodes: Ids
    codes: Codes
    trees: Ids

    def take(self, rows: slice | NDArray[np.intp]) -> _Level:
        return _Level(self.depth, self.nodes[rows], self.codes[rows], self.trees[rows])

    def pieces(self) -> list[_Level]:
        count = len(self.nodes)
        parts = 1 if count < _PIECE // 4 else 2 * -(-count // (2 * _PIECE))
        return [self.take(piece) for piece in even_slices(count, parts)]


_Test = Callable[[_Level], tuple[Bools, Bools]]
"""Says which boxes may hold a cell that must join the region, and which hold nothing else."""


class Sweep:
    """One sweep, with the cells of a dyadic grid as its smallest.

    A tree counts as all region until its stage comes, and a stage ends only when no box outside the region
    can fail or step into it. So the order of the stages matters to the result, but not to its truth.
    """

    def __init__(self, ground: Ground, grid: DyadicGrid) -> None:
        self._ground, self._space = ground, ground.space
        every_action = self._space.actions.dtype.type(2**self._space.problem.action_count - 1)
        self.regions = Regions(grid, ground.stepper.modes.trees, every_action)
        self.work = 0
        """In boxes tested."""
        self.volumes: list[float] = []
        """After each pass that made it grow, the region's size in the open stage, in domains."""
        self.finished = False
        self.spares_the_start = True
        """Whether no initial state is in the region so far."""
        self._narrowed, self._volume = np.empty(0, np.bool_), 0.0
        self._passes = self._all_passes()

    @property
    def cells(self) -> int:
        return self.regions.size // 2

    @property
    def proves(self) -> bool:
        return self.finished and self.spares_the_start

    def volume_after(self, passes: int) -> float:
        return (self.volumes[:passes] or [0.0])[-1]

    def advance(self) -> None:
        """Go on until the region has grown once more, or is complete."""
        self.finished = next(self._passes, True)

    def invariant(self) -> Grid:
        """The cells of a finished sweep. Those outside the region have a label."""
        regions, modes = self.regions, self._ground.stepper.modes
        self._space.budget.check_memory(_BYTES_PER_SAVED_NODE * regions.size)
        nodes = slice(1, regions.size)
        labels = np.where(regions.marks[nodes] == OUTSIDE, np.int32(0), np.int32(NO_LABEL))
        rows = modes.table.rows[modes.of_tree[: modes.trees]].astype(np.int64)
        return Grid(rows, *regions.forest(), regions.notes[nodes], labels, np.zeros(len(labels), np.bool_))

    def _all_passes(self) -> Iterator[bool]:
        for trees in self._ground.stages:
            self.regions.open(trees)
            self._narrowed, self._volume = np.empty(0, np.bool_), 0.0
            self._grow(trees, self._bad)
            # After the first pass, only what has just joined can threaten a box that is still outside.
            threat = INSIDE
            while self._grow(trees, partial(self._threatened, threat=threat)):
                self.volumes.append(self._volume)
                threat = FRESH
                yield False
            self.regions.close()

    def _grow(self, trees: Ids, test: _Test) -> bool:
        """One pass down the open trees. Returns whether anything joined the region."""
        regions, grid, volume = self.regions, self.regions.grid, 0.0
        level, joining = _Level(0, regions.roots[trees], np.zeros(len(trees), np.uint64), trees), []
        while len((level := level.take(np.flatnonzero(regions.marks[level.nodes] & OUTSIDE))).nodes):
            self._space.budget.check_memory(_BYTES_PER_BOX * len(level.nodes) + 8 * regions.size)
            self.work += len(level.nodes) + _LEVEL_COST
            some, whole = test(level)
            joins = some & ((whole & (regions.marks[level.nodes] == OUTSIDE)) | (level.depth == grid.depth))
            joining.append(level.nodes[joins])
            volume += len(joining[-1]) / 2**level.depth
            depth, nodes, codes, owners = level.take(np.flatnonzero(some & ~joins))
            if not len(nodes):
                break
            level = _Level(depth + 1, regions.halves(nodes), grid.halves(codes, depth), owners.repeat(2))
        regions.join(np.concatenate([trees[:0], *joining]))
        if volume:
            self._volume += volume
            starts = np.intersect1d(trees, self._ground.initial_trees)
            lower, upper = (np.tile(corner, (len(starts), 1)) for corner in self._space.initial_box)
            self.spares_the_start &= not regions.meet(lower, upper, starts, INSIDE).any()
        return volume > 0

    def _bad(self, level: _Level) -> tuple[Bools, Bools]:
        shared, work = (self._ground.stepper, self.regions.grid), [(piece,) for piece in level.pieces()]
        some, whole = self._spread(_test_states, shared, work)
        return some, whole

    def _threatened(self, level: _Level, threat: int) -> tuple[Bools, Bools]:
        ground, regions = self._ground, self.regions
        self._narrowed = grown(self._narrowed, regions.size - regions.first_open, False)
        work = [
            (piece, regions.notes[piece.nodes], self._narrowed[piece.nodes - regions.first_open], threat)
            for piece in level.pieces()
        ]
        some, whole, actions = self._spread(_test_steps, (ground.stepper, ground.verifier, regions), work)
        regions.notes[level.nodes], self._narrowed[level.nodes - regions.first_open] = actions, True
        return some, whole

    def _spread(
        self, function: Callable[..., tuple[NDArray, ...]], shared: object, work: list
    ) -> list[NDArray]:
        results = []
        for result in self._space.workers.map(function, shared, work):
            results.append(result)
            self._space.budget.check()
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]


def _test_states(shared: tuple[Stepper, DyadicGrid], level: _Level) -> tuple[Bools, Bools]:
    """Which boxes may hold a bad state or one where the property is undefined, and which are all bad."""
    stepper, grid = shared
    tests = stepper.tests(Boxes.of(*grid.boxes(level.codes, level.depth)), stepper.modes.values(level.trees))
    return tests.upper[:, 0] != 0, tests.lower[:, 0] == 1


def _test_steps(
    shared: tuple[Stepper, NativeVerifier | None, Regions],
    level: _Level,
    actions: NDArray[np.unsignedinteger],
    narrowed: Bools,
    threat: int,
) -> tuple[Bools, Bools, NDArray[np.unsignedinteger]]:
    """Which boxes may fail or step to a cell with the mark `threat`; from which no step leads outside the
    region; and their actions."""
    stepper, verifier, regions = shared
    boxes, masks = Boxes.of(*regions.grid.boxes(level.codes, level.depth)), actions.astype(np.uint64)
    asked = np.flatnonzero(~narrowed & (np.bitwise_count(actions) > 1)).astype(np.int32)
    if verifier and len(asked):
        modes = stepper.modes.values(level.trees[asked])
        masks[asked] = verifier.actions_nearby(boxes._replace(rows=asked), modes, masks[asked])
    steps = stepper.steps_from(boxes, level.trees, masks, strips=False)
    assert isinstance(steps, Steps), "every mode that a branch leads to has a tree"
    wanted = threat | (OUTSIDE if level.depth < regions.grid.depth else 0)
    met = regions.meet(steps.images.lower, steps.images.upper, steps.tree, wanted)
    some, hopeful = steps.flags & FAILS != 0, steps.flags & Flag.UNDEFINED != 0
    some[steps.owner[met & threat != 0]] = hopeful[steps.owner[met & OUTSIDE != 0]] = True
    return some, ~hopeful, masks.astype(actions.dtype)
