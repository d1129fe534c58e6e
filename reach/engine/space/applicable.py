"""The problems that the cell method cannot take."""

from __future__ import annotations

import math

from reach.errors import ProblemError
from reach.model.problem import Problem


def obstacle(problem: Problem) -> ProblemError | None:
    """Why cells cannot decide this problem; None if they may."""

    def error(key: str, message: str, remedy: str) -> ProblemError:
        return ProblemError(message, problem.name, key, remedy)

    if problem.stay is not None:
        return error("property.stay", "the cell method cannot prove 'stay'", "State 'reach' or 'avoid'.")
    for variable in problem.state:
        if variable.role == "time":
            message = "the cell method cannot follow the time 't' for ever"
            return error("property", message, "Give a horizon with 'within' or 'during'.")
        if math.isinf(variable.upper - variable.lower):
            message = f"the cell method needs a bounded domain, and '{variable.name}' has none"
            return error(f"state.{variable.name}", message, "Give it a finite range.")
    for disturbance in problem.disturbances:
        if disturbance.always:
            message = f"the cell method cannot take '{disturbance.name}', which varies \"always\""
            remedy = 'If it is held for each period, write varies = "each_step".'
            return error(f"disturbance.{disturbance.name}", message, remedy)
    return None
