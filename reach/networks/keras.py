"""Keras models of dense layers, in .h5 and .keras files."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError, suggestion
from reach.networks.chain import Chain
from reach.networks.containers.archive import ZIP, Archive
from reach.networks.containers.documents import json_object
from reach.networks.containers.hdf5 import Hdf5, text_of
from reach.networks.graph import operations
from reach.networks.layer import Layer, as_floats, as_matrix
from reach.networks.limits import check_size
from reach.networks.messages import damaged, located, quoted
from reach.networks.network import Network

Config = dict[str, Any]

_EXPORT = "export the model with model.export('model.onnx', format='onnx') or with tf2onnx"
_SAME_NAME = "linear relu tanh sigmoid elu selu gelu silu softplus mish hard_sigmoid hard_swish"
_ACTIVATIONS: dict[str, tuple[Any, ...]] = {
    **{name: (name,) for name in _SAME_NAME.split()},
    "swish": ("silu",),
    "hard_silu": ("hard_swish",),
    "hard_tanh": ("clip", -1.0, 1.0),
    "exponential": ("exp",),
    "relu6": ("clip", 0.0, 6.0),
    "leaky_relu": ("leaky_relu", 0.2),
}
_OPERATIONS = ("Add", "Subtract", "Multiply", "Maximum", "Minimum", "Concatenate")
_EPSILON = 1e-7


class _Result(NamedTuple):
    chain: Chain
    scores: Chain | None = None
    """If the layer ends in a Softmax, the values before that."""


def parse_keras(data: bytes, output: str | None) -> Network:
    if data.startswith(ZIP):
        archive = Archive(data)
        model = json_object(archive.read("config.json"), "the model's config.json")
        version = json_object(archive.read("metadata.json"), "the model's metadata").get("keras_version")
        weights = _weights_by_class(Hdf5(archive.read("model.weights.h5")), layers := _layers(model))
    else:
        file = Hdf5(data)
        if "model_config" not in file.root.attrs:
            raise NetworkError(
                "this HDF5 file does not describe a Keras model; it may hold weights alone",
                remedy="Save the whole model, with model.save.",
            )
        model = json_object(text_of(file.root.attrs["model_config"]), "the model's config")
        version = text_of(file.root.attrs.get("keras_version"))
        weights = _weights_by_name(file, layers := _layers(model))
    arrays = [[as_floats(array, "weights") for array in each] for each in weights]
    if model["class_name"] == "Sequential":
        names = [layer["config"]["name"] for layer in layers]
        reads = {name: [before] for before, name in pairwise(["", *names])}
        results, outputs = {"": _Result(Chain(_input_size(layers, arrays)))}, names[-1:]
    else:
        reads = {layer["config"]["name"]: _operands(layer) for layer in layers}
        results = _inputs(layers, list(_mentioned(model["config"]["input_layers"])))
        outputs = list(_mentioned(model["config"]["output_layers"]))
    _require_vectors(layers, reads)
    for layer, given in zip(layers, arrays, strict=True):
        if (name := layer["config"]["name"]) not in results:
            with located(where=_place(layer)):
                if not results.keys() >= set(reads[name]):
                    raise damaged(
                        "the model", "this layer reads one that is absent or comes later, as in a cycle"
                    )
                config = {**layer["config"], "version": str(version)}
                results[name] = _step(
                    layer["class_name"], config, given, [results[each] for each in reads[name]]
                )
    if output is None and len(outputs) > 1:
        raise NetworkError(
            f"the model has {len(outputs)} outputs: {', '.join(map(quoted, outputs[:8]))}",
            remedy="Name one with --output-name, or with 'output' under [controller].",
        )
    if output is not None and output not in reads:
        raise NetworkError(f"the model has no layer {quoted(output)}", remedy=suggestion(output, outputs))
    chain, scores = results[outputs[0] if output is None else output]
    return Network(chain.layers(), scores=Network(scores.layers()) if scores else None)


def _step(kind: str, config: Config, weights: list[Floats], operands: list[_Result]) -> _Result:
    if kind in _MERGES:
        if len(operands) < 2:
            raise NetworkError("it has a constant operand", remedy=f"Load the model and {_EXPORT}.")
        chains = [each.chain for each in operands]
        widest = max(chain.width for chain in chains)
        if kind != "Concatenate":
            chains = [operations.repeated(each, widest) if each.width == 1 else each for each in chains]
        return _Result(_MERGES[kind](chains))
    [(chain, scores)] = operands
    chain = _STEPS[kind](chain := chain.copy(), config, weights) or chain
    if kind == "Softmax" or config.get("activation") == "softmax":
        return _Result(operations.softmax(chain, chain.width), chain)
    return _Result(chain, scores if _STEPS[kind] is _unchanged else None)


def _layers(model: Config) -> list[Config]:
    kind = model["class_name"]
    if kind not in ("Sequential", "Functional", "Model") or not _is_built_in(model):
        raise NetworkError(
            f"the model is of the class {quoted(kind)}, whose code is never run",
            remedy=f"Load it and {_EXPORT}.",
        )
    layers = model["config"] if isinstance(model["config"], list) else model["config"]["layers"]
    check_size(len(layers))
    for layer in layers:
        # Among keras.ops, a few names mean something else.
        known = _OPERATIONS if ".ops" in (layer.get("module") or "") else (*_STEPS, *_MERGES)
        if layer["class_name"] not in known or not _is_built_in(layer):
            code = layer["class_name"] == "Lambda" or not _is_built_in(layer)
            cause = "holds code, which is never run" if code else "is not supported"
            raise NetworkError(
                f"a {quoted(layer['class_name'])} layer {cause}",
                where=_place(layer),
                remedy=f"Build the model from the layers in docs/networks.md; or {_EXPORT}.",
            )
    names = [layer["config"]["name"] for layer in layers]
    if len({"", *names}) <= len(names):
        raise damaged("the Keras file", "two layers have one name")
    return list(layers)


def _operands(layer: Config) -> list[str]:
    if len(layer["inbound_nodes"]) > 1:
        remedy = f"Load the model and {_EXPORT}."
        raise NetworkError("a layer is used more than once", where=_place(layer), remedy=remedy)
    return list(_mentioned(layer["inbound_nodes"]))


def _inputs(layers: list[Config], names: list[str]) -> dict[str, _Result]:
    """Several are joined in the model's order."""
    by_name = {layer["config"]["name"]: layer for layer in layers}
    ends = np.cumsum([0, *(_input_size([by_name[name]], []) for name in names)])
    whole = Chain(int(ends[-1]))
    parts = (operations.selected(whole, np.arange(start, stop)) for start, stop in pairwise(ends))
    return dict(zip(names, map(_Result, parts), strict=True))


