"""The one rule for successors, by the R-tree and by the compiled descent; and rows of the graph in bulk."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.typing import NDArray

from partition import OverlapIndex
from partition.arrays import Bools, Ids, Ints
from partition.descent import cover
from reach.bounds.affine import Boxes
from reach.engine.space.graph import Graph
from reach.engine.space.space import Space
from reach.engine.step.stepper import FAILS, Flag, Flags, Steps
from reach.errors import InputError
from reach.queries.results import CellGraph

TO_GOAL = int(Flag.ARRIVES | Flag.IN_GOAL)
_PIECE = 1 << 16


class QuerySpace(Space):
    """A space that leaves out each successor whose part of the image is wholly in the goal.

    The engine keeps those edges, which cost a proof nothing, to save a test on every one of them.
    """

    def successors(
        self, cells: Ids, skip: Callable[[], Bools | None] = lambda: None
    ) -> Iterator[tuple[Ids, Flags, Ints, Ids]]:
        for piece, flags, offsets, found in super().successors(cells, skip):
            arriving = np.flatnonzero(flags & Flag.ARRIVES)
            if len(arriving) and len(found):
                steps = self.steps(piece[arriving])
                starts, met = cover(self.partition, steps.images, steps.tree)
                images = _owners(starts)
                needed = _pairs(arriving[steps.owner[images]], met)[~self.in_goal(steps, images, met)]
                owners = _owners(offsets)
                keep = flags[owners] & Flag.ARRIVES == 0
                keep[~keep] = np.isin(_pairs(owners[~keep], found[~keep]), needed)
                offsets, found = np.concatenate([[0], keep.cumsum()])[offsets], found[keep]
            yield piece, flags, offsets, found

    def in_goal(self, steps: Steps, images: NDArray[np.intp], cells: Ids) -> Bools:
        """Pair by pair: whether the part of an image's box in a cell is wholly in the goal."""
        lower = np.maximum(steps.images.lower[images], self.partition.lower[cells])
        upper = np.minimum(steps.images.upper[images], self.partition.upper[cells])
        return self.stepper.tests(Boxes.of(lower, upper), self.boxes(cells)[1]).lower[:, 1] == 1


def successors_of_one(
    space: QuerySpace, steps: Steps, index: Callable[[int], OverlapIndex] | None
) -> list[int]:
    """The successors of the one cell that `steps` is about, ascending: from each tree's R-tree, or with no
    index by the descent."""
    if index is None:
        searches = [(np.arange(len(steps.tree)), *cover(space.partition, steps.images, steps.tree))]
    else:
        by_tree = {tree: np.flatnonzero(steps.tree == tree) for tree in set(steps.tree.tolist()) - {-1}}
        searches = [
            (chosen, *index(tree).cover(steps.images.take(chosen))) for tree, chosen in by_tree.items()
        ]
    found: set[int] = set()
    for chosen, offsets, cells in searches:
        if steps.flags.item(0) & Flag.ARRIVES:
            cells = cells[~space.in_goal(steps, chosen[_owners(offsets)], cells)]
        found.update(cells.tolist())
    return sorted(found)


def gather(graph: Graph, cells: Ids, limit: int | None = None) -> tuple[Ints, Ids]:
    """The rows of these cells, one after another, as offsets and successors. Missing rows are computed."""
    graph.expand(np.unique(cells))
    start, degree, edges = graph.rows
    counts = degree[cells]
    offsets = np.concatenate([[0], counts.cumsum(dtype=np.int64)])
    if limit is not None and offsets[-1] > limit:
        message = f"they have {offsets[-1]:,} successors in all, and the limit is {limit:,}"
        raise InputError(message, where="points", remedy="Ask about fewer points at once.")
    found = np.empty(offsets[-1], np.int32)
    for first in range(0, len(cells), _PIECE):  # In pieces, as sorting takes several times the edges' memory.
        piece = slice(first, first + _PIECE)
        span = offsets[first], offsets[min(first + _PIECE, len(cells))]
        places = np.repeat(start[cells[piece]] - offsets[:-1][piece], counts[piece]) + np.arange(*span)
        owners = np.repeat(np.arange(len(counts[piece])), counts[piece])
        found[slice(*span)] = np.sort(_pairs(owners, edges[places])) & 0xFFFFFFFF
    return offsets, found


def whole_graph(graph: Graph, cells: Ids, nodes: int) -> CellGraph:
    """The graph among the first `nodes` ids, of which these are the cells."""
    offsets, found = gather(graph, cells)
    counts, unexplored, flags = (
        np.zeros(nodes, np.int64),
        np.zeros(nodes, np.bool_),
        np.zeros(nodes, np.uint8),
    )
    counts[cells], flags[cells] = np.diff(offsets), graph.flags[cells]
    if len(beyond := np.flatnonzero(found >= nodes)):
        owners = cells[np.searchsorted(offsets, beyond, side="right") - 1]
        np.subtract.at(counts, owners, 1)
        unexplored[owners], found = True, np.delete(found, beyond)
    indptr = np.concatenate([[0], counts.cumsum()])
    return CellGraph(cells, indptr, found, flags & TO_GOAL != 0, flags & int(FAILS) != 0, unexplored)


def _owners(offsets: Ints) -> NDArray[np.intp]:
    return np.repeat(np.arange(len(offsets) - 1), np.diff(offsets))


def _pairs(rows: NDArray[np.integer], cells: Ids) -> Ints:
    return rows.astype(np.int64) << 32 | cells
