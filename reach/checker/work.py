"""What the parts of the checker share: how to say no, and how to work through many rows."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from reach.checker.arithmetic.intervals import Array
from reach.floats import strict_floats

Result = TypeVar("Result")
OnCount = Callable[[int, int], None]
"""Takes how many cells or steps are confirmed, and how many there are."""

_THREADS = min(os.cpu_count() or 1, 4)  # More would only queue for the interpreter.


class RejectedError(Exception):
    """The run does not establish its verdict, for the reason given."""


def require(holds: Array, reason: str) -> None:
    if not np.all(holds):
        raise RejectedError(reason)


def in_chunks(function: Callable[[slice], Result], rows: int, size: int) -> list[Result]:
    """The function's result for each run of `size` rows, in order."""

    def quietly(start: int) -> Result:
        with strict_floats(), np.errstate(all="ignore"):
            return function(slice(start, start + size))

    if rows <= size:
        return [quietly(0)] if rows else []
    with ThreadPoolExecutor(_THREADS) as pool:
        return list(pool.map(quietly, range(0, rows, size)))


def distinct(keys: Sequence[Array], rows: int) -> tuple[Array, Array]:
    """One row for each combination of the keys' values, and for every row its place in that list."""
    keys = [key for key in keys if np.ndim(key) and (key != key[:1]).any()]
    order = np.lexsort(keys[::-1]) if keys else np.arange(rows)
    starts = np.arange(rows) == 0
    for key in keys:
        ordered = key[order]
        starts[1:] |= ordered[1:] != ordered[:-1]
    place = np.empty(rows, np.intp)
    place[order] = np.cumsum(starts) - 1
    return order[starts], place
