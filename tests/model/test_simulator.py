"""The simulator against the same systems written out by hand."""

import numpy as np
import pytest

from reach.model.reader import build_problem
from reach.model.simulator import Simulator, Status, as_rows
from tests.bounds.exact import random_network


def simulator_of(networks=None, **document):
    return Simulator(build_problem({"property": {"avoid": "x > 9"}} | document, networks=networks))


def plain_step(simulator, *xs):
    states, nothing = np.array(xs, float)[:, None], np.empty((len(xs), 0))
    after, crossed = simulator.step(states, simulator.control(states), nothing, nothing)
    return after[:, 0].tolist(), crossed.tolist()


def test_a_step_with_modes_costs_choices_and_disturbances():
    random = np.random.default_rng(25)
    networks = [random_network(random, [2, 6, 3], ["tanh"]) for _ in range(2)]
    controller = {"inputs": ["x", "x * y"], "choose": "argmin", "actions": {"u": [-1, 0, 2]}}
    simulator = simulator_of(
        networks,
        state={"x": [-2, 2], "y": [-1, 1]},
        discrete={"k": [0, 1]},
        choice={"c": [1, 3]},
        disturbance={"d": ["-c", "k + u * u"]},
        controller=controller | {"select": "k", "costs": ["y", "0", "-y"]},
        next={"x": "x + 0.1 * u + d", "y": "c * sin(x)", "k": "1 if x > y else 0"},
        initial={"x": [-1, 0.5]},
    )
    states = simulator.starts(200, random)
    x, y, k = states.T
    assert -1 <= x.min() < -0.9 and 0.4 < x.max() <= 0.5 and set(k) == {0, 1}
    first, second = (network.evaluate(np.column_stack([x, x * y])) for network in networks)
    u = np.array([-1, 0, 2])[(np.where(k[:, None], second, first) + np.outer(y, [1, 0, -1])).argmin(axis=1)]
    c, shares = random.choice([1.0, 3.0], (200, 1)), random.choice([0, 0.3, 1], (200, 1))
    control = simulator.control(states)
    d = simulator.disturbances(states, control, c, shares)
    assert d == pytest.approx(-c + shares * ((k + u * u)[:, None] + c))
    after, crossed = simulator.step(states, control, c, d)
    assert after == pytest.approx(np.column_stack([x + 0.1 * u + d[:, 0], c[:, 0] * np.sin(x), x > y]))
    assert len(set(u)) > 1 and not crossed.any()
    actions, drawn = simulator.describe(states, control, c, d)
    assert (actions[0], drawn[0]) == ({"u": u[0]}, {"d": d[0, 0], "c": c[0, 0]})
    assert np.array_equal(as_rows(simulator.names, simulator.named_states(states)), states)


def test_a_state_is_tested_in_the_order_of_the_contract():
    simulator = simulator_of(
        state={"x": [0, 1]},
        discrete={"k": [0, 1]},
        next={"x": "x"},
        property={"avoid": "x > 3", "reach": "x > 2", "end": "k == 1"},
    )
    cases = {
        (4, 1): Status.BAD,
        (2.5, 1): Status.GOAL,
        (1.5, 1): Status.OUTSIDE,
        (0.5, 2): Status.OUTSIDE,
        (1, 1): Status.ENDED,
        (0, 0): Status.RUNNING,
        (np.nan, 0): Status.UNDEFINED,
        (np.inf, 0): Status.UNDEFINED,
    }
    assert simulator.status(np.array(list(cases), float)).tolist() == list(cases.values())


def test_a_periodic_variable_wraps_into_a_half_open_range():
    simulator = simulator_of(state={"x": {"range": [0, 1], "periodic": True}}, next={"x": "x"})
    assert plain_step(simulator, 0.1, 1, -0.25, 7.5, -1e-30)[0] == [0.1, 0, 0.75, 0.5, 0]


def test_a_flow_is_integrated_and_watched_between_samples():
    simulator = simulator_of(
        state={"x": [0, 9]}, derivative={"x": "x"}, time={"period": 0.5}, property={"avoid": "1.2 < x < 1.4"}
    )
    after, crossed = plain_step(simulator, 1, 2)
    assert after == pytest.approx([np.exp(0.5), 2 * np.exp(0.5)], rel=1e-6) and crossed == [True, False]
