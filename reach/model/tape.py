"""Expressions as a tape of instructions, which precompiled kernels run over a batch.

The simulator and the bounds run the same tapes, and no problem needs a compilation of its own.
Beside the operations of `expr`, a tape takes these, which have a meaning for bounds only:

    range(a, b)   any value from a to b; `value` tells two disturbances with equal ends apart
    unit(x)       where input x lies in its interval, from -1 to 1
    box(a)        any value that a's interval holds
    widen(a)      any value in a somewhat larger interval
    hull(a, b)    any value from the least to the greatest that a and b take
    inside(a, b)  box(a) if its interval lies inside b's, and otherwise undefined
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import NamedTuple

import numpy as np

from partition.arrays import Floats, Ints
from reach.model.expr import Expr, apply, const, walk
from reach.model.functions import SMOOTH

LANES = 64
"""How many boxes or points an instruction works on before the next one starts."""

MAX_SYMBOLS = 48
"""Past this many noise symbols, the error of a nonlinear operation joins the unnamed error term."""

SUPPORT_BITS = 63
"""Varying inputs past this many have only an unnamed error, and their symbols stay unused."""

_MAX_WHOLE_POWER = 2**31


class Op(IntEnum):
    INPUT, CONST, ADD, SUB, MUL, DIV, MIN, MAX, ABS, IF = range(10)
    NEGATIVE, NOT_POSITIVE, ZERO, AND, OR, TABLE = range(10, 16)
    RANGE, UNIT, BOX, WIDEN, HULL, INSIDE, POWER = range(16, 23)
    SIGN, FLOOR, ATAN2 = range(23, 26)
    SQUARE, RECIPROCAL = range(26, 28)


FIRST_FUNCTION = len(Op)
"""The functions of `SMOOTH` follow, in order. So every opcode from SQUARE on is smooth, with one argument."""
OPCODES = {name: k for k, name in enumerate([op.name.lower() for op in Op] + [f.name for f in SMOOTH])}

_SIGN_TESTS = {"lt": "negative", "le": "not_positive", "eq": "zero"}
_NO_LINE = {Op.NEGATIVE, Op.NOT_POSITIVE, Op.ZERO, Op.AND, Op.OR, Op.TABLE, Op.BOX, Op.WIDEN, Op.HULL}
_NO_LINE |= {Op.INSIDE, Op.CONST, Op.POWER, Op.RANGE, Op.UNIT, Op.SIGN, Op.FLOOR}

# The columns of an instruction. A support is the set of noise symbols that a value depends on, as bits.
OP, DEST, A, B, C, SYMBOL, FIRST, COUNT, SUPPORT, SUPPORT_A, SUPPORT_B = range(11)


class Tape(NamedTuple):
    code: Ints
    constants: Floats
    outputs: Ints
    """(outputs, 2): the register of each, and its support."""
    registers: int
    symbols: int


def record(roots: Sequence[Expr], inputs: Sequence[str], varying: Sequence[str] = ()) -> Tape:
    """The tape that computes the roots from the inputs. The input `varying[i]` gets noise symbol i."""
    roots = _lowered(roots)
    order = walk(roots)
    last_use = {arg: i for i, node in enumerate(order) for arg in node.args} | dict.fromkeys(roots, -1)
    code = np.zeros((len(order), 11), np.int64)
    constants: list[float] = []
    register: dict[Expr, int] = {}
    support: dict[Expr, int] = {}
    free: list[int] = []
    registers, symbols = 0, len(varying)
    for i, node in enumerate(order):
        op = Op.INPUT if node.op == "var" else OPCODES[node.op]
        symbol, first, count = -1, len(constants), 0
        if op == Op.INPUT:
            first = inputs.index(node.value)
            symbol = varying.index(node.value) if node.value in varying else -1
        elif op == Op.UNIT:
            symbol = varying.index(node.args[0].value)
        elif op in (Op.CONST, Op.TABLE):
            constants.extend(node.value if op == Op.TABLE else [node.value])
            count = len(constants) - first
        symbol = symbol if symbol < SUPPORT_BITS else -1
        linear = () if op in _NO_LINE else node.args[:2]  # The result is linear in these, up to an error.
        supports = [support[arg] for arg in linear] + [0, 0]
        if _needs_symbol(op, supports) and symbols < MAX_SYMBOLS:
            symbol, symbols = symbols, symbols + 1
        support[node] = supports[0] | supports[1] | (1 << symbol if symbol >= 0 else 0)
        if not free:
            free.append(registers)
            registers += 1
        register[node] = free.pop()
        operands = [*(register[arg] for arg in node.args), -1, -1, -1]
        code[i] = (op, register[node], *operands[:3], symbol, first, count, support[node], *supports[:2])
        free.extend(register[arg] for arg in dict.fromkeys(node.args) if last_use[arg] == i)
    outputs = np.array([(register[root], support[root]) for root in roots], np.int64).reshape(-1, 2)
    return Tape(code, np.array(constants, np.float64), outputs, registers, symbols)


def _needs_symbol(op: int, supports: list[int]) -> bool:
    if op == Op.MUL:
        return bool(supports[0] and supports[1])
    if op == Op.DIV:
        return bool(supports[1])
    return op == Op.RANGE or (op not in (Op.ADD, Op.SUB) and any(supports))


def _lowered(roots: Sequence[Expr]) -> list[Expr]:
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        new[node] = _lower(node, tuple(new[arg] for arg in node.args))
    return [new[root] for root in roots]


def _lower(node: Expr, args: tuple[Expr, ...]) -> Expr:
    """One node in the tape's smaller set of operations."""
    match node.op:
        case "neg":
            return apply("sub", const(0), *args)
        case "not":
            return apply("zero", *args)
        case "lt" | "le" | "eq":
            return apply(_SIGN_TESTS[node.op], args[0] if args[1] is const(0) else apply("sub", *args))
        case "min" | "max" if all(arg.op != "const" for arg in args):
            return apply(node.op, *args, apply("sub", *args))  # The difference can settle which one wins.
        case "if":
            return apply("if", args[1], args[2], args[0])
        case "mul" if args[0] is args[1]:
            return apply("square", args[0])
        case "pow":
            return lower_power(*args)
    return Expr(node.op, args, node.value)


def lower_power(base: Expr, exponent: Expr) -> Expr:
    if exponent is const(0.5):
        return apply("sqrt", base)
    if exponent.op != "const" or not exponent.value.is_integer() or abs(exponent.value) > _MAX_WHOLE_POWER:
        return apply("power", base, exponent)
    if exponent.value == 0:
        return apply("add", const(1), apply("mul", const(0), base))  # Still undefined where the base is.
    result = base
    for bit in bin(int(abs(exponent.value)))[3:]:
        result = apply("square", result)
        if bit == "1":
            result = apply("mul", result, base)
    return result if exponent.value > 0 else apply("reciprocal", result)
