"""Values that record what is done to them, as text of the expression language."""

from __future__ import annotations

import itertools
import math
import numbers
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

# How tightly each form binds, as in Python.
CHOICE, OR, AND, NOT, COMPARISON, SUM, PRODUCT, UNARY, POWER, ATOM = range(10)

_SHORT, _LONG = 30, 200
"""A part gets a name if it is used twice and its text is longer than the first, or else than the second."""
_WHERE = (
    "Write np.where(condition, a, b) in place of `a if condition else b`, as in np.where(v > 0, 1, -1), and "
    "& | ~ in place of and, or, not. Write a < x < b as (a < x) & (x < b)."
)


class TraceError(Exception):
    """What the function did that no expression can, and the remedy."""


class Symbol:
    """A form such as "{} + {}", its parts, and the least binding that each may have without brackets."""

    def __init__(
        self, form: str, binding: int = ATOM, parts: Sequence[Symbol] = (), least: Sequence[int] = ()
    ) -> None:
        self.form, self.binding, self.parts, self.least = form, binding, parts, least

    def __bool__(self) -> bool:
        raise TraceError("a Python `if`, `and`, `or` or `while` tests a value that is not known yet", _WHERE)

    def __float__(self) -> float:
        raise TraceError(
            "a value that is not known yet is made into a plain number",
            "Leave out float(), call NumPy's functions, and build arrays with np.stack.",
        )

    def __index__(self) -> int:
        raise TraceError("a value that is not known yet is used as a whole number", _WHERE)

    def __getitem__(self, index: object) -> Symbol:
        raise TraceError(
            f"'{self.form if not self.parts else 'a value'}' is one number, and is used as an array",
            "To get every variable as one array, name the argument `state`, `action` or `disturbance`.",
        )

    def __getattr__(self, name: str) -> Callable[..., Any]:
        """On a plain array of objects, np.sin calls each entry's `sin`."""
        if name not in OPERATIONS:
            raise AttributeError(name)
        return lambda *others: OPERATIONS[name](self, *others)

    def __array_ufunc__(self, *arguments: Any, **options: Any) -> Any:
        from reach.model.tracing.arrays import on_ufunc

        return on_ufunc(*arguments, **options)

    def __array_function__(self, function: Any, _types: Any, arguments: Any, options: Any) -> Any:
        from reach.model.tracing.arrays import on_function

        return on_function(function, arguments, options)

    __hash__ = object.__hash__


class Lone(Symbol):
    """The only one of its kind, so it also serves as an array of one."""

    def __getitem__(self, index: object) -> Symbol:
        return [self][index]  # type: ignore[call-overload]


def symbol(value: object) -> Symbol:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    if isinstance(value, Symbol):
        return value
    if not isinstance(value, numbers.Real | np.bool_) or not math.isfinite(number := float(value)):
        what = (
            f"the number {value}"
            if isinstance(value, float)
            else f"a value of the type {type(value).__name__}"
        )
        raise TraceError(f"{what} cannot be part of an expression", "Use finite numbers.")
    text = repr(number + 0.0).removesuffix(".0")
    return Symbol(text, UNARY if number < 0 else ATOM)


def _form(form: str, binding: int, *least: int) -> Callable[..., Symbol]:
    def apply(*parts: object) -> Symbol:
        if len(parts) != len(least):
            raise TraceError(f"{form} is given {len(parts)} arguments", f"Give it {len(least)}.")
        return Symbol(form, binding, [*map(symbol, parts)], least)

    return apply


def _call(name: str, count: int = 1) -> Callable[..., Symbol]:
    return _form(f"{name}({', '.join(['{}'] * count)})", ATOM, *[CHOICE] * count)


def _extreme(name: str, neutral: float) -> Callable[..., Any]:
    """An infinite limit, or none, is no limit."""

    def is_neutral(x: object) -> bool:
        return x is None or (isinstance(x, float) and x == neutral)

    return lambda a, b: a if is_neutral(b) else b if is_neutral(a) else _call(name, 2)(a, b)


