"""A backward sweep: grow, from the bad set, a region that holds every state from which a run can fail.

What is left outside is an invariant. No edge and no box is stored, and only the region's surface needs
small cells, so a sweep goes on where the cell graph would not fit in memory.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools, Ids
from partition.dyadic import Codes, DyadicGrid
from partition.regions import FRESH, INSIDE, OUTSIDE, Regions
from reach.bounds.affine import Boxes
from reach.engine.actions.native import NativeVerifier
from reach.engine.backward.stages import Ground
from reach.engine.step.stepper import FAILS, Flag, Stepper, Steps
from reach.parallel.workers import even_slices, grown
from reach.runs.run import NO_LABEL, Grid

_PIECE = 32_768
"""Boxes share bounds on the network within a piece, so its size must not depend on the workers."""
_SMALL_LEVEL = 2048
_LEVEL_COST = 200
"""What a level costs whatever its size, in boxes."""
_BYTES_PER_BOX = 128
"""What a level takes in passing for each of its boxes, their halves included."""
_BYTES_PER_SAVED_NODE = 48


class _Level(NamedTuple):
    depth: int
    nodes: Ids
    codes: Codes
    trees: Ids

    def take(self, rows: slice | NDArray[np.intp]) -> "_Level":
        return _Level(self.depth, self.nodes[rows], self.codes[rows], self.trees[rows])


_Test = Callable[[_Level], Sequence[Bools]]
"""Says which boxes may hold a cell that must join the region, and which hold nothing else."""
_Piecework = Callable[..., tuple[NDArray, ...]]


class Sweep:
    """One sweep, with the cells of a dyadic grid as its smallest.

    A tree counts as all region until its stage comes, and a stage ends only when no box outside the region
    can fail or step into it. So the order of the stages matters to the result, but not to its truth.
    """

    def __init__(self, ground: Ground, grid: DyadicGrid) -> None:
        self._ground = ground
        self.regions = Regions(grid, ground.stepper.modes.trees, ground.every_action)
        self.work = 0
        """In boxes tested."""
        self.volumes: list[float] = []
        """After each pass that made it grow, the region's size in the open stage, in domains."""
        self.finished = False
        self.spares_the_start = True
        """Whether no initial state is in the region so far."""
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
        self._ground.budget.check_memory(_BYTES_PER_SAVED_NODE * regions.size)
        nodes = slice(1, regions.size)
        labels = np.where(regions.marks[nodes] == OUTSIDE, np.int32(0), np.int32(NO_LABEL))
        blocking = np.zeros(len(labels), np.bool_)
        return Grid(modes.planted(), *regions.forest(), regions.notes[nodes], labels, blocking)

    def _all_passes(self) -> Iterator[bool]:
        for trees in self._ground.stages:
            self.regions.open(trees)
            self._narrowed, self._volume = np.empty(0, np.bool_), 0.0
            self._grow(trees, partial(self._spread, _test_states, (self._ground.stepper, self.regions.grid)))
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
            self._ground.budget.check_memory(_BYTES_PER_BOX * len(level.nodes) + 8 * regions.size)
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
            lower, upper = (np.tile(corner, (len(starts), 1)) for corner in self._ground.initial_box)
            self.spares_the_start &= not regions.meet(lower, upper, starts, INSIDE).any()
        return volume > 0

    def _threatened(self, level: _Level, threat: int) -> tuple[Bools, Bools]:
        ground, regions, places = self._ground, self.regions, level.nodes - self.regions.first_open
        self._narrowed = grown(self._narrowed, regions.size - regions.first_open, False)
        shared = ground.stepper, ground.verifier, regions, threat
        known = regions.notes[level.nodes], self._narrowed[places]
        some, whole, regions.notes[level.nodes] = self._spread(_test_steps, shared, level, *known)
        self._narrowed[places] = True
        return some, whole

    def _spread(self, test: _Piecework, shared: object, level: _Level, *columns: NDArray) -> list[NDArray]:
        """The test's results for a whole level. The workers say how many of its pieces travel together."""
        workers, count = self._ground.workers, len(level.nodes)
        slices = even_slices(count, 1 if count < _SMALL_LEVEL else 2 * -(-count // (2 * _PIECE)))
        pieces = [(level.take(rows), *(column[rows] for column in columns)) for rows in slices]
        trips = even_slices(len(pieces), min(len(pieces), len(workers.pieces(count))))
        results: list[tuple[NDArray, ...]] = []
        for some in workers.map(_each, shared, [(test, pieces[trip]) for trip in trips]):
            results += some
            self._ground.budget.check()
        return [np.concatenate(parts) for parts in zip(*results, strict=True)]


def _each(shared: object, test: _Piecework, pieces: list[tuple]) -> list[tuple[NDArray, ...]]:
    return [test(shared, *piece) for piece in pieces]


def _test_states(shared: tuple[Stepper, DyadicGrid], level: _Level) -> tuple[Bools, Bools]:
    """Which boxes may hold a bad state or one where the property is undefined, and which are all bad."""
    stepper, grid = shared
    tests = stepper.tests(Boxes.of(*grid.boxes(level.codes, level.depth)), stepper.modes.values(level.trees))
    return tests.upper[:, 0] != 0, tests.lower[:, 0] == 1


def _test_steps(
    shared: tuple[Stepper, NativeVerifier | None, Regions, int],
    level: _Level,
    actions: NDArray[np.unsignedinteger],
    narrowed: Bools,
) -> tuple[Bools, Bools, NDArray[np.unsignedinteger]]:
    """Which boxes may fail or step to a cell with the mark `threat`; from which no step leads outside the
    region; and their actions."""
    stepper, verifier, regions, threat = shared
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
