"""The compiled stages that take one block of images down the trees.

A block goes down a level at a time, as a list of pairs: a node, and those of a run of neighbouring images
that meet it. The pairs of a level do not depend on each other and are kept or dropped without a branch, so
the processor overlaps their memory reads and has nothing to mispredict. Indices are unsigned, which spares
Numba's test for negative ones.
"""

from typing import Any

import numpy as np
from numpy import uint64 as u64

from partition.jit import device, lean_routine
from partition.vectors import (
    Lanes,
    bits,
    count_bits,
    lane,
    load,
    load_few,
    load_some,
    lowest_bit,
    pack,
    pick,
    prefetch,
    shuffled,
    store,
    swapped,
    where,
    with_lane,
)

Array = np.ndarray
Int = Any  # A machine integer inside a kernel, which mypy would see as several types.

BLOCK = 256  # The most images that go down together.
_RUN = 16  # Neighbouring images that are compared with a cut at once.
# A pair is one word. From the top: a bit for each image of the run, the place in the block where the run
# starts, and the node's id. A single pair has one bit set, and the place of that very image.
SHIFT, NODE, ONE = u64(32), u64(2**32 - 1), u64(1)
_MEMBERS, _PLACE = u64(48), u64(BLOCK - 1)
_RUN_START, _EVERY = u64(BLOCK - _RUN), u64(2**64 - 1)

SLACK = 64
"""The spare room that `write_rows` needs."""

# A column of two strips is four half-planes, a x + b y >= floor. Its record has a lane for each of their
# terms: the weight, the most that the term can be in the image's box, and the floor. Beside it, a byte names
# the coordinate of a node where the term is largest: the axis, with a bit set for its upper end.
TEST_SIZE = 24
_WEIGHTS, _MOST, _FLOORS = map(u64, range(0, TEST_SIZE, 8))
_SIGNS = np.repeat([1.0, -1.0], 4)
_FEW = 4  # Up to this many axes, a box is one vector and this is that bit. Past it, the sign bit is.


