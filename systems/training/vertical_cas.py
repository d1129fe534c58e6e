"""VerticalCAS as a decision process, and a measure of how often a set of networks alerts."""

from collections.abc import Iterator, Sequence

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.network import Network
from systems.training.recipe import FitOptions, Recipe
from systems.training.values import Outcome, Process, grid_points

G = 32.2
MAX_H, MAX_RATE, HORIZON = 3000.0, 2500 / 60, 40
COC_ACCEL, MAX_ACCEL = G / 8, G / 3

ADVISORIES = ("COC", "DNC", "DND", "DES1500", "CL1500", "SDES1500", "SCL1500", "SDES2500", "SCL2500")
COC = 0
SENSE = np.array([0, -1, 1, -1, 1, -1, 1, -1, 1])
TARGET_RATE = SENSE * np.array([0, 0, 0, 25, 25, 25, 25, MAX_RATE, MAX_RATE])
STRENGTH = np.array([0, 1, 1, 2, 2, 3, 3, 4, 4])
STRONG = STRENGTH >= 3

# The cost of the separation at tau = 0 reaches far beyond the 100 ft that must be kept: the process plans for
# an average pilot, and the networks have to hold against the worst one. It slopes all the way to 0 ft, since
# under a flat cost the best policy gives up, and says COC, once it is too late to get clear.
SEPARATIONS, COLLISION_COSTS = (0.0, 300.0, 450.0), (2.0, 1.0, 0.0)
ALERT_COST = 0.01
FIRST_ALERT_COST = 0.02
STRENGTH_COST = 0.002
STRENGTHENING_COST = 0.02
REVERSAL_COST = 0.08
JUMP_COST = 0.05


def step(states: Floats, advisory: int, acceleration: Floats | float) -> Floats:
    """The next (h, rate, tau) of each state, for a pilot who follows `advisory`."""
    h, rate, tau = states.T
    if advisory == COC:
        new_rate = np.clip(rate + acceleration, -MAX_RATE, MAX_RATE)
    else:
        sense = SENSE[advisory]
        new_rate = rate + sense * np.clip(sense * (TARGET_RATE[advisory] - rate), 0, acceleration)
    return np.stack([np.clip(h - (rate + new_rate) / 2, -MAX_H, MAX_H), new_rate, tau - 1], axis=-1)


def advisory_costs() -> Floats:
    """What it costs to issue an advisory (column) after another (row)."""
    before, sense_before = STRENGTH[:, None], SENSE[:, None]
    alert = STRENGTH > 0
    return (
        ALERT_COST * alert
        + STRENGTH_COST * STRENGTH
        + FIRST_ALERT_COST * (alert & (before == 0))
        + STRENGTHENING_COST * ((before > 0) & (before < STRENGTH))
        + REVERSAL_COST * (sense_before * SENSE < 0)
        + JUMP_COST * (STRONG & (before <= 1))
    )


def process() -> Process:
    """The mode is the previous advisory. The grid is finest near h = 0, where the choices are made."""
    above = np.r_[25:600:50, 625:1000:75, 1000:2000:125, 2000:3001:250].astype(float)
    axes = (np.r_[-above[::-1], above], np.linspace(-MAX_RATE, MAX_RATE, 21), np.arange(HORIZON + 1.0))
    h, _, tau = grid_points(axes).T
    collision = (tau == 0) * np.interp(np.abs(h), SEPARATIONS, COLLISION_COSTS)
    rewards = -collision[:, None] - advisory_costs()[:, None, :]
    return Process(axes, rewards, _outcomes, next_mode=tuple(range(len(ADVISORIES))))


def _outcomes(states: Floats, advisory: int) -> Iterator[Outcome]:
    if advisory == COC:
        accelerations = [-COC_ACCEL, 0.0, COC_ACCEL]
    else:
        accelerations = [MAX_ACCEL] if STRONG[advisory] else [G / 4, MAX_ACCEL]
    for acceleration in accelerations:
        yield (states[:, 2] > 0) / len(accelerations), step(states, advisory, acceleration)


def alert_share(networks: Sequence[Network], encounters: int = 20_000, seed: int = 0) -> float:
    """The share of random encounters in which these nine networks, in advisory order, give any alert.

    An encounter starts at tau = 40 with h and rate uniform over their ranges, and the pilot draws a new
    uniform acceleration each second. Only the flight up to the first alert matters, and that is under COC.
    """
    if [(network.input_size, network.output_size) for network in networks] != [(3, 9)] * len(ADVISORIES):
        raise NetworkError(
            "VerticalCAS needs nine networks, each with 3 inputs and 9 outputs",
            remedy="Give one for each previous advisory, in order.",
        )
    random = np.random.default_rng(seed)
    states = random.uniform([-MAX_H, -MAX_RATE, HORIZON], [MAX_H, MAX_RATE, HORIZON], (encounters, 3))
    alerted = np.zeros(encounters, bool)
    for _ in range(HORIZON):
        alerted |= networks[COC].evaluate(states).argmax(axis=1) != COC
        states = step(states, COC, random.uniform(-COC_ACCEL, COC_ACCEL, encounters))
    return float(alerted.mean())


RECIPE = Recipe(
    process,
    FitOptions(hidden=(20,) * 5, epochs=200, batch=256, learning_rate=0.01, penalty=10.0),
    input_scales=(1000.0, MAX_RATE, HORIZON / 2),
    files=tuple(f"{index}-{name.lower()}.nnet" for index, name in enumerate(ADVISORIES)),
    alert_share=alert_share,
)
