"""The names of one problem, and the reading of its values with errors that name the key."""

import keyword
import math
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from enum import Enum
from typing import Any

from reach.errors import ProblemError, suggestion
from reach.model.algebra import Algebra, TooLargeError
from reach.model.expr import Expr, const, var
from reach.model.parser import ExpressionError, Formula, Table, Term, Translator, shorten, show

MAX_NAMES = 2000
MAX_TOKENS = 100_000
TIME = "t"


class NeedsTimeError(Exception):
    """An expression reads `t`, which the file has not defined, in a scope that was made without it."""


class Kind(Enum):
    """What a name stands for, in the words of the messages."""

    PARAMETER = "a parameter"
    LABEL = "a named value"
    TABLE = "a table"
    LET = "a [let] value"
    STATE = "continuous state"
    DISCRETE = "discrete state"
    ACTION = "an action"
    FOLLOWED = "a delayed action"
    OUTPUT = "a continuous action"
    CHOICE = "a choice"
    DISTURBANCE = "a disturbance"


STATE = (Kind.STATE, Kind.DISCRETE)
FINITE = (Kind.DISCRETE, Kind.ACTION, Kind.FOLLOWED, Kind.CHOICE)
EVERYTHING = (Kind.STATE, *FINITE, Kind.OUTPUT, Kind.DISTURBANCE)


def normal(name: str) -> str:
    """The form in which Python's parser hands over a name."""
    return unicodedata.normalize("NFKC", name)


