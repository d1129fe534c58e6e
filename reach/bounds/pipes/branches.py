"""The zonotopes of one pipe at one step. Each is its variables, its modes, and a form that counts its
symbols."""

from __future__ import annotations

import math

from partition.jit import device, lean_routine, section
from reach.bounds.pipes.forms import copy, is_defined, name_if_large, set_range
from reach.bounds.pipes.memory import State, Stop, Tape, nth, output
from reach.bounds.pipes.merging import join, reduce, restrict
from reach.bounds.pipes.notes import settle_blame

_KEPT_APART = 8
"""Past this many branches, doubled for each level of effort, a new one joins the nearest of its mode."""
_ALIKE = 0.02


@device
def branch(s: State, block: int, index: int) -> int:
    return block + index * (s.dims + s.modes + 1) * s.stride


@device
def tally(s: State, at: int) -> int:
    return nth(s, at, s.dims + s.modes).used


@section
def _nearest(s: State, new: int) -> tuple[int, float]:
    """The branch of the same mode that differs least from a new one, and by what share of their hull."""
    best, least = 0, math.inf
    for index in range(s.added):
        old, worst = branch(s, s.following, index), 0.0
        for i in range(s.dims, s.dims + s.modes):
            if nth(s, old, i).centre != nth(s, new, i).centre:
                worst = math.inf
        for i in range(s.dims if worst == 0 else 0):
            x, y = nth(s, old, i), nth(s, new, i)
            hull = max(x.high, y.high) - min(x.low, y.low)
            apart = min(
                max(x.low - y.low, 0.0) + max(y.high - x.high, 0.0),
                max(y.low - x.low, 0.0) + max(x.high - y.high, 0.0),
            )
            if apart > 0 or s.added >= _KEPT_APART << s.effort:
                worst += (abs(x.low - y.low) + abs(x.high - y.high)) / (hull + 2.0**-400)
        if worst < least:
            best, least = old, worst
    return best, least


@lean_routine
def keep(s: State, tape: Tape) -> None:
    """Add the zonotope at `s.moving` to the next step's branches, in the mode that a tape gives."""
    new, s.naming = branch(s, s.following, s.added), 1
    for i in range(s.dims + s.modes):
        x = nth(s, new, i)
        copy(s, x, nth(s, s.moving, i) if i < s.dims else output(tape, 1 + i))
        x.doubt = 0
        if not is_defined(x) or (i >= s.dims and x.low != x.high):
            s.stop = Stop.CROWDED if is_defined(x) else Stop.UNDEFINED
            return
        if s.loose:
            set_range(s, x, min(max(x.centre, x.low), x.high), min(max(x.centre, x.low), x.high))
        name_if_large(s, x)
    for i in range(s.dims):
        restrict(s, new, nth(s, new, i), True)
    reduce(s, new, s.kept, s.limit)
    settle_blame(s, new)
    other, distance = _nearest(s, new)
    if distance < _ALIKE or (other and s.added >= _KEPT_APART << s.effort):
        join(s, other, new, max(s.symbols, tally(s, other)))
        reduce(s, other, s.kept, s.limit)
        new = other
    elif s.added + 1 == s.most_branches:
        s.stop = Stop.CROWDED
    else:
        s.added += 1
    nth(s, new, s.dims + s.modes).used = s.symbols
