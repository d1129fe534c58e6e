"""Compiled walks down the trees: the cells that cover images, and the cell of a point."""

import numpy as np
from numpy import uint64 as u64
from numpy.typing import ArrayLike

from partition.blocks import (
    BLOCK,
    NODE,
    ONE,
    SHIFT,
    SLACK,
    TEST_SIZE,
    Array,
    Int,
    clamp,
    count_members,
    drop_separated,
    drop_skipped,
    fetch_boxes,
    first_pairs,
    lesser,
    make_single,
    next_level,
    trim_rows,
    widen_strips,
    write_rows,
)
from partition.errors import PartitionError, as_count, as_floats, as_integers, one_each
from partition.forest import Forest
from partition.images import ABSOLUTE_ALLOWANCE, RELATIVE_ALLOWANCE, Images
from partition.jit import device, kernel, lean_kernel, lean_routine, routine
from partition.vectors import WIDTH, aligned_start, load, store

_CROWDED = 12  # With more pairs than this for each image, a level repays a test of the strips.
_FIRST_ROOM = 2**14  # Pairs that a level may hold at first.
_AMPLE_ROOM = 2**19  # Past this, blocks shrink before the scratch space grows.
_NO_SKIP = np.zeros(0, np.uint8)
_ROUNDING = (RELATIVE_ALLOWANCE, ABSOLUTE_ALLOWANCE)


