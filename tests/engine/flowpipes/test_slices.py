"""Sets that are cut in two on the way, the engine's and the checker's, against simulation."""

import numpy as np
import pytest

import reach
from reach.checker.pipes.pipe import Pipes, Starts
from reach.checker.step.system import System
from reach.engine.flowpipes.pipe import Carrier
from reach.runs.pipes import SLICED

LOWER, UPPER, STEPS = np.array([0.01, 0.0]), np.array([0.06, 0.02]), 45
FALL = reach.build_problem(
    {
        "state": {"x": [-8, 8], "y": [-8, 8]},
        "next": {"x": "x + 0.15 * (y + 0.15 * sin(x))", "y": "y + 0.15 * sin(x)"},
        "initial": {"x": [LOWER[0], UPPER[0]], "y": [LOWER[1], UPPER[1]]},
        "property": {"avoid": "x > 7.9", "within": STEPS},
    }
)


def by_engine(needs):
    """For each step and branch: a centre, generators and errors, then a lower and an upper corner."""
    tube = Carrier(FALL).tube(LOWER, UPPER, (), needs)
    parts = tube.centres, tube.generators, tube.errors, tube.lower, tube.upper
    return [list(zip(*(x[tube.step == k] for x in parts), strict=True)) for k in range(tube.step.max() + 1)]


def by_checker(needs):
    starts = Starts(LOWER[:, None], UPPER[:, None], np.zeros((0, 1)), np.array([STEPS]), np.array([needs]))
    return [
        list(zip(x.body[:, 0].T, x.body[:, 1:].transpose(2, 0, 1), x.slack.T, x.lo.T, x.hi.T, strict=True))
        for x in (now.state for now in Pipes(System(FALL, True), starts, 0, False))
    ]


@pytest.mark.parametrize("carry", [by_engine, by_checker])
def test_the_slices_hold_every_trajectory_and_are_tighter(carry):
    sliced, whole = carry(SLICED), carry(0)
    assert len(sliced) == STEPS + 1 and max(map(len, sliced)) > 1
    states = np.random.default_rng(0).uniform(LOWER - 0.005, UPPER + 0.005, (2000, 2)).clip(LOWER, UPPER)
    for branches in sliced:
        held = np.zeros(len(states), bool)
        for centre, generators, errors, lower, upper in branches:
            normals = np.array([generators[1], -generators[0]]).T  # Those of a polygon's edges.
            room = np.abs(normals @ generators).sum(axis=1) + np.abs(normals) @ (errors + 1e-12)
            inside = (np.abs((states - centre) @ normals.T) <= room).all(axis=1)
            held |= inside & ((lower - 1e-12 <= states) & (states <= upper + 1e-12)).all(axis=1)
        assert held.all()
        speed = states[:, 1] + 0.15 * np.sin(states[:, 0])
        states = np.column_stack([states[:, 0] + 0.15 * speed, speed])
    last = len(whole) - 1
    spans = [np.ptp([end[1] for x in pipe[last] for end in x[3:]]) for pipe in (sliced, whole)]
    assert spans[0] < 0.8 * spans[1]
