"""Linear enclosures of the activations, from the kinks and the curvature that each one declares."""

import math

from partition.jit import device, routine, section
from reach.bounds.elementary import above, below, residual
from reach.bounds.rounding import TINY, UNIT, greatest, least, middle_radius
from reach.model.dense import LINEAR, MIXED, by_code, point_value
from reach.model.formulas import formula_value, next_turn
from reach.networks.activations import BY_CODE, FORMULA_ERROR, Pair

_PIECE = 0.125
_MAX_PIECES = 32
_PARTS = 5
"""Of a convex stretch. An odd number puts the middle of a part where a parabola sags most."""
_MAX_STRETCHES = 5
_CODES = len(BY_CODE)
_SIZES = tuple(each.size for each in BY_CODE)
_CURVED = sum(1 << each.code for each in BY_CODE if each.bend)
_RISING = sum(1 << each.code for each in BY_CODE if each.rising)
_piece, _bend = by_code("piece"), by_code("bend")


@routine
def relax(code: int, lo: float, hi: float, first: float, second: float) -> tuple[float, float, float]:
    """(slope, offset, error) such that |f(x) - slope * x - offset| <= error for every x in [lo, hi].

    `first` and `second` are the activation's parameters. An unknown code gives NaN.
    """
    if code == MIXED:
        code, first = int(first), second
    if code == LINEAR:
        return 1.0, 0.0, 0.0
    if not (-math.inf < lo <= hi < math.inf and 0 <= code < _CODES):
        return math.nan, math.nan, math.nan
    if code > MIXED:
        return _by_turns(code, lo, hi, first)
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
    f_lo, f_hi = point_value(code, lo, parameters), point_value(code, hi, parameters)
    slope = (f_hi - f_lo) / (hi - lo)
    first, last = f_lo - slope * lo, f_hi - slope * hi
    low, high = least(first, last), greatest(first, last)
    while kink < hi:
        rest = point_value(code, kink, parameters) - slope * kink
        low, high, kink = least(low, rest), greatest(high, rest), _piece(code, kink, parameters)[0]
    offset, error = middle_radius(low, high)
    size = greatest(abs(f_lo), abs(f_hi)) + abs(slope) * greatest(abs(lo), abs(hi))
    return slope, offset, error + 8 * UNIT * size + TINY


@device
def _curved(code: int, lo: float, hi: float, kink: float, parameters: Pair) -> tuple[float, float, float]:
    """The chord's slope, with the distance from it bounded piece by piece through the second derivative."""
    f_lo, f_hi = point_value(code, lo, parameters), point_value(code, hi, parameters)
    slope = (f_hi - f_lo) / (hi - lo) if hi > lo else 0.0
    pieces = int(min((hi - lo) / _PIECE + 1, _MAX_PIECES))
    low, high, left, f_left, k = math.inf, -math.inf, lo, f_lo, 1
    while k <= pieces:
        right = hi if k == pieces else least(lo + (hi - lo) * (k / pieces), hi)
        if kink < right:
            right, kink = kink, _piece(code, kink, parameters)[0]
        else:
            k += 1
        f_right = f_hi if right == hi else point_value(code, right, parameters)
        bend_lo, bend_hi = _bend(code, (left, right, f_left, f_right), parameters)
        rest_lo, rest_hi = residual(slope, left, right, f_left, f_right, bend_lo, bend_hi)
        low, high, left, f_left = least(low, rest_lo), greatest(high, rest_hi), right, f_right
    offset, error = middle_radius(low, high)
    middle, radius = middle_radius(below(f_lo, False), above(f_hi, False))
    return (slope, offset, error) if error <= radius or not _RISING >> code & 1 else (0.0, middle, radius)


@section
def _by_turns(code: int, lo: float, hi: float, p: float) -> tuple[float, float, float]:
    """The chord's slope, with the distance from it bounded through convexity alone.

    Of three points where a function is convex or concave, it lies between the chord of the outer two and the
    lines that go on from the middle one. Those magnify the error of a value five times at most.
    """
    f_a = formula_value(code, lo, p)
    slope = (formula_value(code, hi, p) - f_a) / (hi - lo) if hi > lo else 0.0
    low = high = r_a = f_a - slope * lo
    a, start, stop, size, part = lo, lo, lo, abs(f_a), 0
    while a < hi and part < _PARTS * _MAX_STRETCHES:
        if part % _PARTS == 0:
            start, stop = a, least(next_turn(code, a, p), hi)
        part += 1
        b = least(start + (stop - start) * (part % _PARTS / _PARTS), stop) if part % _PARTS else stop
        m = a + (b - a) / 2
        f_m, f_b = formula_value(code, m, p), formula_value(code, b, p)
        r_m, r_b = f_m - slope * m, f_b - slope * b
        ahead = behind = r_m
        if a < m < b:
            ahead, behind = r_m + (r_m - r_a) * ((b - m) / (m - a)), r_m + (r_m - r_b) * ((m - a) / (b - m))
        low = least(least(low, r_b), least(ahead, behind))
        high = greatest(greatest(high, r_b), greatest(ahead, behind))
        a, r_a, size = b, r_b, max(size, abs(f_m), abs(f_b))
    offset, error = middle_radius(low, high)
    error += 6 * (FORMULA_ERROR * (1 + abs(p) + size) + 4 * UNIT * abs(slope) * max(-lo, hi))
    error *= 1 + 64 * UNIT
    return (slope, offset, error) if a == hi and error < _SIZES[code] else (0.0, 0.0, _SIZES[code])
