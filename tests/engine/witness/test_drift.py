"""The enclosure of a replayed run holds the exact run, and stays small as it turns and wraps."""

from fractions import Fraction

import numpy as np
import pytest

from reach.engine.witness.replay import Replayer
from reach.model.reader import build_problem
from reach.model.simulator import Simulator
from reach.model.trajectory import Trajectory


@pytest.mark.parametrize("steps", [0, 1, 40, 400])
def test_the_last_box_holds_the_exact_state(steps):
    document = {
        "state": {"x": [-2, 2], "y": [-2, 2], "a": {"range": [-1, 2], "periodic": True}},
        "next": {"x": "0.6 * x - 0.8 * y", "y": "0.8 * x + 0.6 * y", "a": "a + 0.7 + x / 3"},
        "property": {"avoid": "x > 1.9"},
    }
    simulator, nothing = Simulator(build_problem(document)), np.empty((steps, 0))
    states = [np.array([[0.9, 0.1, 0.3]])]
    x, y, a = map(Fraction, states[0][0])
    cos, sin = Fraction(0.6), Fraction(0.8)
    for _ in range(steps):
        states.append(simulator.step(states[-1], np.zeros((1, 1)), nothing[:1], nothing[:1])[0])
        x, y, a = cos * x - sin * y, sin * x + cos * y, (a + Fraction(0.7) + x / 3 + 1) % 3 - 1
    run = Trajectory(np.vstack(states), np.zeros((steps, 1)), nothing, nothing)
    lower, upper = Replayer(simulator.problem, simulator).confirm(run).last
    for low, exact, high in zip(lower.tolist(), (x, y, a), upper.tolist(), strict=True):
        assert low <= exact <= high < low + 1e-10
