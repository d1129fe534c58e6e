"""What the kernel writes down for its caller: rows of a tube, and what to blame. No bound depends on
these."""

from __future__ import annotations

from partition.jit import lean_routine, section
from reach.bounds.pipes.forms import spread
from reach.bounds.pipes.memory import (
    DYNAMICS,
    INSTRUCTION_BYTES,
    NETWORK,
    STEPS,
    Form,
    State,
    Stop,
    Tape,
    blame,
    floats,
    form,
    instruction,
    nth,
    terms,
)
from reach.bounds.pipes.operations import Code

_LINEAR_WEIGHT = 0.02
"""Halving a side does little for the part of a form that is linear in it, as that part is exact."""


@lean_routine
def note_box(s: State, block: int, early: float, late: float) -> None:
    """A row of `s.boxes`: the step, two shares of its period, the modes, and the lower and upper corners."""
    if s.box_count == s.room:
        s.stop = Stop.FULL
        return
    row = floats(s.boxes + 8 * s.box_count * (3 + s.modes + 2 * s.dims))
    row[0], row[1], row[2] = s.step, early, late
    for i in range(s.modes):
        row[3 + i] = nth(s, s.current, s.dims + i).centre
    for i in range(s.dims):
        row[3 + s.modes + i], row[3 + s.modes + s.dims + i] = nth(s, block, i).low, nth(s, block, i).high
    s.box_count += 1


@section
def note_sample(s: State) -> None:
    """The current box, and a row of `s.sets`: for each variable its centre, its error and its terms."""
    note_box(s, s.current, 0.0, 0.0)
    if s.stop != Stop.FULL:
        for i in range(s.dims):
            x, row = nth(s, s.current, i), floats(s.sets + 8 * (s.set_count * s.dims + i) * s.set_width)
            row[0], row[1] = x.centre, x.error
            for j in range(s.set_width - 2):
                row[2 + j] = terms(x)[j] if j < x.used else 0.0
        s.set_count += 1


@lean_routine
def suspect(s: State, x: Form, direction: float) -> None:
    """Add a form's share to `s.suspects`. It fails in this direction, and `s.corner` is set to lean that
    way."""
    if spread(x) > 0:
        for j in range(s.lanes):
            term = terms(x)[j] if j < min(s.dims, x.used) else 0.0
            floats(s.suspects)[j] += (blame(s, x)[j] + _LINEAR_WEIGHT * abs(term)) / spread(x)
            floats(s.corner)[j] = direction * term


@lean_routine
def suspect_cuts(s: State, tape: Tape) -> None:
    """Suspect the tests that fell so as to give this case, and nothing else."""
    for j in range(s.lanes):
        floats(s.suspects)[j] = 0.0
    for at in range(tape.code, tape.end, INSTRUCTION_BYTES):
        if instruction(at).cut:
            x = form(instruction(at).cut)
            suspect(s, x, x.low + x.high - 2 * x.centre)


@section
def note_fork(s: State, cut: Form, op: int) -> None:
    """Keep in `s.forks` the recent shares of the sides in what has made the pipe branch."""
    if spread(cut) > 0 and cut.used:
        forks, cause = floats(s.forks), s.lanes - (NETWORK if op == Code.PREFER else DYNAMICS)
        for j in range(s.lanes):
            share = (
                (abs(terms(cut)[j]) + blame(s, cut)[j]) / spread(cut) if j < s.dims else 1.0 * (j == cause)
            )
            forks[j] += 0.2 * (share - forks[j])


@section
def settle_blame(s: State, block: int) -> None:
    """Blame adds up as intervals do, so scale it down to the error that there is. Note when that took
    over."""
    shares = moving = 0.0
    for i in range(s.dims):
        x = nth(s, block, i)
        owed, error = blame(s, x), spread(x)
        for j in range(min(s.kept, x.used)):
            error -= abs(terms(x)[j])
        total = owed[s.lanes - NETWORK] + owed[s.lanes - DYNAMICS] + owed[s.lanes - STEPS]
        if total > error and total > 0:
            for j in range(s.lanes):
                owed[j] *= max(error, 0.0) / total
        if spread(x) > 2.0**-30 * x.size:
            shares, moving = shares + min(total, error) / spread(x), moving + 1
    if s.grew_at < 0 and shares > 0.5 * moving:
        s.grew_at = s.step + 1
