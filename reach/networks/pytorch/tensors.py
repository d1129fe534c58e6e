"""The tensors in a file of torch.save, in its zipped and its older layout, and in a safetensors file."""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.containers.archive import ZIP, Archive
from reach.networks.containers.documents import json_object
from reach.networks.containers.pickles import (
    Call,
    Name,
    Reference,
    described,
    is_shape,
    maker_of,
    mapping,
    parse_pickle,
)
from reach.networks.limits import check_size
from reach.networks.messages import damaged, quoted

_MAGIC = 0x1950A86A20F9469CFC6C
_STORES = {"DoubleStorage": "F64", "FloatStorage": "F32", "HalfStorage": "F16", "BFloat16Storage": "BF16"}
_TYPES = {"F64": "<f8", "F32": "<f4", "F16": "<f2", "BF16": "<u2"}
_STORE_BYTES = {
    **{store: np.dtype(_TYPES[kind]).itemsize for store, kind in _STORES.items()},
    **{"LongStorage": 8, "IntStorage": 4, "ShortStorage": 2},
    **dict.fromkeys(("CharStorage", "ByteStorage", "BoolStorage"), 1),
}
_WHAT = "the PyTorch file"


@dataclass(frozen=True)
class Tensors:
    """Tensors by name. Each is decoded when it is asked for, and all count against one limit."""

    names: tuple[str, ...]
    decode: Callable[[str], Floats]


class Checkpoint:
    """What torch.save wrote: `value` is its pickle as data."""

    def __init__(self, data: bytes) -> None:
        self._decoded = 0
        self._store: Callable[[str], bytes]
        if data.startswith(ZIP):
            archive = Archive(data)
            root = next((name[:-8] for name in archive.names if name.endswith("/data.pkl")), "")
            if f"{root}constants.pkl" in archive.names:
                raise NetworkError(
                    "this is a TorchScript program, which is never run",
                    remedy="Save model.state_dict() with torch.save, or use torch.onnx.export.",
                )
            if f"{root}byteorder" in archive.names and archive.read(f"{root}byteorder") != b"little":
                raise NetworkError("the tensors are big-endian", remedy="Use torch.onnx.export.")
            self.value = parse_pickle(archive.read(f"{root}data.pkl"))
            self._store = cache(lambda key: archive.read(f"{root}data/{key}"))
        else:
            self._read_older_layout(io.BytesIO(data))

    def tensors(self, state: Mapping[Any, Any]) -> Tensors:
        if not all(isinstance(name, str) for name in state):
            raise damaged(_WHAT, "a tensor's name is not text")
        return Tensors(tuple(state), lambda name: self._tensor(name, state[name]))

    def _read_older_layout(self, stream: io.BytesIO) -> None:
        """Five pickles, the last of which lists the stores; then each store, after its length."""
        if (first := parse_pickle(stream)) != _MAGIC:
            raise NetworkError(
                f"this is not a network file but a Python pickle of {described(first)}, which is never run",
                remedy="Save model.state_dict() with torch.save, or export the model to ONNX.",
            )
        _, system, self.value, keys = (parse_pickle(stream) for _ in range(4))
        if not isinstance(keys, list) or (mapping(system) or {}).get("little_endian") is not True:
            raise damaged(_WHAT, "it lacks its list of stores, or is big-endian")
        sizes, stores = _element_sizes(self.value), {}
        for key in keys:
            if not isinstance(key, str) or key not in sizes:
                raise damaged(_WHAT, "a store belongs to no tensor of real numbers")
            length = int.from_bytes(stream.read(8), "little") * sizes[key]
            stores[key] = stream.read(min(length, 2**40))
            if len(stores[key]) < length:
                raise damaged(_WHAT, "it is cut short")
        self._store = lambda key: stores.get(key, b"")

    def _tensor(self, name: str, value: Any) -> Floats:
        if maker_of(value) == Name("torch._utils", "_rebuild_parameter") and value.arguments:
            value = value.arguments[0]
        if maker_of(value) != Name("torch._utils", "_rebuild_tensor_v2"):
            raise NetworkError(
                f"{quoted(name)} is not a plain tensor but {described(value)}, which is never run",
                remedy="Save dense floating-point tensors.",
            )
        given: list[Any] = [*value.arguments, *[None] * 7]
        reference, offset, shape, strides, _, _, flags = given[:7]
        store = _store_of(reference)
        # A flag would say that the stored numbers are to be negated.
        if not (store and is_shape([offset]) and is_shape(shape) and is_shape(strides)) or flags:
            raise damaged(_WHAT, f"the record of {quoted(name)} cannot be read")
        self._decoded += math.prod(max(size, 1) for size in shape)
        check_size(1, self._decoded)
        values = _raw(name, self._store(store[1]), _STORES.get(store[0], store[0]))
        last = offset + sum((size - 1) * stride for size, stride in zip(shape, strides, strict=False))
        if len(shape) != len(strides) or 0 in shape or last >= values.size:
            raise damaged(_WHAT, f"{quoted(name)} is empty, or does not fit its store")
        steps = [stride * values.itemsize for stride in strides]
        return _widened(np.lib.stride_tricks.as_strided(values[offset:], shape, steps, writeable=False))


