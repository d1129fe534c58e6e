"""From affine forms of the next state to images: a box, cut by strips along the forms' main generators."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from partition import Images
from partition.jit import device, lean_kernel
from reach.bounds.affine import FORM_CENTRE, FORM_ERROR, FORM_SYMBOLS, Bounds
from reach.bounds.rounding import TINY, UNIT

Floats = NDArray[np.float64]

_MAX_STRIPS = 6
_SECOND_STRIP_GAIN = 0.95


def images_of(bounds: Bounds) -> Images:
    """Images that hold every exact value of the roots that have forms."""
    count, dims = bounds.forms.shape[:2]
    slots = min(dims * (dims - 1), _MAX_STRIPS)
    images = Images(
        np.empty((count, dims)),
        np.empty((count, dims)),
        np.zeros((count, slots, 2), np.int8),
        np.zeros((count, slots, 4)),
    )
    _cut(*bounds, *images, np.empty(slots))
    return images


def wrap(images: Images, axis: int, lower: float, upper: float) -> tuple[Images, NDArray[np.intp]]:
    """Images that hold these with a periodic axis wrapped into [lower, upper), and each one's source."""
    low, high, period = images.lower[:, axis], images.upper[:, axis], upper - lower
    crosses = (low < lower) | (high >= upper)
    if not crosses.any():
        return images, np.arange(len(low))
    source = np.repeat(np.arange(len(low)), np.where(crosses, 3, 1))
    images, moved = images.take(source), np.flatnonzero(crosses[source])
    low, high, copy = images.lower[moved, axis], images.upper[moved, axis], np.arange(len(moved)) % 3
    # Three turns in a row hold an image that is narrower than the period and not absurdly far away.
    whole = ~((high - low < period) & (np.abs(low) + abs(lower) < 1e6 * period))
    shift = np.where(whole, 0.0, (np.floor((low - lower) / period - 1e-6) + copy) * period)
    pad = np.where(shift == 0, 0.0, 8 * UNIT * (np.abs(shift) + np.abs(low) + np.abs(high)))
    images.lower[moved, axis] = np.where(whole, lower, np.maximum(low - shift - pad, lower))
    images.upper[moved, axis] = np.where(whole, upper, np.minimum(high - shift + pad, upper))
    strips = images.strips[moved]
    change = (strips[:, :, :2] * (images.strip_axes[moved] == axis)).sum(axis=2) * shift[:, None]
    for column, outward in ((2, -1), (3, 1)):
        rounding = 8 * UNIT * (np.abs(change) + np.abs(strips[:, :, column])) + TINY
        strips[:, :, column] += outward * rounding - change
    strips[whole] = 0
    images.strips[moved] = strips
    keep = np.flatnonzero(~(images.lower[:, axis] > images.upper[:, axis]))
    return images.take(keep), source[keep]


@lean_kernel
def _cut(
    all_lower: Floats,
    all_upper: Floats,
    forms: Floats,
    lower: Floats,
    upper: Floats,
    axes: NDArray[np.int8],
    strips: Floats,
    shares: Floats,
) -> None:
    """Fill the arrays of `Images`. In each plane of two axes, try the normals of the two generators that
    add the most area to the box, and keep the strips that cut the most off it."""
    for n in range(len(forms)):
        used = 0
        for i in range(lower.shape[1]):
            lower[n, i], upper[n, i] = all_lower[n, i], all_upper[n, i]
            for j in range(i):
                x, y, a, b = forms[n, j], forms[n, i], 0.0, 0.0
                for useful in (1.0, _SECOND_STRIP_GAIN):
                    a, b = _normal(x, y, a, b)
                    if a == 0:
                        break
                    middle, half = _extent(x, y, a, b)
                    across = abs(a) * (upper[n, j] - lower[n, j]) + abs(b) * (upper[n, i] - lower[n, i])
                    share = 2 * half / across
                    slot = used if used < len(shares) else _weakest(shares)
                    if share < (useful if slot == used else shares[slot]):
                        used, shares[slot] = max(used, slot + 1), share
                        axes[n, slot, 0], axes[n, slot, 1] = j, i
                        strip = strips[n, slot]
                        strip[0], strip[1], strip[2], strip[3] = a, b, middle - half, middle + half


@device
def _normal(x: Floats, y: Floats, last_a: float, last_b: float) -> tuple[float, float]:
    """The normal of the largest slanted generator that does not lie along the last strip; (0, 0) if none."""
    a, b, largest = 0.0, 0.0, 0.0
    for s in range(FORM_SYMBOLS, len(x)):
        area = abs(x[s] * y[s])
        if area > largest and abs(last_a * x[s] + last_b * y[s]) >= 0.01 * abs(last_a * x[s]):
            a, b, largest = y[s], -x[s], area
    return a, b


@device
def _extent(x: Floats, y: Floats, a: float, b: float) -> tuple[float, float]:
    """a x + b y is within the second result of the first, also once their sum and difference are rounded."""
    half = abs(a) * x[FORM_ERROR] + abs(b) * y[FORM_ERROR]
    size = abs(a * x[FORM_CENTRE]) + abs(b * y[FORM_CENTRE])
    for s in range(FORM_SYMBOLS, len(x)):
        half += abs(a * x[s] + b * y[s])
        size += abs(a * x[s]) + abs(b * y[s])
    return a * x[FORM_CENTRE] + b * y[FORM_CENTRE], half * (1 + 128 * UNIT) + 6 * UNIT * size + TINY


@device
def _weakest(shares: Floats) -> int:
    slot = 0
    for k in range(1, len(shares)):
        slot = k if shares[k] > shares[slot] else slot
    return slot
