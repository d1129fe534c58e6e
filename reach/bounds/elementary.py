"""Ranges and linear enclosures of the elementary functions.

An enclosure is (slope, offset, error): |f(x) - slope * x - offset| <= error on the whole interval.
"""

from __future__ import annotations

import math

from partition.jit import device, routine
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
from reach.model.tape import Op

LIBM = 2.0**-48
"""The relative error allowed to the C library's functions: 16 units in the last place or more."""

SLACK = 1 + 2.0**-40
"""Covers the few roundings in a bound that is a sum or product of positive terms."""


@device
def below(y: float, exact: bool) -> float:
    """A lower bound on the true value of a library function that returned y."""
    return y if exact else y - (abs(y) * LIBM + TINY)


@device
def above(y: float, exact: bool) -> float:
    return y if exact else y + (abs(y) * LIBM + TINY)


@device
def residual(
    slope: float, lo: float, hi: float, f_lo: float, f_hi: float, bend_lo: float, bend_hi: float
) -> tuple[float, float]:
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


@device
def tanh_bend(t_lo: float, t_hi: float) -> tuple[float, float]:
    """Bounds, each on its own side of zero, on tanh'' = -2 t (1 - t t) where t = tanh is in this range."""
    nearest = greatest(greatest(t_lo, -t_hi), 0.0)
    slope = 1 - nearest * nearest + 8 * UNIT
    return -least(2 * greatest(t_hi, 0.0) * slope, 0.77), least(2 * greatest(-t_lo, 0.0) * slope, 0.77)


@device
def _half_turns(lo: float, hi: float, shift: float) -> tuple[bool, bool]:
    """Whether [lo, hi] may hold (k + shift) pi for an even k, and for an odd k."""
    slack = 8 * UNIT * (abs(lo) + abs(hi) + 2)
    first, last = lo / math.pi - shift - slack, hi / math.pi - shift + slack
    if not last - first < 2:
        return True, True
    k = math.ceil(first)
    return (k + k % 2 <= last), (k + 1 - k % 2 <= last)


@routine
def enclose(op: int, lo: float, hi: float) -> tuple[float, float, float, float, float]:
    """The least and greatest value of a function on [lo, hi], then its enclosure. NaN if undefined."""
    undefined = (math.nan, math.nan, math.nan, math.nan, math.nan)
    if not lo <= hi:
        return undefined
    if op == Op.COS or op == Op.SIN:
        f_lo, f_hi = (math.cos(lo), math.cos(hi)) if op == Op.COS else (math.sin(lo), math.sin(hi))
        peak, trough = _half_turns(lo, hi, 0.0 if op == Op.COS else 0.5)
        low = -1.0 if trough else greatest(least(below(f_lo, lo == 0), below(f_hi, hi == 0)), -1.0)
        high = 1.0 if peak else least(greatest(above(f_lo, lo == 0), above(f_hi, hi == 0)), 1.0)
        bend_lo, bend_hi = -high, -low
    elif op == Op.SQUARE:
        f_lo, f_hi = lo * lo, hi * hi
        nearest, farthest = greatest(greatest(lo, -hi), 0.0), greatest(-lo, hi)
        low, high = greatest(mul_down(nearest, nearest), 0.0), mul_up(farthest, farthest)
        bend_lo, bend_hi = 2.0, 2.0
    elif op == Op.RECIPROCAL:
        f_lo, f_hi = 1 / lo, 1 / hi
        low, high = divide(1.0, 1.0, lo, hi)
        bend_lo, bend_hi = 2 * low * low * low - TINY, 2 * high * high * high + TINY
    elif op == Op.SQRT:
        f_lo, f_hi = math.sqrt(lo), math.sqrt(hi)
        low, high = sqrt_bounds(lo)[0], sqrt_bounds(hi)[1]
        bend_lo, bend_hi = -0.25 / lo / f_lo - TINY, 0.0
    elif op == Op.EXP:
        f_lo, f_hi = math.exp(lo), math.exp(hi)
        low, high = greatest(below(f_lo, lo == 0), 0.0), above(f_hi, hi == 0)
        bend_lo, bend_hi = 0.0, high
    elif op == Op.LOG:
        if not lo > 0:
            return undefined
        f_lo, f_hi = math.log(lo), math.log(hi)
        low, high = below(f_lo, lo == 1), above(f_hi, hi == 1)
        bend_lo, bend_hi = -1 / lo / lo - TINY, 0.0
    elif op == Op.TAN:
        even, odd = _half_turns(lo, hi, 0.5)
        if even or odd:
            return undefined
        f_lo, f_hi = math.tan(lo), math.tan(hi)
        low, high = below(f_lo, lo == 0), above(f_hi, hi == 0)
        bend_lo, bend_hi = 2 * low * (1 + low * low), 2 * high * (1 + high * high)
    else:
        f_lo, f_hi = math.tanh(lo), math.tanh(hi)
        low, high = greatest(below(f_lo, lo == 0), -1.0), least(above(f_hi, hi == 0), 1.0)
        bend_lo, bend_hi = tanh_bend(low, high)
    if not low <= high:
        return undefined
    slope = (f_hi - f_lo) / (hi - lo) if hi > lo else 0.0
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
