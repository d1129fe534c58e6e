"""One step of the closed loop, from branches to branches."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from reach.checker.arithmetic import slopes
from reach.checker.arithmetic.affine import FLOOR, Affine, add, form, subtract
from reach.checker.arithmetic.intervals import UNIT, Array, Interval
from reach.checker.arithmetic.scope import Scope
from reach.checker.arithmetic.zonotopes import Zonotopes
from reach.checker.pipes.branches import Branches
from reach.checker.pipes.cases import Cases
from reach.checker.pipes.conditions import Between, truth
from reach.checker.step.adaptive import carry, switches
from reach.checker.step.modes import choice_count, exact_modes, mode_values
from reach.checker.step.periodic import wrapped_copies
from reach.checker.step.system import System
from reach.model.expr import var
from reach.model.problem import ELAPSED, OUTPUT, Controller, Disturbance
from reach.networks.network import Layer, Network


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
    named = dict(zip(system.state_names, now.state.values(), strict=True)) | mode_values(problem, now.modes)
    scope = Cases(named, np.arange(len(now.cell)), curves=now.curves)
    errors, others = system.extras[: len(system.input_errors)], system.extras[len(system.input_errors) :]
    for item in errors:
        _draw(scope, item)
    outputs, causes = _network(system, scope, effort)
    scope, errors_at, defined = _decide(system, scope, outputs)
    undefined = now.cell[~defined]
    for item in others:
        _draw(scope, item)
    for name in system.controller.outputs if system.controller else ():
        if f"@error {name}" in system.axes:
            scope.bind(name, add(scope(var(name)), scope(var(f"@error {name}"))))
    signals = frozenset(item.name for item in problem.disturbances if item.always)
    held = (
        switches(problem.flow.derivatives, signals.union(system.state_names, [ELAPSED]))
        if problem.flow
        else []
    )
    scope = scope.split([*problem.next_discrete, *problem.next, *held])
    rows, stopped = len(scope.source), np.zeros(len(scope.source), bool)
    if not rows:
        return Step(now.take(scope.source), undefined, undefined[:0], causes[:, :0])
    state = Zonotopes.of([scope(var(name)) for name in system.state_names], rows, sides)
    before = Branches(state, now.modes[:, scope.source], now.cell[scope.source])
    modes = exact_modes([scope(value) for value in problem.next_discrete], rows)
    if problem.flow:
        watcher = Between(problem, before, effort, breaking)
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
    blame = blame + causes[:, scope.source] * _weight(state, errors_at)
    forked = np.bincount(scope.source)[scope.source] > choice_count(problem)
    blame = blame + forked * (causes[:, scope.source] + shares(now.state)[:, scope.source] / 4) / 8
    defined = (state.defined() | stopped) & ~np.isnan(modes).any(axis=0)
    kept = np.flatnonzero(defined & ~stopped)
    after = Branches(state.padded(sides), modes, before.cell, now.curves).only(defined & ~stopped)
    blame = blame[:, kept]
    if any(variable.periodic for variable in problem.state) and len(kept):
        copies = wrapped_copies(problem, after.state.values(), len(kept))
        part = np.concatenate([part for part, _ in copies])
        state = Zonotopes.together([Zonotopes.of(copy, len(part), sides) for part, copy in copies])
        after, blame = Branches(state, after.modes[:, part], after.cell[part], now.curves), blame[:, part]
    return Step(after, np.append(undefined, before.cell[~defined]), before.cell[stopped], blame)


def shares(state: Zonotopes) -> Array:
    """(sides, rows): how much of the set's width is due to each side of its cell."""
    terms = np.abs(state.body[:, 1:])
    return (terms[:, : len(terms)] / (terms.sum(axis=1) + state.slack + FLOOR)[:, None]).mean(axis=0)


def _weight(state: Zonotopes, symbols: slice) -> Array:
    terms = np.abs(state.body[:, 1:])
    return (terms[:, symbols].sum(axis=1) / (terms.sum(axis=1) + state.slack + FLOOR)).sum(axis=0)


def _draw(scope: Cases, item: Disturbance) -> None:
    """Gives an uncertain value a symbol, unless it varies within the step."""
    x = Interval(scope(item.lower).lo + np.zeros(len(scope.source)), scope(item.upper).hi)
    scope.bind(item.name, x if item.always else scope.named(Affine(x, *form(x, 0, x.lo.shape)), 0))


