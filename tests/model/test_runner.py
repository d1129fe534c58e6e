"""The compiled step against the simulator's, which is tested by hand."""

import numpy as np
import pytest

import systems
from reach.model.reader import build_problem
from reach.model.runner import Runner
from reach.model.simulator import Simulator, Status
from tests.bounds.exact import random_network


def problems():
    random = np.random.default_rng(0)
    common = {
        "state": {"x": [-2, 2], "y": {"range": [-1, 1], "periodic": True}},
        "discrete": {"k": [0, 1]},
        "choice": {"c": [1, 3]},
        "disturbance": {"d": ["-c", "k"], "e": [0, 0.1]},
        "next": {"x": "x + u + d / 2", "y": "c * log(x + 1.5) + e", "k": "1 if x > y else 0"},
        "property": {"avoid": "x > 1.5 and y > 0", "reach": "x < -1.8"},
    }
    networks = [random_network(random, [2, 6, 3], ["tanh"]) for _ in range(2)]
    wiring = {"inputs": ["x", "x * y"], "select": "k"}
    choosing = {"choose": "argmin", "actions": {"u": [-1, 0, 2]}, "costs": ["y", "0", "-y"]}
    yield build_problem(common | {"controller": wiring | choosing}, networks=networks)
    yield build_problem(common | {"controller": wiring | {"outputs": ["v", "u", "w"]}}, networks=networks)
    flow = {
        "state": {"x": [-2, 2]},
        "derivative": {"x": "1"},
        "time": {"period": 1},
        "property": {"avoid": "abs(x) < 0.2"},
    }
    yield build_problem(flow)
    pushes = {"d": {"range": [-1, 1], "varies": "always"}, "e": [0, 1]}
    yield build_problem(flow | {"disturbance": pushes, "derivative": {"x": "d * cos(t) - 30 * e * x"}})
    yield systems.load("vertical-cas", parameters={"delay": 2})


@pytest.mark.parametrize("problem", list(problems()), ids=["scores", "outputs", "flow", "signal", "delays"])
def test_a_step_is_the_simulators(problem):
    simulator, random = Simulator(problem), np.random.default_rng(1)
    runner, seen = Runner(simulator), set()
    for count, each in ((0, 1), (3, 1), (301, 3)):
        starts = simulator.starts(count, random)
        picks = random.integers(len(simulator.choices), size=count * each)
        shares = random.choice([0, 0.3, 1], (count * each, each, len(problem.disturbances)))
        steps, status = runner.step(starts, picks, shares)

        before, chosen = starts.repeat(each, axis=0), simulator.choices[picks]
        control = simulator.control(before)
        drawn = simulator.disturbances(before, control, chosen, shares)
        after, crossed = simulator.step(before, control, chosen, drawn)
        for found, expected in zip(runner.parts(steps), (after, control, chosen, drawn[:, 0]), strict=True):
            assert np.array_equal(found, expected, equal_nan=True)
        assert np.array_equal(status, np.where(crossed, Status.BAD, simulator.status(after)))
        seen |= set(status.tolist())
    assert len(seen) > 1 or problem.name == "vertical-cas"


def test_runs_are_followed_until_each_has_stopped():
    document = {"state": {"x": [0, 10]}, "next": {"x": "x + 1"}, "property": {"avoid": "abs(x - 5) < 0.5"}}
    runner = Runner(Simulator(build_problem(document)))
    for horizon, taken in ((0, 0), (2, 2), (9, 4)):
        nothing = np.zeros((horizon, 2), np.int64), np.empty((horizon, 2, 0))
        steps, status = runner.follow(np.array([[1.0], [4.0]]), *nothing)
        assert steps[..., 0].tolist() == [[2, 5], [3, 6], [4, 7], [5, 8]][:taken]
        assert status.tolist() == [[0, Status.BAD], [0, 0], [0, 0], [Status.BAD, 0]][:taken]
