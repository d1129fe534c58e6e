"""The sets R_t of Julian and Kochenderfer's Algorithm 1: R_0 covers the initial set, and R_t+1 holds the
successors of R_t."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools, Ids
from partition.jit import lean_kernel
from reach.engine.space.graph import Graph
from reach.engine.space.space import Space
from reach.engine.step.stepper import Flag
from reach.errors import InputError
from reach.parallel.workers import grown

MAX_SETS = 100_000
_MAX_MODES = 100_000


class ReachableSets:
    """Each set follows from the one before, so after the first repeat nothing is left to compute."""

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._sets: list[bytes] = []
        self._step_of: dict[bytes, int] = {}
        self._seen = np.empty(0, np.bool_)
        self._next = np.empty(0, np.int32)
        self.sizes: list[int] = []
        self.repeats_from: int | None = None
        """Once known: the step whose set comes again after the last one. The empty set repeats itself."""

    def advance(self, step: int) -> bool:
        """Compute one more set if this step needs it, and say whether it did."""
        if self.repeats_from is not None or step < len(self._sets):
            return False
        if len(self._sets) > MAX_SETS:
            raise InputError(
                f"the reachable sets have neither emptied nor repeated after {MAX_SETS:,} steps",
                remedy="Ask for an earlier step.",
            )
        cells = self._after(_unpack(self._sets[-1])) if self._sets else self._first()
        packed = _pack(cells := np.sort(cells))
        self._graph.space.budget.check_memory(len(packed))
        if packed in self._step_of:
            self.repeats_from = self._step_of[packed]
        else:
            self._step_of[packed] = len(self._sets)
            self._sets.append(packed)
            self.sizes.append(len(cells))
        return True

    def cells(self, step: int) -> Ids:
        """R_step, ascending, once `advance` has nothing more to do for it."""
        if step >= len(self._sets):
            assert self.repeats_from is not None
            step = self.repeats_from + (step - self.repeats_from) % (len(self._sets) - self.repeats_from)
        return _unpack(self._sets[step])

    def _first(self) -> Ids:
        return self._graph.space.initial_cells()

    def _after(self, cells: Ids) -> Ids:
        self._graph.expand(cells)
        unbounded = cells[self._graph.flags[cells] & Flag.UNDEFINED != 0]
        anywhere = _all_that_may_follow(self._graph.space, unbounded) if len(unbounded) else None
        nodes = self._graph.space.partition.node_count
        self._seen, self._next = grown(self._seen, nodes, False), grown(self._next, nodes, 0)
        found = self._next[: _union(*self._graph.rows, cells, self._seen, self._next)]
        return found if anywhere is None else np.union1d(found, anywhere)


def _all_that_may_follow(space: Space, cells: Ids) -> Ids:
    """Every cell of each mode that may follow these cells.

    An image that may be undefined has no bounds and so no edges, yet most of the cell's runs may go on.
    """
    modes, partition = space.modes, space.partition
    if modes.fixed:
        targets = np.unique(modes.target[np.unique(partition.tree[cells])])
        rows = modes.table.rows[targets]
    else:
        ranges = [range(v.lower, v.upper + 1) for v in space.problem.discrete]
        if math.prod(map(len, ranges)) > _MAX_MODES:
            raise InputError(
                f"a step from cell {cells[0]} may be undefined, so the reachable set after it has no bound",
                remedy="Ask for an earlier step, or use a run with smaller cells there.",
            )
        rows = np.array(list(itertools.product(*ranges)), np.float64)
    space.plant(rows)
    return np.flatnonzero((partition.child < 0) & np.isin(partition.tree, modes.trees_of(rows))).astype(
        np.int32
    )


def _pack(cells: Ids) -> bytes:
    """The ids or a bitmap of them, whichever is shorter. Equal sets give equal bytes."""
    if not len(cells) or 32 * len(cells) < cells[-1]:
        return cells.astype(np.int32).tobytes() + b"i"
    marks = np.zeros(cells[-1] + 1, np.bool_)
    marks[cells] = True
    return np.packbits(marks).tobytes() + b"b"


def _unpack(packed: bytes) -> Ids:
    data = np.frombuffer(packed, np.uint8)[:-1]
    if packed.endswith(b"i"):
        return data.view(np.int32).copy()
    return np.flatnonzero(np.unpackbits(data).view(np.bool_)).astype(np.int32)


@lean_kernel
def _union(start: NDArray[np.uint32], degree: Ids, edges: Ids, cells: Ids, seen: Bools, out: Ids) -> int:
    """List each successor of the cells once in `out`, and return how many. `seen` starts and ends clear."""
    count = 0
    for cell in cells:
        for k in range(start[cell], start[cell] + degree[cell]):
            after = edges[k]
            if not seen[after]:
                seen[after], out[count] = True, after
                count += 1
    for k in range(count):
        seen[out[k]] = False
    return count
