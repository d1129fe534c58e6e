"""ONNX models: the part of the graph that one output depends on, followed from the input."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import AttributeProto, GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto

from reach.errors import NetworkError, suggestion
from reach.networks.chain import Chain
from reach.networks.limits import MAX_NODES, MAX_WEIGHTS
from reach.networks.messages import counted, located, quoted
from reach.networks.network import Network
from reach.networks.onnx.operators import OPERATORS
from reach.networks.onnx.tensors import Tensors, type_name
from reach.networks.onnx.values import SIMPLIFY, Flow, Node, Opaque, Value, unsupported
from reach.networks.onnx.wire import parse_model

_DOMAINS = ("", "ai.onnx")
_OLDEST_OPSET = 6
_REAL_TYPES = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16, TensorProto.BFLOAT16)
_MAX_WORK = 8 * MAX_WEIGHTS
_AGAIN = "Export the model again."
_CHOOSING = ("ArgMax", "ArgMin", "Softmax", "LogSoftmax", "ReduceLogSumExp")
_ADVICE = {
    "BatchNormalization": "Fold it into the layer before it (torch.nn.utils.fuse_linear_bn_eval).",
    **dict.fromkeys(
        ("RandomNormal", "RandomNormalLike", "RandomUniformLike", "Multinomial"),
        "Export the deterministic policy.",
    ),
}


def parse_onnx(data: bytes, name: str, output: str | None, folder: Path | None) -> Network:
    model = parse_model(data)
    graph, opset = model.graph, _opset(model)
    if max(map(len, (graph.node, graph.initializer, graph.input, graph.output))) > MAX_NODES:
        raise unsupported(f"the graph has more operators or tensors than the limit of {MAX_NODES}")
    target = _target(graph, output)
    nodes, sources = _needed(graph, target)
    tensors = Tensors(folder)
    values = _sources(graph, sources, tensors)
    overridden = {function.name for function in model.functions if function.domain in _DOMAINS}
    work = 0
    for node in nodes:
        where = f"{quoted(node.op_type)[1:-1]} node {quoted(node.name or node.output[0])}"
        with located(where=where), np.errstate(all="ignore"):
            if node.domain not in _DOMAINS or node.op_type not in OPERATORS or node.op_type in overridden:
                raise _unknown_operator(node, nodes)
            values[node.output[0]] = value = _apply(node, opset, values, tensors)
            if isinstance(value, Opaque) and not value.error.where:
                value.error.where = where
            work += value.chain.work if isinstance(value, Flow) else math.prod(value.shape)
            if work > _MAX_WORK:
                raise unsupported(f"the graph builds more numbers than the limit of {_MAX_WORK:,}")
    result = _lookup(values, target)
    if isinstance(result, Opaque):
        raise result.error
    if not isinstance(result, Flow):
        raise unsupported(f"the output {quoted(target)} does not depend on the input")
    return Network(result.chain.layers(), name)


def _opset(model: ModelProto) -> int:
    versions = {entry.version for entry in model.opset_import if entry.domain in _DOMAINS}
    if len(versions) != 1 or not model.graph.output:
        raise NetworkError(
            "the ONNX model is truncated or damaged: it lacks an output or a single opset", remedy=_AGAIN
        )
    opset, newest = versions.pop(), onnx.defs.onnx_opset_version()
    if not _OLDEST_OPSET <= opset <= newest:
        raise NetworkError(
            f"opset {opset} is not supported",
            remedy=f"Export with an opset from {_OLDEST_OPSET} to {newest}; a newer onnx package knows more.",
        )
    return int(opset)


def _target(graph: GraphProto, output: str | None) -> str:
    names = [value.name for value in graph.output]
    if output is None and len(names) > 1:
        raise NetworkError(
            f"the model has {len(names)} outputs: {', '.join(map(quoted, names[:8]))}",
            remedy="Name the one that the controller acts on, with the option 'output'.",
        )
    if output is None:
        return names[0]
    if output not in names and not any(output in node.output for node in graph.node):
        raise NetworkError(
            f"the model has no output {quoted(output)}",
            remedy=suggestion(output, (quoted(name)[1:-1] for name in names[:8])),
        )
    return output


def _needed(graph: GraphProto, target: str) -> tuple[list[NodeProto], set[str]]:
    """The nodes that the target depends on, in order, and every tensor that they read."""
    defined = [tensor.name for tensor in graph.initializer]
    defined += {value.name for value in graph.input} - set(defined)
    defined += [name for node in graph.node for name in node.output if name]
    if len(set(defined)) != len(defined):
        raise NetworkError("the graph defines a tensor twice", remedy=_AGAIN)
    needed, nodes = {target}, []
    for node in reversed(graph.node):
        if any(name in needed for name in node.output if name):
            nodes.append(node)
            needed.update(node.input)
    return nodes[::-1], needed


def _sources(graph: GraphProto, needed: set[str], tensors: Tensors) -> dict[str, Value]:
    values: dict[str, Value] = {}
    total = 0
    for tensor in graph.initializer:
        if tensor.name in needed:
            values[tensor.name] = array = tensors.read(tensor)
            total += array.size
            # Many tensors may name the same external bytes.
            if total > 2 * MAX_WEIGHTS:
                raise unsupported(f"the model has more weights than the limit of {MAX_WEIGHTS:,}")
    inputs = [value for value in graph.input if value.name in needed and value.name not in values]
    if len(inputs) != 1:
        names = "".join(f" {quoted(value.name)}" for value in inputs[:8])
        raise NetworkError(
            f"the output depends on {counted(len(inputs), 'input')}{names}",
            remedy="Export a model that takes all its observations as one vector.",
        )
    with located(where=f"input {quoted(inputs[0].name)}"):
        values[inputs[0].name] = _input_flow(inputs[0])
    return values


def _input_flow(value: ValueInfoProto) -> Flow:
    tensor = value.type.tensor_type
    if tensor.elem_type not in _REAL_TYPES:
        raise unsupported(f"its type is {type_name(tensor.elem_type)}, not floating point")
    sizes = [dimension.dim_value for dimension in tensor.shape.dim]
    if max(sizes, default=0) < 1 or len(sizes) > 8:
        raise NetworkError(
            "it has no fixed size, or more than 8 axes",
            remedy="Export the model with an input of (1, inputs).",
        )
    shape = tuple(max(size, 1) for size in sizes)  # A symbolic size is the batch's.
    return Flow(Chain(math.prod(shape)), shape)


def _apply(node: NodeProto, opset: int, values: dict[str, Value], tensors: Tensors) -> Value:
    if not onnx.defs.has(node.op_type, opset):
        raise NetworkError(f"the operator does not exist in opset {opset}", remedy=_AGAIN)
    schema: Any = onnx.defs.get_schema(node.op_type, opset)
    operator = OPERATORS[node.op_type]
    if not schema.min_input <= len(node.input) <= schema.max_input or len(node.output) > schema.max_output:
        raise NetworkError(f"its number of operands or results is wrong for opset {opset}", remedy=_AGAIN)
    attributes: dict[str, Any] = {}
    for attribute in node.attribute:
        label, specified = quoted(attribute.name), schema.attributes.get(attribute.name)
        if specified is None:
            raise NetworkError(f"the attribute {label} is not in opset {opset}", remedy=_AGAIN)
        if attribute.type != int(specified.type) or attribute.ref_attr_name or attribute.name in attributes:
            raise NetworkError(f"the attribute {label} has the wrong type, or is given twice", remedy=_AGAIN)
        if attribute.name not in operator.attributes:
            raise unsupported(f"the attribute {label} is not supported")
        value = onnx.helper.get_attribute_value(attribute)
        attributes[attribute.name] = tensors.read(value) if attribute.type == AttributeProto.TENSOR else value
    for key, specified in schema.attributes.items():
        if specified.required and key not in attributes:
            raise NetworkError(f"the attribute '{key}' is missing", remedy=_AGAIN)
    operands = tuple(_lookup(values, name) if name else None for name in node.input)
    try:
        return operator.apply(Node(node.op_type, opset, operands, attributes))
    except (ValueError, IndexError, TypeError, OverflowError):
        # NumPy follows ONNX's rules for shapes and axes, so what it refuses is wrong in the model.
        shapes = ", ".join(str(value.shape) for value in operands[:5] if value is not None)
        raise NetworkError(
            f"its attributes and the shapes of its operands, {shapes}, do not fit together", remedy=_AGAIN
        ) from None


def _lookup(values: dict[str, Value], name: str) -> Value:
    if name not in values:
        raise unsupported(
            f"{quoted(name)} is not an input, a dense constant or an earlier node's first result"
        )
    return values[name]


def _unknown_operator(node: NodeProto, nodes: list[NodeProto]) -> NetworkError:
    name = node.op_type if node.domain in _DOMAINS else f"{node.domain}.{node.op_type}"
    message = f"the operator {quoted(name)} is not supported"
    if name not in _CHOOSING or not node.input:
        return NetworkError(message, remedy=_ADVICE.get(name, SIMPLIFY))
    later = {each.op_type for each in nodes if each is not node}
    if name not in ("ArgMax", "ArgMin") and "ArgMax" in later:
        message += ", nor is the 'ArgMax' after it"
    choice = "argmin" if "ArgMin" in {name, *later} else "argmax"
    return NetworkError(
        message,
        remedy=f"If the model only picks an action from here on, take the scores instead: set 'output' to "
        f'{quoted(node.input[0], 200)}, or export them alone, and use choose = "{choice}".',
    )
