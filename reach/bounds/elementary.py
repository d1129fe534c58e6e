"""Ranges and linear enclosures of the elementary functions.

An enclosure is (slope, offset, error): |f(x) - slope * x - offset| <= error on the whole interval.
All but `power` and `angle` take vectors as well as plain numbers.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import reduce
from types import FunctionType
from typing import Any

from partition.jit import device, routine
from partition.vectors import Lanes, bits, floor, fma, lane, lanes_of, where, with_lane
from reach.bounds.rounding import (
    TINY,
    UNIT,
    divide,
    greatest,
    least,
    middle_radius,
    mul_down,
    mul_up,
    sqrt_bounds,
)
from reach.model.functions import SMOOTH
from reach.model.points import function_value, named_device
from reach.model.tape import FIRST_FUNCTION, OPCODES, Op

LIBM = 2.0**-48
"""The relative error allowed to the C library's functions: 16 units in the last place or more."""

SLACK = 1 + 2.0**-40
"""Covers the few roundings in a bound that is a sum or product of positive terms."""

_SIN, _COS, _TAN, _SQRT = (OPCODES[name] for name in ("sin", "cos", "tan", "sqrt"))
_SHAPES = tuple((*function.range, function.exact_at, function.turn) for function in SMOOTH)
_QUARTER_TURN, _QUARTER_TURN_REST = math.pi / 2, 6.123233995736766e-17  # Together within 2^-109 of pi / 2.
_SINE_SERIES = tuple((-1) ** k / math.factorial(2 * k + 1) for k in range(10, -1, -1))


@device
def below(y: Lanes, exact: Lanes) -> Lanes:
    """A lower bound on the true value of a library function that returned y."""
    return where(exact, y, y - (abs(y) * LIBM + TINY))


@device
def above(y: Lanes, exact: Lanes) -> Lanes:
    return where(exact, y, y + (abs(y) * LIBM + TINY))


@device
def residual(
    slope: Lanes, lo: Lanes, hi: Lanes, f_lo: Lanes, f_hi: Lanes, bend_lo: Lanes, bend_hi: Lanes
) -> tuple[Lanes, Lanes]:
    """The range of f(x) - slope * x on [lo, hi], given f at both ends and the range of its second derivative.

    A function differs from its chord by f''(t) (x - lo) (x - hi) / 2 for some t in the interval.
    """
    first, last = f_lo - slope * lo, f_hi - slope * hi
    pad = (
        2 * LIBM * greatest(abs(f_lo), abs(f_hi)) + 8 * UNIT * abs(slope) * greatest(abs(lo), abs(hi)) + TINY
    )
    sag = (hi - lo) * (hi - lo) * (0.125 * SLACK) + TINY * TINY  # A steep bend would magnify an underflow.
    return (
        least(first, last) - (greatest(bend_hi, 0.0) * sag + pad),
        greatest(first, last) + (greatest(-bend_lo, 0.0) * sag + pad),
    )


def _with_bend(rest: Callable[..., Any], function: Any) -> Callable[..., Any]:
    code, name, lanewise = OPCODES[function.name], function.name, globals() | {"min": least, "max": greatest}
    bend = named_device(FunctionType(function.bend.__code__, lanewise), f"bend_of_{name}")
    return named_device(lambda op, *ends: bend(*ends) if op == code else rest(op, *ends), f"from_{name}")


_bend = reduce(_with_bend, [f for f in SMOOTH if f.bend], device(lambda op, *ends: (math.nan, math.nan)))


@device
def _half_turns(lo: Lanes, hi: Lanes, shift: float) -> tuple[Lanes, Lanes]:
    """Whether [lo, hi] may hold (k + shift) pi for an even k, and for an odd k."""
    slack = 8 * UNIT * (abs(lo) + abs(hi) + 2)
    first, last = lo * (1 / math.pi) - shift - slack, hi * (1 / math.pi) - shift + slack
    k, wide = -floor(-first), ~(last - first < 2)
    parity = k - 2 * floor(0.5 * k)
    return wide | (k + parity <= last), wide | (k + 1 - parity <= last)


