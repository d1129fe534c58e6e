"""Strips along the main generators of affine forms, worked out for a block of boxes from their registers."""

from __future__ import annotations

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from partition import Images
from partition.blocks import Int
from partition.jit import device, routine
from partition.vectors import WIDTH, Lanes, fma, load, lowest_bit, pack, store, where
from reach.bounds.instructions import CENTRE, COEFFICIENTS, ERROR, HI, LO, RADIUS, Row
from reach.bounds.rounding import TINY, UNIT
from reach.model.tape import LANES

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_MAX_STRIPS = 6
_SECOND_STRIP_GAIN = 0.95

# For each lane: a strip on trial, the share of the box that it leaves, and the same of the strips kept.
_A, _B, _LOW, _HIGH, _SHARE, _USED, _SHARES = map(u64, range(0, 7 * LANES, LANES))
SCRATCH = (6 + _MAX_STRIPS) * LANES
"""The numbers that `cut_strips` needs for itself."""


def empty_images(count: int, dims: int, strips: bool = True) -> Images:
    """Room for images, with nothing in it yet."""
    slots = min(dims * (dims - 1), _MAX_STRIPS) if strips else 0
    corners = np.empty((count, dims)), np.empty((count, dims))
    return Images(*corners, np.empty((count, slots, 2), np.int8), np.empty((count, slots, 4)))


@routine
def cut_strips(
    work: Floats,
    supports: Integers,
    registers: Integers,
    scratch: Row,
    axes: NDArray[np.int8],
    strips: Floats,
) -> None:
    """Fill the strips of the first lanes' images, which have a register for each axis.

    In each plane of two axes, try the normals of the two generators that add the most area to the box, and
    keep the strips that cut the most off it.
    """
    for k in range(u64(strips.size)):
        strips.flat[k] = 0
    for k in range(u64(axes.size)):
        axes.flat[k] = 0
    for n in range(0, LANES, WIDTH):
        store(scratch, _USED + n, 0.0)
    for i in range(len(registers)):
        for j in range(i):
            for n in range(0, LANES, WIDTH):
                store(scratch, _A + n, 0.0)
                store(scratch, _B + n, 0.0)
            for useful in (1.0, _SECOND_STRIP_GAIN):
                x, y = registers[j], registers[i]
                _next_strip(work[x], supports[x], work[y], supports[y], scratch)
                _keep(scratch, useful, j, i, axes, strips)


@routine
def _next_strip(x: Row, support_x: int, y: Row, support_y: int, trial: Row) -> None:
    """Replace the strip on trial by one along another generator. Its share is NaN if there is none."""
    for n in range(0, LANES, WIDTH):
        a, b = _normal(x, y, support_x & support_y, n, load(trial, _A + n), load(trial, _B + n))
        middle, half = _extent(x, support_x, y, support_y, n, a, b)
        across = abs(a) * (load(x, HI + n) - load(x, LO + n)) + abs(b) * (load(y, HI + n) - load(y, LO + n))
        store(trial, _A + n, a)
        store(trial, _B + n, b)
        store(trial, _LOW + n, middle - half)
        store(trial, _HIGH + n, middle + half)
        store(trial, _SHARE + n, where(a != 0, 2 * half / across, np.nan))


@device
def _normal(x: Row, y: Row, shared: int, n: int, last_a: Lanes, last_b: Lanes) -> tuple[Lanes, Lanes]:
    """The normal of the largest slanted generator that does not lie along the last strip; (0, 0) if none."""
    a, b, largest = 0.0, 0.0, 0.0
    while shared:
        at = COEFFICIENTS + lowest_bit(shared) * LANES + n
        dx, dy = load(x, at), load(y, at)
        area = abs(dx * dy)
        better = (area > largest) & (abs(last_a * dx + last_b * dy) >= 0.01 * abs(last_a * dx))
        a, b, largest = where(better, dy, a), where(better, -dx, b), where(better, area, largest)
        shared &= shared - 1
    return a, b


@device
def _extent(
    x: Row, support_x: int, y: Row, support_y: int, n: int, a: Lanes, b: Lanes
) -> tuple[Lanes, Lanes]:
    """a x + b y is within the second result of the first, also once their sum and difference are rounded."""
    half, rest = abs(a) * load(x, ERROR + n) + abs(b) * load(y, ERROR + n), support_x | support_y
    while rest:
        bit, at = rest & -rest, COEFFICIENTS + lowest_bit(rest) * LANES + n
        along = a * load(x, at) if support_x & bit else b * load(y, at)
        if support_x & support_y & bit:
            along = along + b * load(y, at)
        half, rest = half + abs(along), rest ^ bit
    first, second = a * load(x, CENTRE + n), b * load(y, CENTRE + n)
    size = abs(first) + abs(second) + abs(a) * load(x, RADIUS + n) + abs(b) * load(y, RADIUS + n)
    return first + second, fma(half, 1 + 128 * UNIT, fma(6 * UNIT, size, TINY))


@routine
def _keep(trial: Row, useful: float, i: int, j: int, axes: NDArray[np.int8], strips: Floats) -> None:
    """Add the strip on trial to each image that it cuts enough; in a full one, it replaces a weaker."""
    slots = u64(strips.shape[1])
    for n in range(u64(len(strips))):
        slot, share, limit = u64(np.int64(trial[_USED + n])), trial[_SHARE + n], useful
        if slot == slots:
            slot = _weakest(trial, n, slots)
            limit = trial[_SHARES + slot * u64(LANES) + n]
        elif share < limit:
            trial[_USED + n] += 1
        if share < limit:
            trial[_SHARES + slot * u64(LANES) + n] = share
            axes[n, slot, 0], axes[n, slot, 1] = i, j
            strip = pack(trial[_A + n], trial[_B + n], trial[_LOW + n], trial[_HIGH + n])
            store(strips, (n * slots + slot) * u64(4), strip)


@device
def _weakest(trial: Row, n: Int, slots: Int) -> Int:
    slot: Int = u64(0)
    for k in range(slots):
        slot = k if trial[_SHARES + k * u64(LANES) + n] > trial[_SHARES + slot * u64(LANES) + n] else slot
    return slot
