"""Running a tape on forms, once for each way in which its undecided tests may fall."""

from __future__ import annotations

import math
from enum import IntEnum

import numpy as np

from partition.jit import device, lean_routine, section
from reach.bounds.elementary import angle, enclose, power
from reach.bounds.pipes.forms import (
    ROUNDING,
    accuse,
    add,
    add_product,
    clear,
    copy,
    is_defined,
    name,
    name_if_large,
    narrow,
    seal,
    set_hull,
    set_line,
    set_range,
    shift,
    undefine,
)
from reach.bounds.pipes.memory import (
    DYNAMICS,
    INSTRUCTION_BYTES,
    PARTS,
    Form,
    Instruction,
    State,
    Tape,
    address,
    floats,
    form,
    instruction,
    output,
)
from reach.bounds.pipes.polynomials import expand, set_product
from reach.bounds.rounding import add_down, add_up, divide, multiply

_MOST_WHOLES = 4
"""A `floor` that may take more values than this is not split."""
_MOST_RUNS = 512
"""After this many runs of a tape, what is still undecided is joined."""


class Code(IntEnum):
    """The operands a to d are forms, unless they are given in brackets here.

    DIV           a times b, which is one over c
    MIN, MAX, ABS a, b, and their difference c
    FUNCTION      a; its derivative c; [the opcode d of `reach.model.tape`]
    ATAN2         a, b, and the derivatives c and d in them
    POWER         a, b, and exp(b log a) in c
    LESS ... ZERO the sign of a, which is b - c
    AND, OR, IF   a if c else b
    INSIDE        a, which is known to be from b to c
    TABLE         entry a of [the d numbers at c]
    RANGE         any value from a to b; [its place c in a script, and whether d it varies within a period]
    PICK          any whole number below [d]; [its place c in a script, or -1 if it is not scripted]
    PREFER        assumes that a >= 0 if b is [c], and that a <= 0 if b is [d]
    CLOCK         the time since the last sample
    """

    COPY, ADD, SUB, MUL, DIV, MIN, MAX, ABS, FUNCTION, ATAN2, POWER, SIGN, FLOOR = range(13)
    LESS, AT_MOST, MORE, AT_LEAST, ZERO, AND, OR, IF, INSIDE, TABLE, RANGE, PICK, PREFER, CLOCK = range(
        13, 27
    )


@device
def operand(s: State, at: int, bank: int) -> Form:
    """The forms of a flow come in banks, one for each order. All others have one."""
    return form(at + bank * s.bank if at >= s.moving else at)


@device
def _doubt(step: Instruction, out: Form, first: int, last: int) -> None:
    step.first, step.last = first, last
    if not out.doubt:
        out.doubt = address(step)


@device
def _assume(step: Instruction, x: Form, low: float, high: float) -> bool:
    """Keep the part of x in an interval; False if there is none. Its form stays, for `restrict` to use."""
    if x.low > high or x.high < low:
        return False
    if x.low < low or x.high > high:
        x.low, x.high, step.cut = max(x.low, low), min(x.high, high), address(x)
    return True


@section
def _test(s: State, step: Instruction, out: Form, x: Form) -> bool:
    op, low, high = step.op, x.low, x.high
    if op == Code.MORE or op == Code.AT_LEAST:
        low, high = -high, -low
    if op == Code.ZERO:
        always, never = low == 0 and high == 0, low > 0 or high < 0
    elif op == Code.LESS or op == Code.MORE:
        always, never = high < 0, low >= 0
    else:
        always, never = high <= 0, low > 0
    if not step.decided:
        set_range(s, out, 1.0 if always else 0.0, 0.0 if never else 1.0)
        if always or never:
            out.doubt = 0
        else:
            _doubt(step, out, 0, 1)
        return True
    holds = step.choice == 1
    set_range(s, out, 1.0 * holds, 1.0 * holds)
    out.doubt = 0
    if never if holds else always:
        return False
    if op == Code.ZERO:
        return _assume(step, x, 0.0, 0.0) if holds else True
    falls = holds == (op == Code.LESS or op == Code.AT_MOST)
    lesser, greater = (form(step.b), form(step.c)) if falls else (form(step.c), form(step.b))
    if address(lesser) >= s.own and greater.high >= lesser.low:
        lesser.high = min(lesser.high, greater.high)
    if address(greater) >= s.own and greater.high >= lesser.low:
        greater.low = max(lesser.low, greater.low)
    return _assume(step, x, -math.inf if falls else 0.0, 0.0 if falls else math.inf)


@section
def _floor(s: State, step: Instruction, out: Form, x: Form) -> bool:
    if step.decided:
        set_range(s, out, float(step.choice), float(step.choice))
        out.doubt = 0
        return _assume(step, x, float(step.choice), step.choice + 1.0)
    first, last = np.floor(x.low), np.floor(x.high)
    set_line(s, out, x, (1.0, -0.5, 0.5), first, last, DYNAMICS)
    if 0 < last - first < _MOST_WHOLES and x.size < 2.0**50:
        _doubt(step, out, int(first), int(last))
    return True


