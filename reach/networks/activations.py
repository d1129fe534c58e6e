"""The activations. An entry gives one's values, its shape and its names; its bounds follow from those.

The functions of single numbers are plain Python, which `reach.model.dense.by_code` compiles into the kernels.
They may call `math` alone, and their second argument is the pair of parameters.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from math import inf, nan
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError, suggestion
from reach.networks.messages import quoted

Pair = tuple[float, float]
_ERROR = 2.0**-48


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
    """Its position in BY_CODE, by which compiled code knows it."""
    function: Callable[[Floats, Any], Floats]
    """From the values and the layer's parameters."""
    onnx: str
    torch: tuple[str, ...]
    yaml: str | None = None
    parameters: tuple[Parameter, ...] = ()
    point: Callable[[float, Pair], float] | None = None
    """The value at x, to a relative 2**-48."""
    piece: Callable[[float, Pair], tuple[float, float, float]] = lambda x, p: (inf, nan, nan)
    """The first kink past x, and the exact slope and offset from x to there, or NaN where it curves."""
    bend: Callable[[tuple[float, float, float, float], Pair], Pair] | None = None
    """From (lo, hi, point(lo), point(hi)), bounds on the second derivative within one piece. None if every
    piece is straight."""
    rising: bool = False
    """Whether a curved one never falls, so that its values at the ends bound it."""


def _sigmoid(values: Floats, _: None) -> Floats:
    small = np.exp(-np.abs(values))  # Never overflows, and keeps the lower tail's relative accuracy.
    return np.where(values >= 0, 1.0, small) / (1.0 + small)


def _s_bend(scale: float, shift: float, relative: float, absolute: float) -> Callable[..., Pair]:
    """For the f with scale * f(x) - shift = t = tanh(x / scale), given t's error. tanh'' = -2 t (1 - t t)."""

    def bend(span: tuple[float, float, float, float], _: Pair) -> Pair:
        t_lo = scale * span[2] - shift - (abs(span[2]) * relative + absolute)
        t_hi = scale * span[3] - shift + (abs(span[3]) * relative + absolute)
        nearest = max(t_lo, -t_hi, 0.0)
        slope, cube = 1 - nearest * nearest + 2.0**-50, scale * scale * scale
        return -min(2 * max(t_hi, 0.0) * slope, 0.77) / cube, min(2 * max(-t_lo, 0.0) * slope, 0.77) / cube

    return bend


# fmt: off
BY_CODE = (
    Activation("linear", 0, lambda x, _: x, "Identity", ("Identity",), "Linear", point=lambda x, p: x),
    Activation(
        "relu", 1, lambda x, _: np.maximum(x, 0.0), "Relu", ("ReLU",), "Relu",
        point=lambda x, p: 0.0 if x < 0 else x,
        piece=lambda x, p: (0.0, 0.0, 0.0) if x < 0 else (inf, 1.0, 0.0),
    ),
    Activation(
        "leaky_relu", 2, lambda x, p: np.where(x >= 0, x, p[0] * x), "LeakyRelu", ("LeakyReLU",),
        parameters=(Parameter("slope", "alpha", "negative_slope", float(np.float32(0.01))),),
        point=lambda x, p: p[0] * x if x < 0 else x,
        piece=lambda x, p: (0.0, p[0], 0.0) if x < 0 else (inf, 1.0, 0.0),
    ),
    Activation(
        "tanh", 3, lambda x, _: np.tanh(x), "Tanh", ("Tanh",), "Tanh",
        point=lambda x, p: math.tanh(x), bend=_s_bend(1.0, 0.0, _ERROR, 2.0**-500), rising=True,
    ),
    Activation(
        "sigmoid", 4, _sigmoid, "Sigmoid", ("Sigmoid",), "Sigmoid",
        point=lambda x, p: 1 / (1 + math.exp(-x)), bend=_s_bend(2.0, 1.0, 0.0, 4 * _ERROR), rising=True,
    ),
    Activation(
        "clip", 5, lambda x, p: np.minimum(np.maximum(x, p[0]), p[1]), "Clip", ("Hardtanh", "ReLU6"),
        parameters=(Parameter("lower", "min", "min_val"), Parameter("upper", "max", "max_val")),
        point=lambda x, p: p[0] if x < p[0] else (p[1] if x > p[1] else x),
        piece=lambda x, p: (
            (p[0], 0.0, p[0]) if x < p[0] else (p[1], 1.0, 0.0) if x < p[1] else (inf, 0.0, p[1])
        ),
    ),
)
# fmt: on
ACTIVATIONS: dict[str, Activation] = {activation.name: activation for activation in BY_CODE}


def activation_named(name: object) -> Activation:
    if not isinstance(name, str) or name not in ACTIVATIONS:
        raise NetworkError(
            f"the activation {quoted(name)} is not supported",
            remedy=suggestion(str(name)[:60].lower(), ACTIVATIONS),
        )
    return ACTIVATIONS[name]
