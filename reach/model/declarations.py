"""Reads the sections that introduce names: parameters, named values, tables, variables and their starts."""

import math
import numbers
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from reach.errors import suggestion
from reach.model import keys
from reach.model.expr import const
from reach.model.parser import Formula, Table, Term, is_finite, shorten, show
from reach.model.problem import Choice, Discrete, Variable
from reach.model.scope import Kind, Scope, normal

MAX_VARIABLES = 64
MAX_RANGE = 1_000_000
MAX_MODE_SPACE = 2**62
MAX_INITIAL_MODES = 100_000
MAX_CHOICES = 4096
MAX_TABLE = 10_000
WHERE = "where"
_LARGEST = 10**9


def read_parameters(scope: Scope, raw: object, overrides: Mapping[str, Any] | None) -> None:
    # Defaults are read before any is defined: one that followed another would go stale under --set.
    entries = scope.entries(raw, "parameters")
    for name, _, where in entries:
        scope.declare(name, Kind.PARAMETER, where)
    for name, value, where in entries:
        if isinstance(value, str) and any(map(scope.find, scope.formula(value, where).names)):
            raise scope.error(where, "a parameter cannot depend on another", "Move it to [let].")
        scope.parameters[name] = scope.number(value, where)
    if not isinstance(overrides, Mapping | None):
        raise scope.error("parameters", "the overrides are not a mapping", "Give {name: number}.")
    for given, value in (overrides or {}).items():
        found = scope.find(given) if isinstance(given, str) else None
        if found is None:
            name = shorten(given) if isinstance(given, str) else type(given).__name__
            raise scope.error("parameters", f"unknown parameter '{name}'", suggestion(name, scope.parameters))
        if not isinstance(value, numbers.Real) or not is_finite(value):
            raise scope.error(f"parameters.{found}", "the value set is not a finite number", "Set a number.")
        scope.parameters[found] = float(value) + 0.0
    for name, value in scope.parameters.items():
        scope.define(name, Term(const(value), parameters=frozenset([name])))


def declare_variables(scope: Scope, document: Mapping[str, Any]) -> dict[str, dict[int, str]]:
    """Declares every variable, and returns the labels of the discrete ones."""
    sections = {"state": Kind.STATE, "constant": Kind.STATE, "discrete": Kind.DISCRETE}
    for section, kind in {**sections, "choice": Kind.CHOICE, "disturbance": Kind.DISTURBANCE}.items():
        for name, _, where in scope.entries(document.get(section, {}), section, MAX_VARIABLES):
            scope.variable(name, kind, where)
    if not document["state"]:
        raise scope.error("state", "there is no variable", "Add one, as in x = [0, 1].")
    if len(scope.names(Kind.STATE)) > MAX_VARIABLES:
        message = f"with the state, there are more than {MAX_VARIABLES} continuous variables"
        raise scope.error("constant", message, "Make those that are known into [parameters].")
    labels = {}
    for name, raw, where in scope.entries(document.get("discrete", {}), "discrete"):
        if isinstance(raw, dict) and "names" in scope.table(raw, where, keys.DISCRETE):
            items = scope.items(raw["names"], f"{where}.names", MAX_TABLE)
            labels[name] = {k: scope.label(label, k, key) for k, (label, key) in enumerate(items)}
    return labels


class Lets:
    """The [let] values. Those made of constants come first, so that tables and actions may use them."""

    def __init__(self, scope: Scope, raw: object) -> None:
        self.scope = scope
        entries = scope.entries(raw, "let")
        below = {normal(scope.declare(name, Kind.LET, where)) for name, _, where in entries}
        self._waiting: list[tuple[str, Any, str]] = []
        self._faulty: list[tuple[str, Any, str]] = []
        for name, value, where in entries:
            formula = scope.formula(value, where) if isinstance(value, str) else value
            names = formula.names if isinstance(formula, Formula) else set()
            if early := sorted(names & below):
                remedy = "A [let] value may use only those above it; reorder them."
                raise scope.error(where, f"'{early[0]}' is used before it is defined", remedy)
            below.remove(normal(name))
            if all(map(scope.is_constant, names)):
                self._define(name, formula, where)
            else:
                self._waiting.append((name, formula, where))

    def _define(self, name: str, formula: object, where: str) -> None:
        term = self.scope.translate(formula, where)
        self.scope.define(name, term)
        if term.fault:
            self._faulty.append((name, term, where))

    def define_rest(self) -> None:
        for entry in self._waiting:
            self._define(*entry)

    def refuse_unused_faults(self) -> None:
        """A value with a fault is forgiven only if constant conditions dropped its uses."""
        for name, term, where in self._faulty:
            if normal(name) not in self.scope.used:
                raise self.scope.error(where, term.fault.message, term.fault.remedy, term)


