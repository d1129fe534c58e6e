# The public names. __init__.py reads this file, so they are listed nowhere else.

from . import values
from .cells.atlas import Atlas
from .exports import Export, export_chunks, write_export
from .frames.atlas import FrameAtlas, FrameCell, FrameTable
from .grids import read_grid
from .networks import OutputBounds, network_bounds
from .pipes.atlas import PipeAtlas
from .playback import Replay, StepTable, replay
from .results import (
    Cell,
    CellGraph,
    CellTable,
    Image,
    Overlap,
    PipeSuccessors,
    PointSuccessors,
    Predecessors,
    StartTable,
    StepSet,
    Strip,
    Successors,
)
from .shortcuts import atlas_of, export, overlap, predecessors, reachable, successors
from .simulation import Simulation, Trajectory, simulate

__all__ = [
    "Atlas", "Cell", "CellGraph", "CellTable", "Export", "FrameAtlas", "FrameCell", "FrameTable",
    "Image", "OutputBounds", "Overlap", "PipeAtlas",
    "PipeSuccessors", "PointSuccessors", "Predecessors", "Replay", "Simulation", "StartTable", "StepSet",
    "StepTable", "Strip", "Successors", "Trajectory", "atlas_of", "export", "export_chunks", "network_bounds",
    "overlap", "predecessors", "reachable", "read_grid", "replay", "simulate", "successors", "values",
    "write_export",
]  # fmt: skip
