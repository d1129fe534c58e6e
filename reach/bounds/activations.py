"""Linear enclosures of the activations."""

from __future__ import annotations

import math

from partition.jit import device, routine
from reach.bounds.elementary import LIBM, above, below, residual, tanh_bend
from reach.bounds.rounding import TINY, UNIT, greatest, least, middle_radius
from reach.model.dense import CLIP, LEAKY_RELU, LINEAR, RELU, SIGMOID, TANH, activate

_PIECE = 0.125
_MAX_PIECES = 32


@routine
def relax(code: int, lo: float, hi: float, first: float, second: float) -> tuple[float, float, float]:
    """(slope, offset, error) such that |f(x) - slope * x - offset| <= error for every x in [lo, hi].

    `first` and `second` are the activation's parameters. An activation with no rule here gives NaN.
    """
    if code == LINEAR:
        return 1.0, 0.0, 0.0
    if not -math.inf < lo <= hi < math.inf:
        return math.nan, math.nan, math.nan
    if code in (RELU, LEAKY_RELU):
        if lo >= 0 or hi <= 0:
            return (1.0 if lo >= 0 else (0.0 if code == RELU else first)), 0.0, 0.0
        return _between_kinks(code, lo, hi, first, second, 0.0, 0.0)
    if code == CLIP:
        if hi <= first or lo >= second:
            return 0.0, (first if hi <= first else second), 0.0
        if first <= lo and hi <= second:
            return 1.0, 0.0, 0.0
        return _between_kinks(code, lo, hi, first, second, greatest(first, lo), least(second, hi))
    if code in (TANH, SIGMOID):
        return _s_shaped(code, lo, hi)
    return math.nan, math.nan, math.nan


@device
def _between_kinks(
    code: int, lo: float, hi: float, first: float, second: float, kink: float, other_kink: float
) -> tuple[float, float, float]:
    """A piecewise-linear function is farthest from a line at an end or a kink."""
    f_lo, f_hi = activate(code, lo, first, second), activate(code, hi, first, second)
    slope = (f_hi - f_lo) / (hi - lo)
    low, high = math.inf, -math.inf
    for x in (lo, hi, kink, other_kink):
        rest = activate(code, x, first, second) - slope * x
        low, high = least(low, rest), greatest(high, rest)
    offset, error = middle_radius(low, high)
    size = greatest(abs(f_lo), abs(f_hi)) + abs(slope) * greatest(abs(lo), abs(hi))
    return slope, offset, error + 8 * UNIT * size + TINY


@device
def _s_shaped(code: int, lo: float, hi: float) -> tuple[float, float, float]:
    """The chord's slope, with the distance from it bounded piece by piece through the second derivative."""
    f_lo, f_hi = activate(code, lo, 0.0, 0.0), activate(code, hi, 0.0, 0.0)
    slope = (f_hi - f_lo) / (hi - lo) if hi > lo else 0.0
    pieces = int(min((hi - lo) / _PIECE + 1, _MAX_PIECES))
    low, high, left, f_left = math.inf, -math.inf, lo, f_lo
    for k in range(1, pieces + 1):
        right = hi if k == pieces else least(lo + (hi - lo) * (k / pieces), hi)
        f_right = f_hi if k == pieces else activate(code, right, 0.0, 0.0)
        if code == TANH:
            bend_lo, bend_hi = tanh_bend(below(f_left, False), above(f_right, False))
        else:  # sigmoid(x) = (1 + tanh(x / 2)) / 2
            bend_lo, bend_hi = tanh_bend(2 * f_left - 1 - 4 * LIBM, 2 * f_right - 1 + 4 * LIBM)
            bend_lo, bend_hi = bend_lo / 8, bend_hi / 8
        rest_lo, rest_hi = residual(slope, left, right, f_left, f_right, bend_lo, bend_hi)
        low, high, left, f_left = least(low, rest_lo), greatest(high, rest_hi), right, f_right
    offset, error = middle_radius(low, high)
    middle, radius = middle_radius(below(f_lo, False), above(f_hi, False))
    return (slope, offset, error) if error <= radius else (0.0, middle, radius)
