"""Sets of a dyadic grid's cells, as trees that store no box: a node takes about six bytes."""

from typing import Any

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from partition.arrays import Bools, Floats, Ids
from partition.descent import unite_upwards
from partition.dyadic import MAX_DEPTH, Codes, DyadicGrid
from partition.errors import PartitionError
from partition.forest import MAX_NODES
from partition.jit import lean_kernel

Marks = NDArray[np.uint8]

OUTSIDE, INSIDE, FRESH = 1, 2, 4
"""A node's marks: it holds a cell outside the region, one inside it, and one that has just joined it."""
_MIXED = OUTSIDE | INSIDE


class Regions:
    """A region for each tree. It is the whole domain until the tree is opened, and grows while it is open.

    Arrays are by node, and may be longer than `size`. The halves of a node have consecutive ids, above its
    own. `notes` are the caller's bits, which halves inherit and a merged node unites.
    """

    def __init__(self, grid: DyadicGrid, trees: int, notes: np.unsignedinteger[Any]) -> None:
        self.grid, self._blank = grid, notes
        self.roots = np.zeros(trees, np.int32)  # Node 0 stands for every tree that was never opened.
        self.child, self.marks = np.full(1, -1, np.int32), np.full(1, INSIDE, np.uint8)
        self.notes = np.full(1, notes)
        self.size = self.first_open = 1
        """Nodes from `first_open` on are those of the open trees."""
        self._open = self.roots[:0]

    def open(self, trees: Ids) -> None:
        """Make the regions of these trees empty."""
        self._open, self.first_open = trees, self.size
        self.roots[trees] = self._add(len(trees))
        self.notes[self.roots[trees]] = self._blank

    def halves(self, nodes: Ids) -> Ids:
        """The halves of open nodes, in order. A leaf among them is split, and must be outside its region."""
        leaves = nodes[self.child[nodes] < 0]
        new = self._add(2 * len(leaves))
        self.child[leaves], self.notes[new] = new[::2], self._blank
        halves = _both_halves(self.child[nodes])
        self.notes[halves] &= self.notes[nodes].repeat(2)
        return halves

    def join(self, nodes: Ids) -> None:
        """Add these open nodes to their regions as leaves. They are now the only fresh ones."""
        self.marks[self.first_open : self.size] &= _MIXED
        self.child[nodes], self.marks[nodes] = -1, INSIDE | FRESH
        unite_upwards(self.child, self.marks, self.first_open, self.size)

    def close(self) -> None:
        """Merge each subtree of the open trees that is all inside. The cuts outside stay, as evidence."""
        first, stop = self.first_open, self.size
        unite_upwards(self.child, self.notes, first, stop)
        kept, level = [], self.roots[self._open]
        while len(level):
            kept.append(level)
            level = _both_halves(self.child[level[self._stays_split(level)]])
        old = np.concatenate(kept)
        new = slice(first, first + len(old))
        inner = self._stays_split(old)
        self.marks[new], self.notes[new] = self.marks[old] & _MIXED, self.notes[old]
        self.child[new] = np.where(inner, first + len(self._open) + 2 * (np.cumsum(inner) - 1), -1)
        self._open, self.first_open, self.size = self._open[:0], new.stop, new.stop

    def meet(self, lower: Floats, upper: Floats, trees: Ids, wanted: int) -> Marks:
        """For each box, those of the wanted marks that the cells which cover it have in its tree.

        A tree of -1 has none. FRESH may be reported for any cell of a subtree that is all inside.
        """
        grid, found = self.grid, np.empty(len(trees), np.uint8)
        stack = np.empty((MAX_DEPTH + 1, 3), np.uint64)
        forest = self.roots, self.child, self.marks, grid.bits, grid.fields
        _meet(*forest, *grid.ranges(lower, upper), trees, wanted, stack, found)
        return found

    def forest(self) -> tuple[Ids, Ids, NDArray[np.int8], Floats]:
        """The arrays of `Partition.from_arrays`, once every tree is closed. Its node n is node n + 1 here."""
        if len(self._open) or not self.roots.all():
            raise PartitionError("a tree is still open, or was never opened")
        grid, child = self.grid, np.maximum(self.child[1 : self.size] - 1, -1)
        axis, cut = np.zeros(len(child), np.int8), np.zeros(len(child))
        nodes, codes = self.roots - 1, np.zeros(len(self.roots), np.uint64)
        for depth in range(grid.depth):
            nodes, codes = nodes[inner := child[nodes] >= 0], codes[inner]
            axis[nodes], cut[nodes] = grid.axes[depth], grid.cuts(codes, depth)
            nodes, codes = _both_halves(child[nodes]), grid.halves(codes, depth)
        return self.roots - 1, child, axis, cut

    def _stays_split(self, nodes: Ids) -> Bools:
        return (self.child[nodes] >= 0) & (self.marks[nodes] & OUTSIDE != 0)

    def _add(self, count: int) -> Ids:
        first, stop = self.size, self.size + count
        if stop > MAX_NODES:
            raise PartitionError(f"regions hold at most {MAX_NODES:,} nodes; use a coarser grid")
        if stop > len(self.child):
            for name in ("child", "marks", "notes"):
                larger = np.zeros(stop + stop // 4, getattr(self, name).dtype)
                larger[:first] = getattr(self, name)[:first]
                setattr(self, name, larger)
        self.child[first:stop], self.marks[first:stop], self.size = -1, OUTSIDE, stop
        return np.arange(first, stop, dtype=np.int32)


def _both_halves(lower: Ids) -> Ids:
    halves = lower.repeat(2)
    halves[1::2] += 1
    return halves


@lean_kernel
def _meet(
    roots: Ids, child: Ids, marks: Marks, bits: Codes, fields: Codes,
    first: Codes, last: Codes, trees: Ids, wanted: int, stack: Codes, found: Marks,
) -> None:  # fmt: skip
    """A walk in depth, which passes over any subtree that has no wanted mark left to find."""
    for n in range(len(trees)):
        missing, height = wanted, 0
        node, depth, code = u64(roots[max(trees[n], 0)]), u64(0), u64(0)
        while trees[n] >= 0 and first[n] <= last[n]:
            mark = marks[node]
            if mark & missing and mark & _MIXED == _MIXED:
                upper, field, half = code | bits[depth], fields[depth], u64(child[node])
                down, up = first[n] & field < upper & field, last[n] & field >= upper & field
                depth += u64(1)
                stack[height, 0], stack[height, 1], stack[height, 2] = half + u64(1), depth, upper
                height += down & up
                node, code = half + u64(not down), code if down else upper
                continue
            missing &= ~mark
            if not (height and missing):
                break
            height -= 1
            node, depth, code = stack[height, 0], stack[height, 1], stack[height, 2]
        found[n] = wanted & ~missing
