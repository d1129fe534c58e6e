"""What is waiting to be split, and where the axes have been cut."""

from collections import deque

import numpy as np
from numpy.typing import ArrayLike
from sortedcontainers import SortedDict, SortedSet

from partition.errors import PartitionError, as_count, as_floats, as_integers, one_each
from partition.tree import Partition


class RefinementQueue:
    """Cell ids by priority: highest first, and in order of arrival within a priority.

    Each priority keeps whole arrays of ids, so the cost in Python grows with the number of distinct
    priorities and not with the number of cells. An id that is pushed twice comes out twice.

    >>> queue = RefinementQueue()
    >>> queue.push([7, 8, 9], [1, 5, 1])
    >>> queue.pop(2).tolist(), len(queue)
    ([8, 7], 1)
    """

    def __init__(self) -> None:
        self._buckets = SortedDict()
        self._size = 0

    def __len__(self) -> int:
        return self._size

    def push(self, ids: ArrayLike, priorities: ArrayLike = 0) -> None:
        """Add cells, with a priority for each or one for all."""
        cells = as_integers(ids, "cell ids", 0, 2**31).ravel()
        keys = np.asarray(priorities)
        if keys.dtype.kind not in "iu":
            keys = as_floats(keys, "priorities")
            if np.isnan(keys).any():
                raise PartitionError("a priority is NaN; give numbers")
        keys = one_each(keys, len(cells), "priorities")
        if not len(cells):
            return
        order = np.argsort(keys, kind="stable")
        cells, keys = cells[order], keys[order]
        breaks = np.flatnonzero(keys[1:] != keys[:-1]) + 1
        for key, part in zip(keys[np.r_[0, breaks]].tolist(), np.split(cells, breaks), strict=True):
            self._buckets.setdefault(key, deque()).append(part)
        self._size += len(cells)

    def pop(self, count: int | None = None) -> np.ndarray:
        """Remove and return the first `count` ids, or all of them if there are fewer or no count is given."""
        wanted = self._size if count is None else min(as_count(count, "count", 0, 2**63), self._size)
        self._size -= wanted
        parts = [np.empty(0, np.int32)]
        while wanted:
            bucket = self._buckets.peekitem()[1]
            part = bucket.popleft()
            if len(part) > wanted:
                bucket.appendleft(part[wanted:])
            elif not bucket:
                self._buckets.popitem()
            parts.append(part[:wanted])
            wanted -= len(parts[-1])
        return np.concatenate(parts)


class AxisCuts:
    """The distinct cell edges on each axis, the domain's ends included, of one tree or (by default) of all.

    Together they form the coarsest product grid that refines the partition. They follow later splits.
    """

    def __init__(self, partition: Partition, tree: int | None = None) -> None:
        self._partition = partition
        self._tree = None if tree is None else as_count(tree, "tree", 0, len(partition.roots))
        ends = zip(partition.domain_lower.tolist(), partition.domain_upper.tolist(), strict=True)
        self._edges = [SortedSet(pair) for pair in ends]
        self._seen = 0

    def points(self, axis: int) -> np.ndarray:
        """Every edge on an axis, ascending."""
        return np.array(list(self._current(axis)))

    def between(self, axis: int, low: float, high: float) -> np.ndarray:
        """The edges in the closed range [low, high], ascending."""
        if np.isnan(as_floats([low, high], "the range")).any():
            raise PartitionError("an end of the range is NaN; give numbers")
        return np.array(list(self._current(axis).irange(low, high)), np.float64)

    def around(self, axis: int, value: float) -> tuple[float, float]:
        """The two neighbouring edges that hold `value`, under the same rule as `Partition.locate`."""
        edges = self._current(axis)
        if not edges[0] <= value <= edges[-1]:
            raise PartitionError(f"{value} is outside the domain's [{edges[0]}, {edges[-1]}] on axis {axis}")
        above = min(edges.bisect_right(value), len(edges) - 1)
        return edges[max(above - 1, 0)], edges[above]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of the product grid's cells along each axis."""
        return tuple(max(len(self._current(axis)) - 1, 1) for axis in range(self._partition.dims))

    def _current(self, axis: int) -> SortedSet:
        partition = self._partition
        if self._seen < partition.node_count:
            # Every cut is the lower edge of the upper half that it made.
            new = partition.lower[self._seen :]
            if self._tree is not None:
                new = new[partition.tree[self._seen :] == self._tree]
            for edges, column in zip(self._edges, new.T, strict=True):
                edges.update(np.unique(column).tolist())
            self._seen = partition.node_count
        return self._edges[as_count(axis, "axis", 0, partition.dims)]
