"""Train the tutorial's policy: PPO on Gymnasium's MountainCar-v0, with normalised observations.

Needs the extra 'agents'. Writes the agent and its statistics to the current folder, as the RL Zoo would.
"""

import io
import zipfile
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
model.save(saved := io.BytesIO())
with zipfile.ZipFile(saved) as whole, zipfile.ZipFile("MountainCar-v0.zip", "w") as shipped:
    for name in whole.namelist():
        if name != "system_info.txt":  # It describes the machine, and nothing needs it.
            shipped.writestr(whole.getinfo(name), whole.read(name))
Path("MountainCar-v0").mkdir(exist_ok=True)
env.save("MountainCar-v0/vecnormalize.pkl")
