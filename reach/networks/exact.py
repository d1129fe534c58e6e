"""Sums and products of constants, given only when float64 holds them exactly."""

import numpy as np
from numpy.typing import ArrayLike

from partition.arrays import Floats


def exact_sum(left: ArrayLike, right: ArrayLike) -> Floats | None:
    a, b = np.asarray(left, np.float64), np.asarray(right, np.float64)
    with np.errstate(all="ignore"):
        total = a + b
        # Taking away the larger term never rounds, so it gives back the smaller only if the sum is exact.
        exact = np.isfinite(total) & (total - a == b) & (total - b == a)
    return total if exact.all() else None


def exact_product(left: ArrayLike, right: ArrayLike) -> Floats | None:
    a, b = np.asarray(left, np.float64), np.asarray(right, np.float64)
    with np.errstate(all="ignore"):
        product = a * b
        # Dekker's error term, taken on the significands so that it can neither overflow nor underflow.
        (x, x_exponent), (y, y_exponent) = np.frexp(a), np.frexp(b)
        (x_high, x_low), (y_high, y_low) = _halves(x), _halves(y)
        error = x_high * y_high - x * y + x_high * y_low + x_low * y_high + x_low * y_low
        exact = (error == 0) & (np.ldexp(product, -(x_exponent + y_exponent)) == x * y)
    return product if exact.all() else None


def _halves(values: Floats) -> tuple[Floats, Floats]:
    scaled = values * (2.0**27 + 1)
    high = scaled - (scaled - values)
    return high, values - high
