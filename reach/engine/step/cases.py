"""One image for each side of a condition that changes inside a cell.

Bounded as a whole, a jump gives the hull of both sides however small the cell is, and so a reset or a
bounce would seem to pass through everything between.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from partition import Images
from reach.bounds.affine import Bounds, Boxes, BoxFunction
from reach.model.expr import Expr, apply, const, var, walk

_MAX_CONDITIONS = 6
_NOT_ASSUMED = -1.0


class CaseFunction:
    """Like BoxFunction, but a box may give several results, which together hold every exact value."""

    def __init__(
        self, roots: Sequence[Expr], inputs: Sequence[str], varying: Sequence[str], forms: int, split: bool
    ) -> None:
        moving: set[Expr] = set()
        for node in (order := walk(roots)):
            if node.op == "range" or not node.reads.isdisjoint(varying) or not moving.isdisjoint(node.args):
                moving.add(node)
        tests = dict.fromkeys(node.args[0] for node in order if node.op == "if" and node.args[0] in moving)
        conditions = list(tests)[: _MAX_CONDITIONS if split else 0]
        self._without_forms, self._conditions = len(roots) - forms, len(conditions)
        self._whole = BoxFunction([*roots, *conditions], inputs, varying, forms)
        if conditions:
            names = [f"@case{k}" for k in range(len(conditions))]
            assuming = _assuming(order, dict(zip(conditions, map(var, names), strict=True)))
            self._case = BoxFunction([assuming[root] for root in roots], [*inputs, *names], varying, forms)
            self._whole.slots = self._case.slots = max(self._whole.slots, self._case.slots)

    def images(
        self, first: Boxes, second: Boxes, strips: bool = True
    ) -> tuple[Images, Bounds, NDArray[np.intp]]:
        """The results as `BoxFunction.images` gives them, and the box of each, ascending."""
        images, bounds = self._whole.images(first, second, strips)
        (lower, upper, forms), source, roots = bounds, np.arange(len(first.rows)), self._without_forms
        if not self._conditions:
            return images, bounds, source
        undecided = lower[:, roots:] < upper[:, roots:]
        bounds = Bounds(np.ascontiguousarray(lower[:, :roots]), np.ascontiguousarray(upper[:, :roots]), forms)
        if not undecided.any():
            return images, bounds, source
        counts = 1 << undecided.sum(axis=1)
        source = source.repeat(counts)
        redone = np.flatnonzero(counts[source] > 1)
        boxes = source[redone]
        case = redone - (np.cumsum(counts) - counts)[boxes]
        bit = (np.cumsum(undecided[boxes], axis=1) - 1).clip(0)
        assumed = np.where(undecided[boxes], case[:, None] >> bit & 1, _NOT_ASSUMED)
        given = (np.hstack([table[second.rows[boxes]], assumed]) for table in second[:2])
        cases = self._case.images(first._replace(rows=first.rows[boxes]), Boxes.of(*given), strips)
        arrays = [array.take(source, axis=0) for array in (*images, *bounds)]
        for whole, part in zip(arrays, (*cases[0], *cases[1]), strict=True):
            whole[redone] = part
        return Images(*arrays[:4]), Bounds(*arrays[4:]), source


def _assuming(order: list[Expr], assumed: dict[Expr, Expr]) -> dict[Expr, Expr]:
    """Each node with its conditions replaced by their assumed values, where there is one."""
    new: dict[Expr, Expr] = {}
    for node in order:
        args = tuple(new[arg] for arg in node.args)
        if node.op == "if" and (value := assumed.get(node.args[0])):
            args = (apply("if", apply("lt", value, const(0)), args[0], value), *args[1:])
        new[node] = Expr(node.op, args, node.value)
    return new
