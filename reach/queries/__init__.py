"""Questions about a run, exports, simulation, and bounds on a network.

The functions here answer one question each, and share the atlas of the run that was last asked about. To
work with several runs at once, keep an `Atlas` for each.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any

from reach.files import PathName
from reach.queries.atlas import Atlas
from reach.queries.exports import Export, export_chunks, write_export
from reach.queries.grids import read_grid
from reach.queries.networks import OutputBounds, network_bounds
from reach.queries.playback import Replay, StepTable, replay
from reach.queries.results import (
    Cell,
    CellGraph,
    CellTable,
    Ids,
    Image,
    Overlap,
    PointSuccessors,
    Predecessors,
    Strip,
    Successors,
)
from reach.queries.simulation import Simulation, Trajectory, simulate
from reach.queries.values import Values
from reach.runs.run import Run

__all__ = [
    "Atlas",
    "Cell",
    "CellGraph",
    "CellTable",
    "Export",
    "Image",
    "OutputBounds",
    "Overlap",
    "PointSuccessors",
    "Predecessors",
    "Replay",
    "Simulation",
    "StepTable",
    "Strip",
    "Successors",
    "Trajectory",
    "export",
    "export_chunks",
    "network_bounds",
    "overlap",
    "predecessors",
    "reachable",
    "read_grid",
    "replay",
    "simulate",
    "successors",
    "write_export",
]

_atlas = functools.lru_cache(maxsize=1)(Atlas)


def successors(run: Run, at: Values | None = None, cell: int | None = None) -> Successors:
    """The actions, images and successors of the cell at a point, or with an id."""
    return _atlas(run).successors(at, cell)


def predecessors(run: Run, at: Values | None = None, cell: int | None = None) -> Predecessors:
    """The cells that have the cell at a point, or with an id, among their successors."""
    return _atlas(run).predecessors(at, cell)


def overlap(
    run: Run,
    wkt: Any,
    mode: Values | None = None,
    axes: Sequence[str | int] | str | None = None,
    offset: int = 0,
    limit: int | None = None,
) -> Overlap:
    """The cells that a shape meets, touching included."""
    return _atlas(run).overlap(wkt, mode, axes, offset, limit)


def reachable(run: Run, step: int) -> Ids:
    """The ids of the cells in R_step."""
    return _atlas(run).reachable(step)


def export(run: Run, path: PathName, step: int | None = None, proved: bool = False) -> Export:
    """Write the grid, R_step or the proved region, in the format that the extension picks."""
    return write_export(_atlas(run), path, step, proved)
