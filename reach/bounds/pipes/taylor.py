"""One validated Taylor step of a flow, with its length and order chosen by the remainder.

If the polynomial and the remainder over a guessed enclosure keep strictly inside it, no trajectory can leave
it, and so Lagrange's remainder holds for all of them.
"""

from __future__ import annotations

import math

from partition.jit import device, lean_routine, section
from reach.bounds.pipes.forms import (
    ROUNDING,
    add,
    clear,
    copy,
    extend,
    narrow,
    seal,
    set_range,
    shift,
    spread,
)
from reach.bounds.pipes.memory import STEPS, Form, State, Stop, blame, floats, ints, tape_at, terms
from reach.bounds.pipes.series import REST, raise_order, variable
from reach.bounds.rounding import TINY, UNIT, add_down, add_up, middle_radius, multiply

_TRIES = 3
_PATIENCE = 6
"""After a step is turned down, this many are taken before a bolder one is tried."""
_OF_LINEARISATION = 0.05
"""The remainder may be this share of the error that a step has in any case."""
_ROUGH_STEPS = 64
_SMOOTH_STEPS = 2**14
"""For accuracy alone, a period is cut into no more steps than these: at a kink or a signal, and elsewhere."""
_MOST_STEPS = 2**24


@device
def duration(s: State, ticks: int) -> float:
    """To within two roundings."""
    return s.period * (ticks / s.period_ticks)


@device
def _term(s: State, i: int, q: int, order: int) -> Form:
    return variable(s, i, q if q < order else REST + order)


@lean_routine
def _movement(s: State, i: int, order: int, last: int, early: float, late: float) -> tuple[float, float]:
    """Bounds on the sum of the terms from 1 to `last` of a series, between two times."""
    low = high = 0.0
    early, late = early * (1 - 8 * UNIT), late * (1 + 8 * UNIT)
    for q in range(last, 0, -1):
        x = _term(s, i, q, order)
        low, high = multiply(add_down(low, x.low), add_up(high, x.high), early, late)
    return low, high


@lean_routine
def place(s: State, out: Form, i: int, early: float, late: float, symbol: int) -> None:
    """Variable i at a time in the step, or at any between two. The time then has this symbol."""
    start, order = variable(s, i, 0), s.taken
    low, high = _movement(s, i, order, order, early, late)
    if low == 0 and high == 0:
        copy(s, out, start)
        return
    middle, radius = middle_radius(early, late)
    clear(s, out)
    add(s, out, start, 1.0)
    power, last_power, speed, lost = 1.0, 1.0, 0.0, 0.0
    for q in range(1, order + 1):
        x = _term(s, i, q, order)
        slope, power, last_power = q * power * radius, power * middle, last_power * (middle + radius)
        # A power of the time is its tangent at the middle, plus from nothing to twice `sag`.
        sag = 0.5 * max(last_power - power - slope, 0.0) if radius else 0.0
        add(s, out, x, power + sag)
        if radius:
            speed += slope * x.centre
            lost += slope * spread(x) + (sag + 4 * ROUNDING * last_power) * x.size
    if radius:
        extend(s, out, symbol + 1)
        terms(out)[symbol] = speed
        shift(out, 0.0, lost * (1 + 2 * ROUNDING))
    blame(s, out)[s.lanes - STEPS] += power * _term(s, i, order, order).error
    seal(out)
    narrow(s, out, add_down(start.low, low), add_up(start.high, high))


@section
def _set_tolerances(s: State, length: float, known: int, first_symbol: int) -> None:
    widest = largest = 0.0
    for i in range(s.dims):
        widest, largest = max(widest, spread(variable(s, i, 0))), max(largest, variable(s, i, 0).size)
    for i in range(s.dims):
        power, fresh, width, size = 1.0, 0.0, 1e-6 * widest, 1e-3 * largest
        for q in range(min(known, 2) + 1):
            x = variable(s, i, q)
            fresh += power * x.error
            for j in range(first_symbol, x.used):
                fresh += power * abs(terms(x)[j])
            width, size, power = width + power * spread(x), size + power * x.size, power * length
        allowed = _OF_LINEARISATION * fresh + s.slack * width * length / s.period
        floats(s.scratch)[i] = allowed * 0.25**s.effort + s.floor * size + 2.0**-400


