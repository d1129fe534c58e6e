"""Bound expressions over boxes: affine arithmetic, intersected at every step with interval arithmetic."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from partition.jit import lean_kernel, routine
from reach.bounds.instructions import (
    CENTRE,
    COEFFICIENTS,
    ERROR,
    HI,
    LO,
    add,
    branch,
    combine,
    connective,
    extremum,
    form_from_interval,
    look_up,
    magnitude,
    on_intervals,
    product,
    quotient,
    sign_test,
    smooth,
    subtract,
)
from reach.model.expr import Expr
from reach.model.tape import (
    COUNT,
    DEST,
    FIRST,
    LANES,
    OP,
    SUPPORT_A,
    SUPPORT_B,
    SUPPORT_BITS,
    SYMBOL,
    A,
    B,
    C,
    Op,
    record,
)

Floats = NDArray[np.float64]
Ids = NDArray[np.int32]

FORM_CENTRE, FORM_ERROR, FORM_SYMBOLS = range(3)


class Boxes(NamedTuple):
    """A batch of boxes: the given rows of two (rows, variables) tables."""

    lower: Floats
    upper: Floats
    rows: Ids

    @classmethod
    def of(cls, lower: Floats, upper: Floats | None = None) -> Boxes:
        """Every row in turn; points, if there is no upper table."""
        lower = np.require(lower, np.float64, ("C", "W"))
        upper = lower if upper is None else np.require(upper, np.float64, ("C", "W"))
        return cls(lower, upper, np.arange(len(lower), dtype=np.int32))


class Bounds(NamedTuple):
    lower: Floats
    """(boxes, roots); NaN where a root may be undefined."""
    upper: Floats
    forms: Floats
    """(boxes, roots with a form, 2 + symbols): the centre, the error, then each symbol's coefficient."""


class BoxFunction:
    """Expressions as a function from boxes to bounds that hold every exact value.

    The first `forms` roots also get affine forms. Symbol i of a form is where `varying[i]` lies in its
    interval, from -1 to 1, in the same way for every BoxFunction.
    """

    def __init__(
        self, roots: Sequence[Expr], inputs: Sequence[str], varying: Sequence[str] = (), forms: int = 0
    ) -> None:
        self._tape = record(roots, inputs, varying)
        self._inputs = len(inputs)
        self._forms = forms

    def __call__(self, first: Boxes, second: Boxes | None = None) -> Bounds:
        """The inputs are the columns of `first`, then those of `second`."""
        tape, count = self._tape, len(first.rows)
        if first.lower.shape[1] + (second.lower.shape[1] if second else 0) != self._inputs:
            raise ValueError(f"the boxes must have {self._inputs} variables")
        bounds = Bounds(
            np.empty((count, len(tape.outputs))),
            np.empty((count, len(tape.outputs))),
            np.empty((count, self._forms, FORM_SYMBOLS + tape.symbols)),
        )
        work = np.empty((tape.registers + 1, COEFFICIENTS + tape.symbols * LANES))
        _run(tape.code, tape.constants, tape.outputs, *first, *(second or first), *bounds, work)
        return bounds


@lean_kernel
def _run(
    code: NDArray[np.int64],
    constants: Floats,
    outputs: NDArray[np.int64],
    first_lower: Floats,
    first_upper: Floats,
    first_rows: Ids,
    second_lower: Floats,
    second_upper: Floats,
    second_rows: Ids,
    lower: Floats,
    upper: Floats,
    forms: Floats,
    work: Floats,
) -> None:
    """Fill lower, upper and forms as `Bounds` describes them. The last row of work is the line."""
    count, split = len(first_rows), first_lower.shape[1]
    for start in range(0, count, LANES):
        for row in code:
            out = work[row[DEST]]
            if row[OP] == Op.INPUT:
                is_first = row[FIRST] < split
                lo, hi = (first_lower, first_upper) if is_first else (second_lower, second_upper)
                rows, column = (first_rows, row[FIRST]) if is_first else (second_rows, row[FIRST] - split)
                for i in range(LANES):
                    source = rows[min(start + i, count - 1)]
                    out[LO + i], out[HI + i] = lo[source, column], hi[source, column]
            _execute(row, constants, work)
        for k in range(len(outputs)):
            out, lanes = work[outputs[k, 0]], min(LANES, count - start)
            for i in range(lanes):
                lower[start + i, k], upper[start + i, k] = out[LO + i], out[HI + i]
            if k < forms.shape[1]:
                for i in range(lanes):
                    forms[start + i, k, FORM_CENTRE] = out[CENTRE + i]
                    forms[start + i, k, FORM_ERROR] = out[ERROR + i]
                for symbol in range(forms.shape[2] - FORM_SYMBOLS):
                    used = outputs[k, 1] >> min(symbol, SUPPORT_BITS) & 1
                    coefficient = out[COEFFICIENTS + symbol * LANES :]
                    for i in range(lanes):
                        forms[start + i, k, FORM_SYMBOLS + symbol] = coefficient[i] if used else 0.0


@routine
def _execute(row: NDArray[np.int64], constants: Floats, work: Floats) -> None:
    op, out, line, a = row[OP], work[row[DEST]], work[-1], work[row[A]]
    b, c = work[row[B] if row[B] >= 0 else row[A]], work[row[C] if row[C] >= 0 else row[A]]
    if op == Op.CONST:
        value = constants[row[FIRST]]
        for i in range(LANES):
            out[LO + i], out[HI + i] = value, value
    elif op == Op.ADD:
        add(out, a, b, line)
    elif op == Op.SUB:
        subtract(out, a, b, line)
    elif op == Op.MUL:
        product(out, a, b, line)
    elif op == Op.DIV:
        quotient(out, a, b, line)
    elif op == Op.MIN or op == Op.MAX:
        extremum(out, a, b, c, row[C] >= 0, op == Op.MAX, line)
    elif op == Op.ABS:
        magnitude(out, a, line)
    elif op == Op.IF:
        branch(out, a, b, c, line)
    elif op == Op.NEGATIVE or op == Op.NOT_POSITIVE or op == Op.ZERO:
        sign_test(op, out, a)
    elif op == Op.AND or op == Op.OR:
        connective(op == Op.AND, out, a, b)
    elif op == Op.TABLE:
        look_up(out, a, constants[row[FIRST] : row[FIRST] + row[COUNT]])
    elif op >= Op.SQUARE:
        smooth(op, out, a, line)
    elif op != Op.INPUT:
        on_intervals(op, out, a, b)
    if row[SUPPORT_A] | row[SUPPORT_B]:
        combine(out, a, b, line, row[SUPPORT_A], row[SUPPORT_B], row[SYMBOL])
    else:
        form_from_interval(out, row[SYMBOL])
