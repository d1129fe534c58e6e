"""Frames from simulated trajectories. Nothing here needs a proof: any regular matrix is sound."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from partition.arrays import Floats, Ints
from reach.engine.frames.trials import Batch
from reach.model.simulator import Simulator

_SAMPLES = 512
_NUDGE = 1e-4
_WORST_CONDITION = 1e5
_NEGLIGIBLE = 1e-8
_ALIKE = 50
_CHATTERING = 0.5
"""The least share of the steps at which a controller switches, if it keeps the state near one surface."""


class Fit(NamedTuple):
    matrix: Floats
    weights: Floats | None = None
    """How much a unit along each axis sways a controller that switches, now or at the next step."""


def fitted_frame(simulator: Simulator, batch: Batch, random: np.random.Generator) -> Fit | None:
    """Rows along which the loop's modes move independently, or None if there are none to be found.

    Under a controller that chatters, one row is the normal of the switching surface, and the modes are those
    of the motion along it. If it holds each action for a while, they are those of the motion under one
    action. Otherwise they are those of the closed loop's Jacobian.
    """
    dims, moving = simulator.dims, batch.moving
    if dims == 1 or not moving.any():
        return None
    scale = spread(batch.states[..., :dims].reshape(-1, dims))
    outputs = batch.decided[0][..., 0]
    switched = moving[1:] & (outputs[1:] != outputs[:-1]) & (simulator.problem.action_count > 1)
    step, run = np.nonzero(switched if switched.any() else moving)
    some = random.permutation(len(step))[:_SAMPLES]
    samples, switch = (simulator, batch, step[some], run[some], scale), None
    with np.errstate(all="ignore"):
        try:
            if switched.any():
                switch = _switch(*samples)
                rows = (
                    _sliding(switch) if switched.sum() > _CHATTERING * moving.sum() else _modes(switch.held)
                )
            else:
                rows = _smooth(*samples)
            rows /= np.linalg.norm(rows, axis=1, keepdims=True)
            if not np.linalg.cond(rows) < _WORST_CONDITION:
                return None
        except np.linalg.LinAlgError:
            return None
    rows = np.where(np.abs(rows) < _NEGLIGIBLE, 0.0, rows / scale)
    matrix = rows / np.take_along_axis(rows, np.abs(rows).argmax(axis=1)[:, None], axis=1) + 0.0
    if switch is None:
        return Fit(matrix)
    axes = np.linalg.inv(matrix * scale)
    now, later = (np.abs(switch.normals @ x).mean(axis=0) for x in (axes, switch.held @ axes - axes))
    return Fit(matrix, now + 2 * later)


def spread(points: Floats) -> Floats:
    """The range of each column, where it is finite. One that does not vary gets a small one."""
    points = np.where(np.isfinite(points), points, 0.0)
    return np.maximum(np.ptp(points, axis=0), 1e-6 * np.abs(points).max(axis=0).clip(1e-3))


def _smooth(simulator: Simulator, batch: Batch, step: Ints, run: Ints, scale: Floats) -> Floats:
    given = [part[step, run] for part in batch.decided[1:]]

    def after(x: Floats) -> Floats:
        return simulator.step(x, simulator.control(x), *given)[0][:, : len(scale)] / scale

    return _modes(np.median(_slopes(after, batch.states[step, run], scale), axis=0))


class _Switch(NamedTuple):
    """Between the pair of outputs that take turns the most, with each variable in units of its spread."""

    normals: Floats
    """Of the surface, at some crossings."""
    held: Floats
    """The Jacobian of a step there, with the action held."""
    kick: Floats
    """What the one action does that the other does not."""


def _switch(simulator: Simulator, batch: Batch, step: Ints, run: Ints, scale: Floats) -> _Switch:
    dims, outputs = len(scale), batch.decided[0][..., 0].astype(np.intp)
    turns = np.sort([outputs[step, run], outputs[step + 1, run]], axis=0)
    pairs, kind, counts = np.unique(turns, axis=1, return_inverse=True, return_counts=True)
    pair, kept = pairs[:, counts.argmax()], kind.ravel() == counts.argmax()
    step, run = step[kept], run[kept]
    given, states = [part[step, run] for part in batch.decided[1:]], batch.states[step, run]

    def after(x: Floats, output: int) -> Floats:
        return simulator.step(x, np.full((len(x), 1), float(output)), *given)[0][:, :dims] / scale

    def lead(x: Floats) -> Floats:
        return np.diff(simulator.scores(x)[:, pair])

    first, second = lead(states), lead(batch.states[step + 1, run])
    crossings = states.copy()
    share = np.nan_to_num(first / (first - second)).clip(0, 1)
    crossings[:, :dims] += share * (batch.states[step + 1, run] - states)[:, :dims]
    normals = _slopes(lead, crossings, scale)[:, 0]
    held = np.median(_slopes(lambda x: (after(x, pair[0]) + after(x, pair[1])) / 2, crossings, scale), axis=0)
    kick = np.median(after(crossings, pair[1]) - after(crossings, pair[0]), axis=0)
    return _Switch(np.nan_to_num(normals / np.linalg.norm(normals, axis=1, keepdims=True)), held, kick)


def _sliding(switch: _Switch) -> Floats:
    """The rows but the first do not feel the switch."""
    normal, unmoved = switch.normals.mean(axis=0), np.linalg.svd(switch.kick[None])[2][1:]
    along = np.linalg.inv(np.vstack([normal, unmoved]))[:, 1:]
    return np.vstack([normal, _modes(unmoved @ switch.held @ along) @ unmoved])


def _slopes(function: Callable[[Floats], Floats], states: Floats, scale: Floats) -> Floats:
    """(states, results, axes): central differences, by each axis in units of its scale."""
    nudges = _NUDGE * scale[:, None] * np.eye(len(scale), states.shape[1])
    columns = [function(states + nudge) - function(states - nudge) for nudge in nudges]
    return np.nan_to_num(np.stack(columns, axis=-1)) / (2 * _NUDGE)


def _modes(jacobian: Floats) -> Floats:
    """Real left eigenvectors; the two parts of a complex one, in which its mode turns in circles.

    Where modes nearly coincide, so do their eigenvectors. The nearest are then put together, and Schur's
    orthogonal vectors span each group.
    """
    values, vectors = np.linalg.eig(jacobian.T)
    rows = np.where(values.imag < 0, vectors.imag, vectors.real).T
    if np.linalg.cond(vectors) < _ALIKE:
        return rows
    from scipy.linalg import schur  # Slow to import, and seldom needed.

    places, groups = values.real + 1j * np.abs(values.imag), np.arange(len(values))
    apart = np.abs(places[:, None] - places)
    while len(set(groups)) > 1:
        i, j = divmod(int(np.where(groups[:, None] == groups, np.inf, apart).argmin()), len(groups))
        groups[groups == groups[j]] = groups[i]
        own = groups == groups[i]
        if values[own].imag.any() and not apart[np.ix_(own, own)].any():  # The two of a pair are no group.
            continue
        first = schur(
            jacobian.T, sort=lambda x, y, own=own: own[np.abs(places - complex(x, abs(y))).argmin()]
        )
        rows[own] = first[1].T[: own.sum()]
        if np.linalg.cond(rows / np.linalg.norm(rows, axis=1, keepdims=True)) < _ALIKE:
            break
    return rows
