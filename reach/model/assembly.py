"""Puts the sections of a document together into a plain Problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from reach.model import declarations, keys
from reach.model.actions import FOLLOWED, ISSUED, Actions, Delay, declare_followed, read_delay, read_rules
from reach.model.algebra import COMPARISONS
from reach.model.claims import read_claim, read_time
from reach.model.enumeration import Enumerator
from reach.model.expr import TRUE, Expr, var, walk
from reach.model.parser import show
from reach.model.problem import OUTPUT, Disturbance, Flow, Problem
from reach.model.scope import EVERYTHING, FINITE, Kind, Scope
from reach.model.wiring import NetworkSource, declare_outputs, read_controller

Resolve = Callable[[Expr, str], Expr]
"""Replaces the stand-ins for the issued and the followed output in the expression at a key."""


def assemble(
    document: dict[str, Any],
    file: str,
    networks: Sequence[NetworkSource] | None,
    parameters: Mapping[str, float] | None,
    folder: Path | None,
) -> Problem:
    """`document` is plain data. Files are read only for paths in `networks`, or if `folder` is given."""
    scope = Scope(file)
    scope.table(document, "", keys.TOP, ["state", "property"])
    name = scope.text(document["name"], "name")
    declarations.read_parameters(scope, document.get("parameters", {}), parameters)
    labels = declarations.declare_variables(scope, document)
    lets = declarations.Lets(scope, document.get("let", {}))
    declarations.read_tables(scope, document.get("tables", {}))
    actions, followed = _declare_actions(scope, document, labels, networks)
    lets.define_rest()
    state, discrete = declarations.read_state(scope, document, labels)
    choices = declarations.read_choices(scope, document.get("choice", {}))

    check = Enumerator(scope)
    for variable in discrete:
        check.add(variable.name, range(variable.lower, variable.upper + 1))
    for choice in choices:
        check.add(choice.name, choice.values)
    if actions:
        check.add(ISSUED, range(actions.count), lambda k: f"the action is {actions.describe(k)}")
        check.add(FOLLOWED, range(actions.count), lambda k: f"the action followed is {actions.describe(k)}")
    time = read_time(scope, document)
    claim = read_claim(check, document["property"], time[0] if time else None)
    motion, changes = _read_equations(check, document)
    updates = {variable: changes.get(variable.name, var(variable.name)) for variable in discrete}

    issued = read_rules(check, document.get("rule", []), actions) if actions else var(OUTPUT)
    delay = (
        read_delay(check, document["delay"], actions, issued, updates)
        if actions and followed
        else Delay(issued)
    )
    updates.update(delay.history)
    choices += delay.choices

    def resolve(node: Expr, where: str) -> Expr:
        with scope.at(where):
            values = {ISSUED: issued, FOLLOWED: delay.followed}
            return scope.algebra.substitute(node, values, scope.names(Kind.STATE))

    def held(node: Expr, where: str) -> Expr:
        for stand_in, index in ((ISSUED, issued), (FOLLOWED, delay.followed)):
            if stand_in in node.reads and (
                moving := [n for n in scope.names(Kind.STATE) if n in index.reads]
            ):
                message = (
                    f"this cannot read an action that a rule makes depend on continuous state ('{moving[0]}')"
                )
                raise scope.error(where, message, "Put the condition in a discrete variable, and test that.")
        return resolve(node, where)

    if claim.clock:
        with scope.at("property"):
            updates[claim.clock] = scope.algebra.make("add", var(claim.clock.name), TRUE)
    declarations.limit_modes(scope, list(updates), choices)
    disturbances = _read_disturbances(check, document.get("disturbance", {}), held)
    equations = tuple((held if time else resolve)(node, where) for where, node in motion.items())

    shown = {output: var(output) for output in scope.names(Kind.OUTPUT)}
    reported = {}
    if actions:
        shown = {key: resolve(actions.node(scope, key, ISSUED), "rule") for key in actions.values}
        reported = {key: resolve(actions.node(scope, of, FOLLOWED), "delay") for key, of in followed.items()}
        shown |= {} if delay.choices else reported
        labels |= {key: actions.labels(followed.get(key, key)) for key in (*shown, *reported)}
        labels |= {variable.name: dict(enumerate(actions.names)) for variable, _ in delay.history}
    next_discrete = tuple(resolve(node, f"next.{variable.name}") for variable, node in updates.items())
    controller = None
    if "controller" in document:
        controller = read_controller(check, document["controller"], actions, networks, folder)
    lets.refuse_unused_faults()
    return Problem(
        name=name,
        parameters=dict(scope.parameters),
        state=tuple(state),
        discrete=tuple(updates),
        choices=tuple(choices),
        disturbances=disturbances,
        controller=controller,
        next=() if time else equations,
        flow=Flow(*time, equations, claim.between) if time else None,
        next_discrete=next_discrete,
        reach=claim.reach,
        avoid=claim.avoid,
        end=claim.end,
        within=claim.within,
        actions=shown,
        reported=reported,
        labels={key: names for key, names in labels.items() if names},
        claim=claim.sentence,
        document=document,
    )


def _declare_actions(
    scope: Scope,
    document: Mapping[str, Any],
    labels: Mapping[str, Mapping[int, str]],
    networks: Sequence[NetworkSource] | None,
) -> tuple[Actions | None, dict[str, str]]:
    if "controller" not in document and networks:
        remedy = "Add a [controller] table, or give no network."
        raise scope.error("controller", "a network was given, but the problem has no controller", remedy)
    with scope.at("controller"):
        actions = declare_outputs(scope, document["controller"], labels) if "controller" in document else None
    for section in ("rule", "delay"):
        if section in document and actions is None:
            remedy = "Remove it, or give [controller] 'choose' and 'actions'."
            raise scope.error(section, f"a {section} needs a controller that chooses among actions", remedy)
    with scope.at("delay"):
        return actions, declare_followed(
            scope, document["delay"], actions
        ) if actions and "delay" in document else {}


def _read_equations(
    check: Enumerator, document: Mapping[str, Any]
) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """The continuous equations by key, in the order of the state, and the discrete updates by name."""
    scope = check.scope
    continuous, discrete = scope.names(Kind.STATE), list(document.get("discrete", {}))
    steps = scope.by_name(document.get("next", {}), "next", continuous + discrete, "a state variable")
    section, given = "next", steps
    if "derivative" in document:
        section = "derivative"
        given = scope.by_name(document[section], section, continuous, "a continuous variable")
        for name in continuous:
            if name in steps:
                remedy = "Give every continuous variable a derivative; [next] is then for discrete ones."
                raise scope.error(
                    f"next.{name}", "[next] and [derivative] both move continuous state", remedy
                )
    motion = {}
    for name in continuous:
        if name not in given:
            still = "0" if section == "derivative" else f'"{name}"'
            remedy = f"Add it under [{section}]; {name} = {still} keeps it still."
            raise scope.error(section, f"'{name}' has no equation", remedy)
        raw, where = given[name]
        motion[where] = check.checked(scope.term(raw, where, EVERYTHING), where)
        for node in walk([motion[where]]) if section == "derivative" else ():
            if node.op in COMPARISONS and (moving := [n for n in continuous if n in node.reads]):
                message = f"a condition on continuous state ('{moving[0]}') is not supported in a derivative"
                raise scope.error(where, message, "Use abs, min, max or clip, or test a discrete variable.")
    updates = {}
    for name in discrete:
        if name in steps:
            raw, where = steps[name]
            term = scope.term(raw, where, EVERYTHING)
            updates[name] = check.checked(term, where)
            check.require_whole(term, where)
    return motion, updates


def _read_disturbances(check: Enumerator, raw: object, held: Resolve) -> tuple[Disturbance, ...]:
    scope, disturbances = check.scope, []
    for name, given, where in scope.entries(raw, "disturbance"):
        ends = scope.ends(given, where, FINITE)
        lower, upper = (check.checked(end, where) for end in ends)
        if failure := check.find([lower, upper], lambda a, b: a <= b, where, check.running, exact=False):
            low, high = failure.values
            fault = f"[{show(low)}, {show(high)}] is reversed" if low > high else "is undefined"
            remedy = "Keep the lower end at or below the upper end in every mode."
            raise scope.error(where, f"the range {fault}{failure.when}", remedy, *ends)
        disturbances.append(Disturbance(name, held(lower, where), held(upper, where)))
    return tuple(disturbances)
