"""The expression graph that the simulator, the bounds and the checker all read.

A node means its operation in exact real arithmetic. Truth values are the numbers 0 and 1.

    const, var            `value` is the float64, or the variable's name
    neg add sub mul div pow
    abs floor, and each smooth function of `functions`
    atan2                 arguments (y, x); in (-pi, pi], and 0 at the origin
    sign                  in a derivative only: -1 or 1, and at zero any value between, anew at each moment
    min max               two arguments; clip(x, a, b) is min(max(x, a), b)
    lt le eq              1 where the comparison holds
    and or not            on truth values; as in Python, the second argument is read only if it is needed
    if                    arguments (condition, then, otherwise); only the chosen branch is read
    table                 `value` is a tuple of floats, and the argument is a whole-number index into it

A node is undefined where its operation is (division by zero, the log of a negative), and so is
every node that reads it.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping
from typing import Any
from weakref import WeakValueDictionary

_NODES: WeakValueDictionary[tuple[Any, ...], Expr] = WeakValueDictionary()
_LOCK = threading.Lock()


class Expr:
    """An immutable node. Equal expressions are one object, so `is` compares them and sharing is free."""

    __slots__ = ("__weakref__", "args", "op", "reads", "value")
    op: str
    args: tuple[Expr, ...]
    value: Any
    reads: frozenset[str]
    """The names of the variables below this node."""

    def __new__(cls, op: str, args: tuple[Expr, ...] = (), value: Any = None) -> Expr:
        key = (op, args, value)
        with _LOCK:
            node = _NODES.get(key)
            if node is None:
                node = _NODES[key] = super().__new__(cls)
                node.op, node.args, node.value = op, args, value
                node.reads = frozenset([value] if op == "var" else []).union(*(arg.reads for arg in args))
        return node

    def __reduce__(self) -> tuple[Any, ...]:
        return Expr, (self.op, self.args, self.value)

    def __repr__(self) -> str:
        return f"Expr({self.op}, {self.value!r})" if not self.args else f"Expr({self.op}, ...)"


def const(value: float) -> Expr:
    return Expr("const", (), float(value) + 0.0)  # Adding zero makes -0.0 and 0.0 one node.


def var(name: str) -> Expr:
    return Expr("var", (), name)


def apply(op: str, *args: Expr) -> Expr:
    """The node for an operation, with nothing folded or rounded."""
    return Expr(op, args)


TRUE = const(1)
FALSE = const(0)


def plus(a: Expr, b: Expr) -> Expr:
    return a if b is FALSE else b if a is FALSE else apply("add", a, b)


def minus(a: Expr, b: Expr) -> Expr:
    return a if b is FALSE else apply("sub", a, b)


def times(a: Expr, b: Expr) -> Expr:
    """The product. One with the constant zero is zero, even where the other factor is undefined."""
    return FALSE if FALSE in (a, b) else a if b is TRUE else b if a is TRUE else apply("mul", a, b)


def walk(roots: Iterable[Expr]) -> list[Expr]:
    """Every node below the roots, once each, arguments before the nodes that read them."""
    order: list[Expr] = []
    seen: set[Expr] = set()
    stack = [(root, False) for root in reversed(list(roots))]
    while stack:
        node, finished = stack.pop()
        if finished:
            order.append(node)
        elif node not in seen:
            seen.add(node)
            stack.append((node, True))
            stack.extend((arg, False) for arg in reversed(node.args))
    return order


def substitute(roots: Iterable[Expr], values: Mapping[str, Expr]) -> list[Expr]:
    """The roots with variables replaced, all at once."""
    roots = list(roots)
    new: dict[Expr, Expr] = {}
    for node in walk(roots):
        if node.op == "var":
            new[node] = values.get(node.value, node)
        else:
            new[node] = Expr(node.op, tuple(new[arg] for arg in node.args), node.value)
    return [new[root] for root in roots]
