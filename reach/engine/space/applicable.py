"""The problems that the cell method cannot take."""

from __future__ import annotations

import math

from reach.engine.budget import Stopped
from reach.errors import ProblemError
from reach.model.expr import FALSE
from reach.model.problem import ELAPSED, Problem


def require_applicable(problem: Problem) -> None:
    """For the `start` of a method that divides the domain."""
    if refusal := obstacle(problem):
        raise Stopped(refusal.message, refusal.remedy)


def obstacle(problem: Problem) -> ProblemError | None:
    """Why cells cannot decide this problem; None if they may."""

    def error(key: str, message: str, remedy: str) -> ProblemError:
        return ProblemError(message, problem.name, key, remedy)

    if problem.stay is not None:
        return error("property.stay", "the cell method cannot prove 'stay'", "Use --method frames.")
    if problem.flow and problem.flow.watch:
        message = "the cell method cannot take a window that begins or ends between two samples"
        return error("property.during", message, "Use --method flowpipes, or whole periods.")
    if problem.flow and any(
        ELAPSED in f.reads for f in (*problem.flow.derivatives, problem.flow.avoid or FALSE)
    ):
        message = "the cell method cannot follow the time 't' between two samples"
        return error("derivative", message, "Use --method flowpipes.")
    for variable in problem.state:
        if variable.role == "time":
            message = "the cell method cannot follow the time 't' for ever"
            return error("property", message, "Give a horizon with 'within' or 'during'.")
        if math.isinf(variable.upper - variable.lower):
            message = f"the cell method needs a bounded domain, and '{variable.name}' has none"
            return error(
                f"state.{variable.name}",
                message,
                "Give it a finite range, or give a horizon and use --method flowpipes.",
            )
    for disturbance in problem.disturbances:
        if disturbance.always:
            message = f"the cell method cannot take '{disturbance.name}', which varies \"always\""
            remedy = 'If it is held for each period, write varies = "each_step".'
            return error(f"disturbance.{disturbance.name}", message, remedy)
    return None
