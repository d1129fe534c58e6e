"""The cells of a grid, rebuilt from its cuts, and an R-tree that finds those with too high a label."""

from __future__ import annotations

import threading
from collections.abc import Sequence

import numpy as np
from rtree import index

from reach.checker.arithmetic.intervals import Array
from reach.checker.work import distinct, require
from reach.model.problem import Problem
from reach.runs.trees import Trees

FORBIDDEN = 2**31 - 1
"""The label of a cell that has none: above every limit."""
_ENTRIES_PER_INDEX = 1 << 12


class Tiling:
    """The box `lo`, `hi` (axes, nodes) and the `tree` of each node, confirmed to tile each mode's domain.

    Two halves of a box cut strictly inside tile it. So the cells tile the domain, with no gap and no overlap,
    if every node is reached exactly once.
    """

    def __init__(self, problem: Problem, grid: Trees, box: Sequence[tuple[float, float]] = ()) -> None:
        """`box` has the range of each variable, if what is tiled is not the domain."""
        self.grid, nodes, trees = grid, len(grid.child), len(grid.roots)
        fits = len(grid.axis) == len(grid.cut) == nodes
        require(fits and grid.modes.shape == (trees, len(problem.discrete)), "the grid's arrays do not fit")
        self.trees = {tuple(mode): tree for tree, mode in enumerate(grid.modes.tolist())}
        require(len(self.trees) == trees, "two trees have the same mode, so their cells overlap")
        for variable, values in zip(problem.discrete, grid.modes.T, strict=True):
            require((variable.lower <= values) & (values <= variable.upper), "a mode is out of its range")
        box = box or [(variable.lower, variable.upper) for variable in problem.state]
        self.floor, self.ceiling = np.array(box, float).T[:, :, None]
        self.lo, self.hi = np.empty((2, len(problem.state), nodes))
        self.tree = np.full(nodes, -1, np.int32)
        self.levels: list[Array] = []
        """The nodes that are cut, by depth."""
        level, tree, reached = grid.roots, np.arange(trees), 0
        lo, hi = self.floor.repeat(trees, 1), self.ceiling.repeat(trees, 1)
        while len(level):
            reached += len(level)
            require((level >= 0) & (level < nodes), "a cell is missing: a node has a child that is not there")
            self.lo[:, level], self.hi[:, level], self.tree[level] = lo, hi, tree
            require(reached <= nodes, "cells overlap: a node is reached twice")
            inner = grid.child[level] >= 0
            parents, lo, hi = level[inner], lo[:, inner], hi[:, inner]
            axis, cut, rows = grid.axis[parents], grid.cut[parents], np.arange(len(parents))
            require((axis >= 0) & (axis < len(lo)), "a cut is along no variable")
            inside = (lo[axis, rows] < cut) & (cut < hi[axis, rows])
            require(inside, "cells overlap or are empty: a cut is not strictly inside its node")
            lo, hi, tree = lo.repeat(2, 1), hi.repeat(2, 1), tree[inner].repeat(2)
            hi[axis, 2 * rows] = lo[axis, 2 * rows + 1] = cut
            level = (grid.child[parents, None] + np.arange(2)).ravel()
            self.levels.append(parents)
        require(self.tree >= 0, "the cells do not tile the domain: a node belongs to no tree")

    def fold(self, values: Array, function: np.ufunc) -> Array:
        """For each node, the function over the values of the cells below it."""
        values = values.copy()
        for parents in reversed(self.levels):
            lower = self.grid.child[parents]
            values[parents] = function(values[lower], values[lower + 1])
        return values

    def find(self, modes: Array) -> Array:
        """The tree of each mode (variables, rows), or -1."""
        first, place = distinct(modes, modes.shape[1])
        return np.array([self.trees.get(tuple(mode), -1) for mode in modes[:, first].T.tolist()], int)[place]


