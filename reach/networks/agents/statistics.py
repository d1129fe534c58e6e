"""VecNormalize's statistics, which are saved apart from the agent, and where the RL Zoo keeps them."""

from __future__ import annotations

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import yaml

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.io.files import PathName, read_bytes
from reach.io.text import decode_text
from reach.networks.chain import Chain
from reach.networks.containers.pickles import attributes, described, maker_of, numbers, parse_pickle
from reach.networks.limits import MAX_CONFIG_BYTES, MAX_FILE_BYTES
from reach.networks.messages import counted, damaged, located, quoted

STACKED = (
    "Train on single observations, or state the earlier ones as variables and export the policy to ONNX."
)
HOW_TO_GIVE = (
    "so the agent is read without normalisation. Give the statistics with --vecnormalize FILE, or say "
    "--vecnormalize none."
)
_ZOO_CHECKPOINT = re.compile(r"best_model|rl_model_\d+_steps")
_OFF = ("", "false", "null", "none", "~", "0")


@dataclass(frozen=True)
class Statistics:
    """The policy sees clip((x - mean) / sqrt(variance + epsilon), -limit, limit)."""

    mean: Floats
    variance: Floats
    epsilon: Floats
    limit: Floats

    def normalise(self, chain: Chain) -> None:
        if not self.mean.shape == self.variance.shape == (chain.width,):
            raise NetworkError(
                f"the statistics are for {counted(self.mean.size, 'observation')}, "
                f"but the agent takes {chain.width}",
                remedy="Give the VecNormalize file that was saved with this agent.",
            )
        with located(where="VecNormalize"), np.errstate(all="ignore"):
            chain.add(-self.mean)
            chain.divide(np.sqrt(self.variance + chain.vector(self.epsilon, "epsilon")))
            chain.activate("clip", -self.limit, self.limit)


def read_statistics(path: PathName) -> Statistics | None:
    data = read_bytes(path, MAX_FILE_BYTES, NetworkError)
    with located(file=path):
        return parse_statistics(data)


def parse_statistics(data: bytes) -> Statistics | None:
    """From what VecNormalize.save wrote. None if it normalises only rewards."""
    saved = parse_pickle(data)
    if maker_of(saved).name != "VecNormalize" or not maker_of(saved).module.startswith("stable_baselines3."):
        raise NetworkError(
            f"this is not a VecNormalize but a pickle of {described(saved)}, which is never run",
            remedy="Give the file that VecNormalize.save wrote.",
        )
    state = attributes(saved)
    if "norm_obs" not in state:
        raise damaged("the VecNormalize", "it lacks 'norm_obs'")
    if not state["norm_obs"]:
        return None
    values = state | attributes(state.get("obs_rms"))
    return Statistics(
        *(numbers(values.get(key), f"'{key}'") for key in ("mean", "var", "epsilon", "clip_obs"))
    )


@dataclass(frozen=True)
class Surroundings:
    """What the files around an agent's zip say."""

    statistics: Path | None = None
    doubt: str | None = None
    """Why the agent may need statistics that were not found."""
    settled: bool = False
    """Whether the Zoo's files say how observations were treated."""
    notes: tuple[str, ...] = ()


def look_around(agent: Path) -> Surroundings:
    """The Zoo writes ENV.zip and its checkpoints beside a folder ENV, which holds config.yml."""
    folder = agent.parent / agent.stem
    if _ZOO_CHECKPOINT.fullmatch(agent.stem) and len(found := list(agent.parent.glob("*/config.yml"))) == 1:
        folder = found[0].parent
    file, statistics = folder / "config.yml", folder / "vecnormalize.pkl"
    config = _config(file) if os.path.isfile(file) else None
    notes = _wrappers(config or {}, file)
    if config is not None and not _normalises(config):
        return Surroundings(settled=True, notes=notes)
    if os.path.lexists(statistics):
        return Surroundings(statistics, settled=True, notes=notes)
    if config is not None:
        doubt = f"{file} says that observations were normalised, but {statistics} is missing"
        return Surroundings(doubt=doubt, notes=notes)
    near = sorted(agent.parent.glob("*[nN]ormalize*.pkl"))
    return Surroundings(
        doubt=f"{near[0]} may hold this agent's statistics, but was not named" if near else None
    )


def _normalises(config: dict[str, str]) -> bool:
    text = config.get("normalize", "").lower()
    return text not in _OFF and not re.search(r"norm_obs\W+false", text)


def _wrappers(config: dict[str, str], file: Path) -> tuple[str, ...]:
    wrappers = " ".join(config.get(key, "") for key in ("env_wrapper", "vec_env_wrapper")).strip()
    if config.get("frame_stack", "").lower() not in (*_OFF, "1") or re.search("FrameStack|History", wrappers):
        raise NetworkError(f"the agent was trained with frame stacking, as {file} says", remedy=STACKED)
    if wrappers.lower() in _OFF:
        return ()
    return (
        f"The agent was trained inside the wrapper {quoted(wrappers, 200)}, which is not read. If it changes "
        "observations or actions, state that in the problem.",
    )


def _config(file: Path) -> dict[str, str]:
    """The words of each setting. The Zoo writes a tagged list of pairs, which no loader is given."""
    text = decode_text(read_bytes(file, MAX_CONFIG_BYTES, NetworkError), file, NetworkError)
    settings: list[list[str]] = []
    depth = pairs_at = 0
    try:
        for event in yaml.parse(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader)):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth == 1 and isinstance(event, yaml.CollectionStartEvent):
                pairs_at = 3 if "OrderedDict" in (event.tag or "") else 0
            elif depth == pairs_at and isinstance(event, yaml.SequenceStartEvent):
                settings.append([])
            elif isinstance(event, yaml.ScalarEvent) and settings:
                settings[-1].append(event.value)
    except yaml.YAMLError:
        pairs_at = 0
    if not pairs_at:
        raise NetworkError(
            "this is not a config.yml as the RL Zoo writes it", file, remedy="Restore it, or move it away."
        )
    return {words[0]: " ".join(words[1:]) for words in settings if words}
