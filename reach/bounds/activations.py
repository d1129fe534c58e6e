"""Linear enclosures of the activations, from the kinks and the curvature that each one declares."""

import math

from partition.jit import device, routine
from reach.bounds.elementary import above, below, residual
from reach.bounds.rounding import TINY, UNIT, greatest, least, middle_radius
from reach.model.dense import LINEAR, activate, by_code
from reach.networks.activations import BY_CODE, Pair

_PIECE = 0.125
_MAX_PIECES = 32
_CODES = len(BY_CODE)
_CURVED = sum(1 << each.code for each in BY_CODE if each.bend)
_RISING = sum(1 << each.code for each in BY_CODE if each.rising)
_piece, _bend = by_code("piece"), by_code("bend")


@routine
def relax(code: int, lo: float, hi: float, first: float, second: float) -> tuple[float, float, float]:
    """(slope, offset, error) such that |f(x) - slope * x - offset| <= error for every x in [lo, hi].

    `first` and `second` are the activation's parameters. An unknown code gives NaN.
    """
    if code == LINEAR:
        return 1.0, 0.0, 0.0
    if not (-math.inf < lo <= hi < math.inf and 0 <= code < _CODES):
        return math.nan, math.nan, math.nan
    parameters = first, second
    kink, slope, offset = _piece(code, lo, parameters)
    if hi <= kink and slope == slope:
        return slope, offset, 0.0
    if _CURVED >> code & 1:
        return _curved(code, lo, hi, kink, parameters)
    return _kinked(code, lo, hi, kink, parameters)


@device
def _kinked(code: int, lo: float, hi: float, kink: float, parameters: Pair) -> tuple[float, float, float]:
    """A piecewise-linear function is farthest from a line at an end or a kink."""
    f_lo, f_hi = activate(code, lo, parameters), activate(code, hi, parameters)
    slope = (f_hi - f_lo) / (hi - lo)
    first, last = f_lo - slope * lo, f_hi - slope * hi
    low, high = least(first, last), greatest(first, last)
    while kink < hi:
        rest = activate(code, kink, parameters) - slope * kink
        low, high, kink = least(low, rest), greatest(high, rest), _piece(code, kink, parameters)[0]
    offset, error = middle_radius(low, high)
    size = greatest(abs(f_lo), abs(f_hi)) + abs(slope) * greatest(abs(lo), abs(hi))
    return slope, offset, error + 8 * UNIT * size + TINY


@device
def _curved(code: int, lo: float, hi: float, kink: float, parameters: Pair) -> tuple[float, float, float]:
    """The chord's slope, with the distance from it bounded piece by piece through the second derivative."""
    f_lo, f_hi = activate(code, lo, parameters), activate(code, hi, parameters)
    slope = (f_hi - f_lo) / (hi - lo) if hi > lo else 0.0
    pieces = int(min((hi - lo) / _PIECE + 1, _MAX_PIECES))
    low, high, left, f_left, k = math.inf, -math.inf, lo, f_lo, 1
    while k <= pieces:
        right = hi if k == pieces else least(lo + (hi - lo) * (k / pieces), hi)
        if kink < right:
            right, kink = kink, _piece(code, kink, parameters)[0]
        else:
            k += 1
        f_right = f_hi if right == hi else activate(code, right, parameters)
        bend_lo, bend_hi = _bend(code, (left, right, f_left, f_right), parameters)
        rest_lo, rest_hi = residual(slope, left, right, f_left, f_right, bend_lo, bend_hi)
        low, high, left, f_left = least(low, rest_lo), greatest(high, rest_hi), right, f_right
    offset, error = middle_radius(low, high)
    middle, radius = middle_radius(below(f_lo, False), above(f_hi, False))
    return (slope, offset, error) if error <= radius or not _RISING >> code & 1 else (0.0, middle, radius)
