"""A problem as plain data: what a client needs to label its axes and its actions."""

from __future__ import annotations

import itertools
from typing import Any

from reach.model.problem import Problem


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
    }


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
