"""Differential equations as a few stages, in each of which one operation is done to many values at once.

An *atom* is the number 1, a variable, a value held for the period, or the result of a nonlinear operation.
Every argument and every derivative is a linear combination of atoms, worked out in exact fractions.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from fractions import Fraction
from functools import reduce
from typing import NamedTuple

import numpy as np

from reach.checker.arithmetic.affine import CURVES
from reach.checker.arithmetic.intervals import Array
from reach.checker.arithmetic.series import partials_of
from reach.model.expr import FALSE, TRUE, Expr, apply, const, var, walk
from reach.model.problem import ELAPSED

Combination = dict[Expr, Fraction]
_ROUGH = ("relu", "sign", "floor", "signal")
_HIGHEST_POWER = 2**20


class Matrix(NamedTuple):
    """Combinations of the first few atoms. Each entry is the nearest float to the exact one."""

    entries: Array
    sizes: Array


class Stage(NamedTuple):
    kind: str
    """`mul`; `curve`, for smooth functions; or `rough`, for those that are taken as a line plus a signal."""
    atoms: slice
    parts: list[tuple[str, slice]]
    """Each operation, with its place in the stage."""
    first: Matrix
    """The arguments. Those of `mul` are all the left factors, and then all the right ones."""
    partials: Matrix
    """For `curve`, each function's derivative."""
    squares: Array
    """(atoms, 1): the products of a value with itself."""
    lines: slice
    """For `rough`, its place among all the rough atoms."""