@lru_cache(maxsize=64)
def _leads(net: Network) -> Network:
    """With one output for each pair i < j: score i less score j."""
    first, second = np.eye(net.output_size)[np.array(np.triu_indices(net.output_size, 1))]
    return Network((*net.layers, Layer(first - second, np.zeros(len(first))))) if len(first) else net


def _network(system: System, scope: Cases, effort: int) -> tuple[Zonotopes, Array]:
    """The outputs, or for scores `_leads`; and the sides' shares of the blame for their errors."""
    controller, sides, rows = system.controller, len(system.state_names), len(scope.source)
    blame = np.zeros((sides, rows))
    if not controller:
        return Zonotopes.of([], rows), blame
    inputs, select = (
        Zonotopes.of([scope(x) for x in controller.inputs], rows, sides),
        scope(controller.select),
    )
    count = len(controller.outputs) or max(math.comb(system.problem.action_count, 2), 1)
    y = Zonotopes(np.full((count, 1 + inputs.symbols, rows), np.nan), *np.full((3, count, rows), np.nan))
    chosen = np.where(select.lo == select.hi, select.lo, -1) + np.zeros(rows)
    for index in np.intersect1d(chosen, np.arange(len(controller.networks))):
        part, net = np.flatnonzero(chosen == index), controller.networks[int(index)]
        found, blame[:, part] = slopes.outputs(
            _leads(net) if controller.choose else net, inputs.take(part), effort > 0, sides
        )
        for array, new in zip(y, found, strict=True):
            array[..., part] = new
    return y, blame


def _decide(system: System, scope: Cases, outputs: Zonotopes) -> tuple[Cases, slice, Array]:
    """A scope with the controller's decision and the choices, the symbols of its outputs' errors, and the
    rows of `outputs` in which all that is defined."""
    problem, controller, errors = system.problem, system.controller, slice(0)
    defined = outputs.defined()
    scope.bind(OUTPUT, Interval(0.0))
    if controller and controller.choose and problem.action_count > 1:
        scope, defined = _best(controller, scope, outputs)
    elif controller and controller.outputs:
        assert scope.symbols is not None
        symbols = [next(scope.symbols) for _ in controller.outputs]
        errors = slice(symbols[0], symbols[-1] + 1)
        for name, value in zip(controller.outputs, outputs.named(symbols[0]).values(), strict=True):
            scope.bind(name, value)
    for choice in problem.choices:
        rows = len(scope.source)
        scope = scope.take(np.arange(rows).repeat(len(choice.values)))
        scope.bind(choice.name, Interval(np.tile(choice.values, rows)))
    return scope, errors, defined


def _best(controller: Controller, scope: Cases, leads: Zonotopes) -> tuple[Cases, Array]:
    """For each output, the parts in which it may have a best score. Also, the rows with defined scores."""
    count, rows = controller.networks[0].output_size, len(scope.source)
    first, second = np.triu_indices(count, 1)
    if controller.costs:
        costs = [
            subtract(scope(controller.costs[i]), scope(controller.costs[j]))
            for i, j in zip(first, second, strict=True)
        ]
        leads = Zonotopes.of(list(map(add, leads.values(), costs)), rows)
    # For each output and each other one: their pair, and whether its lead is to be at least or at most zero.
    own, other = (index.reshape(count, -1) for index in np.nonzero(~np.eye(count, dtype=bool)))
    pair = np.zeros((count, count), int)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    pair, rising = pair[own, other], ((own < other) == (controller.choose == "argmax"))[:, :, None]
    tolerance = np.zeros(count) + (controller.tolerance or 0)
    margin = ((tolerance[own] + tolerance[other]) * (1 + 4 * UNIT))[:, :, None]
    beaten = np.where(rising, leads.hi[pair] < -margin, leads.lo[pair] > margin).any(axis=1)
    source, output = np.nonzero(~beaten.T)
    cases = scope.take(source)
    cases.bind(OUTPUT, Interval(output))
    if len(source) <= rows:
        return cases, leads.defined()
    at, up, room = pair[output].T, rising[output, :, 0].T, margin[output, :, 0].T
    cuts = Zonotopes(
        leads.body[at, :, source].transpose(0, 2, 1), *(array[at, source] for array in leads[1:])
    )
    cuts = cuts.cut(np.where(up, -room, np.nan), np.where(up, np.nan, room))
    return cases.within(cuts, np.arange(len(source))), leads.defined()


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
