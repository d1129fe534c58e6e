"""What is done to a whole zonotope, which is one form for each variable: fewer symbols, a cut, a join."""

from __future__ import annotations

import math

from partition.jit import lean_routine, section
from partition.vectors import WIDTH, bits, load, multiply_add, store, sum_of, where, zeros
from reach.bounds.elementary import SLACK
from reach.bounds.pipes.forms import (
    ROUNDING,
    accuse,
    add,
    extend,
    name,
    narrow,
    seal,
    set_range,
    shift,
    spread,
)
from reach.bounds.pipes.memory import DYNAMICS, STEPS, Form, Pointer, State, blame, floats, form, nth, terms
from reach.bounds.rounding import TINY, greatest

_PARALLEL = 0.99
"""The least square of the cosine between two generators that count as almost parallel."""
_WORTH_A_CUT = 0.7
"""A zonotope is only cut if less than this share of its extent is kept."""


@section
def _rank(
    s: State, block: int, first: int, count: int, scales: Pointer, ranks: Pointer, weights: Pointer
) -> None:
    """For each symbol, how many are more costly to box."""
    for j in range(0, count, WIDTH):
        total, largest = zeros(), zeros()
        for i in range(s.dims):
            part = abs(load(terms(nth(s, block, i)), first + j)) * scales[i]
            total, largest = total + part, greatest(largest, part)
        store(weights, j, total - largest)
    store(weights, count, -1.0)
    for j in range(count):
        ahead = zeros()
        for k in range(0, count, WIDTH):
            ahead = ahead + where(load(weights, k) > weights[j], 1.0, 0.0)
        ranks[j] = sum_of(ahead) if weights[j] > 0 else math.inf


@section
def _absorb(s: State, block: int, first: int, kept: int, boxed: int, width: int) -> None:
    """A generator that is almost parallel to a kept one lengthens it, and leaves only its rest to be
    boxed."""
    scales, dots, gains = floats(s.scratch), floats(s.scratch + 8 * width), floats(s.scratch + 16 * width)
    inverses, rest = floats(s.scratch + 24 * width), floats(s.scratch + 32 * width)
    for k in range(0, kept, WIDTH):
        total = zeros() + TINY
        for i in range(s.dims):
            part = load(terms(nth(s, block, i)), first + k) * scales[i]
            total = multiply_add(part, part, total)
        store(inverses, k, 1 / total)
        store(gains, k, 0.0)
    for j in range(boxed):
        best, fit = -1, 0.0
        for i in range(s.dims):
            fit += _PARALLEL * (rest[i * width + j] * scales[i]) ** 2
        for k in range(0, kept, WIDTH):
            dot = zeros()
            for i in range(s.dims):
                part = load(terms(nth(s, block, i)), first + k)
                dot = multiply_add(part, rest[i * width + j] * scales[i] * scales[i], dot)
            if bits(dot * dot * load(inverses, k) > fit):
                store(dots, k, dot)
                for each in range(k, min(k + WIDTH, kept)):
                    if dots[each] * dots[each] * inverses[each] > fit:
                        best, fit = each, dots[each] * dots[each] * inverses[each]
        if best >= 0:
            share = dots[best] * inverses[best]
            gains[best] += abs(share)
            for i in range(s.dims):
                rest[i * width + j] -= share * terms(nth(s, block, i))[first + best]
    for k in range(kept):
        for i in range(s.dims if gains[k] else 0):
            terms(nth(s, block, i))[first + k] *= (1 + gains[k]) * SLACK


