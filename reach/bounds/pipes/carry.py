"""The kernel: one cell of starts, carried until every trajectory from it is over."""

from __future__ import annotations

from partition.jit import device, lean_kernel, lean_routine, section
from reach.bounds.pipes.branches import branch, keep, side_to_slice, tally
from reach.bounds.pipes.flow import flow
from reach.bounds.pipes.forms import copy, is_defined, name, set_range
from reach.bounds.pipes.memory import (
    INSTRUCTION_BYTES,
    Fate,
    State,
    Stop,
    Tape,
    floats,
    form,
    instruction,
    nth,
    output,
    state_at,
    tape_at,
)
from reach.bounds.pipes.merging import restrict
from reach.bounds.pipes.network import apply_network
from reach.bounds.pipes.notes import note_fork, note_sample, suspect, suspect_cuts
from reach.bounds.pipes.operations import execute, next_case

STARTING, STEPPING, WRAPPING = range(3)
_VAST = 0.2
_NOTED = 3
"""The status tape gives a fate, two margins for a search to climb, and then the state."""


@device
def _bit(fate: int) -> int:
    return 1 << fate


@device
def _take_case(s: State, tape: Tape, first: int, block: int) -> None:
    for i in range(s.dims):
        copy(s, nth(s, block, i), output(tape, first + i))


@lean_routine
def _cut(s: State, tape: Tape, block: int) -> None:
    """Keep the part of a zonotope in which a tape's tests fall as they did."""
    for at in range(tape.code, tape.code if s.scripted else tape.end, INSTRUCTION_BYTES):
        step = instruction(at)
        if step.cut:
            note_fork(s, form(step.cut), step.op)
            restrict(s, block, form(step.cut), False)


@section
def _judge(s: State) -> int:
    """The fates of the current states. If a single case of them runs on, they are cut down to it."""
    tape, symbols, fates, runs, running, kept = tape_at(s.status), s.symbols, 0, 0, 0, s.symbols
    domain = floats(s.domain)
    while True:
        runs = next_case(s, tape, runs, symbols)
        if not runs:
            break
        given = output(tape, 0)
        if not is_defined(given):
            s.stop = Stop.UNDEFINED
            return 0
        found = _bit(int(given.high) + 1) - _bit(int(given.low))
        first = not (s.fates | fates) & s.fatal  # The first failure is the one to cure.
        if found & s.fatal and first:
            suspect_cuts(s, tape)
        for i in range(s.dims if found & (_bit(Fate.RUNNING.value) | _bit(Fate.ENDED.value)) else 0):
            x, lower, upper = output(tape, _NOTED + i), domain[2 * i], domain[2 * i + 1]
            if x.low < lower or x.high > upper:
                if first:
                    suspect(s, x, 1.0 if x.high > upper else -1.0)
                whole = (x.high < lower or x.low > upper) and given.low == given.high
                found = _bit(Fate.DOMAIN.value) | (0 if whole else found)
        if found & _bit(Fate.RUNNING.value) and s.step == s.horizon:
            found ^= _bit(Fate.RUNNING.value) | _bit(Fate.HORIZON.value)
            if s.fatal & _bit(Fate.HORIZON.value) and first:
                suspect_cuts(s, tape)
        if found & _bit(Fate.RUNNING.value):
            running += 1
            if running == 1 and tape.top:
                _take_case(s, tape, _NOTED, s.slice)
                _cut(s, tape, s.slice)
                kept = s.symbols
            else:
                running += 1
        s.nearest, s.closest = max(s.nearest, output(tape, 1).centre), max(s.closest, output(tape, 2).centre)
        fates |= found
        if found & s.fatal and not (s.both or s.scripted):
            break
    s.symbols = kept if running == 1 else symbols
    for i in range(s.dims if running == 1 else 0):
        copy(s, nth(s, s.current, i), nth(s, s.slice, i))
        nth(s, s.current, i).doubt = 0
    return fates


@section
def _is_vast(s: State) -> bool:
    """A set that fills much of the domain with errors is seldom worth following."""
    vast = False
    for i in range(s.dims):
        x = nth(s, s.current, i)
        vast |= (
            x.high - x.low
            > _VAST * (floats(s.domain)[2 * i + 1] - floats(s.domain)[2 * i])
            > floats(s.cell)[s.dims + i] - floats(s.cell)[i]
        )
    return vast


@section
def _runs_on(s: State) -> bool:
    """Test the current states, and note the fates of those that stop here."""
    if s.boxes:
        note_sample(s)
    for i in range(s.dims + s.modes if s.log else 0):
        floats(s.log)[s.step * s.log_width + i] = min(
            max(nth(s, s.current, i).centre, nth(s, s.current, i).low), nth(s, s.current, i).high
        )
    if s.scripted and s.fates:  # It was bad on the way here.
        return False
    fates = _judge(s)
    going, over = fates & _bit(Fate.RUNNING.value), fates & ~_bit(Fate.RUNNING.value)
    if s.scripted and going and not over & ~s.fatal:  # If it fails later for certain, it fails either way.
        over = 0
    s.fates |= over
    if s.fates & s.fatal and not s.scripted and (not s.both or (s.fates & ~s.fatal and not s.boxes)):
        s.stop = Stop.FAILED
    elif going and s.both and not s.boxes and s.grew_at >= 0 and _is_vast(s):
        s.stop = Stop.GROWN
    elif going and s.step >= s.last_step:
        s.stop = Stop.OPEN
    return going != 0 and not (s.scripted and over)


