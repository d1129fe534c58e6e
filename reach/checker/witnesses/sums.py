"""A layer's weighted sums of mpmath's intervals, in whole numbers."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from mpmath import libmp

from reach.checker.arithmetic.intervals import Array
from reach.networks.network import Layer


@lru_cache(maxsize=32)
def _whole(layer: Layer) -> tuple[Array, Array, int]:
    """The weights, with the bias as one more, as Python's integers times 2**exponent; and their sizes."""
    fractions, exponents = np.frexp(np.column_stack([layer.weights, layer.bias]))
    least = int(exponents.min())
    weights = (fractions * 2.0**53).astype(np.int64).astype(object) << (exponents - least).astype(object)
    return weights, np.abs(weights), least - 53


def weighted_sums(layer: Layer, inputs: Sequence[Any], iv: Any) -> list[Any]:
    """weights @ inputs + bias for finite inputs, rounded outward in the context `iv`."""
    weights, sizes, exponent = _whole(layer)
    ends = [x._mpi_ for x in [*inputs, iv.one]]
    # The last bit of any end, unless it is so small that only an outward rounding of it matters.
    scale = min(-min(end[2] for pair in ends for end in pair), 2 * iv.prec + 1100)
    lo = np.array([libmp.to_int(libmp.mpf_shift(pair[0], scale), "f") for pair in ends], object)
    hi = np.array([libmp.to_int(libmp.mpf_shift(pair[1], scale), "c") for pair in ends], object)
    place = exponent - scale - 1
    return [
        iv.make_mpf(
            (libmp.from_man_exp(c - r, place, iv.prec, "f"), libmp.from_man_exp(c + r, place, iv.prec, "c"))
        )
        for c, r in zip(weights @ (hi + lo), sizes @ (hi - lo), strict=True)
    ]
