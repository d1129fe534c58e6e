"""The controller's action at the centre of each pixel, with its costs and rules applied."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from reach.errors import InputError, suggestion
from reach.model.expr import Expr
from reach.model.points import PointFunction
from reach.model.problem import OUTPUT, Problem
from reach.model.reader import build_problem
from reach.model.simulator import Simulator
from reach.views.plots.fields import Field
from reach.views.plots.options import PlotOptions
from reach.views.plots.view import View, counters, starting_values, value_text


def policy_field(view: View, action: str | None) -> Field:
    problem = view.problem
    view, simulator = view.holding(starting_values(problem)), Simulator(problem)
    names = shown_actions(problem, action)
    states = view.states()
    values = simulator.actions(states, simulator.control(states))
    values = values[:, [list(problem.actions).index(name) for name in names]]
    caption, missing = view.caption(policy_reads(problem)), "undefined"
    assert problem.controller is not None
    if not problem.controller.choose:
        return Field(view, values.reshape(view.shape), names[0], missing, caption, scale="signed")
    rows = _possible_actions(problem, names)
    places = np.full(len(states), np.nan)
    for place, row in enumerate(rows):
        places[(values == row).all(axis=1)] = place
    categories = tuple(action_text(problem, dict(zip(names, row, strict=True))) for row in rows)
    return Field(view, places.reshape(view.shape), ", ".join(names), missing, caption, categories)


def policy_axes(problem: Problem, options: PlotOptions) -> PlotOptions:
    """By default, a countdown that the controller reads goes on the first axis.

    At its starting value the controller is seldom doing anything yet, so a slice there would be blank.
    """
    reads = policy_reads(problem) - options.at.keys()
    clocks = [name for name in counters(problem) if name in reads]
    shown = [v.name for v in problem.state if v.name not in options.at]
    if options.axes or not clocks or not shown or len(problem.state) > 2:
        return options
    axes = (clocks[0], shown[0])
    return replace(options, axes=axes) if options.window.keys() <= set(axes) else options


def shown_actions(problem: Problem, action: str | None) -> list[str]:
    if problem.controller is None:
        raise InputError(
            "the problem has no controller, so it has no policy", remedy="Plot density or reachable instead."
        )
    if action is None:
        return list(problem.actions) if problem.controller.choose else list(problem.actions)[:1]
    if action not in problem.actions:
        raise InputError(
            f"there is no action '{action}'", where="--action", remedy=suggestion(action, problem.actions)
        )
    return [action]


def policy_reads(problem: Problem) -> set[str]:
    """The variables on which the action depends."""
    if (controller := problem.controller) is None:
        return set()
    parts: Sequence[Expr] = [
        controller.select,
        *controller.inputs,
        *controller.costs,
        *problem.actions.values(),
    ]
    return set().union(*(part.reads for part in parts))


def action_text(problem: Problem, action: Mapping[str, float]) -> str:
    """The action's name if it has one, and otherwise its values."""
    texts = {name: value_text(problem, name, value) for name, value in action.items()}
    named = next((text for name, text in texts.items() if name in problem.labels), None)
    return named or ", ".join(f"{name} = {text}" for name, text in texts.items())


def _possible_actions(problem: Problem, names: list[str]) -> list[tuple[float, ...]]:
    """The actions' values at each network output, in order, before any rule. Rules only move among these."""
    bare = problem
    if "rule" in problem.document:
        document = {key: table for key, table in problem.document.items() if key != "rule"}
        bare = build_problem(document, networks=problem.networks, parameters=problem.parameters)
    outputs = np.arange(problem.action_count, dtype=np.float64)[:, None]
    values = PointFunction([bare.actions[name] for name in names], [OUTPUT])(outputs)
    return list(dict.fromkeys(map(tuple, values.tolist())))
