"""Compiled walks down the trees: the cells that cover images, and the cell of a point."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy import uint64 as u64
from numpy.typing import ArrayLike

from partition.blocks import (
    BLOCK,
    NODE,
    ONE,
    SHIFT,
    Array,
    Int,
    clamp,
    drop_separated,
    drop_skipped,
    first_pairs,
    greater,
    lesser,
    next_level,
    widen_strips,
    write_rows,
)
from partition.errors import PartitionError, as_count, as_floats, as_integers, one_each
from partition.images import ABSOLUTE_ALLOWANCE, RELATIVE_ALLOWANCE, Images
from partition.jit import kernel

if TYPE_CHECKING:
    from partition.tree import Partition

_CROWDED = 12  # With more pairs than this for each image, a level repays a test of the strips.
_FIRST_ROOM = 2**13  # Pairs that a level may hold at first.
_AMPLE_ROOM = 2**19  # Past this, blocks shrink before the scratch space grows.
_NO_SKIP = np.zeros(0, np.uint8)
# An argument and not a global of the kernel, whose cache would not notice a change in images.py.
_ROUNDING = (RELATIVE_ALLOWANCE, ABSOLUTE_ALLOWANCE)


def cover(
    partition: Partition,
    images: Images,
    trees: ArrayLike | None = None,
    owners: ArrayLike | None = None,
    count: int | None = None,
    skip: ArrayLike | None = None,
) -> tuple[Array, Array]:
    """The cells that cover each image, as rows: row r is `cells[offsets[r] : offsets[r + 1]]`.

    The closed cells of a row contain every point of its images that is in the domain and not under `skip`.
    `trees` names each image's tree (by default the first; -1 leaves the image out). `owners`, non-decreasing
    and less than `count`, merges images into rows without duplicates. `skip` marks nodes whose subtrees are
    left out. A row lists its images in turn, each one's cells by depth and then from the lower side up, so
    it does not depend on what else is in the call.
    """
    images = images.checked(partition.dims)
    total = len(images.lower)
    starts = _start_nodes(partition, trees, total)
    marks = _NO_SKIP if skip is None else _node_marks(partition, skip, "skip")
    if owners is None and count is not None and count != total:
        raise PartitionError(f"count is {count} for {total} images; give owners to say which row each joins")

    forest = (partition.lower, partition.upper, partition.child, partition.axis, partition.cut)
    domain = (partition.domain_lower, partition.domain_upper)
    offsets, cells = np.zeros(total + 1, np.int64), np.empty(12 * total + 64, np.int32)
    done, block, room = 0, BLOCK, _FIRST_ROOM
    while done < total:
        # The kernel stops when it runs out of space: arrays that grow inside it would slow every loop.
        done, needed = _cover(
            *forest, *domain, marks, *images, starts, _ROUNDING, done, block, room, offsets, cells
        )
        if needed < 0 and room >= _AMPLE_ROOM and block > 1:
            block //= 2
        elif needed < 0:
            room *= 4
        elif needed:
            grown = np.empty(max(needed, 2 * len(cells)), np.int32)
            grown[: offsets[done]] = cells[: offsets[done]]
            cells = grown
    if owners is not None:
        offsets = _merge(offsets, cells, *_owners(owners, count, total))
    return offsets, cells[: offsets[-1]].copy()


def locate(partition: Partition, points: ArrayLike, trees: ArrayLike | None = None) -> Array:
    """The cell of each point; see `Partition.locate`."""
    places = as_floats(points, "points")
    if places.ndim < 2 and (partition.dims == 1 or places.size in (0, partition.dims)):
        places = places.reshape(-1, partition.dims)
    if places.ndim != 2 or places.shape[1] != partition.dims:
        raise PartitionError(f"points must have shape (points, {partition.dims}), not {places.shape}")
    nodes = _start_nodes(partition, trees, len(places))
    domain = (partition.domain_lower, partition.domain_upper)
    _locate(partition.child, partition.axis, partition.cut, *domain, places, nodes)
    return nodes


def full_subtrees(partition: Partition, marked_leaves: ArrayLike) -> Array:
    """For each node, whether every cell below it is marked. Marks on inner nodes are ignored."""
    full = _node_marks(partition, marked_leaves, "marked_leaves") != 0
    _fill_upwards(partition.child, full)
    return full


def _start_nodes(partition: Partition, trees: ArrayLike | None, total: int) -> Array:
    """The root of each item's tree, or -1."""
    roots = partition.roots
    index = one_each(as_integers(0 if trees is None else trees, "trees", -1, len(roots)), total, "trees")
    return np.where(index < 0, np.int32(-1), roots.take(index)) if len(roots) else index.copy()


def _node_marks(partition: Partition, marks: ArrayLike, name: str) -> Array:
    array = np.ascontiguousarray(marks)
    if array.shape != (partition.node_count,) or array.dtype not in (np.bool_, np.uint8):
        raise PartitionError(
            f"{name} must hold a bool or uint8 for each of the {partition.node_count} nodes; "
            f"got {array.dtype} of shape {array.shape}"
        )
    return array.view(np.uint8)