@section
def _extreme(s: State, out: Form, a: Form, b: Form, gap: Form, sign: float) -> None:
    """The greater of a and b if the sign is 1, and the lesser if it is -1. `gap` is a - b."""
    ahead, behind = (gap.high, -gap.low) if sign > 0 else (-gap.low, gap.high)
    doubt = out.doubt
    if ahead <= 0 or behind <= 0:
        copy(s, out, a if behind <= 0 else b)
    else:
        # It is share * a + (1 - share) * b, and then by up to `sag` further out.
        share = ahead / (ahead + behind)
        sag = 0.5 * max((1 - share) * ahead, share * behind) + ROUNDING * (ahead + behind)
        clear(s, out)
        add(s, out, a, share)
        add(s, out, b, 1 - share)
        shift(out, sign * sag, sag)
        seal(out)
        accuse(s, out, gap, sag, DYNAMICS)
        name_if_large(s, out)
    if sign > 0:
        narrow(s, out, max(a.low, b.low), max(a.high, b.high))
    else:
        narrow(s, out, min(a.low, b.low), min(a.high, b.high))
    out.doubt = doubt


@section
def _angle(s: State, out: Form, y: Form, x: Form) -> None:
    low, high, of_y, of_x, offset, error = angle(y.low, y.high, x.low, x.high)
    if error < 0.5 * (high - low):
        clear(s, out)
        add(s, out, y, of_y)
        add(s, out, x, of_x)
        shift(out, offset, error)
        seal(out)
        narrow(s, out, low, high)
    else:
        set_range(s, out, low, high)
    accuse(s, out, y, 0.5 * out.error, DYNAMICS)
    accuse(s, out, x, 0.5 * out.error, DYNAMICS)
    name_if_large(s, out)


@section
def _is_closer(s: State, out: Form, x: Form, op: int, slope: float, error: float) -> bool:
    """Whether a function's polynomial, which it leaves in `out`, has less error than its line."""
    return expand(s, out, x, op) and out.error < error + abs(slope) * x.error


@section
def _sign(s: State, out: Form, x: Form) -> None:
    """Across zero it is within 1 of a steep line, which lets friction draw a set together."""
    set_range(s, out, 1.0 if x.low > 0 else -1.0, -1.0 if x.high < 0 else 1.0)
    if out.error and x.radius > 4 * x.error:
        clear(s, out)
        add(s, out, x, 1.99 / max(-x.low, x.high))
        shift(out, 0.0, 1.0)
        seal(out)
        narrow(s, out, -1.0, 1.0)
        accuse(s, out, x, 1.0, DYNAMICS)


@section
def _look_up(s: State, step: Instruction, out: Form, index: Form) -> None:
    if not (index.low >= 0 and index.high < step.d and np.ceil(index.low) <= index.high):
        undefine(out)
        return
    low, high = math.inf, -math.inf
    for i in range(int(np.ceil(index.low)), int(index.high) + 1):
        low, high = min(low, floats(step.c)[i]), max(high, floats(step.c)[i])
    set_range(s, out, low, high)


@section
def _draw(s: State, step: Instruction, out: Form, lower: Form, upper: Form) -> None:
    if not s.scripted:
        set_range(s, out, lower.low, upper.high)
        if s.naming:
            name(s, out)
    elif lower.high <= upper.low:
        share = floats(s.script)[s.step * s.script_width + step.c + (s.part if step.d else 0)]
        value = min(max((1 - share) * lower.high + share * upper.low, lower.high), upper.low)
        set_range(s, out, value, value)
        if s.log and step.d:  # The caller reads the signal back from the script, where it leaves room.
            floats(s.script)[s.step * s.script_width + step.c + PARTS + s.part] = value
    else:
        undefine(out)


