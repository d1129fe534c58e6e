"""The actions of a controller that chooses among scores, the rules that override it, and the delay."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from reach.errors import suggestion
from reach.model import keys
from reach.model.enumeration import Enumerator
from reach.model.expr import FALSE, TRUE, Expr, apply, const, var
from reach.model.parser import Term, shorten, show
from reach.model.problem import OUTPUT, Choice, Discrete
from reach.model.scope import STATE, Kind, Scope

MAX_OUTPUTS = 64
MAX_GROUPS = 6
MAX_RULES = 64
MAX_DELAY = 32
MAX_HISTORY_MODES = 100_000

ISSUED = "@issued"
FOLLOWED = "@followed"
"""Stand-ins for output indexes while expressions are read. None is left in a Problem."""


@dataclass(frozen=True)
class Actions:
    """For each action, its value at each network output."""

    values: Mapping[str, tuple[float, ...]]
    names: tuple[str, ...]
    groups: tuple[int, ...] = ()
    """With a choice in each of several groups of outputs, their sizes. The rest is of joint actions."""

    @property
    def first(self) -> str:
        return next(iter(self.values))

    @property
    def count(self) -> int:
        return len(self.values[self.first])

    def is_index(self, action: str) -> bool:
        return self.values[action] == tuple(range(self.count))

    def node(self, scope: Scope, action: str, index: str) -> Expr:
        if self.is_index(action):
            return var(index)
        return scope.algebra.make("table", var(index), value=self.values[action])

    def labels(self, action: str) -> dict[int, str]:
        values = self.values[action]
        if len(set(values)) < self.count or not all(value.is_integer() for value in values):
            return {}
        return {int(value): name for value, name in zip(values, self.names, strict=False)}

    def describe(self, index: float) -> str:
        return (
            self.names[int(index)]
            if self.names
            else f"{self.first} = {show(self.values[self.first][int(index)])}"
        )


@dataclass(frozen=True)
class Delay:
    """What a delay adds to a problem."""

    followed: Expr
    """The index of the output that the plant follows."""
    history: list[tuple[Discrete, Expr]] = field(default_factory=list)
    """Each added variable, with its update."""
    choices: list[Choice] = field(default_factory=list)


def _read_group(scope: Scope, given: object, key: str) -> dict[str, tuple[float, ...]]:
    values: dict[str, tuple[float, ...]] = {}
    for name, raw, where in scope.entries(given, key, MAX_OUTPUTS):
        scope.declare(name, Kind.ACTION, where)
        values[name] = tuple(scope.number(*item) for item in scope.items(raw, where, MAX_OUTPUTS))
        first = next(iter(values))
        scope.count(len(values[name]), len(values[first]), where, f"values of '{first}'")
    if not values:
        raise scope.error(key, "there is no action", "Write actions = { u = [-1, 0, 1] }.")
    return values


def read_actions(scope: Scope, table: Mapping[str, Any], labels: Mapping[str, Mapping[int, str]]) -> Actions:
    raw, where = table["actions"], "controller.actions"
    several = isinstance(raw, list) and raw and all(isinstance(item, dict) for item in raw)
    groups = [
        _read_group(scope, *item)
        for item in (scope.items(raw, where, MAX_GROUPS) if several else [(raw, where)])
    ]
    sizes = tuple(len(next(iter(group.values()))) for group in groups)
    if math.prod(sizes) > MAX_OUTPUTS:
        message = f"the groups make {math.prod(sizes):,} joint actions"
        raise scope.error(where, message, f"Use at most {MAX_OUTPUTS}.")
    joint = list(itertools.product(*map(range, sizes)))
    values = {
        name: tuple(each[taken[k]] for taken in joint)
        for k, group in enumerate(groups)
        for name, each in group.items()
    }
    leading = next(iter(values.values()))
    names: list[str] = []
    if "names" in table:
        raw, where = table["names"], "controller.names"
        if isinstance(raw, str):
            if (owner := scope.find(raw)) is None or owner not in labels:
                message = f"'{shorten(raw)}' is not a discrete variable with names"
                raise scope.error(where, message, suggestion(raw[:64], labels))
            raw = list(labels[owner].values())
        items = scope.items(raw, where, MAX_OUTPUTS)
        scope.count(len(items), len(leading), where, "outputs")
        names = [scope.label(name, value, key) for (name, key), value in zip(items, leading, strict=True)]
        if len(set(names)) < len(names):
            raise scope.error(where, "a name is given twice", "Give each output its own name.")
    actions = Actions(values, tuple(names), sizes if len(sizes) > 1 else ())
    for name in values:
        scope.define(name, Term(actions.node(scope, name, ISSUED), frozenset([name])))
    return actions


def declare_followed(scope: Scope, raw: object, actions: Actions) -> dict[str, str]:
    """Declares the delayed actions, and returns the action behind each."""
    table = scope.table(raw, "delay", keys.DELAY, ["max", "initial", "followed"])
    followed = {}
    for name, given, where in scope.entries(table["followed"], "delay.followed", MAX_OUTPUTS):
        action = scope.find(scope.text(given, where))
        if action is None or action not in actions.values:
            raise scope.error(
                where, f"'{shorten(given)}' is not an action", suggestion(given, actions.values)
            )
        scope.declare(name, Kind.FOLLOWED, where)
        scope.define(name, Term(actions.node(scope, action, FOLLOWED), frozenset([name])))
        followed[name] = action
    if not followed:
        remedy = f'Write followed = {{ late = "{actions.first}" }}, and use that name in the equations.'
        raise scope.error("delay.followed", "no delayed action is named", remedy)
    return followed


def read_rules(check: Enumerator, raw: object, actions: Actions) -> Expr:
    """The index of the output that is issued, once every rule has had its say."""
    scope = check.scope
    if isinstance(raw, dict):
        raise scope.error("rule", "a rule has single brackets", "Head each rule with [[rule]].")
    issued = var(OUTPUT)
    for rule, where in scope.items(raw, "rule", MAX_RULES) if raw != [] else []:
        table = scope.table(rule, where, keys.RULE, keys.RULE)
        condition = scope.term(table["when"], f"{where}.when", (*STATE, Kind.ACTION), condition=True)
        when = check.checked(condition, f"{where}.when")
        guard = apply("and", check.running, when)
        then = _output_index(check, table["then"], f"{where}.then", actions, (*STATE, Kind.ACTION), guard)
        with scope.at(where):
            step = scope.algebra.make("if", when, then, var(ISSUED))
            issued = scope.algebra.substitute(step, {ISSUED: issued}, scope.names(Kind.STATE))
    return issued


def _output_index(
    check: Enumerator, raw: object, where: str, actions: Actions, may_read: tuple[Kind, ...], guard: Expr
) -> Expr:
    """The output that a user means by its name, by the first action's value, or by a table of values."""
    scope, algebra = check.scope, check.scope.algebra
    if isinstance(raw, str) and (name := scope.find(raw.strip())) in actions.names:
        return const(actions.names.index(name))
    given = {actions.first: (raw, where)}
    if isinstance(raw, dict):
        given = scope.by_name(raw, where, actions.values, "an action")
    rows = list(zip(*(actions.values[name] for name in given), strict=True))
    if len(set(rows)) < len(set(zip(*actions.values.values(), strict=True))):
        example = ", ".join(f"{name} = {show(values[0])}" for name, values in actions.values.items())
        raise scope.error(
            where, "this does not single out one output", f"Give every action: {{ {example} }}."
        )
    terms = [scope.term(value, key, may_read) for value, key in given.values()]
    nodes = [check.checked(term, where, guard) for term in terms]

    def is_output(*values: Any) -> Any:
        found: Any = False
        for row in rows:
            found = found | (sum(value != entry for value, entry in zip(values, row, strict=True)) == 0)
        return found

    if failure := check.find(nodes, is_output, where, guard, cost=len(rows) * len(nodes)):
        value = failure.value if len(nodes) == 1 else "a combination"
        listed = ", ".join(
            show(row[0]) if len(row) == 1 else f"({', '.join(map(show, row))})" for row in rows
        )
        message = f"the value is {value}{failure.when}, which no output has"
        raise scope.error(where, message, f"For {', '.join(given)}, use one of: {listed}.", *terms)
    for name, node in zip(given, nodes, strict=True):
        if actions.is_index(name):
            return node
    with scope.at(where):
        return algebra.first(
            (
                algebra.every(algebra.make("eq", n, const(v)) for n, v in zip(nodes, row, strict=True)),
                const(k),
            )
            for k, row in enumerate(rows)
        )


