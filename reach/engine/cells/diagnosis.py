"""Why a run ended with no verdict: where, through what, and how much was proved all the same."""

from typing import Literal

import numpy as np

from partition.arrays import Ids
from reach.bounds.affine import Boxes
from reach.engine.budget import Stopped
from reach.engine.space.space import Space
from reach.engine.space.survey import initial_parts, may_be_bad
from reach.runs.run import Obstacle

Cause = Literal["network", "dynamics", "limits"]

_PIECE = 1 << 18
_FINE = 1e-5
"""Once the cells in the way are this small a share of the domain, more splitting is not the answer."""

_ADVICE = {
    "network": "The network's choice is in doubt there: scores nearly tie, or a tolerance spans them.",
    "dynamics": "The property may hold there with no room to spare, or an equation may be undefined or jump. "
    "Try a smaller disturbance, a larger goal or a smaller initial set.",
}


def find_obstacle(space: Space, blocking: Ids, stop: Stopped) -> Obstacle:
    problem, partition = space.problem, space.partition
    region: dict[str, tuple[float, float]] = {}
    cause: Cause = "limits"
    if len(blocking):
        sample = blocking[:: len(blocking) // _PIECE + 1]
        for axis, variable in enumerate(problem.state):
            ends = partition.lower[blocking, axis].min(), partition.upper[blocking, axis].max()
            region[variable.name] = (float(ends[0]), float(ends[1]))
        modes = space.modes.table.rows[space.modes.of_tree[np.unique(partition.tree[blocking])]]
        for column, discrete in zip(modes.T, problem.discrete, strict=True):
            region[discrete.name] = (float(column.min()), float(column.max()))
        cause = _cause(space, sample, stuck=not stop.remedy)
    finer = "If the equations change fast, raise time.substeps." if problem.flow else ""
    advice = " ".join(filter(None, (_ADVICE.get(cause), stop.remedy, finer)))
    return Obstacle(cause, region, len(blocking), proved_share(space) if space.sound else 0.0, advice)


def proved_cells(space: Space) -> Ids:
    """The initial cells whose initial states all keep the property."""
    problem, cells = space.problem, space.initial_cells()
    kept = [cells[:0]]
    for piece in np.array_split(cells, len(cells) // _PIECE + 1):
        tests = space.stepper.tests(Boxes.of(*initial_parts(space, piece)), space.boxes(piece)[1])
        labels = space.labels[piece]
        most = 0 if problem.reach is None else np.inf if problem.within is None else problem.within
        settled = ((labels >= 0) & (labels <= most)) | (tests.lower[:, 1] == 1)
        kept.append(piece[settled & ~may_be_bad(tests)])
    return np.concatenate(kept)


def proved_share(space: Space) -> float:
    """The share of the initial set, by volume, in `proved_cells`."""
    cells = proved_cells(space)
    if space.problem.where is None:
        return min(_volume(space, cells) / len(space.initial_trees), 1.0)
    inside = cells[space.meets_where(cells).lower[:, 0] == 1]
    return min(_volume(space, inside) / (_volume(space, space.initial_cells()) or 1.0), 1.0)


def _volume(space: Space, cells: Ids) -> float:
    """Of the cells' parts in the initial box, whose own is 1."""
    low, high = space.initial_box
    wide, total = high > low, 0.0
    for piece in np.array_split(cells, len(cells) // _PIECE + 1):
        lower, upper = initial_parts(space, piece)
        total += float(((upper - lower)[:, wide] / (high - low)[wide]).prod(axis=1).sum())
    return total


def _cause(space: Space, cells: Ids, stuck: bool) -> Cause:
    partition = space.partition
    spans = np.maximum(partition.domain_upper - partition.domain_lower, 1e-300)
    sizes = ((partition.upper[cells] - partition.lower[cells]) / spans).max(axis=1)
    several = (np.bitwise_count(space.actions[cells]) > 1).mean()
    if several > 0.5 and (stuck or np.median(sizes) < _FINE**0.5):
        return "network"
    return "dynamics" if stuck or np.median(sizes) < _FINE else "limits"