@device
def _by_series(x: Lanes, shift: float) -> Lanes:
    """sin(x + shift * pi), where the shift is 0 or a half; NaN where its error might exceed LIBM / 2.

    That is far out, or so near a zero that the digits of pi run short.
    """
    turns = floor(x * (1 / math.pi) + (shift + 0.5))
    quarters = 2 * (turns - shift)
    rest = fma(-quarters, _QUARTER_TURN_REST, fma(-quarters, _QUARTER_TURN, x))
    square, series = rest * rest, _SINE_SERIES[0]
    for coefficient in _SINE_SERIES[1:]:
        series = fma(series, square, coefficient)
    value = where(turns == 2 * floor(0.5 * turns), rest, -rest) * series
    trusted = (abs(x) < 2.0**30) & (abs(rest) >= abs(quarters) * 2.0**-50)
    return where(x == 0, 2 * shift, where(trusted, value, math.nan))


@routine
def _by_library(op: int, x: Lanes, known: Lanes) -> Lanes:
    """The C library's value of a function, in the lanes where `known` is NaN."""
    last, value = math.nan, math.nan
    for k in range(lanes_of(x)):
        if lane(known, k) == lane(known, k):
            continue
        if lane(x, k) != last:  # Neighbouring lanes often differ in the action only.
            last = lane(x, k)
            value = function_value(op, last)
        known = with_lane(known, k, value)
    return known


@device
def _value(op: int, x: Lanes) -> Lanes:
    """The function at x, with a relative error of at most LIBM / 2."""
    if op == Op.SQUARE:
        return x * x
    if op == Op.RECIPROCAL:
        return 1 / x
    if op == _SQRT:
        return math.sqrt(x)
    y = _by_series(x, 0.5 if op == _COS else 0.0) if op in (_COS, _SIN) else x * math.nan
    return _by_library(op, x, y) if bits(y != y) else y


@device
def enclose(op: int, lo: Lanes, hi: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes, Lanes]:
    """The least and greatest value of a function on [lo, hi], then its enclosure. NaN if undefined."""
    f_lo, f_hi, defined = _value(op, lo), _value(op, hi), lo <= hi
    if op in (_COS, _SIN):
        peak, trough = _half_turns(lo, hi, 0.0 if op == _COS else 0.5)
        low = where(trough, -1.0, greatest(least(below(f_lo, lo == 0), below(f_hi, hi == 0)), -1.0))
        high = where(peak, 1.0, least(greatest(above(f_lo, lo == 0), above(f_hi, hi == 0)), 1.0))
        bend_lo, bend_hi = -high, -low
    elif op == Op.SQUARE:
        nearest, farthest = greatest(greatest(lo, -hi), 0.0), greatest(-lo, hi)
        low, high = greatest(mul_down(nearest, nearest), 0.0), mul_up(farthest, farthest)
        bend_lo, bend_hi = 2.0, 2.0
    elif op == Op.RECIPROCAL:
        low, high = divide(1.0, 1.0, lo, hi)
        bend_lo, bend_hi = 2 * low * low * low - TINY, 2 * high * high * high + TINY
    elif op == _SQRT:
        low, high = sqrt_bounds(lo)[0], sqrt_bounds(hi)[1]
        bend_lo, bend_hi = -0.25 / lo / f_lo - TINY, 0.0
    else:
        if op == _TAN:
            even, odd = _half_turns(lo, hi, 0.5)
            defined = defined & ~(even | odd)
        bottom, top, exact, turn = _SHAPES[op - FIRST_FUNCTION]
        low, high = below(f_lo, lo == exact), above(f_hi, hi == exact)
        if turn > -math.inf:
            low = where(hi <= turn, below(f_hi, hi == exact), where(lo < turn, bottom, low))
            high = greatest(high, above(f_lo, lo == exact))
            defined = defined & (f_lo == f_lo) & (f_hi == f_hi)
        low, high = greatest(low, bottom), least(high, top)
        bend_lo, bend_hi = _bend(op, lo, hi, low, high)
    defined = defined & (low <= high)
    low, high = where(defined, low, math.nan), where(defined, high, math.nan)
    slope = where(defined, where(hi > lo, (f_hi - f_lo) / (hi - lo), 0.0), math.nan)
    rest_lo, rest_hi = residual(slope, lo, hi, f_lo, f_hi, bend_lo, bend_hi)
    offset, error = middle_radius(rest_lo, rest_hi)
    return low, high, slope, offset, error