class Recurrences:
    """The atoms are 1, then `moving`, then `held`, then those of the stages in turn."""

    def __init__(
        self, rates: Mapping[str, Expr], signals: frozenset[str], known: Mapping[Expr, bool]
    ) -> None:
        """`known` gives the truth of some conditions. Any other is a held value from 0 to 1."""
        self.signals, self.known, self.sides = signals, known, len(rates.keys() - {ELAPSED})
        self.varying = signals | {name for name, rate in rates.items() if rate is not FALSE}
        self.combinations: dict[Expr, Combination] = {}
        self.arguments: dict[Expr, list[Combination]] = {}
        self.depth: dict[Expr, int] = {TRUE: 0}
        derivatives = {name: self._combination(rate) for name, rate in rates.items()}
        self.moving = [name for name, rate in derivatives.items() if rate]
        partials: dict[Expr, Combination] = {}
        while fresh := [x for x in self.arguments if x.op in CURVES and x not in partials]:
            partials |= {x: self._combination(_partial(x)) for x in fresh}
        variables = [var(name) for name in self.moving]
        self.held = [x for x, depth in self.depth.items() if not depth and x not in (TRUE, *variables)]
        inner = sorted(self.arguments, key=lambda x: (self.depth[x], _kind(x), x.op))
        self.place = {x: i for i, x in enumerate([TRUE, *variables, *self.held, *inner])}
        self.rough = [x for x in inner if x.op in _ROUGH]
        self.stages = []
        for key in dict.fromkeys((self.depth[x], _kind(x)) for x in inner):
            nodes = [x for x in inner if (self.depth[x], _kind(x)) == key]
            ops, start = [x.op for x in nodes], self.place[nodes[0]]
            parts = [(op, slice(ops.index(op), ops.index(op) + ops.count(op))) for op in dict.fromkeys(ops)]
            arguments = [
                c for side in zip(*map(self.arguments.__getitem__, nodes), strict=True) for c in side
            ]
            slopes = self._matrix([partials[x] for x in nodes if x in partials], len(self.place))
            atoms, before = slice(start, start + len(nodes)), sum(self.place[x] < start for x in self.rough)
            squares = np.array([[self.arguments[x][0] == self.arguments[x][-1]] for x in nodes])
            first, lines = self._matrix(arguments, start), slice(before, before + len(nodes))
            self.stages.append(Stage(key[1], atoms, parts, first, slopes, squares, lines))
        self.rates = self._matrix([derivatives[name] for name in self.moving], len(self.place))

    def _matrix(self, rows: Sequence[Combination], atoms: int) -> Matrix:
        entries = np.zeros((len(rows), atoms))
        for i, row in enumerate(rows):
            for atom, factor in row.items():
                entries[i, self.place[atom]] = factor if 2.0**-1000 < abs(factor) < 2.0**1000 else np.nan
        return Matrix(entries, np.abs(entries))

    def _combination(self, root: Expr) -> Combination:
        stack = [root]
        while stack:
            node = stack.pop()
            if node not in self.combinations:
                same = self._rewritten(node)
                needs = () if self._is_held(node) else node.args if same is node else (same,)
                if missing := [x for x in needs if x not in self.combinations]:
                    stack += [node, *missing]
                else:
                    self.combinations[node] = self._combine(node) if same is node else self.combinations[same]
        return self.combinations[root]

    def _is_held(self, node: Expr) -> bool:
        """Whether a node is left to a Scope: it is the same for the whole period, and is not linear."""
        scaled = node.op in ("mul", "div") and any(x.op == "const" for x in node.args[node.op == "div" :])
        linear = scaled or node.op in ("const", "add", "sub", "neg")
        if linear or not self.varying.isdisjoint(node.reads):
            return False
        # Even the sign of a held value varies, where that value is zero.
        return not any(x.op in _ROUGH for x in walk([node]))

    def _rewritten(self, node: Expr) -> Expr:
        """The same value, wherever the result is defined, in operations that have a stage."""
        if self._is_held(node) or not node.args:
            return node
        op, a, b = node.op, node.args[0], node.args[-1]
        if op == "if":
            if a in self.known:
                return node.args[1] if self.known[a] else b
            return apply("add", b, apply("mul", a, apply("sub", node.args[1], b)))
        if op == "div" and (b.op != "const" or b is FALSE):
            return apply("mul", a, apply("reciprocal", b))
        if op in ("min", "max"):
            excess = apply("relu", apply("sub", a, b))
            return apply("sub", a, excess) if op == "min" else apply("add", b, excess)
        if op == "abs":
            return apply("sub", apply("mul", const(2), apply("relu", a)), a)
        if op == "atan2":
            length = apply("sqrt", apply("add", apply("mul", a, a), apply("mul", b, b)))
            return apply("mul", const(2), apply("atan", apply("div", a, apply("add", length, b))))
        if op in ("lt", "le"):  # Of signals. Unlike the rest, this allows more values than there are.
            return apply("div", apply("add", TRUE, apply("sign", apply("sub", b, a))), const(2))
        if op == "eq":
            return apply("and", apply("le", a, b), apply("le", b, a))
        if op in ("and", "or", "not"):
            return apply("if", a, *{"and": (b, FALSE), "or": (TRUE, b), "not": (FALSE, TRUE)}[op])
        return _power(a, b) if op == "pow" else node

    def _combine(self, node: Expr) -> Combination:
        if node.op == "const":
            return {TRUE: Fraction(node.value)} if node.value else {}
        if node.op == "var" and node.value in self.signals:
            return self._atom(apply("signal", node), [{}])
        if node.op == "var" or self._is_held(node):
            self.depth[node] = 0
            return {node: Fraction(1)}
        parts = [self.combinations[x] for x in node.args]
        a, b = parts[0], parts[-1]
        if node.op in ("add", "sub"):
            return _sum((1, a), (1 if node.op == "add" else -1, b))
        if node.op == "neg":
            return _sum((-1, a))
        if node.op == "div":
            return _sum((1 / b[TRUE], a))
        if node.op == "mul" and (a.keys() <= {TRUE} or b.keys() <= {TRUE}):
            return _sum((a.get(TRUE, 0), b) if a.keys() <= {TRUE} else (b.get(TRUE, 0), a))
        if node.op not in ("mul", *CURVES, *_ROUGH):
            raise NotImplementedError(f"a derivative may not apply '{node.op}' to continuous state")
        return self._atom(node, parts)

    def _atom(self, node: Expr, arguments: list[Combination]) -> Combination:
        self.arguments[node] = arguments
        self.depth[node] = 1 + max((self.depth[x] for part in arguments for x in part), default=0)
        return {node: Fraction(1)}


def _kind(node: Expr) -> str:
    return "mul" if node.op == "mul" else "rough" if node.op in _ROUGH else "curve"


def _partial(node: Expr) -> Expr:
    return apply("neg", apply("mul", node, node)) if node.op == "reciprocal" else partials_of(node)[0][1]


def _power(x: Expr, y: Expr) -> Expr:
    if y.op != "const" or not y.value.is_integer() or abs(y.value) > _HIGHEST_POWER:
        return apply("exp", apply("mul", y, apply("log", x)))
    exponent, factors = int(abs(y.value)), []
    if not exponent:
        return apply("add", TRUE, apply("sub", x, x))
    while exponent:
        factors += [x] * (exponent & 1)
        x, exponent = apply("mul", x, x), exponent >> 1
    product = reduce(lambda a, b: apply("mul", a, b), factors)
    return product if y.value > 0 else apply("reciprocal", product)


def _sum(*parts: tuple[Fraction | int, Combination]) -> Combination:
    total: Combination = {}
    for factor, part in parts:
        for atom, value in part.items():
            total[atom] = total.get(atom, 0) + factor * value
    return {atom: value for atom, value in total.items() if value}
