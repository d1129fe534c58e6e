"""Reads [gymnasium], the environment that a problem models, and refuses an agent that does not fit."""

from __future__ import annotations

import re

import numpy as np

from reach.model import keys
from reach.model.parser import shorten
from reach.model.problem import Environment
from reach.model.scope import Scope
from reach.networks.messages import counted
from reach.networks.network import Network
from reach.networks.spaces import Ranges, Spaces

_MAX_RANGES = 1024
_NO_BOUND = 1e30
"""Gym wrote the largest float32 where Gymnasium writes infinity."""
_WRAPPED = (
    "Give an agent that was trained on it. If a wrapper changed the space, copy the problem with "
    "'cellreach init --from', and state the wrapper there."
)


def read_environment(scope: Scope, raw: object) -> Environment:
    table = scope.table(raw, "gymnasium", keys.GYMNASIUM, ["id"])
    name = scope.text(table["id"], "gymnasium.id")
    # gymnasium.make would import what comes before a colon.
    if not re.fullmatch(r"[\w./-]+", name):
        raise scope.error("gymnasium.id", f"'{shorten(name)}' is not an id", "Write it as in CartPole-v1.")

    def ranges(key: str) -> Ranges | None:
        if key not in table:
            return None
        ends = [scope.ends(*item) for item in scope.items(table[key], f"gymnasium.{key}", _MAX_RANGES)]
        return tuple((lower.node.value, upper.node.value) for lower, upper in ends)

    entries = scope.entries(table.get("attributes", {}), "gymnasium.attributes")
    attributes = {key: scope.number(value, where) for key, value, where in entries}
    return Environment(name, ranges("observation_space"), ranges("action_space"), attributes)


def check_fit(
    scope: Scope,
    network: Network,
    environment: Environment | None,
    inputs: int,
    outputs: tuple[int, ...],
    choose: str | None,
) -> None:
    """Only an agent knows its spaces. Any other network is judged by its sizes alone."""
    if (spaces := network.spaces) is None:
        return
    subject = environment.id if environment else "the problem"

    def refuse(has: str, wanted: str, remedy: str = f"Give an agent that was trained on {subject}.") -> None:
        message = f"the agent '{shorten(network.name, 200)}' does not fit {subject}: it {has}, not {wanted}"
        raise scope.error("controller.network", message, remedy)

    seen = len(spaces.observations)
    if seen != inputs and _is_stacked(spaces, inputs):
        remedy = "Train on single observations, or state the earlier ones as variables."
        refuse(f"sees {seen} numbers, as frame stacking of {seen // inputs} gives", str(inputs), remedy)
    if seen != inputs:
        refuse(f"sees {counted(seen, 'number')}", str(inputs))
    count = spaces.actions if isinstance(spaces.actions, int) else len(spaces.actions)
    has = _actions(spaces.groups or (count,), not spaces.is_continuous)
    if has != (wanted := _actions(outputs, choose is not None)):
        refuse(f"has {has}", wanted)
    if choose == "argmin":
        refuse("takes the action with the highest score", "the lowest", 'Write choose = "argmax".')
    if environment is None:
        return
    for what, trained, stated in (
        ("observations", spaces.observations, environment.observations),
        ("actions", spaces.actions, environment.actions),
    ):
        if stated and not isinstance(trained, int) and not _agree(trained, stated):
            refuse(f"was trained with {what} in {_shown(trained)}", _shown(stated), _WRAPPED)


def _is_stacked(spaces: Spaces, inputs: int) -> bool:
    """Stacking repeats each range, or the whole list of them."""
    ranges, (frames, rest) = spaces.observations, divmod(len(spaces.observations), inputs)
    if rest or frames < 2:
        return False
    return ranges in (
        ranges[:inputs] * frames,
        tuple(each for each in ranges[::frames] for _ in range(frames)),
    )


def _actions(groups: tuple[int, ...], discrete: bool) -> str:
    count, *others = groups
    if others:
        return f"a choice in each of {len(groups)} groups of {', '.join(map(str, groups))} actions"
    return f"a choice of {counted(count, 'action')}" if discrete else counted(count, "continuous action")


def _agree(first: Ranges, second: Ranges) -> bool:
    a, b = (np.clip(ranges, -_NO_BOUND, _NO_BOUND) for ranges in (first, second))
    return a.shape == b.shape and np.allclose(a, b, rtol=1e-5, atol=0)


def _shown(ranges: Ranges) -> str:
    return shorten(" x ".join(f"[{lower:.4g}, {upper:.4g}]" for lower, upper in ranges), 200)
