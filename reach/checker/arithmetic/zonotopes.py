"""A zonotope for each row of a batch, cut by a box: several affine forms held in one array."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reach.checker.arithmetic.affine import FLOOR, Affine, symbols_in
from reach.checker.arithmetic.intervals import UNIT, Array, Interval

_WORTH_A_CUT = 0.7


def doubt(count: int) -> float:
    """More than twice the relative error of a sum of `count` products, and of a few further roundings."""
    return 2 * (count + 8) * UNIT


def outward(lo: Array, hi: Array) -> tuple[Array, Array]:
    """Ends that were each rounded once, moved out past the exact ones."""
    return lo - (np.abs(lo) * (4 * UNIT) + FLOOR), hi + (np.abs(hi) * (4 * UNIT) + FLOOR)


def ball(lo: Array, hi: Array) -> tuple[Array, Array]:
    centre = lo + (hi - lo) / 2
    return centre, np.maximum(hi - centre, centre - lo) * (1 + 4 * UNIT)


def radius(body: Array, slack: Array) -> Array:
    return (np.abs(body[:, 1:]).sum(axis=1) + slack) * (1 + doubt(body.shape[1]))


class Zonotopes(NamedTuple):
    """Value i is within slack[i] of body[i, 0] + sum(body[i, 1 + j] * symbol[j]), and from lo[i] to hi[i].

    `body` is (values, 1 + symbols, rows), and the others are (values, rows). NaN means undefined.
    """

    body: Array
    slack: Array
    lo: Array
    hi: Array

    @classmethod
    def around(cls, body: Array, slack: Array) -> Zonotopes:
        spread = radius(body, slack)
        return cls(body, slack, *outward(body[:, 0] - spread, body[:, 0] + spread))

    @classmethod
    def boxes(cls, lo: Array, hi: Array) -> Zonotopes:
        """With no symbols."""
        centre, slack = ball(lo, hi)
        return cls(centre[:, None], slack, lo, hi)

    @classmethod
    def of(cls, values: Sequence[Interval], rows: int, symbols: int = 0) -> Zonotopes:
        body = np.zeros((len(values), 1 + max(symbols, symbols_in(*values)), rows))
        slack, lo, hi = np.empty((3, len(values), rows))
        for i, x in enumerate(values):
            lo[i], hi[i] = x.lo, x.hi
            if isinstance(x, Affine):
                body[i, 0], body[i, 1 : 1 + len(x.terms)], slack[i] = x.centre, x.terms, x.slack
            else:
                body[i, 0], slack[i] = x.ball()
        # A form says next to nothing when it is undefined, or when its interval is narrower by far.
        centre, half = ball(lo, hi)
        kept = radius(body, slack) <= 1000 * half + np.abs(centre) * 2.0**-30 + 2.0**-400
        if not kept.all():
            body = np.where(kept[:, None], body, 0)
            body[:, 0], slack = np.where(kept, body[:, 0], centre), np.where(kept, slack, half)
        return cls(body, slack, lo, hi)

    @classmethod
    def together(cls, parts: Sequence[Zonotopes], axis: int = -1) -> Zonotopes:
        """The rows of all the parts; with axis 0, their values."""
        symbols = max(part.symbols for part in parts)
        return cls(*(np.concatenate(a, axis) for a in zip(*(x.padded(symbols) for x in parts), strict=True)))

    @property
    def symbols(self) -> int:
        return self.body.shape[1] - 1

    @property
    def rows(self) -> int:
        return self.body.shape[2]

    def values(self) -> list[Affine]:
        parts = zip(*self, strict=True)
        return [Affine(Interval(lo, hi), body[0], body[1:], slack) for body, slack, lo, hi in parts]

    def intervals(self) -> list[Interval]:
        return [Interval(lo, hi) for lo, hi in zip(self.lo, self.hi, strict=True)]

    def defined(self) -> Array:
        return np.isfinite(self.hi - self.lo + self.slack + self.body.sum(axis=1)).all(axis=0)

    def take(self, rows: Array) -> Zonotopes:
        """The rows with these numbers."""
        return Zonotopes(*(array.take(rows, axis=-1) for array in self))

    def pick(self, values: Array) -> Zonotopes:
        return Zonotopes(*(array[values] for array in self))

    def cut(self, lo: Array, hi: Array) -> Zonotopes:
        """With a second bound on the same values. Where that is undefined, it is ignored."""
        return self._replace(lo=np.where(lo > self.lo, lo, self.lo), hi=np.where(hi < self.hi, hi, self.hi))

    def padded(self, symbols: int) -> Zonotopes:
        if symbols <= self.symbols:
            return self
        body = np.zeros((len(self.body), 1 + symbols, self.rows))
        body[:, : 1 + self.symbols] = self.body
        return self._replace(body=body)

    def named(self, first: int = 0) -> Zonotopes:
        """With each value's slack as a symbol of its own, after those in use and after the first `first`."""
        first, each = max(first, self.symbols), np.arange(len(self.body))
        body = self.padded(first + len(each)).body
        body[each, 1 + first + each] = self.slack
        return self._replace(body=body, slack=np.zeros_like(self.slack))

    def merged(self, kept: int, most: int) -> Zonotopes:
        """A superset with `most` symbols after the first `kept`, unless it has few more than that already.

        The least important generators G are boxed in a basis P. For any matrix C, G = P C + R, so the box
        has the row sums of |C| as its sides, and R is slack. Nothing rests on how P and C were found.
        """
        count, size = self.symbols - kept, len(self.body)
        if count <= most + most // 2:
            return self
        errors = np.ascontiguousarray(self.body[:, 1 + kept :].transpose(2, 0, 1))
        scale = np.abs(errors).sum(axis=2)[:, :, None] + FLOOR
        scaled = np.nan_to_num(errors / scale, copy=False)
        basis = _basis(scaled)
        turned = basis.mT @ scaled
        lengths = np.abs(turned)
        loss = _loss(lengths)
        order = np.argsort(loss, axis=1, kind="stable")[:, None]
        cut = count - (most - size)
        boxed = np.zeros((self.rows, 1, count))
        np.put_along_axis(boxed, order[:, :, :cut], 1.0, axis=2)
        basis = basis * scale
        sides = (lengths @ boxed.mT) * (1 + doubt(count))
        left = np.abs(errors - basis @ turned) @ boxed.mT + doubt(size) * (np.abs(basis) @ sides)
        new = np.concatenate([np.take_along_axis(errors, order[:, :, cut:], axis=2), basis * sides.mT], 2)
        body = np.concatenate([self.body[:, : 1 + kept], new.transpose(1, 2, 0)], axis=1)
        return self._replace(body=body, slack=(self.slack + left[:, :, 0].T + FLOOR) * (1 + doubt(count)))

    def joined(self, other: Zonotopes) -> Zonotopes:
        """Holds both, and the segments between them: their mean, give or take half their difference."""
        a, b = self.padded(other.symbols), other.padded(self.symbols)
        size = (np.abs(a.body) + np.abs(b.body)).sum(axis=1)
        slack = (np.maximum(a.slack, b.slack) + size * (4 * UNIT) + FLOOR) * (1 + 8 * UNIT)
        body = np.concatenate([a.body + b.body, a.body - b.body], axis=1) / 2
        return Zonotopes(body, slack, np.minimum(a.lo, b.lo), np.maximum(a.hi, b.hi))

    def restricted(self, count: int) -> Zonotopes:
        """The same points, in forms that know of the intervals of the first few values.

        Such a value's form, less a new symbol over its interval, is zero. So any multiple of that may be
        taken from any form. The least-squares multiple is, where the interval is much the narrower.
        """
        for i in range(count):
            body, slack, (middle, half) = self.body[i], self.slack[i], ball(self.lo[i], self.hi[i])
            worth = half < _WORTH_A_CUT * (np.abs(body[1:]).sum(axis=0) + slack) - np.abs(middle) * 2.0**-40
            if worth.any():
                zero = np.where(worth, np.vstack([body[0] - middle, body[1:], slack, -half]), 0)
                along = (self.body[:, 1:] * body[1:]).sum(axis=1) / (np.square(zero[1:-1]).sum(axis=0))
                along = np.where(worth & np.isfinite(along), along, 0)
                size = np.abs(self.body).sum(axis=1) + np.abs(along) * np.abs(zero).sum(axis=0)
                loose = self.slack + (along != 0) * ((size + self.slack) * (8 * UNIT) + FLOOR)
                moved = self.padded(self.symbols + 2).body - along[:, None] * zero
                own = Zonotopes.around(moved, loose)
                self = Zonotopes(moved, loose, self.lo, self.hi).cut(own.lo, own.hi)
        return self

    def empty(self) -> Array:
        return (self.lo > self.hi).any(axis=0)


def _basis(generators: Array) -> Array:
    """(rows, values, values): Gram-Schmidt's columns, each from the longest generator that is left."""
    rows, size, _ = generators.shape
    rest = np.concatenate([generators, np.broadcast_to(np.eye(size) * 1e-6, (rows, size, size))], axis=2)
    basis, each = np.empty((rows, size, size)), np.arange(rows)
    for i in range(size):
        squares = np.einsum("rag,rag->rg", rest, rest)
        longest = squares.argmax(axis=1)
        basis[:, :, i] = column = rest[each, :, longest] / np.sqrt(squares[each, longest, None])
        rest -= column[:, :, None] * (column[:, None] @ rest)
    return basis


def _loss(lengths: Array) -> Array:
    """(rows, generators): how much boxing each would add, from its lengths along the basis."""
    relative = lengths / (lengths.sum(axis=2, keepdims=True) + FLOOR)
    return relative.sum(axis=1) - relative.max(axis=1)
