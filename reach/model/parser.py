"""The expression language. Text is parsed with `ast` and turned into nodes; it is never executed."""

import ast
import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import pairwise
from typing import Any

from reach.errors import suggestion
from reach.model.algebra import FLOAT_OPERATIONS, Algebra
from reach.model.expr import FALSE, TRUE, Expr, const
from reach.model.functions import BY_NAME

MAX_LENGTH = 4000
MAX_DEPTH = 100

FUNCTIONS = (*BY_NAME, "abs", "sign", "floor", "atan2", "hypot", "min", "max", "clip")
DECIMAL_COMMA = "If that is a decimal comma, write a point, as in 0.5."

_BINARY = {ast.Add: "add", ast.Sub: "sub", ast.Mult: "mul", ast.Div: "div", ast.Pow: "pow"}
_LANGUAGE = (
    f"Expressions have + - * / **, comparisons, and, or, not, a if c else b, and {' '.join(FUNCTIONS)}."
)
_FORMS = {"clip": "x, lower, upper", "min": "a, b, ...", "max": "a, b, ...", "atan2": "y, x", "hypot": "x, y"}
_SPELLINGS = {
    "ln": "log",
    "arctan": "atan",
    "arctan2": "atan2",
    "arcsin": "asin",
    "arccos": "acos",
    "sgn": "sign",
}
_REMAINDER = "To wrap a counter write 0 if k == 9 else k + 1; for an angle, declare the variable periodic."
_HINTS = (
    (r"\d,\d", DECIMAL_COMMA),
    (r"[\u2010-\u2015\u2212\u00d7\u00b7\u00f7\u2264\u2265\u00b2\u00b3]", "Type operators as - * / ** <= >=."),
    (r"(?<![<>=!])=(?!=)", "To compare, write ==, <= or >=."),
    (r"&&|\|\||!(?!=)", "Write and, or, not."),
    (r"\?|\bif\b(?!.*\belse\b)", "Write a choice as: a if condition else b."),
    (r"\b\d+ ?(?![eE][-+\d]|(?:if|else|and|or)\b)[^\W\d]|\b\d+ ?\(", "Write a product with *, as in 2 * x."),
)


class ExpressionError(Exception):
    """What is wrong with an expression, and the remedy. The caller adds the file and the key."""

    def __init__(self, message: str, remedy: str = _LANGUAGE) -> None:
        super().__init__(message, remedy)
        self.message, self.remedy = message, remedy


@dataclass(frozen=True)
class Term:
    """A node, with what its text mentions. Names in a dropped branch count, so that whether a file is
    well formed does not depend on its parameters."""

    node: Expr
    reads: frozenset[str] = frozenset()
    """The variables and actions. Without any, the node is one folded constant."""
    parameters: frozenset[str] = frozenset()
    fault: ExpressionError | None = None
    """Why a constant part has no value. It is held back, as a constant condition may yet drop that part."""
    indexes: frozenset[str] = frozenset()
    """The part of `reads` that is read by a table's index."""


@dataclass(frozen=True)
class Table:
    """Constants in row-major order."""

    name: str
    shape: tuple[int, ...]
    entries: tuple[float, ...]
    parameters: frozenset[str]


def shorten(text: str, length: int = 60) -> str:
    """User's text, fit to be quoted in a message."""
    text = text if len(text) <= length else text[: length - 3] + "..."
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def is_finite(number: Any) -> bool:
    """Unlike math.isfinite, this takes whole numbers of any size."""
    try:
        return math.isfinite(number)
    except OverflowError:
        return False


def show(number: float) -> str:
    return str(int(number)) if abs(number) < 1e15 and float(number).is_integer() else repr(float(number))


