"""Bounds on a controller with its wiring: inputs, costs, several networks and tolerances."""

import numpy as np
import pytest

from reach.bounds.affine import Boxes, BoxFunction
from reach.bounds.control import ControlBounds
from reach.engine.actions.native import NativeVerifier
from reach.model.reader import build_problem
from reach.networks import Network
from tests.bounds.exact import MP, exact_outputs, exact_values, points_in, random_network

INPUTS = ["x + y", "sin(3 * x)", "x * y"]


def problem_of(networks, after="x", **controller):
    document = {
        "state": {"x": [-2, 2], "y": [-2, 2]},
        "discrete": {"k": [0, 1]},
        "controller": {"inputs": INPUTS, **controller},
        "next": {"x": after, "y": "y"},
        "property": {"avoid": "x > 1"},
    }
    return build_problem(document, networks=networks)


def cells(random, count):
    lower = random.uniform(-2, 1, (count, 2))
    upper = lower + random.choice([0, 0.01, 0.1, 1], (count, 1))
    return lower, upper, random.integers(2, size=(count, 1)).astype(float)


def scores(problem, state, random=None):
    """The exact scores; with `random`, inputs and outputs are off by their whole tolerance."""
    controller, point = problem.controller, dict(zip("xyk", state, strict=True))

    def off(values, tolerances):
        signs = random.choice([-1, 1], len(values)) if random else np.zeros(len(values))
        return [value + error for value, error in zip(values, signs * tolerances, strict=True)]

    network = controller.networks[int(exact_values([controller.select], point)[0])]
    inputs = off(exact_values(controller.inputs, point), controller.input_tolerance)
    values = off(exact_outputs(network, inputs), controller.tolerance)
    costs = exact_values(controller.costs, point) or [0] * len(values)
    return [value + cost for value, cost in zip(values, costs, strict=True)]


@pytest.mark.parametrize("choose", ["argmax", "argmin"])
@pytest.mark.parametrize(
    "extra", [{}, {"costs": ["x * y", "0.3 * k", "-x"]}, {"tolerance": 0.1}, {"input_tolerance": 0.2}]
)
def test_action_sets_hold_the_best_output(choose, extra):
    random = np.random.default_rng(17)
    networks = [random_network(random, [3, 5, 3], ["leaky_relu"]) for _ in range(2)]
    problem = problem_of(networks, choose=choose, actions={"u": [0, 1, 2]}, select="1 - k", **extra)
    lower, upper, modes = cells(random, 80)
    masks = ControlBounds(problem).actions(Boxes.of(lower, upper), Boxes.of(modes), np.full(80, 7, np.uint64))
    assert (np.bitwise_count(masks) == 1).sum() > 10
    for n in range(80):
        for point in points_in(random, lower[n], upper[n], 3):
            values = scores(problem, [*point, *modes[n]], random)
            assert int(masks[n]) >> values.index((max if choose == "argmax" else min)(values)) & 1


@pytest.mark.parametrize("extra", [{}, {"tolerance": 0.1}, {"input_tolerance": 0.2}])
def test_the_closed_loop_holds_the_exact_next_state(extra):
    random = np.random.default_rng(18)
    network = random_network(random, [3, 5, 2], ["tanh", "leaky_relu"])
    problem = problem_of(network, "x + u * y - v", outputs=["u", "v"], **extra)
    control, (lower, upper, modes) = ControlBounds(problem), cells(random, 60)
    step = BoxFunction(control.close_loop(problem.next), ["x", "y", *control.columns], [*"xyuv"])
    boxes = Boxes.of(lower, upper)
    low, high, _ = step(boxes, Boxes.of(*control.outputs(boxes, Boxes.of(modes))))
    for n in range(60):
        for x, y in points_in(random, lower[n], upper[n], 3):
            u, v = scores(problem, [x, y, 0], random)
            assert low[n, 0] <= MP.mpf(x) + u * y - v <= high[n, 0]


def test_feedback_keeps_its_contraction():
    problem = problem_of(Network.from_arrays([[[-0.9]]], [[0]]), "x + u", outputs=["u"], inputs=["x"])
    control, boxes = ControlBounds(problem), Boxes.of([[-1, 0]], [[1, 0]])
    step = BoxFunction(control.close_loop(problem.next), ["x", "y", *control.columns], [*"xyu"])
    assert step(boxes, Boxes.of(*control.outputs(boxes, Boxes.of([[0]])))).upper[0, 0] == pytest.approx(0.1)


def test_a_counterexample_gets_no_tolerance_and_an_undefined_input_rules_nothing_out():
    network = Network.from_arrays([[[0], [0]]], [[0, 1]])
    problem = problem_of(network, choose="argmax", actions={"u": [0, 1]}, inputs=["log(x)"], tolerance=1)
    arguments = Boxes.of([[1, 0], [-1, 0]]), Boxes.of([[0], [0]]), np.full(2, 3, np.uint64)
    assert ControlBounds(problem).actions(*arguments).tolist() == [3, 3]
    assert ControlBounds(problem, tolerant=False).actions(*arguments).tolist() == [2, 3]


def test_exact_action_sets_have_true_witness_points():
    random = np.random.default_rng(19)
    network = random_network(random, [3, 8, 4], ["leaky_relu"])
    problem = problem_of(network, choose="argmax", actions={"u": [0, 1, 2, 3]})
    lower, upper, modes = cells(random, 80)
    arguments = Boxes.of(lower, upper), Boxes.of(modes), np.full(80, 15, np.uint64)
    possible, witnessed, points = NativeVerifier(problem).exact(*arguments, depth=16)
    assert (possible == witnessed).mean() > 0.95 and (np.bitwise_count(witnessed) > 1).sum() > 3
    assert (possible != NativeVerifier(problem).actions(*arguments)).any()
    assert np.array_equal(~np.isnan(points[..., 0]), witnessed[:, None] >> np.arange(4, dtype=np.uint64) & 1)
    for n, action in np.argwhere(~np.isnan(points[..., 0])):
        assert (lower[n] <= points[n, action]).all() and (points[n, action] <= upper[n]).all()
        values = scores(problem, [*points[n, action], 0])
        assert values[action] == max(values)
    for n in range(80):
        x, y = points_in(random, lower[n], upper[n], 300).T
        taken = network.evaluate(np.column_stack([x + y, np.sin(3 * x), x * y])).argmax(axis=1)
        assert (int(possible[n]) >> taken & 1).all()
