"""Things in a valid problem that its author may not have meant."""

import re
from collections.abc import Iterator

import numpy as np

from reach.model.enumeration import evaluate
from reach.model.expr import FALSE, var, walk
from reach.model.parser import shorten
from reach.model.problem import OUTPUT, Problem
from reach.model.scope import normal

_SAMPLES = 1024


def problem_warnings(problem: Problem) -> list[str]:
    """One sentence or two for each thing that deserves a look. None of them makes a verdict wrong."""
    networks = problem.controller.networks if problem.controller else ()
    notes = dict.fromkeys(note for network in networks for note in network.notes)
    return [*notes, *_clipped_inputs(problem), *_no_starts(problem), *_unused(problem)]


def _clipped_inputs(problem: Problem) -> Iterator[str]:
    """Samples the domain, its corners above all, so every range that is reported is really met."""
    if (controller := problem.controller) is None:
        return
    random = np.random.default_rng(0)
    given = {}
    for variable in problem.state:
        share = np.clip(random.uniform(-1, 2, _SAMPLES), 0, 1)
        ends = np.array([variable.lower, variable.upper])
        lower, upper = np.where(np.isinf(ends), variable.initial, ends)
        given[var(variable.name)] = lower * (1 - share) + upper * share
    for mode in problem.discrete:
        share = np.clip(random.uniform(-0.25, 1.25, _SAMPLES), 0, 1)
        given[var(mode.name)] = np.round(mode.lower + share * (mode.upper - mode.lower))
    end = problem.end or FALSE
    values = evaluate(walk([*controller.inputs, controller.select, end]), given, exact=False)
    for position, node in enumerate(controller.inputs):
        inputs = np.broadcast_to(values[node], _SAMPLES)
        for index, network in enumerate(controller.networks):
            met = inputs[(values[controller.select] == index) & (values[end] == 0) & ~np.isnan(inputs)]
            if network.input_limits is None or not met.size:
                continue
            lower, upper = (float(limit[position]) for limit in network.input_limits)
            # Files round their limits to six digits or so, which is not worth a warning.
            if max(lower - met.min(), met.max() - upper) > 1e-6 * (met.max() - met.min()):
                text = shorten(str(problem.document["controller"]["inputs"][position]))
                yield (
                    f"The input '{text}' covers [{met.min():.6g}, {met.max():.6g}] over the domain, but the "
                    f"network clips it to [{lower:.6g}, {upper:.6g}]. The verdict includes that clipping; "
                    "check the units and the order of the inputs."
                )
                break


def _no_starts(problem: Problem) -> Iterator[str]:
    if problem.where is None:
        return
    random, count = np.random.default_rng(0), 16 * _SAMPLES
    given = {var(v.name): random.uniform(*v.initial, count) for v in problem.state}
    given |= {var(v.name): random.choice(v.initial, count).astype(float) for v in problem.discrete}
    if not np.any(evaluate(walk([problem.where]), given, exact=False)[problem.where] == 1):
        yield f"Of {count:,} random initial states, none meets 'where'. With no start, anything is proved."


def _unused(problem: Problem) -> Iterator[str]:
    words = set(re.findall(r"\w+", normal(" ".join(_texts(problem.document)))))
    for name in problem.parameters:
        if re.fullmatch(r"\w+", normal(name)) and normal(name) not in words:
            yield f"The parameter '{name}' is never used, so setting it changes nothing."
    roots = [*problem.next, *problem.next_discrete, *(problem.flow.derivatives if problem.flow else ())]
    roots += [end for disturbance in problem.disturbances for end in (disturbance.lower, disturbance.upper)]
    read = set().union(*(root.reads for root in roots))
    for name in (*problem.document.get("disturbance", ()), *problem.document.get("choice", ())):
        if name not in read and re.fullmatch(r"\w+", normal(name)) and normal(name) not in words:
            yield f"No equation reads '{name}', so it has no effect."
    if problem.controller and read.isdisjoint([OUTPUT, *problem.controller.outputs]):
        yield "No equation reads the controller's action, so the network has no effect."


def _texts(value: object) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)
