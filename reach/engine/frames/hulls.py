"""In each cell, the box around all that has landed there.

Only that box takes the next step. So an image is rounded outward by a tick, a 128th of a cell, and not by a
whole cell; along a slow axis, that is what lets a set close at all.

A hull is stored as insets: for each lower face and then each upper one, its distance from the cell's own
face, in ticks.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from partition import Partition
from partition.arrays import Bools, Floats, Ids, Ints
from partition.blocks import Int
from partition.jit import device, lean_kernel

Insets = NDArray[np.uint8]

TICKS = 128
EMPTY = 255
_AGE_PER_DOUBLING, _MOST_DOUBLINGS = 3, 4


def boxes_of(partition: Partition, cells: Ids, insets: Insets) -> tuple[Floats, Floats]:
    """The corners of the hulls with these insets, one row for each of the cells."""
    lower, upper = partition.lower[cells], partition.upper[cells]
    _shrink(lower, upper, np.ascontiguousarray(insets))
    return lower, upper


@device
def _tick(low: float, high: float, k: Int) -> float:
    """It never falls as k rises, and is exact at both ends."""
    return high if k == TICKS else min(low + (high - low) * (k / TICKS), high)


@lean_kernel
def _shrink(lower: Floats, upper: Floats, insets: Insets) -> None:
    dims = lower.shape[1]
    for n in range(len(lower)):
        for d in range(dims):
            low, high = lower[n, d], upper[n, d]
            lower[n, d] = _tick(low, high, np.int64(insets[n, d]))
            upper[n, d] = _tick(low, high, TICKS - np.int64(insets[n, dims + d]))


@lean_kernel
def absorb(
    image_lower: Floats, image_upper: Floats, sources: Ids, offsets: Ints, hits: Ids,
    lower: Floats, upper: Floats, ready: Bools, insets: Insets, causes: Ids, grew: Bools,
    changed: Ids, waiting: Bools, ages: NDArray[np.uint8],
) -> int:  # fmt: skip
    """Widen each hit cell's hull until it contains the part of the image's box in that cell.

    A face that moves notes the image's source in `causes`. Cells that newly `grew` are listed in `changed`,
    and their number is returned. An image that hits a cell which is not `ready` is marked as `waiting`.
    A hull that has grown often, by its age, moves its faces by more ticks at a time, and so settles sooner.
    """
    dims, count = lower.shape[1], 0
    for n in range(len(sources)):
        for place in range(offsets[n], offsets[n + 1]):
            cell, moved = np.uint32(hits[place]), False
            if not ready[cell]:
                waiting[n] = True
                continue
            grain = 1 << min(ages[cell] // _AGE_PER_DOUBLING, _MOST_DOUBLINGS)
            for d in range(dims):
                low, high = lower[cell, d], upper[cell, d]
                least, most = max(image_lower[n, d], low), min(image_upper[n, d], high)
                first, last = np.int64(insets[cell, d]), TICKS - np.int64(insets[cell, dims + d])
                if first < last and _tick(low, high, first) <= least and most <= _tick(low, high, last):
                    continue
                per_unit = TICKS / (high - low) if high > low else 0.0
                below = np.int64(max(0.0, min((least - low) * per_unit, TICKS - 1.0)))
                while below > 0 and _tick(low, high, below) > least:
                    below -= 1
                above = max(np.int64(max(0.0, min((most - low) * per_unit, TICKS - 1.0))), below + 1)
                while above < TICKS and _tick(low, high, above) < most:
                    above += 1
                if below < first:
                    below &= -grain
                    insets[cell, d], causes[cell, d], moved = below, sources[n], True
                if above > last:
                    above = TICKS - (TICKS - above & -grain)
                    insets[cell, dims + d], causes[cell, dims + d], moved = TICKS - above, sources[n], True
            if moved and not grew[cell]:
                grew[cell], changed[count] = True, cell
                count += 1
    return count
