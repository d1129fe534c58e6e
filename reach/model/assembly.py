"""Puts the sections of a document together into a plain Problem."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from reach.model import declarations, keys
from reach.model.actions import FOLLOWED, ISSUED, Actions, Delay, declare_followed, read_delay, read_rules
from reach.model.algebra import COMPARISONS
from reach.model.claims import in_window, read_claim, without_lifted_limit
from reach.model.clock import declare_clock, define_time, read_sampling, read_window
from reach.model.enumeration import Enumerator
from reach.model.environment import read_environment
from reach.model.expr import FALSE, TRUE, Expr, var, walk
from reach.model.parser import show
from reach.model.problem import ELAPSED, OUTPUT, Disturbance, Flow, Problem, Variable
from reach.model.rounding import with_float32
from reach.model.scope import EVERYTHING, FINITE, STATE, TIME, Kind, NeedsTimeError, Scope
from reach.model.supply import NetworkSource, Supply
from reach.model.wiring import declare_outputs, read_controller

VARIES = ("each_step", "always")

Resolve = Callable[[Expr, str], Expr]
"""Replaces the stand-ins for the issued and the followed output in the expression at a key."""


def assemble(
    document: dict[str, Any], file: str, supply: Supply, parameters: Mapping[str, float] | None
) -> Problem:
    """`document` is plain data. Files are read only as `supply` allows."""
    try:
        return _assemble(Scope(file), document, supply, parameters)
    except NeedsTimeError:  # Time enlarges the state, so only a problem that reads it has it.
        return _assemble(Scope(file, reads_time=True), document, supply, parameters)


def _assemble(
    scope: Scope, document: dict[str, Any], supply: Supply, parameters: Mapping[str, float] | None
) -> Problem:
    scope.table(document, "", keys.TOP, ["state", "property"])
    name = scope.text(document["name"], "name")
    declarations.read_parameters(scope, document.get("parameters", {}), parameters)
    labels = declarations.declare_variables(scope, document)
    lets = declarations.Lets(scope, document.get("let", {}))
    declarations.read_tables(scope, document.get("tables", {}))
    actions, followed = _declare_actions(scope, document, labels, supply.networks)
    time = read_sampling(scope, document)
    stated = without_lifted_limit(scope, document["property"])
    window = read_window(scope, stated, time)
    clock = declare_clock(scope, window) if window else None
    timer = define_time(scope, clock, time)
    lets.define_rest()
    state, discrete = declarations.read_state(scope, document, labels)
    state += timer
    choices = declarations.read_choices(scope, document.get("choice", {}))

    check = Enumerator(scope)
    for variable in [*discrete, clock] if clock else discrete:
        check.add(variable.name, range(variable.lower, variable.upper + 1))
    for choice in choices:
        check.add(choice.name, choice.values)
    if actions:
        check.add(ISSUED, range(actions.count), lambda k: f"the action is {actions.describe(k)}")
        check.add(FOLLOWED, range(actions.count), lambda k: f"the action followed is {actions.describe(k)}")
    claim = read_claim(check, stated, window)
    if window and clock:
        with scope.at("property"):
            claim = in_window(scope, claim, window, clock, time)
    motion, changes = _read_equations(check, document, state)
    updates = {variable: changes.get(variable.name, var(variable.name)) for variable in discrete}

    def sampled(node: Expr) -> Expr:
        with scope.at(TIME):
            return scope.algebra.substitute(node, {ELAPSED: FALSE})

    issued = sampled(read_rules(check, document.get("rule", []), actions)) if actions else var(OUTPUT)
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

    if clock:
        with scope.at("property"):
            tick = scope.algebra.make("add", var(clock.name), TRUE)
            if claim.past:  # The run is over before the sample at which these would take effect.
                over = scope.algebra.substitute(claim.past, {clock.name: tick})
                updates = {v: scope.algebra.make("if", over, var(v.name), new) for v, new in updates.items()}
            updates[clock] = tick
    declarations.limit_modes(scope, list(updates), choices)
    disturbances = _read_disturbances(check, document, held)
    equations = tuple((held if time else resolve)(node, where) for where, node in motion.items())

    shown = {output: var(output) for output in scope.names(Kind.OUTPUT)}
    reported = {}
    if actions:
        shown = {key: resolve(actions.node(scope, key, ISSUED), "rule") for key in actions.values}
        reported = {key: resolve(actions.node(scope, of, FOLLOWED), "delay") for key, of in followed.items()}
        shown |= {} if delay.choices else reported
        labels |= {key: actions.labels(followed.get(key, key)) for key in (*shown, *reported)}
        labels |= {variable.name: dict(enumerate(actions.names)) for variable, _ in delay.history}
    next_discrete = tuple(sampled(resolve(node, f"next.{v.name}")) for v, node in updates.items())
    for variable, node in zip(updates, next_discrete, strict=True):
        if signals := [d.name for d in disturbances if d.always and d.name in node.reads]:
            message = f"this cannot read '{signals[0]}', which has no one value in a period"
            raise scope.error(f"next.{variable.name}", message, 'Read one that varies at "each_step".')
    environment = read_environment(scope, document["gymnasium"]) if "gymnasium" in document else None
    controller = None
    if "controller" in document:
        controller = read_controller(check, document["controller"], actions, supply, environment)
        controller = with_float32(scope, document["controller"], controller, [*state, *updates])
        inputs, costs = (tuple(map(sampled, nodes)) for nodes in (controller.inputs, controller.costs))
        controller = replace(controller, inputs=inputs, costs=costs)
    starts = _read_starts(check, document)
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
        flow=Flow(time.period, time.substeps, equations, claim.between, time.substeps_given, claim.watch)
        if time
        else None,
        next_discrete=next_discrete,
        reach=claim.reach and sampled(claim.reach),
        avoid=claim.avoid and sampled(claim.avoid),
        end=claim.end,
        within=claim.within,
        actions=shown,
        reported=reported,
        labels={key: names for key, names in labels.items() if names},
        claim=claim.sentence,
        document=document,
        where=starts and sampled(starts),
        stay=claim.stay,
        stay_from=claim.stay_from,
        past=claim.past,
        clock=clock,
        environment=environment,
    )


def _read_starts(check: Enumerator, document: Mapping[str, Any]) -> Expr | None:
    if (raw := declarations.start_condition(document)) is None:
        return None
    where = "initial.where"
    node = check.checked(check.scope.term(raw, where, STATE, condition=True), where, TRUE)
    if node is FALSE:
        raise check.scope.error(
            where, "it is never true, so there is no start", "Make it a condition on the state."
        )
    return None if node is TRUE else node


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
    check: Enumerator, document: Mapping[str, Any], state: Sequence[Variable]
) -> tuple[dict[str, Expr], dict[str, Expr]]:
    """The continuous equations by key, in the order of the state, and the discrete updates by name."""
    scope = check.scope
    continuous, discrete = list(document["state"]), list(document.get("discrete", {}))
    moving = {variable.name: variable.name for variable in state} | {ELAPSED: TIME}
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
        if section == "derivative":
            with scope.at(where):
                motion[where] = scope.algebra.sliding(motion[where])
        for node in walk([motion[where]]) if section == "derivative" else ():
            if node.op in COMPARISONS and (read := [moving[n] for n in moving if n in node.reads]):
                message = f"a condition on continuous state ('{read[0]}') is not supported in a derivative"
                remedy = "Use abs, min, max, clip or sign, or test a discrete variable."
                raise scope.error(where, message, remedy)
    for variable in state[len(continuous) :]:
        rate, now = TRUE if variable.role == "time" else FALSE, var(variable.name)
        with scope.at(section):
            motion[variable.name] = rate if section == "derivative" else scope.algebra.make("add", now, rate)
    updates = {}
    for name in discrete:
        if name in steps:
            raw, where = steps[name]
            term = scope.term(raw, where, EVERYTHING)
            updates[name] = check.checked(term, where)
            check.require_whole(term, where)
    return motion, updates


def _read_disturbances(
    check: Enumerator, document: Mapping[str, Any], held: Resolve
) -> tuple[Disturbance, ...]:
    scope, disturbances = check.scope, []
    for name, given, where in scope.entries(document.get("disturbance", {}), "disturbance"):
        table = given if isinstance(given, dict) else {"range": given}
        scope.table(table, where, keys.DISTURBANCE, ["range"])
        always = scope.option(table.get("varies", "each_step"), f"{where}.varies", VARIES) == "always"
        if always and "derivative" not in document:
            remedy = "Remove it: under [next], a disturbance is chosen anew at each step."
            raise scope.error(f"{where}.varies", '"always" is only for [derivative]', remedy)
        ends = scope.ends(table["range"], where, FINITE)
        lower, upper = (check.checked(end, where) for end in ends)
        if failure := check.find([lower, upper], lambda a, b: a <= b, where, check.running, exact=False):
            low, high = failure.values
            fault = f"[{show(low)}, {show(high)}] is reversed" if low > high else "is undefined"
            remedy = "Keep the lower end at or below the upper end in every mode."
            raise scope.error(where, f"the range {fault}{failure.when}", remedy, *ends)
        disturbances.append(Disturbance(name, held(lower, where), held(upper, where), always))
    return tuple(disturbances)
