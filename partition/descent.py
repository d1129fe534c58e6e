"""Compiled walks down the trees: the cells that cover images, and the cell of a point.

Images go down in blocks, a level at a time, as a list of (image, node) pairs. The pairs of a level do not
depend on each other and are kept or dropped without a branch, so the processor overlaps their memory reads
and has nothing to mispredict. Indices are unsigned, which spares Numba's test for negative ones.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from numpy import uint64 as u64
from numpy.typing import ArrayLike

from partition.errors import PartitionError, as_count, as_floats, as_integers, one_each
from partition.images import ABSOLUTE_ALLOWANCE, RELATIVE_ALLOWANCE, Images
from partition.jit import device, kernel, routine

if TYPE_CHECKING:
    from partition.tree import Partition

Array = np.ndarray

_BLOCK = 64  # Images that go down together.
_RUN = 8  # Neighbouring images that share the walk to their common ancestor.
_CROWDED = 6 * _BLOCK  # A level with more pairs than this repays a test of the strips at inner nodes.
_FIRST_ROOM = 8192  # Pairs that a level may hold before the scratch space is enlarged.
_NO_SKIP = np.zeros(0, np.uint8)
# A pair is one word: the image's place in its block above the node's id.
_SHIFT, _NODE, _ONE = u64(32), u64(2**32 - 1), u64(1)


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
    done, room = 0, _FIRST_ROOM
    while done < total:
        # The kernel stops when it runs out of space: arrays that grow inside it would slow every loop.
        done, needed = _cover(*forest, *domain, marks, *images, starts, done, room, offsets, cells)
        if needed < 0:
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


@device
def _least(x: Any, y: Any) -> Any:
    return x if x < y else y


@device
def _most(x: Any, y: Any) -> Any:
    return x if x > y else y


@routine
def _clamp(
    lower: Array,
    upper: Array,
    bottom: Array,
    top: Array,
    starts: Array,
    first: int,
    size: int,
    box: Array,
    nodes: Array,
) -> None:
    """Put a block's boxes, clamped to the domain, in `box`, and its roots in `nodes` (-1: nothing to cover)."""
    for n in range(u64(size)):
        image, alive = u64(first) + n, True
        for d in range(u64(len(top))):
            # In this order a NaN passes through, and then fails the comparison.
            low, high = _most(bottom[d], lower[image, d]), _least(top[d], upper[image, d])
            box[n, d, 0], box[n, d, 1] = low, high
            alive &= low <= high
        nodes[n] = starts[image] if alive else -1


@routine
def _widen_strips(strip_axes: Array, strips: Array, first: int, size: int, box: Array, widened: Array) -> int:
    """Put a block's strips, with their allowance, in `widened`; return how many columns exclude anything.

    The allowance comes from the image's box and not from the cell. Rounding is monotone, so a strip that
    excludes a node then excludes all below it, and pruning at inner nodes cannot change the answer.
    """
    columns = 0
    for k in range(u64(strips.shape[1])):
        for n in range(u64(size)):
            image = u64(first) + n
            a, b, low, high = (
                strips[image, k, 0],
                strips[image, k, 1],
                strips[image, k, 2],
                strips[image, k, 3],
            )
            i, j = u64(strip_axes[image, k, 0]), u64(strip_axes[image, k, 1])
            x, y = _most(-box[n, i, 0], box[n, i, 1]), _most(-box[n, j, 0], box[n, j, 1])
            allowance = (abs(a) * x + abs(b) * y) * RELATIVE_ALLOWANCE + ABSOLUTE_ALLOWANCE
            used = ((a != 0) | (b != 0)) & (allowance < np.inf) & (low == low) & (high == high)
            widened[k, n, 0] = low - allowance if used else -np.inf
            widened[k, n, 1] = high + allowance if used else np.inf
            columns = np.int64(k + _ONE) if used else columns
    return columns


