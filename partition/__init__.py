"""Geometry: k-d trees of cells over a box, the cells that cover an image, and their refinement."""

from partition.errors import PartitionError
from partition.images import Images
from partition.queue import AxisCuts, RefinementQueue
from partition.tree import Cell, Partition

__all__ = ["AxisCuts", "Cell", "Images", "Partition", "PartitionError", "RefinementQueue"]
