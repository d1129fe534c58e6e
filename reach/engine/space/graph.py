"""The cell graph. Rows are computed when a search first needs them, and kept until a split touches them."""

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools, Ids
from partition.descent import full_subtrees
from reach.engine.budget import Stopped
from reach.engine.space import lists, passes
from reach.engine.space.space import Space
from reach.parallel.workers import even_slices, grown

_MAX_EDGES = 2**32 - 1
_SPARE_EDGES = 2**24
"""Room for this many is kept from round to round, as fresh memory is slow to touch."""
_FEW_EDGES = 2**18
_SETTLE_FROM = 16_384
"""From this many nodes, all the threads first settle what they can, as Tarjan's algorithm has but one."""
_SETTLE_DEPTH = 4096


class Graph:
    """Arrays are indexed by node, and may be longer than the partition."""

    def __init__(self, space: Space) -> None:
        self.space = space
        self.clear()
        self._make_room()

    def clear(self) -> None:
        """Forget every row, and give the memory back."""
        self.flags = np.empty(0, np.uint8)
        self._start = np.empty(0, np.uint32)
        self._degree = np.empty(0, np.int32)
        self._edges = np.empty(1024, np.int32)
        self._used = self._room = 0
        """The edges in use, and those that the limit on memory has been asked about."""
        self._held: list[Ids] = []
        self._skip: Bools | None = None

    @property
    def rows(self) -> passes.Rows:
        """The argument that every pass starts with."""
        self._make_room()
        return passes.Rows(self._start, self._degree, self._edges)

    def successors(self, node: int) -> Ids:
        return self._edges[self._start[node] :][: max(self._degree[node], 0)].copy()

    def edge_count(self, nodes: Ids) -> int:
        return lists.total(self.space.threads, self._degree, nodes)

    def skip_settled(self) -> None:
        """Leave the cells that are settled at this moment out of the rows computed from now on."""
        partition = self.space.partition
        self._skip = full_subtrees(partition, self.space.labels[: partition.node_count] >= 0)

    def expand(self, cells: Ids) -> None:
        """Compute the rows that these cells lack."""
        self._make_room()
        cells = lists.lacking(self.space.threads, self._degree, cells)
        for piece, flags, offsets, found in self.space.successors(cells, self._skipped):
            if (used := self._used + len(found)) > self._room:
                self._make_room_for_edges(used)
            rows = passes.Rows(self._start, self._degree, self._edges)
            passes.add_rows(rows, self.flags, self._used, piece, flags, offsets, found)
            self._used = used
            self._held.append(piece)

    def unsettled(self, nodes: Ids) -> Ids:
        return lists.lacking(self.space.threads, self.space.labels, nodes)

    def explore(self, seeds: Ids) -> Ids:
        """The unsettled cells that paths from the seeds lead to, seeds included, ascending and with rows."""
        space = self.space
        waiting = self.unsettled(seeds)
        self.expand(waiting)
        if len(seeds) == len(space.partition) and (seeds[1:] > seeds[:-1]).all():  # No other cell is left.
            return waiting
        seen = self.by_node(False)
        seen[waiting] = True
        queue = np.empty(0, np.int32)
        while len(waiting):
            seen = grown(seen, space.partition.node_count, False)
            queue = queue if len(queue) >= len(seen) else np.empty(len(seen), np.int32)
            _, count = passes.spread(self.rows, space.labels, seen, waiting, queue)
            waiting = np.sort(queue[:count])
            self.expand(waiting)
        return lists.marked(self.space.threads, seen)

    def classify(self, nodes: Ids) -> NDArray[np.uint8]:
        """Settle those of the explored nodes that can be, and return the marks of the others, by node."""
        space, marks = self.space, self.by_node(np.uint8(0))
        rows, ranked = (self.rows, self.flags), space.problem.reach is not None

        def settle(some: Ids) -> None:
            path = np.empty((_SETTLE_DEPTH, 3), np.int32)
            passes.settle(*rows, some, ranked, space.labels, self.by_node(False), path)

        if len(nodes) >= _SETTLE_FROM:
            parts = even_slices(len(nodes), space.threads.count)
            space.threads.each(settle, [(nodes[part],) for part in parts])
            nodes = self.unsettled(nodes)
        work = self.by_node(np.int32(0)), np.empty(len(nodes), np.int32), np.empty((len(nodes), 3), np.int32)
        passes.classify(*rows, nodes, ranked, space.labels, marks, work)
        return marks

    def distances_from(self, seeds: Ids, rows: passes.Rows | None = None) -> tuple[Ids, Ids]:
        """By node: the fewest steps from a seed along known rows, or -1; and the node before it."""
        distance, before = self.by_node(np.int32(-1)), self.by_node(np.int32(0))
        passes.distances(rows or self.rows, seeds, distance, before, self.by_node(np.int32(0)))
        return distance, before

    def distances_to(self, targets: Ids, nodes: Ids) -> Ids:
        """By node: the fewest steps to a target along the rows of these nodes, or -1."""
        edges = self.edge_count(nodes)
        self.space.budget.check_memory(4 * edges + 24 * self.space.partition.node_count)
        back = passes.Rows(self.by_node(np.uint32(0)), self.by_node(np.int32(0)), np.empty(edges, np.int32))
        passes.reverse(self.rows, nodes, back)
        return self.distances_from(targets, back)[0]

    def retain(self, keep: Bools) -> None:
        """After splits: forget the rows that they touched, and those of the nodes not marked in `keep`."""
        held = np.concatenate([np.empty(0, np.int32), *self._held])
        count, self._used = passes.retain(self.rows, self.space.partition.child, keep, held)
        self._held = [held[:count].copy()]
        if len(self._edges) > (size := self._used + _SPARE_EDGES):
            self._resize_edges(size)
            self._room = min(self._room, size)

    def by_node(self, fill: bool | np.generic) -> NDArray:
        nodes = self.space.partition.node_count
        return np.full(nodes, fill) if fill else np.zeros(nodes, type(fill))

    def _make_room_for_edges(self, count: int) -> None:
        if count > _MAX_EDGES:
            raise Stopped(f"the graph has over {_MAX_EDGES:,} edges", "Try a smaller initial set.")
        room = min(count + count // 16 + _FEW_EDGES, _MAX_EDGES)
        self.space.budget.check_memory(4 * (room - self._room))
        if len(self._edges) < room <= _SPARE_EDGES:
            edges = np.empty(_SPARE_EDGES, np.int32)  # It takes no memory until it is written.
            edges[: self._used], self._edges = self._edges[: self._used], edges
        elif len(self._edges) < room:
            self._resize_edges(room)
        self._room = room

    def _resize_edges(self, size: int) -> None:
        """In place, so that the edges are never held twice."""
        # NumPy would fill the new part of a writeable array with zeros, and hold the GIL meanwhile.
        self._edges.flags.writeable = False
        try:
            self._edges.resize(size, refcheck=False)
        finally:
            self._edges.flags.writeable = True

    def _skipped(self) -> Bools | None:
        nodes = self.space.partition.node_count
        if self._skip is not None:
            self._skip = grown(self._skip, nodes, False)
        return None if self._skip is None else self._skip[:nodes]

    def _make_room(self) -> None:
        nodes = self.space.partition.node_count
        self._start = grown(self._start, nodes, 0, self.space.threads)
        self._degree = grown(self._degree, nodes, -1, self.space.threads)
        self.flags = grown(self.flags, nodes, 0, self.space.threads)
