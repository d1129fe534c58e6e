"""The certificate of the kind "flowpipes": a partition of the starts, with what became of each cell."""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools
from reach.runs.trees import TREE_TYPES, Trees

MAX_EFFORT = 4


@dataclass(frozen=True, eq=False)
class Pipes(Trees):
    """One k-d tree over the initial box for each initial mode. Cells are closed boxes.

    A cell's pipe is not stored: it follows from the problem, the cell and its effort.
    """

    kind: ClassVar[str] = "flowpipes"
    version: ClassVar[int] = 2
    types: ClassVar[dict[str, tuple[str, ...]]] = TREE_TYPES | {
        "labels": ("<i4",),
        "broken": ("<i4",),
        "efforts": ("|u1",),
        "blocking": ("|b1",),
    }

    labels: NDArray[np.int32]
    """NO_LABEL, or a step by which every trajectory from the cell is over and has kept the property: it is in
    the goal, or, with no goal, at an `end` or the horizon. A cell that holds no start has 0."""
    broken: NDArray[np.int32]
    """NO_LABEL, or a step by which every trajectory from the cell has broken the property."""
    efforts: NDArray[np.uint8]
    """From 0 to MAX_EFFORT: how finely its pipe was worked out, in time steps and in branches kept apart."""
    blocking: Bools
    """The cells whose pipes had settled nothing when the run stopped."""
