"""What a network is made of, for people to read."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.networks.layer import Layer
from reach.networks.network import Network
from reach.networks.normalisation import divisor_of, split_normalisation

Numbers = tuple[float, ...]


@dataclass(frozen=True)
class LayerSummary:
    inputs: int
    outputs: int
    activation: str
    parameters: int
    """Weights and biases."""


@dataclass(frozen=True)
class Scaling:
    """Inputs become (clip(x, lower, upper) - mean) / range; outputs clip(y * range + mean, lower, upper).

    Where several layers are told as one, these numbers are rounded. The network's own never are.
    """

    lower: Numbers
    upper: Numbers
    mean: Numbers
    range: Numbers


@dataclass(frozen=True)
class NetworkSummary:
    name: str
    inputs: int
    outputs: int
    layers: tuple[LayerSummary, ...]
    """Without those that make up the two scalings."""
    input_scaling: Scaling | None
    output_scaling: Scaling | None
    digest: str

    @property
    def parameters(self) -> int:
        return sum(layer.parameters for layer in self.layers)

    @property
    def activations(self) -> tuple[str, ...]:
        """Those in use, each once, in the order in which they are met."""
        return tuple(dict.fromkeys(layer.activation for layer in self.layers))

    def to_json(self) -> dict[str, Any]:
        """Data for json.dumps. An infinite end of a clip is null."""
        return _plain({**asdict(self), "activations": self.activations, "parameters": self.parameters})


def describe(network: Network) -> NetworkSummary:
    layers = network.layers
    start, stop = split_normalisation(layers)
    core = tuple(
        LayerSummary(
            layer.input_size, layer.output_size, layer.activation, layer.weights.size + layer.bias.size
        )
        for layer in layers[start:stop]
    )
    with np.errstate(all="ignore"):
        before = _input_scaling(layers[:start], network.input_limits) if start else None
        after = _output_scaling(layers[stop:]) if stop < len(layers) else None
    return NetworkSummary(
        network.name, network.input_size, network.output_size, core, before, after, network.digest
    )


def _input_scaling(layers: Sequence[Layer], limits: tuple[Floats, Floats] | None) -> Scaling:
    width = layers[0].input_size
    mean, scale = np.zeros(width), np.ones(width)
    for layer in layers:
        scale = scale / layer.weights.diagonal()
        mean = mean - layer.bias * scale
        scale = scale * divisor_of(layer)
    return _scaling(*(limits or _unbounded(width)), mean, scale)


def _output_scaling(layers: Sequence[Layer]) -> Scaling:
    width = layers[0].input_size
    mean, scale, ends = np.zeros(width), np.ones(width), _unbounded(width)
    for layer in layers:
        factor, divisor = layer.weights.diagonal(), divisor_of(layer)
        mean, scale = (mean * factor + layer.bias) / divisor, scale * factor / divisor
        ends = np.sort((ends * factor + layer.bias) / divisor, axis=0)
        if layer.parameters is not None:
            ends = np.clip(ends, *layer.parameters)
    return _scaling(*ends, mean, scale)


def _unbounded(width: int) -> Floats:
    return np.repeat([[-np.inf], [np.inf]], width, axis=1)


def _scaling(*arrays: Floats) -> Scaling:
    return Scaling(*(tuple(array.tolist()) for array in arrays))


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(entry) for key, entry in value.items()}
    if isinstance(value, tuple):
        return [_plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
