"""The smooth functions of one argument. The parser, the simulator and the bounds all work from this table."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from reach.model.expr import FALSE, TRUE, Expr, apply, const, minus, plus, times


class Function(NamedTuple):
    name: str
    value: Callable[[float], float]
    on_arrays: np.ufunc
    rate: Callable[[Expr, Expr, Expr], Expr]
    """The rate of change of y = f(x), from x, y and the rate of x."""
    bend: Callable[[Any, Any, Any, Any], tuple[Any, Any]] | None = None
    """Bounds on f'' from the ends of x and of y, in arithmetic, `math.sqrt`, `min` and `max`. Only a lower
    bound below zero or an upper bound above it matters. A function without them has a rule of its own."""
    range: tuple[float, float] = (-math.inf, math.inf)
    exact_at: float = 0.0
    """The C library's value here has no error."""
    partial: bool = False
    """Undefined somewhere: at `pole`, and where the C library gives NaN."""
    pole: float = math.nan
    turn: float = -math.inf
    """With a `bend`: it falls up to here and rises from here. A finite turn is at the bottom of `range`."""


def _tanh_bend(_lo: Any, _hi: Any, low: Any, high: Any) -> tuple[Any, Any]:
    nearest = max(max(low, -high), 0.0)
    slope = 1 - nearest * nearest + 2.0**-50
    return -min(2 * max(high, 0.0) * slope, 0.77), min(2 * max(-low, 0.0) * slope, 0.77)


def _atan_bend(lo: Any, hi: Any, _low: Any, _high: Any) -> tuple[Any, Any]:
    nearest = max(max(lo, -hi), 0.0)
    flat = 1 + nearest * nearest
    down, up = 2 * (max(hi, 0.0) / flat / flat), 2 * (max(-lo, 0.0) / flat / flat)
    return -min(down + 2.0**-500, 0.65), min(up + 2.0**-500, 0.65)


def _asin_bend(lo: Any, hi: Any, _low: Any, _high: Any) -> tuple[Any, Any]:
    first, last = (1 - lo) * (1 + lo), (1 - hi) * (1 + hi)
    return lo / (first * math.sqrt(first)), hi / (last * math.sqrt(last))


def _acos_bend(lo: Any, hi: Any, _low: Any, _high: Any) -> tuple[Any, Any]:
    first, last = (1 - lo) * (1 + lo), (1 - hi) * (1 + hi)
    return -hi / (last * math.sqrt(last)), -lo / (first * math.sqrt(first))


def _asin_rate(x: Expr, _y: Expr, dx: Expr) -> Expr:
    return apply("div", dx, apply("sqrt", minus(TRUE, times(x, x))))


SMOOTH = (
    Function("sin", math.sin, np.sin, lambda x, y, dx: times(apply("cos", x), dx)),
    Function("cos", math.cos, np.cos, lambda x, y, dx: minus(FALSE, times(apply("sin", x), dx))),
    Function(
        "tan", math.tan, np.tan, lambda x, y, dx: times(plus(TRUE, times(y, y)), dx),
        lambda lo, hi, low, high: (2 * low * (1 + low * low), 2 * high * (1 + high * high)), partial=True,
    ),
    Function(
        "exp", math.exp, np.exp, lambda x, y, dx: times(y, dx),
        lambda lo, hi, low, high: (0.0, high), (0.0, math.inf),
    ),
    Function(
        "log", math.log, np.log, lambda x, y, dx: apply("div", dx, x),
        lambda lo, hi, low, high: (-1 / lo / lo - 2.0**-500, 0.0), exact_at=1.0, partial=True, pole=0.0,
    ),
    Function("sqrt", math.sqrt, np.sqrt, lambda x, y, dx: apply("div", dx, times(const(2), y)), partial=True),
    Function(
        "tanh", math.tanh, np.tanh, lambda x, y, dx: times(minus(TRUE, times(y, y)), dx),
        _tanh_bend, (-1.0, 1.0),
    ),
    Function(
        "atan", math.atan, np.arctan, lambda x, y, dx: apply("div", dx, plus(TRUE, times(x, x))), _atan_bend,
    ),
    Function("asin", math.asin, np.arcsin, _asin_rate, _asin_bend, partial=True),
    Function(
        "acos", math.acos, np.arccos, lambda x, y, dx: minus(FALSE, _asin_rate(x, y, dx)),
        _acos_bend, (0.0, math.inf), exact_at=1.0, partial=True, turn=math.inf,
    ),
    Function(
        "sinh", math.sinh, np.sinh, lambda x, y, dx: times(apply("cosh", x), dx),
        lambda lo, hi, low, high: (low, high),
    ),
    Function(
        "cosh", math.cosh, np.cosh, lambda x, y, dx: times(apply("sinh", x), dx),
        lambda lo, hi, low, high: (0.0, high), (1.0, math.inf), turn=0.0,
    ),
)  # fmt: skip
BY_NAME = {function.name: function for function in SMOOTH}
PARTIAL = ("div", "pow", *(function.name for function in SMOOTH if function.partial))
"""The operations that are undefined for some arguments."""