@lean_routine
def reduce(s: State, block: int, first: int, keep: int) -> None:
    """Leave at most `keep` symbols from the first on, of which nothing else may use any.

    The least important are boxed, in a basis that a pivoted Gram-Schmidt process fits to them. Whatever
    direction q and weights y it takes, a row is q[i] * y plus what is left of it, so only that is rounded.
    """
    n, count, width = s.dims, s.symbols - first, s.capacity + 2 * WIDTH
    if count <= keep:
        return
    scales, axis = floats(s.scratch), floats(s.scratch + 8 * width)
    ranks, weights, rest = (
        floats(s.scratch + 16 * width),
        floats(s.scratch + 24 * width),
        floats(s.scratch + 32 * width),
    )
    for i in range(n):
        x = nth(s, block, i)
        extend(s, x, s.symbols + WIDTH)
        scales[i] = 1 / (x.radius + 2.0**-400)
    _rank(s, block, first, count, scales, ranks, weights)
    kept = boxed = 0
    for j in range(count):
        if ranks[j] < keep - n and kept < keep - n:
            for i in range(n):
                terms(nth(s, block, i))[first + kept] = terms(nth(s, block, i))[first + j]
            kept += 1
        else:
            for i in range(n):
                rest[i * width + boxed] = terms(nth(s, block, i))[first + j]
            boxed += 1
    _absorb(s, block, first, kept, boxed, width)
    for i in range(n):
        store(rest, i * width + boxed, 0.0)
    for _ in range(n):
        for j in range(0, boxed, WIDTH):
            total = zeros()
            for i in range(n):
                part = load(rest, i * width + j) * scales[i]
                total = multiply_add(part, part, total)
            store(weights, j, total)
        pivot = 0
        for j in range(boxed):
            pivot = j if weights[j] > weights[pivot] else pivot
        if not weights[pivot] > 2.0**-90:
            break
        inverse, reach = 1 / weights[pivot], zeros()
        for i in range(n):
            axis[i] = rest[i * width + pivot]
        for j in range(0, boxed, WIDTH):
            y = zeros()
            for i in range(n):
                y = multiply_add(load(rest, i * width + j), axis[i] * scales[i] * scales[i] * inverse, y)
            for i in range(n):
                store(rest, i * width + j, multiply_add(y, -axis[i], load(rest, i * width + j)))
            reach = reach + abs(y)
        for i in range(n):
            terms(nth(s, block, i))[first + kept] = axis[i] * (sum_of(reach) * SLACK)
        kept += 1
    s.symbols = first + kept
    for i in range(n):
        x, left = nth(s, block, i), zeros()
        for j in range(0, boxed, WIDTH):
            left = left + abs(load(rest, i * width + j))
        store(terms(x), s.symbols, 0.0)
        for j in range(s.symbols + WIDTH, s.lanes, WIDTH):
            store(terms(x), j, 0.0)
        x.used = max(-(-s.symbols // WIDTH) * WIDTH, s.lanes)
        before, low, high = x.radius, x.low, x.high
        if before:
            seal(x)
            x.error = (x.error + sum_of(left) + (n + 2) * 2.0**-51 * (before + x.radius)) * SLACK + TINY
            seal(x)
            narrow(s, x, low, high)
            blame(s, x)[s.lanes - STEPS] += max(x.radius - before, 0.0)
    s.work += count * (count + 4 * n * n)


@lean_routine
def restrict(s: State, block: int, cut: Form, cautious: bool) -> None:
    """Use that a form is in a range much narrower than its terms allow.

    The form less a new symbol over that range is zero, so any multiple of it may be taken from a variable.
    If it is `cautious`, no variable's own range grows. Polynomials are left whole, as they could not multiply
    that symbol.
    """
    if s.degree > 1 or not 0.5 * (cut.high - cut.low) < _WORTH_A_CUT * spread(cut):
        return
    nothing = form(s.spare)
    set_range(s, nothing, -cut.high, -cut.low)
    accuse(s, nothing, cut, nothing.error, DYNAMICS)
    name(s, nothing)
    add(s, nothing, cut, 1.0)
    seal(nothing)
    square = cut.error * cut.error + TINY
    for j in range(cut.used):
        square += terms(cut)[j] * terms(cut)[j]
    used, kept_low, kept_high = cut.used, cut.low, cut.high
    for j in range(used):  # The cut may be one of the variables.
        floats(s.scratch)[j] = terms(cut)[j]
    for i in range(s.dims):
        x, along = nth(s, block, i), 0.0
        for j in range(min(used, x.used)):
            along += terms(x)[j] * floats(s.scratch)[j]
        radius = abs(along / square) * (0.5 * (kept_high - kept_low) + nothing.error)
        for j in range(max(used, x.used) if cautious else 0):
            radius += abs(
                (terms(x)[j] if j < x.used else 0.0)
                - (along / square * floats(s.scratch)[j] if j < used else 0.0)
            )
        if along and (radius < x.radius or not cautious):
            low, high = x.low, x.high
            add(s, x, nothing, -along / square)
            seal(x)
            narrow(s, x, low, high)


@section
def join(s: State, block: int, other: int, symbols: int) -> None:
    """Make a zonotope hold another as well. Neither has more symbols than this, which is under half the
    room."""
    for i in range(s.dims):
        x, y = nth(s, block, i), nth(s, other, i)
        low, high, error, size = (
            min(x.low, y.low),
            max(x.high, y.high),
            max(x.error, y.error),
            x.size + y.size,
        )
        before = max(spread(x), spread(y))
        extend(s, x, 2 * symbols + 1)
        for j in range(symbols):
            a, b = terms(x)[j], terms(y)[j] if j < y.used else 0.0
            terms(x)[j], terms(x)[symbols + j] = 0.5 * (a + b), 0.5 * (a - b)
        terms(x)[2 * symbols] = 0.5 * (x.centre - y.centre)
        x.centre, x.error = 0.5 * (x.centre + y.centre), error
        shift(x, 0.0, ROUNDING * size)
        seal(x)
        narrow(s, x, low, high)
        grown, forks = max(spread(x) - before, 0.0), floats(s.forks)
        for j in range(s.lanes):
            blame(s, x)[j] = max(blame(s, x)[j], blame(s, y)[j]) + grown * forks[j]
    s.symbols = 2 * symbols + 1
