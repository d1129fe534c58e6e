"""Spare the bounds the work that a tape does not need: forms that narrow nothing, and constants set twice."""

from typing import NamedTuple

import numpy as np

from partition.arrays import Ints
from reach.model.tape import DEST, OP, SUPPORT_A, SUPPORT_B, A, B, C, Op, Tape

NEED = SUPPORT_B + 1
"""One more column of an instruction: what is wanted of it."""
INTERVAL, FORM, NARROWED = range(3)

_MAX_FIXED = 32
"""Each constant that is set once takes up a register."""


class Schedule(NamedTuple):
    code: Ints
    fixed: int
    """This many instructions come first, read no input, and keep their registers."""
    outputs: Ints
    """The register of each root."""
    registers: int


def schedule(tape: Tape, forms: int) -> Schedule:
    """The instructions of a tape whose first `forms` roots need forms."""
    code, outputs = [[*row, INTERVAL] for row in tape.code.tolist()], tape.outputs[:, 0].tolist()
    _mark_needs(code, outputs[:forms])
    fixed: list[list[int]] = []
    others: list[list[int]] = []
    moved: dict[int, int] = {}
    for row in code:
        operands = [moved[register] for register in row[A : C + 1] if register >= 0]
        constant = row[OP] != Op.INPUT and all(register >= tape.registers for register in operands)
        stays = constant and len(fixed) < _MAX_FIXED
        moved[row[DEST]] = tape.registers + len(fixed) if stays else row[DEST]
        row[DEST], row[A : A + len(operands)] = moved[row[DEST]], operands
        if row[OP] == Op.MUL and (row[A] >= tape.registers or (row[SUPPORT_B] and not row[SUPPORT_A])):
            # A product is cheaper if its second factor is a single number.
            row[A], row[B], row[SUPPORT_A], row[SUPPORT_B] = row[B], row[A], row[SUPPORT_B], row[SUPPORT_A]
        (fixed if stays else others).append(row)
    return Schedule(
        np.array(fixed + others, np.int64).reshape(-1, NEED + 1),
        len(fixed),
        np.array([moved[register] for register in outputs], np.int64),
        tape.registers + len(fixed),
    )


def _mark_needs(code: list[list[int]], with_forms: list[int]) -> None:
    """A form can be narrower than the interval only where two operands share a symbol.

    So it is needed there, at a root that asks for it, and in the operands of either.
    """
    wanted = set(with_forms)
    for row in reversed(code):
        row[NEED] = NARROWED if row[SUPPORT_A] & row[SUPPORT_B] else FORM if row[DEST] in wanted else INTERVAL
        wanted.discard(row[DEST])
        if row[NEED] != INTERVAL and row[SUPPORT_A] | row[SUPPORT_B]:
            wanted.update((row[A], row[B]))