def read_tables(scope: Scope, raw: object) -> None:
    for name, rows, where in scope.entries(raw, "tables"):
        scope.declare(name, Kind.TABLE, where)
        shape: list[int] = []
        level = [(rows, where)]
        while not shape or any(isinstance(item, list) for item, _ in level):
            lists = [scope.items(item, key, MAX_TABLE) for item, key in level]
            shape.append(len(lists[0]))
            if any(len(row) != shape[-1] for row in lists):
                raise scope.error(
                    where, "the rows differ in length", "Give every row the same number of entries."
                )
            level = [entry for row in lists for entry in row]
        if len(level) > MAX_TABLE:
            raise scope.error(where, f"the table has {len(level):,} entries", f"Give at most {MAX_TABLE:,}.")
        terms = [scope.term(item, key) for item, key in level]
        parameters = frozenset(name for term in terms for name in term.parameters)
        scope.define(name, Table(name, tuple(shape), tuple(term.node.value for term in terms), parameters))


def start_condition(document: Mapping[str, Any]) -> Any:
    """What [initial] has under `where`, unless that is the name of a variable."""
    initial, names = document.get("initial"), [*document["state"], *document.get("discrete", {})]
    return initial.get(WHERE) if isinstance(initial, dict) and WHERE not in map(normal, names) else None


def read_state(
    scope: Scope, document: Mapping[str, Any], labels: Mapping[str, Mapping[int, str]]
) -> tuple[list[Variable], list[Discrete]]:
    known = [*document["state"], *document.get("discrete", {})]
    given = document.get("initial", {})
    if start_condition(document) is not None:
        given = {name: start for name, start in given.items() if name != WHERE}
    starts = scope.by_name(given, "initial", known, "a state variable")
    state = [
        _variable(scope, name, raw, where, starts.get(name))
        for name, raw, where in scope.entries(document["state"], "state")
    ]
    for name, raw, where in scope.entries(document.get("constant", {}), "constant"):
        if isinstance(raw, dict):
            scope.table(raw, where, keys.CONSTANT)
        state.append(replace(_variable(scope, name, raw, where, None), role="constant"))
    discrete: list[Discrete] = []
    for name, raw, where in scope.entries(document.get("discrete", {}), "discrete"):
        names = labels.get(name, {})
        if isinstance(raw, dict) and len(raw) != 1:
            raise scope.error(where, "expected either 'range' or 'names'", "Give exactly one of them.")
        if isinstance(raw, dict):
            raw = [0, len(names) - 1] if names else raw["range"]
        values = _whole_range(scope, raw, where)
        initial = _discrete_start(scope, *starts[name], values, names) if name in starts else values
        if len(initial) * math.prod(len(other.initial) for other in discrete) > MAX_INITIAL_MODES:
            remedy = f"Narrow '{name}' and the other discrete variables under [initial]."
            raise scope.error("initial", f"there are more than {MAX_INITIAL_MODES:,} initial modes", remedy)
        discrete.append(Discrete(name, values[0], values[-1], tuple(initial)))
    return state, discrete


