"""Arrays of intervals. Every result contains the exact one, and an exact + - * / or sqrt does not widen.

An interval whose ends are NaN is undefined. No comparison holds of it, so it proves nothing. Overflow
counts as undefined too. Callers silence NumPy's warnings about both.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from reach.floats import require_accurate

Array = Any  # A NumPy array or scalar; operands broadcast.

UNIT = 2.0**-53
"""The relative error of one rounding."""
_LIBRARY = 16 * UNIT  # Twice the 4 units in the last place that NumPy allows its elementary functions.
_STEP = UNIT + 2 * UNIT**2  # This share of a float, added or taken away, rounds to its neighbour.
_TINY = 2.0**-1022
_NUMPY_NAMES = {"pow": "power", "atan": "arctan", "asin": "arcsin", "acos": "arccos", "atan2": "arctan2"}


@cache
def require_accurate_numpy() -> None:
    """Sample the functions, on a number and in an array: NumPy may have other code for each."""

    def among(count: int, name: str, *arguments: float) -> float:
        function = getattr(np, _NUMPY_NAMES.get(name, name))
        return function(*(np.full(count, x) for x in arguments))[0] if count else function(*arguments)

    for count in (0, 16):
        require_accurate("NumPy", partial(among, count))


def _down(value: Array, excess: Array) -> Array:
    """A float not above the exact result, given the sign of (exact - value), or NaN if that is not known."""
    return value - (abs(value) * _STEP + _TINY) * ~(excess >= 0)


def _up(value: Array, excess: Array) -> Array:
    return value + (abs(value) * _STEP + _TINY) * ~(excess <= 0)


def _sum(a: Array, b: Array) -> tuple[Array, Array]:
    """Knuth's sum and its exact error."""
    total = a + b
    from_b = total - a
    return total, (a - (total - from_b)) + (b - from_b)


def _product(a: Array, b: Array) -> tuple[Array, Array]:
    """Dekker's product and its exact error, which is not known near underflow or overflow."""
    product, big_a, big_b = a * b, a * (2.0**27 + 1), b * (2.0**27 + 1)
    a1, b1 = big_a - (big_a - a), big_b - (big_b - b)
    a2, b2 = a - a1, b - b1
    error = ((a1 * b1 - product) + a1 * b2 + a2 * b1) + a2 * b2
    known = ((abs(product) > 1e-280) & (abs(product) < 1e300)) | (a == 0) | (b == 0)
    return product, error / known * known  # NaN where it is not known.


def _quotient(a: Array, b: Array) -> tuple[Array, Array]:
    product, error = _product(a / b, b)
    return a / b, ((a - product) - error) * np.sign(b)


class Interval:
    """The closed intervals [lo, hi]; single points if `hi` is left out."""

    def __init__(self, lo: Array, hi: Array = None) -> None:
        lo = np.asarray(lo, float)[()]
        undefined = (lo if hi is None else hi - lo) * 0.0  # NaN unless both ends are finite.
        self.lo: Array = lo + undefined
        self.hi: Array = self.lo if hi is None else hi + undefined

    def take(self, rows: Array) -> Interval:
        if self.lo.ndim == 0:
            return self
        return Interval(self.lo[rows], None if np.array_equal(self.lo, self.hi) else self.hi[rows])

    def ball(self) -> tuple[Array, Array]:
        """A centre and a radius that cover the interval."""
        if self.lo is self.hi:
            return self.lo, np.float64(0)
        centre = self.lo + (self.hi - self.lo) / 2
        return centre, np.maximum(self.hi - centre, centre - self.lo) * (1 + 4 * UNIT)

    def hull(self, other: Interval) -> Interval:
        return Interval(np.minimum(self.lo, other.lo), np.maximum(self.hi, other.hi))

    def meet(self, other: Interval) -> Interval:
        """The common part of two bounds on one value. Where `other` is undefined, it is ignored."""
        lo, hi = other.lo, other.hi
        return Interval(np.where(lo > self.lo, lo, self.lo), np.where(hi < self.hi, hi, self.hi))

    def only(self, defined: Array) -> Interval:
        return Interval(np.where(defined, self.lo, np.nan), self.hi)

    def __neg__(self) -> Interval:
        return Interval(-self.hi, None if self.lo is self.hi else -self.lo)

    def __abs__(self) -> Interval:
        return Interval(np.maximum(np.maximum(self.lo, -self.hi), 0), np.maximum(-self.lo, self.hi))

    def __add__(self, other: Interval) -> Interval:
        return Interval(_down(*_sum(self.lo, other.lo)), _up(*_sum(self.hi, other.hi)))

    def __sub__(self, other: Interval) -> Interval:
        return self + -other

    def __mul__(self, other: Interval) -> Interval:
        return self._corners(other, _product)

    def __truediv__(self, other: Interval) -> Interval:
        return self._corners(other, _quotient).only((other.lo > 0) | (other.hi < 0))

    def square(self) -> Interval:
        size = abs(self)
        return Interval(np.maximum(_down(*_product(size.lo, size.lo)), 0), _up(*_product(size.hi, size.hi)))

    def ends(self) -> tuple[Array, ...]:
        return (self.lo,) if self.lo is self.hi else (self.lo, self.hi)

    def _corners(self, other: Interval, operation: Callable[..., tuple[Array, Array]]) -> Interval:
        results = [operation(a, b) for a in self.ends() for b in other.ends()]
        lo = reduce(np.minimum, [_down(*result) for result in results])
        return Interval(lo, reduce(np.maximum, [_up(*result) for result in results]))


