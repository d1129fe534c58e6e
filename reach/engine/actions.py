"""Action sets: which network outputs may have the best score in a box. Bit i of a mask is output i."""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from reach.bounds.affine import Boxes
from reach.bounds.control import ControlBounds
from reach.model.problem import Problem

Floats = NDArray[np.float64]
Masks = NDArray[np.uint64]

_MAX_PIECES = 1 << 20


class Verifier(Protocol):
    """Finds action sets. Several threads may call it at once."""

    sound: bool
    """Whether it never leaves out an action that is taken. Without that, nothing is proved."""

    largest_piece: int
    """The most boxes to ask about at once: limits and Ctrl-C are heeded only between calls."""

    def actions(self, boxes: Boxes, modes: Boxes, candidates: Masks) -> Masks:
        """Those of each box's candidates that may be chosen in it, with that row of discrete values."""


class ExactActions(NamedTuple):
    possible: Masks
    """Holds every action that is taken."""
    witnessed: Masks
    """The actions that are certainly taken. Where this equals `possible`, the set is exact."""
    points: Floats
    """(boxes, actions, variables): a point at which each witnessed action is taken; otherwise NaN."""


class NativeVerifier:
    """Zonotope bounds; with a depth, also splitting inside each box."""

    sound = True
    largest_piece = 1 << 20

    def __init__(self, problem: Problem, depth: int = 0) -> None:
        self._bounds = ControlBounds(problem)
        self._at_points = ControlBounds(problem, tolerant=False)
        self._depth, self._actions = depth, problem.action_count
        self._spans = np.array([max(v.upper - v.lower, 1e-300) for v in problem.state])

    def actions(self, boxes: Boxes, modes: Boxes, candidates: Masks) -> Masks:
        if self._depth:
            return self.exact(boxes, modes, candidates, self._depth).possible
        return self._bounds.actions(boxes, modes, candidates)

    def exact(self, boxes: Boxes, modes: Boxes, candidates: Masks, depth: int) -> ExactActions:
        """Halve each box, up to `depth` times over, until every action left has a witness point."""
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
                return ExactActions(possible, witnessed, points)
            twice = np.repeat(doubtful, 2)
            owner, masks = owner[twice], masks[twice]
            lower, upper, centres = lower[twice], upper[twice], centres[twice]
            axes = ((upper - lower) / self._spans).argmax(axis=1)
            for half, face in enumerate((upper, lower)):
                rows = np.arange(half, len(owner), 2)
                face[rows, axes[rows]] = centres[rows, axes[rows]]
            depth -= 1
