"""Keras models that are one chain of dense layers, in .h5 and .keras files."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.chain import Chain
from reach.networks.containers.archive import ZIP, Archive
from reach.networks.containers.documents import json_object
from reach.networks.containers.hdf5 import Hdf5, text_of
from reach.networks.layer import Layer, as_floats, as_matrix
from reach.networks.limits import check_size
from reach.networks.messages import damaged, located, quoted
from reach.networks.network import Network

Config = dict[str, Any]

_EXPORT = "export the model with model.export('model.onnx', format='onnx') or with tf2onnx"
_ACTIVATIONS: dict[str, tuple[Any, ...]] = {
    **{name: (name,) for name in ("linear", "relu", "tanh", "sigmoid")},
    "relu6": ("clip", 0.0, 6.0),
    "leaky_relu": ("leaky_relu", 0.2),
}
_EPSILON = 1e-7


def parse_keras(data: bytes) -> Network:
    if data.startswith(ZIP):
        archive = Archive(data)
        layers = _layers(json_object(archive.read("config.json"), "the model's config.json"))
        weights = _weights_by_class(Hdf5(archive.read("model.weights.h5")), layers)
    else:
        file = Hdf5(data)
        if "model_config" not in file.root.attrs:
            raise NetworkError(
                "this HDF5 file does not describe a Keras model; it may hold weights alone",
                remedy="Save the whole model, with model.save.",
            )
        layers = _layers(json_object(text_of(file.root.attrs["model_config"]), "the model's config"))
        weights = _weights_by_name(file, layers)
    arrays = [[as_floats(array, "weights") for array in each] for each in weights]
    chain = Chain(_input_size(layers, arrays))
    for layer, given in zip(layers, arrays, strict=True):
        with located(where=_place(layer)):
            _STEPS[layer["class_name"]](chain, layer["config"], given)
    return Network(chain.layers())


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
        if layer["class_name"] not in _STEPS or not _is_built_in(layer):
            code = layer["class_name"] == "Lambda" or not _is_built_in(layer)
            cause = "holds code, which is never run" if code else "is not supported"
            raise NetworkError(
                f"a {quoted(layer['class_name'])} layer {cause}",
                where=_place(layer),
                remedy=f"Build the model from {', '.join(_STEPS)}; or {_EXPORT}.",
            )
    if kind != "Sequential":
        sources = [layer["inbound_nodes"] for layer in layers[1:]] + [model["config"]["output_layers"]]
        for before, source in zip(layers, sources, strict=True):
            if list(_mentioned(source)) != [before["config"]["name"]]:
                raise NetworkError(
                    "the model is not one chain of layers",
                    where=_place(before),
                    remedy=f"Load it and {_EXPORT}.",
                )
    return list(layers)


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
        kind = re.sub(r"(?<=[a-z])(?=[A-Z])", "_", layer["class_name"]).lower()
        path = f"layers/{kind}{f'_{seen[kind]}' if seen[kind] else ''}/vars"
        seen[kind] += 1
        group: Any = file.find(path) or ()
        if len(group) and text_of(group.attrs.get("name", name := layer["config"]["name"])) != name:
            raise damaged("the Keras file", f"the weights at {quoted(path)} are another layer's")
        yield [file.values(file.find(str(index), group), quoted(path)) for index in range(len(group))]


def _input_size(layers: list[Config], arrays: list[list[Floats]]) -> int:
    first = layers[0]["config"]
    if shape := first.get("batch_shape") or first.get("batch_input_shape"):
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
    if not isinstance(given, str) or given not in _ACTIVATIONS:
        name = given.get("registered_name") or given.get("class_name") if isinstance(given, dict) else given
        remedy = f"Use one of {', '.join(_ACTIVATIONS)}, by its name or as a layer of its own."
        if name == "softmax":
            remedy = "Save the model without it: the largest score is the same."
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


def _batch_normalisation(chain: Chain, config: Config, weights: list[Floats]) -> None:
    scale, shift, mean, variance = _take(weights, bool(config["scale"]), bool(config["center"]), True, True)
    chain.add(-mean)
    chain.divide(np.sqrt(variance + config["epsilon"]))
    chain.multiply(1.0 if scale is None else scale)
    chain.add(0.0 if shift is None else shift)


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


_STEPS: dict[str, Callable[[Chain, Config, list[Floats]], None]] = {
    "Dense": _dense,
    "Activation": _activation,
    "ReLU": _relu,
    "LeakyReLU": _leaky_relu,
    "BatchNormalization": _batch_normalisation,
    "Normalization": _normalisation,
    "Rescaling": _rescaling,
    **dict.fromkeys(
        ("InputLayer", "Flatten", "Identity", "Dropout", "AlphaDropout", "GaussianNoise", "GaussianDropout"),
        _unchanged,
    ),
}
