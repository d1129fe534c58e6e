"""Taylor coefficients in time, as forms. Bank `base + q` holds each moving form's q-th derivative over q!."""

from __future__ import annotations

from partition.jit import device, lean_routine
from reach.bounds.pipes.forms import (
    add,
    add_product,
    clear,
    copy,
    is_defined,
    seal,
    set_hull,
    shift,
    undefine,
)
from reach.bounds.pipes.memory import (
    INSTRUCTION_BYTES,
    MAX_ORDER,
    Form,
    State,
    form,
    instruction,
    ints,
    tape_at,
)
from reach.bounds.pipes.operations import Code, execute

REST = MAX_ORDER + 1
"""The base of the series over a whole step, which bounds the remainder. The one at its start has base 0."""


@device
def coefficient(s: State, at: int, base: int, q: int) -> Form:
    return form(at + (base + q) * s.bank if at >= s.moving else s.zero if q else at)


@device
def variable(s: State, i: int, bank: int) -> Form:
    return form(s.moving + i * s.stride + bank * s.bank)


@device
def _chain(s: State, out: Form, x: int, slope: int, base: int, q: int) -> None:
    """Add coefficient q of a y for which y' = slope * x'."""
    for j in range(1, q + 1):
        add_product(s, out, coefficient(s, x, base, j), coefficient(s, slope, base, q - j), j / q)


@lean_routine
def raise_order(s: State, base: int, q: int) -> bool:
    """From the state's coefficients up to q, find the next. False if one may not exist.

    Across a kink the rate is only Lipschitz, so its first coefficient is bounded over a step, and no other.
    """
    tape = tape_at(s.rates)
    if q == 0:
        execute(s, tape, base)
    for at in range(tape.code, tape.end if q else 0, INSTRUCTION_BYTES):
        step = instruction(at)
        op, out = step.op, coefficient(s, step.dest, base, q)
        a, b = coefficient(s, step.a, base, q), coefficient(s, step.b, base, q)
        clear(s, out)
        if op == Code.ADD or op == Code.SUB:
            add(s, out, a, 1.0)
            add(s, out, b, 1.0 if op == Code.ADD else -1.0)
        elif op == Code.MUL or op == Code.DIV:
            for j in range(0 if step.b >= s.moving else q, q + 1 if step.a >= s.moving else 1):
                add_product(s, out, coefficient(s, step.a, base, j), coefficient(s, step.b, base, q - j), 1.0)
        elif op == Code.FUNCTION:
            _chain(s, out, step.a, step.c, base, q)
        elif op == Code.ATAN2:
            y, x = coefficient(s, step.a, base, 0), coefficient(s, step.b, base, 0)
            _chain(s, out, step.a, step.c, base, q)
            _chain(s, out, step.b, step.d, base, q)
            if not (x.low > 0 or y.low > 0 or y.high < 0):
                undefine(out)
        elif op == Code.POWER:
            copy(s, out, coefficient(s, step.c, base, q))
        elif op == Code.CLOCK:
            if q == 1:
                shift(out, 1.0, 0.0)
        elif op == Code.SIGN or op == Code.FLOOR:
            value = coefficient(s, step.dest, base, 0)
            if value.low != value.high:
                undefine(out)
        elif op == Code.IF or op == Code.MIN or op == Code.MAX or op == Code.ABS:
            test = coefficient(s, step.c, base, 0)
            if test.low > 0 or test.high < 0:
                copy(s, out, a if op == Code.IF or (test.low > 0) != (op == Code.MIN) else b)
            elif op == Code.IF and test.size == 0:
                copy(s, out, b)
            elif op == Code.IF or (q == 1 and base == REST):  # A condition does not read the state.
                set_hull(s, out, a, b)
            else:
                undefine(out)
        seal(out)
    defined = True
    for i in range(s.dims):
        out, rate = variable(s, i, base + q + 1), coefficient(s, ints(tape.outputs)[i], base, q)
        if q == 0:
            copy(s, out, rate)
        else:
            clear(s, out)
            add(s, out, rate, 1 / (q + 1))
            seal(out)
        defined &= is_defined(out)
    return defined
