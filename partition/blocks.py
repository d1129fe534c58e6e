"""The compiled stages that take one block of images down the trees.

A block goes down a level at a time, as a list of (image, node) pairs. The pairs of a level do not depend on
each other and are kept or dropped without a branch, so the processor overlaps their memory reads and has
nothing to mispredict. Indices are unsigned, which spares Numba's test for negative ones.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uint64 as u64

from partition.jit import device, routine

Array = np.ndarray
Int = Any  # A machine integer inside a kernel, which mypy would see as several types.

BLOCK = 128  # The most images that go down together.
_RUN = 16  # Neighbouring images that share the walk to their common ancestor.
# A pair is one word: the image's place in its block above the node's id.
SHIFT, NODE, ONE = u64(32), u64(2**32 - 1), u64(1)


@device
def lesser(x: Any, y: Any) -> Any:
    return x if x < y else y


@device
def greater(x: Any, y: Any) -> Any:
    return x if x > y else y


@device
def _slot(column: Any, n: Any, width: Any) -> Any:
    """Where image n's record for an axis or a strip starts. Constant strides cost no multiplication."""
    return (column * u64(BLOCK) + n) * u64(width)


@routine
def clamp(
    lower: Array, upper: Array, bottom: Array, top: Array, starts: Array, first: Int, size: Int,
    box: Array, nodes: Array,
) -> None:  # fmt: skip
    """Put a block's boxes, clamped to the domain, in `box`, and its roots in `nodes` (-1: nothing to do)."""
    for n in range(u64(size)):
        nodes[n] = starts[u64(first) + n]
    for d in range(u64(len(top))):
        floor, ceiling = bottom[d], top[d]
        for n in range(u64(size)):
            # In this order a NaN passes through, and then fails the comparison.
            low, high = greater(floor, lower[u64(first) + n, d]), lesser(ceiling, upper[u64(first) + n, d])
            box[_slot(d, n, 2)], box[_slot(d, n, 2) + ONE] = low, high
            nodes[n] |= np.int64(low <= high) - 1


@routine
def widen_strips(
    strip_axes: Array, strips: Array, first: Int, size: Int, box: Array, rounding: tuple[float, float],
    tests: Array, test_axes: Array,
) -> Int:  # fmt: skip
    """Record a block's strips with their allowance, and return how many columns can exclude anything.

    A record is (a, b, low, high) and then the image's range on the two axes. The allowance comes from the
    image's box and not from the cell. Rounding is monotone, so a strip that excludes a node then excludes
    all below it, and pruning at inner nodes cannot change the answer.
    """
    columns = u64(0)
    for k in range(u64(strips.shape[1])):
        useful = False
        for n in range(u64(size)):
            image = u64(first) + n
            a, b = strips[image, k, 0], strips[image, k, 1]
            low, high = strips[image, k, 2], strips[image, k, 3]
            i, j = u64(strip_axes[image, k, 0]), u64(strip_axes[image, k, 1])
            x0, x1 = box[_slot(i, n, 2)], box[_slot(i, n, 2) + ONE]
            y0, y1 = box[_slot(j, n, 2)], box[_slot(j, n, 2) + ONE]
            magnitude = abs(a) * greater(-x0, x1) + abs(b) * greater(-y0, y1)
            allowance = magnitude * rounding[0] + rounding[1]
            used = ((a != 0) | (b != 0)) & (allowance < np.inf) & (low == low) & (high == high)
            useful |= used
            allowance = allowance if used else np.nan  # Nothing compares as beyond a NaN.
            at = _slot(columns, n, 8)
            tests[at], tests[at + ONE] = a, b
            tests[at + u64(2)], tests[at + u64(3)] = low - allowance, high + allowance
            tests[at + u64(4)], tests[at + u64(5)], tests[at + u64(6)], tests[at + u64(7)] = x0, x1, y0, y1
            test_axes[_slot(columns, n, 2)], test_axes[_slot(columns, n, 2) + ONE] = i, j
        columns += u64(useful)
    return np.int64(columns)


