"""The built-in environments, against Gymnasium's own."""

import json
import runpy
from dataclasses import replace

import numpy as np
import pytest

import cli
import reach
import systems
from reach.model.enumeration import evaluate
from reach.model.expr import var, walk
from reach.model.problem import OUTPUT
from tests.model.stepping import linear, value

gymnasium = pytest.importorskip("gymnasium", reason="needs the extra 'test'")

SIZES = {
    "CartPole-v1": (4, 2),
    "MountainCar-v0": (2, 3),
    "MountainCarContinuous-v0": (2, 1),
    "Pendulum-v1": (3, 1),
    "Acrobot-v1": (6, 3),
}
CHANGED = {
    "CartPole-v1": {"gravity": 9, "masscart": 2, "masspole": 0.3, "length": 0.8, "force_mag": 7, "tau": 0.03},
    "MountainCar-v0": {"force": 0.002, "gravity": 0.003, "goal_position": 0.3},
    "MountainCarContinuous-v0": {"power": 0.004, "goal_position": 0.3},
    "Pendulum-v1": {"g": 9, "m": 1.5, "l": 0.7, "dt": 0.04, "max_torque": 1.5, "max_speed": 6},
    "Acrobot-v1": {"m1": 1.2, "m2": 0.7, "l1": 1.3, "lc1": 0.6, "lc2": 0.4, "moi": 0.8, "dt": 0.1},
}


def load(name, **parameters):
    return systems.load(name, linear(*SIZES[name]), parameters)


def environment(problem):
    env = gymnasium.make(problem.name).unwrapped
    assert all(hasattr(env, name) for name in problem.environment.attributes)
    vars(env).update(problem.environment.attributes)
    return env


def states(problem, count):
    """All over the domain, with some on its faces."""
    shares = np.clip(np.random.default_rng(0).uniform(-0.05, 1.05, (count, len(problem.state))), 0, 1)
    lower, upper = np.array([(v.lower, v.upper) for v in problem.state]).T
    return np.clip(lower + shares * (upper - lower), lower, upper)


def advance(problem, point):
    values = evaluate(walk(problem.next), {var(name): np.array(x) for name, x in point.items()}, exact=False)
    return named(problem, [values[node] for node in problem.next])


def named(problem, state):
    return {variable.name: float(x) for variable, x in zip(problem.state, state, strict=True)}


@pytest.mark.parametrize("changed", [False, True])
@pytest.mark.parametrize("name", SIZES)
def test_a_step_is_the_environments(name, changed):
    problem = load(name, **CHANGED[name] if changed else {})
    env, random, endings = environment(problem), np.random.default_rng(1), set()
    # The continuous car stores float32. At its top speeds, an Acrobot's step magnifies rounding.
    tolerance = {"MountainCarContinuous-v0": 1e-7, "Acrobot-v1": 1e-8}.get(name, 1e-13)
    for state in states(problem, 400):
        action = random.integers(SIZES[name][1]) if problem.controller.choose else random.uniform(-3, 3, 1)
        env.reset()
        env.state = state.copy()
        observation, _, ended, _, _ = env.step(action)
        ours = advance(problem, {**named(problem, state), OUTPUT: int(np.sum(action)), "u": np.sum(action)})
        for variable, theirs in zip(problem.state, env.state, strict=True):
            gap = ours[variable.name] - float(theirs)
            assert abs((gap + np.pi) % (2 * np.pi) - np.pi if variable.periodic else gap) <= tolerance
        seen = [value(node, ours) for node in problem.controller.inputs]
        assert seen == pytest.approx(observation, rel=2e-7, abs=2e-7)
        assert ended == bool(problem.stay is None and value(problem.reach or problem.avoid, ours))
        endings.add(bool(ended))
    assert endings == {False, name != "Pendulum-v1"}


