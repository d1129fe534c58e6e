"""The zip that a Stable-Baselines3 model's `save` writes."""

from __future__ import annotations

import base64
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np

from reach.errors import NetworkError
from reach.io.files import PathName
from reach.networks.agents.policy import EXPORT, Policy, builder_for
from reach.networks.agents.statistics import (
    HOW_TO_GIVE,
    STACKED,
    Statistics,
    Surroundings,
    look_around,
    read_statistics,
)
from reach.networks.chain import Chain
from reach.networks.containers.archive import Archive
from reach.networks.containers.documents import json_object
from reach.networks.containers.pickles import attributes, described, maker_of, mapping, numbers, parse_pickle
from reach.networks.limits import check_width
from reach.networks.messages import damaged, located, quoted
from reach.networks.network import Network
from reach.networks.pytorch.tensors import Checkpoint
from reach.networks.spaces import Ranges, Spaces

StatisticsSource = PathName | Statistics | Literal[False] | None
"""None looks where the RL Zoo puts them, and False says that there are none."""


def parse_agent(data: bytes, name: str, vecnormalize: StatisticsSource, path: Path | None) -> Network:
    """`path` is where the zip lies, if the files around it may be read."""
    archive = Archive(data)
    saved = json_object(archive.read("data"), "the agent's 'data'")
    given = mapping(_entry(saved, "policy_kwargs"))
    if given is None:
        raise damaged("the agent", "its policy_kwargs is not a dictionary")
    settings = {"use_sde": saved.get("use_sde"), **given}
    build = builder_for(_entry(saved, "policy_class"), settings)
    spaces = _spaces(_observations(_entry(saved, "observation_space")), _entry(saved, "action_space"))
    with located(where="policy.pth"):
        checkpoint = Checkpoint(archive.read("policy.pth"))
        if (state := mapping(checkpoint.value)) is None:
            raise NetworkError(
                f"it holds no tensors but {described(checkpoint.value)}, which is never run",
                remedy="Do not load this file with torch either, unless you trust its maker.",
            )
        tensors = checkpoint.tensors(state)
    for key in tensors.names:
        if "features_extractor." in key and "sde_features_extractor." not in key:
            raise NetworkError(
                f"the policy has a custom feature extractor, with the tensor {quoted(key)}",
                remedy=f"Load the model and {EXPORT}, the extractor included.",
            )

    around = look_around(path) if path else Surroundings()
    source = around.statistics if vecnormalize is None else vecnormalize
    chain = Chain(len(spaces.observations))
    statistics = source if isinstance(source, Statistics) else read_statistics(source) if source else None
    if statistics:
        statistics.normalise(chain)
    build(Policy(chain, tensors, settings, spaces))
    if chain.width != (spaces.actions if isinstance(spaces.actions, int) else len(spaces.actions)):
        raise damaged("the agent", "its last layer does not fit its action space")
    doubt = around.doubt or (None if around.settled else _sign_of_statistics(saved))
    warning = (f"{doubt}, {HOW_TO_GIVE}",) if doubt and vecnormalize is None else ()
    return Network(chain.layers(), name, around.notes + warning, spaces)


def _entry(saved: Mapping[str, Any], key: str) -> Any:
    """What JSON cannot hold is a pickle in base 64. The readable summary beside it rounds, so is unused."""
    if key not in saved:
        raise damaged("the agent", f"its 'data' lacks '{key}'")
    value = saved[key]
    if not isinstance(value, dict) or ":serialized:" not in value:
        return value
    with located(where=key):
        try:
            return parse_pickle(base64.b64decode(value[":serialized:"]))
        except (ValueError, TypeError):
            raise damaged("the agent", "this entry is not base 64") from None


def _sign_of_statistics(saved: Mapping[str, Any]) -> str | None:
    # An algorithm with a replay buffer always keeps this observation; the others only under VecNormalize.
    if saved.get("_last_original_obs") is not None and "buffer_size" not in saved:
        return "The agent was trained under VecNormalize, whose statistics are not in its zip"
    return None


def _kind(space: object) -> str:
    maker = maker_of(space)
    return maker.name if maker.module.startswith(("gym.spaces", "gymnasium.spaces")) else ""


def _observations(space: object) -> Ranges:
    if _kind(space) != "Box":
        raise NetworkError(
            f"the agent's observation space is {described(space)}, not a Box",
            remedy="Train it on a vector of numbers, as FlattenObservation gives.",
        )
    shape = numbers(attributes(space).get("low"), "the observation space").shape
    if len(shape) > 2:
        raise NetworkError(
            f"the agent sees images, of the shape {shape}", remedy="Train an MlpPolicy on the state."
        )
    if len(shape) == 2 and min(shape) > 1:
        raise NetworkError(
            f"the agent sees a table of the shape {shape}, as frame stacking gives", remedy=STACKED
        )
    return _ranges(space, "the observation space")


def _spaces(observations: Ranges, space: object) -> Spaces:
    if (kind := _kind(space)) == "Box":
        return Spaces(observations, _ranges(space, "the action space"))
    if kind not in ("Discrete", "MultiDiscrete"):
        raise NetworkError(
            f"the agent's action space is {described(space)}, not a Discrete, a MultiDiscrete or a Box",
            remedy=f"Train it on one of those, or load the model and {EXPORT}.",
        )
    counts = numbers(
        attributes(space).get("n" if kind == "Discrete" else "nvec"), "the number of actions"
    ).ravel()
    check_width(counts.size)
    if not ((counts >= 1) & (counts < 2**53)).all():
        raise damaged("the agent", "its number of actions is not a number from 1 up")
    groups = tuple(map(int, counts))
    return Spaces(observations, sum(groups), groups if len(groups) > 1 else ())


def _ranges(space: object, what: str) -> Ranges:
    lower, upper = (numbers(attributes(space).get(end), what).ravel() for end in ("low", "high"))
    check_width(lower.size)
    if lower.shape != upper.shape or not np.all(lower <= upper):
        raise damaged("the agent", f"the ends of {what} do not match")
    return tuple(zip(lower.tolist(), upper.tolist(), strict=True))
