"""Builds expression nodes, and simplifies them only where the exact meaning stays the same."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping
from fractions import Fraction
from typing import Any

from reach.model.expr import FALSE, TRUE, Expr, const, walk
from reach.model.functions import PARTIAL, SMOOTH

MAX_NODES = 20_000
MAX_TOTAL_DEPTH = 300

COMPARISONS = ("lt", "le", "eq")
_LOGIC = (*COMPARISONS, "and", "or", "not")

_RATIONAL: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("neg", "add", "sub", "mul", "abs", *COMPARISONS)},
    **{"div": operator.truediv, "min": min, "max": max, "not": operator.not_, "floor": math.floor},
}
FLOAT_OPERATIONS = _RATIONAL | {function.name: function.value for function in SMOOTH}
FLOAT_OPERATIONS |= {"pow": math.pow, "atan2": math.atan2, "hypot": math.hypot}


class TooLargeError(Exception):
    """The graph passed a limit. The caller knows which key to blame."""


class Algebra:
    """Makes the nodes of one problem, and keeps their number and depth within the limits."""

    def __init__(self) -> None:
        self._depth: dict[Expr, int] = {}
        self._partial: set[Expr] = set()
        self._truths: set[Expr] = {TRUE, FALSE}
        self._signs: dict[Expr, Expr] = {}

    def make(self, op: str, *args: Expr, value: Any = None) -> Expr:
        """A node that equals the operation everywhere, and is undefined wherever that is."""
        simpler = _exact_constant(op, args, value) or self._identity(op, args)
        if simpler is not None:
            return simpler
        node = Expr(op, args, value)
        if node in self._depth:
            return node
        depth = self._depth[node] = 1 + max(self._depth.get(arg, 0) for arg in args)
        if len(self._depth) > MAX_NODES:
            raise TooLargeError(f"the problem has more than {MAX_NODES:,} operations")
        if depth > MAX_TOTAL_DEPTH:
            raise TooLargeError(
                f"with its named values and rules, this is over {MAX_TOTAL_DEPTH} operations deep"
            )
        if op in PARTIAL or not self._partial.isdisjoint(args):
            self._partial.add(node)
        if op in _LOGIC or (op == "if" and self._truths.issuperset(args)):
            self._truths.add(node)
        return node

    def sign(self, x: Expr) -> Expr:
        """-1, 0 or 1, as cases, which the methods know how to take apart."""
        rest = self.make("if", self.make("lt", x, FALSE), const(-1), FALSE)
        node = self.make("if", self.make("lt", FALSE, x), TRUE, rest)
        if node.args:
            self._signs[node] = x
        return node

    def sliding(self, root: Expr) -> Expr:
        """The root as a derivative reads it: each `sign` outside a table's index is set-valued at zero."""
        new: dict[Expr, Expr] = {}
        for node in walk([root]):
            if node in self._signs:
                new[node] = self.make("sign", new[self._signs[node]])
            elif node.op == "table" or all(new[arg] is arg for arg in node.args):
                new[node] = node
            else:
                new[node] = self.make(node.op, *(new[arg] for arg in node.args))
        return new[root]

    def is_truth(self, node: Expr) -> bool:
        return node in self._truths

    def truth(self, node: Expr) -> Expr:
        """A number as a condition: true unless it is zero."""
        return node if node in self._truths else self.make("not", self.make("eq", node, FALSE))

    def every(self, conditions: Iterable[Expr]) -> Expr:
        result = TRUE
        for condition in conditions:
            result = self.make("and", result, condition)
        return result

    def first(self, cases: Iterable[tuple[Expr, Expr]]) -> Expr:
        """The value of the first case whose condition holds. The last condition is taken to hold."""
        *earlier, (_, result) = cases
        for condition, value in reversed(earlier):
            result = self.make("if", condition, value, result)
        return result

    def substitute(self, root: Expr, values: Mapping[str, Expr], continuous: Iterable[str] = ()) -> Expr:
        """Replaces variables and simplifies. No table in the result has an index that reads `continuous`."""
        if root.reads.isdisjoint(values):
            return root
        moving = frozenset(continuous)
        new: dict[Expr, Expr] = {}
        for node in walk([root]):
            if node.reads.isdisjoint(values):
                new[node] = node
            elif node.op == "var":
                new[node] = values[node.value]
            elif node.op == "table":
                new[node] = self._look_up(node.value, new[node.args[0]], moving, {})
            else:
                new[node] = self.make(node.op, *(new[arg] for arg in node.args))
        return new[root]

    def _look_up(
        self, entries: tuple[float, ...], index: Expr, moving: frozenset[str], done: dict[Expr, Expr]
    ) -> Expr:
        # A rule on continuous state makes the action depend on it, so the look-up moves inside its cases.
        if index not in done:
            if index.reads.isdisjoint(moving):
                done[index] = self.make("table", index, value=entries)
            elif index.op == "if":
                then = self._look_up(entries, index.args[1], moving, done)
                otherwise = self._look_up(entries, index.args[2], moving, done)
                done[index] = self.make("if", index.args[0], then, otherwise)
            else:
                done[index] = self.first(
                    (self.make("eq", index, const(k)), const(entry)) for k, entry in enumerate(entries)
                )
        return done[index]

    def _identity(self, op: str, args: tuple[Expr, ...]) -> Expr | None:
        first, last = args[0], args[-1]
        # An argument may be dropped only if it is defined everywhere, or was never going to be read.
        total = first not in self._partial
        if op == "if":
            if first.op == "const":
                return args[1] if first.value else last
            return last if args[1] is last and total else None
        if op in ("and", "or"):
            neutral, decisive = (TRUE, FALSE) if op == "and" else (FALSE, TRUE)
            if first is neutral or (last is decisive and total):
                return last
            return first if first is decisive or last is neutral else None
        if op == "not" and first.op == "not":
            return first.args[0]
        if (op in ("add", "sub") and last is FALSE) or (op in ("mul", "div", "pow") and last is TRUE):
            return first
        if (op == "add" and first is FALSE) or (op == "mul" and first is TRUE):
            return last
        if op == "mul" and FALSE in args and self._partial.isdisjoint(args):
            return FALSE
        return None


def _exact_constant(op: str, args: tuple[Expr, ...], entries: Any) -> Expr | None:
    """The result of an operation on constants, if it is a float64 with no rounding."""
    if any(arg.op != "const" for arg in args):
        return None
    if op == "table":
        index = args[0].value
        return const(entries[int(index)]) if index.is_integer() and 0 <= index < len(entries) else None
    if op not in _RATIONAL:
        return None
    try:
        exact = _RATIONAL[op](*(Fraction(arg.value) for arg in args))
        return const(float(exact)) if float(exact) == exact else None
    except ArithmeticError:
        return None
