"""Reads `float32` under [controller]: tolerances that cover a network that is run in float32."""

from __future__ import annotations

import itertools
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.model.expr import Expr, walk
from reach.model.problem import Controller, Discrete, Variable
from reach.model.scope import Scope
from reach.networks.float32 import TINY, UNIT, rounding_error

_WHERE = "controller.float32"
_INPUT_ERROR = 4 * UNIT
"""Of an input's largest size: for its rounding, or for a sine that is itself taken in float32."""
_SOFTMAX_ERROR = 2.0**-19
"""A policy may take the largest of its probabilities, and two scores this close may round to the same one."""
# Each of these has its extremes over a box at the corners.
_AT_CORNERS = {
    **{name: getattr(operator, name) for name in ("neg", "add", "sub", "mul")},
    **{"div": operator.truediv, "min": min, "max": max},
}
_WHOLE = (-math.inf, math.inf)


def with_float32(
    scope: Scope, table: Mapping[str, Any], controller: Controller, variables: Sequence[Variable | Discrete]
) -> Controller:
    if not scope.number(table.get("float32", 0), _WHERE):
        return controller
    ranges = _ranges(controller.inputs, {v.name: (v.lower, v.upper) for v in variables})
    lower, upper = np.array([ranges[node] for node in controller.inputs]).T
    for index in np.flatnonzero(~np.isfinite(upper - lower)):
        raise scope.error(
            _WHERE,
            f"no range is known for input {index + 1}, and its rounding depends on its size",
            "Give its variables a finite domain, or wrap it in clip(..., lower, upper).",
        )
    given = np.array(controller.input_tolerance)
    inputs = _sum(given, _INPUT_ERROR * (np.maximum(-lower, upper) + given) + TINY)
    box = np.nextafter(lower - inputs, -np.inf), np.nextafter(upper + inputs, np.inf)
    try:
        errors = np.max([rounding_error(network, *box) for network in controller.networks], axis=0)
    except NetworkError as error:
        raise scope.error(_WHERE, error.message, error.remedy) from None
    choices = max(len(controller.networks[0].groups), 1) if controller.choose else 0
    outputs = _sum(np.array(controller.tolerance), errors + choices * _SOFTMAX_ERROR)
    return replace(controller, tolerance=tuple(outputs.tolist()), input_tolerance=tuple(inputs.tolist()))


def _sum(given: Floats, derived: Floats) -> Floats:
    return np.where(given == 0, derived, np.nextafter(given + derived, np.inf))


def _ranges(
    roots: Sequence[Expr], domain: Mapping[str, tuple[float, float]]
) -> dict[Expr, tuple[float, float]]:
    """A range that holds each node over the domain. It is the whole line where no simple rule gives one."""
    found: dict[Expr, tuple[float, float]] = {}
    for node in walk(roots):
        given = [found[argument] for argument in node.args]
        if node.op in ("const", "var"):
            found[node] = domain[node.value] if node.op == "var" else (node.value, node.value)
        elif node.op in ("sin", "cos", "tanh", "lt", "le", "eq", "and", "or", "not"):
            found[node] = (-1.0, 1.0)
        elif node.op in _AT_CORNERS and not (node.op == "div" and given[1][0] <= 0 <= given[1][1]):
            corners = [_AT_CORNERS[node.op](*corner) for corner in itertools.product(*given)]
            ends = math.nextafter(min(corners), -math.inf), math.nextafter(max(corners), math.inf)
            found[node] = _WHOLE if any(map(math.isnan, corners)) else ends
        else:
            found[node] = _WHOLE
    return found
