"""Reads [controller]: which networks, what they are fed, and how their outputs are used."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping
from typing import Any, Literal

from reach.model import keys
from reach.model.actions import MAX_OUTPUTS, Actions, read_actions, read_costs
from reach.model.enumeration import Enumerator, in_range
from reach.model.environment import check_fit
from reach.model.parser import shorten, show
from reach.model.problem import Controller, Environment
from reach.model.scope import STATE, Kind, Scope
from reach.model.supply import Supply, find_networks
from reach.networks.network import Network

MAX_INPUTS = 1024


def declare_outputs(scope: Scope, raw: object, labels: Mapping[str, Mapping[int, str]]) -> Actions | None:
    """Declares the names through which the equations read the controller. None if it is continuous."""
    table = scope.table(raw, "controller", keys.CONTROLLER, ["inputs"])
    if "outputs" in table:
        for key in ("choose", "actions", "names", "costs"):
            if key in table:
                remedy = "Give either 'outputs' for continuous actions, or 'choose' and 'actions'."
                raise scope.error(f"controller.{key}", f"'{key}' does not go with 'outputs'", remedy)
        for name, where in scope.items(table["outputs"], "controller.outputs", MAX_OUTPUTS):
            scope.variable(name, Kind.OUTPUT, where)
        return None
    for key in ("choose", "actions"):
        if key not in table:
            remedy = 'Give choose = "argmax" and actions = { u = [...] }, or else outputs = ["u"].'
            raise scope.error("controller", f"'{key}' is missing", remedy)
    _choose(scope, table)
    return read_actions(scope, table, labels)


def _choose(scope: Scope, table: Mapping[str, Any]) -> Literal["argmax", "argmin"]:
    word = scope.option(table["choose"], "controller.choose", ["argmax", "argmin"])
    return "argmax" if word == "argmax" else "argmin"


def read_controller(
    check: Enumerator,
    table: Mapping[str, Any],
    actions: Actions | None,
    supply: Supply,
    environment: Environment | None,
) -> Controller:
    scope = check.scope
    inputs = tuple(
        check.checked(scope.term(item, where, STATE), where)
        for item, where in scope.items(table["inputs"], "controller.inputs", MAX_INPUTS)
    )
    outputs = tuple(scope.names(Kind.OUTPUT))
    groups = actions.groups if actions else ()
    size = sum(groups) or (actions.count if actions else len(outputs))
    costs = read_costs(check, table["costs"], actions) if actions and "costs" in table else ()
    tolerance = _tolerance(scope, table, "tolerance", size, "outputs")
    input_tolerance = _tolerance(scope, table, "input_tolerance", len(inputs), "inputs")
    select = scope.term(table.get("select", 0), "controller.select", [Kind.DISCRETE])
    check.checked(select, "controller.select")

    choose = _choose(scope, table) if actions else None
    networks = find_networks(scope, table, supply)
    networks = tuple(
        _seen_through(scope, network, choose, bool(groups), bool(costs), any(tolerance))
        for network in networks
    )
    for network in networks:
        check_fit(scope, network, environment, len(inputs), groups or (size,), choose)
        joined = bool(groups) and network.groups == groups  # As a saved run holds it.
        for found, wanted, what, key in (
            (network.input_size, len(inputs), "input", "inputs"),
            (
                network.output_size,
                math.prod(groups) if joined else size,
                "output",
                "actions" if actions else "outputs",
            ),
        ):
            if found != wanted:
                name = f"the network '{shorten(network.name, 200)}'" if network.name else "the network"
                message = f"{name} has {found} {what}{'s' * (found != 1)}, but the problem lists {wanted}"
                remedy = f"List one entry for each {what}, or use the network that was made for this problem."
                raise scope.error(f"controller.{key}", message, remedy)
    if groups:
        networks = tuple(each if each.groups == groups else each.jointly(groups) for each in networks)
        ends = list(itertools.accumulate(groups, initial=0))
        parts = itertools.product(*(tolerance[start:stop] for start, stop in itertools.pairwise(ends)))
        tolerance = tuple(math.nextafter(math.fsum(part), math.inf) if any(part) else 0.0 for part in parts)
    count = len(networks)
    if count > 1 and "select" not in table:
        remedy = 'Give one network, or add select = "..." to pick among them by discrete state.'
        raise scope.error("controller", f"there are {count} networks, but no 'select'", remedy)
    if failure := check.find([select.node], lambda k: in_range(k, count), "controller.select", check.running):
        message = (
            f"the index is {failure.value}{failure.when}, but the networks are numbered 0 to {count - 1}"
        )
        raise scope.error("controller.select", message, "Give a network for every index.", select)
    return Controller(networks, select.node, inputs, choose, outputs, costs, tolerance, input_tolerance)


def _seen_through(
    scope: Scope, network: Network, choose: str | None, groups: bool, costs: bool, tolerance: bool
) -> Network:
    """Without a final Softmax, where only the order of the outputs matters."""
    if network.picks and (network.picks != choose or costs or groups):
        raise scope.error(
            "controller",
            f"the network '{shorten(network.name, 200)}' ends by taking the {network.picks} of its scores",
            f'Write choose = "{network.picks}" with no costs or groups, or name another output.',
        )
    return network.scores if network.scores and choose and not (costs or tolerance) else network


def _tolerance(scope: Scope, table: Mapping[str, Any], key: str, size: int, what: str) -> tuple[float, ...]:
    raw, where = table.get(key, 0), f"controller.{key}"
    items = scope.items(raw, where, MAX_INPUTS) if isinstance(raw, list) else [(raw, where)]
    terms = [scope.term(*item) for item in items] * (1 if isinstance(raw, list) else size)
    scope.count(len(terms), size, where, what)
    for term in terms:
        if term.node.value < 0:
            raise scope.error(where, f"{show(term.node.value)} is negative", "Use 0 or more.", term)
    return tuple(term.node.value for term in terms)
