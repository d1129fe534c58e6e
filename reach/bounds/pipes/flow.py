"""One period of a flow: its steps, and the test of the bad set between the samples."""

from __future__ import annotations

import math

from partition.jit import lean_routine, section
from reach.bounds.pipes.forms import copy, name_if_large
from reach.bounds.pipes.memory import PARTS, Fate, State, Stop, nth, output, tape_at
from reach.bounds.pipes.merging import reduce
from reach.bounds.pipes.notes import note_box, suspect_cuts
from reach.bounds.pipes.operations import next_case
from reach.bounds.pipes.series import REST, variable
from reach.bounds.pipes.taylor import duration, place, take_step
from reach.bounds.rounding import UNIT

_MAY_HOLD, _MAY_FAIL = 1, 2
_BETWEEN = 1 << Fate.BETWEEN
_DEPTH, _ROUGH_DEPTH = 7, 3
_MOST_SLICES = 300
_MOST_STEPS = 2**17
"""In one period."""


@lean_routine
def _slice(s: State, done: int, first: int, last: int) -> None:
    """Put into `s.slice` all states from one tick of a step to another."""
    for i in range(s.dims):
        place(s, nth(s, s.slice, i), i, duration(s, first), duration(s, last), s.symbols)


@section
def _test(s: State, done: int, first: int, last: int, final: bool) -> int:
    """Whether the states of the slice may be bad, and whether they may not be."""
    s.time_low = duration(s, done + first) * (1 - 4 * UNIT)
    s.time_high = duration(s, done + last) * (1 + 4 * UNIT)
    tape, symbols, found, runs = tape_at(s.between), s.symbols, 0, 0
    while found != _MAY_HOLD | _MAY_FAIL:
        runs = next_case(s, tape, runs, symbols + 1)
        if not runs:
            break
        bad = output(tape, 0)
        if bad.size != 0:
            found |= _MAY_HOLD
            if final:
                suspect_cuts(s, tape)
        if not bad.low > 0:
            found |= _MAY_FAIL
    s.symbols = symbols
    return found


@section
def _watch(s: State, done: int, ticks: int) -> bool:
    """Halve a step until each slice is clear of the bad set. False if all of the set is bad at some moment.

    A script looks only for such a moment. So does a pipe that may have been bad already, and less closely.
    """
    for i in range(s.dims):
        copy(s, nth(s, s.slice, i), variable(s, i, REST))
    depth = index = 0
    for tried in range(_MOST_SLICES << s.effort):
        first, last = ticks * index >> depth, ticks * (index + 1) >> depth
        if tried:
            _slice(s, done, first, last)
        known = s.fates & _BETWEEN != 0
        final = depth >= (_ROUGH_DEPTH if known else _DEPTH + 3 * s.scripted) + 2 * s.effort
        found = _test(s, done, first, last, final and not s.fates & s.fatal)
        if found == _MAY_HOLD:
            s.moment, s.fates = (done + 0.5 * (first + last)) / s.period_ticks, s.fates | _BETWEEN
            return False
        if found & _MAY_HOLD and not final:
            depth, index = depth + (tried > 0), index * 2
            continue
        if found & _MAY_HOLD and not s.scripted:
            s.moment, s.fates = (done + first) / s.period_ticks, s.fates | _BETWEEN
            if not s.both:
                return True
        index += 1
        while depth and index % 2 == 0:
            depth, index = depth - 1, index // 2
        if not depth:
            return True
    if not s.scripted:
        s.moment, s.fates = done / s.period_ticks, s.fates | _BETWEEN
    return True


@lean_routine
def flow(s: State) -> bool:
    """Move the forms at `s.moving` on by a period. False if nothing is left of them, or on a stop."""
    done, first_symbol, part = 0, s.symbols, s.period_ticks // PARTS
    for _ in range(_MOST_STEPS):
        s.part = done // part
        ticks = take_step(s, done, part - done % part if s.in_parts else s.period_ticks - done)
        if not ticks:
            s.moment = done / s.period_ticks
            return False
        pieces = math.ceil(s.slices * (ticks / s.period_ticks))
        for k in range(pieces):
            first, last = ticks * k // pieces, ticks * (k + 1) // pieces
            _slice(s, done, first, last)
            note_box(s, s.slice, (done + first) / s.period_ticks, (done + last) / s.period_ticks)
        if s.between and not (s.scripted and s.fates):
            if not (_watch(s, done, ticks) or s.scripted or s.boxes):
                return False
            if s.fates & s.fatal and not (s.both or s.scripted):
                s.stop = Stop.FAILED
                return False
        _slice(s, done, ticks, ticks)
        done, s.naming = done + ticks, 1 - s.loose
        for i in range(s.dims):
            copy(s, variable(s, i, 0), nth(s, s.slice, i))
            name_if_large(s, variable(s, i, 0))
        if done == s.period_ticks:
            return True
        if s.symbols - first_symbol > s.limit or s.symbols + s.limit > s.capacity:
            reduce(s, s.moving, first_symbol, max(s.limit // 2, 2 * s.dims))
    s.stop, s.moment = Stop.STALLED, done / s.period_ticks
    return False