class Formula:
    """One expression's text, parsed and found to be within the limits."""

    def __init__(self, text: str) -> None:
        if len(text) > MAX_LENGTH:
            raise ExpressionError(
                f"the expression is longer than {MAX_LENGTH:,} characters", "Name its parts under [let]."
            )
        self.text = " ".join(text.split())
        if not self.text:
            raise ExpressionError("the expression is empty", "Write a number or a formula.")
        if "^" in self.text:
            raise ExpressionError("'^' is not an operator", "Write a power with **, as in x**2.")
        if stray := re.search(r"""["'#\\]""", self.text):
            raise ExpressionError(f"the character {stray[0]} has no place in an expression")
        too_deep = ExpressionError(
            f"the expression is nested more than {MAX_DEPTH} deep", "Name its parts under [let]."
        )
        try:
            self.tree = ast.parse(self.text, mode="eval").body
        except (RecursionError, MemoryError):
            raise too_deep from None
        except (SyntaxError, ValueError) as error:
            if "too many nested" in str(error):
                raise too_deep from None
            hint = next((hint for pattern, hint in _HINTS if re.search(pattern, self.text)), _LANGUAGE)
            reason = shorten(re.split(r"[.;] ", getattr(error, "msg", "invalid text"))[0])
            raise ExpressionError(f"cannot read '{shorten(self.text)}' ({reason})", hint) from None
        self.names: set[str] = set()
        self.size = 0
        stack: list[tuple[ast.AST, int]] = [(self.tree, 1)]
        while stack:
            node, depth = stack.pop()
            self.size += 1
            if depth > MAX_DEPTH:
                raise too_deep
            if isinstance(node, ast.Name):
                self.names.add(node.id)
            children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
            stack.extend((child, depth + 1) for child in children if isinstance(child, ast.expr))

    def source(self, node: Any) -> str:
        return shorten(self.text.encode()[node.col_offset : node.end_col_offset].decode())


