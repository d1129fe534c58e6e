"""Action sets: which network outputs may have the best score in a box. Bit i of a mask is output i."""

from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Ids, Masks
from reach.bounds.affine import Boxes
from reach.bounds.control import ControlBounds
from reach.bounds.descents import Found, Trees, down_groups, down_trees
from reach.engine.step.modes import distinct_rows
from reach.model.problem import Problem

_MAX_PIECES = 1 << 20
_NO_POINTS = np.empty((0, 0, 0))


class Verifier(Protocol):
    """Finds action sets. Several threads may call it at once."""

    sound: bool
    """Whether it never leaves out an action that is taken. Without that, nothing is proved."""

    largest_piece: int
    """The most boxes to ask about at once: limits and Ctrl-C are heeded only between calls."""

    def actions(self, boxes: Boxes, modes: Boxes, candidates: Masks) -> Masks:
        """Those of each box's candidates that may be chosen in it, with that row of discrete values."""


class NativeVerifier:
    """Zonotope bounds; with a depth, also splitting inside each box."""

    sound = True
    largest_piece = 1 << 20

    def __init__(self, problem: Problem, depth: int = 0) -> None:
        self._bounds = ControlBounds(problem)
        self._at_points = ControlBounds(problem, tolerant=False)
        self.depth, self._actions = depth, problem.action_count
        self._spans = np.array([max(v.upper - v.lower, 1e-300) for v in problem.state])

    @property
    def descends(self) -> bool:
        """Whether a box can hand its stable neurons down to smaller ones."""
        return self._bounds.plain is not None

    def actions(self, boxes: Boxes, modes: Boxes, candidates: Masks) -> Masks:
        """Each box's answer depends on that box alone."""
        if not self.depth:
            return self._bounds.actions(boxes, modes, candidates)
        if not self.descends:
            return self._halve(boxes, modes, candidates, self.depth).possible
        return self._each_alone(boxes, modes, candidates, self.depth, points=False).possible

    def actions_nearby(self, boxes: Boxes, modes: Boxes, candidates: Masks) -> Masks:
        """As `actions`, and much faster where many boxes with the same discrete values lie close together.

        The boxes may come in any order. They share the work, so an answer depends on the whole batch.
        """
        lower, upper = boxes.lower.take(boxes.rows, axis=0), boxes.upper.take(boxes.rows, axis=0)
        plain = self._bounds.plain
        if plain is None or not len(lower) or not (np.isfinite(lower).all() and np.isfinite(upper).all()):
            return self.actions(boxes, modes, candidates)
        order, starts = _by_mode(modes)
        lower, upper = lower.take(order, axis=0), upper.take(order, axis=0)
        hulls = Boxes.of(np.minimum.reduceat(lower, starts), np.maximum.reduceat(upper, starts))
        roots = self._bounds.roots(hulls, modes._replace(rows=modes.rows[order[starts]]))
        found = Found(candidates[order].astype(np.uint64), np.zeros(len(order), np.uint64), _NO_POINTS)
        down_groups(plain, roots, np.append(starts[1:], len(order)), lower, upper, self.depth, found)
        masks = np.empty_like(found.possible)
        masks[order] = found.possible
        return masks

    def down_trees(self, trees: Trees, nodes: Ids, modes: Boxes, part: int, parts: int) -> tuple[Ids, Masks]:
        """See `descents.down_trees`. It needs `descends`, and splits inside no cell."""
        assert self._bounds.plain is not None
        roots = self._bounds.roots(Boxes(trees.lower, trees.upper, nodes), modes)
        return down_trees(self._bounds.plain, roots, trees, nodes, part, parts)

    def exact(self, boxes: Boxes, modes: Boxes, candidates: Masks, depth: int) -> Found:
        """Halve each box, up to `depth` times over, until every action left has a witness point."""
        if not (depth and self.descends):
            return self._halve(boxes, modes, candidates, depth)
        possible, witnessed, points = self._each_alone(boxes, modes, candidates, depth, points=True)
        # A descent gives up on an action at its first dead end, so a witness may yet lie elsewhere.
        if len(rest := np.flatnonzero(possible != witnessed)):
            parts = (each._replace(rows=each.rows[rest]) for each in (boxes, modes))
            more = self._halve(next(parts), next(parts), possible[rest], depth)
            possible[rest], witnessed[rest] = more.possible, witnessed[rest] | more.witnessed
            points[rest] = np.where(np.isnan(points[rest]), more.points, points[rest])
        return Found(possible, witnessed, points)

    def _each_alone(self, boxes: Boxes, modes: Boxes, candidates: Masks, depth: int, points: bool) -> Found:
        assert self._bounds.plain is not None
        lower, upper = boxes.lower.take(boxes.rows, axis=0), boxes.upper.take(boxes.rows, axis=0)
        count, dims = lower.shape
        found = Found(
            candidates.astype(np.uint64),
            np.zeros(count, np.uint64),
            np.full((count, self._actions, dims), np.nan) if points else _NO_POINTS,
        )
        roots = self._bounds.roots(boxes, modes)
        down_groups(self._bounds.plain, roots, np.arange(1, count + 1), lower, upper, depth, found)
        return found

    def _halve(self, boxes: Boxes, modes: Boxes, candidates: Masks, depth: int) -> Found:
        """`exact` for any controller: a level at a time, with each part bounded afresh."""
        owner = np.arange(len(candidates))
        lower, upper, masks = boxes.lower[boxes.rows], boxes.upper[boxes.rows], candidates
        witnessed = np.zeros(len(owner), np.uint64)
        points = np.full((len(owner), self._actions, lower.shape[1]), np.nan)
        while True:
            values = modes._replace(rows=modes.rows[owner])
            masks = self._bounds.actions(Boxes.of(lower, upper), values, masks)
            centres = lower + 0.5 * (upper - lower)
            taken = self._at_points.actions(Boxes.of(centres), values, masks)
            sure = np.flatnonzero(np.bitwise_count(taken) == 1)
            np.bitwise_or.at(witnessed, owner[sure], taken[sure])
            points[owner[sure], np.bitwise_count(taken[sure] - np.uint64(1))] = centres[sure]
            doubtful = np.flatnonzero(masks & ~witnessed[owner])
            if not depth or not 0 < len(doubtful) <= _MAX_PIECES:
                possible = witnessed.copy()
                np.bitwise_or.at(possible, owner, masks)
                return Found(possible, witnessed, points)
            twice = np.repeat(doubtful, 2)
            owner, masks = owner[twice], masks[twice]
            lower, upper, centres = lower[twice], upper[twice], centres[twice]
            axes = ((upper - lower) / self._spans).argmax(axis=1)
            for half, face in enumerate((upper, lower)):
                rows = np.arange(half, len(owner), 2)
                face[rows, axes[rows]] = centres[rows, axes[rows]]
            depth -= 1


def _by_mode(modes: Boxes) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """An order in which equal discrete values are together, and where each kind starts in it."""
    heads = np.flatnonzero(np.diff(modes.rows, prepend=-1))  # Only the first of a run need be compared.
    rows = modes.rows[heads]
    kinds = distinct_rows(np.hstack([modes.lower[rows], modes.upper[rows]]))[1]
    kinds = kinds.repeat(np.diff(heads, append=len(modes.rows)))
    order = np.argsort(kinds, kind="stable")
    return order, np.flatnonzero(np.diff(kinds[order], prepend=-1))
