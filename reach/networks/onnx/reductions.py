"""ONNX operators that work along an axis: sums, normalisations, Softmax and ArgMax."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from reach.errors import NetworkError
from reach.networks.chain import Chain
from reach.networks.graph import operations
from reach.networks.onnx.values import Array, Flow, Node, Opaque, Operator, Value, unsupported

_REDUCTIONS: dict[str, Callable[[Chain, int], Chain]] = {
    "ReduceSum": operations.summed,
    "ReduceMean": lambda chain, size: operations.summed(chain, size, size),
    "ReduceSumSquare": lambda chain, size: operations.summed(operations.activated(chain, "square"), size),
    "ReduceMax": operations.largest,
    "ReduceMin": partial(operations.largest, sign=-1.0),
    "ReduceLogSumExp": partial(operations.largest, hinge="softplus"),
}


def _rows(flow: Flow, axes: Sequence[int]) -> Array:
    """The positions, with a row for each group that lies along the axes."""
    moved = np.moveaxis(flow.positions(), axes, range(-len(axes), 0))
    return moved.reshape(-1, math.prod(flow.shape[axis] for axis in axes))


def _along(flow: Flow, axes: Sequence[int], operation: Callable[[Chain, int], Chain]) -> Flow:
    rows = _rows(flow, axes)
    result = operation(operations.selected(flow.chain, rows), rows.shape[1])
    return Flow(operations.selected(result, np.argsort(rows.ravel())), flow.shape)


def _reduced_shape(node: Node, axes: Sequence[int]) -> tuple[int, ...]:
    kept = bool(node.attributes.get("keepdims", 1))
    return np.broadcast_to(False, node.operand(0).shape).any(tuple(axes), keepdims=kept).shape


def _reduce(node: Node) -> Value:
    value, axes = node.operand(0), node.integers(1, "axes") or []
    axes = axes or ([] if node.flag("noop_with_empty_axes") else list(range(len(value.shape))))
    shape = _reduced_shape(node, axes)
    if isinstance(value, Opaque):
        return Opaque(shape, value.error)
    if node.operator == "ReduceProd":
        if isinstance(value, Flow) or value.dtype.kind != "i" or not abs(value.prod(dtype=float)) < 2**31:
            raise unsupported("the operator 'ReduceProd' is supported only on a shape")
        return np.prod(value, tuple(axes), value.dtype).reshape(shape)
    rows = _rows(flow := node.flow(), axes)
    chain = _REDUCTIONS[node.operator](operations.selected(flow.chain, rows), rows.shape[1])
    assert isinstance(value, Flow)
    return Flow(chain, shape, log_sum_of=value if node.operator == "ReduceLogSumExp" else None)


def _scores(node: Node) -> Chain:
    value = node.operand(0)
    return (isinstance(value, Flow) and value.scores) or node.flow().chain


def _softmax(node: Node) -> Value:
    flow, axis = node.flow(), node.attributes.get("axis", -1 if node.opset >= 13 else 1)
    axes = [axis] if node.opset >= 13 else list(range(range(len(flow.shape))[axis], len(flow.shape)))
    result = _along(flow, axes, operations.softmax if node.operator == "Softmax" else operations.log_softmax)
    return replace(result, scores=_scores(node)) if len(_rows(flow, axes)) == 1 else result


def _choice(node: Node) -> Value:
    flow, axes = node.flow(), [node.attributes.get("axis", 0)]
    whole = len(_rows(flow, axes)) == 1
    error = NetworkError(
        f"'{node.operator}' is read only as the last step, and over all the scores at once",
        remedy="Name the tensor of the scores with --output-name, or with 'output' under [controller].",
    )
    choice = (_scores(node), node.operator.lower()) if whole else None
    return Opaque(_reduced_shape(node, axes), error, choice)


def _spread(node: Node, index: int, flow: Flow, trailing: int = 0) -> Array | None:
    if not node.has(index):
        return None
    values = node.floats(index)
    return np.broadcast_to(values.reshape(values.shape + (1,) * trailing), flow.shape).ravel()


def _epsilon(node: Node) -> float:
    return float(node.attributes.get("epsilon", np.float32(1e-5)))


def _batch_normalisation(node: Node) -> Value:
    if node.flag("training_mode") or node.results > 1 or (node.opset < 7 and not node.flag("is_test")):
        raise unsupported("it is in training mode; call model.eval() before exporting")
    flow = node.flow()
    if node.attributes.get("spatial", 1) != 1 or any(len(node.operand(k).shape) != 1 for k in range(1, 5)):
        raise unsupported("its statistics are not one number for each channel")
    scale, shift, mean, variance = (_spread(node, k, flow, len(flow.shape[2:])) for k in range(1, 5))
    assert mean is not None and variance is not None
    normal = operations.batch_normalised(flow.chain, mean, variance, _epsilon(node))
    return Flow(operations.scaled(normal, scale, shift), flow.shape)


def _layer_normalisation(node: Node) -> Value:
    flow = node.flow()
    axes = list(range(range(len(flow.shape))[node.attributes.get("axis", -1)], len(flow.shape)))
    centred = node.operator == "LayerNormalization"
    normal = _along(flow, axes, partial(operations.layer_normalised, epsilon=_epsilon(node), centred=centred))
    return Flow(operations.scaled(normal.chain, _spread(node, 1, flow), _spread(node, 2, flow)), flow.shape)


AXIS_OPERATORS = {
    **dict.fromkeys(
        (*_REDUCTIONS, "ReduceProd"), Operator(_reduce, ("axes", "keepdims", "noop_with_empty_axes"))
    ),
    **dict.fromkeys(("Softmax", "LogSoftmax"), Operator(_softmax, ("axis",))),
    # Any of several tied scores may be taken, so it does not matter which one the operator takes.
    **dict.fromkeys(("ArgMax", "ArgMin"), Operator(_choice, ("axis", "keepdims", "select_last_index"))),
    "BatchNormalization": Operator(
        _batch_normalisation, ("epsilon", "momentum", "training_mode", "is_test", "spatial")
    ),
    **dict.fromkeys(
        ("LayerNormalization", "RMSNormalization"),
        Operator(_layer_normalisation, ("axis", "epsilon", "stash_type")),
    ),
}
