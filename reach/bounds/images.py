"""Images on a periodic axis."""

from typing import Any

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from partition import Images
from partition.arrays import Floats, Ints
from partition.blocks import Int
from partition.jit import device, lean_kernel, routine
from reach.bounds.rounding import TINY, UNIT


def wrap(images: Images, axis: int, lower: float, upper: float) -> tuple[Images, NDArray[np.intp]]:
    """Images that hold these with a periodic axis wrapped into [lower, upper), and each one's source."""
    low, high = images.lower[:, axis], images.upper[:, axis]
    crossing = np.flatnonzero((low < lower) | (high >= upper))
    if not len(crossing):
        return images, np.arange(len(low))
    source = np.empty(len(low) + 2 * len(crossing), np.intp)
    old = Images(*map(np.ascontiguousarray, images))
    new = Images(*(np.empty((len(source), *array.shape[1:]), array.dtype) for array in old))
    count = _wrap(old, crossing, axis, float(lower), float(upper), new, source)
    return Images(*(array[:count] for array in new)), source[:count]


@lean_kernel
def _wrap(
    old: Images, crossing: Ints, axis: int, start: float, stop: float, new: Images, source: Ints
) -> int:
    """Copy the images, a crossing one for each turn that it may meet, and return how many that makes."""
    done: Int = np.int64(0)  # A literal 0 would have Numba compile `_copy` a second time.
    count, period = done, stop - start
    for n in crossing:
        count, done = _copy(old, done, n, new, count, source), n + 1
        low, high = old.lower[n, axis], old.upper[n, axis]
        # Three turns in a row hold an image that is narrower than the period and not absurdly far away.
        whole = not (high - low < period and abs(low) + abs(start) < 1e6 * period)
        for turn in range(1 if whole else 3):
            shift = (np.floor((low - start) / period - 1e-6) + turn) * period
            pad = 8 * UNIT * (abs(shift) + abs(low) + abs(high)) if shift else 0.0
            first = start if whole else max(low - shift - pad, start)
            last = stop if whole else min(high - shift + pad, stop)
            if first <= last:
                _copy(old, n, done, new, count, source)
                new.lower[count, axis], new.upper[count, axis] = first, last
                _shift_strips(old.strip_axes[n], new.strips[count], axis, shift, whole)
                count += 1
    return _copy(old, done, len(old.lower), new, count, source)


@routine
def _copy(old: Images, first: int, stop: int, new: Images, count: int, source: Ints) -> int:
    """Append the old images from `first` to `stop` to the `count` new ones, and return the new count."""
    _copy_items(old[0][first:stop], new[0][count:])
    _copy_items(old[1][first:stop], new[1][count:])
    _copy_items(old[2][first:stop], new[2][count:])
    _copy_items(old[3][first:stop], new[3][count:])
    for n in range(first, stop):
        source[count + n - first] = n
    return count + stop - first


@device
def _copy_items(old: NDArray[Any], new: NDArray[Any]) -> None:
    for k in range(u64(old.size)):
        new.flat[k] = old.flat[k]


@device
def _shift_strips(axes: NDArray[np.int8], strips: Floats, axis: int, shift: float, drop: bool) -> None:
    for k in range(len(strips)):
        change = (strips[k, 0] * (axes[k, 0] == axis) + strips[k, 1] * (axes[k, 1] == axis)) * shift
        strips[k, 2] += -(8 * UNIT * (abs(change) + abs(strips[k, 2])) + TINY) - change
        strips[k, 3] += (8 * UNIT * (abs(change) + abs(strips[k, 3])) + TINY) - change
        if drop:
            strips[k, 0] = strips[k, 1] = strips[k, 2] = strips[k, 3] = 0.0