@section
def _control(s: State) -> None:
    tape = tape_at(s.wiring)
    s.naming = 1 - s.loose
    execute(s, tape, 0)
    for i in range(1, tape.count):
        copy(s, nth(s, s.signals_in, i - 1), output(tape, i))
    index = output(tape, 0)
    if index.low == index.high and 0 <= index.low < s.network_count:
        apply_network(s, int(index.low))
    else:
        s.stop = Stop.UNDEFINED


@section
def _advance(s: State, tape: Tape) -> None:
    """Keep a branch for each case of a tape. It gives a condition, the state, the modes, and what to log."""
    symbols, runs, s.naming = s.symbols, 0, 1 - s.loose
    while not s.stop:
        runs = next_case(s, tape, runs, symbols)
        if not runs:
            break
        wanted = output(tape, 0)
        s.partial |= int(not wanted.low > 0)
        if wanted.size == 0:
            continue
        if not is_defined(wanted) or (s.scripted and s.added):
            s.stop = Stop.CROWDED if is_defined(wanted) else Stop.UNDEFINED
            return
        logged = 1 + s.dims + s.modes
        for i in range(logged, s.log_width + 1 if s.log and s.phase == STEPPING else 0):
            floats(s.log)[s.step * s.log_width + i - 1] = output(tape, i).centre
        _take_case(s, tape, 1, s.moving)
        if s.phase != STEPPING or not s.rates or flow(s):
            side = side_to_slice(s, tally(s, s.given)) if s.phase == STEPPING else -1
            _cut(s, tape, s.moving)
            if side >= 0:
                x, named = nth(s, s.moving, side), s.symbols
                x.high, high = min(max(0.5 * x.low + 0.5 * x.high, x.low), x.high), x.high
                keep(s, tape)
                x.low, x.high, s.symbols = x.high, high, named
            if not s.stop:
                keep(s, tape)
        s.naming = 1 - s.loose
        if s.loose:
            return


@section
def _begin(s: State) -> None:
    """`s.cell` holds the lower corner, the upper corner and the modes. Side i gets symbol i."""
    s.naming = s.symbols = s.step = s.fates = s.partial = s.calm = s.added = s.box_count = s.set_count = 0
    s.phase, s.count, s.grew_at, s.ticks, s.order = STARTING, 1, -1, s.longest, min(4, s.top_order)
    execute(s, tape_at(s.constants), 0)
    cell = floats(s.cell)
    for j in range(s.lanes):
        floats(s.suspects)[j] = floats(s.corner)[j] = floats(s.forks)[j] = 0.0
    for i in range(s.dims + s.modes):
        x = nth(s, s.branches, i)
        set_range(s, x, cell[i if i < s.dims else s.dims + i], cell[s.dims + i])
        x.doubt, s.symbols = 0, i
        name(s, x)
    nth(s, s.branches, s.dims + s.modes).used = s.kept


@lean_kernel
def carry(at: int) -> int:
    """Work on the state at this address, from its cell unless it was paused. Returns a `Stop`.

    After DONE, `fates` has a bit for what becomes of each trajectory from the cell, by the step in `step`.
    """
    s = state_at(at)
    if s.stop != Stop.PAUSED:
        _begin(s)
    s.stop = Stop.GOING
    while True:
        for index in range(s.count):
            s.given = given = branch(s, s.branches, index)
            for i in range(s.dims + s.modes):
                copy(s, nth(s, s.current, i), nth(s, given, i))
            s.symbols, s.naming = tally(s, given), 1 - s.loose
            going = s.phase != STEPPING or _runs_on(s)
            if going and s.phase == STEPPING and s.wiring and not s.stop:
                _control(s)
            if going:
                _advance(
                    s,
                    tape_at(s.start if s.phase == STARTING else s.motion if s.phase == STEPPING else s.wrap),
                )
            if s.stop:
                for i in range(s.dims):
                    if s.stop != Stop.FAILED:
                        suspect(s, nth(s, s.current, i), 0.0)
                return s.stop
        if not s.added:
            s.stop = Stop.DONE
            return s.stop
        s.branches, s.following, s.count, s.added = s.following, s.branches, s.added, 0
        s.step += s.phase == STEPPING
        s.phase = WRAPPING if s.phase == STEPPING and s.wrap else STEPPING
        if s.work > s.budget:
            s.stop = Stop.PAUSED
            return s.stop