@lean_routine
def execute(s: State, tape: Tape, bank: int) -> bool:
    """Run a tape once. False if what has been decided cannot all be true."""
    for at in range(tape.code, tape.end, INSTRUCTION_BYTES):
        step = instruction(at)
        op, out = step.op, operand(s, step.dest, bank)
        a, b = operand(s, step.a, bank), operand(s, step.b, bank)
        step.cut, out.doubt = 0, max(a.doubt, b.doubt)
        s.work += 40
        if op == Code.IF or op == Code.AND or op == Code.OR:  # These need not read every operand.
            test = operand(s, step.c, bank)
            if not is_defined(test):
                undefine(out)
                out.doubt = test.doubt
            elif test.low > 0 or test.high < 0 or test.size == 0:
                copy(s, out, b if test.size == 0 else a)
            elif op != Code.IF and is_defined(a) and is_defined(b):
                low = min(a.low, b.low) if op == Code.AND else min(a.high, b.low)
                high = min(a.high, 1.0) if op == Code.AND else max(a.high, b.high)
                set_range(s, out, low, high)
                out.doubt = 0 if low == high else test.doubt
            else:
                set_hull(s, out, a, b)
                out.doubt = test.doubt
        elif not (is_defined(a) and is_defined(b)):
            undefine(out)
        elif op == Code.COPY or op == Code.INSIDE:
            copy(s, out, a)
            if op == Code.INSIDE:
                narrow(s, out, b.low, form(step.c).high)
        elif op == Code.ADD or op == Code.SUB:
            low, high = (b.low, b.high) if op == Code.ADD else (-b.high, -b.low)
            clear(s, out)
            add(s, out, a, 1.0)
            add(s, out, b, 1.0 if op == Code.ADD else -1.0)
            seal(out)
            narrow(s, out, add_down(a.low, low), add_up(a.high, high))
        elif op == Code.MUL or op == Code.DIV:
            if s.degree > 1 and a.used and b.used:
                set_product(s, out, a, b)
            else:
                clear(s, out)
                add_product(s, out, a, b, 1.0)
                seal(out)
            low, high = multiply(a.low, a.high, b.low, b.high)
            if op == Code.DIV:
                low, high = divide(a.low, a.high, operand(s, step.c, bank).low, operand(s, step.c, bank).high)
            narrow(s, out, low, high)
            if a.used and b.used:
                name_if_large(s, out)
        elif op == Code.FUNCTION:
            low, high, slope, offset, error = enclose(step.d, a.low, a.high)
            if s.degree > 1 and a.used and low <= high and _is_closer(s, out, a, step.d, slope, error):
                narrow(s, out, low, high)
                name_if_large(s, out)
            else:
                set_line(s, out, a, (slope, offset, error), low, high, DYNAMICS)
            s.work += 400
        elif op == Code.MIN or op == Code.MAX or op == Code.ABS:
            gap = operand(s, step.c, bank)
            _extreme(s, out, a, b, gap, -1.0 if op == Code.MIN else 1.0)
            if op == Code.ABS and out.low < 0:
                out.low = 0.0
        elif op == Code.ATAN2:
            _angle(s, out, a, b)
        elif op == Code.POWER:
            low, high = power(a.low, a.high, b.low, b.high)
            if is_defined(operand(s, step.c, bank)):
                copy(s, out, operand(s, step.c, bank))
                narrow(s, out, low, high)
            else:
                set_line(s, out, a, (0.0, 0.0, math.inf), low, high, DYNAMICS)
        elif op == Code.SIGN:
            _sign(s, out, a)
        elif op == Code.FLOOR:
            if not _floor(s, step, out, a):
                return False
        elif op == Code.TABLE:
            _look_up(s, step, out, a)
        elif op == Code.RANGE:
            _draw(s, step, out, a, b)
        elif op == Code.PICK:
            if not step.decided:
                step.first, step.last = 0, step.d - 1
                if s.scripted and step.c >= 0:
                    share = floats(s.script)[s.step * s.script_width + step.c]
                    step.first = step.last = min(int(share * step.d), step.d - 1)
                _decide(tape, step)
            set_range(s, out, float(step.choice), float(step.choice))
        elif op == Code.PREFER:
            low, high = (0.0 if b.low == step.c else -math.inf), (0.0 if b.low == step.d else math.inf)
            if not _assume(step, a, low, high):
                return False
            set_range(s, out, 0.0, 0.0)
        elif op == Code.CLOCK:
            set_range(s, out, s.time_low, s.time_high)
        elif not _test(s, step, out, a):
            return False
    return True


@device
def _decide(tape: Tape, step: Instruction) -> None:
    step.decided, step.choice, step.previous, tape.top = 1, step.first, tape.top, address(step)


@lean_routine
def next_case(s: State, tape: Tape, runs: int, symbols: int) -> int:
    """Run a tape for the next of some cases that together cover all that may happen.

    `runs` is 0 for the first, and then what the last call returned; 0 is returned once there are no more.
    Each case starts with this many symbols. A test is only split on if an output depends on it.
    """
    turn = runs > 0
    while True:
        while tape.top and (not runs or turn):
            step = instruction(tape.top)
            if runs and step.choice < step.last:
                step.choice, turn = step.choice + 1, False
            else:
                step.decided, tape.top = 0, step.previous
        if turn:
            return 0
        runs, s.symbols = runs + 1, symbols
        turn = not execute(s, tape, 0)
        if not turn:
            doubt = 0
            for i in range(tape.count):
                doubt = max(doubt, output(tape, i).doubt)
            if not (tape.code <= doubt < tape.end) or runs >= _MOST_RUNS:
                return runs
            _decide(tape, instruction(doubt))
