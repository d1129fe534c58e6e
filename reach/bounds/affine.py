"""Bound expressions over boxes: affine arithmetic, intersected at every step with interval arithmetic."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from partition import Images
from partition.arrays import Floats, Ids, Ints
from partition.jit import device, lean_kernel, routine
from partition.vectors import WIDTH, aligned_start, store
from reach.bounds.instructions import (
    CENTRE,
    COEFFICIENTS,
    ERROR,
    HI,
    LO,
    Row,
    add,
    bearing,
    branch,
    combine,
    connective,
    copy,
    copy_wins,
    count_wins,
    extremum,
    form_from_interval,
    look_up,
    magnitude,
    on_intervals,
    product,
    quotient,
    sign_test,
    smooth,
)
from reach.bounds.machine import require_sound_kernels
from reach.bounds.schedule import INTERVAL, NARROWED, NEED, schedule
from reach.bounds.strips import SCRATCH, cut_strips, empty_images, slots_for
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

FORM_CENTRE, FORM_ERROR, FORM_SYMBOLS = range(3)

_NO_IMAGES = empty_images(0, 0, 0)


class Boxes(NamedTuple):
    """A batch of boxes: the given rows of two (rows, variables) tables."""

    lower: Floats
    upper: Floats
    rows: Ids

    @classmethod
    def of(cls, lower: Floats, upper: Floats | None = None) -> "Boxes":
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
        tape = record(roots, inputs, varying)
        self._with_forms, self._constants, self._symbols = schedule(tape, forms), tape.constants, tape.symbols
        self._plain = schedule(tape, 0) if forms else self._with_forms
        self.slots = slots_for(tape.outputs[:forms, 1].tolist())
        """The strips that `images` makes room for."""
        self._inputs, self._roots, self._forms = len(inputs), len(roots), forms

    def __call__(self, first: Boxes, second: Boxes | None = None) -> Bounds:
        """The inputs are the columns of `first`, then those of `second`."""
        return self._bounds(first, second, self._forms, _NO_IMAGES)

    def images(self, first: Boxes, second: Boxes | None = None, strips: bool = True) -> tuple[Images, Bounds]:
        """Images that hold every exact value of the roots that have forms, and bounds on the other roots."""
        images = empty_images(len(first.rows), self._forms, self.slots if strips else 0)
        return images, self._bounds(first, second, 0, images)

    def _bounds(self, first: Boxes, second: Boxes | None, forms: int, images: Images) -> Bounds:
        if first.lower.shape[1] + (second.lower.shape[1] if second else 0) != self._inputs:
            raise ValueError(f"the boxes must have {self._inputs} variables")
        require_sound_kernels()
        code, fixed, outputs, registers = self._with_forms if forms or images.strips.shape[1] else self._plain
        count, roots = len(first.rows), self._roots - images.lower.shape[1]
        bounds = Bounds(
            np.empty((count, roots)),
            np.empty((count, roots)),
            np.empty((count, forms, FORM_SYMBOLS + self._symbols)),
        )
        memory = np.empty(registers * (COEFFICIENTS + self._symbols * LANES) + SCRATCH + WIDTH)
        supports = np.empty(registers, np.int64)
        boxes = (*first, *(second or first))
        _run(code, fixed, self._constants, outputs, *boxes, *bounds, *images, memory, supports)
        return bounds


@lean_kernel
def _run(
    code: Ints, fixed: int, constants: Floats, outputs: Ints,
    first_lower: Floats, first_upper: Floats, first_rows: Ids,
    second_lower: Floats, second_upper: Floats, second_rows: Ids,
    lower: Floats, upper: Floats, forms: Floats,
    image_lower: Floats, image_upper: Floats, strip_axes: NDArray[np.int8], strips: Floats,
    memory: Floats, supports: Ints,
) -> None:  # fmt: skip
    """Fill the arrays of `Images` from the first roots, and those of `Bounds` from the others."""
    count, split, dims = len(first_rows), first_lower.shape[1], image_lower.shape[1]
    scratch, symbols = memory[aligned_start(memory) :], forms.shape[2] - FORM_SYMBOLS
    width = COEFFICIENTS + symbols * LANES
    work = scratch[SCRATCH : SCRATCH + len(supports) * width].reshape(len(supports), width)
    for start in range(0, count, LANES):
        stop = min(start + LANES, count)
        for k in range(fixed if start else 0, len(code)):
            row, column = code[k], code[k, FIRST]
            if row[OP] == Op.INPUT and column < split:
                _read(work[row[DEST]], first_lower, first_upper, first_rows[start:stop], column)
            elif row[OP] == Op.INPUT:
                _read(work[row[DEST]], second_lower, second_upper, second_rows[start:stop], column - split)
            _execute(row, constants, work, supports, scratch)
        _write_ends(work, outputs[:dims], image_lower[start:stop], image_upper[start:stop])
        _write_ends(work, outputs[dims:], lower[start:stop], upper[start:stop])
        _write_forms(work, supports, outputs, forms[start:stop])
        if strips.shape[1]:
            cut_strips(work, supports, outputs[:dims], scratch, strip_axes[start:stop], strips[start:stop])


@routine
def _read(out: Floats, lower: Floats, upper: Floats, rows: Ids, column: int) -> None:
    """Spare lanes repeat the last box."""
    for i in range(u64(len(rows))):
        at = u64(rows[i]), u64(column)
        out[u64(LO) + i], out[u64(HI) + i] = lower[at], upper[at]
    for i in range(len(rows), LANES):
        out[LO + i], out[HI + i] = out[LO + i - 1], out[HI + i - 1]


@routine
def _write_ends(work: Floats, registers: Ints, lower: Floats, upper: Floats) -> None:
    for k in range(u64(len(registers))):
        out = work[registers[k]]
        for i in range(u64(len(lower))):
            lower[i, k], upper[i, k] = out[u64(LO) + i], out[u64(HI) + i]


@routine
def _write_forms(work: Floats, supports: Ints, registers: Ints, forms: Floats) -> None:
    """A form whose error is not finite says nothing, and is written as NaN throughout."""
    for k in range(forms.shape[1]):
        out, support = work[registers[k]], supports[registers[k]]
        for i in range(len(forms)):
            form, zero = forms[i, k], 0 * out[ERROR + i]
            form[FORM_CENTRE], form[FORM_ERROR] = out[CENTRE + i] + zero, out[ERROR + i] + zero
            for symbol in range(len(form) - FORM_SYMBOLS):
                used = support >> min(symbol, SUPPORT_BITS) & 1
                form[FORM_SYMBOLS + symbol] = out[COEFFICIENTS + symbol * LANES + i] + zero if used else zero


@device
def _execute(row: Ints, constants: Floats, work: Floats, supports: Ints, line: Floats) -> None:
    op, out, first = row[OP], work[row[DEST]], row[A] if row[A] >= 0 else row[DEST]
    a, b, c = work[first], work[row[B] if row[B] >= 0 else first], work[row[C] if row[C] >= 0 else first]
    # Most often a clip is not met, and hands its argument on as it is.
    clips = (op == Op.MIN or op == Op.MAX) and row[NEED] != INTERVAL and row[SUPPORT_A] != 0
    wins = count_wins(a, b, op == Op.MAX) if clips else 0
    if wins == LANES:
        copy(out, a, supports[first])
        supports[row[DEST]] = supports[first]
        return
    _interval_and_line(row, constants, out, a, b, c, line)
    if row[NEED] == INTERVAL:
        return
    if row[SUPPORT_A] | row[SUPPORT_B]:
        support_a, support_b = supports[first], supports[row[B]] if row[B] >= 0 else 0
        support = combine(out, a, b, line, support_a, support_b, row[SYMBOL], row[NEED] == NARROWED)
        if wins:
            copy_wins(out, a, b, op == Op.MAX, support, support_a)
    else:
        support = form_from_interval(out, row[SYMBOL])
    supports[row[DEST]] = support


@device
def _interval_and_line(row: Ints, constants: Floats, out: Row, a: Row, b: Row, c: Row, line: Row) -> None:
    op = row[OP]
    if op == Op.CONST:
        for i in range(0, LANES, WIDTH):
            store(out, LO + i, constants[row[FIRST]])
            store(out, HI + i, constants[row[FIRST]])
    elif op == Op.ADD or op == Op.SUB:
        add(out, a, b, op == Op.SUB, line)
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
    elif op == Op.ATAN2:
        bearing(out, a, b, line)
    elif op >= Op.SQUARE:
        smooth(op, out, a, line)
    else:
        on_intervals(op, out, a, b)
