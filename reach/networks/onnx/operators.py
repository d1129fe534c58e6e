"""The table of ONNX's operators, and the rules of those that are activations."""

from __future__ import annotations

from functools import partial, reduce
from typing import Any

import numpy as np

from reach.networks.activations import ACTIVATIONS, Activation
from reach.networks.chain import COMPOSITES
from reach.networks.graph import operations
from reach.networks.onnx.arithmetic import ARITHMETIC_OPERATORS, reciprocal, shape_only
from reach.networks.onnx.dense import DENSE_OPERATORS
from reach.networks.onnx.reductions import AXIS_OPERATORS
from reach.networks.onnx.shapes import SHAPE_OPERATORS
from reach.networks.onnx.values import (
    Flow,
    Node,
    Operator,
    Value,
    spread,
    unsupported,
)


def _fixed(node: Node, name: str, *parameters: float) -> Value:
    if not isinstance(node.operand(0), Flow):
        return shape_only(node)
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
    ratio = operations.product(flow.chain, reciprocal(size))
    return Flow(operations.activated(ratio, "clip", -1.0, 1.0), flow.shape)


def _activation(activation: Activation, node: Node) -> Value:
    values: list[Any] = [node.attributes.get(each.onnx, each.default) for each in activation.parameters]
    return _fixed(node, activation.name, *values)


def _prelu(node: Node) -> Value:
    flow, slope = node.flow(), node.floats(1)
    if node.opset < 7 and slope.size > 1 and len(flow.shape) > 2:
        raise unsupported("before opset 7 the axis of the slopes is not specified")
    flow.chain.activate("leaky_relu", spread(slope, flow.shape))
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
    if len(node.operands) > 2 or (len(node.operands) == 2 and node.both_flow):
        shape, sign = node.common_shape, 1.0 if node.operator == "Max" else -1.0
        chains = (node.chain(index, shape) for index in range(len(node.operands)))
        return Flow(reduce(partial(operations.larger, sign=sign), chains), shape)
    if len(node.operands) == 2:
        constant = node.floats(1 - side)
        flow = flow.broadcast(constant.shape)
        end = spread(constant, flow.shape)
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
    **DENSE_OPERATORS,
    **ARITHMETIC_OPERATORS,
    **dict.fromkeys(("Max", "Min"), Operator(_extreme)),
    "Abs": Operator(lambda node: _fixed(node, "leaky_relu", -1.0)),
    "Gelu": Operator(_gelu, ("approximate",)),
    "HardSigmoid": _with_two("hard_sigmoid", alpha=0.2, beta=0.5),
    "Selu": _with_two("selu", alpha=COMPOSITES["selu"][0], gamma=COMPOSITES["selu"][1]),
    "Softsign": Operator(_softsign),
    "Clip": Operator(_clip, ("min", "max")),
    "PRelu": Operator(_prelu),
}
