"""Compiled ways to add many nodes at once. They give what the plain code in `forest` and `grids` does."""

from itertools import pairwise

import numpy as np

from partition.arrays import Spread
from partition.jit import device, lean_kernel

Array = np.ndarray

_PIECES = 16
_SMALLEST_PIECE = 16_384
_LISTED_AT_ONCE = 65_536
_FEW_CELLS = 256


def halve(
    nodes: tuple[Array, ...], used: int, cells: Array, axes: Array, cuts: Array, spread: Spread
) -> None:
    """Split the cells, into the node arrays' rows from `used` on."""
    parts = min(_PIECES, len(cells) // _SMALLEST_PIECE + 1)
    given = np.ascontiguousarray(cells), np.array(axes), np.array(cuts)
    ends = [len(cells) * k // parts for k in range(parts + 1)]
    spread(_halve, [(nodes, used + 2 * a, *(part[a:b] for part in given)) for a, b in pairwise(ends)])


@lean_kernel
def _halve(nodes: tuple[Array, ...], used: int, cells: Array, axes: Array, cuts: Array) -> None:
    for k in range(len(cells)):
        _split(nodes, np.uint64(cells[k]), np.uint64(axes[k]), cuts[k], np.uint64(used + 2 * k))


@device
def _split(nodes: tuple[Array, ...], node: np.uint64, along: np.uint64, at: float, half: np.uint64) -> None:
    lower, upper, child, axis, cut, tree = nodes
    other = half + np.uint64(1)
    for k in range(lower.shape[1]):
        lower[half, k] = lower[other, k] = lower[node, k]
        upper[half, k] = upper[other, k] = upper[node, k]
    upper[half, along] = lower[other, along] = at
    child[half], axis[half], cut[half], tree[half] = -1, 0, 0.0, tree[node]
    child[other], axis[other], cut[other], tree[other] = -1, 0, 0.0, tree[node]
    child[node], axis[node], cut[node] = half, along, at


def grow(
    nodes: tuple[Array, ...],
    used: int,
    cells: Array,
    first: Array,
    inside: Array,
    table: Array,
    spread: Spread,
) -> list[Array]:
    """Halve the cells as `grids.split_at` does, with the same ids, into the node arrays' rows from `used` on.

    Ids go level by level. So each piece first counts its nodes on each level, which tells where they belong.
    Returns the new cells, ascending and in parts.
    """
    levels = int(np.log2(inside + 1.0).max(axis=1).sum()) + len(inside) + 1
    ranges = np.ascontiguousarray(np.vstack([cells, first, inside]).T, np.int64)
    pieces = np.array_split(ranges, _PIECES)

    def descend(piece: Array, next_ids: Array, write: bool) -> None:
        own = next_ids.copy()  # Or two threads would write to one line of the cache.
        _descend(nodes, table, piece, own, write, np.empty((levels + 1, ranges.shape[1] + 1), np.int64))
        next_ids[:] = own

    counts = np.zeros((_PIECES, levels), np.int64)
    if len(cells) <= _FEW_CELLS:  # Cells with equally many cut points grow alike, so one counts for all.
        _, examples, kinds = np.unique(inside, axis=1, return_index=True, return_inverse=True)
        by_kind = np.zeros((len(examples), levels), np.int64)
        spread(descend, [(ranges[k : k + 1], row, False) for k, row in zip(examples, by_kind, strict=True)])
        counts[:] = [by_kind[some].sum(axis=0) for some in np.array_split(kinds.ravel(), _PIECES)]
    else:
        spread(descend, [(piece, row, False) for piece, row in zip(pieces, counts, strict=True)])
    starts = used + counts.T.cumsum().reshape(levels, -1).T - counts
    spread(descend, [(piece, row, True) for piece, row in zip(pieces, starts, strict=True)])
    return _cells_between(nodes[2], used, used + int(counts.sum()), spread)


def _cells_between(child: Array, first: int, stop: int, spread: Spread) -> list[Array]:
    found: dict[int, Array] = {}

    def find(start: int, end: int) -> None:
        found[start] = np.arange(start, end, dtype=np.int32).compress(child[start:end] < 0)

    spread(find, list(pairwise([*range(first, stop, _LISTED_AT_ONCE), stop])))
    return [found[start] for start in sorted(found)]


@lean_kernel
def _descend(
    nodes: tuple[Array, ...], table: Array, cells: Array, next_ids: Array, write: bool, stack: Array
) -> None:
    """A row of `cells` holds an id, then each axis's first cut point, then each one's number of them.
    A row of the stack holds the same, and then a level."""
    dims = nodes[0].shape[1]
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
                _split(nodes, node, np.uint64(along), table[median], np.uint64(half))
            for k in range(1, 1 + 2 * dims):
                twin[k] = task[k]
            twin[0], twin[1 + dims + along], twin[-1] = half, count // 2, level + 1
            task[0], task[1 + dims + along], task[-1] = half + 1, (count - 1) // 2, level + 1
            task[1 + along], top = median + 1, top + 1
