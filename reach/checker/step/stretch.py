"""One validated step of a flow: a polynomial in time whose coefficients are zonotopes."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reach.checker.arithmetic.affine import FLOOR
from reach.checker.arithmetic.expansion import MAX_ORDER, Forms
from reach.checker.arithmetic.intervals import Array
from reach.checker.arithmetic.zonotopes import Zonotopes, doubt, radius

_DOUBT = doubt(8 * MAX_ORDER)


def powers(base: Array, count: int) -> Array:
    """(count, 1, rows): the powers from 0 up."""
    table = np.empty((count, 1, len(base)))
    table[0], table[1:] = 1, base
    return np.cumprod(table, axis=0)


class Stretch(NamedTuple):
    """At the share s of the step, the state is within `stray` + sum(slack[k] s**k) of sum(body[k] s**k),
    and from `lo` to `hi`. At s = 1, `last_stray` will do. The slack has room for the rounding of such sums.

    `body` is (orders, variables, 1 + symbols, rows); `size` bounds each coefficient.
    """

    body: Array
    slack: Array
    size: Array
    stray: Array
    last_stray: Array
    lo: Array
    hi: Array

    @classmethod
    def of(cls, terms: Sequence[Forms], length: Array, box: Zonotopes, strays: Array = (0.0, 0.0)) -> Stretch:
        """The last of the terms is Lagrange's, and has no symbols. `length` may be off by four roundings."""
        scale = powers(length, len(terms))
        body = np.zeros((len(terms), *terms[0].body.shape))
        for k, term in enumerate(terms):
            np.multiply(term.body, scale[k, 0], out=body[k, :, : term.body.shape[1]])
        sizes = np.stack([term.sizes for term in terms], axis=1)
        size = (sizes[0] + sizes[1]) * (scale * (1 + _DOUBT) + 2.0**-900)
        slack = sizes[2] * scale + _DOUBT * size + (sizes[0] + sizes[1]) * 2.0**-900 + FLOOR
        return cls(body, slack, size, strays[0] + 0 * box.lo, strays[1] + 0 * box.lo, box.lo, box.hi)

    def take(self, rows: Array) -> Stretch:
        return Stretch(*(array.take(rows, axis=-1) for array in self))

    def end(self) -> Zonotopes:
        slack = (self.slack.sum(axis=0) + self.last_stray) * (1 + _DOUBT)
        return Zonotopes.around(self.body.sum(axis=0), slack).cut(self.lo, self.hi)

    def over(self, first: Array, last: Array) -> Zonotopes:
        """Every state from one share of the step to another. A new symbol runs along the chord."""
        count, (_, values, width, rows) = len(self.body), self.body.shape
        early, late = powers(first, count), powers(last, count)
        body = np.empty((values, width + 1, rows))
        body[:, :-1] = np.einsum("kr,kasr->asr", (early + late)[:, 0] / 2, self.body)
        chord = np.einsum("kr,kasr->asr", (late - early)[:, 0] / 2, self.body)
        body[:, -1] = chord[:, 0]
        order = np.arange(2, count)[:, None, None]
        sag = (order * (order - 1) * late[:-2] * self.size[2:]).sum(axis=0) * (last - first) ** 2 / 8
        slack = radius(chord, (late * (self.slack + _DOUBT * self.size)).sum(axis=0) + sag + self.stray)
        return Zonotopes.around(body, slack * (1 + _DOUBT) + FLOOR).cut(self.lo, self.hi)