def cover(
    partition: Forest,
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
    index = _tree_index(partition, trees, total)
    return cover_unchecked(partition, images, index, *_owners(owners, count, total), skip)


def cover_unchecked(
    partition: Forest, images: Images, trees: Array, owners: Array, count: int, skip: ArrayLike | None
) -> tuple[Array, Array]:
    """`cover` for a caller that made the arrays itself: valid, and with an int32 tree and owner an image."""
    if images.strips.shape[1] == 1:  # Strips are tested two at a time.
        images = Images(
            images.lower, images.upper, images.strip_axes.repeat(2, axis=1), images.strips.repeat(2, axis=1)
        )
    total = len(trees)
    marks = _NO_SKIP if skip is None else _node_marks(partition, skip, "skip")
    forest = (partition.lower, partition.upper, partition.child, partition.axis, partition.cut)
    outline = (partition.roots, partition.domain_lower, partition.domain_upper)
    offsets, cells = np.empty(total + 1, np.int64), np.empty(12 * total + 64, np.int32)
    merged = np.empty(count + 1, np.int64)
    done, block, room = 0, BLOCK, _FIRST_ROOM
    while True:
        # The kernel stops when it runs out of space: arrays that grow inside it would slow every loop.
        done, needed = _cover(
            *forest, *outline, marks, *images, trees, owners, done, block, room, offsets, cells, merged
        )
        if not needed:
            return merged, cells[: merged[-1]].copy()
        if needed > 0:
            grown = np.empty(max(needed, 2 * len(cells)), np.int32)
            grown[: offsets[done]] = cells[: offsets[done]]
            cells = grown
        elif room >= _AMPLE_ROOM and block > 1:
            block //= 2
        else:
            room *= 4


def locate(partition: Forest, points: ArrayLike, trees: ArrayLike | None = None) -> Array:
    """The cell of each point; see `Partition.locate`."""
    places = as_floats(points, "points")
    if places.ndim < 2 and (partition.dims == 1 or places.size in (0, partition.dims)):
        places = places.reshape(-1, partition.dims)
    if places.ndim != 2 or places.shape[1] != partition.dims:
        raise PartitionError(f"points must have shape (points, {partition.dims}), not {places.shape}")
    roots, index = partition.roots, _tree_index(partition, trees, len(places))
    nodes = np.where(index < 0, np.int32(-1), roots.take(index)) if len(roots) else index.copy()
    return locate_unchecked(partition, places, nodes)


def locate_unchecked(partition: Forest, points: Array, nodes: Array) -> Array:
    """`locate` from int32 roots, or -1, which it overwrites. A point's row may have further columns."""
    domain = (partition.domain_lower, partition.domain_upper)
    _locate(partition.child, partition.axis, partition.cut, *domain, points, nodes)
    return nodes


def full_subtrees(partition: Forest, marked_leaves: ArrayLike) -> Array:
    """For each node, whether every cell below it is marked. Marks on inner nodes are ignored."""
    lacking = _node_marks(partition, marked_leaves, "marked_leaves") == 0
    unite_upwards(partition.child, lacking, 0, len(lacking))
    return ~lacking


def _tree_index(partition: Forest, trees: ArrayLike | None, total: int) -> Array:
    index = as_integers(0 if trees is None else trees, "trees", -1, len(partition.roots))
    return one_each(index, total, "trees")


def _node_marks(partition: Forest, marks: ArrayLike, name: str) -> Array:
    array = np.ascontiguousarray(marks)
    if array.shape != (partition.node_count,) or array.dtype not in (np.bool_, np.uint8):
        raise PartitionError(
            f"{name} must hold a bool or uint8 for each of the {partition.node_count} nodes; "
            f"got {array.dtype} of shape {array.shape}"
        )
    return array.view(np.uint8)


def _owners(owners: ArrayLike | None, count: int | None, total: int) -> tuple[Array, int]:
    if owners is None and count is not None and count != total:
        raise PartitionError(f"count is {count} for {total} images; give owners to say which row each joins")
    if owners is None:
        return np.arange(total, dtype=np.int32), total
    limit = 2**31 - 1 if count is None else as_count(count, "count")
    rows = one_each(as_integers(owners, "owners", 0, limit), total, "owners")
    if (rows[1:] < rows[:-1]).any():
        raise PartitionError("owners must not decrease; sort the images by owner")
    return rows, int(rows.max(initial=-1)) + 1 if count is None else limit


@kernel
def _cover(
    lower: Array, upper: Array, child: Array, axis: Array, cut: Array, roots: Array,
    bottom: Array, top: Array, skip: Array, image_lower: Array, image_upper: Array, strip_axes: Array,
    strips: Array, trees: Array, owners: Array,
    done: int, block: int, room: int, offsets: Array, cells: Array, merged: Array,
) -> tuple[int, int]:  # fmt: skip
    """Write a row for each image from `done` on, taking `block` images at a time; then merge the rows.

    Returns how many images are done, and 0 if that is all of them, -1 if `room` is too small, or else the
    length that `cells` needs for the next block.
    """
    records = (strips.shape[1] + 1) // 2 * BLOCK
    box, hull = _aligned(len(top) * BLOCK * 2), np.empty((2, len(top)))
    tests, axes = _aligned(records * TEST_SIZE), np.empty(8 * records, np.int8)
    nodes, cursor = np.empty(BLOCK, np.int64), np.empty(BLOCK, np.int64)
    pairs = np.empty(3 * room, np.uint64)  # The cells found, then two levels that take turns.
    starts = np.empty(len(trees), np.int32)
    for n in range(done, len(trees)):
        starts[n] = roots[trees[n]] if trees[n] >= 0 else -1
    zero: Int = np.int64(0)  # A literal 0 would have Numba compile each callee a second time.
    offsets[0] = 0
    for first in range(done, len(starts), block):
        size = lesser(block, len(starts) - first)
        clamp(image_lower, image_upper, bottom, top, starts, first, size, box, nodes)
        columns = widen_strips(strip_axes, strips, first, size, box, _ROUNDING, tests, axes)
        level, below, found = room, 2 * room, zero
        count = first_pairs(child, axis, cut, skip, box, nodes, size, hull, pairs[level:])
        while count:
            if len(skip):
                count = drop_skipped(skip, pairs, level, count)
            if columns and count > _CROWDED * size:
                level, below, count = below, level, make_single(pairs, level, count, below, room)
                if count < 0:
                    return first, -1
                count = drop_separated(lower, upper, columns, tests, axes, pairs, level, count)
            if found + 2 * count >= room:
                return first, -1
            end, found = next_level(child, axis, cut, box, pairs, level, count, below, found)
            level, below, count = below, level, end - below
        if len(skip):
            found = drop_skipped(skip, pairs, zero, found)
        needed = offsets[first] + count_members(pairs, found) + SLACK
        if needed > len(cells):
            return first, needed
        if columns:
            fetch_boxes(lower, upper, pairs, found)
        write_rows(pairs, found, first, size, cursor, offsets, cells)
        trim_rows(lower, upper, columns, tests, axes, first, size, offsets, cells)
    slots, longest = 2048, _longest_merge(offsets, owners)
    while slots < 4 * longest:
        slots *= 2
    _merge(offsets, cells, owners, np.zeros(slots, np.uint64), merged)
    return len(starts), 0


@routine
def _aligned(size: Int) -> Array:
    doubles = np.empty(size + WIDTH)
    return doubles[aligned_start(doubles) :]


@lean_routine
def _longest_merge(offsets: Array, owners: Array) -> Int:
    """The most cells, repeats included, that an owner of several images has."""
    longest: Int = np.int64(0)
    first: Int = u64(0)
    for image in range(ONE, u64(len(owners))):
        if owners[image] == owners[image - ONE]:
            longest = max(longest, offsets[image + ONE] - offsets[first])
        else:
            first = image
    return longest


@lean_routine
def _merge(offsets: Array, cells: Array, owners: Array, table: Array, merged: Array) -> None:
    """Join the rows of each owner in place, keeping a cell's first mention; `merged` gets the offsets."""
    image, read, write = u64(0), u64(0), u64(0)
    merged[0] = 0
    for row in range(u64(len(merged) - 1)):
        first = image
        while image < u64(len(owners)) and u64(owners[image]) == row:
            image += ONE
        end = u64(offsets[image])
        if image - first > ONE:  # Rows of one image have no repeats, and wait to be moved all at once.
            start = u64(offsets[first])
            write = _move(cells, read, start, write)
            write, read = _move_distinct(cells, start, end, write, table, (row + ONE) << SHIFT), end
        merged[row + ONE] = write + (end - read)
    _move(cells, read, u64(offsets[image]), write)


@device
def _move(cells: Array, start: Int, end: Int, write: Int) -> Int:
    while end - start >= u64(WIDTH):
        store(cells, write, load(cells, start))
        start, write = start + u64(WIDTH), write + u64(WIDTH)
    while start < end:
        cells[write] = cells[start]
        start, write = start + ONE, write + ONE
    return write


@device
def _move_distinct(cells: Array, start: Int, end: Int, write: Int, table: Array, stamp: Int) -> Int:
    """`table` is a hash set of (row, cell) words. Those of earlier rows count as free slots."""
    mask = u64(len(table) - 1)
    for p in range(start, end):
        cell = cells[p]
        word, slot = stamp | u64(cell), (u64(cell) * u64(0x9E3779B97F4A7C15)) >> SHIFT & mask
        while (table[slot] ^ word) - ONE < NODE:  # The same row, and another cell.
            slot = (slot + ONE) & mask
        cells[write] = cell
        write += u64(table[slot] != word)
        table[slot] = word
    return write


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


@lean_kernel
def unite_upwards(child: Array, bits: Array, first: int, stop: int) -> None:
    """Give each inner node in this range the bits of its two halves."""
    for node in range(stop - 1, first - 1, -1):
        if child[node] >= 0:
            bits[node] = bits[child[node]] | bits[child[node] + 1]
