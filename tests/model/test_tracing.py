"""A traced function computes what it does on floats, and the problem holds only text."""

import functools
import math
from math import atan2

import numpy as np
import pytest

import reach
from reach.model.points import PointFunction
from tests.model.stepping import linear

A = np.array([[0.9, -0.2], [0.1, 0.8]])
BASE = {"state": {"p": [-2, 2], "v": [-2, 2]}, "parameters": {"k": 1.5}, "property": {"avoid": "p > 1.9"}}


def problem_of(function, **more):
    return reach.build_problem(BASE | {"next": function} | more)


def filled_in(x):
    change = np.zeros(2)
    change[0] = x[1]
    change[1] -= math.sin(x[0]) * max(x[0], 0.2, -x[1]) + atan2(x[1], x[0])
    change *= 0.1
    return x + change


def mass_matrix(state):
    p, v = state
    mass = np.array([[2, np.cos(p - v), 0], [np.cos(p - v), 1, v / 9], [0, 0.1, 3]])
    force = np.array([np.sin(p), -(v**2), 1])
    return (np.linalg.solve(mass, force) + np.linalg.inv(mass)[0] * np.linalg.det(mass))[:2]


def many_substeps(state):
    for _ in range(25):
        state = state + 0.01 * np.stack([state[1], -np.sin(state[0]) * state[1]])
    return state


def in_place(x):
    np.clip(x, -1, 1, out=x)
    gains = np.zeros((2, 2))
    np.fill_diagonal(gains, 2)
    np.ravel(gains)[1] = 0.5
    np.copyto(gains[1], x)
    return gains @ x


class Plant:
    gain = 0.5

    def step(self, state, scale=2.0):
        return np.clip(
            np.asarray(state, dtype=np.float32 if state.dtype == object else float) * scale,
            [-1, -np.inf],
            self.gain,
        )


FUNCTIONS = [
    filled_in,
    mass_matrix,
    many_substeps,
    Plant().step,
    functools.partial(Plant().step, scale=3),
    lambda x: A @ x + x @ A - A.dot(x) * np.dot(x, x),
    lambda x: np.tanh(x) / np.linalg.norm(x) + np.linalg.norm(x, 1) - np.linalg.norm(x, np.inf),
    lambda x: np.where((x > 0) & ~(x >= 1) | (x < -1.5), x**2, -x),
    lambda x: [x.sum() - x.max() + np.mean(x), np.min(x) * np.prod(x) + sum(x)],
    lambda x: [np.any(x > 1), np.all(x > 0)],
    in_place,
    lambda x: np.concatenate([x[::-1], [1.0]])[:2] - np.cross(np.append(x, 1), [1, 2, 3])[1:],
    lambda x: np.maximum(np.array([x[0], 0.3]), 0) + np.sin(np.array([1.0, x[1]])),
    lambda x: np.select([x > 1, x > 0], [1, x], -2) + np.zeros_like(x) + x.clip(0, 1),
    lambda x: np.linalg.inv(np.eye(2) * 2) @ np.diag(x) @ np.outer(x, x).T @ np.ones(2),
    lambda x: (x + np.pi) % (2 * np.pi) - x // 0.3 + np.ceil(x) * np.sign(x) + np.deg2rad(x),
    lambda x: np.arcsin(x / 2) + np.arccos(x / 3) * np.cosh(x) - np.log10(abs(x)) + np.expm1(x) + 2**-x,
    lambda p, v: (p - (v - p) / (v * p) ** 2, (-p) ** 2 - -(p**2) + (-2) ** 2 * (p < v) - np.hypot(p, v)),
    lambda p, v: (np.float64(2) * p + np.float32(0.25), np.where(np.logical_or(p > 1, v > 1), 3, 1e-7)),
]  # fmt: skip


@pytest.mark.parametrize("function", FUNCTIONS, ids=range(len(FUNCTIONS)))
def test_the_expressions_compute_what_the_function_does(function):
    problem, points = problem_of(function), np.random.default_rng(0).uniform(-2, 2, (40, 2))
    apart = (
        getattr(function, "__code__", None)
        and function.__code__.co_argcount == 2
        and function.__name__ != "step"
    )
    expected = np.array([function(*x) if apart else function(x.copy()) for x in points], float)
    assert PointFunction(problem.next, ["p", "v"])(points) == pytest.approx(expected, rel=1e-12, abs=1e-12)
    assert reach.build_problem(problem.document).next == problem.next


def test_it_gives_the_nodes_of_the_file_and_parameters_stay_free():
    def rates(t, state, u, k, d):
        return np.array([state[1], -k * np.sin(state[0]) + 8 * u[0] + d * np.cos(t)])

    document = BASE | {"time": {"period": 0.1}, "disturbance": {"d": [-1, 1]}}
    wiring = {"inputs": ["p", "v"], "outputs": ["u"]}
    text = {"p": "v", "v": "-k * sin(p) + 8 * u + d * cos(t)"}
    written, traced = (
        reach.build_problem(document | changes, networks=linear(2, 1))
        for changes in (
            {"controller": wiring, "derivative": text},
            {
                "controller": wiring | {"inputs": lambda x: x},
                "derivative": rates,
                "property": {"avoid": lambda p: p > 1.9},
            },
        )
    )
    assert traced.document == written.document
    assert reach.with_parameters(traced, {"k": 2}).flow != traced.flow == written.flow


def test_a_run_of_a_traced_problem_is_saved_and_checked(tmp_path):
    calls = []

    def step(p, v, n):
        calls.append(p)
        return {"p": 0.5 * p, "v": 0.5 * v + 0.1 * p, "n": 1 - n}

    problem = problem_of(step, discrete={"n": [0, 1]}, initial={"p": [0, 1]})
    reach.verify(problem).save(tmp_path / "traced.run")
    run = reach.load_run(tmp_path / "traced.run")
    assert run.verdict == "proved" and reach.check(run).valid and len(calls) == 1


def branching(p, v):
    if p > 0:
        return p, v
    return v, p


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (branching, r"next: in branching, line \d+, a Python `if`.* np\.where\(condition, a, b\)"),
        (lambda p, v: (0 < p < 1, v), r"\(a < x\) & \(x < b\)"),
        (lambda p, v: (float(p), v), "plain number"),
        (lambda p, v: (math.gamma(p), v), "plain number"),
        (lambda p, v: ([1, 2][p], v), "whole number"),
        (lambda p: (p[0], p[1]), "'p' is one number.*`state`"),
        (lambda x: np.cbrt(x), "np.cbrt has no expression"),
        (lambda x: x * np.nan, "the number nan"),
        (lambda x: x + np.random.normal(), "disturbance"),
        (lambda p, v: (math.log(p, 2), v), "2 arguments"),
        (lambda x: None, "NoneType"),
        (lambda x: [*x, 1], "returns 3 values, for the variables p, v"),
        (lambda x: x[5], "IndexError"),
        (lambda stat: stat, "argument 'stat' is nothing in the problem. Did you mean 'state'"),
        (lambda x: np.linalg.solve(np.eye(7) * x[0], np.ones(7)), "up to 6 rows"),
    ],
)
def test_what_has_no_expression_is_refused_with_its_cause(function, words):
    with pytest.raises(reach.ProblemError, match=words):
        problem_of(function)
