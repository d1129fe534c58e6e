"""ONNX operators that make constants, or move values about without changing them."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from onnx import TensorProto

from reach.networks.chain import Chain
from reach.networks.limits import check_width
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

    return Operator(lambda node: _moved(node.operand(0), partial(move, node)), attributes)


def _moved(value: Value, move: Callable[[Array], Array]) -> Value:
    if isinstance(value, Flow):
        return value.select(np.asarray(move(value.positions())))
    if isinstance(value, Opaque):
        shape = bounded(move(np.broadcast_to(False, value.shape)).shape)
        return Opaque(shape, value.error, value.choice if math.prod(shape) == 1 else None)
    return np.asarray(move(value), value.dtype)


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


def _indices(node: Node) -> Array:
    if (indices := node.constant(1)).dtype.kind != "i":
        raise unsupported("the indices are not integers")
    return indices


def _gather_elements(node: Node, array: Array) -> Array:
    places: list[Array] = list(np.indices(_indices(node).shape, sparse=True))
    places[node.attributes.get("axis", 0)] = _indices(node)
    return array[tuple(places)].reshape(_indices(node).shape)


def _gather_tuples(node: Node, array: Array) -> Array:
    if node.attributes.get("batch_dims", 0):
        raise unsupported("'batch_dims' is not supported")
    indices = _indices(node)
    bounded((*indices.shape[:-1], *array.shape[indices.shape[-1] :]))
    return array[tuple(np.moveaxis(indices, -1, 0))]


def _tile(node: Node, array: Array) -> Array:
    counts = node.required_integers(1, "repeats")
    bounded(tuple(max(size * count, 1) for size, count in zip(array.shape, counts, strict=True)))
    return np.tile(array, counts)


def _split(node: Node) -> list[Value]:
    value, axis = node.operand(0), node.attributes.get("axis", 0)
    length = value.shape[axis]
    each = -(-length // node.results)
    sizes = node.integers(1, "split") or [min(each, length - k * each) for k in range(node.results)]
    counts = {len(sizes), node.results, node.attributes.get("num_outputs", node.results)}
    if len(counts) > 1 or sum(sizes) != length or min(sizes) < 1:
        raise ValueError
    parts = np.split(np.arange(length), np.cumsum(sizes[:-1], dtype=np.int64))
    return [_moved(value, partial(np.take, indices=part, axis=axis)) for part in parts]


def _gather(node: Node, array: Array) -> Array:
    indices, axis = _indices(node), node.attributes.get("axis", 0)
    bounded((indices.size, array.size // max(array.shape[axis], 1)))
    return np.take(array, indices, axis)


def _slice(node: Node, array: Array) -> Array:
    starts, ends = node.required_integers(1, "starts"), node.required_integers(2, "ends")
    axes = node.integers(3, "axes") or range(len(starts))
    steps = node.integers(4, "steps") or [1] * len(starts)
    slices = [slice(None)] * array.ndim
    for start, end, axis, step in zip(starts, ends, axes, steps, strict=True):
        # Going backwards, ONNX takes a start before the first value as the first value.
        slices[axis] = slice(max(start, -array.shape[axis]), end, step)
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
    axis, shapes = node.attributes.get("axis", 1), [node.operand(k).shape for k in range(len(node.operands))]
    [total] = bounded((sum(map(math.prod, shapes)),))
    if not any(isinstance(value, Flow) for value in node.operands):
        parts = [node.constant(index) for index in range(len(shapes))]
        return np.concatenate(parts, axis, dtype=parts[0].dtype, casting="no")
    check_width(total)
    chain = Chain.joined([node.chain(k, shape) for k, shape in enumerate(shapes) if 0 not in shape])
    places = np.split(np.arange(total), np.cumsum([math.prod(shape) for shape in shapes[:-1]]))
    return Flow(chain, (total,)).select(np.concatenate(list(map(np.reshape, places, shapes)), axis))


def _cast_like(node: Node) -> Value:
    like = node.operand(1)
    kind = node.precision if isinstance(like, Flow) else node.constant(1).dtype
    target = next((code for code, known in _CASTS.items() if known == kind), 0)
    return _cast(replace(node, attributes={"to": target}))


def _range(node: Node) -> Value:
    start, stop, step = (node.required_integers(index, "range")[0] for index in range(3))
    bounded((len(range(start, stop, step)),))
    return np.arange(start, stop, step).astype(node.constant(0).dtype)


SHAPE_OPERATORS = {
    "Cast": Operator(_cast, ("to", "saturate", "round_mode")),  # The last two concern 8-bit types alone.
    "CastLike": Operator(_cast_like, ("saturate", "round_mode")),
    "Concat": Operator(_concat, ("axis",)),
    "Constant": Operator(_constant, ("value", "value_float", "value_floats", "value_int", "value_ints")),
    "ConstantOfShape": Operator(_constant_of_shape, ("value",)),
    "Dropout": Operator(_dropout, ("ratio", "seed", "is_test")),
    "Expand": _moving(_expand),
    "Flatten": _moving(_flatten, "axis"),
    "Gather": _moving(_gather, "axis"),
    "GatherElements": _moving(_gather_elements, "axis"),
    "GatherND": _moving(_gather_tuples, "batch_dims"),
    "Identity": Operator(lambda node: node.operand(0)),
    "Range": Operator(_range),
    "Reshape": _moving(_reshape, "shape", "allowzero"),
    "Shape": Operator(_shape, ("start", "end")),
    "Slice": _moving(_slice, "starts", "ends", "axes"),
    "Split": Operator(_split, ("axis", "split", "num_outputs")),
    "Tile": _moving(_tile),
    "Squeeze": _moving(_squeeze, "axes"),
    "Transpose": _moving(lambda node, array: array.transpose(node.attributes.get("perm")), "perm"),
    "Unsqueeze": _moving(_unsqueeze, "axes"),
}
