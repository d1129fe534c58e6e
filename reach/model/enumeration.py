"""Checks at load that something holds for every value of the discrete things that it reads."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.model.algebra import COMPARISONS, FLOAT_OPERATIONS
from reach.model.expr import TRUE, Expr, apply, var, walk
from reach.model.functions import SMOOTH
from reach.model.parser import Term, show
from reach.model.scope import Scope

MAX_COMBINATIONS = 4_000_000
_BUDGET = 200_000_000
"""Evaluations of one node at one combination, over a whole problem."""

_NUMPY: dict[str, Any] = FLOAT_OPERATIONS | {function.name: function.on_arrays for function in SMOOTH}
_NUMPY |= {"pow": np.power, "min": np.minimum, "max": np.maximum, "not": np.logical_not}
_NUMPY |= {"floor": np.floor, "atan2": lambda y, x: np.arctan2(y + 0.0, x + 0.0)}
_NUMPY["sign"] = lambda x: np.where(x == 0, np.nan, np.sign(x))
_KEEPS_WHOLE = ("neg", "add", "sub", "mul", "abs", "min", "max")


def evaluate(order: Sequence[Expr], given: Mapping[Expr, Floats], *, exact: bool) -> dict[Expr, Floats]:
    """Every node of a `walk`, over arrays of values. NaN stands for what cannot be told: an undefined
    result, a variable that is not given and, with `exact`, a result that was rounded."""
    values = dict(given)
    with np.errstate(all="ignore"):
        for node in order:
            if node not in values:
                values[node] = np.asarray(_operate(node, [values[arg] for arg in node.args], exact), float)
    return values


def _operate(node: Expr, args: list[Floats], exact: bool) -> Any:
    if not args:
        return node.value if node.op == "const" else np.nan
    first, last = args[0], args[-1]
    if node.op == "if":
        return np.where(first == 0, last, np.where(np.isnan(first) & (args[1] != last), np.nan, args[1]))
    if node.op == "and":
        return np.where((first == 0) | (last == 0), 0, first * last)
    if node.op == "or":
        return np.where((first == 1) | (last == 1), 1, first + last)
    if node.op == "table":
        inside = in_range(first, len(node.value))
        return np.where(inside, np.take(node.value, np.where(inside, first, 0).astype(int)), np.nan)
    result = _NUMPY[node.op](*args)
    known = np.isfinite(result) & ~np.isnan(first) & ~np.isnan(last)
    return np.where(known & _is_exact(node.op, first, last, result) if exact else known, result, np.nan)


def _is_exact(op: str, a: Floats, b: Floats, result: Floats) -> Any:
    if op in ("add", "sub"):
        b = b if op == "add" else -b
        return (result - a == b) & (result - b == a)
    if op == "mul":
        return _is_product(a, b, result)
    if op == "div":
        return _is_product(result, b, a)
    if op == "pow":
        return (a == np.floor(a)) & in_range(b, 2**53) & (np.abs(result) < 2**53)
    return op in ("neg", "abs", "min", "max", "not", "floor", "sign", *COMPARISONS)


def _is_product(a: Floats, b: Floats, product: Floats) -> Any:
    """Whether a * b is `product` with no rounding, by Dekker's splitting."""
    a_high, b_high = (x * 134217729.0 - (x * 134217729.0 - x) for x in (a, b))
    a_low, b_low = a - a_high, b - b_high
    error = a_high * b_high - product + a_high * b_low + a_low * b_high + a_low * b_low
    return (a * b == product) & (((error == 0) & (np.abs(product) > 1e-280)) | (a == 0) | (b == 0))


def in_range(index: Floats, size: int) -> Any:
    return (index >= 0) & (index < size) & (index == np.floor(index))


@dataclass(frozen=True)
class Axis:
    """The values that one discrete thing takes, and how a message names each."""

    values: Sequence[float]
    describe: Callable[[float], str]


@dataclass(frozen=True)
class Failure:
    """The values of the expressions at a combination that fails, and that combination in words."""

    values: tuple[float, ...]
    when: str

    @property
    def value(self) -> str:
        return (
            "undefined or not an exact whole number" if math.isnan(self.values[0]) else show(self.values[0])
        )