class Scope:
    """Names are declared first and defined later, so that a message can tell 'not here' from 'unknown'."""

    def __init__(self, file: str, *, reads_time: bool = False) -> None:
        self.file, self.reads_time = file, reads_time
        self.algebra = Algebra()
        self.parameters: dict[str, float] = {}
        self.kinds: dict[str, Kind] = {}
        self.lookups: dict[Expr, str] = {}
        self.used: set[str] = set()
        self._spelling: dict[str, str] = {}
        self._values: dict[str, Term | Table] = {"pi": Term(const(math.pi))}
        self._tokens = 0

    def error(self, where: str, message: str, remedy: str, *terms: Term) -> ProblemError:
        """The error for a key. It gives the values of the parameters that the terms read."""
        values = self.values_of(*terms)
        return ProblemError(f"{message} (with {values})" if values else message, self.file, where, remedy)

    def values_of(self, *terms: Term) -> str:
        read = {name for term in terms for name in term.parameters}
        return ", ".join(f"{name} = {show(value)}" for name, value in self.parameters.items() if name in read)

    @contextmanager
    def at(self, where: str) -> Iterator[None]:
        """Blames a key for what goes wrong while nodes are made."""
        try:
            yield
        except ExpressionError as error:
            raise self.error(where, error.message, error.remedy) from None
        except TooLargeError as error:
            raise self.error(where, str(error), "Simplify the equations.") from None

    def declare(self, name: object, kind: Kind, where: str) -> str:
        if not (isinstance(name, str) and len(name) <= 64 and name.isidentifier() and name.isprintable()):
            remedy = "Use up to 64 letters, digits and underscores, and begin with a letter."
            raise self.error(where, f"'{shorten(str(name))}' is not a valid name", remedy)
        if keyword.iskeyword(normal(name)) or normal(name) == "pi":
            raise self.error(where, f"'{name}' is a reserved word", f"Use another name, such as '{name}_'.")
        if earlier := self.find(name):
            raise self.error(
                where, f"'{name}' is already {self.kinds[earlier].value}", "Rename one of the two."
            )
        if len(self.kinds) >= MAX_NAMES:
            raise self.error(where, f"the problem has more than {MAX_NAMES:,} names", "Use fewer.")
        self._spelling[normal(name)] = name
        self.kinds[name] = kind
        return name

    def define(self, name: str, value: Term | Table) -> None:
        self._values[normal(name)] = value

    def variable(self, name: object, kind: Kind, where: str) -> str:
        name = self.declare(name, kind, where)
        self.define(name, Term(var(name), frozenset([name])))
        return name

    def label(self, name: object, value: float, where: str) -> str:
        """Declares a named value. Two lists may share a name if it has the same value in both."""
        earlier = self.find(name) if isinstance(name, str) else None
        if (
            earlier
            and self.kinds[earlier] is Kind.LABEL
            and self._values[normal(earlier)] == Term(const(value))
        ):
            return earlier
        name = self.declare(name, Kind.LABEL, where)
        self.define(name, Term(const(value)))
        return name

    def free_name(self, wanted: str, kind: Kind) -> str:
        """Declares a variable that the reader adds, under a name that the user has not taken."""
        while self.find(wanted):
            wanted += "_"
        self._spelling[normal(wanted)] = wanted
        self.kinds[wanted] = kind
        return wanted

    def find(self, name: str) -> str | None:
        """The name as it was declared. Two Unicode spellings of one name are the same name."""
        return self._spelling.get(normal(name))

    def names(self, *kinds: Kind) -> list[str]:
        return [name for name, kind in self.kinds.items() if kind in kinds]

    def is_constant(self, name: str) -> bool:
        value = self._values.get(name)
        return isinstance(value, Term) and not value.reads

    def _look_up(self, name: str) -> Term | Table:
        self.used.add(name)
        if name in self._values:
            value = self._values[name]
            self._tokens += len(value.entries) // 16 if isinstance(value, Table) else 0
            if self._tokens > MAX_TOKENS:
                raise TooLargeError("the problem reads large tables in too many places")
            return value
        if declared := self.find(name):
            raise ExpressionError(
                f"'{name}' is {self.kinds[declared].value}, which cannot be read here",
                "Use numbers, parameters, and [let] values made of those.",
            )
        if name == TIME and not self.reads_time:
            raise NeedsTimeError
        if name == TIME:
            remedy = "Use numbers, parameters, and [let] values made of those."
            raise ExpressionError(f"'{TIME}' is the time, which cannot be read here", remedy)
        if name == "inf":
            raise ExpressionError(
                "'inf' is no number", "Under [state], write x = [-inf, inf] without quotes."
            )
        raise ExpressionError(f"unknown name '{shorten(name)}'", suggestion(name, [*self.kinds, "pi"]))

    def formula(self, text: str, where: str) -> Formula:
        with self.at(where):
            formula = Formula(text)
            self._tokens += formula.size
            if self._tokens > MAX_TOKENS:
                raise TooLargeError(f"the expressions have more than {MAX_TOKENS:,} parts in all")
        return formula

    def translate(self, raw: object, where: str, *, condition: bool = False) -> Term:
        """A number or an expression, with no test of what it reads and any fault held back."""
        if isinstance(raw, int | float):
            return Term(const(bool(raw) if condition else raw))
        if not isinstance(raw, str | Formula):
            raise self.error(
                where, f"expected a number or an expression, not {_sort(raw)}", 'Write one, such as "2 * x".'
            )
        formula = self.formula(raw, where) if isinstance(raw, str) else raw
        translator = Translator(formula, self.algebra, self._look_up, self.lookups)
        with self.at(where):
            term = translator.condition(formula.tree) if condition else translator.value(formula.tree)
        self._only(term.indexes, FINITE, where, "a table's index")
        return replace(term, indexes=frozenset())

    def term(
        self, raw: object, where: str, may_read: Collection[Kind] = (), *, condition: bool = False
    ) -> Term:
        """A number or an expression that reads only constants and the given kinds."""
        term = self.translate(raw, where, condition=condition)
        self._only(term.reads, may_read, where, "this")
        if term.fault:
            raise self.error(where, term.fault.message, term.fault.remedy, term)
        return term

    def _only(self, reads: Collection[str], allowed: Collection[Kind], where: str, what: str) -> None:
        for name in sorted(reads):
            if self.kinds[name] not in allowed:
                kinds = ", ".join(["numbers", "parameters", *(kind.value for kind in allowed)])
                message = f"{what} cannot depend on '{name}', which is {self.kinds[name].value}"
                raise self.error(where, message, f"Use only: {kinds}, and [let] values made of those.")

    def number(self, raw: object, where: str) -> float:
        return float(self.term(raw, where).node.value)

    def whole(self, raw: object, where: str, least: int, most: float = math.inf) -> int:
        term = self.term(raw, where)
        value = term.node.value
        if not (value.is_integer() and least <= value <= most):
            fault = (
                "not a whole number"
                if not value.is_integer()
                else "too large"
                if value > most
                else "too small"
            )
            fault = "negative" if value < 0 <= least else fault
            remedy = f"Use a whole number from {least:,} {f'to {most:,}' if most < math.inf else 'up'}."
            raise self.error(where, f"{show(value)} is {fault}", remedy, term)
        return int(value)

    def ends(self, raw: object, where: str, may_read: Collection[Kind] = ()) -> tuple[Term, Term]:
        """The two ends of a range. Constant ends are in order."""
        if not isinstance(raw, list) or len(raw) != 2:
            long = isinstance(raw, list) and len(raw) > 2
            remedy = "Write [lower, upper]." + " Decimals take a point, not a comma." * long
            raise self.error(where, f"expected a range, not {_sort(raw)}", remedy)
        lower, upper = (self.term(end, where, may_read) for end in raw)
        if lower.node.op == upper.node.op == "const" and lower.node.value > upper.node.value:
            message = f"the range [{show(lower.node.value)}, {show(upper.node.value)}] is reversed"
            raise self.error(where, message, "Put the lower end first.", lower, upper)
        return lower, upper

    def option(self, raw: object, where: str, options: Collection[str]) -> str:
        """One of a few fixed words, in any case."""
        word = self.text(raw, where).strip().lower()
        if word not in options:
            raise self.error(where, f"unknown value '{shorten(str(raw))}'", suggestion(word, options))
        return word

    def items(self, raw: object, where: str, most: int) -> list[tuple[Any, str]]:
        """The items of a list that is not empty, each with its key."""
        if not isinstance(raw, list) or not raw:
            raise self.error(where, f"expected a list of values, not {_sort(raw)}", "Write [a, b, ...].")
        if len(raw) > most:
            raise self.error(where, f"the list has {len(raw):,} entries", f"Give at most {most:,}.")
        return [(item, f"{where}[{k}]") for k, item in enumerate(raw)]

    def entries(self, raw: object, where: str, most: int = MAX_NAMES) -> list[tuple[str, Any, str]]:
        """The name, value and key of each entry in a table whose names are the user's."""
        if not isinstance(raw, dict):
            raise self.error(
                where, f"expected a table, not {_sort(raw)}", f"Write [{where}], then name = value."
            )
        if len(raw) > most:
            raise self.error(where, f"the table has {len(raw):,} entries", f"Give at most {most:,}.")
        return [(name, value, f"{where}.{shorten(name)}".lstrip(".")) for name, value in raw.items()]

    def by_name(
        self, raw: object, where: str, known: Collection[str], what: str
    ) -> dict[str, tuple[Any, str]]:
        """The value and key of each entry in a table whose names must be among the declared ones given."""
        found: dict[str, tuple[Any, str]] = {}
        for name, value, key in self.entries(raw, where):
            declared = self.find(name)
            if declared is None or declared not in known:
                raise self.error(key, f"'{shorten(name)}' is not {what}", suggestion(name[:64], known))
            if declared in found:
                raise self.error(key, f"'{declared}' is given twice, in two spellings", "Remove one.")
            found[declared] = value, key
        return found

    def table(
        self, raw: Any, where: str, keys: Collection[str], required: Collection[str] = ()
    ) -> dict[str, Any]:
        """A table whose keys are fixed."""
        for name, _, key in self.entries(raw, where):
            if name not in keys:
                raise self.error(key, f"unknown key '{shorten(name)}'", suggestion(name[:64].lower(), keys))
        for name in required:
            if name not in raw:
                remedy = f"Add {name} = ... to it." if where else f"Add a [{name}] table."
                raise self.error(where, f"'{name}' is missing", remedy)
        return raw

    def text(self, raw: object, where: str, most: int = 200) -> str:
        if not isinstance(raw, str):
            raise self.error(where, f"expected text, not {_sort(raw)}", "Put it in quotes.")
        if not raw.strip() or len(raw) > most or any(unicodedata.category(char) == "Cc" for char in raw):
            remedy = (
                f"Write 1 to {most} characters on one line. In a path, write / in place of each backslash."
            )
            raise self.error(
                where, f"'{shorten(raw)}' is empty, too long, or has a control character", remedy
            )
        return raw

    def flag(self, raw: object, where: str) -> bool:
        if not isinstance(raw, bool):
            raise self.error(where, f"expected true or false, not {_sort(raw)}", "Write it without quotes.")
        return raw

    def count(self, found: int, wanted: int, where: str, what: str) -> None:
        if found != wanted:
            remedy = "Give one for each." + " Decimals take a point, not a comma." * (found > wanted)
            raise self.error(where, f"the list has {found} entries, but there are {wanted} {what}", remedy)


def _sort(raw: object) -> str:
    if isinstance(raw, list):
        return f"a list of {len(raw)}" if raw else "an empty list"
    if isinstance(raw, dict):
        return "a table"
    return f"'{shorten(raw)}'" if isinstance(raw, str) else str(raw).lower()