def is_tensor(value: object) -> bool:
    return maker_of(value).module == "torch._utils"


def parse_safetensors(data: bytes) -> Tensors:
    start = 8 + int.from_bytes(data[:8], "little")
    header = json_object(data[8:start], "the safetensors header")
    header.pop("__metadata__", None)
    decoded = 0

    def decode(name: str) -> Floats:
        nonlocal decoded
        entry: Any = header[name] if isinstance(header[name], dict) else {}
        kind, shape, ends = entry.get("dtype"), entry.get("shape"), entry.get("data_offsets")
        if not (isinstance(kind, str) and is_shape(shape) and is_shape(ends) and len(ends) == 2):
            raise damaged("the safetensors header", f"the record of {quoted(name)} cannot be read")
        decoded += math.prod(max(size, 1) for size in shape)
        check_size(1, decoded)
        values = _raw(name, data[start + ends[0] : start + ends[1]], kind)
        if values.size != math.prod(shape):
            raise damaged("the safetensors file", f"{quoted(name)} is cut short, or does not fit its shape")
        return _widened(values.reshape(shape))

    return Tensors(tuple(header), decode)


def _store_of(reference: object) -> tuple[str, str] | None:
    """The type and the key, from ("storage", type, key, device, length), which None may follow."""
    key = reference.key if isinstance(reference, Reference) else ()
    if isinstance(key, tuple) and len(key) >= 5 and key[5:] in ((), (None,)):  # noqa: SIM102
        if isinstance(key[1], Name) and isinstance(key[2], str):
            return key[1].name, key[2]
    return None


def _element_sizes(root: object) -> dict[str, int]:
    """The older layout gives a store's length in elements, and their type only where a tensor uses it."""
    sizes, seen, waiting = {}, set(), [root]
    while waiting:
        if id(value := waiting.pop()) in seen:
            continue
        seen.add(id(value))
        if (store := _store_of(value)) and store[0] in _STORE_BYTES:
            sizes[store[1]] = _STORE_BYTES[store[0]]
        elif isinstance(value, Call):
            waiting += [value.arguments, value.state, value.entries]
        elif isinstance(value, dict | list | tuple):
            waiting += value.values() if isinstance(value, dict) else value
    return sizes


def _raw(name: str, data: bytes, kind: str) -> Any:
    if kind not in _TYPES:
        raise NetworkError(
            f"{quoted(name)} has the type {quoted(kind)}",
            remedy="Save it as float64, float32, float16 or bfloat16.",
        )
    return np.frombuffer(data, _TYPES[kind], len(data) // np.dtype(_TYPES[kind]).itemsize)


def _widened(values: Any) -> Floats:
    if values.dtype.kind == "u":  # A bfloat16 is the upper half of a float32.
        values = (values.astype(np.uint32) << 16).view(np.float32)
    with np.errstate(all="ignore"):
        return np.array(values, np.float64)