@routine
def _first_pairs(
    child: Array,
    axis: Array,
    cut: Array,
    skip: Array,
    box: Array,
    nodes: Array,
    size: int,
    hull: Array,
    pairs: Array,
) -> int:
    """Pair each live image with a node that holds it whole, and return the number of pairs."""
    count, dims = u64(0), u64(len(hull))
    for start in range(0, size, _RUN):
        begin, end = u64(start), u64(_least(start + _RUN, size))
        root, shared = nodes[begin], True
        for n in range(begin, end):
            root = _most(root, nodes[n])
        for n in range(begin, end):
            shared &= (nodes[n] == root) | (nodes[n] < 0)
        node = u64(root)
        if shared and root >= 0:
            for d in range(dims):
                low, high = np.inf, -np.inf
                for n in range(begin, end):  # A NaN belongs to a dead image, and is passed over.
                    low, high = _least(box[n, d, 0], low), _most(box[n, d, 1], high)
                hull[d, 0], hull[d, 1] = low, high
            while child[node] >= 0 and not (len(skip) and skip[node]):
                if hull[u64(axis[node]), 1] < cut[node]:
                    node = u64(child[node])
                elif hull[u64(axis[node]), 0] >= cut[node]:
                    node = u64(child[node]) + _ONE
                else:
                    break
        for n in range(begin, end):
            pairs[count] = (n << _SHIFT) | (node if shared else u64(nodes[n]))
            count += u64(nodes[n] >= 0)
    return np.int64(count)


@routine
def _next_level(
    child: Array,
    axis: Array,
    cut: Array,
    skip: Array,
    box: Array,
    pairs: Array,
    level: int,
    count: int,
    below: int,
    found: int,
) -> tuple[int, int]:
    """Move the cells among `count` pairs at `level` to `found`, and the halves that are met to `below`.

    Returns the ends of the two lists.
    """
    halves, cells, skipping = u64(below), u64(found), len(skip) > 0
    for p in range(u64(level), u64(level + count)):
        pair = pairs[p]
        n, node = pair >> _SHIFT, pair & _NODE
        half, d, at = child[node], u64(axis[node]), cut[node]
        wanted = skip[node] == 0 if skipping else True
        inner = wanted & (half >= 0)
        down, up = box[n, d, 0] < at, box[n, d, 1] > at
        pairs[cells] = pair
        cells += u64(wanted & (half < 0))
        lower_pair = pair - node + u64(half)
        pairs[halves] = lower_pair
        halves += u64(inner & down)
        pairs[halves] = lower_pair + _ONE
        halves += u64(inner & (up | (not down)))  # An image of zero width on the cut goes up.
    return np.int64(halves), np.int64(cells)


@routine
def _drop_separated(
    lower: Array,
    upper: Array,
    strip_axes: Array,
    strips: Array,
    first: int,
    columns: int,
    box: Array,
    widened: Array,
    pairs: Array,
    start: int,
    count: int,
) -> int:
    """Keep, in order, those of `count` pairs at `start` that no strip separates; return how many."""
    end = u64(start + count)
    for k in range(u64(columns)):
        kept = u64(start)
        for p in range(u64(start), end):
            pair = pairs[p]
            n, node = pair >> _SHIFT, pair & _NODE
            image = u64(first) + n
            a, b = strips[image, k, 0], strips[image, k, 1]
            i, j = u64(strip_axes[image, k, 0]), u64(strip_axes[image, k, 1])
            x0, x1 = a * _most(lower[node, i], box[n, i, 0]), a * _least(upper[node, i], box[n, i, 1])
            y0, y1 = b * _most(lower[node, j], box[n, j, 0]), b * _least(upper[node, j], box[n, j, 1])
            above = _least(x0, x1) + _least(y0, y1) > widened[k, n, 1]
            under = _most(x0, x1) + _most(y0, y1) < widened[k, n, 0]
            pairs[kept] = pair
            kept += u64(not (above | under))
        end = kept
    return np.int64(end) - start


