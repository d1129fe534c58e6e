"""A plain evaluator of a Problem's expressions, and small problems to vary, for the reader's tests."""

import math
import operator

import numpy as np
import pytest

from reach.errors import ProblemError
from reach.model.problem import OUTPUT
from reach.model.reader import build_problem
from reach.networks import Layer, Network

OPERATIONS = {
    **{name: getattr(operator, name) for name in ("neg", "add", "sub", "mul", "lt", "le", "eq", "abs")},
    **{name: getattr(math, name) for name in ("pow", "sin", "cos", "tan", "exp", "log", "sqrt", "tanh")},
    **{"div": operator.truediv, "not": operator.not_, "min": min, "max": max},
}


def value(node, point):
    if node.op == "const":
        return node.value
    if node.op == "var":
        return point[node.value]
    first = value(node.args[0], point)
    if node.op in ("if", "and", "or", "not"):
        assert first in (0, 1)
    if node.op == "if":
        return value(node.args[1 if first else 2], point)
    if node.op == "and":
        return first and value(node.args[1], point)
    if node.op == "or":
        return first or value(node.args[1], point)
    if node.op == "table":
        assert first == int(first) and first >= 0
        return node.value[int(first)]
    return OPERATIONS[node.op](first, *(value(arg, point) for arg in node.args[1:]))


def first_mode(problem):
    return {variable.name: variable.initial[0] for variable in problem.discrete}


def decide(problem, state):
    """The variables that the controller sets in a state."""
    controller = problem.controller
    network = controller.networks[int(value(controller.select, state))]
    scores = network.evaluate([value(node, state) for node in controller.inputs])
    if controller.choose is None:
        return dict(zip(controller.outputs, scores.tolist(), strict=True))
    if controller.costs:
        scores = scores + [value(cost, state) for cost in controller.costs]
    return {OUTPUT: int(getattr(np, controller.choose)(scores))}


def advance(problem, point):
    variables, nodes = problem.state + problem.discrete, problem.next + problem.next_discrete
    return {variable.name: value(node, point) for variable, node in zip(variables, nodes, strict=True)}


def linear(inputs, outputs):
    return Network((Layer(np.ones((outputs, inputs)), np.zeros(outputs)),), "linear")


def build(networks=None, overrides=None, **sections):
    """A one-variable problem, with the given sections added or replaced; None removes one."""
    document = {"state": {"x": [-1, 1]}, "next": {"x": "x"}, "property": {"avoid": "x > 2"}, **sections}
    document = {key: section for key, section in document.items() if section is not None}
    return build_problem(document, networks=networks, parameters=overrides, file="plant.toml")


def steered(controller=None, networks=None, **sections):
    """The same under a controller with the actions -1, 0 and 1."""
    table = {"inputs": ["x"], "choose": "argmax", "actions": {"u": [-1, 0, 1]}, **(controller or {})}
    return build(networks or linear(1, 3), **{"controller": table, "next": {"x": "x + u"}, **sections})


def refusal(make, *args, **sections):
    """The message, which must name the file and offer a remedy."""
    with pytest.raises(ProblemError) as caught:
        make(*args, **sections)
    assert caught.value.file and caught.value.remedy
    return str(caught.value)
