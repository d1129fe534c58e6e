"""The less common activations: strips that hold them, and their values in mpmath's intervals."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from mpmath import libmp

from reach.checker.arithmetic.intervals import UNIT, Array
from reach.floats import ERFC_SAMPLES, require_accurate

_DOUBT = 2.0**-45
"""A value y below is off by at most this times (1 + |parameter| + |y|)."""
_SHARES = np.linspace(0, 1, 15)
_ROOT32, _CUBIC32 = 0.7978845834732056, 0.044714998453855515
"""The float32 values of sqrt(2 / pi) and 0.044715."""


@cache
def _erfc() -> Callable[[Array], Array]:
    from scipy.special import erfc

    require_accurate("SciPy", lambda _, x: erfc(x), ERFC_SAMPLES)
    return erfc


def _normal(x: Array) -> Array:
    return _erfc()(x * -np.sqrt(0.5)) / 2


def _logistic(x: Array) -> Array:
    small = np.exp(-abs(x))
    return np.where(x < 0, small, 1) / (1 + small)


def _softplus(x: Array, _: Array) -> Array:
    return np.maximum(x, 0) - np.log(_logistic(abs(x)))


def _mish(x: Array, _: Array) -> Array:
    e = np.exp(np.minimum(x, 40))
    return x * (e * (e + 2) / (e * (e + 2) + 2))


def _crossings(phase: float) -> Callable[[Array, Array], list[Array]]:
    """Four multiples of pi from just below lo. They cover any stretch that `strip` does not give up on."""
    return lambda lo, p: [(np.floor(lo / np.pi - phase) + phase + k) * np.pi for k in range(4)]


# Each one's values, and the points at which it has a kink or a jump, or its curvature changes sign.
SHAPES: dict[str, tuple[Callable[[Array, Array], Array], Callable[[Array, Array], list[Array]]]] = {
    "elu": (lambda x, p: np.maximum(x, 0) + p * (np.exp(np.minimum(x, 0)) - 1), lambda lo, p: [0.0]),
    "gelu": (lambda x, p: x * _normal(x), lambda lo, p: [-np.sqrt(2), np.sqrt(2)]),
    "gelu_tanh": (
        lambda x, p: x * _logistic(2 * np.sqrt(2 / np.pi) * (x + 0.044715 * x * x * x)),
        lambda lo, p: [-1.4185040087908283, 1.4185040087908283],
    ),
    "silu": (lambda x, p: x * _logistic(x), lambda lo, p: [-2.3993572805154675, 2.3993572805154675]),
    "softplus": (_softplus, lambda lo, p: []),
    "mish": (_mish, lambda lo, p: [-2.256376396360793, 1.4905711794854284]),
    "hard_swish": (lambda x, p: x * (np.clip(x + 3, 0, 6) / 6), lambda lo, p: [-3.0, 3.0]),
    "square": (lambda x, p: x * x, lambda lo, p: []),
    "sin": (lambda x, p: np.sin(x), _crossings(0.0)),
    "cos": (lambda x, p: np.cos(x), _crossings(0.5)),
    "erf": (lambda x, p: _erfc()(-x) - 1, lambda lo, p: [0.0]),
    "exp": (lambda x, p: np.exp(x), lambda lo, p: []),
    "rsqrt": (lambda x, p: 1 / np.sqrt(np.maximum(x, p)), lambda lo, p: [p]),
    "erf_gate": (lambda x, p: x * (_erfc()(-x) / 2), lambda lo, p: [-1.0, 1.0]),
    "gelu_tanh32": (
        lambda x, p: x * _logistic(2 * _ROOT32 * (x + _CUBIC32 * x * x * x)),
        lambda lo, p: [-1.418503977128071, 1.418503977128071],
    ),
    "softplus20": (
        lambda x, p: np.where(x > 20, x, _softplus(x, p)),
        lambda lo, p: [20.0, np.nextafter(20.0, 21.0)],
    ),
}


def strip(name: str, lo: Array, hi: Array, parameter: Array) -> tuple[Array, Array, Array]:
    """A slope and two offsets: below <= activation(x) - slope * x <= above for x in [lo, hi].

    Take three points where a function is convex or concave. Between the outer two, it lies between their
    chord and the two lines that go on from the middle one.
    """
    function, turns = SHAPES[name]
    ends = np.stack([lo, *(np.clip(turn, lo, hi) for turn in turns(lo, parameter)), hi])
    x = np.minimum(ends[:-1] + np.multiply.outer(_SHARES, np.diff(ends, axis=0)), ends[1:])
    x[-1] = ends[1:]
    x[1::2] = x[:-1:2] + (x[2::2] - x[:-1:2]) / 2
    y = function(x, parameter)
    before, after = x[1::2] - x[:-1:2], x[2::2] - x[1::2]
    apart = (before > 0) & (after > 0)  # Otherwise the points are neighbouring floats.
    ratio = np.where(apart, after / before, 1)

    def rest(slope: Array) -> tuple[Array, Array]:
        r = y - slope * x
        left, middle, right = r[:-1:2], r[1::2], r[2::2]
        far = [r, middle + (middle - left) * ratio * apart, middle + (middle - right) / ratio * apart]
        doubt = _DOUBT * (1 + abs(parameter) + abs(y).max(axis=(0, 1)))
        doubt = 6 * (doubt + 4 * UNIT * abs(slope) * np.maximum(-lo, hi))
        every = np.concatenate(far)
        return every.min(axis=(0, 1)) - doubt, every.max(axis=(0, 1)) + doubt

    slope = np.where(hi > lo, (y[-1, -1] - y[0, 0]) / (hi - lo), 0)
    (below, above), (least, most) = rest(slope), rest(0.0)
    if name in ("sin", "cos"):
        wide = (hi - lo > 6) | (np.maximum(-lo, hi) > 1e6)
        least, most, above = np.where(wide, -1, least), np.where(wide, 1, most), np.where(wide, np.inf, above)
    flat = most - least < above - below
    defined = 0 * (hi - lo)
    return np.where(flat, 0, slope) + defined, np.where(flat, least, below), np.where(flat, most, above)


def precise(name: str, x: Any, parameter: Any, iv: Any, apply: Callable[..., Any]) -> Any:
    """The activation of an interval, or None. `apply` gives the functions of the expression language."""

    def logistic(z: Any) -> Any:
        return (1 + apply("tanh", z / 2)) / 2

    def erf(z: Any) -> Any:
        ends = [max(min(end, iv.mpf(1e3)), iv.mpf(-1e3))._mpi_[0] for end in (z.a, z.b)]
        lo, hi = (iv.make_mpf((libmp.mpf_erf(end, iv.prec + 30),) * 2) for end in ends)
        return iv.mpf([lo, hi]) + iv.ldexp(iv.mpf([-1, 1]), -iv.prec)

    def softplus() -> Any:
        return apply("max", x, iv.zero) + iv.log(1 + apply("exp", -abs(x)))

    values: dict[str, Callable[[], Any]] = {
        "linear": lambda: x,
        "relu": lambda: apply("max", x, iv.zero),
        "leaky_relu": lambda: apply("max", x, iv.zero) + parameter * apply("min", x, iv.zero),
        "elu": lambda: apply("max", x, iv.zero) + parameter * (apply("exp", apply("min", x, iv.zero)) - 1),
        "gelu": lambda: x * (1 + erf(x / iv.sqrt(2))) / 2,
        "gelu_tanh": lambda: x * logistic(iv.sqrt(8 / iv.pi) * (x + x**3 * 44715 / 10**6)),
        "silu": lambda: x * logistic(x),
        "softplus": softplus,
        "mish": lambda: x * apply("tanh", softplus()),
        "hard_swish": lambda: x * apply("min", apply("max", x + 3, iv.zero), iv.mpf(6)) / 6,
        "square": lambda: x**2,
        "erf": lambda: erf(x),
        "rsqrt": lambda: 1 / iv.sqrt(apply("max", x, parameter)),
        "erf_gate": lambda: x * (1 + erf(x)) / 2,
        "gelu_tanh32": lambda: x * logistic((x + x**3 * _CUBIC32) * 2 * _ROOT32),
        "softplus20": lambda: x if x.a > 20 else softplus() if x.b <= 20 else iv.mpf([x.a, softplus().b]),
    }
    return apply(name, x) if name in ("tanh", "sin", "cos", "exp") else values[name]()