def _require_vectors(layers: list[Config], reads: dict[str, list[str]]) -> None:
    """Every layer here works on one vector, so an input with rows must be flattened first."""
    kinds, flat = {layer["config"]["name"]: layer["class_name"] for layer in layers}, True
    for layer in layers:
        shape, name = _input_shape(layer), layer["config"]["name"]
        readers = [each for each in reads if name in reads[each]] if kinds[name] == "InputLayer" else [name]
        flat &= len(shape) <= 2
        if any(size != 1 for size in shape[1:-1]) and any(kinds[each] != "Flatten" for each in readers):
            raise NetworkError(f"the input has the shape {shape}", remedy="Begin with a Flatten layer.")
        if np.ravel(layer["config"].get("axis", -1)).tolist() not in ([-1], [None], *[[1]] * flat):
            remedy = f"Use the last axis, or {_EXPORT}."
            raise NetworkError("it works along another axis", where=_place(layer), remedy=remedy)


def _is_built_in(item: Config) -> bool:
    return bool(re.match(r"(tf_)?keras\b", item.get("module") or "keras"))


def _place(layer: Config) -> str:
    return f"layer {quoted(layer['config'].get('name'))}"


def _mentioned(value: Any) -> Iterator[str]:
    """The layers that a call reads. Each is written [name, call, output]."""
    if isinstance(value, dict) and value.get("training"):
        raise NetworkError("a layer is always in training mode", remedy="Call it without training=True.")
    if isinstance(value, list) and [type(item) for item in value[:3]] == [str, int, int]:
        yield value[0]
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _mentioned(item)


