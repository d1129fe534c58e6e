"""A piece of work: halve one cell of starts, and its halves, until they are settled or a quota is spent.

What becomes of a cell depends on that cell alone, so the tree is the same whoever does the pieces.
"""

from __future__ import annotations

from collections import deque
from typing import Any, NamedTuple

import numpy as np

from partition.arrays import Floats, Ints
from reach.bounds.pipes.memory import Stop
from reach.engine.flowpipes.pipe import Carrier, Pipe
from reach.engine.flowpipes.trials import Trial, try_out
from reach.runs.pipes import CURVED, MAX_EFFORT, SLICED

_MAY_NEED_EFFORT, _NEEDS_EFFORT = 0.25, 0.7
"""Shares of a failure's errors that came from the time steps and from boxing symbols."""
_KEEPS_CURVES, _MAY_NEED_CURVES = 0.2, 0.6
"""Shares that came from the dynamics."""
_LONGER = 1.1
"""A pipe of polynomials must last this many times as long as the plain one, to be worth its cost."""
_LEAST_PROMISE = 2.0**-10
_SLIGHT = 0.03
"""Errors that are a smaller share of a form than this count as this much."""
_TRIAL_LEVELS = 4
_NO_BLAME = 1e-4
"""If the sides have less blame than this, halving them is of no use."""
_FAIRNESS = 2.0**-10
"""Blame is an estimate, so a side that is a thousand times as wide as the one blamed is halved first."""


class Aim(NamedTuple):
    last_step: int
    both: bool
    """Whether a cell from which every trajectory fails is settled too."""
    widths: Floats
    """Of the initial box."""
    finest: float
    """No side is halved below this share of it."""


class Visit(NamedTuple):
    """What was found of one node. The subtree's root is node 0, and each split makes the next two."""

    node: int
    effort: int
    pipe: Pipe
    axis: int
    """The side that was halved, or -1."""
    cut: float
    promise: float = 1.0
    """From 0 to 1: how soon its halves may settle. A cell's turn comes by its volume times this."""


def grow(
    carrier: Carrier, aim: Aim, lower: Floats, upper: Floats, mode: Ints, effort: int, quota: float, most: int
) -> list[Visit]:
    """Breadth first, for one pipe at the least, and with at most so many splits."""
    visits: list[Visit] = []
    # In two dimensions every cell soon gets its turn anyway.
    ordered = aim.both and carrier.machine().curves and np.count_nonzero(aim.widths) > 2
    waiting, nodes, spent = deque([(0, lower, upper, effort)]), 1, 0
    while waiting and (not visits or (spent < quota and nodes < 2 * most)):
        node, lower, upper, effort = waiting.popleft()
        pipe, effort = _best_pipe(carrier, aim, lower, upper, mode, effort)
        spent += pipe.work
        if pipe.stop == Stop.PAUSED:
            break
        if is_settled(pipe) or (scores := _scores(pipe, aim, lower, upper)).sum() < _NO_BLAME:
            visits.append(Visit(node, effort, pipe, -1, 0.0))
            continue
        axis = int(scores.argmax())
        below, above = upper.copy(), lower.copy()
        below[axis] = above[axis] = cut = 0.5 * lower[axis] + 0.5 * upper[axis]
        promise = _promise(carrier, aim, pipe, lower, upper, mode) if ordered else 1.0
        visits.append(Visit(node, effort, pipe, axis, cut, promise))
        waiting += [(nodes, lower, below, effort), (nodes + 1, above, upper, effort)]
        nodes += 2
    return visits


def grow_each(carrier: Carrier, aim: Aim, cells: list[Any], quota: float, most: int) -> list[list[Visit]]:
    """One cell after another, with one quota for all. Those that it does not reach have no visits."""
    found: list[list[Visit]] = []
    for lower, upper, mode, effort in cells:
        found.append(grow(carrier, aim, lower, upper, mode, effort, quota, most) if quota >= 0 else [])
        quota -= sum(visit.pipe.work for visit in found[-1])
    return found


def is_settled(pipe: Pipe) -> bool:
    return pipe.keeps or pipe.breaks


