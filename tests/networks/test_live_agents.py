"""Freshly trained agents of every algorithm, against their own `predict`."""

import numpy as np
import pytest

import reach
import systems
from reach.errors import NetworkError
from reach.networks.pytorch.modules import TORCH_ACTIVATIONS

contrib = pytest.importorskip("sb3_contrib", reason="the optional extra 'agents' is not installed")
baselines, gymnasium, torch = map(pytest.importorskip, ("stable_baselines3", "gymnasium", "torch"))
vectors = baselines.common.vec_env
pytestmark = pytest.mark.filterwarnings("ignore")

CHOICE, TORQUE = "Acrobot-v1", "Pendulum-v1"
ON = {"n_steps": 32}
OFF = {"learning_starts": 16, "batch_size": 16, "buffer_size": 200}
CASES = [
    *((name, env, ON, {}) for name in ("PPO", "A2C", "TRPO") for env in (CHOICE, TORQUE)),
    *((name, CHOICE, OFF, {}) for name in ("DQN", "QRDQN")),
    *((name, TORQUE, OFF, {}) for name in ("SAC", "TD3", "DDPG", "TQC")),
    *(("ARS", env, {"n_delta": 1, "zero_policy": False}, {}) for env in ("CartPole-v1", TORQUE)),
    *((name, TORQUE, {**OFF, "use_sde": True}, {}) for name in ("SAC", "TQC")),
    ("ARS", TORQUE, {"n_delta": 1, "zero_policy": False, "policy": "LinearPolicy"}, {}),
    ("PPO", TORQUE, {**ON, "use_sde": True}, {"squash_output": True}),
    ("PPO", CHOICE, ON, {"net_arch": []}),
    ("PPO", CHOICE, ON, {"net_arch": {"pi": [8, 5, 7], "vf": [3]}, "share_features_extractor": False}),
    *(("A2C", TORQUE, ON, {"activation_fn": getattr(torch.nn, name)}) for name in TORCH_ACTIVATIONS),
]


def trained(name, env, given, policy_kwargs):
    given = {"policy": "MlpPolicy", "seed": 0, "device": "cpu", **given}
    model = (getattr(baselines, name, None) or getattr(contrib, name))(
        env=env, policy_kwargs=policy_kwargs, **given
    ).learn(64)
    with torch.no_grad():  # So little training leaves every action near zero.
        for parameter in model.policy.parameters():
            parameter += 0.15 * torch.randn_like(parameter)
    return model


@pytest.mark.parametrize("normalised", [False, True])
@pytest.mark.parametrize(("name", "id", "given", "policy_kwargs"), CASES)
def test_the_network_is_what_predict_computes(name, id, given, policy_kwargs, normalised, tmp_path):
    env = vectors.DummyVecEnv([lambda: gymnasium.make(id)])
    env = vectors.VecNormalize(env, clip_obs=3.0) if normalised else env
    model = trained(name, env, given, dict(policy_kwargs))
    model.save(tmp_path / "a.zip")
    if normalised:
        env.save(tmp_path / "a.pkl")
    network = reach.read_network(tmp_path / "a.zip", vecnormalize=tmp_path / "a.pkl" if normalised else None)
    assert not network.notes and reach.read_agent(model).digest == network.digest

    space, controller = env.observation_space, systems.load(id, network, {"float32": 1}).controller
    ends = np.clip([space.low / 2, space.high / 2], -5, 5)
    points = np.float32(np.random.default_rng(0).uniform(*ends, (500, network.input_size)))
    theirs = model.predict(env.normalize_obs(points) if normalised else points, deterministic=True)[0]
    ours = network.evaluate(points)
    if controller.choose:
        assert (ours.max(axis=1) - ours[np.arange(500), theirs] <= 1e-5).all()
    else:
        assert np.abs(ours - theirs).max() <= min(1e-4, controller.tolerance[0]) and np.ptp(theirs) > 0


def test_a_choice_in_each_group():
    env = gymnasium.wrappers.TransformAction(
        gymnasium.make(CHOICE), lambda action: action[0], gymnasium.spaces.MultiDiscrete([3, 2, 4])
    )
    model = trained("PPO", env, ON, {})
    network = reach.read_agent(model)
    joint = reach.parse_problem(reach.starter_problem(network, "a.zip"), networks=network).networks[0]
    points = np.float32(np.random.default_rng(0).normal(size=(300, 6)))
    ours = np.column_stack(np.unravel_index(joint.evaluate(points).argmax(axis=1), (3, 2, 4)))
    assert (ours == model.predict(points, deterministic=True)[0]).all() and len(np.unique(ours, axis=0)) > 3


def test_what_a_live_model_cannot_be():
    env = vectors.DummyVecEnv([lambda: gymnasium.make(CHOICE)])
    changed = baselines.PPO("MlpPolicy", env, seed=0)
    changed.policy.mlp_extractor.policy_net[1] = torch.nn.Softsign()
    for model, message in (
        (baselines.PPO("MlpPolicy", vectors.VecFrameStack(env, 2)), "frame stacking"),
        (contrib.RecurrentPPO("MlpLstmPolicy", env), "recurrent"),
        (changed, "changed after"),
        (changed.policy, "not a Stable-Baselines3 model"),
    ):
        with pytest.raises(NetworkError, match=message):
            reach.read_agent(model)
