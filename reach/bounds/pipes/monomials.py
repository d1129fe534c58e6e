"""The products of a cell's sides that `polynomials.py` keeps."""

from __future__ import annotations

from functools import cache
from itertools import combinations_with_replacement
from math import comb
from typing import NamedTuple

import numpy as np

from partition.arrays import Ints

_MOST, _HIGHEST_DEGREE = 70, 4


class Monomials(NamedTuple):
    counts: Ints
    """How many there are of each degree or less, from 0 up. The sides themselves come first."""
    products: Ints
    """The number of the product of each two, or -1 if its degree is too high."""


@cache
def monomials(sides: int) -> Monomials:
    """Up to the highest degree at which there are few enough."""
    degree = max(d for d in range(1, _HIGHEST_DEGREE + 1) if d == 1 or comb(sides + d, d) <= _MOST)
    factors = [x for d in range(degree) for x in combinations_with_replacement(range(sides), d + 1)]
    number = {x: i for i, x in enumerate(factors)}
    products = [[number.get(tuple(sorted(a + b)), -1) for b in factors] for a in factors]
    counts = [comb(sides + d, d) - 1 for d in range(degree + 1)]
    return Monomials(np.array(counts, np.int64), np.array(products, np.int64))
