"""A problem as plain data: what a client needs to label its axes and its actions."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from reach.model.problem import Problem
from reach.model.reader import build_problem
from reach.networks import Network
from reach.views.assumptions import assumptions


def describe(problem: Problem) -> dict[str, Any]:
    controller = problem.controller
    return {
        "name": problem.name,
        "claim": problem.claim,
        "parameters": dict(problem.parameters),
        "state": [
            {key: getattr(variable, key) for key in ("name", "lower", "upper", "initial", "periodic", "unit")}
            for variable in problem.state
        ],
        "discrete": [dict(vars(variable)) for variable in problem.discrete],
        "labels": {
            name: {str(value): label for value, label in labels.items()}
            for name, labels in problem.labels.items()
        },
        "control": "none" if controller is None else "choice" if controller.choose else "continuous",
        "outputs": _output_names(problem),
        "networks": [{"name": network.name, "sha256": network.digest} for network in problem.networks],
        "has_goal": problem.reach is not None,
        "within": problem.within,
        "assumptions": assumptions(problem),
        "needs_network": False,
    }


def describe_without_network(document: Mapping[str, Any], name: str) -> dict[str, Any]:
    """A problem cannot be built without networks, so ones of the right shape stand in."""
    table = document["controller"]
    actions = table.get("actions", [{"outputs": table.get("outputs", ())}])
    groups = actions if isinstance(actions, list) else [actions]
    outputs = sum(len(next(iter(group.values()))) for group in groups)
    blank = Network.from_arrays([np.zeros((outputs, len(table["inputs"])))], [np.zeros(outputs)])
    problem = build_problem(document, networks=[blank] * table.get("count", 1), file=name)
    return describe(problem) | {"networks": [], "assumptions": [], "needs_network": True}


def _output_names(problem: Problem) -> list[str]:
    """What each network output stands for, in the problem file's own words."""
    if problem.controller is None or problem.controller.choose is None:
        return list(problem.controller.outputs) if problem.controller else []
    actions = problem.document["controller"]["actions"]
    groups = [
        [
            ", ".join(
                f"{name} = {problem.labels.get(name, {}).get(x, x)}"
                for name, x in zip(group, row, strict=True)
            )
            for row in zip(*group.values(), strict=True)
        ]
        for group in (actions if isinstance(actions, list) else [actions])
    ]
    return [", ".join(taken) for taken in itertools.product(*groups)]
