"""Directed rounding from round-to-nearest arithmetic.

Each operation finds its own rounding error exactly and steps to the next float only if it must, so an
exact result stays exact. NaN passes through every function here. Each takes vectors as well as plain numbers.
"""

import math

from partition.jit import device
from partition.vectors import Lanes, fma, where

UNIT = 2.0**-53
"""The largest relative error of one rounding."""

TINY = 2.0**-500
"""Added to error terms: it covers any underflow, and is large enough to keep products of them normal."""

_STEP = UNIT * (1 + 2 * UNIT)
_SMALLEST = 2.0**-1074
_EXACT_ABOVE = 2.0**-960  # Below this, the error of a product may itself underflow.


@device
def up(x: Lanes) -> Lanes:
    """A float above x: the next one, except near underflow."""
    return x + (abs(x) * _STEP + _SMALLEST)


@device
def down(x: Lanes) -> Lanes:
    return x - (abs(x) * _STEP + _SMALLEST)


@device
def least(a: Lanes, b: Lanes) -> Lanes:
    return where((a < b) | (a != a), a, b)


@device
def greatest(a: Lanes, b: Lanes) -> Lanes:
    return where((a > b) | (a != a), a, b)


@device
def add_down(a: Lanes, b: Lanes) -> Lanes:
    total = a + b
    part = total - a
    error = (a - (total - part)) + (b - part)
    return where(error >= 0, total, down(total))


@device
def add_up(a: Lanes, b: Lanes) -> Lanes:
    return 0.0 - add_down(-a, -b)


@device
def mul_down(a: Lanes, b: Lanes) -> Lanes:
    product = a * b
    trusted = (abs(product) > _EXACT_ABOVE) | (a == 0) | (b == 0)
    return where(trusted & (fma(a, b, -product) >= 0), product, down(product))


@device
def mul_up(a: Lanes, b: Lanes) -> Lanes:
    return 0.0 - mul_down(-a, b)


@device
def div_down(a: Lanes, b: Lanes) -> Lanes:
    quotient = a / b
    rest = fma(-quotient, b, a)
    trusted = (a == 0) | ((abs(a) > _EXACT_ABOVE) & (abs(quotient) > _EXACT_ABOVE))
    not_above = ((rest >= 0) & (b > 0)) | ((rest <= 0) & (b < 0))
    return where(trusted & not_above, quotient, down(quotient))


@device
def div_up(a: Lanes, b: Lanes) -> Lanes:
    return 0.0 - div_down(-a, b)


@device
def sqrt_bounds(x: Lanes) -> tuple[Lanes, Lanes]:
    root = math.sqrt(x)
    rest = where((x > _EXACT_ABOVE) | (x == 0), fma(-root, root, x), math.nan)
    return where(rest >= 0, root, down(root)), where(rest <= 0, root, up(root))


@device
def scale(lo: Lanes, hi: Lanes, factor: Lanes) -> tuple[Lanes, Lanes]:
    """The product of an interval and a number."""
    return mul_down(where(factor < 0, hi, lo), factor), mul_up(where(factor < 0, lo, hi), factor)


@device
def multiply(a_lo: Lanes, a_hi: Lanes, b_lo: Lanes, b_hi: Lanes) -> tuple[Lanes, Lanes]:
    """The product of two intervals."""
    (first_lo, first_hi), (last_lo, last_hi) = scale(a_lo, a_hi, b_lo), scale(a_lo, a_hi, b_hi)
    return least(first_lo, last_lo), greatest(first_hi, last_hi)


@device
def divide(a_lo: Lanes, a_hi: Lanes, b_lo: Lanes, b_hi: Lanes) -> tuple[Lanes, Lanes]:
    """The quotient of two intervals; NaN if the second holds zero."""
    negative = b_hi < 0
    a_lo, a_hi = where(negative, -a_hi, a_lo), where(negative, -a_lo, a_hi)
    b_lo, b_hi = where(negative, -b_hi, b_lo), where(negative, -b_lo, b_hi)
    lo, hi = div_down(a_lo, where(a_lo >= 0, b_hi, b_lo)), div_up(a_hi, where(a_hi >= 0, b_lo, b_hi))
    return where(b_lo > 0, lo, math.nan), where(b_lo > 0, hi, math.nan)


@device
def middle_radius(lo: Lanes, hi: Lanes) -> tuple[Lanes, Lanes]:
    """A centre and a radius whose interval holds [lo, hi]. A point has radius zero."""
    middle = lo + 0.5 * (hi - lo)
    return middle, greatest(add_up(hi, -middle), add_up(middle, -lo))
