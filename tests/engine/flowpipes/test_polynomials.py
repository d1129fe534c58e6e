"""Pipes of polynomials, the engine's and the checker's, against 60 digits."""

from dataclasses import replace
from itertools import combinations_with_replacement, product

import mpmath
import numpy as np
import pytest

import reach
from reach.checker.pipes.pipe import Pipes, Starts
from reach.checker.step.system import System
from reach.engine.flowpipes.pipe import Carrier
from reach.engine.flowpipes.starts import partition_of
from reach.runs.pipes import CURVED
from tests.checker.by_hand import accepted, linear, rejected, with_result

STEPS = [
    ("x * y", "y"),
    ("x ** 2 * y ** 3", "x * x - y"),
    ("sin(x)", "cos(x + y)"),
    ("cos(3 * x + 0.7)", "sin(y - 1) * x"),
    ("1 / (x + 1)", "x / (y - 2)"),
    ("exp(x)", "exp(-2 * y) * sin(x)"),
    ("x + 0.3 * y", "y - 0.3 * sin(x) / (2 + cos(x * y)) + 0.1 * tanh(x) * sqrt(2 + y)"),
]
EXACT = {name: getattr(mpmath, name) for name in ("sin", "cos", "exp", "tanh", "sqrt")}
SIDES = np.array([*product([-1, -0.5, 0, 0.75, 1], repeat=2)])
POWERS = [factors for d in range(1, 5) for factors in combinations_with_replacement(range(2), d)]


def mapping(step, lower, upper, within, **more):
    document = {
        "state": {name: [-np.inf, np.inf] for name in "xy"},
        "next": dict(zip("xy", step, strict=True)),
        "initial": {name: [low, high] for name, low, high in zip("xy", lower, upper, strict=True)},
        "property": {"avoid": "x > 1e9", "within": within},
    }
    return reach.build_problem(document | more)


def by_engine(problem, lower, upper):
    """For each step: the centres, the generators and the errors."""
    tube = Carrier(problem).tube(lower, upper, (), CURVED)
    return list(zip(tube.centres, tube.generators, tube.errors, strict=True))


def by_checker(problem, lower, upper):
    starts = Starts(lower[:, None], upper[:, None], np.zeros((0, 1)), np.array([9]), np.array([CURVED]))
    states = [now.state for now in Pipes(System(problem, True), starts, 0, False)]
    return [(x.body[:, 0, 0], x.body[:, 1:, 0], x.slack[:, 0]) for x in states]


def misses(pipe, step):
    """(steps, points, variables): each exact state's distance from the polynomial, over its allowance."""
    found = []
    with mpmath.workdps(60):
        for sides in SIDES:
            products = [mpmath.mpf(np.prod(sides[list(factors)])) for factors in POWERS]
            state = [mpmath.mpf(c) + mpmath.fdot(g[:2], sides) for c, g in zip(*pipe[0][:2], strict=True)]
            for centres, generators, errors in pipe[1:]:
                state = [eval(text, EXACT, dict(zip("xy", state, strict=True))) for text in step]
                for x, centre, terms, error in zip(state, centres, generators, errors, strict=True):
                    off = abs(x - centre - mpmath.fdot(terms[: len(POWERS)], products))
                    found.append(float(off / (np.abs(terms[len(POWERS) :]).sum() + error + 1e-300)))
    return np.reshape(found, (len(SIDES), -1, 2)).swapaxes(0, 1)


@pytest.mark.parametrize("carry", [by_engine, by_checker])
@pytest.mark.parametrize("radius", [0.25, 2.0**-4, 2.0**-20])
@pytest.mark.parametrize("step", STEPS)
def test_each_state_is_its_polynomial_to_within_the_other_symbols(step, radius, carry):
    lower, upper = np.array([0.5, -0.375]) - radius, np.array([0.5, -0.375]) + radius
    pipe = carry(mapping(step, lower, upper, 3), lower, upper)
    assert len(pipe) == 4 and misses(pipe, step).max() <= 1


@pytest.mark.parametrize("carry", [by_engine, by_checker])
@pytest.mark.parametrize("text", ["sin(x - 0.5)", "exp(x)", "1 / (x + 3)", "(x - 0.5) ** 2 * (x - 0.5) ** 3"])
def test_a_remainder_is_nearly_attained(text, carry):
    lower, upper = np.array([0.375, 0.0]), np.array([0.625, 1.0])
    assert (
        0.8
        < misses(carry(mapping((text, "y"), lower, upper, 1), lower, upper), (text, "y"))[0, :, 0].max()
        <= 1
    )


def swing(limit):
    """A pendulum with no friction, in which plain forms soon lose their way. The network gives a sign."""
    document = {
        "state": {"x": {"range": [-np.pi, np.pi], "periodic": True}, "y": [-8, 8]},
        "controller": {"inputs": ["y"], "choose": "argmax", "actions": {"u": [-1, 1]}},
        "let": {"w": "y - 0.2 * sin(x) + 0.001 * u"},
        "next": {"x": "x + 0.2 * w", "y": "w"},
        "initial": {"x": [1.6, 2.4], "y": [0.3, 0.5]},
        "property": {"avoid": f"abs(y) > {limit}", "within": 50},
    }
    return reach.build_problem(document, networks=[linear([[1], [-1]], [0, 0])])


def fastest(starts):
    (x, y), most = starts.T, 0
    for _ in range(50):
        y = y - 0.2 * np.sin(x) - 0.001 * np.sign(y)
        x, most = x + 0.2 * y, np.maximum(most, np.abs(y))
    return most


@pytest.fixture(scope="module")
def divided():
    return reach.verify(swing(1.8), undecided=0.1)


def test_they_are_chosen_where_they_help_and_divide_the_starts_truly(divided):
    pipes, share = divided.certificate, divided.result.share
    assert divided.verdict == "refuted" and (pipes.efforts[pipes.cells] & CURVED).any()
    assert share.proved > 0.3 and share.refuted > 0.2
    accepted(divided)
    starts = np.random.default_rng(0).uniform([1.6, 0.3], [2.4, 0.5], (5000, 2))
    cells, fails = partition_of(pipes, divided.problem).locate(starts), fastest(starts) > 1.8
    assert not fails[pipes.labels[cells] >= 0].any() and fails[pipes.broken[cells] >= 0].all()


def test_the_checker_takes_none_on_trust(divided):
    curved = replace(divided.certificate, efforts=np.full_like(divided.certificate.efforts, CURVED))
    false = replace(divided, problem=swing(1.7), certificate=curved)
    rejected(with_result(false, verdict="unknown", witness=None), "may be bad")