def _variable(scope: Scope, name: str, raw: Any, where: str, start: tuple[Any, str] | None) -> Variable:
    table = scope.table(raw, where, keys.VARIABLE, ["range"]) if isinstance(raw, dict) else {"range": raw}
    ends = scope.ends(table["range"], where)
    lower, upper = (end.node.value for end in ends)
    periodic = scope.flag(table.get("periodic", False), f"{where}.periodic")
    bounded = math.isfinite(lower) and math.isfinite(upper)
    if not bounded and (periodic or lower == upper):
        what = "a periodic range is infinite" if periodic else "the range holds no number"
        raise scope.error(where, what, "Give one whole period." if periodic else "Write [-inf, inf].")
    if not bounded and not start:
        remedy = f"Give '{name}' a finite range or a number under [initial]."
        raise scope.error(where, "the range is infinite, and so is the set of starts", remedy)
    if bounded and not math.isfinite(upper - lower):
        raise scope.error(where, "the range is too wide for float64", "Narrow it.", *ends)
    if periodic and lower == upper:
        raise scope.error(where, "a periodic range has no width", "Give one whole period.", *ends)
    unit = scope.text(table["unit"], f"{where}.unit", 32) if "unit" in table else ""
    also = None
    if "also" in table:
        second = scope.table(table["also"], f"{where}.also", keys.ALSO, keys.ALSO)
        factor = scope.number(second["factor"], f"{where}.also.factor")
        if factor <= 0:
            raise scope.error(f"{where}.also.factor", "the factor is not positive", "Use one above 0.")
        also = scope.text(second["unit"], f"{where}.also.unit", 32), factor
    initial = lower, upper
    if start:
        given, key = start
        if isinstance(given, dict):
            given = scope.table(given, key, ["range"], ["range"])["range"]
        terms = scope.ends(given if isinstance(given, list) else [given, given], key)
        initial = terms[0].node.value, terms[1].node.value
        if not math.isfinite(initial[1] - initial[0]):
            raise scope.error(key, "the range is too wide for float64", "Narrow it.", *terms)
        if initial[0] < lower or initial[1] > upper:
            message = f"{_span(*initial)} reaches outside the domain {_span(lower, upper)}"
            raise scope.error(key, message, f"Start inside it, or widen {where}.", *terms, *ends)
    return Variable(name, lower, upper, initial, periodic, unit, also)


def _span(lower: float, upper: float) -> str:
    return show(lower) if lower == upper else f"[{show(lower)}, {show(upper)}]"


def _whole_range(scope: Scope, raw: Any, where: str) -> range:
    ends = scope.ends(raw, where)
    lower, upper = (scope.whole(end, where, -_LARGEST, _LARGEST) for end in raw)
    if upper - lower > MAX_RANGE:
        message = f"the range {_span(lower, upper)} spans more than {MAX_RANGE:,}"
        raise scope.error(where, message, "Narrow it, or make the variable continuous.", *ends)
    return range(lower, upper + 1)


def _discrete_start(
    scope: Scope, raw: Any, where: str, domain: range, names: Mapping[int, str]
) -> Sequence[int]:
    if isinstance(raw, dict):
        if len(scope.table(raw, where, keys.INITIAL)) != 1:
            raise scope.error(where, "expected either 'range' or 'values'", "Give exactly one of them.")
        is_range, (raw,) = "range" in raw, raw.values()
    else:
        raw = raw if isinstance(raw, list) else [raw]
        # Names have no order, so two of them are a list and not the ends of a range.
        is_range = len(raw) == 2 and not any(scope.find(str(item).strip()) in names.values() for item in raw)
    values: Sequence[int]
    if is_range:
        values = _whole_range(scope, raw, where)
    else:
        items = scope.items(raw, where, MAX_INITIAL_MODES)
        values = sorted({scope.whole(item, where, -_LARGEST, _LARGEST) for item, _ in items})
    for value in (values[0], values[-1]):
        if value not in domain:
            message = f"{value} is outside the domain {_span(domain[0], domain[-1])}"
            terms = [scope.term(item, where) for item in raw]
            raise scope.error(where, message, "Start inside it, or widen it under [discrete].", *terms)
    return values


def read_choices(scope: Scope, raw: object) -> list[Choice]:
    choices = []
    for name, values, where in scope.entries(raw, "choice"):
        numbers = [scope.number(*item) for item in scope.items(values, where, MAX_CHOICES)]
        choices.append(Choice(name, tuple(dict.fromkeys(numbers))))
    return choices


def limit_modes(scope: Scope, discrete: Sequence[Discrete], choices: Sequence[Choice]) -> None:
    """Applies the limits that count what the reader added as well."""
    if math.prod(variable.upper - variable.lower + 1 for variable in discrete) > MAX_MODE_SPACE:
        message = "the ranges together allow more than 2**62 modes"
        raise scope.error("discrete", message, "Narrow the ranges, or use fewer variables.")
    if math.prod(len(choice.values) for choice in choices) > MAX_CHOICES:
        message = f"the choices together have more than {MAX_CHOICES:,} combinations"
        raise scope.error("choice", message, "Use fewer values, or a range under [disturbance].")
