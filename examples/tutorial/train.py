"""Train the tutorial's policy: PPO on Gymnasium's MountainCar-v0, with normalised observations.

Needs stable-baselines3. Writes ppo.zip, vecnormalize.pkl and policy.json to the current folder.
"""

import json
from pathlib import Path

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

torch.set_num_threads(1)
env = VecNormalize(make_vec_env("MountainCar-v0", n_envs=16, seed=0))
model = PPO(
    "MlpPolicy",
    env,
    n_steps=16,
    batch_size=128,
    n_epochs=4,
    gae_lambda=0.98,
    learning_rate=1e-3,
    policy_kwargs={"net_arch": {"pi": [16, 16], "vf": [64, 64]}},
    seed=0,
)
model.learn(300_000)
model.save("ppo.zip")
env.save("vecnormalize.pkl")

layers = [*model.policy.mlp_extractor.policy_net[::2], model.policy.action_net]
arrays = {
    "mean": env.obs_rms.mean.tolist(),
    "var": env.obs_rms.var.tolist(),
    "epsilon": env.epsilon,
    "clip": env.clip_obs,
    "weights": [layer.weight.tolist() for layer in layers],
    "biases": [layer.bias.tolist() for layer in layers],
}
Path("policy.json").write_text(json.dumps(arrays) + "\n")