ZERO, HALF, ONE, TWO = (Interval(value) for value in (0.0, 0.5, 1.0, 2.0))


def sqrt(x: Interval) -> Interval:
    def root(a: Array) -> tuple[Array, Array]:
        product, error = _product(np.sqrt(a), np.sqrt(a))
        return np.sqrt(a), (a - product) - error

    return Interval(_down(*root(x.lo)), _up(*root(x.hi)))


def exp(x: Interval) -> Interval:
    return _between_ends(np.exp, x, 0).meet(Interval(0.0, np.finfo(float).max))


def log(x: Interval) -> Interval:
    return _between_ends(np.log, x, 1)


def tanh(x: Interval) -> Interval:
    return _between_ends(np.tanh, x, 0).meet(Interval(-1.0, 1.0))


def tan(x: Interval) -> Interval:
    return _between_ends(np.tan, x, 0).only(~_may_pass(x, 0.25) & ~_may_pass(x, 0.75))


def sin(x: Interval) -> Interval:
    return _wave(np.sin, x, 0.25)


def cos(x: Interval) -> Interval:
    return _wave(np.cos, x, 0.0)


def atan(x: Interval) -> Interval:
    return _between_ends(np.arctan, x, 0)


def asin(x: Interval) -> Interval:
    return _between_ends(np.arcsin, x, 0)


def acos(x: Interval) -> Interval:
    return _between_ends(np.arccos, x, 1)


def sinh(x: Interval) -> Interval:
    return _between_ends(np.sinh, x, 0)


def cosh(x: Interval) -> Interval:
    return _between_ends(np.cosh, abs(x), 0).meet(Interval(1.0, np.finfo(float).max))


def floor(x: Interval) -> Interval:
    return Interval(np.floor(x.lo), np.floor(x.hi))


def sign(x: Interval) -> Interval:
    """As a derivative reads it: at zero, any value from -1 to 1."""
    return Interval(np.where(x.lo > 0, 1.0, -1.0), np.where(x.hi < 0, -1.0, 1.0)).only(x.lo <= x.hi)


def atan2(y: Interval, x: Interval) -> Interval:
    """The angle of (x, y), which is 0 at the origin. Its extremes are at corners, unless it jumps a turn."""
    corners = [
        _padded(np.arctan2(b + 0.0, a + 0.0), (b == 0) & (a >= 0))  # Adding zero makes -0.0 into 0.0.
        for b in y.ends()
        for a in x.ends()
    ]
    found, half_turn = reduce(Interval.hull, corners), np.nextafter(np.pi, 4)
    jumps = (x.lo < 0) & (y.lo < 0) & (y.hi >= 0)
    return Interval(np.where(jumps, -half_turn, found.lo), np.where(jumps, half_turn, found.hi))


def off_the_cut(y: Interval, x: Interval) -> Array:
    """Where atan2 is smooth: the box meets neither the origin nor the negative x axis."""
    return (x.lo > 0) | (y.lo > 0) | (y.hi < 0)


def real_power(x: Interval, y: Interval) -> Interval:
    """x ** y for x > 0, and for x = 0 with y > 0. It is monotone in each, so the corners bound it."""
    corners = [_padded(np.power(a, b), (a == 0) | (a == 1) | (b == 0)) for a in x.ends() for b in y.ends()]
    return reduce(Interval.hull, corners).only(((x.lo > 0) | ((x.lo == 0) & (y.lo > 0))) & (y.lo <= y.hi))


def _padded(value: Array, exact: Array) -> Interval:
    error = (abs(value) * _LIBRARY + _TINY) * ~exact
    return Interval(value - error, value + error)


def _between_ends(function: Callable[[Array], Array], x: Interval, exact_at: float) -> Interval:
    return reduce(Interval.hull, [_padded(function(end), end == exact_at) for end in x.ends()])


def _may_pass(x: Interval, phase: float) -> Array:
    """False only if x holds no angle of (phase + a whole number) turns."""
    first, last = x.lo / (2 * np.pi) - phase, x.hi / (2 * np.pi) - phase
    doubt = (abs(first) + abs(last) + 1) * 8 * UNIT
    return np.ceil(first - doubt) <= last + doubt


def _wave(function: Callable[[Array], Array], x: Interval, crest: float) -> Interval:
    y = _between_ends(function, x, 0)
    lo = np.where(_may_pass(x, crest + 0.5), -1, np.maximum(y.lo, -1))
    return Interval(lo, np.where(_may_pass(x, crest), 1, np.minimum(y.hi, 1)))