@routine
def power(x_lo: float, x_hi: float, y_lo: float, y_hi: float) -> tuple[float, float]:
    """The range of x ** y; NaN where Python would give no real number, such as 0 ** -1 or (-1) ** 0.5."""
    if not (x_lo <= x_hi and y_lo <= y_hi):
        return math.nan, math.nan
    whole = y_lo == y_hi and abs(y_lo) < 2.0**52 and y_lo == math.floor(y_lo)
    holds_zero = x_lo <= 0 <= x_hi
    if (x_lo < 0 and not whole) or (holds_zero and y_lo < 0):
        return math.nan, math.nan
    # On each side of zero the function is monotone in each argument, so its extremes are at corners.
    low = least(least(x_lo**y_lo, x_lo**y_hi), least(x_hi**y_lo, x_hi**y_hi))
    high = greatest(greatest(x_lo**y_lo, x_lo**y_hi), greatest(x_hi**y_lo, x_hi**y_hi))
    low, high = below(low, False), above(high, False)
    if holds_zero and y_hi > 0:
        low = least(low, 0.0)
    return (greatest(low, 0.0) if x_lo >= 0 else low), high


@routine
def angle(
    y_lo: float, y_hi: float, x_lo: float, x_hi: float
) -> tuple[float, float, float, float, float, float]:
    """The range of atan2(y, x) on a box, then (a, b, c, error) such that it is within error of a y + b x + c.

    The error is NaN on a box that meets the origin or the negative x axis.
    """
    if not (y_lo <= y_hi and x_lo <= x_hi):
        return math.nan, math.nan, 0.0, 0.0, 0.0, math.nan
    if y_lo < 0 <= y_hi and x_lo < 0:
        return -above(math.pi, False), above(math.pi, False), 0.0, 0.0, 0.0, math.nan
    low, high = math.inf, -math.inf
    for corner in range(4):  # Adding zero makes -0.0 into 0.0.
        y, x = (y_hi if corner & 1 else y_lo) + 0.0, (x_hi if corner & 2 else x_lo) + 0.0
        value, exact = math.atan2(y, x), y == 0 and x >= 0
        low, high = least(low, below(value, exact)), greatest(high, above(value, exact))
    (y, y_radius), (x, x_radius) = middle_radius(y_lo, y_hi), middle_radius(x_lo, x_hi)
    y_near, x_near = greatest(greatest(y_lo, -y_hi), 0.0), greatest(greatest(x_lo, -x_hi), 0.0)
    nearest, square = y_near * y_near + x_near * x_near, y * y + x * x
    if not ((x_lo > 0 or y_near > 0) and nearest > 1e-280 and square + y_radius + x_radius < 1e140):
        return low, high, 0.0, 0.0, 0.0, math.nan
    # The tangent plane passes through the axis, and the Hessian's norm is one over the distance squared.
    a, b = x / square, -y / square
    bend = 0.5 * (y_radius * y_radius + x_radius * x_radius) / nearest
    rounding = 4 * LIBM + 8 * UNIT * (abs(a) * (abs(y) + y_radius) + abs(b) * (abs(x) + x_radius))
    return low, high, a, b, math.atan2(y, x), (bend + rounding) * SLACK
