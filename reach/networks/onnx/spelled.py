"""Activations that an exporter has written out in parts.

Each tensor that comes from another by elementwise operators is tracked as a polynomial in that one and in
functions of it. However the exporter orders the parts, the same activation gives the same polynomial.
A match is exact, constants included. Anything else stays in parts, whose bounds are looser.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from reach.networks.activations import GELU_TANH32
from reach.networks.chain import Chain
from reach.networks.onnx.values import Flow, Node, Value

_MAX_SIZE = 40
_MAX_BASES = 6


class _NotSpelledError(Exception):
    pass


@dataclass(frozen=True, order=True)
class _Sum:
    """Products with their coefficients. A product is a tuple of (function, argument), with x as ("x",)."""

    terms: tuple[tuple[Any, Fraction], ...]

    @staticmethod
    def of(value: Any) -> _Sum:
        if isinstance(value, _Sum):
            return value
        if not math.isfinite(value):
            raise _NotSpelledError
        return _collected([((), Fraction(value))])

    def __add__(self, other: Any) -> _Sum:
        return _collected([*self.terms, *_Sum.of(other).terms])

    def __sub__(self, other: Any) -> _Sum:
        return self + _Sum.of(other) * -1

    def __mul__(self, other: Any) -> _Sum:
        return _collected(
            [(tuple(sorted(p + q)), a * b) for p, a in self.terms for q, b in _Sum.of(other).terms]
        )

    @property
    def number(self) -> Fraction:
        if any(product for product, _ in self.terms):
            raise _NotSpelledError
        return sum((coefficient for _, coefficient in self.terms), Fraction())

    def call(self, name: str) -> _Sum:
        return _collected([(((name, self),), Fraction(1))])

    def parts(self) -> Iterator[str | Fraction]:
        """The structure as words, with the coefficients among them."""
        for product, coefficient in self.terms:
            yield coefficient
            for name, *argument in product:
                yield name
                for inner in argument:
                    yield from (*inner.parts(), ")")


def _collected(terms: Sequence[tuple[Any, Fraction]]) -> _Sum:
    totals: dict[Any, Fraction] = {}
    for product, coefficient in terms:
        totals[product] = totals.get(product, 0) + coefficient
    result = _Sum(tuple(sorted(term for term in totals.items() if term[1])))
    parts = list(result.parts())
    if len(parts) > _MAX_SIZE or any(len(str(part)) > 200 for part in parts):
        raise _NotSpelledError
    return result


_X = _Sum((((("x",),), Fraction(1)),))


def _clip(x: _Sum, lower: float, upper: float) -> _Sum:
    x = x.call(f"max {float(lower) + 0.0}") if lower != -math.inf else x
    return x.call(f"min {float(upper) + 0.0}") if upper != math.inf else x


def _where(condition: _Sum, a: _Sum, b: _Sum) -> _Sum:
    return condition * (a - b) + b


def _step(x: _Sum, strict: bool = True) -> _Sum:
    """1 where x is above zero, or also at zero, and otherwise 0."""
    if x.terms and x.terms[-1][1] < 0:
        return _Sum.of(1) - _step(x * -1, not strict)
    return x.call(">" if strict else ">=")


def _power(x: _Sum, exponent: _Sum) -> _Sum:
    if exponent.number not in (2, 3):
        raise _NotSpelledError
    return x * x * (x if exponent.number == 3 else 1)


def _ends(node: Node, given: Sequence[_Sum | None]) -> list[float]:
    padded = [*given, None, None]
    defaults = node.attributes.get("min", -math.inf), node.attributes.get("max", math.inf)
    return [
        default if end is None else float(end.number) for end, default in zip(padded, defaults, strict=False)
    ]


_RULES: dict[str, Callable[..., _Sum]] = {
    "Add": lambda _, a, b: a + b,
    "Sub": lambda _, a, b: a - b,
    "Mul": lambda _, a, b: a * b,
    "Div": lambda _, a, b: a * (1 / b.number),
    "Neg": lambda _, x: x * -1,
    "Pow": lambda _, x, exponent: _power(x, exponent),
    "Identity": lambda _, x: x,
    "Cast": lambda node, x: x if node.attributes["to"] in (1, 11) else x.call("cast"),
    **dict.fromkeys(
        ("Sigmoid", "Tanh", "Erf", "Softplus", "Exp", "Log"), lambda node, x: x.call(node.operator.lower())
    ),
    "Relu": lambda _, x: _clip(x, 0, math.inf),
    "Max": lambda _, x, end: _clip(x, end.number, math.inf),
    "Min": lambda _, x, end: _clip(x, -math.inf, end.number),
    "Clip": lambda node, x, *ends: _clip(x, *_ends(node, ends)),
    "HardSigmoid": lambda node, x: _clip(
        x * node.attributes.get("alpha", float(np.float32(0.2))) + node.attributes.get("beta", 0.5), 0, 1
    ),
    "Greater": lambda _, a, b: _step(a - b),
    "GreaterOrEqual": lambda _, a, b: _step(a - b, False),
    "Less": lambda _, a, b: _step(b - a),
    "LessOrEqual": lambda _, a, b: _step(b - a, False),
    "Where": lambda _, condition, a, b: _where(condition, a, b),
}


_FORMS: list[tuple[str, Callable[[_Sum], _Sum]]] = [
    ("silu", lambda x: x * x.call("sigmoid")),
    ("mish", lambda x: x * x.call("softplus").call("tanh")),
    ("softplus", lambda x: (x.call("exp") + 1).call("log")),
    ("softplus20", lambda x: _where(_step(x - 20), x, x.call("softplus"))),
    ("erf_gate", lambda x: x * 0.5 * (x.call("erf") + 1)),
    (
        "gelu_tanh32",
        lambda x: x * 0.5 * (((x + x * x * x * GELU_TANH32[1]) * GELU_TANH32[0]).call("tanh") + 1),
    ),
    ("hard_swish", lambda x: x * _clip(x * Fraction(1, 6) + 0.5, 0, 1)),
    ("hard_swish", lambda x: x * _clip(x + 3, 0, 6) * Fraction(1, 6)),
]
"""Each activation, and a way to write it."""
_PARTS = [list(form(_X).parts()) for _, form in _FORMS]


class _Match(NamedTuple):
    """outer * activation(inner * x)"""

    activation: tuple[Any, ...]
    inner: Fraction = Fraction(1)
    outer: Fraction = Fraction(1)

    def after(self, chain: Chain) -> Chain:
        result = chain.copy()
        _scale(result, self.inner)
        result.activate(*self.activation)
        _scale(result, self.outer)
        return result


def _scale(chain: Chain, factor: Fraction) -> None:
    chain.multiply(float(factor)) if float(factor) == factor else chain.divide(float(1 / factor))


def _can_scale(factor: Fraction) -> bool:
    return float(factor) == factor or float(1 / factor) == 1 / factor


def _recognised(formula: _Sum) -> _Match | None:
    parts = list(formula.parts())
    for (name, form), usual in zip(_FORMS, _PARTS, strict=True):
        for inner in filter(_can_scale, _ratios(parts, usual)):
            scaled = form(_X * inner)
            outer = formula.terms[0][1] / scaled.terms[0][1]
            if scaled * outer == formula and _can_scale(outer):
                return _Match((name,), inner, outer)
    coefficients = dict(formula.terms)
    alpha, slope = (float(coefficients.get(x.terms[0][0], 0)) for x in (_X.call("exp"), _X))
    for step in (_step(_X), _step(_X, False)) if {">", ">="} & set(parts) else ():
        if alpha and formula == _where(step, _X, (_X.call("exp") - 1) * alpha):
            return _Match(("elu", alpha))
        if formula == _where(step, _X, _X * slope):
            return _Match(("leaky_relu", slope))
    return None


def _ratios(found: Sequence[str | Fraction], usual: Sequence[str | Fraction]) -> list[Fraction]:
    """What x may have been scaled by, if two formulas differ in their coefficients alone."""
    pairs = list(zip(found, usual, strict=False))
    if len(found) != len(usual) or any(a != b for a, b in pairs if str in (type(a), type(b))):
        return []
    return list({a / b: None for a, b in pairs if isinstance(a, Fraction) and isinstance(b, Fraction)})


class Spellings:
    """For each tensor, its formula in each of the last few tensors that it is an elementwise function of."""

    def __init__(self) -> None:
        self._formulas: dict[str, dict[str, _Sum]] = {}

    def follow(self, node: Node, names: Sequence[str], result: str, values: dict[str, Value]) -> None:
        """Puts the activation in place of the result, if this node completes one."""
        if node.operator not in _RULES:
            return
        known = [
            self._formulas.get(name, {}) | ({name: _X} if isinstance(value, Flow) else {})
            for name, value in zip(names, node.operands, strict=True)
        ]
        formulas = self._formulas[result] = {}
        for base in list({base: None for each in known for base in each})[-_MAX_BASES:]:
            flow = values[base]
            if not isinstance(flow, Flow) or flow.shape != values[result].shape:
                continue
            with suppress(_NotSpelledError, ZeroDivisionError, OverflowError, TypeError):
                given = [
                    each.get(base) or _number(value) for each, value in zip(known, node.operands, strict=True)
                ]
                formulas[base] = _RULES[node.operator](node, *given)
                if node.operator not in ("Identity", "Cast") and (found := _recognised(formulas[base])):
                    values[result] = Flow(found.after(flow.chain), flow.shape)
                    if found == _Match(found.activation[:1]):  # It may be a part of another.
                        formulas[base] = _X.call(found.activation[0])


def _number(value: Value | None) -> _Sum | None:
    """A constant that is one number throughout."""
    if value is None:
        return None
    if not isinstance(value, np.ndarray) or not value.size or (value != value.flat[0]).any():
        raise _NotSpelledError
    return _Sum.of(float(value.flat[0]))