@pytest.mark.parametrize("name", SIZES)
def test_the_starts_the_limit_and_the_spaces_are_the_environments(name):
    problem, env = load(name), gymnasium.make(name)
    assert (problem.within or problem.stay_from) == env.spec.max_episode_steps
    assert (load(name, limit=0).within, load(name, limit=0).stay_from) == (None, None)
    assert reach.problem_warnings(problem) == []
    starts = np.array([(env.reset(seed=seed), env.unwrapped.state)[1] for seed in range(500)])
    lower, upper = np.array([variable.initial for variable in problem.state]).T
    assert (lower <= starts).all() and (starts <= upper).all()
    assert (np.ptp(starts, axis=0) >= 0.95 * (upper - lower)).all()
    space = np.clip([env.observation_space.low, env.observation_space.high], -3.4e38, 3.4e38).T
    assert space == pytest.approx(np.array(problem.environment.observations), rel=1e-6)


def test_the_continuous_cars_rounding_lies_within_its_disturbances():
    problem = load("MountainCarContinuous-v0", float32=1)
    env, random = environment(problem), np.random.default_rng(2)
    p_most, v_most = (d.upper.value for d in problem.disturbances)
    worst = 0.0
    for state in states(problem, 3000).astype(np.float32):
        env.state, action = state.copy(), random.uniform(-1.5, 1.5, 1).astype(np.float32)
        env.step(action)
        # The environment's walls are rounded too, so its state may lie just outside the domain.
        point = {**named(problem, np.clip(state.tolist(), [-1.2, -0.07], [0.6, 0.07])), "u": float(action[0])}
        low, high = (
            advance(problem, {**point, "p_error": s * p_most, "v_error": s * v_most}) for s in (-1, 1)
        )
        p, v = np.clip(env.state.tolist(), [-1.2, -0.07], [0.6, 0.07])
        assert low["p"] <= p <= high["p"] and low["v"] <= v <= high["v"]
        worst = max(worst, abs(p - (low["p"] + high["p"]) / 2))
    assert worst > p_most / 8


@pytest.mark.parametrize("name", [name for name in SIZES if name != "Pendulum-v1"])
def test_a_counterexamples_script_fails_in_the_environment(name, tmp_path, capsys):
    path = tmp_path / "it's.onnx"
    weights = np.random.default_rng(0).normal(size=SIZES[name][::-1]) * 0.1
    reach.write_onnx(reach.Network.from_arrays([weights], [np.arange(len(weights))]), path)
    settings = [f"--set={key}={x}" for key, x in {**CHANGED[name], "limit": 30}.items()]
    script = tmp_path / "fail.py"
    words = ["verify", name, "--network", str(path), *settings, "--script", str(script), "--json"]
    assert cli.main([*words, "--time-limit", "60"]) == 1
    answer = json.loads(capsys.readouterr().out)
    assert answer["script"] == script.read_text()
    shown = runpy.run_path(str(script))
    assert (shown["step"], shown["ended"]) == (len(answer["witness"]["actions"]), name == "CartPole-v1")
    assert shown["state"] == pytest.approx(answer["witness"]["states"][-1], abs=1e-5)


def test_the_script_of_a_loop_shows_one_turn(tmp_path, capsys):
    reach.write_onnx(reach.Network.from_arrays([[[0, 0]]], [[0]]), path := tmp_path / "idle.onnx")
    run = reach.verify(systems.load("MountainCarContinuous-v0", path, {"limit": 5}))
    rest = {"p": -np.pi / 6, "v": 0.0}
    loop = replace(run.witness, kind="loop", states=[rest, rest], actions=[{"u": 0}], loop_start=0)
    run = replace(run, result=replace(run.result, witness=loop))
    exec(systems.counterexample_script(run, "MountainCarContinuous-v0", path), shown := {})
    assert "step 1 is back at step 0" in capsys.readouterr().out
    assert shown["states"][1] == pytest.approx(shown["states"][0], abs=1e-7)


@pytest.mark.parametrize("name", systems.names())
def test_init_writes_out_each_built_in_problem(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "inner").mkdir()
    network = ["a.onnx"] if name in SIZES else []
    reach.write_onnx(linear(*SIZES.get(name, (1, 1))), "a.onnx")
    assert cli.main(["init", "--from", name, *network, "--output", "inner/mine.toml"]) == 0
    mine, theirs = reach.load_problem("inner/mine.toml"), systems.load(name, network or None)
    assert mine.next == theirs.next and mine.networks[0].digest == theirs.networks[0].digest
    assert cli.main(["init", "--from", name]) == 0
    assert cli.main(["init", "--from", name + "x", "--force"]) == 2
