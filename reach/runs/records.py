"""Reading plain data that anyone may have written: every type, shape and index is confirmed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

_NOUNS = {
    dict: "a map",
    list: "a list",
    str: "text",
    bytes: "bytes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
}


class MalformedError(Exception):
    """A part of a run is not what the format says."""

    def __init__(self, where: str, message: str) -> None:
        super().__init__(where, message)
        self.where, self.message = where, message


def field(record: Any, key: Any, kind: type, optional: bool = False) -> Any:
    """One entry of a map, of exactly this type. A whole number passes for a float."""
    require(isinstance(record, dict) and isinstance(key, str), repr(key), "expected a map with text keys")
    value = record.get(key)
    return None if value is None and optional else typed(value, kind, key)


def array_to_plain(array: NDArray[Any], types: Sequence[str]) -> dict[str, Any]:
    """An array in one of these types: its own, or else the first."""
    array = np.ascontiguousarray(array, array.dtype if array.dtype.str in types else types[0])
    return {
        "dtype": array.dtype.str,
        "shape": list(array.shape),
        "data": array.reshape(-1).view(np.uint8).data,
    }


def array_from_plain(record: dict[str, Any], types: Sequence[str], where: str) -> NDArray[Any]:
    dtype, data = np.dtype(one_of(record, "dtype", types)), field(record, "data", bytes)
    shape = [typed(size, int, where) for size in field(record, "shape", list)]
    fits = 1 <= len(shape) <= 2 and all(0 <= size < 1 << 31 for size in shape)
    fits = fits and math.prod(shape) * dtype.itemsize == len(data)
    require(fits, where, "the shape does not fit the data")
    record.clear()  # Frees each array's bytes as soon as it is copied.
    return np.frombuffer(data, dtype).reshape(shape).copy()


def numbers(row: Any, where: str) -> list[float]:
    return [typed(value, float, where) for value in typed(row, list, where)]


def one_of(record: dict[str, Any], key: str, options: Sequence[str]) -> Any:
    require(field(record, key, str) in options, key, f"expected one of {', '.join(options)}")
    return record[key]


def typed(value: Any, kind: type, where: str) -> Any:
    require(type(value) is kind or (kind is float and type(value) is int), where, f"expected {_NOUNS[kind]}")
    return value


def within(array: NDArray[Any], lower: int, upper: int) -> bool:
    return array.size == 0 or (lower <= int(array.min()) and int(array.max()) <= upper)


def require(holds: bool, where: str, message: str) -> None:
    if not holds:
        raise MalformedError(where, message)
