"""One question at a time. These share the atlas of the run that was last asked about; to work with several
runs at once, keep an `Atlas` for each."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from partition.arrays import Ids
from reach.io.files import PathName
from reach.queries.cells.atlas import Atlas
from reach.queries.exports import Export, write_export
from reach.queries.frames.atlas import FrameAtlas
from reach.queries.results import Overlap, Predecessors, Successors
from reach.queries.values import Values
from reach.runs.certificate import by_kind
from reach.runs.run import Run

if TYPE_CHECKING:
    from reach.queries.pipes.atlas import PipeAtlas


def _pipe_atlas(run: Run, descend: bool) -> PipeAtlas:
    from reach.queries.pipes.atlas import PipeAtlas  # A run of cells has no use for its kernels.

    return PipeAtlas(run, descend)


ATLASES: dict[str, Callable[[Run, bool], Atlas | PipeAtlas]] = {
    "cells": Atlas,
    "flowpipes": _pipe_atlas,
    "frames": FrameAtlas,
}


def atlas_of(run: Run, descend: bool = False) -> Atlas | PipeAtlas:
    """What answers questions about a run with this kind of certificate. Every view and route asks here."""
    return by_kind(ATLASES, run.certificate, "queried")(run, descend)


_atlas = functools.lru_cache(maxsize=1)(atlas_of)


def successors(run: Run, at: Values | None = None, cell: int | None = None) -> Successors:
    """The actions, images and successors of the cell at a point, or with an id; or its pipe's sets."""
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
    """The cells that a shape meets, or whose pipes it meets, touching included."""
    return _atlas(run).overlap(wkt, mode, axes, offset, limit)


def reachable(run: Run, step: int) -> Ids:
    """The ids of the cells in R_step."""
    return _atlas(run).reachable(step)


def export(run: Run, path: PathName, step: int | None = None, proved: bool = False) -> Export:
    """Write the grid, R_step, the proved region or the pipes, in the format that the extension picks."""
    return write_export(_atlas(run), path, step, proved)