@dataclass(frozen=True)
class Translator:
    """Turns a formula into a term. `look_up` raises ExpressionError for a name that it does not know."""

    formula: Formula
    algebra: Algebra
    look_up: Callable[[str], Term | Table]
    lookups: dict[Expr, str]
    """Filled with the name of the table behind each look-up, for messages."""

    def value(self, node: ast.expr) -> Term:
        match node:
            case ast.Constant(value=int() | float() as number):
                if not is_finite(number):
                    raise ExpressionError(
                        f"the number {self.formula.source(node)} is too large", "Use one below 1e308."
                    )
                return Term(const(number))
            case ast.Name(id=name):
                found = self.look_up(name)
                if isinstance(found, Table):
                    raise ExpressionError(f"'{name}' is a table", f"Read one entry, as in {name}[k].")
                return found
            case ast.UnaryOp(op=ast.UAdd()):
                return self.value(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return self._apply(node, "neg", self.value(node.operand))
            case ast.UnaryOp(op=ast.Not()):
                return self._apply(node, "not", self.condition(node.operand))
            case ast.BinOp() if type(node.op) in _BINARY:
                return self._apply(
                    node, _BINARY[type(node.op)], self.value(node.left), self.value(node.right)
                )
            case ast.BoolOp():
                op = "and" if isinstance(node.op, ast.And) else "or"
                return reduce(lambda a, b: self._either(op, a, b), [self.value(part) for part in node.values])
            case ast.Compare():
                sides = [self.value(side) for side in (node.left, *node.comparators)]
                links = [
                    self._compare(node, op, *pair) for op, pair in zip(node.ops, pairwise(sides), strict=True)
                ]
                return reduce(lambda a, b: self._either("and", a, b), links)
            case ast.IfExp():
                return self._choose(self.condition(node.test), self.value(node.body), self.value(node.orelse))
            case ast.Call(func=ast.Name(id=name), keywords=[]):
                return self._call(node, name)
            case ast.Subscript():
                return self._entry(node)
        raise self._refusal(node)

    def condition(self, node: ast.expr) -> Term:
        if isinstance(node, ast.BoolOp):
            op = "and" if isinstance(node.op, ast.And) else "or"
            return reduce(lambda a, b: self._either(op, a, b), [self.condition(part) for part in node.values])
        return self._truth(self.value(node))

    def _truth(self, term: Term) -> Term:
        return replace(term, node=self.algebra.truth(term.node))

    def _refusal(self, node: ast.expr) -> ExpressionError:
        text = self.formula.source(node)
        match node:
            case ast.Tuple():
                return ExpressionError(f"'{text}' has a stray comma", DECIMAL_COMMA)
            case ast.BinOp(op=ast.Mod() | ast.FloorDiv()):
                return ExpressionError(f"'{text}' uses % or //, which are not supported", _REMAINDER)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) | ast.UnaryOp(op=ast.Invert()):
                return ExpressionError(f"'{text}' uses a bitwise operator", "Write and, or, not.")
            case ast.Call(func=ast.Attribute(attr=name)) | ast.Attribute(attr=name) if name in (
                *FUNCTIONS,
                "pi",
            ):
                return ExpressionError(f"'{text}' is not allowed", f"Write {name} with no prefix.")
            case ast.Call(func=ast.Constant() | ast.BinOp()):
                return ExpressionError(
                    f"'{text}' lacks an operator", "Write a product with *, as in 2 * (x + 1)."
                )
        return ExpressionError(f"'{text}' is not allowed in an expression")

    def _apply(self, at: ast.expr, op: str, *args: Term) -> Term:
        term = _join(FALSE, *args)
        if term.reads:
            return replace(term, node=self.algebra.make(op, *(arg.node for arg in args)))
        try:
            number = float(FLOAT_OPERATIONS[op](*(arg.node.value for arg in args)))
        except ZeroDivisionError:
            return self._faulty(term, at, "divides by zero")
        except ValueError:
            return self._faulty(term, at, "has no real value")
        except OverflowError:
            number = math.inf
        return (
            replace(term, node=const(number))
            if math.isfinite(number)
            else self._faulty(term, at, "overflows")
        )

    def _faulty(self, term: Term, at: ast.expr, what: str, remedy: str = "") -> Term:
        remedy = remedy or "Change the numbers, or guard it with a condition on the parameters."
        return replace(
            term, fault=term.fault or ExpressionError(f"'{self.formula.source(at)}' {what}", remedy)
        )

    def _choose(self, condition: Term, then: Term, otherwise: Term) -> Term:
        node = self.algebra.make("if", condition.node, then.node, otherwise.node)
        term = _join(node, condition, then, otherwise)
        if condition.node.op != "const":
            return term
        return replace(term, fault=condition.fault or (then if condition.node.value else otherwise).fault)

    def _either(self, op: str, first: Term, second: Term) -> Term:
        """`and` or `or` as in Python: the value is that of the side which decides."""
        test = self._truth(first)
        if test.node.op != "const" and self.algebra.is_truth(second.node) and (op == "and" or test == first):
            return _join(self.algebra.make(op, test.node, second.node), first, second)
        return self._choose(test, second, Term(FALSE)) if op == "and" else self._choose(test, first, second)

    def _compare(self, at: ast.expr, op: ast.cmpop, left: Term, right: Term) -> Term:
        match op:
            case ast.Lt() | ast.LtE():
                return self._apply(at, "lt" if isinstance(op, ast.Lt) else "le", left, right)
            case ast.Gt() | ast.GtE():
                return self._apply(at, "lt" if isinstance(op, ast.Gt) else "le", right, left)
            case ast.Eq():
                return self._apply(at, "eq", left, right)
            case ast.NotEq():
                return self._apply(at, "not", self._apply(at, "eq", left, right))
        raise ExpressionError(
            f"'{self.formula.source(at)}' uses 'in' or 'is'", "Compare with ==, and join cases with or."
        )

    def _call(self, node: ast.Call, name: str) -> Term:
        if name not in FUNCTIONS:
            other = {word: f"Did you mean '{ours}'?" for word, ours in _SPELLINGS.items()}
            other |= {"pow": "Write a power with **, as in x**2.", "ceil": "Write -floor(-x)."}
            raise ExpressionError(
                f"unknown function '{shorten(name)}'", other.get(name) or suggestion(name, FUNCTIONS)
            )
        text, count = self.formula.source(node), len(node.args)
        wanted = {"clip": 3, "atan2": 2, "hypot": 2, "min": max(count, 2), "max": max(count, 2)}.get(name, 1)
        comma = any(self._split_number(*pair) for pair in pairwise(node.args))
        if count != wanted:
            form = _FORMS.get(name, "x")
            raise ExpressionError(
                f"'{text}' has {count} argument{'s' * (count != 1)}",
                f"Write {name}({form})." + f" A number is split by a comma. {DECIMAL_COMMA}" * comma,
            )
        if comma and count > 2 and name != "clip":
            raise ExpressionError(
                f"'{text}' has a comma between digits", f"{DECIMAL_COMMA} If not, put a space after it."
            )
        args = [self.value(arg) for arg in node.args]
        if name == "clip":
            term = self._apply(node, "min", self._apply(node, "max", args[0], args[1]), args[2])
            lower, upper = args[1].node, args[2].node
            if lower.op == upper.op == "const" and lower.value > upper.value:
                return self._faulty(term, node, "has its lower end above its upper end", "Swap the ends.")
            return term
        if name == "sign":
            return replace(args[0], node=self.algebra.sign(args[0].node))
        if name == "hypot" and (term := _join(FALSE, *args)).reads:
            squares = (self.algebra.make("pow", arg.node, const(2)) for arg in args)
            return replace(term, node=self.algebra.make("sqrt", self.algebra.make("add", *squares)))
        if count == 1:
            return self._apply(node, name, args[0])
        return reduce(lambda a, b: self._apply(node, name, a, b), args)

    def _split_number(self, left: Any, right: Any) -> bool:
        text = self.formula.text.encode()
        return bool(
            re.search(rb"(?<![\w.])\d+$", text[left.col_offset : left.end_col_offset])
            and re.match(rb",\d+(?![\d.])", text[left.end_col_offset : right.end_col_offset])
        )

    def _entry(self, node: ast.Subscript) -> Term:
        subscripts: list[ast.expr] = []
        base: ast.expr = node
        while isinstance(base, ast.Subscript):
            subscripts[:0] = base.slice.elts if isinstance(base.slice, ast.Tuple) else [base.slice]
            base = base.value
        table = self.look_up(base.id) if isinstance(base, ast.Name) else None
        if not isinstance(table, Table):
            raise ExpressionError(
                f"'{self.formula.source(base)}' is not a table", "Declare the values under [tables]."
            )
        if len(subscripts) != len(table.shape):
            raise ExpressionError(
                f"'{self.formula.source(node)}' has the wrong number of indexes",
                f"Write {table.name}{'[k]' * len(table.shape)}.",
            )
        indexes = [self.value(subscript) for subscript in subscripts]
        term = _join(FALSE, Term(TRUE, parameters=table.parameters), *indexes)
        term = replace(term, indexes=term.reads)
        offset, stride = FALSE, len(table.entries)
        for index, size in zip(indexes, table.shape, strict=True):
            stride //= size
            if index.node.op == "const" and not (
                index.node.value.is_integer() and 0 <= index.node.value < size
            ):
                what = f"has the index {show(index.node.value)}, which is out of range"
                return self._faulty(term, node, what, f"Use a whole number from 0 to {size - 1}.")
            # Each index of a nested table goes through a look-up of its own, so each has its range checked.
            step = index.node
            if len(indexes) > 1:
                step = self._read(table, tuple(float(k * stride) for k in range(size)), step)
            offset = self.algebra.make("add", offset, step)
        return replace(term, node=self._read(table, table.entries, offset))

    def _read(self, table: Table, entries: tuple[float, ...], index: Expr) -> Expr:
        node = self.algebra.make("table", index, value=entries)
        self.lookups.setdefault(node, table.name)
        return node


def _join(node: Expr, *parts: Term) -> Term:
    empty: frozenset[str] = frozenset()
    return Term(
        node,
        empty.union(*(part.reads for part in parts)),
        empty.union(*(part.parameters for part in parts)),
        next((part.fault for part in parts if part.fault), None),
        empty.union(*(part.indexes for part in parts)),
    )
