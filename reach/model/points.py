"""Run a tape on points, in plain float64. An undefined value is NaN."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any

import numpy as np

from partition.arrays import Floats, Ints
from partition.jit import device, lean_kernel
from reach.model.expr import Expr
from reach.model.functions import SMOOTH, Function
from reach.model.tape import COUNT, DEST, FIRST, LANES, OP, OPCODES, A, B, C, Op, record

Program = tuple[Ints, Floats, Ints]
"""A tape's code, constants and outputs."""


def named_device(function: Any, name: str) -> Callable[..., Any]:
    """Compile a closure under a name of its own, so that cached kernels cannot take one for another."""
    function.__qualname__ = name
    return device(function)


def _with(rest: Callable[..., Any], function: Function) -> Callable[..., Any]:
    name, code, f, pole = function.name, OPCODES[function.name], function.value, function.pole
    return named_device(lambda op, x: (math.nan if x == pole else f(x)) if op == code else rest(op, x), name)


function_value = reduce(_with, SMOOTH[::-1], device(lambda op, x: math.nan))
"""For kernels: the C library's value, at x, of the function with this opcode; NaN where it is undefined."""


class PointFunction:
    """Expressions as a function from rows of inputs to rows of values."""

    def __init__(self, roots: Sequence[Expr], inputs: Sequence[str]) -> None:
        self.tape = record(roots, inputs)

    def __call__(self, *columns: Floats) -> Floats:
        """The arguments are (points, k) blocks that hold the inputs side by side."""
        tape = self.tape
        points = np.concatenate(columns, axis=1, dtype=np.float64) if len(columns) > 1 else columns[0]
        values = np.empty((len(points), len(tape.outputs)))
        work = np.empty((tape.registers, LANES))
        run_tape(tape.code, tape.constants, tape.outputs, np.ascontiguousarray(points), values, work)
        return values


@lean_kernel
def run_tape(
    code: Ints,
    constants: Floats,
    outputs: Ints,
    points: Floats,
    values: Floats,
    work: Floats,
) -> None:
    """Fill values (points, outputs) from points (points, inputs); work is (registers, LANES)."""
    for start in range(0, len(points), LANES):
        lanes = min(LANES, len(points) - start)
        for row in code:
            op, out, a, b, c = row[OP], work[row[DEST]], work[row[A]], work[row[B]], work[row[C]]
            if op == Op.INPUT:
                for i in range(lanes):
                    out[i] = points[start + i, row[FIRST]]
            elif op == Op.CONST:
                value = constants[row[FIRST]]
                for i in range(lanes):
                    out[i] = value
            # With a constant operation, each of these loops is compiled on its own, to vector instructions.
            elif op == Op.ADD:
                _on_lanes(Op.ADD.value, out, a, b, c, lanes)
            elif op == Op.SUB:
                _on_lanes(Op.SUB.value, out, a, b, c, lanes)
            elif op == Op.MUL:
                _on_lanes(Op.MUL.value, out, a, b, c, lanes)
            elif op == Op.MIN:
                _on_lanes(Op.MIN.value, out, a, b, c, lanes)
            elif op == Op.MAX:
                _on_lanes(Op.MAX.value, out, a, b, c, lanes)
            elif op == Op.IF:
                _on_lanes(Op.IF.value, out, a, b, c, lanes)
            elif op == Op.NEGATIVE:
                _on_lanes(Op.NEGATIVE.value, out, a, b, c, lanes)
            elif op == Op.NOT_POSITIVE:
                _on_lanes(Op.NOT_POSITIVE.value, out, a, b, c, lanes)
            elif op == Op.ZERO:
                _on_lanes(Op.ZERO.value, out, a, b, c, lanes)
            elif op == Op.AND:
                _on_lanes(Op.AND.value, out, a, b, c, lanes)
            elif op == Op.OR:
                _on_lanes(Op.OR.value, out, a, b, c, lanes)
            elif op == Op.TABLE:
                for i in range(lanes):
                    known = 0 <= a[i] < row[COUNT] and a[i] == int(a[i])
                    out[i] = constants[row[FIRST] + int(a[i])] if known else math.nan
            else:
                _on_lanes(op, out, a, b, c, lanes)
        for k in range(len(outputs)):
            for i in range(lanes):
                values[start + i, k] = work[outputs[k, 0], i]


@device
def _on_lanes(op: int, out: Floats, a: Floats, b: Floats, c: Floats, lanes: int) -> None:
    for i in range(lanes):
        out[i] = _operate(op, a[i], b[i], c[i])


@device
def _operate(op: int, a: float, b: float, c: float) -> float:
    if op == Op.ADD:
        return a + b
    if op == Op.SUB:
        return a - b
    if op == Op.MUL:
        return a * b
    if op == Op.IF:
        return a if c == 1 else (b if c == 0 else math.nan)
    if a != a:
        return a
    if op == Op.MIN:
        return a if a <= b else b
    if op == Op.MAX:
        return a if a >= b else b
    if op == Op.NEGATIVE:
        return 1.0 if a < 0 else 0.0
    if op == Op.NOT_POSITIVE:
        return 1.0 if a <= 0 else 0.0
    if op == Op.ZERO:
        return 1.0 if a == 0 else 0.0
    if op == Op.AND:
        return b if a == 1 else 0.0
    if op == Op.OR:
        return b if a == 0 else 1.0
    if op == Op.ABS:
        return abs(a)
    if op == Op.DIV:
        return a / b if b != 0 else math.nan
    if op == Op.SQUARE:
        return a * a
    if op == Op.RECIPROCAL:
        return 1 / a if a != 0 else math.nan
    if op == Op.POWER:
        return a**b if b == b and (a != 0 or b >= 0) else math.nan
    if op == Op.SIGN:
        return 1.0 if a > 0 else (-1.0 if a < 0 else 0.0)
    if op == Op.FLOOR:
        return np.floor(a)
    if op == Op.ATAN2:
        return math.atan2(a + 0.0, b + 0.0)  # Adding zero makes -0.0 into 0.0.
    return function_value(op, a)
