"""One step of the closed loop, from branches to branches."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from reach.checker.arithmetic import network, slopes
from reach.checker.arithmetic.affine import FLOOR, Affine, add, form
from reach.checker.arithmetic.intervals import Array, Interval
from reach.checker.arithmetic.scope import Scope
from reach.checker.arithmetic.zonotopes import Zonotopes
from reach.checker.pipes.branches import Branches
from reach.checker.pipes.conditions import Between, truth
from reach.checker.step.adaptive import carry
from reach.checker.step.modes import case_scope, choice_count, exact_modes, fork
from reach.checker.step.periodic import wrapped_copies
from reach.checker.step.system import System
from reach.model.expr import var
from reach.model.problem import ELAPSED, OUTPUT, Disturbance


class Step(NamedTuple):
    after: Branches
    undefined: Array
    """The cells of which a branch has no bounds."""
    stopped: Array
    """The cells of which `Between` stopped a branch."""
    blame: Array
    """(sides, rows of `after`)"""


def step(system: System, now: Branches, effort: int, breaking: bool) -> Step:
    problem, sides = system.problem, len(now.state.body)
    scope = system.scope(now.state.values(), now.modes, symbols=now.state.symbols)
    errors, others = system.extras[: len(system.input_errors)], system.extras[len(system.input_errors) :]
    for item in errors:
        _draw(scope, item, len(now.cell))
    scope, source, undefined = _cases(system, scope, now)
    for item in others:
        _draw(scope, item, len(source))
    causes, defined = _act(system, scope, len(source), effort)
    scope, forked = fork(problem, scope, len(source))
    before, causes, defined = (
        now.take(source[forked]),
        [(j, x[:, forked]) for j, x in causes],
        defined[forked],
    )
    rows, stopped = len(forked), np.zeros(len(forked), bool)
    modes = exact_modes([scope(value) for value in problem.next_discrete], rows)
    if problem.flow:
        watcher = Between(problem, before, effort, breaking)
        signals = frozenset(item.name for item in problem.disturbances if item.always)
        scope.bind(ELAPSED, Interval(0.0))
        duration = _duration(system, scope, before, modes)
        state, blame = carry(
            problem, scope, duration, effort, signals, watcher if problem.flow.avoid else None
        )
        stopped = watcher.stopped
    else:
        assert scope.symbols is not None
        first = next(scope.symbols)
        state = Zonotopes.of([scope(value) for value in problem.next], rows, first)
        blame = shares(before.state) * _weight(state, slice(first, None))
    for symbols, share in causes:
        blame = blame + share * _weight(state, symbols)
    defined &= (state.defined() | stopped) & ~np.isnan(modes).any(axis=0)
    kept = np.flatnonzero(defined & ~stopped)
    after, blame = Branches(state.padded(sides), modes, before.cell).only(defined & ~stopped), blame[:, kept]
    if any(variable.periodic for variable in problem.state) and len(kept):
        copies = wrapped_copies(problem, after.state.values(), len(kept))
        part = np.concatenate([part for part, _ in copies])
        state = Zonotopes.together([Zonotopes.of(copy, len(part), sides) for part, copy in copies])
        after, blame = Branches(state, after.modes[:, part], after.cell[part]), blame[:, part]
    return Step(after, np.append(undefined, before.cell[~defined]), before.cell[stopped], blame)


def shares(state: Zonotopes) -> Array:
    """(sides, rows): how much of the set's width is due to each side of its cell."""
    terms = np.abs(state.body[:, 1:])
    return (terms[:, : len(terms)] / (terms.sum(axis=1) + state.slack + FLOOR)[:, None]).mean(axis=0)


def _weight(state: Zonotopes, symbols: slice) -> Array:
    terms = np.abs(state.body[:, 1:])
    return (terms[:, symbols].sum(axis=1) / (terms.sum(axis=1) + state.slack + FLOOR)).sum(axis=0)


def _draw(scope: Scope, item: Disturbance, rows: int) -> None:
    """Gives an uncertain value a symbol, unless it varies within the step."""
    x = Interval(scope(item.lower).lo + np.zeros(rows), scope(item.upper).hi)
    scope.bind(item.name, x if item.always else scope.named(Affine(x, *form(x, 0, (rows,))), 0))


def _cases(system: System, scope: Scope, now: Branches) -> tuple[Scope, Array, Array]:
    """A row for each action that may be best and each choice, the branch that it is from, and the cells in
    which a score may be undefined."""
    problem, controller, rows = system.problem, system.controller, len(now.cell)
    source, output, undefined = np.arange(rows), np.zeros(rows, int), now.cell[:0]
    if controller and controller.choose:
        possible = network.possible(controller, scope, rows)
        source, output = np.nonzero(possible[:-1].T)
        undefined = now.cell[possible[-1]]
    count = choice_count(problem)
    source, choice = source.repeat(count), np.tile(np.arange(count), len(source))
    scope = scope if np.array_equal(source, np.arange(rows)) else scope.take(source)
    case = case_scope(problem, now.modes[:, source], output.repeat(count), choice)
    for name in (OUTPUT, *(item.name for item in problem.choices)):
        scope.bind(name, case(var(name)))
    return scope, source, undefined


def _act(system: System, scope: Scope, rows: int, effort: int) -> tuple[list[tuple[slice, Array]], Array]:
    """Adds a continuous controller's outputs to the scope. Returns their errors' symbols with the sides'
    shares of the blame, and the rows in which they are defined."""
    controller, sides = system.controller, len(system.state_names)
    if not controller or controller.choose:
        return [], np.ones(rows, bool)
    assert scope.symbols is not None
    inputs, select = (
        Zonotopes.of([scope(x) for x in controller.inputs], rows, sides),
        scope(controller.select),
    )
    count = len(controller.outputs)
    y = Zonotopes(np.full((count, 1 + inputs.symbols, rows), np.nan), *np.full((3, count, rows), np.nan))
    blame, chosen = np.zeros((sides, rows)), np.where(select.lo == select.hi, select.lo, -1) + np.zeros(rows)
    for index in np.intersect1d(chosen, np.arange(len(controller.networks))):
        part = np.flatnonzero(chosen == index)
        found, blame[:, part] = slopes.outputs(
            controller.networks[int(index)], inputs.take(part), effort > 0, sides
        )
        for array, new in zip(y, found, strict=True):
            array[..., part] = new
    symbols = [next(scope.symbols) for _ in range(count)]
    for name, value in zip(controller.outputs, y.named(symbols[0]).values(), strict=True):
        scope.bind(
            name, add(value, scope(var(f"@error {name}"))) if f"@error {name}" in system.axes else value
        )
    return [(slice(symbols[0], symbols[-1] + 1), blame)], y.defined()


def _duration(system: System, scope: Scope, before: Branches, modes: Array) -> Array:
    """The period; or less, where the window closes in it and the sample after it does not count."""
    problem = system.problem
    assert problem.flow is not None
    period = np.full(len(before.cell), problem.flow.period)
    if problem.past is None or problem.flow.watch is None:
        return period
    closes = scope(problem.flow.watch[1]).hi
    return np.where(
        truth(problem, problem.past, before.state, modes)[0] & (closes > 0),
        np.minimum(closes, period),
        period,
    )