def _promise(carrier: Carrier, aim: Aim, pipe: Pipe, lower: Floats, upper: Floats, mode: Ints) -> float:
    """The less of its middle trajectory a pipe has lasted, the more halvings it still needs."""
    script = np.full((1, carrier.program().script_width), 0.5)
    (middle,) = try_out(carrier, [Trial(0.5 * lower + 0.5 * upper, mode, script)], aim.last_step)
    lasted = min((pipe.step + 1) / (middle.pipe.step + 1), 1.0)
    return max(lasted ** (2 * _depth(aim, lower, upper)), _LEAST_PROMISE)


def _scores(pipe: Pipe, aim: Aim, lower: Floats, upper: Floats) -> Floats:
    """Each side's blame. If the pipe failed with nothing to blame, as on a tie, the widest goes first."""
    width = upper - lower
    can = (width >= 2 * aim.finest * aim.widths) & (width > 4 * np.spacing(np.maximum(-lower, upper)))
    if not pipe.suspects.any() and not pipe.causes.any() and can.any():
        return np.divide(width, aim.widths, out=np.zeros_like(width), where=can)
    scores = np.where(can, pipe.suspects, 0.0)
    shares = np.divide(width, aim.widths, out=np.zeros_like(width), where=can)
    return scores + _FAIRNESS * scores.max() * shares / max(shares[scores.argmax()], aim.finest)


def _best_pipe(
    carrier: Carrier, aim: Aim, lower: Floats, upper: Floats, mode: Ints, effort: int
) -> tuple[Pipe, int]:
    """With more effort if halving cannot help. Now and then it is also tried where it may, and kept if it
    does."""
    pipe = carrier.carry(lower, upper, mode, effort, aim.last_step, aim.both)
    if _may_need_other_sets(carrier, pipe, effort) and _is_on_trial(aim, lower, upper):
        other = carrier.carry(lower, upper, mode, effort ^ CURVED, aim.last_step, aim.both)
        curved, plain = (pipe, other) if effort & CURVED else (other, pipe)
        better = is_settled(other) or (curved.step > _LONGER * plain.step + 1) == (other is curved)
        work = pipe.work + other.work
        pipe, effort = (other, effort ^ CURVED) if better else (pipe, effort)
        pipe = pipe._replace(work=work)
    while not is_settled(pipe) and pipe.stop != Stop.PAUSED and effort % CURVED < MAX_EFFORT:
        share = pipe.causes[2] / max(pipe.causes.sum(), _SLIGHT)
        needed = share > _NEEDS_EFFORT or _scores(pipe, aim, lower, upper).sum() < _NO_BLAME
        if not (
            needed or (share > _MAY_NEED_EFFORT and effort % CURVED < 2 and _is_on_trial(aim, lower, upper))
        ):
            break
        more = effort + 1 if needed else effort - effort % CURVED + 2
        other = carrier.carry(lower, upper, mode, more, aim.last_step, aim.both)
        work = pipe.work + other.work
        if not (needed or is_settled(other) or other.causes.sum() < 0.5 * pipe.causes.sum()):
            return pipe._replace(work=work), effort
        pipe, effort = other._replace(work=work), more
    return pipe, effort


def _may_need_other_sets(carrier: Carrier, pipe: Pipe, effort: int) -> bool:
    """Polynomials only take errors of the dynamics away, and they branch more."""
    if is_settled(pipe) or pipe.stop == Stop.PAUSED or not carrier.machine().curves:
        return False
    if effort & SLICED and len(pipe.suspects) <= 2:  # In a plane, slices do as much for less.
        return False
    share = pipe.causes[1] / max(pipe.causes.sum(), _SLIGHT)
    return bool(share < _KEEPS_CURVES if effort & CURVED else share > _MAY_NEED_CURVES)


def _is_on_trial(aim: Aim, lower: Floats, upper: Floats) -> bool:
    return _depth(aim, lower, upper) % _TRIAL_LEVELS == 0


def _depth(aim: Aim, lower: Floats, upper: Floats) -> int:
    wide = upper > lower
    return round(np.log2(aim.widths[wide] / (upper - lower)[wide]).sum())
