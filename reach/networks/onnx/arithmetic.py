"""ONNX operators of elementwise arithmetic, on flows and on constants."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from reach.errors import NetworkError
from reach.networks.chain import Chain
from reach.networks.exact import exact_sum
from reach.networks.graph import operations
from reach.networks.limits import check_width
from reach.networks.onnx.tensors import BFLOAT16
from reach.networks.onnx.values import (
    Flow,
    Node,
    Opaque,
    Operator,
    Shape,
    Value,
    bounded,
    spread,
    unsupported,
)


def _aligned_shapes(node: Node) -> list[Shape]:
    """The operands' shapes, padded so that NumPy broadcasts them as the opset does."""
    left, right = node.operand(0).shape, node.operand(1).shape
    if node.opset < 7 and node.flag("broadcast") and "axis" in node.attributes:
        axis = node.attributes["axis"]
        if not 0 <= axis <= len(left) - len(right):
            raise unsupported(f"the shape {right} does not fit in {left} at the axis {axis}")
        right = (*right, *[1] * (len(left) - len(right) - axis))
    return [left, right]


def _arithmetic(node: Node) -> Value:
    shapes = _aligned_shapes(node)
    shape = bounded(np.broadcast_shapes(*shapes))
    for value in node.operands:
        if isinstance(value, Opaque):
            return Opaque(shape, value.error)
    if node.both_flow or (node.operator == "Div" and isinstance(node.operand(1), Flow)):
        return _deferred(shape, partial(_of_two, node, shapes[1], shape))
    side = node.side
    if not isinstance(node.operand(side), Flow):
        return _fold(node, shapes, shape)
    constant = node.floats(1 - side).reshape(shapes[1 - side])
    flow = Flow(node.flow(side).chain, shapes[side]).broadcast(shape)
    chain, constant = flow.chain, spread(constant, shape)
    match node.operator, side:
        case "Add", _:
            chain.add(constant)
        case "Mul", _:
            chain.multiply(constant)
        case "Sub", 0:
            chain.add(-constant)
        case "Sub", 1:
            chain.multiply(-1.0)
            chain.add(constant)
        case _:
            chain.divide(constant)
    return flow


def _deferred(shape: Shape, build: Callable[[], Flow]) -> Value:
    """A tensor that cannot be built is an error only once its values are used."""
    try:
        return build()
    except NetworkError as error:
        return Opaque(shape, error)


def _of_two(node: Node, aligned: Shape, shape: Shape) -> Flow:
    left, right = node.operand(0), node.operand(1)
    assert isinstance(right, Flow)
    if node.operator == "Mul" and left is right:
        return Flow(operations.activated(right.chain, "square"), shape)
    second = (
        Flow(reciprocal(right) if node.operator == "Div" else right.chain, aligned).broadcast(shape).chain
    )
    if not isinstance(left, Flow):
        return Flow(operations.scaled(second, spread(node.floats(0), shape), None), shape)
    first = node.chain(0, shape)
    if node.operator in ("Mul", "Div"):
        return Flow(operations.product(first, second), shape)
    shifted = node.operator == "Sub" and right.chain.width == 1 and right.log_sum_of is left
    scores = (left.scores or left.chain) if shifted else None
    return Flow(operations.weighted([first, second], [1, 1 if node.operator == "Add" else -1]), shape, scores)


def reciprocal(flow: Flow) -> Chain:
    if flow.root_of:
        return operations.inverse_root(flow.root_of)
    return operations.activated(operations.inverse_root(flow.chain), "square")


def _root(flow: Flow) -> Flow:
    chain = operations.product(flow.chain, operations.inverse_root(flow.chain))
    return Flow(chain, flow.shape, root_of=flow.chain)


_POWERS: dict[float, Callable[[Flow], Chain]] = {
    -1: reciprocal,
    -0.5: lambda flow: operations.inverse_root(flow.chain),
    1: lambda flow: flow.chain,
    2: lambda flow: operations.activated(flow.chain, "square"),
    3: lambda flow: operations.product(flow.chain, _POWERS[2](flow)),
    4: lambda flow: operations.activated(_POWERS[2](flow), "square"),
}


