"""A counterexample as a short Python program, for a problem that names its Gymnasium environment."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from reach.model.problem import Controller, Variable
    from reach.runs.run import Run

_ENDLESS_STEPS = 1000
# Every value goes in through ascii(), so nothing from a problem file can become code.
_SCRIPT = """\
import gymnasium
import numpy as np
import systems

network = systems.load({source}).networks[0]
env = gymnasium.make({id!a}).unwrapped
env.reset()
vars(env).update({attributes!a})
env.state = np.array({start!a})
observation = np.float32({observation!a})
step, ended, states = 0, False, [env.state.tolist()]
while step < {steps} and not ended:
    action = {action}  # or from your own model.predict
    observation, _, ended, _, _ = env.step(action)
    step += 1
    states.append([float(x) for x in env.state])
state = {{{state}}}
print("The claim:", {claim!a})
print("The episode", "ended at" if ended else "has not ended by", "step", step, "in", state)
"""
_LOOP = """\
print("The counterexample is a loop: step {last} is back at step {first}, and so on for ever.")
print("Here those states are", states[{first}:][:1], "and", states[{last}:][:1])
print("If the loop is unstable, the environment's rounding drives the episode off it in time.")
"""
_SENSITIVE = """\
print("The counterexample's start lies between floats, and rounding may drive the episode off it.")
"""


def counterexample_script(
    run: Run, name_or_path: str | os.PathLike[str], network: Any = None, **reading: Any
) -> str | None:
    """Python that puts the real environment in the counterexample's first state, and lets the network act.

    The other arguments are those that `systems.load` was given, with paths for networks. None if the run is
    not refuted, or its problem is not that of an environment under one network.
    """
    problem, witness = run.problem, run.witness
    environment, controller = problem.environment, problem.controller
    if run.verdict != "refuted" or not (
        witness and environment and controller and len(problem.networks) == 1
    ):
        return None
    first = witness.states[0]
    variables = [variable for variable in problem.state if variable.name in problem.document["state"]]
    arguments = [ascii(_plain(name_or_path)), *([ascii(_plain(network))] if network else [])]
    arguments += [f"{key}={_plain(value)!a}" for key, value in reading.items() if value is not None]
    horizon = next((n for n in (problem.within, problem.stay_from) if n is not None), _ENDLESS_STEPS)
    note = _SENSITIVE if witness.enclosure else ""
    note = note if witness.loop_start is None else _LOOP.format(first=witness.loop_start, last=witness.steps)
    return (_SCRIPT + note).format(
        source=", ".join(arguments),
        id=environment.id,
        attributes=dict(environment.attributes),
        start=[float(first[variable.name]) for variable in variables],
        observation=_observation(controller, first),
        steps=witness.steps if witness.kind == "finite" else max(witness.steps, horizon),
        action=_action(controller),
        state=", ".join(f"{v.name!a}: {_reading(v, index)}" for index, v in enumerate(variables)),
        claim=problem.claim,
    )


def _action(controller: Controller) -> str:
    if not controller.choose:
        return "network.evaluate(observation).astype(np.float32)"
    best, groups = f"network.evaluate(observation).{controller.choose}()", controller.networks[0].groups
    return f"np.array(np.unravel_index({best}, {groups!a}))" if groups else best


def _observation(controller: Controller, state: Mapping[str, float]) -> list[float]:
    # Imported here, because the command imports this module before it knows that it needs NumPy.
    import numpy as np

    from reach.model.enumeration import evaluate
    from reach.model.expr import var, walk

    values = evaluate(walk(controller.inputs), {var(k): np.array(v) for k, v in state.items()}, exact=False)
    return [float(values[node]) for node in controller.inputs]


def _plain(value: Any) -> Any:
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [_plain(item) for item in value]
    return value if isinstance(value, int | float) else os.fspath(value)


def _reading(variable: Variable, index: int) -> str:
    value = f"float(env.state[{index}])"
    if variable.periodic:
        return f"({value} + {-variable.lower!a}) % {variable.upper - variable.lower!a} - {-variable.lower!a}"
    return value
