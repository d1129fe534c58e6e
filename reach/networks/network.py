"""A feed-forward network as plain data."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Layer:
    """y = activation((weights @ x + bias) / divisor), in exact real arithmetic."""

    weights: Floats
    """(outputs, inputs)"""
    bias: Floats
    activation: str = "linear"
    """linear, relu, leaky_relu, tanh, sigmoid or clip."""
    parameters: Floats | None = None
    """(2, outputs): the slope below zero in row 0 for leaky_relu; the lower and upper ends for clip."""
    divisor: Floats | None = None


@dataclass(frozen=True, eq=False)
class Network:
    """Layers in order. Input clipping and input and output scaling are layers like any other."""

    layers: tuple[Layer, ...]
    name: str = ""

    @property
    def input_size(self) -> int:
        return int(self.layers[0].weights.shape[1])

    @property
    def output_size(self) -> int:
        return int(self.layers[-1].weights.shape[0])
