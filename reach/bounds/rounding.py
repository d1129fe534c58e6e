"""Directed rounding from round-to-nearest arithmetic.

Each operation finds its own rounding error exactly and steps to the next float only if it must, so an
exact result stays exact. NaN passes through every function here.
"""

from __future__ import annotations

import math
from typing import Any

from numba import types
from numba.extending import intrinsic

from partition.jit import device

UNIT = 2.0**-53
"""The largest relative error of one rounding."""

TINY = 2.0**-500
"""Added to error terms: it covers any underflow, and is large enough to keep products of them normal."""

_STEP = UNIT * (1 + 2 * UNIT)
_SMALLEST = 2.0**-1074
_EXACT_ABOVE = 2.0**-960  # Below this, the error of a product may itself underflow.


@intrinsic
def fma(_context: Any, a: Any, b: Any, c: Any) -> Any:
    """a * b + c with one rounding."""
    real = types.float64
    return real(real, real, real), lambda _context, builder, _signature, args: builder.fma(*args)


@device
def up(x: float) -> float:
    """A float above x: the next one, except near underflow."""
    return x + (abs(x) * _STEP + _SMALLEST)


@device
def down(x: float) -> float:
    return x - (abs(x) * _STEP + _SMALLEST)


@device
def least(a: float, b: float) -> float:
    return a if (a < b) | (a != a) else b


@device
def greatest(a: float, b: float) -> float:
    return a if (a > b) | (a != a) else b


@device
def add_down(a: float, b: float) -> float:
    total = a + b
    part = total - a
    error = (a - (total - part)) + (b - part)
    lower = down(total)
    return total if error >= 0 else lower


@device
def add_up(a: float, b: float) -> float:
    return 0.0 - add_down(-a, -b)


@device
def mul_down(a: float, b: float) -> float:
    product = a * b
    trusted = (abs(product) > _EXACT_ABOVE) | (a == 0) | (b == 0)
    lower = down(product)
    return product if trusted & (fma(a, b, -product) >= 0) else lower


@device
def mul_up(a: float, b: float) -> float:
    return 0.0 - mul_down(-a, b)


@device
def div_down(a: float, b: float) -> float:
    quotient = a / b
    rest = fma(-quotient, b, a)
    trusted = (a == 0) | ((abs(a) > _EXACT_ABOVE) & (abs(quotient) > _EXACT_ABOVE))
    lower = down(quotient)
    return quotient if trusted & (((rest >= 0) & (b > 0)) | ((rest <= 0) & (b < 0))) else lower


@device
def div_up(a: float, b: float) -> float:
    return 0.0 - div_down(-a, b)


@device
def sqrt_bounds(x: float) -> tuple[float, float]:
    root = math.sqrt(x)
    if x == 0:
        return 0.0, 0.0
    rest = fma(-root, root, x) if x > _EXACT_ABOVE else math.nan
    return (root if rest >= 0 else down(root)), (root if rest <= 0 else up(root))


@device
def multiply(a_lo: float, a_hi: float, b_lo: float, b_hi: float) -> tuple[float, float]:
    """The product of two intervals."""
    lo = least(
        least(mul_down(a_lo, b_lo), mul_down(a_lo, b_hi)), least(mul_down(a_hi, b_lo), mul_down(a_hi, b_hi))
    )
    hi = greatest(
        greatest(mul_up(a_lo, b_lo), mul_up(a_lo, b_hi)), greatest(mul_up(a_hi, b_lo), mul_up(a_hi, b_hi))
    )
    return lo, hi


@device
def divide(a_lo: float, a_hi: float, b_lo: float, b_hi: float) -> tuple[float, float]:
    """The quotient of two intervals; NaN if the second holds zero."""
    if b_hi < 0:
        a_lo, a_hi, b_lo, b_hi = -a_hi, -a_lo, -b_hi, -b_lo
    if not b_lo > 0:
        return math.nan, math.nan
    return div_down(a_lo, b_hi if a_lo >= 0 else b_lo), div_up(a_hi, b_lo if a_hi >= 0 else b_hi)


@device
def middle_radius(lo: float, hi: float) -> tuple[float, float]:
    """A centre and a radius whose interval holds [lo, hi]. A point has radius zero."""
    middle = lo + 0.5 * (hi - lo)
    return middle, greatest(add_up(hi, -middle), add_up(middle, -lo))
