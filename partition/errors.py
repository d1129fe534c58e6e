"""The one error that this package raises, and the conversions that raise it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike


class PartitionError(ValueError):
    """The input does not describe a partition, its cells or their images."""


def as_floats(values: ArrayLike, name: str) -> np.ndarray:
    """`values` as a C-ordered float64 array, copied only if it must be."""
    try:
        return np.asarray(values, np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise PartitionError(f"{name} must be an array of numbers: {error}") from None


def as_integers(values: ArrayLike, name: str, start: int, stop: int, dtype: Any = np.int32) -> np.ndarray:
    """`values` as integers in [start, stop). The range is checked before a narrower type could wrap it."""
    try:
        array = np.asarray(values)
    except (TypeError, ValueError) as error:
        raise PartitionError(f"{name} must be an array of integers: {error}") from None
    if array.size:
        if array.dtype.kind not in "iu":
            raise PartitionError(f"{name} must be integers, not {array.dtype}")
        for value in (int(array.min()), int(array.max())):
            if not start <= value < stop:
                raise PartitionError(f"{name} must be at least {start} and less than {stop}; got {value}")
    return np.asarray(array, dtype, order="C")


def as_count(value: Any, name: str, start: int = 0, stop: int = 2**31) -> int:
    """One integer in [start, stop)."""
    array = as_integers(value, name, start, stop, np.int64)
    if array.ndim:
        raise PartitionError(f"{name} must be one integer, not an array of shape {array.shape}")
    return int(array)


def one_each(values: np.ndarray, count: int, name: str) -> np.ndarray:
    """`values` with shape (count,); a single value stands for all."""
    if values.ndim == 0:
        return np.full(count, values)
    if values.shape != (count,):
        raise PartitionError(f"{name} must have shape ({count},), not {values.shape}")
    return values


def as_boxes(lower: ArrayLike, upper: ArrayLike, dims: int | None = None) -> tuple[np.ndarray, np.ndarray]:
    """The corners of some boxes, as two float64 arrays of shape (boxes, dims)."""
    low, high = np.atleast_2d(as_floats(lower, "lower"), as_floats(upper, "upper"))
    if low.ndim != 2 or low.shape != high.shape or dims not in (None, low.shape[1]):
        raise PartitionError(
            f"lower and upper must have shape (boxes, {dims or 'dims'}); got {low.shape} and {high.shape}"
        )
    return low, high
