"""The zonotopes of one pipe at one step. Each is its variables, its modes, and a form that counts its
symbols."""

from __future__ import annotations

import math

from partition.jit import device, lean_routine, section
from reach.bounds.pipes.forms import copy, is_defined, name_if_large, set_range
from reach.bounds.pipes.memory import State, Stop, Tape, floats, nth, output, terms
from reach.bounds.pipes.merging import join, reduce, restrict
from reach.bounds.pipes.notes import settle_blame

_ALIKE = 0.02
_BENT, _SLIM = 0.06, 0.25
"""A zonotope is sliced if one step's errors are over the first share of its length, and its thickness under
the second."""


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
            if apart > 0 or s.added >= s.apart:
                worst += (abs(x.low - y.low) + abs(x.high - y.high)) / (hull + 2.0**-400)
        if worst < least:
            best, least = old, worst
    return best, least


@lean_routine
def side_to_slice(s: State, old: int) -> int:
    """The longest side of the zonotope at `s.moving`, if slicing it pays; or -1. The symbols from `old` on
    are this step's errors."""
    side, longest, added, scales = -1, 0.0, 0.0, floats(s.scratch)
    for i in range(s.dims if s.slicing and 2 * max(s.count, s.added + 2) <= s.apart else 0):
        x, width = nth(s, s.moving, i), floats(s.domain)[2 * i + 1] - floats(s.domain)[2 * i]
        scales[i], error = 1 / (width if 0 < width < math.inf else 1 + x.size), x.error
        for j in range(old, x.used):
            error += abs(terms(x)[j])
        added = max(added, error * scales[i])
        if 0.5 * (x.high - x.low) * scales[i] > longest:
            side, longest = i, 0.5 * (x.high - x.low) * scales[i]
    if not added > _BENT * longest + 2.0**-30:
        return -1
    y = nth(s, s.moving, side)
    for i in range(s.dims):
        x, along, square = nth(s, s.moving, i), 0.0, 2.0**-400
        for j in range(y.used):
            along += terms(x)[j] * terms(y)[j] if j < x.used else 0.0
            square += terms(y)[j] * terms(y)[j]
        across = x.error
        for j in range(x.used):
            across += abs(terms(x)[j] - (along / square * terms(y)[j] if j < y.used else 0.0))
        if not across * scales[i] < _SLIM * longest:
            return -1
    return side


@lean_routine
def keep(s: State, tape: Tape) -> None:
    """Add the zonotope at `s.moving` to the next step's branches, in the mode that a tape gives. Past
    `s.apart` branches, it joins the nearest of its mode."""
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
    if distance < _ALIKE or (other and s.added >= s.apart):
        join(s, other, new, max(s.symbols, tally(s, other)))
        reduce(s, other, s.kept, s.limit)
        new = other
    elif s.added + 1 == s.most_branches:
        s.stop = Stop.CROWDED
    else:
        s.added += 1
    nth(s, new, s.dims + s.modes).used = s.symbols