def _weights_by_name(file: Hdf5, layers: list[Config]) -> Iterator[list[Any]]:
    """A .h5 file lists each layer's weights under the layer's name."""
    for layer in layers:
        group = file.find(f"model_weights/{layer['config']['name']}")
        names = [] if group is None else [text_of(name) for name in group.attrs["weight_names"]]
        yield [file.values(file.find(name, group), quoted(name)) for name in names]


def _weights_by_class(file: Hdf5, layers: list[Config]) -> Iterator[list[Any]]:
    """A .keras file numbers the layers of each class, and their weights."""
    seen: Counter[str] = Counter()
    for layer in layers:
        kind = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=.)(?=[A-Z][a-z])", "_", layer["class_name"]).lower()
        path = f"layers/{kind}{f'_{seen[kind]}' if seen[kind] else ''}/vars"
        seen[kind] += 1
        group: Any = file.find(path) or ()
        if len(group) and text_of(group.attrs.get("name", name := layer["config"]["name"])) != name:
            raise damaged("the Keras file", f"the weights at {quoted(path)} are another layer's")
        yield [file.values(file.find(str(index), group), quoted(path)) for index in range(len(group))]


def _input_shape(layer: Config) -> list[Any]:
    return list(layer["config"].get("batch_shape") or layer["config"].get("batch_input_shape") or ())


def _input_size(layers: list[Config], arrays: list[list[Floats]]) -> int:
    if shape := _input_shape(layers[0]):
        if not all(type(size) is int for size in shape[1:]):
            raise NetworkError("the input has no fixed size", remedy="Give keras.Input a whole shape.")
        return int(math.prod(shape[1:]))
    return next(len(each[0]) for each in arrays if each)


def _take(weights: list[Floats], *present: bool) -> list[Any]:
    """The weights in order, with None for each that the layer is set not to have."""
    if len(weights) != sum(present):
        raise NetworkError(
            f"it has {len(weights)} arrays of weights, not {sum(present)}",
            remedy=f"Save a model that is built and not quantised, or {_EXPORT}.",
        )
    rest = iter(weights)
    return [next(rest) if here else None for here in present]


def _dense(chain: Chain, config: Config, weights: list[Floats]) -> None:
    kernel, bias = _take(weights, True, bool(config.get("use_bias", True)))
    matrix = as_matrix(kernel).T
    chain.extend(Layer(matrix, np.zeros(len(matrix)) if bias is None else bias))
    _activation(chain, config, [])


def _activation(chain: Chain, config: Config, _: list[Floats]) -> None:
    given = config["activation"]
    if given == "softmax":  # The caller takes it, and keeps the scores.
        return
    if given == "hard_sigmoid" and not config["version"].startswith("3."):
        if not config["version"].startswith(("1.", "2.")):
            raise damaged("the Keras file", "it lacks its version, on which hard_sigmoid depends")
        chain.activate(given, 0.2, 0.5)
        return
    if not isinstance(given, str) or given not in _ACTIVATIONS:
        name = given.get("registered_name") or given.get("class_name") if isinstance(given, dict) else given
        remedy = f"Use one of {', '.join(_ACTIVATIONS)}, by its name or as a layer of its own."
        raise NetworkError(f"the activation {quoted(name)} is not supported", remedy=remedy)
    chain.activate(*_ACTIVATIONS[given])


