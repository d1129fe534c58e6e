"""A network as an ONNX model. It is in float64, since float32 would change the weights."""

from __future__ import annotations

from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

from reach.networks.activations import ACTIVATIONS, BY_CODE, GELU_TANH32
from reach.networks.layer import is_identity
from reach.networks.network import Network

_OPSET, _IR_VERSION = 17, 8
_OPSET_OF_GELU, _ITS_IR_VERSION = 20, 9


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    @property
    def last(self) -> str:
        return self.nodes[-1].output[0] if self.nodes else "input"

    def add(self, operator: str, *others: Any, first: str | None = None, **attributes: Any) -> str:
        """Apply an operator to the last result, or to `first`, and to these constants or results."""
        name, operands = f"{operator.lower()}_{len(self.nodes)}", [first or self.last]
        for index, other in enumerate(others):
            operands.append(other if isinstance(other, str) else f"{name}_{index}")
            if not isinstance(other, str):
                self.constants.append(numpy_helper.from_array(np.asarray(other), operands[-1]))
        self.nodes.append(helper.make_node(operator, operands, [name], name, **attributes))
        return name


def encode_onnx(network: Network) -> bytes:
    graph = _Graph()
    for layer in network.layers:
        if not is_identity(layer.weights):
            graph.add("Gemm", layer.weights, layer.bias, transB=1)
        elif layer.bias.any():
            graph.add("Add", layer.bias)
        if layer.divisor is not None:
            graph.add("Div", layer.divisor)
        _activate(graph, layer.activation, layer.parameters)
    if not graph.nodes:
        graph.add("Identity")
    graph.nodes[-1].output[0] = "output"
    source = helper.make_tensor_value_info("input", TensorProto.DOUBLE, ["batch", network.input_size])
    result = helper.make_tensor_value_info("output", TensorProto.DOUBLE, ["batch", network.output_size])
    newer = any(node.op_type in ("Gelu", "Mish") for node in graph.nodes)
    model = helper.make_model(
        helper.make_graph(graph.nodes, "network", [source], [result], graph.constants),
        producer_name="cellreach",
        ir_version=_ITS_IR_VERSION if newer else _IR_VERSION,
        opset_imports=[helper.make_opsetid("", _OPSET_OF_GELU if newer else _OPSET)],
    )
    return bytes(model.SerializeToString())


def _activate(graph: _Graph, name: str, parameters: Any) -> None:
    """An attribute is one float32, so a parameter is written as a constant, a float64 for each neuron."""
    x = graph.last
    if name == "leaky_relu":
        graph.add("PRelu", parameters[0])
    elif name == "clip":
        for operator, ends in zip(("Max", "Min"), parameters, strict=True):
            if np.isfinite(ends).any():
                graph.add(operator, ends)
    elif name == "elu" and (parameters[0] == float(np.float32(parameters[0, 0]))).all():
        graph.add("Elu", alpha=float(parameters[0, 0]))
    elif name == "elu":
        graph.add("Elu")
        graph.add("PRelu", parameters[0])
    elif name in ("gelu", "gelu_tanh"):
        graph.add("Gelu", approximate="none" if name == "gelu" else "tanh")
    elif name in ("erf_gate", "gelu_tanh32"):
        if name == "gelu_tanh32":
            graph.add("Pow", 3.0)
            graph.add("Mul", GELU_TANH32[1])
            graph.add("Add", x)
            graph.add("Mul", GELU_TANH32[0])
        graph.add("Erf" if name == "erf_gate" else "Tanh")
        graph.add("Add", 1.0)
        graph.add("Mul", 0.5)
        graph.add("Mul", x)
    elif name == "softplus20":
        smooth = graph.add("Softplus")
        graph.add("Greater", 20.0, first=x)
        graph.add("Where", x, smooth)
    elif name in ("silu", "square"):
        graph.add("Mul", graph.add("Sigmoid") if name == "silu" else x, first=x)
    elif name == "rsqrt":
        graph.add("Max", parameters[0])
        graph.add("Sqrt")
        graph.add("Reciprocal")
    elif name == "mixed":
        parts = []
        for code in np.unique(parameters[0]):
            graph.add("Gather", own := np.flatnonzero(parameters[0] == code), first=x, axis=1)
            _activate(graph, BY_CODE[int(code)].name, parameters[1:, own])
            parts.append(graph.last)
        graph.add("Concat", *parts[1:], first=parts[0], axis=1)
        graph.add("Gather", np.argsort(np.argsort(parameters[0], kind="stable")), axis=1)
    elif name != "linear":
        graph.add(str(ACTIVATIONS[name].onnx))
