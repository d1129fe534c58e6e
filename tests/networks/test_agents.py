"""Stable-Baselines3 zips: what is found beside them, and what is refused."""

import pickle
import shutil
import subprocess
import sys
import tracemalloc
import zipfile

import numpy as np
import pytest

import systems
from reach.errors import InputError, NetworkError
from reach.model.reader import load_problem
from reach.networks import parse_network, read_network
from tests.networks.saved_agents import (
    AGENT,
    STATISTICS,
    agent,
    box,
    literal,
    named,
    space,
    state_dict,
    whole,
    zipped,
)

ZOO = "!!python/object/apply:collections.OrderedDict\n- - - {}\n    - {}\n"


def setting(key, path):
    return whole(b"}" + literal(key) + named(path) + b"s")


def test_reading_imports_neither_torch_nor_gymnasium():
    code = f"import sys, reach; reach.read_network({str(AGENT)!r}); print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "reach.networks.agents.saved" in loaded
    assert not {"torch", "gymnasium", "stable_baselines3", "cloudpickle"} & set(loaded.split())


def test_a_pickle_that_would_run_code_runs_none(tmp_path):
    mark = tmp_path / "ran"
    payload = whole(named("os.mkdir") + literal((str(mark),)) + b"R")
    (tmp_path / "evil.pkl").write_bytes(payload)
    files = [agent(**{key: payload}) for key in ("policy_class", "policy_kwargs", "observation_space")]
    files += [agent(action_space=payload), agent({"policy.pth": payload}), payload]
    files += [zipped({"a/data.pkl": payload}), agent({"policy.pth": zipped({"a/data.pkl": payload})})]
    for data in files:
        with pytest.raises(NetworkError):
            parse_network(data, "evil.zip")
    with pytest.raises(NetworkError, match=r"os\.mkdir.*never run"):
        read_network(AGENT, vecnormalize=tmp_path / "evil.pkl")
    parse_network(agent(lr_schedule=payload), "unread.zip")
    assert not mark.exists()
    pickle.loads(payload)
    assert mark.exists()


@pytest.mark.parametrize(
    ("entries", "message"),
    [
        ({"policy_class": whole(named("sb3_contrib.RecurrentActorCriticPolicy"))}, "recurrent.*MlpPolicy"),
        ({"policy_class": whole(named("a.ActorCriticCnnPolicy"))}, "image policy.*MlpPolicy"),
        ({"policy_class": whole(named("mine.Policy"))}, "'mine.Policy'.*onnx.export"),
        ({"policy_kwargs": setting("features_extractor_class", "mine.Net")}, "feature extractor, 'mine.Net'"),
        ({"policy_kwargs": setting("activation_fn", "mine.Tanh")}, "activation is 'mine.Tanh'"),
        ({"observation_space": box(np.zeros((3, 8, 8)), np.ones((3, 8, 8)))}, "sees images"),
        ({"observation_space": box(np.zeros((4, 2)), np.ones((4, 2)))}, "frame stacking"),
        ({"observation_space": space("Dict")}, "Dict', not a Box.*FlattenObservation"),
        ({"action_space": space("Discrete", n=4)}, "does not fit its action space"),
        ({"action_space": space("Tuple")}, "action space is.*Tuple"),
    ],
    ids=range(10),
)
def test_an_agent_that_cannot_be_read_is_refused_by_name(entries, message):
    with pytest.raises(NetworkError, match=message):
        parse_network(agent(**entries), "a.zip")


def policy(inputs, outputs):
    weights = {"action_net.weight": np.ones((outputs, inputs)), "action_net.bias": np.zeros(outputs)}
    return {"policy.pth": state_dict(weights)}


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("CartPole-v1", agent(), "sees 2 numbers, not 4"),
        ("MountainCarContinuous-v0", agent(), "a choice of 3 actions, not 1 continuous action"),
        (
            "MountainCar-v0",
            agent(observation_space=box([-1, -1], [1, 1])),
            r"observations in \[-1, 1\].*wrapper",
        ),
        (
            "MountainCar-v0",
            agent(policy(4, 3), observation_space=box([0, 1] * 2, [2, 3] * 2)),
            "frame stacking",
        ),
        (
            "MountainCarContinuous-v0",
            agent(policy(2, 1), action_space=box([-2], [2])),
            r"actions in \[-2, 2\]",
        ),
    ],
    ids=range(5),
)
def test_an_agent_of_another_environment_is_refused(name, data, message):
    with pytest.raises(InputError, match=f"does not fit {name}.*{message}"):
        systems.load(name, parse_network(data, "a.zip"))


def test_bombs_are_refused_before_they_take_memory():
    huge = {"action_net.weight": ((2**20, 2**20), (0, 0))}
    bombs = {
        "limit of 64 MiB": zipped({"data": b" " * 2**27, "policy.pth": b""}, zipfile.ZIP_DEFLATED),
        "more weights than": agent({"policy.pth": state_dict({"action_net.weight": [[1]]}, huge)}),
        "more members than": zipped({str(k): b"" for k in range(10_001)}),
        "more instructions than": agent(policy_kwargs=whole(b"N0" * 300_000)),
    }
    for message, data in bombs.items():
        if "instructions" not in message:  # Tracing makes those slow.
            tracemalloc.start()
        with pytest.raises(NetworkError, match=message):
            parse_network(data, "bomb.zip")
        peak, _ = tracemalloc.get_traced_memory()[1], tracemalloc.stop()
        assert peak < 2**24, message


def test_statistics_are_found_or_missed_aloud(tmp_path):
    path, config = shutil.copy(AGENT, tmp_path / "car.zip"), tmp_path / "car/config.yml"
    normalised, bare = read_network(AGENT), read_network(AGENT, vecnormalize=False)
    assert normalised.digest != bare.digest and not normalised.notes and not bare.notes
    assert "trained under VecNormalize" in read_network(path).notes[0]
    assert read_network(path, vecnormalize=STATISTICS).digest == normalised.digest
    config.parent.mkdir()
    config.write_text(ZOO.format("normalize", "true"))
    assert "vecnormalize.pkl is missing" in read_network(path).notes[0]
    shutil.copy(STATISTICS, config.parent)
    assert read_network(path).digest == normalised.digest
    config.write_text(ZOO.format("normalize", "\"{'norm_obs': False}\""))
    assert read_network(path).digest == bare.digest
    config.write_text(ZOO.format("env_wrapper", "mine.Shaped"))
    assert "mine.Shaped" in read_network(path).notes[0]
    config.write_text(ZOO.format("frame_stack", 4))
    with pytest.raises(NetworkError, match="frame stacking"):
        read_network(path)


def test_a_problem_names_the_statistics_and_a_caller_overrides_them(tmp_path):
    shutil.copy(AGENT, tmp_path / "car.zip")
    shutil.copy(STATISTICS, tmp_path / "stats.pkl")
    file = tmp_path / "car.toml"
    file.write_text(systems.editable_copy("MountainCar-v0", "car.zip", vecnormalize="stats.pkl"))
    for given in (None, False):
        ours = load_problem(file, vecnormalize=given).networks[0]
        assert ours.digest == read_network(AGENT, vecnormalize=given).digest