def _relu(chain: Chain, config: Config, _: list[Floats]) -> None:
    if config.get("threshold"):
        raise NetworkError("a ReLU with a threshold jumps, and is not supported", remedy="Use threshold=0.")
    slope, top = config.get("negative_slope"), config.get("max_value")
    if slope and top is not None:  # Keras's backends differ on what this is below zero.
        raise NetworkError(
            "a ReLU has both a slope and a largest value", remedy=f"Load the model and {_EXPORT}."
        )
    chain.activate(*(("leaky_relu", slope) if slope else ("relu",) if top is None else ("clip", 0.0, top)))


def _leaky_relu(chain: Chain, config: Config, _: list[Floats]) -> None:
    chain.activate("leaky_relu", config["negative_slope" if "negative_slope" in config else "alpha"])


def _layer_normalisation(chain: Chain, config: Config, weights: list[Floats]) -> Chain:
    if config.get("rms_scaling"):
        raise NetworkError("its 'rms_scaling' is not supported", remedy=f"Load the model and {_EXPORT}.")
    normal = operations.layer_normalised(chain, chain.width, config["epsilon"])
    return operations.scaled(normal, *_take(weights, bool(config["scale"]), bool(config["center"])))


def _batch_normalisation(chain: Chain, config: Config, weights: list[Floats]) -> Chain:
    scale, shift, mean, variance = _take(weights, bool(config["scale"]), bool(config["center"]), True, True)
    return operations.scaled(
        operations.batch_normalised(chain, mean, variance, config["epsilon"]), scale, shift
    )


def _normalisation(chain: Chain, config: Config, weights: list[Floats]) -> None:
    if config.get("mean") is None:
        mean, variance, _ = _take(weights, True, True, True)
    else:
        mean, variance = (as_floats(config[key], key) for key in ("mean", "variance"))
    spread = np.maximum(np.sqrt(variance), _EPSILON)
    if config.get("invert"):
        chain.multiply(spread)
        chain.add(mean)
    else:
        chain.add(-mean)
        chain.divide(spread)


def _rescaling(chain: Chain, config: Config, _: list[Floats]) -> None:
    chain.multiply(config["scale"])
    chain.add(config["offset"])


def _unchanged(chain: Chain, config: Config, _: list[Floats]) -> None:
    if config.get("data_format") == "channels_first":
        raise NetworkError(
            "it moves the channels, which is not supported", remedy=f"Load the model and {_EXPORT}."
        )


_MERGES: dict[str, Callable[[list[Chain]], Chain]] = {
    "Add": lambda chains: operations.weighted(chains, np.ones(len(chains))),
    "Subtract": lambda chains: operations.weighted(chains, [1, -1]),
    "Average": lambda chains: operations.summed(_MERGES["Add"](chains), 1, len(chains)),
    "Multiply": partial(reduce, operations.product),
    "Maximum": partial(reduce, operations.larger),
    "Minimum": partial(reduce, partial(operations.larger, sign=-1.0)),
    "Concatenate": Chain.joined,
}
# Each extends the chain that it is given, or gives another.
_STEPS: dict[str, Callable[[Chain, Config, list[Floats]], Chain | None]] = {
    "Dense": _dense,
    "Activation": _activation,
    "ReLU": _relu,
    "LeakyReLU": _leaky_relu,
    "PReLU": lambda chain, _, weights: chain.activate("leaky_relu", _take(weights, True)[0].ravel()),
    "ELU": lambda chain, config, _: chain.activate("elu", config["alpha"]),
    "Softmax": lambda *_: None,
    "LayerNormalization": _layer_normalisation,
    "BatchNormalization": _batch_normalisation,
    "Normalization": _normalisation,
    "Rescaling": _rescaling,
    **dict.fromkeys(
        ("InputLayer", "Flatten", "Identity", "Dropout", "AlphaDropout", "GaussianNoise", "GaussianDropout"),
        _unchanged,
    ),
}
