"""The values of expressions, given values for their variables."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import count
from typing import Generic, TypeVar

import numpy as np

from reach.checker.arithmetic.affine import OPERATIONS, Affine, form, look_up
from reach.checker.arithmetic.intervals import Array, Interval, off_the_cut
from reach.model.expr import Expr, var

Value = TypeVar("Value")
COMPARISONS = ("lt", "le", "eq")


class Evaluator(Generic[Value]):
    """Computes each node once, arguments first."""

    def __init__(self, values: Mapping[str, Value]) -> None:
        self.names = set(values)
        self.known = {var(name): value for name, value in values.items()}

    def bind(self, name: str, value: Value) -> None:
        self.names.add(name)
        self.known[var(name)] = value

    def __call__(self, root: Expr) -> Value:
        stack = [root]
        while stack:
            node = stack.pop()
            if node not in self.known:
                missing = [arg for arg in self.arguments(node) if arg not in self.known]
                if missing:
                    stack += [node, *missing]
                else:
                    self.known[node] = self.compute(node)
        return self.known[root]

    def arguments(self, node: Expr) -> tuple[Expr, ...]:
        return node.args

    def compute(self, node: Expr) -> Value:
        raise NotImplementedError


class Scope(Evaluator[Interval]):
    """Bounds over a batch of boxes, one to a row.

    A node that reads none of this scope's variables comes from `outer`, at `rows` of it: that is how
    discrete work is done once for each mode. With `symbols`, the first one not yet in use, the error of each
    nonlinear node becomes a symbol, so that it can cancel. With `continuous`, a value that may jump inside
    its box is undefined.
    """

    def __init__(
        self,
        values: Mapping[str, Interval],
        outer: Scope | None = None,
        rows: Array = None,
        symbols: int | None = None,
        continuous: bool = False,
    ) -> None:
        super().__init__(values)
        self.outer, self.rows, self.continuous = outer, rows, continuous
        self.symbols = None if symbols is None else count(symbols)

    def holds(self, condition: Expr) -> Array:
        """Where the condition is certain."""
        return self(condition).lo == 1

    def take(self, rows: Array) -> Scope:
        taken = Scope({}, self.outer, None if self.rows is None else self.rows[rows])
        taken.names, taken.symbols = set(self.names), self.symbols
        taken.known = {node: value.take(rows) for node, value in self.known.items()}
        return taken

    def named(self, x: Interval, above: float = 2.0**-42) -> Interval:
        """The same value with its slack as a new symbol, unless that slack is mere rounding."""
        if self.symbols is None or not isinstance(x, Affine) or not (x.slack > above * x.size).any():
            return x
        centre, terms, slack = form(x, next(self.symbols) + 1, x.lo.shape)
        terms[-1] = slack
        return Affine(x, centre, terms, np.zeros_like(slack))

    def arguments(self, node: Expr) -> tuple[Expr, ...]:
        return () if self.outer and self.names.isdisjoint(node.reads) else node.args

    def compute(self, node: Expr) -> Interval:
        if self.outer and self.names.isdisjoint(node.reads):
            return self.outer(node) if self.rows is None else self.outer(node).take(self.rows)
        if node.op == "const":
            return Interval(node.value)
        values = [self.known[arg] for arg in node.args]
        if self.continuous and node.op not in ("and", "or", "not"):
            values = [self.steady(arg) for arg in node.args]
        if node.op == "table":
            return look_up(node.value, *values)
        result = self.named(OPERATIONS[node.op](*values))
        if self.continuous and node.op in ("floor", "sign", "atan2"):
            steady = off_the_cut(*values) if node.op == "atan2" else result.lo == result.hi
            return result if steady.all() else result.only(steady)
        return result

    def steady(self, node: Expr) -> Interval:
        """A node's value; undefined where it is a truth value that is not the same throughout."""
        x = self(node)
        return x.only(x.lo == x.hi) if node.op in (*COMPARISONS, "and", "or", "not") else x


def variables(lo: Array, hi: Array) -> list[Affine]:
    """One value for each axis of the boxes (axes, rows), with that axis's number as its symbol."""
    values = []
    for axis, ends in enumerate(zip(lo, hi, strict=True)):
        side = Interval(*ends)
        centre, terms, slack = form(side, axis + 1, side.lo.shape)
        terms[axis] = slack
        values.append(Affine(side, centre, terms, np.zeros_like(slack)))
    return values