@routine
def first_pairs(
    child: Array, axis: Array, cut: Array, skip: Array, box: Array, nodes: Array, size: Int,
    hull: Array, pairs: Array,
) -> Int:  # fmt: skip
    """Pair each live image with a node that holds it whole, and return the number of pairs."""
    count = u64(0)
    for start in range(0, size, _RUN):
        begin, end = u64(start), u64(lesser(start + _RUN, size))
        root, shared = nodes[begin], True
        for n in range(begin, end):
            root = greater(root, nodes[n])
        for n in range(begin, end):
            shared &= (nodes[n] == root) | (nodes[n] < 0)
        node = u64(root)
        if shared and root >= 0:
            for d in range(u64(hull.shape[1])):
                low, high = np.inf, -np.inf
                for n in range(begin, end):  # A NaN belongs to a dead image, and is passed over.
                    low, high = lesser(box[_slot(d, n, 2)], low), greater(box[_slot(d, n, 2) + ONE], high)
                hull[0, d], hull[1, d] = low, high
            while child[node] >= 0 and not (len(skip) and skip[node]):
                if hull[1, u64(axis[node])] < cut[node]:
                    node = u64(child[node])
                elif hull[0, u64(axis[node])] >= cut[node]:
                    node = u64(child[node]) + ONE
                else:
                    break
        for n in range(begin, end):
            pairs[count] = (n << SHIFT) | (node if shared else u64(nodes[n]))
            count += u64(nodes[n] >= 0)
    return np.int64(count)


@routine
def drop_skipped(skip: Array, pairs: Array, start: Int, count: Int) -> Int:
    """Keep, in order, those of `count` pairs at `start` whose node is not marked; return how many."""
    kept = u64(start)
    for p in range(u64(start), u64(start + count)):
        pair = pairs[p]
        pairs[kept] = pair
        kept += u64(skip[pair & NODE] == 0)
    return np.int64(kept) - start


@routine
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
        half, side = child[node], _slot(u64(axis[node]), pair >> SHIFT, 2)
        leaf = u64(half) >> u64(63)
        down, up = box[side] < cut[node], box[side + ONE] > cut[node]
        pairs[cells] = pair
        cells += leaf
        lower_pair = pair - node + u64(half)
        pairs[halves] = lower_pair + u64(not down)  # An image of zero width on the cut goes up.
        pairs[halves + ONE] = lower_pair + ONE
        halves += (ONE + (u64(down) & u64(up))) & (leaf - ONE)
    return np.int64(halves), np.int64(cells)


@routine
def drop_separated(
    lower: Array, upper: Array, columns: Int, tests: Array, test_axes: Array,
    pairs: Array, start: Int, count: Int,
) -> Int:  # fmt: skip
    """Keep, in order, those of `count` pairs at `start` that no strip separates; return how many."""
    end, dims = u64(start + count), u64(lower.shape[1])
    lows, highs = lower.reshape(-1), upper.reshape(-1)
    for k in range(u64(columns)):
        kept = u64(start)
        for p in range(u64(start), end):
            pair = pairs[p]
            n, row = pair >> SHIFT, (pair & NODE) * dims
            at = _slot(k, n, 8)
            a, b = tests[at], tests[at + ONE]
            i, j = row + test_axes[_slot(k, n, 2)], row + test_axes[_slot(k, n, 2) + ONE]
            x0, x1 = a * greater(lows[i], tests[at + u64(4)]), a * lesser(highs[i], tests[at + u64(5)])
            y0, y1 = b * greater(lows[j], tests[at + u64(6)]), b * lesser(highs[j], tests[at + u64(7)])
            under = greater(x0, x1) + greater(y0, y1) < tests[at + u64(2)]
            above = lesser(x0, x1) + lesser(y0, y1) > tests[at + u64(3)]
            pairs[kept] = pair
            kept += u64(not (above | under))
        end = kept
    return np.int64(end) - start


@routine
def write_rows(
    pairs: Array, count: Int, first: Int, size: Int, cursor: Array, offsets: Array, cells: Array
) -> None:
    """Sort the first `count` pairs by image into the rows of a block."""
    for n in range(u64(size)):
        cursor[n] = 0
    for p in range(u64(count)):
        cursor[pairs[p] >> SHIFT] += 1
    end = offsets[first]
    for n in range(u64(size)):
        cursor[n], end = end, end + cursor[n]
        offsets[u64(first + 1) + n] = end
    for p in range(u64(count)):
        n = pairs[p] >> SHIFT
        at = cursor[n]
        cells[u64(at)], cursor[n] = pairs[p] & NODE, at + 1
