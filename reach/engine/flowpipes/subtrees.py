"""A piece of work: halve one cell of starts, and its halves, until they are settled or a quota is spent.

What becomes of a cell depends on that cell alone, so the tree is the same whoever does the pieces.
"""

from __future__ import annotations

from collections import deque
from typing import NamedTuple

import numpy as np

from partition.arrays import Floats, Ints
from reach.bounds.pipes.memory import Stop
from reach.engine.flowpipes.pipe import Carrier, Pipe
from reach.runs.pipes import MAX_EFFORT

_OF_TIME_STEPS = 0.5
"""If the time steps are to blame for this share of a failure, they are shortened before the cell is
halved."""
_NO_BLAME = 1e-4
"""If the sides have less blame than this, halving them is of no use."""
_FAIRNESS = 2.0**-10
"""Blame is an estimate, so a side that is a thousand times as wide as the one blamed is halved first."""


class Aim(NamedTuple):
    last_step: int
    both: bool
    """Whether a cell from which every trajectory fails is settled too."""
    narrowest: Floats
    """No side is halved below this."""


class Visit(NamedTuple):
    """What was found of one node. The subtree's root is node 0, and each split makes the next two."""

    node: int
    effort: int
    pipe: Pipe
    axis: int
    """The side that was halved, or -1."""
    cut: float


def grow(
    carrier: Carrier, aim: Aim, lower: Floats, upper: Floats, mode: Ints, effort: int, quota: float, most: int
) -> list[Visit]:
    """Breadth first, for one pipe at the least, and with at most so many splits."""
    visits: list[Visit] = []
    waiting, nodes, spent = deque([(0, lower, upper, effort)]), 1, 0
    while waiting and (not visits or (spent < quota and nodes < 2 * most)):
        node, lower, upper, effort = waiting.popleft()
        pipe = carrier.carry(lower, upper, mode, effort, aim.last_step, aim.both)
        while (
            not is_settled(pipe)
            and effort < MAX_EFFORT
            and _needs_effort(pipe, _scores(pipe, aim, lower, upper))
        ):
            effort, earlier = effort + 1, pipe.work
            pipe = carrier.carry(lower, upper, mode, effort, aim.last_step, aim.both)
            pipe = pipe._replace(work=pipe.work + earlier)
        spent += pipe.work
        if pipe.stop == Stop.PAUSED:
            break
        scores = _scores(pipe, aim, lower, upper)
        if is_settled(pipe) or scores.sum() < _NO_BLAME:
            visits.append(Visit(node, effort, pipe, -1, 0.0))
            continue
        axis = int(scores.argmax())
        below, above = upper.copy(), lower.copy()
        below[axis] = above[axis] = cut = 0.5 * lower[axis] + 0.5 * upper[axis]
        visits.append(Visit(node, effort, pipe, axis, cut))
        waiting += [(nodes, lower, below, effort), (nodes + 1, above, upper, effort)]
        nodes += 2
    return visits


def is_settled(pipe: Pipe) -> bool:
    return pipe.keeps or pipe.breaks


def _scores(pipe: Pipe, aim: Aim, lower: Floats, upper: Floats) -> Floats:
    """Each side's blame. If the pipe failed with nothing to blame, as on a tie, the widest goes first."""
    width = upper - lower
    can = (width >= 2 * aim.narrowest) & (width > 4 * np.spacing(np.maximum(-lower, upper)))
    if not pipe.suspects.any() and not pipe.causes.any() and can.any():
        return np.divide(width, aim.narrowest, out=np.zeros_like(width), where=can)
    scores = np.where(can, pipe.suspects, 0.0)
    shares = np.divide(width, aim.narrowest, out=np.zeros_like(width), where=can)
    return scores + _FAIRNESS * scores.max() * shares / max(shares[scores.argmax()], 1.0)


def _needs_effort(pipe: Pipe, scores: Floats) -> bool:
    if pipe.stop == Stop.PAUSED:
        return False
    stepping = pipe.causes[2] > max(_OF_TIME_STEPS * pipe.causes.sum(), 0.02)
    return bool(stepping or scores.sum() < _NO_BLAME)