@section
def _validate(s: State, order: int, length: float) -> float:
    """The largest remainder over its tolerance. Infinite if no enclosure is found; NaN if it is not
    smooth."""
    n, note, rates = s.dims, floats(s.scratch), ints(tape_at(s.rates).outputs)
    for i in range(n):
        note[n + i], note[2 * n + i] = _movement(s, i, order + 1, max(order - 1, 1), 0.0, length)
    for _ in range(_TRIES):
        for i in range(n):
            start, out = variable(s, i, 0), variable(s, i, REST)
            pad = 0.0 if rates[i] == s.zero else 0.1 * (note[2 * n + i] - note[n + i]) + 2 * note[i] + TINY
            low, high = note[n + i] - pad, note[2 * n + i] + pad
            note[n + i], note[2 * n + i] = low, high
            if order > 2 or not pad:
                set_range(s, out, add_down(start.low, low), add_up(start.high, high))
            else:  # A remainder of low order is large, and so it pays to keep how it depends on the start.
                middle, radius = middle_radius(low, high)
                copy(s, out, start)
                shift(out, middle, radius)
                seal(out)
                narrow(s, out, add_down(start.low, low), add_up(start.high, high))
        for q in range(order):
            if not raise_order(s, REST, q):
                return math.nan
        inside, worst = True, 0.0
        for i in range(n):
            low, high = _movement(s, i, order, order, 0.0, length)
            inside &= rates[i] == s.zero or (note[n + i] < low and high < note[2 * n + i])
            note[n + i], note[2 * n + i] = low, high
            worst = max(worst, variable(s, i, REST + order).error * length**order / note[i])
        if inside:
            return worst
    return math.inf


@section
def take_step(s: State, done: int, most: int) -> int:
    """Find the series for a step of at most so many ticks, after those that are done. Returns its ticks.

    Its order is left in `s.taken`. On failure the result is 0, and `s.stop` says why.
    """
    now, first_symbol = duration(s, done), s.symbols
    s.time_low, s.time_high, s.naming = now * (1 - 4 * UNIT), now * (1 + 4 * UNIT), 1
    known, smooth, order = int(raise_order(s, 0, 0)), s.top_order, s.order
    s.naming = 0
    if not known:
        s.stop = Stop.UNDEFINED
        return 0
    while s.ticks * _MOST_STEPS >= s.period_ticks:
        ticks = min(s.ticks, most)
        length, order = duration(s, ticks), min(order, smooth)
        while known < order - 1 and raise_order(s, 0, known):
            known += 1
        if known < order - 1:
            smooth = known + 1
            continue
        _set_tolerances(s, length, known, first_symbol)
        s.time_high = duration(s, done + ticks) * (1 + 4 * UNIT)
        excess = _validate(s, order, length)
        if excess != excess and order > 1:
            order = min(order - 1, 2)
            continue
        rough = order < min(s.order, 3) or smooth <= 2
        shortest = (
            s.fixed or ticks * (_ROUGH_STEPS << 2 * s.effort if rough else _SMOOTH_STEPS) <= s.period_ticks
        )
        if 1 < excess < math.inf and order == s.order and order < smooth:
            order = s.order = min(order + (2 if excess > 30 else 1), smooth)
        elif excess <= 1 or (shortest and excess < math.inf):
            s.taken, s.calm = order, s.calm + 1
            if s.calm > 0 and excess < 0.1 and s.ticks < s.longest:
                s.ticks *= 2
            elif s.calm > 0 and excess < 0.1 and order == s.order and order > 3:
                s.order -= 1
            return ticks
        else:
            s.ticks, order = s.ticks // 2, s.order
        s.calm = -_PATIENCE
    s.stop = Stop.STALLED
    return 0
