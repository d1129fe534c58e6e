"""ONNX operators that multiply by a matrix."""

from __future__ import annotations

import math

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.exact import exact_product
from reach.networks.graph import operations
from reach.networks.limits import check_width
from reach.networks.onnx.values import (
    Flow,
    Node,
    Operator,
    Value,
    spread,
    unsupported,
)


def _weights(node: Node, index: int) -> Floats:
    weights = node.floats(index)
    if weights.ndim != 2:
        raise unsupported(f"the weights have the shape {weights.shape}, and are not a matrix")
    return weights


def _require_vector(flow: Flow, axis: int) -> None:
    """All the values must lie along the axis that the product sums over."""
    if not flow.shape or flow.shape[axis] != flow.chain.width:
        raise NetworkError(
            f"an operand of the shape {flow.shape} is not one vector along the axis of the product",
            remedy="Export the model with a batch size of 1, or a symbolic one.",
        )


def _inner_products(node: Node) -> Value:
    left, right = node.flow(0), node.flow(1)
    a, b = left.positions(), right.positions()
    shape = np.matmul(np.broadcast_to(False, a.shape), np.broadcast_to(False, b.shape)).shape
    check_width(math.prod(shape) * a.shape[-1])
    columns = b[None] if b.ndim == 1 else np.swapaxes(b, -1, -2)
    a, b = np.broadcast_arrays(np.atleast_2d(a)[..., None, :], columns[..., None, :, :])
    terms = operations.product(left.select(a).chain, right.select(b).chain)
    return Flow(operations.summed(terms, a.shape[-1]), shape)


def _matmul(node: Node) -> Value:
    if node.both_flow:
        return _inner_products(node)
    side = node.side
    flow, shape = node.flow(side), node.operand(side).shape
    axis = -1 if side == 0 or len(shape) == 1 else -2
    _require_vector(flow, axis)
    result = list(shape)
    if len(node.operand(1 - side).shape) == 1:
        flow.chain.matmul(node.floats(1 - side)[None])
        del result[axis]
    else:
        weights = _weights(node, 1 - side)
        flow.chain.matmul(weights.T if side == 0 else weights)
        result[axis] = flow.chain.width
    return Flow(flow.chain, tuple(result))


def _gemm(node: Node) -> Value:
    """alpha * A @ B + beta * C. MATLAB's exporter gives A extra leading axes of length 1."""
    side = node.side
    flow, weights = node.flow(side), _weights(node, 1 - side)
    transposed = node.flag("transA"), node.flag("transB")
    is_row = (side == 0) != transposed[side]
    _require_vector(flow, -1 if is_row or len(flow.shape) < 2 else -2)
    if (side == 0) != transposed[1 - side]:
        weights = weights.T
    shape = (1, len(weights)) if side == 0 else (len(weights), 1)
    chain, alpha, beta = flow.chain, node.attributes.get("alpha", 1.0), node.attributes.get("beta", 1.0)

    scaled = None if alpha == 1 else exact_product(alpha, weights)
    chain.matmul(weights if scaled is None else scaled)
    if scaled is None:
        chain.multiply(alpha)
    if node.has(2):
        bias = spread(node.floats(2), shape)
        scaled = bias if beta == 1 else exact_product(beta, bias)
        if scaled is None:  # y + beta * C = (y / beta + C) * beta, and that needs no new constant.
            chain.divide(beta)
            chain.add(bias)
            chain.multiply(beta)
        else:
            chain.add(scaled)
    return Flow(chain, shape)


def _conv(node: Node) -> Value:
    flow, weights, given = node.flow(), node.floats(1), node.attributes
    kernel, axes = list(weights.shape[2:]), weights.ndim - 2
    if axes < 1 or flow.shape != (1, *weights.shape[1:]):
        raise unsupported(
            f"a Conv is read only as a dense layer, but its weights {weights.shape} do not cover its whole "
            f"input {flow.shape}"
        )
    same = [b"SAME_UPPER", b"SAME_LOWER"] if math.prod(kernel) == 1 else []
    strides = given.get("strides", [1] * axes)
    agrees = {
        "group": given.get("group", 1) == 1,
        "kernel_shape": given.get("kernel_shape", kernel) == kernel,
        "pads": given.get("pads", [0, 0] * axes) == [0, 0] * axes,
        "dilations": given.get("dilations", [1] * axes) == [1] * axes,
        "strides": len(strides) == axes and min(strides) >= 1,
        "auto_pad": given.get("auto_pad", b"NOTSET") in [b"NOTSET", b"VALID", *same],
    }
    for name, good in agrees.items():
        if not good:
            raise unsupported(f"a Conv is read only as a dense layer, which its '{name}' rules out")
    flow.chain.matmul(weights.reshape(len(weights), -1))
    if node.has(2):
        flow.chain.add(node.floats(2).reshape(len(weights)))
    return Flow(flow.chain, (1, len(weights), *[1] * axes))


DENSE_OPERATORS = {
    "Conv": Operator(_conv, ("auto_pad", "dilations", "group", "kernel_shape", "pads", "strides")),
    "Gemm": Operator(_gemm, ("alpha", "beta", "transA", "transB", "broadcast")),
    "MatMul": Operator(_matmul),
}