def _single_pairs() -> Array:
    """For each four images of a run, and each set of them: the upper halves of their single pairs."""
    table = np.zeros((_RUN // 4, 16, 4), np.uint64)
    for quarter in range(_RUN // 4):
        for members in range(16):
            places = [4 * quarter + k for k in range(4) if members >> k & 1]
            table[quarter, members, : len(places)] = [1 << 48 + n | n << 32 for n in places]
    return table


_SINGLE_PAIRS = _single_pairs()


@device
def lesser(x: Any, y: Any) -> Any:
    return x if x < y else y


@device
def greater(x: Any, y: Any) -> Any:
    return x if x > y else y


@device
def _low(axis: Any, n: Any) -> Any:
    """Where `box` has image n's lower end on an axis. The upper one is BLOCK further on."""
    return u64(axis) * u64(2 * BLOCK) + u64(n)


@lean_routine
def clamp(
    lower: Array, upper: Array, bottom: Array, top: Array, starts: Array, first: Int, size: Int,
    box: Array, nodes: Array,
) -> None:  # fmt: skip
    """Put a block's boxes, clamped to the domain, in `box`, and its roots in `nodes` (-1: nothing to do)."""
    for n in range(u64(size)):
        nodes[n] = starts[u64(first) + n]
    for n in range(u64(size), u64(BLOCK)):
        nodes[n] = -1
    for d in range(u64(len(top))):
        floor, ceiling = bottom[d], top[d]
        for n in range(u64(size)):
            # In this order a NaN passes through, and then fails the comparison.
            low, high = greater(floor, lower[u64(first) + n, d]), lesser(ceiling, upper[u64(first) + n, d])
            box[_low(d, n)], box[_low(d, n) + u64(BLOCK)] = low, high
            if not low <= high:
                nodes[n] = -1


@lean_routine
def widen_strips(
    strip_axes: Array, strips: Array, first: Int, size: Int, box: Array, rounding: tuple[float, float],
    tests: Array, test_axes: Array,
) -> Int:  # fmt: skip
    """Record a block's strips with their allowance, two to a column; return how many columns can exclude.

    The allowance comes from the image's box and not from the cell. Rounding is monotone, so a strip that
    excludes a node then excludes all below it, and pruning at inner nodes cannot change the answer.
    An image must not have exactly one strip: the last of an odd number is paired with the one before it.
    """
    columns, each, highs, signs = u64(0), strips.shape[1], box[BLOCK:], load(_SIGNS, 0)
    upper_end = np.int8(_FEW if len(box) // (2 * BLOCK) <= _FEW else -128)
    for column in range(0, each, 2):
        useful = u64(0)
        for n in range(u64(size)):
            strip = (u64(first) + n) * u64(each) + u64(lesser(column, each - 2))
            two, axes = load(strips, 4 * strip), load_some(strip_axes, 2 * strip, 4)
            # The two strips' lower ends, and then their upper ends with every sign turned.
            weights, floors = shuffled(two, "01450145") * signs, shuffled(two, "22663377") * signs
            i, j = _low(lane(axes, 0), n), _low(lane(axes, 1), n)
            k, m = _low(lane(axes, 2), n), _low(lane(axes, 3), n)
            low = weights * shuffled(pack(box[i], box[j], box[k], box[m]), "01230123")
            high = weights * shuffled(pack(highs[i], highs[j], highs[k], highs[m]), "01230123")
            sizes = where(abs(low) > abs(high), abs(low), abs(high))
            allowance = (sizes + swapped(sizes)) * rounding[0] + rounding[1]
            used = (weights != 0) | (swapped(weights) != 0)
            opposite = shuffled(floors, "45670123")
            used = used & (opposite == opposite)
            useful |= bits(used)
            record, axes = columns * u64(BLOCK) + n, shuffled(axes, "01230123")
            at = record * u64(TEST_SIZE)
            store(tests, at + _WEIGHTS, weights)
            store(tests, at + _MOST, where(low > high, low, high))
            # Nothing is below a NaN, nor below what an allowance that is not finite leaves.
            store(tests, at + _FLOORS, where(used, floors, np.nan) - allowance)
            store(test_axes, record * u64(8), where(weights > 0, axes | upper_end, axes))
        columns += u64(useful != 0)
    return np.int64(columns)


@lean_routine
def first_pairs(
    child: Array, axis: Array, cut: Array, skip: Array, box: Array, nodes: Array, size: Int,
    hull: Array, pairs: Array,
) -> Int:  # fmt: skip
    """Pair each run's images in each tree with a node that holds them whole; return the number of pairs."""
    count = u64(0)
    for start in range(0, size, _RUN):
        for d in range(u64(hull.shape[1])):
            low, high = np.inf, -np.inf
            for n in range(start, lesser(start + _RUN, size)):  # A NaN belongs to a dead image: pass it over.
                low, high = lesser(box[_low(d, n)], low), greater(box[_low(d, n) + u64(BLOCK)], high)
            hull[0, d], hull[1, d] = low, high
        roots = load_some(nodes, start, _RUN)
        waiting = bits(roots >= 0)
        while waiting:
            root = nodes[u64(start) + lowest_bit(waiting)]
            node, members = u64(root), bits(roots == root)
            while child[node] >= 0 and not (len(skip) and skip[node]):
                if hull[1, u64(axis[node])] < cut[node]:
                    node = u64(child[node])
                elif hull[0, u64(axis[node])] >= cut[node]:
                    node = u64(child[node]) + ONE
                else:
                    break
            pairs[count] = members << _MEMBERS | u64(start) << SHIFT | node
            count, waiting = count + ONE, waiting ^ members
    return np.int64(count)


@lean_routine
def drop_skipped(skip: Array, pairs: Array, start: Int, count: Int) -> Int:
    """Keep, in order, those of `count` pairs at `start` whose node is not marked; return how many."""
    kept = u64(start)
    for p in range(u64(start), u64(start + count)):
        pair = pairs[p]
        pairs[kept] = pair
        kept += u64(skip[pair & NODE] == 0)
    return np.int64(kept) - start


@lean_routine
def next_level(
    child: Array, axis: Array, cut: Array, box: Array, pairs: Array,
    level: Int, count: Int, below: Int, found: Int,
) -> tuple[Int, Int]:  # fmt: skip
    """Follow `count` pairs at `level` to the halves that are met: cells go to `found`, the others to `below`.

    A pair that is at a cell already goes to `found` itself. Returns the ends of the two lists.
    """
    halves, cells = u64(below), u64(found)
    for p in range(u64(level), u64(level + count)):
        pair = pairs[p]
        node, members = pair & NODE, pair >> _MEMBERS
        if child[node] < 0:
            pairs[cells], cells = pair, cells + ONE
            continue
        half, side, edge = u64(child[node]), _low(axis[node], pair >> SHIFT & _RUN_START), cut[node]
        down = bits(load_some(box, side, _RUN) < edge)
        up = bits(load_some(box, side + u64(BLOCK), _RUN) > edge) | ~down  # Zero width on the cut goes up.
        run = pair & _PLACE << SHIFT
        prefetch(cut, half)
        prefetch(axis, half)
        halves, cells = _file(child, half, run, members & down, pairs, halves, cells)
        halves, cells = _file(child, half + ONE, run, members & up, pairs, halves, cells)
    return np.int64(halves), np.int64(cells)


@device
def _file(
    child: Array, node: Int, run: Int, members: Int, pairs: Array, halves: Int, cells: Int
) -> tuple[Int, Int]:
    """Add a pair to the list that it belongs to, unless it has no members; return the lists' ends."""
    is_cell, is_met = u64(child[node]) >> u64(63), u64(members != 0)
    prefetch(child, child[node])
    pairs[cells] = pairs[halves] = members << _MEMBERS | run | node
    return halves + (is_met & ~is_cell), cells + (is_met & is_cell)


@lean_routine
def make_single(pairs: Array, start: Int, count: Int, target: Int, room: Int) -> Int:
    """Write a single pair at `target` for each image in `count` pairs; return how many, or -1 if no room."""
    end, limit = u64(target), u64(target + room - _RUN)
    for p in range(u64(start), u64(start + count)):
        if end > limit:
            return -1
        pair = pairs[p]
        shared = pair & (_RUN_START << SHIFT | NODE)
        for quarter in range(u64(_RUN // 4)):
            members = pair >> (_MEMBERS + u64(4) * quarter) & u64(15)
            store(pairs, end, load_some(_SINGLE_PAIRS, (u64(16) * quarter + members) * u64(4), 4) | shared)
            end += count_bits(members)
    return np.int64(end) - target


@device
def _record(tests: Array, test_axes: Array, column: Int, n: Int) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    record = column * u64(BLOCK) + n
    at = record * u64(TEST_SIZE)
    return (
        load(test_axes, record * u64(8)),
        load(tests, at + _WEIGHTS),
        load(tests, at + _MOST),
        load(tests, at + _FLOORS),
    )


@device
def _meets(lower: Array, upper: Array, node: Int, record: tuple[Lanes, Lanes, Lanes, Lanes]) -> Int:
    """1, or 0 if either strip of the record misses the part of the node that is in the image's box."""
    (places, weights, most, floors), dims = record, u64(lower.shape[1])
    if dims <= _FEW:
        corner = pick(load_few(lower, node * dims, dims), load_few(upper, node * dims, dims), places)
    else:
        corner = weights
        for k in range(8):
            place = lane(places, k)
            corner = with_lane(
                corner, k, upper[node, u64(place & 127)] if place < 0 else lower[node, u64(place)]
            )
    terms = where(weights * corner < most, weights * corner, most)
    return u64(bits(terms + swapped(terms) < floors) == 0)


@lean_routine
def drop_separated(
    lower: Array, upper: Array, columns: Int, tests: Array, test_axes: Array,
    pairs: Array, start: Int, count: Int,
) -> Int:  # fmt: skip
    """Keep, in order, those of `count` single pairs at `start` that no strip separates; return how many."""
    end = u64(start + count)
    for column in range(u64(columns)):
        kept = u64(start)
        for p in range(u64(start), end):
            pair = pairs[p]
            pairs[kept] = pair
            kept += _meets(
                lower, upper, pair & NODE, _record(tests, test_axes, column, pair >> SHIFT & _PLACE)
            )
        end = kept
    return np.int64(end) - start


@lean_routine
def fetch_boxes(lower: Array, upper: Array, pairs: Array, count: Int) -> None:
    """Ask for the boxes of the first `count` pairs, so that they are in the cache when `trim_rows` runs."""
    for p in range(u64(count)):
        prefetch(lower, (pairs[p] & NODE) * u64(lower.shape[1]))
        prefetch(upper, (pairs[p] & NODE) * u64(lower.shape[1]))


@lean_routine
def count_members(pairs: Array, count: Int) -> Int:
    """How many single pairs the first `count` pairs stand for."""
    total = u64(0)
    for p in range(u64(count)):
        total += count_bits(pairs[p] >> _MEMBERS)
    return np.int64(total)


@lean_routine
def write_rows(
    pairs: Array, count: Int, first: Int, size: Int, cursor: Array, offsets: Array, cells: Array
) -> None:
    """Sort the first `count` pairs by image into the rows of a block.

    It overwrites up to count + SLACK more of `pairs`, and up to SLACK cells past the last row.
    """
    nodes = pairs[count:].view(np.int32)
    members = nodes[count + 64 :].view(np.int16)
    _sort_by_run(pairs, count, cursor, nodes, members)
    end = u64(offsets[first])
    for n in range(u64(size)):
        run, bit = n // u64(_RUN), np.int16(1 << n % u64(_RUN))
        at, stop = u64(cursor[run]), u64(cursor[run + ONE])
        while at < stop:
            chosen = bits(load_some(members, at, 64) & bit != 0) & _EVERY >> u64(64) - lesser(
                stop - at, u64(64)
            )
            write, end = end, end + count_bits(chosen)
            while chosen:
                for k in range(u64(4)):  # Most rows then take the same number of turns.
                    cells[write + k] = nodes[at + lowest_bit(chosen)]
                    chosen &= chosen - ONE
                write += u64(4)
            at += u64(64)
        offsets[u64(first + 1) + n] = end


@device
def _sort_by_run(pairs: Array, count: Int, starts: Array, nodes: Array, members: Array) -> None:
    """Take the pairs apart, in the order of their runs. Run r then goes from starts[r] to starts[r + 1]."""
    for run in range(BLOCK // _RUN + 2):
        starts[run] = 0
    for p in range(u64(count)):
        starts[(pairs[p] >> SHIFT & _PLACE) // u64(_RUN) + u64(2)] += 1
    for run in range(2, BLOCK // _RUN + 1):
        starts[run] += starts[run - 1]
    for p in range(u64(count)):
        pair = pairs[p]
        slot = (pair >> SHIFT & _PLACE) // u64(_RUN) + ONE
        at = u64(starts[slot])
        starts[slot], nodes[at], members[at] = at + ONE, pair & NODE, pair >> _MEMBERS


@lean_routine
def trim_rows(
    lower: Array, upper: Array, columns: Int, tests: Array, test_axes: Array,
    first: Int, size: Int, offsets: Array, cells: Array,
) -> None:  # fmt: skip
    """Take the cells that a strip separates out of the rows of a block."""
    for column in range(u64(columns)):
        read = kept = u64(offsets[first])
        for n in range(u64(size)):
            record, end = _record(tests, test_axes, column, n), u64(offsets[u64(first + 1) + n])
            while read < end:
                cell = cells[read]
                cells[kept] = cell
                read, kept = read + ONE, kept + _meets(lower, upper, u64(np.uint32(cell)), record)
            offsets[u64(first + 1) + n] = kept
