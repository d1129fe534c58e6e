"""A Stable-Baselines3 model in memory."""

from __future__ import annotations

import io
from typing import Any

import numpy as np

from reach.errors import NetworkError
from reach.io.files import PathName
from reach.networks.agents.policy import EXPORT
from reach.networks.agents.saved import parse_agent
from reach.networks.agents.statistics import STACKED, Statistics
from reach.networks.layer import as_floats
from reach.networks.network import Network

_PROBES = 64


def read_agent(model: Any, vecnormalize: Any = None, *, name: str = "") -> Network:
    """What `model.predict(observation, deterministic=True)` computes, from a raw observation.

    `vecnormalize` is a VecNormalize, its saved file, or False for none. By default it is the model's own.
    """
    if not all(hasattr(model, method) for method in ("save", "predict", "get_vec_normalize_env")):
        raise NetworkError(
            f"this {type(model).__name__} is not a Stable-Baselines3 model",
            remedy="Give the model itself. For its zip, use read_network.",
        )
    wrapper = model.get_env()
    while wrapper is not None:
        if type(wrapper).__name__ == "VecFrameStack":
            raise NetworkError("the agent was trained with frame stacking", remedy=STACKED)
        wrapper = vars(wrapper).get("venv")
    model.save(stream := _Kept())
    data, name = stream.getvalue(), name or type(model).__name__
    bare = parse_agent(data, name, False, None)
    _confirm(model, bare)
    source = model.get_vec_normalize_env() if vecnormalize is None else vecnormalize
    if hasattr(source, "norm_obs"):
        source = _statistics(source) if source.norm_obs else False
    elif source and not isinstance(source, PathName):
        raise NetworkError(
            f"this {type(source).__name__} is not a VecNormalize",
            remedy="Give one, its saved file, or False.",
        )
    return parse_agent(data, name, source, None)


class _Kept(io.BytesIO):
    def close(self) -> None:
        """Some versions of `save` close the stream that they are given."""


def _statistics(wrapper: Any) -> Statistics:
    values = (wrapper.obs_rms.mean, wrapper.obs_rms.var, wrapper.epsilon, wrapper.clip_obs)
    return Statistics(*(as_floats(value, "statistics") for value in values))


def _confirm(model: Any, network: Network) -> None:
    """A module that was swapped or hooked after the policy was made leaves no trace in what `save` writes."""
    points = np.random.default_rng(0).normal(size=(_PROBES, network.input_size)).astype(np.float32)
    actions, _ = model.predict(points.reshape(-1, *model.observation_space.shape), deterministic=True)
    ours = network.evaluate(points)
    theirs = np.reshape(actions, (_PROBES, -1))
    if network.spaces and not network.spaces.is_continuous:
        starts = np.cumsum([0, *network.spaces.groups[:-1]])
        ours, theirs = np.maximum.reduceat(ours, starts, 1), np.take_along_axis(ours, starts + theirs, axis=1)
    if not np.allclose(ours, theirs, rtol=0, atol=1e-3 * max(np.abs(ours).max(), 1e-2)):
        raise NetworkError(
            "the model does not act as its saved form would: its policy was changed after it was made",
            remedy=f"Undo that, or {EXPORT}.",
        )