def _power(node: Node) -> Value:
    """Also Sqrt and Reciprocal."""
    value = node.operand(0)
    given = node.constant(1) if node.operator == "Pow" else np.array(0.5 if node.operator == "Sqrt" else -1.0)
    if given.size != 1 or (exponent := float(given.flat[0])) not in (*_POWERS, 0.5):
        raise unsupported("the exponent is not one of -1, -0.5, 0.5, 1, 2, 3 and 4")
    shape = np.broadcast_shapes(value.shape, given.shape)
    if isinstance(value, Opaque):
        return Opaque(shape, value.error)
    if isinstance(value, Flow):
        flow = replace(value, shape=shape)
        return _deferred(
            shape, lambda: _root(flow) if exponent == 0.5 else Flow(_POWERS[exponent](flow), shape)
        )
    rounding = {0.5: np.sqrt, -1: np.reciprocal, 2: np.square}  # Each is correctly rounded in any runtime.
    if value.dtype in (np.float32, np.float64) and exponent in rounding:
        return np.asarray(rounding[exponent](value)).reshape(shape)
    return _rounded(node, shape)


def _total(node: Node) -> Value:
    if not any(isinstance(value, Flow) for value in node.operands):
        return shape_only(node)
    shape = node.common_shape
    check_width(math.prod(shape) * len(node.operands))
    chains = [node.chain(index, shape) for index in range(len(node.operands))]
    total = operations.weighted(chains, np.ones(len(chains)))
    total.divide(len(chains) if node.operator == "Mean" else 1)
    return Flow(total, shape)


def _jumping(function: Callable[..., Any], node: Node) -> Value:
    """On constants it is worked out. On the input it may yet turn out to be part of an activation."""
    shape = node.common_shape
    if all(isinstance(value, np.ndarray) for value in node.operands):
        return np.asarray(function(*node.operands), node.constant(1).dtype if function is np.where else bool)
    cause = f"'{node.operator}' makes the network jump as its input changes, which is not supported"
    error = NetworkError(cause, remedy="State the switch in the problem, with 'a if c else b'.")
    return Opaque(shape, next((v.error for v in node.operands if isinstance(v, Opaque)), error))


def _fold(node: Node, shapes: list[Shape], shape: Shape) -> Value:
    """Arithmetic on two constants gives what a runtime gets: the result may go on to be an index."""
    left, right = (node.constant(index).reshape(shapes[index]) for index in (0, 1))
    if left.dtype != right.dtype:
        raise unsupported("its operands are of different types")
    operation = {"Add": np.add, "Sub": np.subtract, "Mul": np.multiply, "Div": np.divide}[node.operator]
    if left.dtype in (np.float32, np.float64):
        return np.asarray(operation(left, right))
    if node.operator == "Div" and left.dtype.kind == "i" and (left >= 0).all() and (right > 0).all():
        return np.asarray(left // right)  # As torch.chunk does with a size.
    # Runtimes differ in how they round 16-bit floats and negative quotients, so these must need no rounding.
    a, b = left.astype(np.float64), right.astype(np.float64)
    wide = np.asarray(operation(a, b))
    result = wide.astype(left.dtype)
    exact = (result == wide) & (np.maximum(abs(a), np.maximum(abs(b), abs(wide))) < 2**53)
    if node.operator == "Div":
        exact &= wide * b == a
    elif node.operator != "Mul":  # float64 holds every product that gets here, but not every sum.
        exact &= exact_sum(a, b if node.operator == "Add" else -b) is not None
    if left.dtype == BFLOAT16:
        exact &= wide.astype(np.float32).view(np.uint32) % 2**16 == 0
    return result if exact.all() else _rounded(node, shape)


def _rounded(node: Node, shape: Shape) -> Opaque:
    error = NetworkError(
        f"the graph computes a constant with {node.operator}, which would round",
        remedy="Compute the constant before exporting, and store the result in the model.",
    )
    return Opaque(shape, error)


def _neg(node: Node) -> Value:
    if not isinstance(node.operand(0), Flow):
        return np.asarray(-node.constant(0), node.constant(0).dtype)
    flow = node.flow()
    flow.chain.multiply(-1.0)
    return flow


def shape_only(node: Node) -> Value:
    value = node.operand(0)
    shape = node.common_shape
    if isinstance(value, Flow):
        return Opaque(shape, unsupported(f"the operator '{node.operator}' is not supported"))
    return Opaque(shape, value.error) if isinstance(value, Opaque) else _rounded(node, shape)


ARITHMETIC_OPERATORS = {
    **{
        name: Operator(partial(_jumping, function))
        for name, function in (
            ("Equal", np.equal),
            ("Greater", np.greater),
            ("GreaterOrEqual", np.greater_equal),
            ("Less", np.less),
            ("LessOrEqual", np.less_equal),
            ("Where", np.where),
        )
    },
    **dict.fromkeys(("Pow", "Sqrt", "Reciprocal"), Operator(_power)),
    **dict.fromkeys(("Sum", "Mean"), Operator(_total)),
    **dict.fromkeys(("Add", "Sub", "Mul", "Div"), Operator(_arithmetic, ("axis", "broadcast"))),
    "Log": Operator(shape_only),
    "Neg": Operator(_neg),
}