class LabelIndex:
    """R-trees over the state and the tree's number. A subtree whose cells all have one label is one entry."""

    def __init__(self, tiling: Tiling, labels: Array) -> None:
        self.tiling, grid = tiling, tiling.grid
        self.highest, self.lowest = tiling.fold(labels, np.maximum), tiling.fold(labels, np.minimum)
        even = self.highest == self.lowest
        mixed = grid.child[~even]
        entries = np.concatenate([grid.roots, mixed, mixed + 1])
        entries = entries[even[entries]]
        self.entries = entries[np.argsort(tiling.tree[entries], kind="stable")]
        # Small trees share an R-tree, and each R-tree is built when it is first asked.
        starts = np.searchsorted(tiling.tree[self.entries], np.arange(len(grid.roots)))
        _, first, self.block = np.unique(starts // _ENTRIES_PER_INDEX, return_index=True, return_inverse=True)
        self.starts = np.append(starts[first], len(entries))
        self.locks = [threading.Lock() for _ in first]
        self.indexes: dict[int, index.Index] = {}

    def __getstate__(self) -> dict[str, object]:
        """A copy on another machine builds R-trees of its own."""
        return vars(self) | {"locks": None, "indexes": {}}

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update(state)
        self.locks = [threading.Lock() for _ in self.starts[1:]]

    def above(self, limit: Array, tree: Array, lo: Array, hi: Array) -> tuple[Array, Array]:
        """Pairs of a row and a node that meets its box and whose cells have labels above its limit.

        The boxes lie in the domain. One that is covered by subtrees with no such cell has no pair.
        """
        rows = self._doubtful(limit, tree, lo, hi)
        rows = rows[np.argsort(self.block[tree[rows]], kind="stable")]
        mins, maxs = (np.column_stack([*ends[:, rows], tree[rows]]) for ends in (lo, hi))
        blocks, starts = np.unique(self.block[tree[rows]], return_index=True)
        nodes, counts = [np.zeros(0, int)], np.zeros(len(rows), int)
        for block, part in zip(blocks, map(slice, starts, [*starts[1:], None]), strict=True):
            with self.locks[block]:
                found, counts[part] = self._index(block).intersection_v(mins[part], maxs[part])
            nodes.append(found)
        row, node = rows.repeat(counts), np.concatenate(nodes)
        high = self.highest[node] > limit[row]
        return row[high], node[high]

    def _doubtful(self, limit: Array, tree: Array, lo: Array, hi: Array) -> Array:
        """The rows worth a query, which costs far more than a walk down the subtrees with a high label."""
        grid, doubtful = self.tiling.grid, np.zeros(len(tree), bool)
        rows, node, lo, hi = np.arange(len(tree)), grid.roots[tree], lo.ravel(), hi.ravel()
        while len(rows):
            allowed = limit[rows]
            doubtful[rows[self.lowest[node] > allowed]] = True
            mixed = (self.highest[node] > allowed) & ~doubtful[rows]
            rows, node = rows[mixed], node[mixed]
            child, cut, at = grid.child[node], grid.cut[node], grid.axis[node] * np.intp(len(tree)) + rows
            lower = lo[at] < cut
            upper = ~lower | (hi[at] > cut)
            rows, node = np.append(rows[lower], rows[upper]), np.append(child[lower], child[upper] + 1)
        return np.flatnonzero(doubtful)

    def _index(self, block: int) -> index.Index:
        if block not in self.indexes:
            nodes, tiling = self.entries[self.starts[block] : self.starts[block + 1]], self.tiling
            mins, maxs = (
                np.column_stack([*ends[:, nodes], tiling.tree[nodes]]) for ends in (tiling.lo, tiling.hi)
            )
            options = index.Property(dimension=mins.shape[1], near_minimum_overlap_factor=8)
            options.leaf_capacity, options.index_capacity, options.fill_factor = 32, 32, 0.95
            self.indexes[block] = index.Index((nodes, mins, maxs), properties=options)
        return self.indexes[block]
