"""Geometry: k-d trees of cells over a box, the cells that cover an image, and their refinement.

Numba is loaded only by the compiled modules and the calls that need them; rtree and shapely only by a query.
"""

from partition.encoding import decode, encode
from partition.errors import PartitionError
from partition.forest import Cell
from partition.images import Images
from partition.index import OverlapIndex
from partition.queue import AxisCuts, RefinementQueue
from partition.refine import refine_self_loops
from partition.tree import Partition

__all__ = [
    "AxisCuts",
    "Cell",
    "Images",
    "OverlapIndex",
    "Partition",
    "PartitionError",
    "RefinementQueue",
    "decode",
    "encode",
    "refine_self_loops",
]