def _owners(owners: ArrayLike, count: int | None, total: int) -> tuple[Array, int]:
    limit = 2**31 - 1 if count is None else as_count(count, "count")
    rows = one_each(as_integers(owners, "owners", 0, limit), total, "owners")
    if (rows[1:] < rows[:-1]).any():
        raise PartitionError("owners must not decrease; sort the images by owner")
    return rows, int(rows.max(initial=-1)) + 1 if count is None else limit


@kernel
def _cover(
    lower: Array, upper: Array, child: Array, axis: Array, cut: Array, bottom: Array, top: Array, skip: Array,
    image_lower: Array, image_upper: Array, strip_axes: Array, strips: Array, starts: Array,
    rounding: tuple[float, float], done: int, block: int, room: int, offsets: Array, cells: Array,
) -> tuple[int, int]:  # fmt: skip
    """Write a row for each image from `done` on, taking `block` images at a time.

    Returns how many images are done, and 0 if that is all of them, -1 if `room` is too small, or else the
    length that `cells` needs for the next block.
    """
    box, hull = np.empty(len(top) * BLOCK * 2), np.empty((2, len(top)))
    tests, axes = np.empty(strips.shape[1] * BLOCK * 8), np.empty(strips.shape[1] * BLOCK * 2, np.uint64)
    nodes, cursor = np.empty(BLOCK, np.int64), np.empty(BLOCK, np.int64)
    pairs = np.empty(3 * room, np.uint64)  # The cells found, then two levels that take turns.
    zero: Int = np.int64(0)  # A literal 0 would have Numba compile each callee a second time.
    for first in range(done, len(starts), block):
        size = lesser(block, len(starts) - first)
        clamp(image_lower, image_upper, bottom, top, starts, first, size, box, nodes)
        columns = widen_strips(strip_axes, strips, first, size, box, rounding, tests, axes)
        level, below, found = room, 2 * room, zero
        count = first_pairs(child, axis, cut, skip, box, nodes, size, hull, pairs[level:])
        while count:
            if len(skip):
                count = drop_skipped(skip, pairs, level, count)
            if count > _CROWDED * size:
                count = drop_separated(lower, upper, columns, tests, axes, pairs, level, count)
            if 2 * count >= room or found + count >= room:
                return first, -1
            end, found = next_level(child, axis, cut, box, pairs, level, count, below, found)
            level, below, count = below, level, end - below
        found = drop_separated(lower, upper, columns, tests, axes, pairs, zero, found)
        if offsets[first] + found > len(cells):
            return first, offsets[first] + found
        write_rows(pairs, found, first, size, cursor, offsets, cells)
    return len(starts), 0


@kernel
def _merge(offsets: Array, cells: Array, owners: Array, count: int) -> Array:
    """Join the rows of each owner in place, keeping a cell's first mention; return the new offsets."""
    merged = np.zeros(count + 1, np.int64)
    longest = 0
    for image in range(len(owners)):
        row = u64(owners[image] + 1)
        merged[row] += offsets[image + 1] - offsets[image]
        longest = greater(longest, merged[row])
    bits = 11
    while (1 << bits) < 2 * longest:
        bits += 1
    # A hash set of (row, cell) words. A word of an earlier row counts as a free slot, so nothing is cleared.
    table, mask, drop = np.zeros(1 << bits, np.uint64), u64((1 << bits) - 1), u64(64 - bits)
    read = write = u64(0)
    for r in range(count):
        row = u64(r + 1)
        stamp, end = row << SHIFT, read + u64(merged[row])
        for p in range(read, end):
            cell = cells[p]
            word, slot = stamp | u64(cell), (u64(cell) * u64(0x9E3779B97F4A7C15)) >> drop
            while (table[slot] ^ word) - ONE < NODE:  # The same row, and another cell.
                slot = (slot + ONE) & mask
            cells[write] = cell
            write += u64(table[slot] != word)
            table[slot] = word
        read, merged[row] = end, write
    return merged


@kernel
def _locate(
    child: Array, axis: Array, cut: Array, bottom: Array, top: Array, points: Array, nodes: Array
) -> None:
    """Replace each root in `nodes` by the cell of its point, or by -1."""
    busy = np.empty(BLOCK, np.uint64)
    for first in range(0, len(nodes), BLOCK):
        count = u64(0)
        for n in range(u64(first), u64(lesser(first + BLOCK, len(nodes)))):
            for d in range(u64(len(top))):
                if not bottom[d] <= points[n, d] <= top[d]:
                    nodes[n] = -1
            busy[count] = n
            count += u64(nodes[n] >= 0)
        while count:
            kept = u64(0)
            for p in range(count):
                n = busy[p]
                node = u64(nodes[n])
                half, up = child[node], points[n, u64(axis[node])] >= cut[node]
                nodes[n] = half + up if half >= 0 else nodes[n]
                busy[kept] = n
                kept += u64(half >= 0)
            count = kept


@kernel
def _fill_upwards(child: Array, full: Array) -> None:
    for node in range(len(child) - 1, -1, -1):
        if child[node] >= 0:
            full[node] = full[child[node]] & full[child[node] + 1]
