"""Reading plain data that anyone may have written: every type, shape and index is confirmed."""

import math
from dataclasses import is_dataclass
from typing import Any, Literal, get_args, get_origin, get_type_hints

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


def field(record: Any, key: str, hint: Any, where: str = "") -> Any:
    """One entry of a map, as `read` gives it."""
    return read(read(record, dict, where or key).get(key), hint, f"{where}.{key}".removeprefix("."))


def read(value: Any, hint: Any, where: str) -> Any:
    """A value of exactly the type that an annotation names. A dataclass is read from a map of its fields,
    and a whole number passes for a float."""
    if hint in _NOUNS:
        require(
            type(value) is hint or (hint is float and type(value) is int), where, f"expected {_NOUNS[hint]}"
        )
        return value
    if is_dataclass(hint) and isinstance(hint, type):
        return hint(**{name: field(value, name, part, where) for name, part in get_type_hints(hint).items()})
    origin, parts = get_origin(hint), get_args(hint)
    if origin is Literal:
        require(read(value, str, where) in parts, where, f"expected one of {', '.join(parts)}")
        return value
    if origin is dict:
        return {
            read(key, str, where): read(x, parts[1], where) for key, x in read(value, dict, where).items()
        }
    if origin is list:
        return [read(item, parts[0], where) for item in read(value, list, where)]
    if origin is tuple:
        require(len(read(value, list, where)) == len(parts), where, f"expected {len(parts)} entries")
        return tuple(read(item, part, where) for item, part in zip(value, parts, strict=True))
    kind, _ = parts  # All that is left is `kind | None`.
    return None if value is None else read(value, kind, where)


def array_to_plain(array: NDArray[Any], types: tuple[str, ...]) -> dict[str, Any]:
    """An array in one of these types: its own, or else the first."""
    array = np.ascontiguousarray(array, array.dtype if array.dtype.str in types else types[0])
    data = array.reshape(-1).view(np.uint8).data
    return {"dtype": array.dtype.str, "shape": list(array.shape), "data": data}


def array_from_plain(record: dict[str, Any], types: tuple[str, ...], where: str) -> NDArray[Any]:
    dtype = np.dtype(field(record, "dtype", Literal[types], where))
    shape, data = field(record, "shape", list[int], where), field(record, "data", bytes, where)
    fits = 1 <= len(shape) <= 2 and all(0 <= size < 1 << 31 for size in shape)
    fits = fits and math.prod(shape) * dtype.itemsize == len(data)
    require(fits, where, "the shape does not fit the data")
    record.clear()  # Frees each array's bytes as soon as it is copied.
    return np.frombuffer(data, dtype).reshape(shape).copy()


def within(array: NDArray[Any], lower: int, upper: int) -> bool:
    return array.size == 0 or (lower <= int(array.min()) and int(array.max()) <= upper)


def require(holds: bool, where: str, message: str) -> None:
    if not holds:
        raise MalformedError(where, message)