class Enumerator:
    """Every combination of values counts as possible, except where a condition on discrete things or the
    end of the run rules it out. A comparison of continuous values may go either way."""

    def __init__(self, scope: Scope) -> None:
        self.scope = scope
        self.axes: dict[Expr, Axis] = {}
        self.running = TRUE
        """Where a step is taken: the opposite of the property's `end`."""
        self._safe: set[Expr] = set()
        self._spent = 0

    def add(self, name: str, values: Sequence[float], describe: Callable[[float], str] | None = None) -> None:
        self.axes[var(name)] = Axis(values, describe or (lambda value: f"{name} = {show(value)}"))

    def find(
        self,
        roots: Sequence[Expr],
        holds: Callable[..., Any],
        where: str,
        guard: Expr = TRUE,
        *,
        exact: bool = True,
        cost: int = 0,
    ) -> Failure | None:
        """A combination at which the guard may be true and `holds`, given the roots' values, is not.

        `cost` is the number of array operations in `holds`, where there are many.
        """
        finite = {leaf.value for leaf in self.axes}
        axes: dict[Expr, Sequence[float]] = {}
        for node in walk(roots):
            if node in self.axes:
                axes[node] = self.axes[node].values
            elif node.op in COMPARISONS and not node.reads <= finite:
                axes[node] = (0, 1)
        total = math.prod(len(values) for values in axes.values())
        for node in walk([guard]):
            if (
                node in self.axes
                and node not in axes
                and total * len(self.axes[node].values) <= MAX_COMBINATIONS
            ):
                axes[node] = self.axes[node].values
                total *= len(axes[node])
        order = walk([*roots, guard])
        self._spend(where, total, (total + 1000) * (len(order) + cost))
        columns = {node: np.asarray(values, float) for node, values in axes.items()}
        chunk = max(2_000_000 // len(order), 1)
        for start in range(0, total, chunk):
            rest = np.arange(start, min(start + chunk, total))
            given = {}
            for node, column in columns.items():
                rest, position = np.divmod(rest, len(column))
                given[node] = column[position]
            values = evaluate(order, given, exact=exact)
            results = [np.broadcast_to(values[root], rest.shape) for root in roots]
            failing = np.flatnonzero(~holds(*results) & (values[guard] != 0))
            if failing.size:
                at = failing[0]
                read = set().union(*(root.reads for root in roots))
                parts = [self.axes[node].describe(given[node][at]) for node in given if node.value in read]
                return Failure(
                    tuple(result[at] for result in results), f" when {', '.join(parts)}" * bool(parts)
                )
        return None

    def _spend(self, where: str, combinations: int, work: int) -> None:
        self._spent += work
        if combinations > MAX_COMBINATIONS or self._spent > _BUDGET:
            remedy = f"Let it read fewer discrete values: the limit is {MAX_COMBINATIONS:,} combinations."
            raise self.scope.error(
                where, "this has too many combinations of discrete values to check", remedy
            )

    def checked(self, term: Term, where: str, guard: Expr | None = None) -> Expr:
        """The term's node, once no look-up in it can miss its table. By default it is read during a step."""
        order = walk([term.node])
        self._spend(where, 0, 100 * len(order))
        guards = None
        for node in order:
            if node.op != "table" or node in self._safe:
                continue
            size = len(node.value)

            def fits(index: Floats, size: int = size) -> Any:
                return in_range(index, size)

            if self.find(node.args, fits, where) is None:
                self._safe.add(node)
                continue
            guards = guards or _guards(order, self.running if guard is None else guard)
            if failure := self.find(node.args, fits, where, guards[node]):
                name = self.scope.lookups.get(node)
                table = f"the table '{name}'" if name else "a table"
                message = f"the index of {table} is {failure.value}{failure.when}, which is out of range"
                remedy = f"Keep it a whole number from 0 to {size - 1}, with clip or a condition if need be."
                raise self.scope.error(where, message, remedy, term)
        return term.node

    def require_whole(self, term: Term, where: str) -> None:
        whole: set[Expr] = set()
        for node in walk([term.node]):
            if node in self.axes:
                values = self.axes[node].values
                is_whole = isinstance(values, range) or all(float(value).is_integer() for value in values)
            elif node.op in ("const", "table"):
                is_whole = all(value.is_integer() for value in (node.value if node.args else [node.value]))
            elif node.op in ("if", *_KEEPS_WHOLE):
                is_whole = whole.issuperset(node.args)
            else:
                is_whole = self.scope.algebra.is_truth(node)
            if is_whole:
                whole.add(node)
        if term.node in whole:
            return
        if failure := self.find([term.node], lambda value: value == np.floor(value), where, self.running):
            value = "fractional" if math.isnan(failure.values[0]) else failure.value
            remedy = "A discrete variable takes whole numbers. Read continuous values only in comparisons."
            raise self.scope.error(where, f"the new value can be {value}{failure.when}", remedy, term)


def _guards(order: Sequence[Expr], start: Expr) -> dict[Expr, Expr]:
    """For each node of one root's `walk`, the condition under which it is read."""
    guards = {order[-1]: start}
    for node in reversed(order):
        for position, arg in enumerate(node.args):
            guard = guards[node]
            if position and node.op in ("if", "and", "or"):
                negated = node.op == "or" or position == 2
                guard = apply("and", guard, apply("not", node.args[0]) if negated else node.args[0])
            earlier = guards.setdefault(arg, guard)
            if earlier is not guard:
                guards[arg] = apply("or", earlier, guard)
    return guards
