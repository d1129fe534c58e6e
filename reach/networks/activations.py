"""The activations, with their names in each format. A new one is one more entry in ACTIVATIONS."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError, suggestion
from reach.networks.messages import quoted


@dataclass(frozen=True)
class Parameter:
    """One row of a layer's parameters."""

    name: str
    onnx: str
    """The operator's attribute."""
    torch: str
    """The module's attribute."""
    default: float | None = None
    """What ONNX takes when the attribute is absent."""


@dataclass(frozen=True)
class Activation:
    name: str
    code: int
    """Its position in ACTIVATIONS, by which compiled code knows it."""
    function: Callable[[Floats, Any], Floats]
    """From the values and the layer's parameters."""
    onnx: str
    torch: tuple[str, ...]
    yaml: str | None = None
    parameters: tuple[Parameter, ...] = ()


def _sigmoid(values: Floats, _: None) -> Floats:
    small = np.exp(-np.abs(values))  # Never overflows, and keeps the lower tail's relative accuracy.
    return np.where(values >= 0, 1.0, small) / (1.0 + small)


_ALL = (
    Activation("linear", 0, lambda x, _: x, "Identity", ("Identity",), "Linear"),
    Activation("relu", 1, lambda x, _: np.maximum(x, 0.0), "Relu", ("ReLU",), "Relu"),
    Activation(
        "leaky_relu",
        2,
        lambda x, rows: np.where(x >= 0, x, rows[0] * x),
        "LeakyRelu",
        ("LeakyReLU",),
        parameters=(Parameter("slope", "alpha", "negative_slope", float(np.float32(0.01))),),
    ),
    Activation("tanh", 3, lambda x, _: np.tanh(x), "Tanh", ("Tanh",), "Tanh"),
    Activation("sigmoid", 4, _sigmoid, "Sigmoid", ("Sigmoid",), "Sigmoid"),
    Activation(
        "clip",
        5,
        lambda x, rows: np.minimum(np.maximum(x, rows[0]), rows[1]),
        "Clip",
        ("Hardtanh", "ReLU6"),
        parameters=(Parameter("lower", "min", "min_val"), Parameter("upper", "max", "max_val")),
    ),
)
ACTIVATIONS: dict[str, Activation] = {activation.name: activation for activation in _ALL}


def activation_named(name: object) -> Activation:
    if not isinstance(name, str) or name not in ACTIVATIONS:
        raise NetworkError(
            f"the activation {quoted(name)} is not supported",
            remedy=suggestion(str(name)[:60].lower(), ACTIVATIONS),
        )
    return ACTIVATIONS[name]
