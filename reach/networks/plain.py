"""Layers as data that msgpack can hold. Arrays are little-endian float64 bytes in row order."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from reach.errors import NetworkError
from reach.networks.layer import Layer
from reach.networks.limits import check_size, check_width
from reach.networks.messages import located


def encode_plain(layers: Sequence[Layer], name: str, groups: Sequence[int]) -> dict[str, Any]:
    records = []
    for layer in layers:
        record = {"inputs": layer.input_size, "outputs": layer.output_size, "activation": layer.activation}
        for key in _shapes(layer.input_size, layer.output_size):
            if (array := getattr(layer, key)) is not None:
                record[key] = array.astype("<f8").tobytes()
        records.append(record)
    # A file's name can hold bytes that are not UTF-8, which msgpack would refuse.
    plain = {"name": name.encode(errors="replace").decode(), "layers": records}
    return {**plain, "groups": list(groups)} if groups else plain


def decode_plain(plain: object) -> tuple[tuple[Layer, ...], str, tuple[int, ...]]:
    records = _field(plain, "layers", list, tuple)
    layers, weights = [], 0
    for number, record in enumerate(records, 1):
        with located(where=f"layer {number}"):
            inputs, outputs = _field(record, "inputs", int), _field(record, "outputs", int)
            check_width(inputs)
            check_width(outputs)
            weights += inputs * outputs
            check_size(len(records), weights)
            shapes = _shapes(inputs, outputs)
            if not set(record) <= {*shapes, "inputs", "outputs", "activation"}:
                raise _damaged("it has an entry that this version does not know")
            arrays = {
                key: _array(record, key, shape)
                for key, shape in shapes.items()
                if key in record or key in ("weights", "bias")
            }
            layers.append(Layer(activation=_field(record, "activation", str), **arrays))
    groups = _field(plain, "groups", list, tuple) if isinstance(plain, dict) and "groups" in plain else ()
    if not all(type(size) is int for size in groups):
        raise _damaged("'groups' is not a list of sizes")
    return tuple(layers), _field(plain, "name", str), tuple(groups)


def _shapes(inputs: int, outputs: int) -> dict[str, tuple[int, ...]]:
    return {
        "weights": (outputs, inputs),
        "bias": (outputs,),
        "parameters": (2, outputs),
        "divisor": (outputs,),
    }


def _array(record: object, key: str, shape: tuple[int, ...]) -> Any:
    data = _field(record, key, bytes)
    if len(data) != 8 * math.prod(shape):
        raise _damaged(f"'{key}' has {len(data)} bytes, which does not fit the shape {shape}")
    return np.frombuffer(data, "<f8").reshape(shape)


def _field(record: object, key: str, *kinds: type) -> Any:
    if not isinstance(record, dict) or type(record.get(key)) not in kinds:
        raise _damaged(f"'{key}' is missing or of the wrong type")
    return record[key]


def _damaged(cause: str) -> NetworkError:
    return NetworkError(f"the stored network is damaged: {cause}", remedy="Save it again from its source.")
