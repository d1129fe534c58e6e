"""A sampled loop's equations and its property, from plain data. The yardstick and the peer both use them."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

Loop = dict[str, Any]
"""`document` is the problem file, with its `parameters`, `period`, `steps`, `lower` and `upper`; `layers` are
(weights, bias, activation); `avoid` and `reach` are lists of nodes (operation, arguments, value)."""


def equations(loop: Loop, maths: Any) -> tuple[Callable[..., list[Any]], Callable[..., list[Any]]]:
    """The controller's inputs from the state, and the rates from the state and the outputs. `maths` is NumPy
    or its like. The texts are this benchmark's own, so Python may read them."""
    document, known = loop["document"], {name: getattr(maths, name) for name in ("sin", "cos", "tan", "pi")}
    names, outputs, known = (
        list(document["state"]),
        document["controller"]["outputs"],
        known | loop["parameters"],
    )
    lets = {name: compile(text, name, "eval") for name, text in document.get("let", {}).items()}
    inputs = [compile(text, "input", "eval") for text in document["controller"]["inputs"]]
    rates = [compile(document["derivative"][name], name, "eval") for name in names]

    def rate(x: Any, u: Any) -> list[Any]:
        values = known | dict(zip([*names, *outputs], [*x, *u], strict=True))
        for name, code in lets.items():
            values[name] = eval(code, values)
        return [eval(code, values) for code in rates]

    return lambda x: [eval(code, known | dict(zip(names, x, strict=True))) for code in inputs], rate


def runge_kutta(rate: Callable[[Any], Any], x: Any, h: float) -> Any:
    first = rate(x)
    second = rate(x + h / 2 * first)
    third = rate(x + h / 2 * second)
    return x + h / 6 * (first + 2 * (second + third) + rate(x + h * third))


def is_proved(loop: Loop, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """For boxes (cells, samples, variables), whether each cell's keep the property at the samples."""
    with np.errstate(all="ignore"):
        bad = _bounds(loop, loop["avoid"], lower, upper)[1].any(axis=1) if loop["avoid"] else False
        arrives = _bounds(loop, loop["reach"], lower, upper)[0].any(axis=1) if loop["reach"] else True
    return (lower <= upper).all(axis=(1, 2)) & np.logical_not(bad) & arrives


def _bounds(loop: Loop, nodes: list[Any], lower: np.ndarray, upper: np.ndarray) -> Any:
    """Interval arithmetic. A discrete variable counts the steps."""
    names, found = list(loop["document"]["state"]), []
    steps = np.arange(lower.shape[1]) + np.zeros(lower.shape[:2])
    for op, arguments, value in nodes:
        (a, b), (c, d) = [*(found[k] for k in arguments), (0.0, 0.0), (0.0, 0.0)][:2]
        size = np.maximum(np.maximum(a, -1.0 * b), 0), np.maximum(-1.0 * a, b)
        if op == "var":
            found.append(
                (lower[..., names.index(value)], upper[..., names.index(value)])
                if value in names
                else (steps, steps)
            )
        elif op == "mul":
            corners = np.broadcast_arrays(a * c, a * d, b * c, b * d)
            found.append((np.min(corners, axis=0), np.max(corners, axis=0)))
        else:
            found.append(_RULES[op](a, b, c, d, size, value))
    return found[-1]


_RULES: dict[str, Callable[..., Any]] = {
    "const": lambda a, b, c, d, size, value: (value, value),
    "add": lambda a, b, c, d, *_: (a + c, b + d),
    "sub": lambda a, b, c, d, *_: (a - d, b - c),
    "abs": lambda a, b, c, d, size, _: size,
    "pow": lambda a, b, c, d, size, _: (size[0] ** c, size[1] ** c),  # Only squares occur.
    "sqrt": lambda a, b, *_: (np.sqrt(a), np.sqrt(b)),
    "lt": lambda a, b, c, d, *_: (b < c, a < d),
    "le": lambda a, b, c, d, *_: (b <= c, a <= d),
    "eq": lambda a, b, c, d, *_: ((a == d) & (b == c), (a <= d) & (c <= b)),
    **dict.fromkeys(("min", "and"), lambda a, b, c, d, *_: (np.minimum(a, c), np.minimum(b, d))),
    **dict.fromkeys(("max", "or"), lambda a, b, c, d, *_: (np.maximum(a, c), np.maximum(b, d))),
}
