"""The lower levels of a large product grid, grown by a compiled descent."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from partition.jit import lean_kernel

Array = np.ndarray
Spread = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Any]

_PIECES = 16


def grow(
    nodes: tuple[Array, ...],
    used: int,
    cells: Array,
    first: Array,
    inside: Array,
    table: Array,
    spread: Spread,
) -> None:
    """Halve the cells as `grids.split_at` does, with the same ids, into the node arrays' rows from `used` on.

    Ids go level by level. So each piece first counts its nodes on each level, which tells where they belong.
    """
    levels = int(np.log2(inside + 1.0).max(axis=1).sum()) + len(inside) + 1
    ranges = np.ascontiguousarray(np.vstack([cells, first, inside]).T, np.int64)
    pieces, counts = np.array_split(ranges, _PIECES), np.zeros((_PIECES, levels), np.int64)

    def descend(piece: Array, next_ids: Array, write: bool) -> None:
        own = next_ids.copy()  # Or two threads would write to one line of the cache.
        _descend(nodes, table, piece, own, write, np.empty((levels + 1, ranges.shape[1] + 1), np.int64))
        next_ids[:] = own

    spread(descend, [(piece, row, False) for piece, row in zip(pieces, counts, strict=True)])
    starts = used + counts.T.cumsum().reshape(levels, -1).T - counts
    spread(descend, [(piece, row, True) for piece, row in zip(pieces, starts, strict=True)])


@lean_kernel
def _descend(
    nodes: tuple[Array, ...], table: Array, cells: Array, next_ids: Array, write: bool, stack: Array
) -> None:
    """A row of `cells` holds an id, then each axis's first cut point, then each one's number of them.
    A row of the stack holds the same, and then a level."""
    lower, upper, child, axis, cut, tree = nodes
    dims = lower.shape[1]
    for cell in cells:
        for k in range(len(cell)):
            stack[0, k] = cell[k]
        stack[0, -1], top = 0, 1
        while top:
            task, twin, along = stack[top - 1], stack[top], 0
            for k in range(1, dims):
                along = k if task[1 + dims + k] > task[1 + dims + along] else along
            node, count, level = np.uint64(task[0]), task[1 + dims + along], task[-1]
            if count == 0:
                top -= 1
                continue
            half, median = next_ids[level], task[1 + along] + count // 2
            next_ids[level] += 2
            if write:
                for new in (np.uint64(half), np.uint64(half + 1)):
                    for k in range(dims):
                        lower[new, k], upper[new, k] = lower[node, k], upper[node, k]
                    child[new], axis[new], cut[new], tree[new] = -1, 0, 0.0, tree[node]
                upper[half, along] = lower[half + 1, along] = table[median]
                child[node], axis[node], cut[node] = half, along, table[median]
            for k in range(1, 1 + 2 * dims):
                twin[k] = task[k]
            twin[0], twin[1 + dims + along], twin[-1] = half, count // 2, level + 1
            task[0], task[1 + dims + along], task[-1] = half + 1, (count - 1) // 2, level + 1
            task[1 + along], top = median + 1, top + 1
