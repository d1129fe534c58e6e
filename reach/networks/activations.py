"""The activations. An entry gives one's values, its shape and its names; its bounds follow from those.

The commonest have plain Python for single numbers, which `reach.model.dense.by_code` compiles into kernels.
It may call `math` alone, and its second argument is the pair of parameters. Each of the rest is a formula,
which serves arrays and kernels alike, and costs next to nothing to compile.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from math import inf, nan, pi
from types import SimpleNamespace
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError, suggestion
from reach.networks.messages import quoted

Pair = tuple[float, float]
Formula = Callable[[Any, Any, Any], Any]
"""Of x, the one parameter, and a namespace like ON_ARRAYS. It may use + - * / and <."""
_ERROR = 2.0**-48
FORMULA_ERROR = 2.0**-46
"""A formula's value y is off by at most this times (1 + |parameter| + |y|)."""
GELU_TANH32 = float(np.float32(math.sqrt(2 / pi))), float(np.float32(0.044715))


@dataclass(frozen=True)
class Parameter:
    """One row of a layer's parameters."""

    name: str
    onnx: str = ""
    """The operator's attribute."""
    torch: str = ""
    """The module's attribute."""
    default: float | None = None
    """What ONNX takes when the attribute is absent."""
    usual: float | None = None
    """What the activation's name alone means."""


@dataclass(frozen=True)
class Activation:
    name: str
    code: int
    """Its position in BY_CODE, by which compiled code knows it."""
    function: Callable[[Floats, Any], Floats]
    """From the values and the layer's parameters."""
    onnx: str | None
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
    formula: Formula | None = None
    """In place of `point`, `piece` and `bend`."""
    turn: Formula | None = None
    """With a formula: the first kink or inflection past x. Between two, it is convex or it is concave."""
    size: float = inf
    """No value is larger, which serves where the turns are too many or not known."""

    @property
    def curves(self) -> bool:
        return bool(self.bend or self.formula or self.name == "mixed")


def _erfc(values: Floats) -> Floats:
    from scipy.special import erfc

    return np.asarray(erfc(values))


ON_ARRAYS = SimpleNamespace(
    **{name: getattr(np, name) for name in ("exp", "log", "tanh", "sin", "cos", "sqrt", "floor", "where")},
    abs=np.abs,
    erfc=_erfc,
)


def _smooth(
    name: str, code: int, formula: Formula, turn: Formula, onnx: str | None, *torch: str, **more: Any
) -> Activation:
    def function(x: Floats, p: Any) -> Floats:
        with np.errstate(all="ignore"):
            return np.asarray(formula(x, None if p is None else p[0], ON_ARRAYS))

    return Activation(name, code, function, onnx, torch, formula=formula, turn=turn, **more)


def _at(*points: float) -> Formula:
    return lambda x, p, m: m.where(x < points[0], points[0], _at(*points[1:])(x, p, m)) if points else inf


def _half_turns(shift: float) -> Formula:
    """One within 4e-9 of x is passed over: so near, the wrong curvature adds under 1e-16."""
    return lambda x, p, m: m.where(m.abs(x) < 1e6, (m.floor(x / pi + (1e-9 - shift)) + (1 + shift)) * pi, nan)


def _softplus(x: Any, _: Any, m: Any) -> Any:
    return m.where(x < 0, 0.0, x) + m.log(1 + m.exp(-m.abs(x)))


def _gelu_tanh(scale: float, cubic: float) -> Formula:
    return lambda x, p, m: x / (1 + m.exp(-2 * scale * x * (1 + cubic * x * x)))


def _mixed(values: Floats, p: Floats) -> Floats:
    result = np.empty_like(values)
    for code in np.unique(p[0]):
        own = p[0] == code
        result[..., own] = BY_CODE[int(code)].function(values[..., own], p[1:, own])
    return result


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
    # Each neuron has its own: one of the MIXABLE codes, and its parameter if it has one.
    Activation("mixed", 6, _mixed, None, (), parameters=(Parameter("code"), Parameter("parameter"))),
    _smooth(
        "elu", 7, lambda x, p, m: m.where(x < 0, p * (m.exp(x) - 1), x), _at(0.0), "Elu", "ELU",
        parameters=(Parameter("alpha", "alpha", "alpha", 1.0, 1.0),),
    ),
    _smooth("gelu", 8, lambda x, p, m: x / 2 * m.erfc(-x / 2**0.5), _at(-(2**0.5), 2**0.5), None, "GELU"),
    _smooth(
        "gelu_tanh", 9, _gelu_tanh(math.sqrt(2 / pi), 0.044715),
        _at(-1.4185040087908283, 1.4185040087908283), None,
    ),
    _smooth(
        "silu", 10, lambda x, p, m: x / (1 + m.exp(-x)),
        _at(-2.3993572805154675, 2.3993572805154675), None, "SiLU",
    ),
    _smooth("softplus", 11, _softplus, _at(), "Softplus"),
    _smooth(
        "mish", 12, lambda x, p, m: x * m.tanh(_softplus(x, p, m)),
        _at(-2.256376396360793, 1.4905711794854284), "Mish", "Mish",
    ),
    _smooth(
        "hard_swish", 13, lambda x, p, m: m.where(x < -3, 0.0, m.where(x < 3, x * (x + 3) / 6, x)),
        _at(-3.0, 3.0), "HardSwish", "Hardswish",
    ),
    _smooth("square", 14, lambda x, p, m: x * x, _at(), None),
    _smooth("sin", 15, lambda x, p, m: m.sin(x), _half_turns(0.0), "Sin", size=1.0),
    _smooth("cos", 16, lambda x, p, m: m.cos(x), _half_turns(0.5), "Cos", size=1.0),
    _smooth("erf", 17, lambda x, p, m: 1 - m.erfc(x), _at(0.0), "Erf"),
    _smooth("exp", 18, lambda x, p, m: m.exp(x), _at(), "Exp"),
    # One over the square root of max(x, floor), so that it has a value everywhere.
    _smooth(
        "rsqrt", 19, lambda x, p, m: 1 / m.sqrt(m.where(x < p, p, x)),
        lambda x, p, m: m.where(x < p, p, inf), None, parameters=(Parameter("floor"),),
    ),
    # What exporters write in place of GELU and Softplus. Between two scalings, the first is GELU with any
    # constant for the root of 2.
    _smooth("erf_gate", 20, lambda x, p, m: x / 2 * m.erfc(-x), _at(-1.0, 1.0), None),
    _smooth(
        "gelu_tanh32", 21, _gelu_tanh(*GELU_TANH32), _at(-1.418503977128071, 1.418503977128071), None
    ),
    # It drops by 2e-9 just past 20. A stretch that is one float wide holds the jump.
    _smooth(
        "softplus20", 22, lambda x, p, m: m.where(-x < -20, x, _softplus(x, p, m)),
        _at(20.0, math.nextafter(20.0, inf)), None, "Softplus",
    ),
)
# fmt: on
ACTIVATIONS: dict[str, Activation] = {activation.name: activation for activation in BY_CODE}
MIXABLE = tuple(each.code for each in BY_CODE if each.bend or each.formula or each.name == "linear")
"""The codes that a neuron of a mixed layer may have."""


def activation_named(name: object) -> Activation:
    if not isinstance(name, str) or name not in ACTIVATIONS:
        raise NetworkError(
            f"the activation {quoted(name)} is not supported",
            remedy=suggestion(str(name)[:60].lower(), ACTIVATIONS),
        )
    return ACTIVATIONS[name]
