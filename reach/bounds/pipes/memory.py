"""The records that the kernel works on.

A `Machine` owns the memory, and the kernel is given addresses into it. Nothing here checks one.
"""

from __future__ import annotations

from enum import IntEnum
from typing import Any

import numba
import numpy as np
from numba import types
from numba.extending import intrinsic

from partition.jit import device

Form = Any
Instruction = Any
Tape = Any
Layer = Any
State = Any
Pointer = Any

MAX_ORDER = 12
PARTS = 16
"""A scripted signal is constant in each of this many parts of a period."""

CAUSES = NETWORK, DYNAMICS, STEPS = 1, 2, 3
"""What an error came from; STEPS stands for all that more effort would shrink. These count back from the end
of a form's blame; the sides count from its start."""


class Fate(IntEnum):
    """What becomes of a state. The status tape gives one, and `State.fates` has a bit for each."""

    RUNNING, GOAL, BAD, DOMAIN, ENDED, PAST, HORIZON, BETWEEN = range(8)


class Stop(IntEnum):
    """Why the kernel returned."""

    GOING, DONE, FAILED, UNDEFINED, STALLED, CROWDED, GROWN, OPEN, PAUSED, FULL = range(10)


def _record(ints: str, floats: str = "") -> np.dtype[Any]:
    return np.dtype(
        [(n, np.float64) for n in floats.split()] + [(n, np.int64) for n in ints.split()], align=True
    )


FORM = _record("used doubt", "centre error radius low high size")
"""A value is `centre + terms @ symbols` to within `error`, and is from `low` to `high`; each symbol is from
-1 to 1. The terms follow this header, and those past `used` count as zero. `radius` bounds the sum of their
magnitudes, and `size` the magnitude of the whole form: 0 for an exact zero, NaN if it may be undefined.
`doubt` is an undecided instruction that it depends on. Its blame lies before the header, and has no part in
any bound: it estimates how much of the nonlinear error each side of the starting cell caused."""

INSTRUCTION = _record("op dest a b c d first last choice decided previous cut")
"""Where it could not decide, its outcomes go from `first` to `last`. `cut` is a form that its choice
narrowed."""

TAPE = _record("code end outputs count top")
"""`top` is the latest instruction to be decided, and each of those names the `previous` one."""

LAYER = _record("inputs outputs padded activation ends forward backward constants slopes errors sides")
"""`ends` marks the last layer of a stretch. The last three are where the forward pass leaves its notes."""

STATE = _record(
    # The problem's shape. `stride` is the bytes from one form to the next, and `lanes` the length of a blame.
    "dims modes stride lanes capacity limit most_branches bank width most_inputs network_count chooses "
    "period_ticks longest fixed in_parts scripted fatal horizon script_width log_width set_width "
    # Addresses: of tapes, of forms, and of numbers. A tape may only narrow the forms from `own` on.
    "constants start status wiring motion rates between wrap "
    "zero spare current slice signals_in signals_out own branches given following moving "
    "mask scratch domain cell networks inputs rows_in rows_out rows_back suspects forks corner "
    "levels targets "
    # What is asked for.
    "effort apart slicing degree kept top_order "
    "last_step budget both loose script log slices boxes sets room "
    # Where it stands.
    "stop phase step count added symbols naming work fates partial grew_at order taken ticks calm part "
    "box_count set_count",
    "period floor slack time_low time_high moment nearest closest",
)


def _viewer(kind: Any) -> Any:
    def view(_context: Any, _address: Any) -> Any:
        return kind(types.int64), lambda context, builder, _, args: builder.inttoptr(
            args[0], context.get_value_type(kind)
        )

    return intrinsic(view)


form, instruction, tape_at, layer_at, state_at = (
    _viewer(numba.from_dtype(record)) for record in (FORM, INSTRUCTION, TAPE, LAYER, STATE)
)
floats, ints = _viewer(types.CPointer(types.float64)), _viewer(types.CPointer(types.int64))
HEADER, INSTRUCTION_BYTES, LAYER_BYTES = FORM.itemsize, INSTRUCTION.itemsize, LAYER.itemsize


@intrinsic
def address(_context: Any, x: Any) -> Any:
    return types.int64(x), lambda context, builder, _, args: builder.ptrtoint(
        args[0], context.get_value_type(types.int64)
    )


@device
def terms(x: Form) -> Pointer:
    return floats(address(x) + HEADER)


@device
def blame(s: State, x: Form) -> Pointer:
    return floats(address(x) - 8 * s.lanes)


@device
def nth(s: State, block: int, i: int) -> Form:
    """One of the forms that lie side by side from an address."""
    return form(block + i * s.stride)


@device
def output(tape: Tape, i: int) -> Form:
    return form(ints(tape.outputs)[i])
