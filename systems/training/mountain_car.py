"""The mountain car as a decision process, after Julian and Kochenderfer (2019)."""

from collections.abc import Iterator

import numpy as np

from partition.arrays import Bools, Floats
from systems.training.recipe import FitOptions, Recipe
from systems.training.values import Outcome, Process, grid_points

WALL, GOAL, MAX_SPEED = -1.2, 0.6, 0.07
PUSHES = (-1, 0, 1)
DISTURBANCES = (-0.5, 0.0, 0.5)
SLOW, SPEED_CREDIT = 0.01, 50.0


def step(states: Floats, push: Floats | float) -> Floats:
    """The next (p, v) of each state, where `push` is the action plus the disturbance."""
    p, v = states.T
    speed = v + 0.0015 * push - 0.0025 * np.cos(3 * p)
    return np.stack([np.clip(p + v, WALL, GOAL), np.clip(speed, -MAX_SPEED, MAX_SPEED)], axis=-1)


def process() -> Process:
    """Each step short of the goal costs 1, so a Q-value is minus the expected number of steps."""
    axes = (np.linspace(WALL, GOAL, 100), np.linspace(-MAX_SPEED, MAX_SPEED, 100))
    rewards = np.where(grid_points(axes)[:, :1] < GOAL, -1.0, np.zeros(len(PUSHES)))
    return Process(axes, rewards[None], _outcomes, next_mode=(0,) * len(PUSHES))


def _outcomes(states: Floats, action: int) -> Iterator[Outcome]:
    for disturbance in DISTURBANCES:
        yield (states[:, 0] < GOAL) / len(DISTURBANCES), step(states, PUSHES[action] + disturbance)


def may_stall(states: Floats) -> Bools:
    """Which actions (states, actions) could leave a slow car hanging on a slope, or at rest in the valley.

    The optimal policy has this flaw: at p = 0.309, v = 0 it pushes right, exactly against gravity. Random
    disturbances soon shake the car loose, so the Q-values do not mind, but an undisturbed car stays for ever.
    """
    p, v = states.T[:, :, None]
    push = np.array(PUSHES)
    gravity = 0.0025 / 0.0015 * np.cos(3 * p)
    # Speed counts towards a push, so the switch between pushes crosses v = 0 at a slant and throws the car
    # clear. At a square corner it would creep or chatter, and a proof would need far smaller cells.
    too_weak = push * (push - gravity + SPEED_CREDIT * v) < max(DISTURBANCES)
    # All actions tie in the goal. Left to chance, a push to the left there spills over to just short of it.
    return np.where(p < GOAL, too_weak & (np.abs(v) < SLOW), push < 1)


RECIPE = Recipe(
    process,
    FitOptions(hidden=(30,) * 5, epochs=1000, batch=128, learning_rate=0.005, penalty=40.0),
    input_scales=(0.9, 0.07),
    files=("mountain-car.nnet",),
    barred=may_stall,
    paper_accuracy=0.978,
    paper_mean_absolute_error=5.69,
)
