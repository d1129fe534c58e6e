"""The certificate of the kind "cells": a partition of the domain, with a label on each cell."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools
from reach.runs.trees import NO_LABEL, TREE_TYPES, Trees

__all__ = ["NO_LABEL", "Grid"]


@dataclass(frozen=True, eq=False)
class Grid(Trees):
    """One k-d tree over the domain for each mode met."""

    kind: ClassVar[str] = "cells"
    version: ClassVar[int] = 1
    key: ClassVar[str] = "grid"
    types: ClassVar[dict[str, tuple[str, ...]]] = TREE_TYPES | {
        "actions": ("<u8", "<u4", "<u2", "|u1"),
        "labels": ("<i4",),
        "blocking": ("|b1",),
    }

    actions: NDArray[np.unsignedinteger[Any]]
    """Bit i is set if output i may have the best score somewhere in the node."""
    labels: NDArray[np.int32]
    """The certificate: NO_LABEL, or a number whose meaning depends on the claim. Cells are closed boxes.

    With `reach`, a rank. From each state of a cell of rank r that is not in the goal, every next state is
    not bad, and is in the goal or in a cell of lower rank; the cell's mode is no `end`. Rank 0 is all goal.

    With `avoid` alone, a time. From each state of a cell with a time t below `within` (any t if there is no
    horizon) whose mode is no `end`, every next state is not bad and is in a cell with a time of at most
    t + 1. A proof gives the initial cells time 0.

    Under a trap witness, 0 marks the trap: no state in it is in the goal, and every next state is in it.
    """
    blocking: Bools
    """The cells that stood in the way of a proof when the run stopped."""
