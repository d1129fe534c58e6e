"""Value iteration on a rectangular grid, with multilinear interpolation between its points."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from partition.arrays import Bools, Floats

Outcome = tuple[Floats | float, Floats]
"""A probability, for all states or for each, and the states (points, dimensions) that follow with it."""


@dataclass(frozen=True, eq=False)
class Process:
    """A Markov decision process, undiscounted, whose state is a discrete mode and a point in a grid's box."""

    axes: tuple[Floats, ...]
    """The grid's coordinates on each axis, increasing."""
    rewards: Floats
    """(modes, points, actions), with the points in the order of `grid_points`."""
    outcomes: Callable[[Floats, int], Iterable[Outcome]]
    """Where an action takes these states. Whatever probability is missing ends the run."""
    next_mode: tuple[int, ...]
    """The mode that each action leads to."""


def grid_points(axes: Sequence[Floats]) -> Floats:
    """Every point of the grid, (points, dimensions); the last axis varies fastest."""
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def interpolation(axes: Sequence[Floats], states: Floats) -> sparse.csr_array:
    """The matrix that takes values at the grid's points to values at `states`, held constant outside."""
    count, points = len(states), 1
    columns, weights = np.zeros((1, count), np.intp), np.ones((1, count))  # A row for each corner.
    for axis, x in zip(axes, states.T, strict=True):
        index = np.clip(np.searchsorted(axis, x, side="right") - 1, 0, len(axis) - 2)
        upper = np.clip((x - axis[index]) / (axis[index + 1] - axis[index]), 0, 1)
        columns = (columns[:, None] * len(axis) + [index, index + 1]).reshape(-1, count)
        weights, points = (weights[:, None] * [1 - upper, upper]).reshape(-1, count), points * len(axis)
    rows = np.tile(np.arange(count), len(columns))
    return sparse.csr_array((weights.ravel(), (rows, columns.ravel())), shape=(count, points))


def action_values(process: Process, tolerance: float = 1e-9, max_passes: int = 10_000) -> Floats:
    """The Q-values, (modes, points, actions), once no state's value moves by more than `tolerance`."""
    points = grid_points(process.axes)
    transitions = [
        sum(
            sparse.diags_array(probability * np.ones(len(points))) @ interpolation(process.axes, states)
            for probability, states in process.outcomes(points, action)
        )
        for action in range(len(process.next_mode))
    ]
    values = np.zeros(process.rewards.shape[:2])
    for _ in range(max_passes):
        future = [step @ values[mode] for step, mode in zip(transitions, process.next_mode, strict=True)]
        table = process.rewards + np.stack(future, axis=-1)
        previous, values = values, table.max(axis=-1)
        if np.abs(values - previous).max() <= tolerance:
            return table
    raise ArithmeticError(
        f"value iteration has not settled after {max_passes} passes: some trajectory never ends"
    )


def demote(table: Floats, barred: Bools) -> Floats:
    """The table with each barred action at least one unit of reward below the best that is allowed."""
    best_allowed = np.where(barred, -np.inf, table).max(axis=-1, keepdims=True)
    return np.where(barred, np.minimum(table, best_allowed - 1), table)


def agreement(scores: Floats, table: Floats) -> tuple[float, float]:
    """The share of states at which the highest score picks a best action, and the mean absolute error.

    Actions whose Q-values differ by rounding alone are equally good.
    """
    picked = np.take_along_axis(table, scores.argmax(axis=-1)[..., None], axis=-1)[..., 0]
    return float(np.mean(picked >= table.max(axis=-1) - 1e-9)), float(np.abs(scores - table).mean())