def read_delay(
    check: Enumerator,
    table: Mapping[str, Any],
    actions: Actions,
    issued: Expr,
    updates: Mapping[Discrete, Expr],
) -> Delay:
    """`updates` are those of the user's discrete variables, one of which may already hold the last action."""
    scope = check.scope
    ends = {key: table.get(key, 0) for key in ("min", "max")}
    least, most = (scope.whole(raw, f"delay.{key}", 0) for key, raw in ends.items())
    terms = [scope.term(raw, f"delay.{key}") for key, raw in ends.items()]
    if least > most:
        message = f"the least delay, {show(least)}, is above the greatest, {show(most)}"
        raise scope.error("delay.min", message, "Lower the one or raise the other.", *terms)
    longest = max(k for k in range(MAX_DELAY + 1) if actions.count**k <= MAX_HISTORY_MODES)
    if most > longest:
        message = (
            f"a delay of {show(most)} steps over {actions.count} actions passes the limit of "
            f"{MAX_HISTORY_MODES:,} modes or {MAX_DELAY} steps"
        )
        raise scope.error("delay.max", message, f"Use a delay of at most {longest}.", terms[1])
    start = int(_output_index(check, table["initial"], "delay.initial", actions, (), TRUE).value)
    past, history = [issued], []
    for variable, update in updates.items():
        same_range = (variable.lower, variable.upper) == (0, actions.count - 1)
        if update is var(ISSUED) and variable.initial == (start,) and same_range:
            past.append(var(variable.name))
            break
    while len(past) <= most:
        name = scope.free_name(f"{actions.first}_{len(past)}", Kind.DISCRETE)
        history.append((Discrete(name, 0, actions.count - 1, (start,)), past[-1]))
        past.append(var(name))
    if least == most:
        return Delay(past[most], history)
    lag = Choice(scope.free_name("lag", Kind.CHOICE), tuple(map(float, range(least, most + 1))))
    with scope.at("delay"):
        cases = [(scope.algebra.make("eq", var(lag.name), const(k)), past[int(k)]) for k in lag.values]
        return Delay(scope.algebra.first(cases), history, [lag])


def read_costs(check: Enumerator, raw: object, actions: Actions) -> tuple[Expr, ...]:
    scope, where = check.scope, "controller.costs"
    items = scope.items(raw, where, MAX_OUTPUTS) if isinstance(raw, list) else [(raw, where)]
    terms = [(scope.term(item, key, (*STATE, Kind.ACTION)), key) for item, key in items]
    terms = terms if isinstance(raw, list) else terms * actions.count
    scope.count(len(terms), actions.count, where, "outputs")
    costs = []
    for k, (term, key) in enumerate(terms):
        check.checked(term, key, apply("and", check.running, apply("eq", var(ISSUED), const(k))))
        with scope.at(key):
            costs.append(scope.algebra.substitute(term.node, {ISSUED: const(k)}))
    return () if all(cost is FALSE for cost in costs) else tuple(costs)
