"""Expressions as instructions for the kernel. A form is known by its region and its place there."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from enum import IntEnum
from typing import NamedTuple

from reach.bounds.pipes.operations import Code
from reach.model.expr import FALSE, TRUE, Expr, apply, walk
from reach.model.functions import BY_NAME
from reach.model.tape import OPCODES, lower_power


class Region(IntEnum):
    """In the order of their addresses. TABLES holds plain numbers, and the others forms."""

    CONSTANTS, SPARE, CURRENT, SLICE, SIGNALS_IN, SIGNALS_OUT, OWN, BRANCHES, FOLLOWING, MOVING, TABLES = (
        range(11)
    )


class Place(NamedTuple):
    region: Region
    number: int


ZERO, ONE = Place(Region.CONSTANTS, 0), Place(Region.CONSTANTS, 1)
Row = list[int | Place]
"""The code, the result, and the operands a to d."""

_PLAIN = {"add": Code.ADD, "sub": Code.SUB, "mul": Code.MUL, "sign": Code.SIGN, "inside": Code.INSIDE}
_TESTS = {"lt": (Code.LESS, Code.MORE), "le": (Code.AT_MOST, Code.AT_LEAST), "eq": (Code.ZERO, Code.ZERO)}


class Store:
    """What the tapes of one program share."""

    def __init__(self) -> None:
        self.sizes: Counter[Region] = Counter({Region.CONSTANTS: 2})
        self.numbers = {ZERO: 0.0, ONE: 1.0}
        self.tables: list[float] = []
        self.constants = Assembler(self, {}, Region.CONSTANTS)
        self.constants.places |= {FALSE: ZERO, TRUE: ONE}

    def new(self, region: Region) -> Place:
        self.sizes[region] += 1
        return Place(region, self.sizes[region] - 1)


class Assembler:
    """Writes one tape. A variable is bound to a form, or to a function that writes what it needs.

    The tape of a flow is given the one that holds its values for a period, and takes from it all that does
    not move.
    """

    def __init__(
        self,
        store: Store,
        bound: Mapping[str, Place | Callable[[], Place]],
        region: Region = Region.OWN,
        held: Assembler | None = None,
    ) -> None:
        self.store, self.bound, self.region, self.held = store, dict(bound), region, held
        self.rows: list[Row] = []
        self.places: dict[Expr, Place] = {}
        self.outputs: list[Place] = []
        self._moves: set[Expr] = set()

    def emit(
        self, code: Code, a: Place = ZERO, b: Place = ZERO, c: int | Place = ZERO, d: int | Place = 0
    ) -> Place:
        result = self.store.new(self.region)
        self.rows.append([code, result, a, b, c, d])
        return result

    def give(self, nodes: Iterable[Expr]) -> Assembler:
        self.outputs += map(self, nodes)
        return self

    def __call__(self, root: Expr) -> Place:
        """The form that holds an expression's value."""
        if root not in self.places:
            for node in walk([root]):
                if node not in self.places:
                    self.places[node] = self._place(node)
        return self.places[root]

    def _place(self, node: Expr) -> Place:
        if self.held:
            # A sign at zero may change at any moment.
            if (
                node.op != "sign"
                and not (node.op == "var" and node.value in self.bound)
                and self._moves.isdisjoint(node.args)
            ):
                return self._held(node)
            self._moves.add(node)
        elif not node.reads and self.region != Region.CONSTANTS:
            return self.store.constants(node)
        return self._write(node)

    def _held(self, node: Expr) -> Place:
        assert self.held is not None
        place = self.held(node)
        self.held.outputs.append(place)  # So that it splits on what this is in doubt of.
        return place

    def _write(self, node: Expr) -> Place:
        op, args = node.op, node.args
        forms = [self.places[arg] for arg in args]
        match op:
            case "const":
                self.store.numbers[place := self.store.new(Region.CONSTANTS)] = node.value
                return place
            case "var":
                given = self.bound[node.value]
                return given() if callable(given) else given if self.held else self.emit(Code.COPY, given)
            case "neg":
                return self.emit(Code.SUB, ZERO, *forms)
            case "mul" if args[0] is args[1]:
                return self(apply("square", args[0]))
            case "div":
                return self.emit(Code.DIV, forms[0], self(apply("reciprocal", args[1])), forms[1])
            case "pow":
                return self(lower_power(*args))
            case "power":
                return self.emit(
                    Code.POWER,
                    forms[0],
                    forms[1],
                    self(apply("exp", apply("mul", args[1], apply("log", args[0])))),
                )
            case "min" | "max":
                return self.emit(Code[op.upper()], forms[0], forms[1], self(apply("sub", *args)))
            case "abs":
                return self.emit(
                    Code.ABS, forms[0], self(apply("neg", *args)), self(apply("add", *args, *args))
                )
            case "floor":
                return self.emit(Code.FLOOR, self.emit(Code.COPY, *forms) if not self.held else forms[0])
            case "lt" | "le" | "eq":
                turned = (
                    apply("sub", *args[::-1]) in self.places
                )  # Tests of one difference inform each other.
                order = slice(None, None, -1 if turned else 1)
                return self.emit(_TESTS[op][turned], self(apply("sub", *args[order])), *forms[order])
            case "not":
                return self.emit(Code.IF, ZERO, ONE, *forms)
            case "and":
                return self.emit(Code.AND, forms[1], ZERO, forms[0])
            case "or":
                return self.emit(Code.OR, ONE, forms[1], forms[0])
            case "if":
                return self.emit(Code.IF, forms[1], forms[2], forms[0])
            case "table":
                start = Place(Region.TABLES, len(self.store.tables))
                self.store.tables += node.value
                return self.emit(Code.TABLE, forms[0], ZERO, start, len(node.value))
            case _ if op in _PLAIN:
                return self.emit(_PLAIN[op], *forms)
        return self._smooth(node, forms)

    def _smooth(self, node: Expr, forms: list[Place]) -> Place:
        """In a flow, a function's derivatives follow it on the tape, since they may read it."""
        op, x = node.op, node.args[-1]
        result = (
            self.emit(Code.ATAN2, *forms)
            if op == "atan2"
            else self.emit(Code.FUNCTION, forms[0], ZERO, ZERO, OPCODES[op])
        )
        self.places[node], row = result, self.rows[-1]
        if self.held and op == "atan2":
            y = node.args[0]
            square = apply("add", apply("square", y), apply("square", x))
            row[4:] = self(apply("div", x, square)), self(apply("div", apply("neg", y), square))
        elif self.held:
            own = {"square": apply("add", x, x), "reciprocal": apply("neg", apply("square", node))}
            row[4] = self(own[op] if op in own else BY_NAME[op].rate(x, node, TRUE))
        return result
