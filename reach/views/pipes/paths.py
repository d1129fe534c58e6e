"""Simulated trajectories and the witness as lines, between the samples too.

A path is (points, continuous variables and then the time), and NaN once its run is over.
"""

from __future__ import annotations

import numpy as np

from partition.arrays import Floats
from reach.model.problem import Problem
from reach.model.simulator import Simulator, Status, as_rows
from reach.queries.playback import given_in
from reach.queries.results import Cell
from reach.runs.run import Witness

MOST_PATHS = 20
_MOST_STEPS, _MOST_POINTS = 20_000, 1000
_SIGNAL_PARTS = 8


def simulated(problem: Problem, count: int, steps: int, seed: int, cell: Cell | None = None) -> list[Floats]:
    """Paths under random disturbances, from the starts or one cell of them. A third are from corners."""
    simulator, random, dims = Simulator(problem, 1e-7), np.random.default_rng(seed), len(problem.state)
    states = simulator.starts(count := min(count, MOST_PATHS), random)
    lower, upper = (
        np.array([cell.lower, cell.upper]) if cell else np.array([v.initial for v in problem.state]).T
    )
    if cell:
        states[:, :dims], states[:, dims:] = (
            random.uniform(lower, upper, (count, dims)),
            [*cell.mode.values()],
        )
    corners = np.hstack([np.where(random.random((count, dims)) < 0.5, lower, upper), states[:, dims:]])
    moved = (np.arange(count) % 3 == 0) & simulator.meets_where(corners)
    states[moved] = corners[moved]
    states = states[simulator.meets_where(states)]
    parts, count = [states[:, None, :dims].copy()], len(states)
    for _ in range(min(steps, _MOST_STEPS)):
        if (over := simulator.status(states) != Status.RUNNING).all():
            break
        control, choices = simulator.control(states), random.choice(simulator.choices, count)
        shares = random.random((count, _SIGNAL_PARTS, len(problem.disturbances)))
        signals = simulator.disturbances(states, control, choices, shares)
        varies = any(d.always for d in problem.disturbances)
        states, _, inner = simulator.move(
            states, control, choices, signals if varies else signals[:, 0], True
        )
        states[over, :dims], inner[over] = np.nan, np.nan
        parts += [_few(inner, steps), states[:, None, :dims].copy()]
    return [_timed(problem, path, len(parts) // 2) for path in np.concatenate(parts, axis=1)]


def witnessed(problem: Problem, witness: Witness) -> Floats:
    simulator, dims = Simulator(problem, 1e-7), len(problem.state)
    states = as_rows(simulator.names, witness.states)
    inner = simulator.move(states[:-1], *given_in(simulator, witness), path=True)[2]
    steps = np.concatenate([states[:-1, None, :dims], _few(inner, witness.steps)], axis=1)
    return _timed(problem, np.vstack([steps.reshape(-1, dims), states[-1:, :dims]]), witness.steps)


def line(problem: Problem, path: Floats, columns: tuple[int, int]) -> Floats:
    """A path on two axes, with a row of NaN wherever a periodic one wraps."""
    points, jumps = path[:, columns], np.zeros(len(path) - 1, np.bool_)
    for k, variable in enumerate(problem.state):
        if variable.periodic and k in columns:
            jumps |= np.abs(np.diff(path[:, k])) > (variable.upper - variable.lower) / 2
    return np.insert(points, np.flatnonzero(jumps) + 1, np.nan, axis=0)


def _few(inner: Floats, steps: int) -> Floats:
    """Evenly spaced moments of each period: fewer, the more periods there are."""
    parts = inner.shape[1] + 1
    stride = next((k for k in range(1, parts) if parts % k == 0 and steps * parts <= k * _MOST_POINTS), parts)
    return inner[:, stride - 1 :: stride]


def _timed(problem: Problem, path: Floats, steps: int) -> Floats:
    times = np.linspace(0, steps * (problem.flow.period if problem.flow else 1), len(path))
    return np.column_stack([path, times])
