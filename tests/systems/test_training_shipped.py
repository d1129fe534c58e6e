"""The shipped networks have the figures in docs/systems.md, and were trained on the right dynamics."""

import json
from pathlib import Path

import numpy as np
import pytest

import reach
import systems
from reach.errors import NetworkError
from reach.networks import Network, read_network, read_networks
from systems.training import NAMES, mountain_car, vertical_cas
from systems.training.values import action_values, agreement, grid_points, interpolation

SHIPPED = Path(systems.__file__).parent / "networks"


def figures(process, networks):
    points = grid_points(process.axes)
    return agreement(np.stack([network.evaluate(points) for network in networks]), action_values(process))


def least_disturbance_at_rest(scores):
    """The smallest |d| with which the chosen push cancels gravity, anywhere short of the goal."""
    p = np.linspace(-1.2, 0.6, 20_000, endpoint=False)
    push = scores(np.c_[p, 0 * p]).argmax(axis=1) - 1
    return np.abs(0.0025 * np.cos(3 * p) / 0.0015 - push).min()


@pytest.mark.parametrize("name", NAMES)
def test_the_built_in_problem_is_proved_with_its_own_networks(name):
    assert reach.verify(systems.load(name)).verdict == "proved"


def test_the_mountain_car_fits_as_documented():
    accuracy, error = figures(mountain_car.process(), read_networks(SHIPPED / "mountain-car.nnet"))
    assert accuracy == pytest.approx(0.9858, abs=5e-5)
    assert error == pytest.approx(1.14, abs=5e-3)


def test_the_optimal_policy_has_a_rest_point_and_the_shipped_network_has_none():
    process = mountain_car.process()
    table = action_values(process)[0]
    assert least_disturbance_at_rest(lambda states: interpolation(process.axes, states) @ table) < 1e-3
    assert least_disturbance_at_rest(read_network(SHIPPED / "mountain-car.nnet").evaluate) > 0.48


def test_every_state_keeps_an_action_that_is_not_barred():
    assert not mountain_car.may_stall(grid_points(mountain_car.process().axes)).all(axis=1).any()


def test_the_car_reaches_the_goal_against_a_disturbance_that_tries_to_stop_it():
    network = read_network(SHIPPED / "mountain-car.nnet")
    states = grid_points([np.linspace(-1.2, 0.59, 60), np.linspace(-0.07, 0.07, 41)])
    for _ in range(250):
        p, v = states.T
        push = network.evaluate(states).argmax(axis=1) - 1
        to_stop = (0.0025 * np.cos(3 * p) - v) / 0.0015
        states = mountain_car.step(states, np.clip(to_stop, push - 0.3, push + 0.3))
        states = states[states[:, 0] < 0.6]
    assert len(states) == 0


def test_vertical_cas_fits_and_alerts_as_documented():
    networks = read_networks(SHIPPED / "vertical-cas")
    accuracy, error = figures(vertical_cas.process(), networks)
    assert accuracy == pytest.approx(0.9868, abs=5e-5)
    assert error == pytest.approx(0.022, abs=5e-4)
    assert vertical_cas.alert_share(networks) == pytest.approx(0.165, abs=5e-4)


def test_the_published_networks_alert_as_documented(shared):
    networks = read_networks(shared / "networks" / "vertical-cas")
    assert vertical_cas.alert_share(networks) == pytest.approx(0.282, abs=5e-4)


def test_the_alert_share_of_a_threshold_is_the_share_of_the_range_beyond_it():
    # DNC scores h + 10,000 tau - 401,500 against 0, so it wins only at tau = 40, and there for h > 1500.
    weights, bias = np.zeros((9, 3)), np.r_[0, -401_500, -np.ones(7)]
    weights[1] = [1, 0, 10_000]
    network = Network.from_arrays([weights], [bias])
    assert vertical_cas.alert_share([network] * 9) == pytest.approx(0.25, abs=0.01)
    with pytest.raises(NetworkError, match="nine networks"):
        vertical_cas.alert_share([network] * 8)


def test_advisory_costs_are_the_documented_sums():
    costs, index = vertical_cas.advisory_costs(), vertical_cas.ADVISORIES.index
    expected = {
        ("SCL2500", "COC"): 0,
        ("CL1500", "CL1500"): 0.014,
        ("COC", "CL1500"): 0.034,
        ("CL1500", "SCL1500"): 0.036,
        ("CL1500", "DES1500"): 0.094,
        ("DNC", "SCL2500"): 0.168,
    }
    assert {pair: costs[index(pair[0]), index(pair[1])] for pair in expected} == pytest.approx(expected)


def test_the_training_car_replays_the_reference_runs(shared):
    network = read_network(shared / "networks" / "mountain-car" / "MountainCar.nnet")
    for run in json.loads((shared / "reference" / "mountain-car-runs.json").read_text()):
        state = np.array([[run["p"], run["v"]]])
        for disturbance in run["d"]:
            assert state[0, 0] < 0.6
            state = mountain_car.step(state, network.evaluate(state).argmax() - 1 + disturbance)
        assert state[0, 0] == 0.6


def test_the_training_pilot_replays_the_reference_runs(shared):
    for run in json.loads((shared / "reference" / "vertical-cas-runs.json").read_text()):
        state = np.array([[run["h"], run["rates"][0], 40]])
        for advisory, rate in zip(run["followed"], run["rates"][1:], strict=True):
            change = rate - state[0, 1]
            # The least that an alert allows: where the run's change is smaller, the target must stop it.
            acceleration = max(abs(change), 32.2 / 4) if advisory else change
            state = vertical_cas.step(state, advisory, acceleration)
            assert state[0, 1] == pytest.approx(rate, abs=1e-8)
        assert (abs(state[0, 0]), state[0, 2]) == pytest.approx((run["separation"], 0), abs=1e-6)
