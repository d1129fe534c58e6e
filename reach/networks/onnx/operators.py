"""ONNX operators that compute: dense layers, arithmetic, and activations."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.activations import ACTIVATIONS, Activation
from reach.networks.chain import COMPOSITES, Chain
from reach.networks.exact import exact_product, exact_sum
from reach.networks.graph import operations
from reach.networks.limits import check_width
from reach.networks.onnx.reductions import AXIS_OPERATORS
from reach.networks.onnx.shapes import SHAPE_OPERATORS
from reach.networks.onnx.tensors import BFLOAT16
from reach.networks.onnx.values import Flow, Node, Opaque, Operator, Shape, Value, bounded, unsupported


def _spread(constant: Floats, shape: Shape) -> Floats:
    return np.broadcast_to(constant, shape).ravel()


def _side(node: Node) -> int:
    """Which of the first two operands depends on the input."""
    return 1 if isinstance(node.operand(0), np.ndarray) else 0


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


def _both_flow(node: Node) -> bool:
    return isinstance(node.operand(0), Flow) and isinstance(node.operand(1), Flow)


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
    if _both_flow(node):
        return _inner_products(node)
    side = _side(node)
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
    side = _side(node)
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
        bias = _spread(node.floats(2), shape)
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
    if _both_flow(node) or (node.operator == "Div" and isinstance(node.operand(1), Flow)):
        return _deferred(shape, partial(_of_two, node, shapes[1], shape))
    side = _side(node)
    if not isinstance(node.operand(side), Flow):
        return _fold(node, shapes, shape)
    constant = node.floats(1 - side).reshape(shapes[1 - side])
    flow = Flow(node.flow(side).chain, shapes[side]).broadcast(shape)
    chain, constant = flow.chain, _spread(constant, shape)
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
        Flow(_reciprocal(right) if node.operator == "Div" else right.chain, aligned).broadcast(shape).chain
    )
    if not isinstance(left, Flow):
        return Flow(operations.scaled(second, _spread(node.floats(0), shape), None), shape)
    first = node.chain(0, shape)
    if node.operator in ("Mul", "Div"):
        return Flow(operations.product(first, second), shape)
    shifted = node.operator == "Sub" and right.chain.width == 1 and right.log_sum_of is left
    scores = (left.scores or left.chain) if shifted else None
    return Flow(operations.weighted([first, second], [1, 1 if node.operator == "Add" else -1]), shape, scores)


def _reciprocal(flow: Flow) -> Chain:
    if flow.root_of:
        return operations.inverse_root(flow.root_of)
    return operations.activated(operations.inverse_root(flow.chain), "square")


def _root(flow: Flow) -> Flow:
    chain = operations.product(flow.chain, operations.inverse_root(flow.chain))
    return Flow(chain, flow.shape, root_of=flow.chain)


_POWERS: dict[float, Callable[[Flow], Chain]] = {
    -1: _reciprocal,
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
        return _shape_only(node)
    shape = _common_shape(node)
    check_width(math.prod(shape) * len(node.operands))
    chains = [node.chain(index, shape) for index in range(len(node.operands))]
    total = operations.weighted(chains, np.ones(len(chains)))
    total.divide(len(chains) if node.operator == "Mean" else 1)
    return Flow(total, shape)


def _common_shape(node: Node) -> Shape:
    return bounded(np.broadcast_shapes(*(node.operand(k).shape for k in range(len(node.operands)))))


def _jumping(function: Callable[..., Any], node: Node) -> Value:
    """On constants it is worked out. On the input it may yet turn out to be part of an activation."""
    shape = _common_shape(node)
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
    # Runtimes differ in how they round 16-bit floats and integers, so these must need no rounding.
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


def _shape_only(node: Node) -> Value:
    value = node.operand(0)
    shape = _common_shape(node)
    if isinstance(value, Flow):
        return Opaque(shape, unsupported(f"the operator '{node.operator}' is not supported"))
    return Opaque(shape, value.error) if isinstance(value, Opaque) else _rounded(node, shape)


def _fixed(node: Node, name: str, *parameters: float) -> Value:
    if not isinstance(node.operand(0), Flow):
        return _shape_only(node)
    return Flow(operations.activated(node.flow().chain, name, *parameters), node.operand(0).shape)


def _with_two(name: str, **defaults: float) -> Operator:
    def apply(node: Node) -> Value:
        return _fixed(
            node, name, *(node.attributes.get(k, float(np.float32(x))) for k, x in defaults.items())
        )

    return Operator(apply, tuple(defaults))


def _gelu(node: Node) -> Value:
    names = {b"none": "gelu", b"tanh": "gelu_tanh"}
    if (form := node.attributes.get("approximate", b"none")) not in names:
        raise unsupported("its attribute 'approximate' is neither none nor tanh")
    return _fixed(node, names[form])


def _softsign(node: Node) -> Value:
    flow = node.flow()
    size = Flow(
        operations.scaled(operations.activated(flow.chain, "leaky_relu", -1.0), None, 1.0), flow.shape
    )
    ratio = operations.product(flow.chain, _reciprocal(size))
    return Flow(operations.activated(ratio, "clip", -1.0, 1.0), flow.shape)


def _activation(activation: Activation, node: Node) -> Value:
    values: list[Any] = [node.attributes.get(each.onnx, each.default) for each in activation.parameters]
    return _fixed(node, activation.name, *values)


def _prelu(node: Node) -> Value:
    flow, slope = node.flow(), node.floats(1)
    if node.opset < 7 and slope.size > 1 and len(flow.shape) > 2:
        raise unsupported("before opset 7 the axis of the slopes is not specified")
    flow.chain.activate("leaky_relu", _spread(slope, flow.shape))
    return flow


def _clip(node: Node) -> Value:
    flow = node.flow()
    lower = node.floats(1).reshape(()) if node.has(1) else node.attributes.get("min", -np.inf)
    upper = node.floats(2).reshape(()) if node.has(2) else node.attributes.get("max", np.inf)
    flow.chain.activate("clip", lower, upper)
    return flow


def _extreme(node: Node) -> Value:
    """Max or Min. With a constant it is a clip, whose ends may differ from one value to the next."""
    side = next((index for index, value in enumerate(node.operands) if not isinstance(value, np.ndarray)), 0)
    flow = node.flow(side)
    if len(node.operands) > 2 or (len(node.operands) == 2 and _both_flow(node)):
        shape, sign = _common_shape(node), 1.0 if node.operator == "Max" else -1.0
        chains = (node.chain(index, shape) for index in range(len(node.operands)))
        return Flow(reduce(partial(operations.larger, sign=sign), chains), shape)
    if len(node.operands) == 2:
        constant = node.floats(1 - side)
        flow = flow.broadcast(constant.shape)
        end = _spread(constant, flow.shape)
        ends = (end, np.inf) if node.operator == "Max" else (-np.inf, end)
        flow.chain.activate("clip", *ends)
    return flow


# Later entries win, so an activation whose operator needs a rule of its own gets that rule.
OPERATORS: dict[str, Operator] = {
    **{
        each.onnx: Operator(partial(_activation, each), tuple(p.onnx for p in each.parameters))
        for each in ACTIVATIONS.values()
        if each.onnx
    },
    **SHAPE_OPERATORS,
    **AXIS_OPERATORS,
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
    **dict.fromkeys(("Max", "Min"), Operator(_extreme)),
    "Abs": Operator(lambda node: _fixed(node, "leaky_relu", -1.0)),
    "Gelu": Operator(_gelu, ("approximate",)),
    "HardSigmoid": _with_two("hard_sigmoid", alpha=0.2, beta=0.5),
    "Log": Operator(_shape_only),
    "Selu": _with_two("selu", alpha=COMPOSITES["selu"][0], gamma=COMPOSITES["selu"][1]),
    "Softsign": Operator(_softsign),
    "Clip": Operator(_clip, ("min", "max")),
    "Conv": Operator(_conv, ("auto_pad", "dilations", "group", "kernel_shape", "pads", "strides")),
    "Gemm": Operator(_gemm, ("alpha", "beta", "transA", "transB", "broadcast")),
    "MatMul": Operator(_matmul),
    "Neg": Operator(_neg),
    "PRelu": Operator(_prelu),
}
