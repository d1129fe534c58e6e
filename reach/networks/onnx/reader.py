"""ONNX models: the part of the graph that one output depends on, followed from the input."""

from __future__ import annotations

import math
from dataclasses import replace
from graphlib import CycleError, TopologicalSorter
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import AttributeProto, GraphProto, ModelProto, NodeProto, TensorProto, ValueInfoProto

from reach.errors import NetworkError, suggestion
from reach.networks.chain import Chain
from reach.networks.limits import MAX_NODES, MAX_WEIGHTS, check_width
from reach.networks.messages import counted, located, quoted
from reach.networks.network import Network
from reach.networks.onnx.learning import LEARNING_OPERATORS
from reach.networks.onnx.operators import OPERATORS
from reach.networks.onnx.spelled import Spellings
from reach.networks.onnx.tensors import Tensors, type_name
from reach.networks.onnx.values import SIMPLIFY, Flow, Node, Opaque, Operator, Shape, Value, unsupported
from reach.networks.onnx.wire import parse_model

_DOMAINS = ("", "ai.onnx")
_OLDEST_OPSET = 6
_REAL_TYPES = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16, TensorProto.BFLOAT16)
_MAX_WORK = 8 * MAX_WEIGHTS
_MAX_INPUTS = 64
_AGAIN = "Export the model again."
_LEARNING = "ai.onnx.ml"
_CLASSIFIERS = (["output_label", "output_probability"], ["label", "probabilities"])
_PRECISIONS = {TensorProto.FLOAT: np.float32, TensorProto.DOUBLE: np.float64}
_ADVICE = {
    **dict.fromkeys(
        (
            "RandomNormal",
            "RandomNormalLike",
            "RandomUniform",
            "RandomUniformLike",
            "Multinomial",
            "Bernoulli",
        ),
        "Export the deterministic policy.",
    ),
    **dict.fromkeys(
        ("LSTM", "GRU", "RNN", "Loop", "Scan"),
        "A network here keeps no memory between steps: export a feed-forward policy.",
    ),
}


def parse_onnx(data: bytes, name: str, output: str | None, folder: Path | None) -> Network:
    model = parse_model(data)
    graph, opset = model.graph, _opset(model)
    if max(map(len, (graph.node, graph.initializer, graph.input, graph.output))) > MAX_NODES:
        raise unsupported(f"the graph has more operators or tensors than the limit of {MAX_NODES}")
    target = _target(graph, output)
    nodes, sources = _needed(graph, target)
    tensors, spellings = Tensors(folder), Spellings()
    values, precision = _sources(graph, sources, tensors)
    overridden = {function.name for function in model.functions if function.domain in (*_DOMAINS, _LEARNING)}
    work = 0
    for proto in nodes:
        where = f"{quoted(proto.op_type)[1:-1]} node {quoted(proto.name or proto.output[0])}"
        with located(where=where), np.errstate(all="ignore"):
            known = (
                OPERATORS
                if proto.domain in _DOMAINS
                else LEARNING_OPERATORS
                if proto.domain == _LEARNING
                else {}
            )
            if proto.op_type not in known or proto.op_type in overridden:
                raise _unknown_operator(proto)
            node = replace(_node(proto, known[proto.op_type], opset, values, tensors), precision=precision)
            for result, value in zip(proto.output, _apply(known[proto.op_type], node), strict=False):
                values[result] = value
                if isinstance(value, Opaque) and not value.error.where:
                    value.error.where = where
                work += value.chain.work if isinstance(value, Flow) else math.prod(value.shape)
            if work > _MAX_WORK:
                raise unsupported(f"the graph builds more numbers than the limit of {_MAX_WORK:,}")
            spellings.follow(node, proto.input, proto.output[0], values)
    return _network(_lookup(values, target), target, name)