@routine
def _write_rows(
    pairs: Array, count: int, first: int, size: int, cursor: Array, offsets: Array, cells: Array
) -> None:
    """Sort the first `count` pairs by image into the rows of a block."""
    for n in range(u64(size)):
        cursor[n] = 0
    for p in range(u64(count)):
        cursor[pairs[p] >> _SHIFT] += 1
    end = offsets[first]
    for n in range(u64(size)):
        cursor[n], end = end, end + cursor[n]
        offsets[u64(first + 1) + n] = end
    for p in range(u64(count)):
        n = pairs[p] >> _SHIFT
        at = cursor[n]
        cells[u64(at)], cursor[n] = pairs[p] & _NODE, at + 1


@kernel
def _cover(
    lower: Array, upper: Array, child: Array, axis: Array, cut: Array, bottom: Array, top: Array, skip: Array,
    image_lower: Array, image_upper: Array, strip_axes: Array, strips: Array, starts: Array,
    done: int, room: int, offsets: Array, cells: Array,
) -> tuple[int, int]:  # fmt: skip
    """Write a row for each image from `done` on.

    Returns how many images are done, and 0 if that is all of them, -1 if `room` is too small, or else the
    length that `cells` needs for the next block.
    """
    box, hull = np.empty((_BLOCK, len(top), 2)), np.empty((len(top), 2))
    widened = np.empty((strips.shape[1], _BLOCK, 2))
    nodes, cursor = np.empty(_BLOCK, np.int64), np.empty(_BLOCK, np.int64)
    pairs = np.empty(3 * room, np.uint64)  # The cells found, then two levels that take turns.
    for first in range(done, len(starts), _BLOCK):
        size = _least(_BLOCK, len(starts) - first)
        _clamp(image_lower, image_upper, bottom, top, starts, first, size, box, nodes)
        columns = _widen_strips(strip_axes, strips, first, size, box, widened)
        level, below, found = room, 2 * room, np.int64(0)
        count = _first_pairs(child, axis, cut, skip, box, nodes, size, hull, pairs[level:])
        while count:
            if count > _CROWDED:
                count = _drop_separated(
                    lower, upper, strip_axes, strips, first, columns, box, widened, pairs, level, count
                )
            if 2 * count >= room or found + count >= room:
                return first, -1
            end, found = _next_level(child, axis, cut, skip, box, pairs, level, count, below, found)
            level, below, count = below, level, end - below
        found = _drop_separated(
            lower, upper, strip_axes, strips, first, columns, box, widened, pairs, np.int64(0), found
        )
        if offsets[first] + found > len(cells):
            return first, offsets[first] + found
        _write_rows(pairs, found, first, size, cursor, offsets, cells)
    return len(starts), 0


@kernel
def _merge(offsets: Array, cells: Array, owners: Array, count: int) -> Array:
    """Join the rows of each owner in place, keeping a cell's first mention; return the new offsets."""
    merged = np.zeros(count + 1, np.int64)
    longest = 0
    for image in range(len(owners)):
        row = u64(owners[image] + 1)
        merged[row] += offsets[image + 1] - offsets[image]
        longest = _most(longest, merged[row])
    bits = 11
    while (1 << bits) < 2 * longest:
        bits += 1
    # A hash set of (row, cell) words. A word of an earlier row counts as a free slot, so nothing is cleared.
    table, mask, drop = np.zeros(1 << bits, np.uint64), u64((1 << bits) - 1), u64(64 - bits)
    read = write = u64(0)
    for row in range(_ONE, u64(count + 1)):
        stamp, end = row << _SHIFT, read + u64(merged[row])
        for p in range(read, end):
            cell = cells[p]
            word, slot = stamp | u64(cell), (u64(cell) * u64(0x9E3779B97F4A7C15)) >> drop
            while (table[slot] ^ word) - _ONE < _NODE:  # The same row, and another cell.
                slot = (slot + _ONE) & mask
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
    busy = np.empty(_BLOCK, np.uint64)
    for first in range(0, len(nodes), _BLOCK):
        count = u64(0)
        for n in range(u64(first), u64(_least(first + _BLOCK, len(nodes)))):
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
