"""ONNX operators that make constants, or move values about without changing them."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from onnx import TensorProto

from reach.networks.onnx.tensors import type_name
from reach.networks.onnx.values import Array, Flow, Node, Opaque, Operator, Value, bounded, unsupported

_CASTS = {
    TensorProto.FLOAT: np.float32,
    TensorProto.DOUBLE: np.float64,
    TensorProto.INT32: np.int32,
    TensorProto.INT64: np.int64,
}


def _moving(move: Callable[[Node, Array], Array], *attributes: str) -> Operator:
    """One rule serves constants and flows: a flow's positions are moved as a constant's values are."""

    def apply(node: Node) -> Value:
        value = node.operand(0)
        if isinstance(value, Flow):
            return value.select(np.asarray(move(node, value.positions())))
        if isinstance(value, Opaque):
            return Opaque(bounded(move(node, np.broadcast_to(False, value.shape)).shape), value.error)
        return np.asarray(move(node, value), value.dtype)

    return Operator(apply, attributes)


def _flatten(node: Node, array: Array) -> Array:
    axis = node.attributes.get("axis", 1)
    if not -array.ndim <= axis <= array.ndim:
        raise unsupported(f"the axis {axis} is out of range for the shape {array.shape}")
    return array.reshape(math.prod(array.shape[:axis]), math.prod(array.shape[axis:]))


def _reshape(node: Node, array: Array) -> Array:
    shape = node.required_integers(1, "shape")
    if min(shape, default=0) < -1:
        raise unsupported(f"{shape} is not a shape")
    if not node.flag("allowzero"):
        shape = [size or array.shape[axis] for axis, size in enumerate(shape)]
    return array.reshape(shape)


def _squeeze(node: Node, array: Array) -> Array:
    axes = node.integers(1, "axes")
    return np.squeeze(array, None if axes is None else tuple(axes))


def _unsqueeze(node: Node, array: Array) -> Array:
    return np.expand_dims(array, tuple(node.required_integers(1, "axes")))


def _expand(node: Node, array: Array) -> Array:
    shape = np.broadcast_shapes(array.shape, tuple(node.required_integers(1, "shape")))
    return np.broadcast_to(array, bounded(shape))


def _gather(node: Node, array: Array) -> Array:
    indices, axis = node.constant(1), node.attributes.get("axis", 0)
    if indices.dtype.kind != "i":
        raise unsupported("the indices are not integers")
    bounded((indices.size, array.size // max(array.shape[axis], 1)))
    return np.take(array, indices, axis)


def _slice(node: Node, array: Array) -> Array:
    starts, ends = node.required_integers(1, "starts"), node.required_integers(2, "ends")
    axes = node.integers(3, "axes") or range(len(starts))
    steps = node.integers(4, "steps") or [1] * len(starts)
    if min(steps, default=1) < 1:
        raise unsupported("only steps of 1 or more are supported")
    slices = [slice(None)] * array.ndim
    for start, end, axis, step in zip(starts, ends, axes, steps, strict=True):
        slices[axis] = slice(start, end, step)
    return array[tuple(slices)]


def _dropout(node: Node) -> Value:
    if (node.opset < 7 and not node.flag("is_test")) or (node.has(2) and node.constant(2).any()):
        raise unsupported("it is in training mode, where it is random; call model.eval() before exporting")
    return node.operand(0)


def _cast(node: Node) -> Value:
    value, target = node.operand(0), node.attributes["to"]
    if isinstance(value, np.ndarray) and target in _CASTS:
        cast = value.astype(_CASTS[target])
        if cast.dtype.kind == "i" and not (abs(value.astype(float) - cast) < 1).all():
            raise unsupported(f"a constant does not fit in {type_name(target)}")
        return cast
    # The model is one of real numbers, so float32 and float64 are the same in it.
    if target in (TensorProto.FLOAT, TensorProto.DOUBLE) or isinstance(value, Opaque):
        return value
    raise unsupported(f"a cast to {type_name(target)} is not supported")


def _constant(node: Node) -> Value:
    if len(node.attributes) != 1:
        raise unsupported("a Constant must have exactly one value")
    [(name, value)] = node.attributes.items()
    return np.asarray(value, np.float32 if "float" in name else np.int64 if "int" in name else None)


def _constant_of_shape(node: Node) -> Value:
    value = node.attributes.get("value", np.zeros((), np.float32))
    return np.broadcast_to(value.reshape(()), bounded(tuple(node.required_integers(0, "shape"))))


def _shape(node: Node) -> Value:
    shape = node.operand(0).shape
    return np.array(shape[node.attributes.get("start") : node.attributes.get("end")], np.int64)


def _concat(node: Node) -> Value:
    if len(node.operands) == 1:
        return node.operand(0)
    parts = [node.constant(index) for index in range(len(node.operands))]
    bounded((sum(part.size for part in parts),))
    return np.concatenate(parts, node.attributes.get("axis", 1), dtype=parts[0].dtype, casting="no")


SHAPE_OPERATORS = {
    "Cast": Operator(_cast, ("to", "saturate", "round_mode")),  # The last two concern 8-bit types alone.
    "Concat": Operator(_concat, ("axis",)),
    "Constant": Operator(_constant, ("value", "value_float", "value_floats", "value_int", "value_ints")),
    "ConstantOfShape": Operator(_constant_of_shape, ("value",)),
    "Dropout": Operator(_dropout, ("ratio", "seed", "is_test")),
    "Expand": _moving(_expand),
    "Flatten": _moving(_flatten, "axis"),
    "Gather": _moving(_gather, "axis"),
    "Identity": Operator(lambda node: node.operand(0)),
    "Reshape": _moving(_reshape, "shape", "allowzero"),
    "Shape": Operator(_shape, ("start", "end")),
    "Slice": _moving(_slice, "starts", "ends", "axes"),
    "Squeeze": _moving(_squeeze, "axes"),
    "Transpose": _moving(lambda node, array: array.transpose(node.attributes.get("perm")), "perm"),
    "Unsqueeze": _moving(_unsqueeze, "axes"),
}
