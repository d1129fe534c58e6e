"""The assumptions under which a verdict holds, as plain sentences."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING

from reach.model.declarations import start_condition
from reach.model.expr import walk
from reach.model.parser import show
from reach.views.wording import HASHED

if TYPE_CHECKING:
    from reach.model.problem import Discrete, Problem, Variable


def assumptions(problem: Problem) -> list[str]:
    """One sentence for each. They hold the user's own text, which a page or a terminal must escape."""
    model = "The model is the problem's equations in exact real arithmetic, with constants"
    found = [f"{model}{' and weights' if problem.networks else ''} at their float64 values."]
    if problem.flow:
        found.append(f"A step is a period of {show(problem.flow.period)}, for which actions are held.")
    state = [v for v in problem.state if v.role == "state"]
    domain = [_range(v, v.lower, v.upper) + " (periodic)" * v.periodic for v in state]
    domain += [_values(problem, v, range(v.lower, v.upper + 1)) for v in problem.discrete]
    found.append(f"The domain is {', '.join(domain)}; a trajectory that leaves it breaks the property.")
    found.append(_initial_set(problem))
    if constants := ", ".join(_range(v, *v.initial) for v in problem.state if v.role == "constant"):
        found.append(f"Unknown, and fixed along each trajectory: {constants}.")
    if signals := ", ".join(_drawn(problem, always=True)):
        found.append(f"Varying at any moment, as any measurable signal: {signals}.")
    if problem.flow and any(node.op == "sign" for node in walk(problem.flow.derivatives)):
        found.append("In a derivative, the sign of zero is any value from -1 to 1, at each moment.")
    if drawn := ", ".join(_drawn(problem, always=False)):
        held = " Each is held for its period: one that varies within a period is not covered."
        found.append(f"Chosen anew at each step, in any way: {drawn}.{held if problem.flow else ''}")
    found += _controller(problem)
    if problem.parameters:
        values = ", ".join(f"{name} = {show(value)}" for name, value in problem.parameters.items())
        found.append(f"Parameters: {values}.")
    for number, network in enumerate(problem.networks):
        title = f"Network {number}" if len(problem.networks) > 1 else "The network"
        title += f" ({network.name})" if network.name else ""
        found.append(f"{title} has SHA-256 {network.digest}{f', {HASHED}' * (number == 0)}.")
    return found


def _initial_set(problem: Problem) -> str:
    limits = [
        _range(v, *v.initial) for v in problem.state if v.role == "state" and v.initial != (v.lower, v.upper)
    ]
    limits += [
        _values(problem, v, sorted(set(v.initial)))
        for v in problem.discrete
        if len(set(v.initial)) <= v.upper - v.lower
    ]
    if problem.where is not None:
        limits.append(" ".join(str(start_condition(problem.document)).split()))
    return f"Trajectories start from any state {'with ' + ', '.join(limits) if limits else 'of the domain'}."


def _drawn(problem: Problem, always: bool) -> Iterator[str]:
    written = problem.document.get("disturbance", {})
    for d in (d for d in problem.disturbances if d.always == always):
        if d.lower.op == d.upper.op == "const":
            yield f"{d.name} in [{show(d.lower.value)}, {show(d.upper.value)}]"
        else:
            ends = written.get(d.name, "its range")
            ends = ends.get("range", ends) if isinstance(ends, Mapping) else ends
            yield f"{d.name} in {'[' + ', '.join(map(str, ends)) + ']' if isinstance(ends, list) else ends}"
    for choice in () if always else problem.choices:
        yield f"{choice.name} in {{{', '.join(map(show, choice.values))}}}"


def _controller(problem: Problem) -> Iterator[str]:
    if (controller := problem.controller) is None:
        return
    if controller.choose:
        yield "When scores tie, any of the tied actions may be taken."
    sides = {"output": controller.tolerance, "input": controller.input_tolerance}
    off = [
        f"each {side} may be off by {' / '.join(map(show, values[:1] if len(set(values)) == 1 else values))}"
        for side, values in sides.items()
        if any(values)
    ]
    if off:
        yield f"Of the network, {' and '.join(off)}. A proof covers that; a counterexample does not use it."
    else:
        yield "The network is evaluated exactly: no tolerance covers a float32 deployment."


def _range(variable: Variable, lower: float, upper: float) -> str:
    extent = f"= {show(lower)}" if lower == upper else f"in [{show(lower)}, {show(upper)}]"
    return f"{variable.name} {extent} {variable.unit}".rstrip()


def _values(problem: Problem, variable: Discrete, values: Sequence[int]) -> str:
    def text(value: int) -> str:
        return problem.labels.get(variable.name, {}).get(value, str(value))

    if len(values) == 1:
        return f"{variable.name} = {text(values[0])}"
    if len(values) > 2 and values[-1] - values[0] + 1 == len(values):
        return f"{variable.name} from {text(values[0])} to {text(values[-1])}"
    return f"{variable.name} in {{{', '.join(map(text, values))}}}"
