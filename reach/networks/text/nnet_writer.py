"""A network as .nnet text."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from reach.errors import NetworkError
from reach.networks.layer import Layer, is_identity
from reach.networks.network import Network


def encode_nnet(network: Network) -> bytes:
    layers = list(enumerate(network.layers, 1))
    inputs = network.input_size
    lower, upper = np.full(inputs, -np.inf), np.full(inputs, np.inf)
    means, ranges = np.zeros(inputs), np.ones(inputs)
    output_mean, output_range = 0.0, 1.0

    first = layers[0][1]
    if (
        first.activation == "clip"
        and is_identity(first.weights)
        and not first.bias.any()
        and first.divisor is None
    ):
        assert first.parameters is not None
        # All zeros would be read as no clipping.
        if first.parameters.any():
            lower, upper = first.parameters
            del layers[0]
    if layers and is_identity((first := layers[0][1]).weights):
        if first.activation == "linear" or first.divisor is not None:
            means, ranges = 0.0 - first.bias, ranges if first.divisor is None else first.divisor
            layers[0] = (layers[0][0], replace(first, bias=np.zeros(inputs), divisor=None))
        if first.activation == "linear":
            del layers[0]
    if (
        len(layers) > 1
        and layers[-2][1].activation == "linear"
        and _is_uniform_scaling(last := layers[-1][1])
    ):
        output_mean, output_range = last.bias[0], last.weights[0, 0]
        del layers[-1]
    if not layers or layers[-1][1].activation == "relu":  # The format's last layer is always linear.
        width = network.output_size
        layers.append((len(network.layers), Layer(np.eye(width), np.zeros(width))))
    for index, (number, layer) in enumerate(layers, 1):
        _require_plain(layer, number, "linear" if index == len(layers) else "relu")

    sizes = [inputs, *(layer.output_size for _, layer in layers)]
    lines = [
        "// Written by cellreach",
        f"{len(layers)},{inputs},{sizes[-1]},{max(sizes)},",
        "".join(f"{size}," for size in sizes),
        "0,",
        *map(_row, (lower, upper, np.append(means, output_mean), np.append(ranges, output_range))),
    ]
    for _, layer in layers:
        lines += map(_row, layer.weights)
        lines += map(_row, layer.bias[:, None])
    return "\n".join([*lines, ""]).encode()


def _is_uniform_scaling(layer: Layer) -> bool:
    """The format has one mean and one range for all the outputs."""
    if layer.activation != "linear" or layer.divisor is not None or not layer.is_diagonal:
        return False
    return len(set(layer.weights.diagonal())) == len(set(layer.bias)) == 1


def _require_plain(layer: Layer, number: int, activation: str) -> None:
    if layer.divisor is not None and (layer.divisor != 1).any():
        fault = "a division after the input normalisation"
    elif layer.activation == activation:
        return
    elif layer.activation == "linear":
        fault = "a hidden layer without ReLU, or outputs that are scaled differently"
    else:
        fault = f"the activation '{layer.activation}' here"
    raise NetworkError(f".nnet cannot hold {fault}", where=f"layer {number}", remedy="Write ONNX instead.")


def _row(values: Iterable[float]) -> str:
    return "".join(f"{float(value)!r}," for value in values)
