"""Affine forms whose first symbols are products of a cell's sides, so that they multiply as polynomials."""

from __future__ import annotations

import math
from functools import cache, reduce
from itertools import product

import numpy as np

from reach.checker.arithmetic import affine, intervals
from reach.checker.arithmetic.affine import FLOOR, Affine, add, combine, form, subtract, symbols_in, where
from reach.checker.arithmetic.intervals import ONE, UNIT, Array, Interval

_MOST_MONOMIALS, _HIGHEST_DEGREE = 70, 4


class Polynomials:
    """Symbol i stands for the product of the sides to the powers in `powers[i]`. The sides come first."""

    def __init__(self, sides: int, degree: int) -> None:
        powers: set[tuple[int, ...]] = {(0,) * sides}
        for _ in range(degree):
            powers |= {(*p[:i], p[i] + 1, *p[i + 1 :]) for p, i in product(powers, range(sides))}
        self.powers = sorted(filter(any, powers), key=lambda p: (sum(p), [-k for k in p]))
        self.degree, self.count = degree, len(self.powers)
        number = {p: i for i, p in enumerate(self.powers)}
        both = product(enumerate(self.powers), repeat=2)
        fitting = sorted(
            (number[p], i, j) for (i, a), (j, b) in both if (p := tuple(np.add(a, b).tolist())) in number
        )
        targets, self._left, self._right = np.array(fitting, int).reshape(-1, 3).T
        self._targets, self._firsts = np.unique(targets, return_index=True)
        degrees = np.array([sum(p) for p in self.powers])
        self._by_degree = (degrees == np.arange(1, degree + 1)[:, None]).astype(float)

    def operation(self, op: str, values: list[Interval]) -> Interval | None:
        """None if plain affine forms do as well."""
        x, y = values[0], values[-1]
        if op == "mul" and isinstance(x, Affine) and isinstance(y, Affine):
            return self.multiply(x, y)
        if op == "div" and isinstance(y, Affine):
            return self.multiply(x, self.curve("reciprocal", y), x / y)
        if op == "pow" and isinstance(x, Affine) and np.ndim(y.lo) == 0 and y.lo == y.hi in (2, 3, 4):
            return reduce(self.multiply, [values[0]] * int(y.lo))
        if op in ("sin", "cos", "exp") and isinstance(x, Affine):
            return self.curve(op, x)
        return None

    def multiply(self, a: Interval, b: Interval, bound: Interval | None = None) -> Interval:
        """(a0 + s) (b0 + t) = b0 a + a0 b - a0 b0 + s t, and of s t the low degrees are kept."""
        if not (isinstance(a, Affine) and isinstance(b, Affine)):
            return affine.multiply(a, b, bound)
        bound = bound or (a.square() if a is b else a * b)
        symbols = max(symbols_in(a, b), self.count)
        (a0, s, s_slack), (b0, t, t_slack) = (form(x, symbols, np.shape(bound.lo)) for x in (a, b))
        low = np.zeros((self.count, *a0.shape))
        low[self._targets] = np.add.reduceat(s[self._left] * t[self._right], self._firsts)
        s_sizes, t_sizes = self._sizes(s, s_slack), self._sizes(t, t_slack)
        # Sizes k and l are those of the degrees k + 1 and l + 1, and the last is that of all the rest.
        high = sum(
            s_sizes[k] * t_sizes[max(self.degree - 1 - k, 0) :].sum(axis=0) for k in range(self.degree + 1)
        )
        doubt = 4 * (symbols + 8) * UNIT
        slack = high * (1 + doubt) + a.size * b.size * doubt + FLOOR
        return combine(bound, (b0, a), (a0, b), (1.0, Affine(None, -a0 * b0, low, slack)))

    def curve(self, name: str, x: Affine) -> Interval:
        """Taylor's polynomial with Lagrange's remainder, or the chord where that has less error."""
        line, centre = affine.curve(name, x), Interval(x.centre)
        offset = subtract(x, centre)
        y = _coefficient(name, centre, self.degree)
        for k in reversed(range(self.degree)):
            y = add(self.multiply(y, offset), _coefficient(name, centre, k))
        reach = Interval(-abs(offset).hi, abs(offset).hi)
        rest = reduce(Interval.__mul__, [reach] * (self.degree + 1))
        y = combine(line, (1.0, y), (1.0, rest * _coefficient(name, x.hull(centre), self.degree + 1)))
        return where(y.slack < line.slack, y, line) if isinstance(line, Affine) else line

    def _sizes(self, terms: Array, slack: Array) -> Array:
        sizes = np.abs(terms)
        return np.vstack([self._by_degree @ sizes[: self.count], [sizes[self.count :].sum(axis=0) + slack]])


@cache
def polynomials(sides: int) -> Polynomials | None:
    """Of the highest degree that is affordable, if that is above 1."""
    degrees = range(_HIGHEST_DEGREE, 1, -1)
    degree = next((d for d in degrees if math.comb(sides + d, d) <= _MOST_MONOMIALS), None)
    return Polynomials(sides, degree) if degree else None


def _coefficient(name: str, x: Interval, order: int) -> Interval:
    """The derivative of this order over its factorial."""
    if name == "reciprocal":
        return reduce(Interval.__mul__, [-ONE / x] * order, ONE / x)
    if name == "exp":
        return intervals.exp(x) / Interval(math.factorial(order))
    quarters = order + (name == "cos")
    derivative = (intervals.cos if quarters % 2 else intervals.sin)(x)
    return derivative / Interval(math.factorial(order) * (-1 if quarters % 4 > 1 else 1))
