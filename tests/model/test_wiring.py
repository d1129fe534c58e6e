"""Networks that end in a choice, and choices in several groups."""

import numpy as np
import pytest

import reach
from reach.model.problem import OUTPUT
from reach.runs.format import decode_run, encode_run
from reach.service.descriptions import describe
from tests.model.stepping import build, decide, linear, refusal, steered, value
from tests.networks.samples import model, node

WEIGHTS = np.array([[1.0], [0.0], [-1.0]])
GROUPS = [{"a": [-1, 1]}, {"b": [0, 5], "c": [7, 8]}]


def ending(*nodes):
    proto = model([node("Gemm", "x w", "h", transB=1), *nodes], (1, 1), w=WEIGHTS)
    return reach.networks.parse_network(proto.SerializeToString(), "m.onnx")


SOFTMAX = ending(node("Softmax", "h"))
ARGMAX = ending(node("ArgMax", "h", "k", axis=1), node("Cast", "k", to=1))
CATEGORICAL = ending(
    node("ReduceLogSumExp", "h", "s", axes=[1]),
    node("Sub", "h s", "l"),
    node("Softmax", "l", "p"),
    node("ArgMax", "p", axis=1),
)


@pytest.mark.parametrize("network", [SOFTMAX, ARGMAX, CATEGORICAL, ending(node("LogSoftmax", "h"))])
def test_a_final_softmax_or_argmax_is_seen_through(network):
    assert steered(networks=network).networks[0].digest == ending(node("Identity", "h")).digest


def test_probabilities_stay_where_more_than_their_order_matters():
    continuous = build(SOFTMAX, controller={"inputs": ["x"], "outputs": ["a", "b", "c"]})
    for problem in (
        continuous,
        steered({"costs": [0, 0.1, 0]}, SOFTMAX),
        steered({"tolerance": 0.1}, SOFTMAX),
    ):
        assert problem.networks[0].evaluate([1]) == pytest.approx(
            np.exp([1, 0, -1]) / np.exp([1, 0, -1]).sum()
        )


def test_an_argmax_is_no_other_kind_of_controller():
    assert "taking the argmax" in refusal(steered, {"choose": "argmin"}, ARGMAX)
    assert "taking the argmax" in refusal(steered, {"costs": [0, 1, 0]}, ARGMAX)
    assert "taking the argmax" in refusal(build, ARGMAX, controller={"inputs": ["x"], "outputs": list("abc")})


def grouped(controller=None, network=None, **sections):
    """The first group takes a = 1 where x < 0, and the second b = 5 where x > 0.5."""
    network = network or reach.Network.from_arrays([[[1], [-1], [0], [1]]], [[0, 0, 0, -0.5]])
    sections = {"next": {"x": "x + a / 10 - b / 50"}, **sections}
    return steered({"actions": GROUPS, **(controller or {})}, network, **sections)


@pytest.mark.parametrize(("x", "taken"), [(-0.5, [1, 0, 7]), (0.2, [-1, 0, 7]), (0.7, [-1, 5, 8])])
def test_one_action_is_taken_in_each_group(x, taken):
    problem = grouped()
    point = decide(problem, {"x": x})
    assert [value(problem.actions[name], point) for name in "abc"] == taken
    assert describe(problem)["outputs"][point[OUTPUT]] == "a = {}, b = {}, c = {}".format(*taken)


def test_groups_are_verified_saved_and_checked():
    for steps, verdict in ((8, "proved"), (3, "refuted")):
        problem = grouped(property={"reach": "abs(x) < 0.15", "within": steps}, initial={"x": [0.6, 0.9]})
        run = decode_run(encode_run(reach.verify(problem)))
        assert run.problem.networks[0].digest == problem.networks[0].digest
        assert run.verdict == verdict and reach.check(run).valid
    assert run.witness.actions[0] == {"a": -1, "b": 5, "c": 8}


def test_a_joint_action_has_the_tolerances_of_its_parts():
    assert grouped({"tolerance": [1, 2, 10, 20]}).controller.tolerance == pytest.approx([11, 21, 12, 22])


def test_groups_must_fit():
    assert "has 5 outputs, but the problem lists 4" in refusal(grouped, None, linear(1, 5))
    assert "81 joint actions" in refusal(grouped, {"actions": [{name: list(range(9))} for name in "ab"]})
