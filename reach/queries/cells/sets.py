"""The sets R_t of Julian and Kochenderfer's Algorithm 1: R_0 covers the initial set, and R_t+1 holds the
successors of R_t."""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Ids
from partition.jit import lean_kernel
from partition.vectors import lowest_bit
from reach.engine.space.graph import Graph
from reach.engine.space.space import Space
from reach.engine.step.stepper import Flag
from reach.errors import InputError
from reach.parallel.workers import grown

Bits = NDArray[np.uint64]
"""A set of cells: bit k of word j is for the id 64 j + k."""

MAX_SETS = 100_000
_MAX_MODES = 100_000


class ReachableSets:
    """Each set follows from the one before, so after the first repeat nothing is left to compute.

    Neighbouring sets are mostly alike, so a step looks only at the cells that have come or gone.
    """

    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self._sets: list[bytes] = []
        self._step_of: dict[bytes, int] = {}
        self._last, self._counted, self._reached = (np.empty(0, np.uint64) for _ in range(3))
        """The last set; the cells whose edges are in `_edges_into`; and the cells with any such edge."""
        self._edges_into = np.empty(0, np.int32)
        self._unbounded = np.empty(0, np.int32)
        """Those of the counted cells whose step may be undefined."""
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
        bits = self._after_last() if self._sets else self._bits(self._first())
        packed = _pack(bits)
        self._graph.space.budget.check_memory(len(packed))
        self._last = bits
        if packed in self._step_of:
            self.repeats_from = self._step_of[packed]
        else:
            self._step_of[packed] = len(self._sets)
            self._sets.append(packed)
            self.sizes.append(_size(bits))
        return True

    def cells(self, step: int) -> Ids:
        """R_step, ascending, once `advance` has nothing more to do for it."""
        if step >= len(self._sets):
            assert self.repeats_from is not None
            step = self.repeats_from + (step - self.repeats_from) % (len(self._sets) - self.repeats_from)
        return _unpack(self._sets[step])

    def _first(self) -> Ids:
        return self._graph.space.initial_cells()

    def _after_last(self) -> Bits:
        graph, last, counted = self._graph, self._fitted(self._last), self._fitted(self._counted)
        come, gone = _ids(last & ~counted), _ids(counted & ~last)
        graph.expand(come)
        self._reached = self._fitted(self._reached)
        self._edges_into = grown(self._edges_into, graph.space.partition.node_count, 0)
        _count_edges(*graph.rows, come, 1, self._edges_into, self._reached)
        _count_edges(*graph.rows, gone, -1, self._edges_into, self._reached)
        self._counted, undefined = last, come[graph.flags[come] & Flag.UNDEFINED != 0]
        if len(self._unbounded) or len(undefined):
            self._unbounded = np.union1d(np.setdiff1d(self._unbounded, gone), undefined)
        if not len(self._unbounded):
            return self._reached.copy()
        return self._bits(_all_that_may_follow(graph.space, self._unbounded)) | self._fitted(self._reached)

    def _fitted(self, bits: Bits) -> Bits:
        """With a bit for every node. New modes add nodes."""
        missing = -(-self._graph.space.partition.node_count // 64) - len(bits)
        return np.concatenate([bits, np.zeros(missing, np.uint64)]) if missing else bits

    def _bits(self, cells: Ids) -> Bits:
        marks = np.zeros(-(-self._graph.space.partition.node_count // 64) * 64, np.bool_)
        marks[cells] = True
        return np.packbits(marks, bitorder="little").view("<u8").astype(np.uint64)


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


def _pack(bits: Bits) -> bytes:
    """The ids or their bits, whichever is shorter. Equal sets give equal bytes."""
    used = len(bits) - int((bits[::-1] != 0).argmax())
    if _size(bits) < 2 * used:
        return _ids(bits).tobytes() + b"i"
    return bits[:used].tobytes() + b"b"


def _unpack(packed: bytes) -> Ids:
    data = np.frombuffer(packed, np.uint8)[:-1].copy()
    return data.view(np.int32) if packed.endswith(b"i") else _ids(data.view(np.uint64))


def _size(bits: Bits) -> int:
    return int(np.bitwise_count(bits).sum())


def _ids(bits: Bits) -> Ids:
    _list_bits(bits, cells := np.empty(_size(bits), np.int32))
    return cells


@lean_kernel
def _list_bits(bits: Bits, out: Ids) -> None:
    count = 0
    for k in range(len(bits)):
        word = bits[k]
        while word:
            out[count] = 64 * k + np.int64(lowest_bit(word))
            word, count = word & (word - np.uint64(1)), count + 1


@lean_kernel
def _count_edges(
    start: NDArray[np.uint32], degree: Ids, edges: Ids, cells: Ids, change: int, into: Ids, reached: Bits
) -> None:
    """Count these cells' edges in (1) or out (-1), and keep the bits of the cells whose count is not zero."""
    for cell in cells:
        for k in range(start[cell], start[cell] + degree[cell]):
            after = np.uint64(edges[np.uint64(k)])
            before = into[after]
            into[after] = before + change
            if before == 0 or before + change == 0:
                reached[after >> np.uint64(6)] ^= np.uint64(1) << (after & np.uint64(63))