_COMPARISONS = {"less": "<", "less_equal": "<=", "greater": ">", "greater_equal": ">=", "equal": "=="}
_SAME = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "sign", "floor")
OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: _call(name) for name in _SAME},
    **{f"arc{name}": _call(f"a{name}") for name in ("sin", "cos", "tan")},
    **{name: _form(f"{{}} {op} {{}}", COMPARISON, SUM, SUM) for name, op in _COMPARISONS.items()},
    "not_equal": _form("{} != {}", COMPARISON, SUM, SUM),
    "add": _form("{} + {}", SUM, SUM, PRODUCT),
    "subtract": _form("{} - {}", SUM, SUM, PRODUCT),
    "multiply": _form("{} * {}", PRODUCT, PRODUCT, UNARY),
    "divide": _form("{} / {}", PRODUCT, PRODUCT, UNARY),
    "power": _form("{} ** {}", POWER, ATOM, UNARY),
    "negative": _form("-{}", UNARY, POWER),
    "logical_and": _form("{} != 0 and {} != 0", AND, SUM, SUM),
    "logical_or": _form("{} != 0 or {} != 0", OR, SUM, SUM),
    "bitwise_and": _form("{} and {}", AND, AND, NOT),
    "bitwise_or": _form("{} or {}", OR, OR, AND),
    "invert": _form("not {}", NOT, NOT),
    "absolute": _call("abs"),
    "arctan2": _call("atan2", 2),
    "hypot": _call("hypot", 2),
    "minimum": _extreme("min", math.inf),
    "maximum": _extreme("max", -math.inf),
    "where": lambda test, a, b: _form("{} if {} else {}", CHOICE, OR, OR, CHOICE)(a, test, b),
}
"""By NumPy's names."""


def do(name: str, *parts: Any) -> Any:
    return OPERATIONS[name](*parts)


OPERATIONS |= {
    "positive": lambda x: x,
    "conjugate": lambda x: x,
    "square": lambda x: do("power", x, 2),
    "reciprocal": lambda x: do("divide", 1, x),
    "ceil": lambda x: do("negative", do("floor", do("negative", x))),
    "floor_divide": lambda a, b: do("floor", do("divide", a, b)),
    "remainder": lambda a, b: do("subtract", a, do("multiply", b, do("floor_divide", a, b))),
    "clip": lambda x, lower, upper: do("minimum", do("maximum", x, lower), upper),
    "deg2rad": lambda x: do("multiply", x, math.pi / 180),
    "rad2deg": lambda x: do("multiply", x, 180 / math.pi),
    "exp2": lambda x: do("power", 2, x),
    "expm1": lambda x: do("subtract", do("exp", x), 1),
    "log1p": lambda x: do("log", do("add", 1, x)),
    "log2": lambda x: do("divide", do("log", x), math.log(2)),
    "log10": lambda x: do("divide", do("log", x), math.log(10)),
}
_ALIASES = {"fabs": "absolute", "fmin": "minimum", "fmax": "maximum", "float_power": "power"}
_ALIASES |= {"radians": "deg2rad", "degrees": "rad2deg", "logical_not": "invert"}
OPERATIONS |= {alias: OPERATIONS[name] for alias, name in _ALIASES.items()}


def _operator(name: str, swapped: bool = False) -> Callable[..., Any]:
    def method(*operands: Any) -> Any:
        if isinstance(operands[-1], np.ndarray | list | tuple):
            return getattr(np, name)(*operands[:: -1 if swapped else 1])
        return do(name, *operands[:: -1 if swapped else 1])

    return method


_BINARY = {"add": "add", "sub": "subtract", "mul": "multiply", "truediv": "divide", "pow": "power"}
_BINARY |= {"floordiv": "floor_divide", "mod": "remainder", "and": "bitwise_and", "or": "bitwise_or"}
_OTHERS = {"neg": "negative", "pos": "positive", "abs": "absolute", "invert": "invert", "floor": "floor"}
_OTHERS |= {"ceil": "ceil", "lt": "less", "le": "less_equal", "gt": "greater", "ge": "greater_equal"}
for _short, _name in (_BINARY | _OTHERS | {"eq": "equal", "ne": "not_equal"}).items():
    setattr(Symbol, f"__{_short}__", _operator(_name))
for _short, _name in _BINARY.items():
    setattr(Symbol, f"__r{_short}__", _operator(_name, swapped=True))


def written(roots: Sequence[Symbol], lets: dict[str, Any], taken: Collection[str]) -> list[str]:
    """The text of each root. Parts that are long or shared are added to `lets`, under names that are free."""
    order: list[Symbol] = []
    uses: Counter[int] = Counter()
    stack = [(root, False) for root in reversed(roots)]
    while stack:
        node, finished = stack.pop()
        uses[id(node)] += not finished
        if finished:
            order.append(node)
        elif uses[id(node)] == 1:
            stack += [(node, True), *((part, False) for part in reversed(node.parts))]
    free = (name for k in itertools.count(1) if (name := f"part{k}") not in taken and name not in lets)
    texts: dict[int, tuple[str, int]] = {}
    for node in order:
        parts = zip((texts[id(part)] for part in node.parts), node.least, strict=True)
        shown = [text if binding >= least else f"({text})" for (text, binding), least in parts]
        texts[id(node)] = node.form.format(*shown) if shown else node.form, node.binding
        if shown and len(texts[id(node)][0]) > (_SHORT if uses[id(node)] > 1 else _LONG):
            lets[name := next(free)] = texts[id(node)][0]
            texts[id(node)] = name, ATOM
    return [texts[id(root)][0] for root in roots]
