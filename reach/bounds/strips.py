"""Strips along the main generators of affine forms, worked out for a block of boxes from their registers."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from partition import Images
from partition.arrays import Floats, Ints
from partition.blocks import Int
from partition.jit import device, routine
from partition.vectors import WIDTH, Lanes, bits, count_bits, fma, load, lowest_bit, pack, store, where
from reach.bounds.instructions import CENTRE, COEFFICIENTS, ERROR, HI, LO, RADIUS, Row
from reach.bounds.rounding import TINY, UNIT
from reach.model.tape import LANES

_MAX_STRIPS = 6
_SECOND_STRIP_GAIN = 0.95

# A strip in each lane, and the share of the box that it leaves: the one on trial, and then those kept.
_A, _B, _LOW, _HIGH, _SHARE, _FIRST_AXIS, _SECOND_AXIS, _STRIP = range(0, 8 * LANES, LANES)
SCRATCH = (1 + _MAX_STRIPS) * _STRIP
"""The numbers that `cut_strips` needs for itself."""


def empty_images(count: int, dims: int, slots: int) -> Images:
    """Room for images, with nothing in it yet."""
    corners = np.empty((count, dims)), np.empty((count, dims))
    return Images(*corners, np.empty((count, slots, 2), np.int8), np.empty((count, slots, 4)))


def slots_for(supports: Sequence[int]) -> int:
    """The most strips that an image can get from forms with these supports."""
    return min(sum(min((x & y).bit_count(), 2) for x, y in combinations(supports, 2)), _MAX_STRIPS)


@routine
def cut_strips(
    work: Floats,
    supports: Ints,
    registers: Ints,
    scratch: Row,
    axes: NDArray[np.int8],
    strips: Floats,
) -> None:
    """Fill the strips of the first lanes' images, which have a register for each axis.

    In each plane of two axes, try the normals of the two generators that add the most area to the box, and
    keep the strips that cut the most off it.
    """
    trial, kept, tried = scratch[:_STRIP], scratch[_STRIP:], np.int64(0)
    for at in range(0, strips.shape[1] * _STRIP, _STRIP):
        for n in range(at, at + LANES, WIDTH):
            for field in range(0, _STRIP, LANES):
                store(kept, field + n, np.inf if field == _SHARE else 0.0)
    for i in range(len(registers)):
        for j in range(i):
            x, y = registers[j], registers[i]
            for n in range(0, LANES, WIDTH):
                store(trial, _A + n, 0.0)
                store(trial, _B + n, 0.0)
                store(trial, _FIRST_AXIS + n, j)
                store(trial, _SECOND_AXIS + n, i)
            generators: Int = np.int64(count_bits(supports[x] & supports[y]))
            for attempt in range(min(generators, 2)):
                tried += 1
                _next_strip(work[x], supports[x], work[y], supports[y], trial)
                _keep(trial, _SECOND_STRIP_GAIN if attempt else 1.0, kept, min(tried, strips.shape[1]))
    _write(kept, axes, strips)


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
    a, b, largest = 0.0, 0.0, TINY * TINY  # Below this, an underflow could let a generator be chosen twice.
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
def _keep(trial: Row, useful: float, kept: Row, slots: Int) -> None:
    """Put the strip on trial in each lane's first free slot if it cuts enough, or else over a weaker one."""
    for n in range(0, LANES, WIDTH):
        weakest, largest = 0.0, -np.inf
        for slot in range(slots):
            share = load(kept, slot * _STRIP + _SHARE + n)
            weakest, largest = where(share > largest, slot, weakest), where(share > largest, share, largest)
        better = load(trial, _SHARE + n) < where(largest == np.inf, useful, largest)
        for slot in range(slots):
            chosen = better & (weakest == slot)
            if bits(chosen):
                for field in range(0, _STRIP, LANES):
                    at = slot * _STRIP + field + n
                    store(kept, at, where(chosen, load(trial, field + n), load(kept, at)))


@routine
def _write(kept: Row, axes: NDArray[np.int8], strips: Floats) -> None:
    slots = u64(strips.shape[1])
    for slot in range(slots):
        strip = kept[slot * u64(_STRIP) :]
        a, b, low, high = strip[_A:], strip[_B:], strip[_LOW:], strip[_HIGH:]
        first, second = strip[_FIRST_AXIS:], strip[_SECOND_AXIS:]
        for n in range(u64(len(strips))):
            store(strips, (n * slots + slot) * u64(4), pack(a[n], b[n], low[n], high[n]))
            axes[n, slot, 0], axes[n, slot, 1] = first[n], second[n]