def _network(result: Value, target: str, name: str) -> Network:
    if isinstance(result, Opaque):
        if result.choice is None:
            raise result.error
        return Network(result.choice[0].layers(), name, picks=result.choice[1])
    if not isinstance(result, Flow):
        raise unsupported(f"the output {quoted(target)} does not depend on the input")
    scores = Network(result.scores.layers(), name) if result.scores else None
    return Network(result.chain.layers(), name, scores=scores)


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
    # A scikit-learn classifier gives its label, and then the probabilities of which that is the largest.
    if output is None and names in _CLASSIFIERS and any(node.domain == _LEARNING for node in graph.node):
        return names[1]
    if output is None and len(names) > 1:
        raise NetworkError(
            f"the model has {len(names)} outputs: {', '.join(map(quoted, names[:8]))}",
            remedy="Name the one that the controller acts on, with --output-name, or with 'output' under "
            "[controller].",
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
    makers = {name: place for place, node in enumerate(graph.node) for name in node.output if name}
    needed, waiting, reads = {target}, [target], {}
    while waiting:
        if (place := makers.get(waiting.pop())) is not None and place not in reads:
            operands = graph.node[place].input
            reads[place] = {makers[name] for name in operands if name in makers}
            needed.update(operands)
            waiting += operands
    try:
        order = list(TopologicalSorter(reads).static_order())
    except CycleError as error:
        node = graph.node[error.args[1][0]]
        raise NetworkError(
            f"the graph has a cycle, through the node {quoted(node.name or node.output[0])}",
            remedy="Export a feed-forward network.",
        ) from None
    in_order = all(other < place for place, others in reads.items() for other in others)
    return [graph.node[place] for place in (sorted(order) if in_order else order)], needed


def _sources(graph: GraphProto, needed: set[str], tensors: Tensors) -> tuple[dict[str, Value], Any]:
    """The constants and the inputs, which are joined in the model's order; and the inputs' type."""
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
    if not 0 < len(inputs) <= _MAX_INPUTS:
        raise NetworkError(
            f"the output depends on {counted(len(inputs), 'input')}",
            remedy=f"Export a model that takes its observations as 1 to {_MAX_INPUTS} inputs.",
        )
    shapes = {}
    for value in inputs:
        with located(where=f"input {quoted(value.name)}"):
            shapes[value.name] = _input_shape(value, len(inputs) > 1)
            check_width(math.prod(shapes[value.name]))
    total, start = sum(map(math.prod, shapes.values())), 0
    whole = Flow(Chain(total), (total,))
    for name, shape in shapes.items():
        values[name] = whole.select(start + np.arange(math.prod(shape)).reshape(shape))
        start += math.prod(shape)
    return values, _PRECISIONS.get(inputs[0].type.tensor_type.elem_type)


def _input_shape(value: ValueInfoProto, among_several: bool) -> Shape:
    tensor = value.type.tensor_type
    if tensor.elem_type not in _REAL_TYPES:
        raise unsupported(f"its type is {type_name(tensor.elem_type)}, not floating point")
    sizes = [dimension.dim_value for dimension in tensor.shape.dim]
    if (max(sizes, default=0) < 1 and not among_several) or not tensor.HasField("shape") or len(sizes) > 8:
        raise NetworkError(
            "it has no fixed size, or more than 8 axes",
            remedy="Export the model with an input of (1, inputs).",
        )
    return tuple(max(size, 1) for size in sizes)  # A symbolic size is the batch's.


def _node(
    node: NodeProto, operator: Operator, opset: int, values: dict[str, Value], tensors: Tensors
) -> Node:
    version = (1, _LEARNING) if node.domain == _LEARNING else (opset, "")  # Those few have not changed.
    if not onnx.defs.has(node.op_type, *version):
        raise NetworkError(f"the operator does not exist in opset {opset}", remedy=_AGAIN)
    schema: Any = onnx.defs.get_schema(node.op_type, *version)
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
    return Node(node.op_type, opset, operands, attributes, len(node.output))


def _apply(operator: Operator, node: Node) -> list[Value]:
    try:
        result = operator.apply(node)
        return result if isinstance(result, list) else [result]
    except (ValueError, IndexError, TypeError, OverflowError, ZeroDivisionError):
        # NumPy follows ONNX's rules for shapes and axes, so what it refuses is wrong in the model.
        shapes = ", ".join(str(value.shape) for value in node.operands[:5] if value is not None)
        raise NetworkError(
            f"its attributes and the shapes of its operands, {shapes}, do not fit together", remedy=_AGAIN
        ) from None


def _lookup(values: dict[str, Value], name: str) -> Value:
    if name not in values:
        raise unsupported(
            f"{quoted(name)} is not an input, a dense constant or an earlier node's first result"
        )
    return values[name]


def _unknown_operator(node: NodeProto) -> NetworkError:
    name = node.op_type if node.domain in _DOMAINS else f"{node.domain}.{node.op_type}"
    return NetworkError(f"the operator {quoted(name)} is not supported", remedy=_ADVICE.get(name, SIMPLIFY))
