"""Partitions and arrays as msgpack. Everything that is read is checked, and nothing read is executed."""

import math
import reprlib
from typing import Any

import msgpack
import numpy as np

from partition.errors import PartitionError
from partition.tree import Partition

FORMAT = "cellreach-partition"
VERSION = 1

_DTYPES = ("bool", *(f"{u}int{bits}" for u in ("", "u") for bits in (8, 16, 32, 64)), "float32", "float64")
_MAX_AXES = 32
_FIELDS = {
    "lower": "float64",
    "upper": "float64",
    "roots": "int32",
    "child": "int32",
    "axis": "int8",
    "cut": "float64",
}


def pack_array(array: np.ndarray) -> dict[str, Any]:
    """An array as a map of its dtype's name, its shape, and its little-endian bytes in C order."""
    array = np.asarray(array)
    if array.dtype.name not in _DTYPES:
        raise PartitionError(f"an array of {array.dtype} cannot be packed; use one of {', '.join(_DTYPES)}")
    data = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
    return {"dtype": array.dtype.name, "shape": list(array.shape), "data": data}


def unpack_array(packed: Any, dtype: Any = None) -> np.ndarray:
    """The writable array that `pack_array` described, refused unless it has `dtype`, if that is given."""
    if not isinstance(packed, dict) or not packed.keys() >= {"dtype", "shape", "data"}:
        raise PartitionError("an array must be a map with the keys dtype, shape and data")
    name, shape, data = packed["dtype"], packed["shape"], packed["data"]
    allowed = _DTYPES if dtype is None else (np.dtype(dtype).name,)
    if not isinstance(name, str) or name not in allowed:
        raise PartitionError(f"the array's dtype is {reprlib.repr(name)}; it must be {' or '.join(allowed)}")
    if (
        not isinstance(shape, list | tuple)
        or len(shape) > _MAX_AXES
        or not all(type(length) is int and length >= 0 for length in shape)
        or math.prod(length for length in shape if length) >= 2**56
    ):
        raise PartitionError(
            f"the array's shape is {reprlib.repr(shape)}; it must be a short list of lengths"
        )
    size = math.prod(shape) * np.dtype(name).itemsize
    if not isinstance(data, bytes | bytearray) or len(data) != size:
        raise PartitionError(f"the data of a {name} array of shape {list(shape)} must be {size} bytes")
    if name == "bool" and np.frombuffer(data, np.uint8).max(initial=0) > 1:
        raise PartitionError("the data of a bool array must be bytes that are 0 or 1")
    return np.frombuffer(data, np.dtype(name).newbyteorder("<")).reshape(shape).astype(name)


def to_plain(partition: Partition) -> dict[str, Any]:
    """A partition as values that msgpack can hold. Boxes are left out, since the cuts determine them."""
    p = partition
    arrays = (p.domain_lower, p.domain_upper, p.roots, p.child, p.axis, p.cut)
    return {"format": FORMAT, "version": VERSION} | dict(zip(_FIELDS, map(pack_array, arrays), strict=True))


def from_plain(plain: Any) -> Partition:
    """The partition that `to_plain` described, with the same ids. Other keys in the map are ignored."""
    if not isinstance(plain, dict) or plain.get("format") != FORMAT:
        raise PartitionError(f"this is not an encoded partition: it must be a map whose format is {FORMAT!r}")
    version = plain.get("version")
    if type(version) is not int or version != VERSION:
        raise PartitionError(
            f"the partition has format version {reprlib.repr(version)} and this release reads {VERSION}; "
            "open it with the release that wrote it"
        )
    arrays = {}
    for key, dtype in _FIELDS.items():
        try:
            arrays[key] = unpack_array(plain.get(key), dtype)
        except PartitionError as error:
            raise PartitionError(f"the partition is damaged at the key {key!r}: {error}") from None
    return Partition.from_arrays(**arrays)


def encode(partition: Partition) -> bytes:
    """A partition as versioned msgpack."""
    return msgpack.packb(to_plain(partition))


def decode(data: bytes) -> Partition:
    """The partition that `encode` wrote."""
    try:
        plain = msgpack.unpackb(data)
    except (ValueError, TypeError, msgpack.UnpackException) as error:
        reason = str(error) or type(error).__name__
        raise PartitionError(
            f"this is not whole msgpack data ({reason}); encode the partition again"
        ) from None
    return from_plain(plain)
