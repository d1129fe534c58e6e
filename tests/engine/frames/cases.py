"""Small systems whose truth is known by plain NumPy."""

from unittest import mock

import numpy as np

import reach
from reach.model.reader import build_problem
from tests.checker.by_hand import accepted, linear

TURN = np.array([[0.8, -0.5], [0.5, 0.8]])
CORNERS = np.array([[x, y] for x in (0.9, 1.1) for y in (-0.1, 0.1)])


def spiral(noise=0.0, domain=3.0, where=None, **claim):
    document = {
        "state": {"x": [-domain, domain], "y": [-domain, domain]},
        "disturbance": {"d": [-noise, noise]},
        "next": {"x": "0.8 * x - 0.5 * y", "y": "0.5 * x + 0.8 * y + d"},
        "initial": {"x": [0.9, 1.1], "y": [-0.1, 0.1]} | ({"where": where} if where else {}),
        "property": claim,
    }
    return build_problem(document)


def spiral_extremes(noise=0.0, steps=400):
    """The greatest |x| at each step. The system is linear, so corners and extreme pushes attain it."""
    rows = np.array([np.linalg.matrix_power(TURN, k)[0] for k in range(steps)])
    pushed = np.concatenate([[0], np.abs(rows[:-1, 1]).cumsum()])
    return np.abs(rows @ CORNERS.T).max(axis=1) + noise * pushed


SURFACE = np.array([1.0, 2.0, 1.0])


def relay(**claim):
    """A triple integrator that chatters across a slanted surface for ever."""
    document = {
        "state": {name: [-np.inf, np.inf] for name in "xva"},
        "controller": {"inputs": [*"xva"], "choose": "argmax", "actions": {"u": [-1, 1]}},
        "next": {"x": "x + 0.05 * v", "v": "v + 0.05 * a", "a": "a + 0.05 * u"},
        "initial": {name: [-0.1, 0.1] for name in "xva"},
        "property": claim,
    }
    return build_problem(document, networks=[linear([SURFACE, -SURFACE], [0, 0])])


def relay_runs(count=2000, steps=300):
    """(steps, runs, variables)."""
    states = [np.random.default_rng(0).uniform(-0.13, 0.13, (count, 3)).clip(-0.1, 0.1)]
    for _ in range(steps):
        x = states[-1]
        states.append(x + 0.05 * np.column_stack([x[:, 1], x[:, 2], np.where(x @ SURFACE > 0, -1, 1)]))
    return np.array(states)


def line(step, initial, domain=(-2, 2), **claim):
    return build_problem(
        {"state": {"x": list(domain)}, "next": {"x": step}, "initial": {"x": initial}, "property": claim}
    )


def decided(problem, verdict, **options):
    run = reach.verify(problem, **({"method": "frames", "max_rounds": 30, "max_cells": 100_000} | options))
    assert run.verdict == verdict, run.reason
    if verdict != "unknown":
        accepted(run)
    return run


def proved_in_a_fitted_frame(problem, **options):
    """These systems are so small that the identity might win the race."""
    with mock.patch("reach.engine.frames.candidates._SECOND", 1e-12):
        run = decided(problem, "proved", **options)
    assert not run.certificate.frame.is_identity
    return run
