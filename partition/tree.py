"""A partition: a forest, with the ways to make one and to find a point in it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from partition import grids
from partition.arrays import Spread
from partition.errors import PartitionError, as_floats, as_integers
from partition.forest import MAX_NODES, Forest, check_cuts


class Partition(Forest):
    """Trees whose leaves, the cells, each tile the same domain.

    A node's id never changes and is never reused. Children have greater ids than their parent, and the two
    halves have consecutive ids. The array properties are views: do not write to them, and fetch them again
    after a split. Any number of threads may read a partition while none changes it.

    >>> grid = Partition([0, 0], [4, 1])
    >>> grid.split([0]).tolist()
    [[1, 2]]
    >>> grid.cell(2)
    Cell(id=2, lower=(2.0, 0.0), upper=(4.0, 1.0))
    """

    @classmethod
    def uniform(cls, lower: ArrayLike, upper: ArrayLike, counts: ArrayLike, trees: int = 1) -> "Partition":
        """A regular grid with `counts` cells along each axis. An axis of zero width gets one."""
        partition = cls(lower, upper, trees)
        partition.split_at(grids.even_cuts(partition, counts))
        return partition

    @classmethod
    def from_boxes(
        cls,
        domain_lower: ArrayLike,
        domain_upper: ArrayLike,
        lower: ArrayLike,
        upper: ArrayLike,
        trees: ArrayLike | None = None,
    ) -> "Partition":
        """The partition whose cells are the given boxes, which tile the domain once for each tree.

        `trees` holds each box's tree. Ids are handed out afresh: `locate(lower, trees)` gives each box's id.
        """
        partition = cls(domain_lower, domain_upper, 0)
        grids.grow_to_boxes(partition, lower, upper, trees)
        return partition

    @classmethod
    def from_arrays(
        cls,
        lower: ArrayLike,
        upper: ArrayLike,
        roots: ArrayLike,
        child: ArrayLike,
        axis: ArrayLike,
        cut: ArrayLike,
    ) -> "Partition":
        """The partition of the domain [lower, upper] with these arrays, which are checked and not trusted."""
        self = cls(lower, upper, 0)
        self._cut = as_floats(cut, "cut").copy()
        count = self._cut.size
        self._child = as_integers(child, "child", -1, min(count, MAX_NODES) - 1).copy()
        self._axis = as_integers(axis, "axis", -1, self.dims, np.int8).copy()
        self.roots = as_integers(roots, "roots", 0, count).copy()
        if self.roots.ndim != 1 or not self._child.shape == self._axis.shape == self._cut.shape == (count,):
            raise PartitionError(
                "roots must be a flat array, and child, axis and cut flat arrays of one length"
            )
        _check_forest(self.roots, self._child, self._axis)
        leaves = self._child < 0
        self._axis[leaves], self._cut[leaves] = 0, 0.0
        self.node_count = count
        self._lower, self._upper = np.empty((count, self.dims)), np.empty((count, self.dims))
        self._tree = np.empty(count, np.int32)
        self._rebuild_boxes()
        return self

    def split_at(
        self,
        cut_points_per_axis: Sequence[ArrayLike],
        ids: ArrayLike | None = None,
        spread: Spread | None = None,
    ) -> np.ndarray:
        """Split cells (by default, all) until no cut point is strictly inside one; keep the trees balanced.

        Returns the cells that now tile the given ones, ascending. A cell that needed no cut is among them.
        `spread(function, pieces)` may share large work among threads: it calls function(*piece) for each.
        """
        cells = self.cells() if ids is None else self.checked_ids(ids, distinct_cells=True)
        return grids.split_at(self, cut_points_per_axis, cells, spread)

    def locate(self, points: ArrayLike, trees: ArrayLike | None = None) -> np.ndarray:
        """The cell of each point in its tree (by default, the first); -1 outside the domain or for NaN.

        A point on an edge belongs to the upper cell, and the top of the domain belongs to the top cell.
        """
        from partition.descent import locate  # Here, so that the rest of the class works without Numba.

        return locate(self, points, trees)

    def _rebuild_boxes(self) -> None:
        """Derive every node's box and tree from the cuts, a level at a time."""
        level = self.roots.astype(np.intp)
        self._lower[level], self._upper[level] = self.domain_lower, self.domain_upper
        self._tree[level] = np.arange(len(level))
        # With a whole row as one item, NumPy copies boxes several times faster.
        row = np.dtype((np.void, 8 * self.dims))
        inherited = (self._lower.view(row)[:, 0], self._upper.view(row)[:, 0], self._tree)
        while len(level := level[self._child[level] >= 0]):
            halves, axes, cuts = self._child[level].astype(np.intp), self._axis[level], self._cut[level]
            low, high = self._extent(level, axes)
            check_cuts(level, axes, low, cuts, high)
            for array in inherited:
                array[halves] = array[halves + 1] = array[level]
            self._move_faces(halves, axes, cuts)
            level = np.stack([halves, halves + 1], axis=1).ravel()


def _check_forest(roots: np.ndarray, child: np.ndarray, axis: np.ndarray) -> None:
    """Refuse arrays in which a descent could loop, leave the arrays, or miss a node."""
    parents = np.flatnonzero(child >= 0)
    halves = child[parents]
    if (halves <= parents).any():
        raise PartitionError(f"node {parents[halves <= parents][0]} does not come before its halves")
    if (axis[parents] < 0).any():
        raise PartitionError(f"node {parents[axis[parents] < 0][0]} is split, but on no axis")
    named = np.zeros(len(child), bool)
    named[roots] = named[halves] = named[halves + 1] = True
    if len(roots) + 2 * len(halves) != len(child) or not named.all():
        raise PartitionError("the nodes do not form trees: each must be a root or have exactly one parent")
