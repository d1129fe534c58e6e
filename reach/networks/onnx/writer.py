"""A network as an ONNX model. It is in float64, since float32 would change the weights."""

from __future__ import annotations

from typing import Any

import numpy as np
from onnx import NodeProto, TensorProto, helper, numpy_helper

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.activations import ACTIVATIONS
from reach.networks.layer import Layer, is_identity
from reach.networks.network import Network

_OPSET = 17
_IR_VERSION = 8


class _Graph:
    def __init__(self) -> None:
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    def add(self, operator: str, *constants: Floats, **attributes: Any) -> None:
        """Apply an operator to the last result and these constants."""
        name = f"{operator.lower()}_{len(self.nodes)}"
        tensors = [numpy_helper.from_array(array, f"{name}_{index}") for index, array in enumerate(constants)]
        operands = [self.nodes[-1].output[0] if self.nodes else "input", *(each.name for each in tensors)]
        self.nodes.append(helper.make_node(operator, operands, [name], name, **attributes))
        self.constants += tensors


def encode_onnx(network: Network) -> bytes:
    graph = _Graph()
    for layer in network.layers:
        if not is_identity(layer.weights):
            graph.add("Gemm", layer.weights, layer.bias, transB=1)
        elif layer.bias.any():
            graph.add("Add", layer.bias)
        if layer.divisor is not None:
            graph.add("Div", layer.divisor)
        _activate(graph, layer)
    if not graph.nodes:
        graph.add("Identity")
    graph.nodes[-1].output[0] = "output"
    source = helper.make_tensor_value_info("input", TensorProto.DOUBLE, ["batch", network.input_size])
    result = helper.make_tensor_value_info("output", TensorProto.DOUBLE, ["batch", network.output_size])
    model = helper.make_model(
        helper.make_graph(graph.nodes, "network", [source], [result], graph.constants),
        producer_name="cellreach",
        ir_version=_IR_VERSION,
        opset_imports=[helper.make_opsetid("", _OPSET)],
    )
    return bytes(model.SerializeToString())


def _activate(graph: _Graph, layer: Layer) -> None:
    # LeakyRelu has one float32 slope and Clip one pair of ends; these forms take a float64 for each neuron.
    if layer.parameters is None:
        if layer.activation != "linear":
            graph.add(ACTIVATIONS[layer.activation].onnx)
    elif layer.activation == "leaky_relu":
        graph.add("PRelu", layer.parameters[0])
    elif layer.activation == "clip":
        for operator, ends in zip(("Max", "Min"), layer.parameters, strict=True):
            if np.isfinite(ends).any():
                graph.add(operator, ends)
    else:
        raise NetworkError(
            f"the parameters of '{layer.activation}' cannot be written as ONNX",
            remedy="Use Network.to_plain.",
        )
