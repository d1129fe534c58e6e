"""Which starting cells' pipes meet a shape: candidates from an R-tree, then the exact test."""

from __future__ import annotations

import threading
from typing import Any

import numpy as np

from partition.arrays import Bools, Floats, Ids
from reach.queries.pipes.tubes import Tubes, bounds, hulls

_STRETCHES = 32
_MOST_ENTRIES = 2**19
_FAR = 1e150
"""Stands for no bound. The R-tree multiplies two widths."""


class PipeIndex:
    """Of each pipe it keeps the boxes around a few stretches, with time as the last column.

    A pipe is worked out again only if such a box meets the shape's edge.
    """

    def __init__(self, tubes: Tubes, cells: Ids) -> None:
        self._tubes, self._cells, self._lock = tubes, cells, threading.Lock()
        self._boxes: list[tuple[Floats, Floats]] = []
        self._trees: dict[tuple[int, ...], tuple[Any, Ids, Floats, Floats]] = {}

    def meeting(self, shape: Any, axes: tuple[int, int]) -> Ids:
        """The cells, ascending, of whose pipe some box meets the shape on these axes. Touching counts."""
        import shapely

        if not len(self._cells):
            return self._cells
        shape = shapely.from_wkb(shape.wkb)  # Preparing changes a geometry in place.
        shapely.prepare(shape)
        with self._lock:  # libspatialindex writes to the R-tree even in a query.
            tree, owners, lower, upper = self._tree(axes)
            found = np.fromiter(tree.intersection(np.clip(shape.bounds, -_FAR, _FAR)), np.intp)
        sure = np.unique(owners[found[_test(shapely.covers, shape, lower[found], upper[found])]])
        near = np.setdiff1d(owners[found[_test(shapely.intersects, shape, lower[found], upper[found])]], sure)
        met = [
            _test(shapely.intersects, shape, *(side[:, axes] for side in self._rows(cell))).any()
            for cell in near.tolist()
        ]
        return np.union1d(sure, near[np.array(met, np.bool_)])

    def _rows(self, cell: int) -> tuple[Floats, Floats]:
        tube = self._tubes[cell]
        lower, upper = (np.column_stack([side, tube.times[:, k]]) for k, side in enumerate(bounds(tube)))
        return lower.clip(-_FAR, _FAR), upper.clip(-_FAR, _FAR)

    def _tree(self, axes: tuple[int, int]) -> tuple[Any, Ids, Floats, Floats]:
        from rtree import index

        stretches = int(np.clip(_MOST_ENTRIES // len(self._cells), 1, _STRETCHES))
        for cell in self._cells[len(self._boxes) :].tolist():
            lower, upper = self._rows(cell)
            ranks = np.argsort(np.argsort(lower[:, -1], kind="stable"))
            self._boxes.append(hulls(ranks * stretches // len(ranks), lower, upper)[1:])
        if axes not in self._trees:
            owners = self._cells.repeat([len(lower) for lower, _ in self._boxes])
            lower, upper = (np.vstack([box[k][:, axes] for box in self._boxes]).copy("C") for k in (0, 1))
            self._trees = {axes: (index.Index((np.arange(len(owners)), lower, upper)), owners, lower, upper)}
        return self._trees[axes]


def _test(predicate: Any, shape: Any, lower: Floats, upper: Floats) -> Bools:
    """A predicate of shapely's between the shape and each box of the plane."""
    import shapely

    least, most = np.reshape(shape.bounds, (2, 2))
    found, rows = (
        np.zeros(len(lower), np.bool_),
        np.flatnonzero(((lower <= most) & (upper >= least)).all(axis=1)),
    )
    margin = np.abs(least) + np.abs(most) + 1  # Past the shape's own box, more width changes nothing.
    lower, upper = np.maximum(lower[rows], least - margin), np.minimum(upper[rows], most + margin)
    # A rectangle without area is not a valid polygon, and GEOS promises nothing for those.
    wide = (lower < upper).sum(axis=1)
    lines = shapely.linestrings(np.stack([lower, upper], axis=1))
    boxes = np.select([wide == 2, wide == 1], [shapely.box(*lower.T, *upper.T), lines], shapely.points(lower))
    found[rows] = predicate(shape, boxes)
    return found
