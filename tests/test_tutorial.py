"""Runs the code and the commands of docs/tutorial.md, taken from the page itself."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import cli
import reach
from reach.model.simulator import Simulator, Status
from reach.networks import Network, read_network

ROOT = Path(__file__).resolve().parents[1]
PAGE = (ROOT / "docs/tutorial.md").read_text(encoding="utf-8")
BLOCKS = re.findall(r"(?:<!-- needs: (\w+) -->\n)?```(\w+)\n(.*?)```", PAGE, re.DOTALL)
EXPORTS = {needs: code for needs, language, code in BLOCKS if language == "python"}
(PROBLEM,) = (code for _, language, code in BLOCKS if language == "toml")
SAVED = json.loads((ROOT / "examples/tutorial/policy.json").read_text())
TOLERANCE = float(re.search(r"^tolerance = (\S+)", PROBLEM, re.MULTILINE)[1])


@pytest.fixture
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples/tutorial", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def observations():
    """The domain, and points so far outside it that the clip acts."""
    shares = np.random.default_rng(0).uniform(-1, 1, (2000, 2))
    return np.vstack([shares * [0.9, 0.07] - [0.3, 0], shares * [9, 0.7]])


def normalised(x):
    scaled = (x - SAVED["mean"]) / np.sqrt(np.array(SAVED["var"]) + SAVED["epsilon"])
    return np.clip(scaled, -SAVED["clip"], SAVED["clip"])


def scores(x):
    values = normalised(x)
    for weights, bias in zip(SAVED["weights"], SAVED["biases"], strict=True):
        values = np.tanh(last := values @ np.transpose(weights) + bias)
    return last


def load_weights(torch, layers):
    for layer, weights, bias in zip(layers, SAVED["weights"], SAVED["biases"], strict=True):
        layer.load_state_dict({"weight": torch.tensor(weights), "bias": torch.tensor(bias)})


def follow_commands(capsys):
    """Every command must print what the page shows, where ... stands for anything."""
    followed = []
    for _, language, code in BLOCKS:
        if language == "toml":
            assert reach.load_problem("problem.toml").networks[0].output_size == 3  # What `init` wrote.
            Path("problem.toml").write_text(code)
        for session in code.split("$ ")[1:] if language == "console" else ():
            command, _, shown = session.partition("\n")
            program, *arguments = shlex.split(command)
            capsys.readouterr()
            status = cli.main(arguments)
            printed = capsys.readouterr()
            assert (program, status) == ("cellreach", shown.startswith("Refuted")), printed.err
            pattern = ".*".join(map(re.escape, " ".join(shown.split()).split("...")))
            assert re.match(pattern, " ".join(printed.out.split())), command
            followed.append(arguments[0])
    assert {"init", "verify", "check", "report"} <= set(followed)
    assert 121 <= reach.load_run("car.run").steps <= 200
    assert Path("hurried.png").read_bytes().startswith(b"\x89PNG")
    assert read_network("policy.onnx").digest in Path("car.html").read_text(encoding="utf-8")


def test_every_block_is_run():
    assert list(EXPORTS) == ["stable_baselines3", "torch", "nothing"]
    assert [language for _, language, _ in BLOCKS].count("python") == len(EXPORTS)
    assert {language for _, language, _ in BLOCKS} == {"python", "toml", "console"}


def test_from_arrays_to_a_checked_verdict(folder, capsys):
    exec(EXPORTS["nothing"], {})
    x = observations()
    assert (np.abs(normalised(x)) == SAVED["clip"]).any()
    np.testing.assert_allclose(read_network("policy.onnx").evaluate(x), scores(x), rtol=0, atol=1e-12)
    follow_commands(capsys)


def test_the_equations_are_gymnasiums(folder):
    gymnasium = pytest.importorskip("gymnasium", reason="needs the extra 'test'")
    exec(EXPORTS["nothing"], {})
    Path("problem.toml").write_text(PROBLEM)
    simulator, env = Simulator(reach.load_problem("problem.toml")), gymnasium.make("MountainCar-v0").unwrapped
    states = observations()[:2000]
    actions, none = np.arange(len(states)) % 3, np.empty((len(states), 0))
    after = simulator.step(states, actions[:, None] * 1.0, none, none)[0]
    assert (after == [-1.2, 0]).all(axis=1).any()  # Some meet the wall.
    for state, action, expected, status in zip(states, actions, after, simulator.status(after), strict=True):
        env.state = tuple(state)
        assert env.step(int(action))[2] == (status == Status.GOAL)
        np.testing.assert_allclose(env.state, expected, rtol=0, atol=1e-14)


def test_from_pytorch(folder, capsys):
    torch = pytest.importorskip("torch", reason="torch is not a dependency")
    pytest.importorskip("onnxscript", reason="torch needs it to export")
    nn = torch.nn
    policy = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 16), nn.Tanh(), nn.Linear(16, 3))
    load_weights(torch, policy[::2])
    names = {"policy": policy, **{name: SAVED[name] for name in ("mean", "var", "epsilon", "clip")}}
    exec(EXPORTS["torch"], names)
    x = observations()
    exported = read_network("policy.onnx").evaluate(x)
    deployed = names["module"](torch.tensor(x).float()).detach().numpy()
    np.testing.assert_allclose(exported, scores(x), rtol=0, atol=TOLERANCE)
    np.testing.assert_allclose(exported, deployed, rtol=0, atol=TOLERANCE)
    direct = Network.from_torch(policy).evaluate(normalised(x))
    np.testing.assert_allclose(direct, scores(x), rtol=0, atol=1e-12)
    follow_commands(capsys)


def test_from_stable_baselines3(folder):
    baselines = pytest.importorskip("stable_baselines3", reason="stable-baselines3 is not a dependency")
    pytest.importorskip("onnxscript", reason="torch needs it to export")
    import torch
    from stable_baselines3.common.env_util import make_vec_env
    from stable_baselines3.common.vec_env import VecNormalize

    env = VecNormalize(make_vec_env("MountainCar-v0"), clip_obs=SAVED["clip"], epsilon=SAVED["epsilon"])
    env.obs_rms.mean, env.obs_rms.var = np.array(SAVED["mean"]), np.array(SAVED["var"])
    model = baselines.PPO("MlpPolicy", env, policy_kwargs={"net_arch": [16, 16]}, device="cpu")
    load_weights(torch, [*model.policy.mlp_extractor.policy_net[::2], model.policy.action_net])
    model.save("ppo.zip")
    env.save("vecnormalize.pkl")

    exec(EXPORTS["stable_baselines3"] + EXPORTS["torch"], {})
    x = observations()
    exported = read_network("policy.onnx").evaluate(x)
    np.testing.assert_allclose(exported, scores(x), rtol=0, atol=TOLERANCE)
    taken = model.predict(env.normalize_obs(x.astype(np.float32)), deterministic=True)[0]
    assert len(set(taken)) > 1
    assert (exported.max(axis=1) - exported[np.arange(len(x)), taken] <= 2 * TOLERANCE).all()
