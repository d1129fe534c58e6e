"""The compiled stages that take one block of images down the trees.

A block goes down a level at a time, as a list of pairs: a node, and those of a run of neighbouring images
that meet it. The pairs of a level do not depend on each other and are kept or dropped without a branch, so
the processor overlaps their memory reads and has nothing to mispredict. Indices are unsigned, which spares
Numba's test for negative ones.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uint64 as u64

from partition.jit import device, lean_routine
from partition.vectors import bits, count_bits, load_some, lowest_bit, pack, store, swapped, where

Array = np.ndarray
Int = Any  # A machine integer inside a kernel, which mypy would see as several types.

BLOCK = 128  # The most images that go down together.
_RUN = 16  # Neighbouring images that are compared with a cut at once.
# A pair is one word. From the top: a bit for each image of the run, the place in the block where the run
# starts, and the node's id. A single pair has one bit set, and the place of that very image.
SHIFT, NODE, ONE = u64(32), u64(2**32 - 1), u64(1)
_MEMBERS, _PLACE = u64(48), u64(BLOCK - 1)
_RUN_START, _NO_MEMBERS = u64(BLOCK - _RUN), u64(2**48 - 1)

TEST_SIZE = 20
"""The numbers in the record of two strips: five vectors, with a lane for each strip's two axes."""
_WEIGHTS, _FLOOR, _CEILING, _LOW, _HIGH = map(u64, range(0, TEST_SIZE, 4))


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
    """
    columns, highs = u64(0), box[BLOCK:]
    for column in range(0, strips.shape[1], 2):
        one, other, useful = u64(column), u64(lesser(column + 1, strips.shape[1] - 1)), u64(0)
        for n in range(u64(size)):
            strip, axes = strips[u64(first) + n], strip_axes[u64(first) + n]
            i, j, k, m = u64(axes[one, 0]), u64(axes[one, 1]), u64(axes[other, 0]), u64(axes[other, 1])
            weights = pack(strip[one, 0], strip[one, 1], strip[other, 0], strip[other, 1])
            floor = pack(strip[one, 2], strip[one, 2], strip[other, 2], strip[other, 2])
            ceiling = pack(strip[one, 3], strip[one, 3], strip[other, 3], strip[other, 3])
            low = pack(box[_low(i, n)], box[_low(j, n)], box[_low(k, n)], box[_low(m, n)])
            high = pack(highs[_low(i, n)], highs[_low(j, n)], highs[_low(k, n)], highs[_low(m, n)])
            sizes = abs(weights) * where(-low > high, -low, high)
            allowance = (sizes + swapped(sizes)) * rounding[0] + rounding[1]
            used = (weights != 0) | (swapped(weights) != 0)
            used = used & (allowance < np.inf) & (floor == floor) & (ceiling == ceiling)
            useful |= bits(used)
            allowance = where(used, allowance, np.nan)  # Nothing compares as beyond a NaN.
            record = columns * u64(BLOCK) + n
            at = record * u64(TEST_SIZE)
            store(tests, at + _WEIGHTS, weights)
            store(tests, at + _FLOOR, floor - allowance)
            store(tests, at + _CEILING, ceiling + allowance)
            store(tests, at + _LOW, low)
            store(tests, at + _HIGH, high)
            test_axes[record] = i | j << u64(8) | k << u64(16) | m << u64(24)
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
    """Move the cells among `count` pairs at `level` to `found`, and the halves that are met to `below`.

    Returns the ends of the two lists.
    """
    halves, cells = u64(below), u64(found)
    for p in range(u64(level), u64(level + count)):
        pair = pairs[p]
        node = pair & NODE
        half, side, edge = u64(child[node]), _low(axis[node], pair >> SHIFT & _RUN_START), cut[node]
        leaf = half >> u64(63)
        pairs[cells] = pair
        cells += leaf
        members = pair >> _MEMBERS & (leaf - ONE)
        down = members & bits(load_some(box, side, _RUN) < edge)
        # An image of zero width on the cut goes up.
        up = members & (bits(load_some(box, side + u64(BLOCK), _RUN) > edge) | ~down)
        lower_pair = (pair & _NO_MEMBERS) - node + half
        pairs[halves] = lower_pair | down << _MEMBERS
        halves += u64(down != 0)
        pairs[halves] = (lower_pair + ONE) | up << _MEMBERS
        halves += u64(up != 0)
    return np.int64(halves), np.int64(cells)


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


@lean_routine
def drop_separated(
    lower: Array, upper: Array, columns: Int, tests: Array, test_axes: Array,
    pairs: Array, start: Int, count: Int,
) -> Int:  # fmt: skip
    """Keep, in order, those of `count` single pairs at `start` that no strip separates; return how many."""
    end, byte = u64(start + count), u64(255)
    for column in range(u64(columns)):
        kept = u64(start)
        for p in range(u64(start), end):
            pair = pairs[p]
            record, lows, highs = (
                column * u64(BLOCK) + (pair >> SHIFT & _PLACE),
                lower[pair & NODE],
                upper[pair & NODE],
            )
            at, axes = record * u64(TEST_SIZE), test_axes[record]
            i, j, k, m = axes & byte, axes >> u64(8) & byte, axes >> u64(16) & byte, axes >> u64(24)
            low, high = pack(lows[i], lows[j], lows[k], lows[m]), pack(highs[i], highs[j], highs[k], highs[m])
            own_low, own_high = load_some(tests, at + _LOW, 4), load_some(tests, at + _HIGH, 4)
            weights = load_some(tests, at + _WEIGHTS, 4)
            x, y = (
                weights * where(low > own_low, low, own_low),
                weights * where(high < own_high, high, own_high),
            )
            least, most = where(x < y, x, y), where(x > y, x, y)
            under = most + swapped(most) < load_some(tests, at + _FLOOR, 4)
            above = least + swapped(least) > load_some(tests, at + _CEILING, 4)
            pairs[kept] = pair
            kept += u64(bits(under | above) == 0)
        end = kept
    return np.int64(end) - start


@lean_routine
def write_rows(
    pairs: Array, count: Int, first: Int, size: Int, cursor: Array, offsets: Array, cells: Array
) -> None:
    """Sort the first `count` single pairs by image into the rows of a block."""
    for n in range(u64(size)):
        cursor[n] = 0
    for p in range(u64(count)):
        cursor[pairs[p] >> SHIFT & _PLACE] += 1
    end = offsets[first]
    for n in range(u64(size)):
        cursor[n], end = end, end + cursor[n]
        offsets[u64(first + 1) + n] = end
    for p in range(u64(count)):
        n = pairs[p] >> SHIFT & _PLACE
        at = cursor[n]
        cells[u64(at)], cursor[n] = pairs[p] & NODE, at + 1
