"""The certificate of the kind "cells": a partition of the domain, with a label on each cell."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools, Floats, Ids, Ints
from reach.model.problem import Problem
from reach.runs.records import array_from_plain, array_to_plain, field, require, within

NO_LABEL = -1

_ARRAY_TYPES = {
    "modes": ("<i8",),
    "roots": ("<i4",),
    "child": ("<i4",),
    "axis": ("|i1",),
    "cut": ("<f8",),
    "actions": ("<u8", "<u4", "<u2", "|u1"),
    "labels": ("<i4",),
    "blocking": ("|b1",),
}


@dataclass(frozen=True, eq=False)
class Grid:
    """One k-d tree over the domain for each mode met. Arrays are indexed by node id, and a leaf is a cell."""

    kind: ClassVar[str] = "cells"
    version: ClassVar[int] = 1

    modes: Ints
    """(trees, discrete variables): the mode of each tree. Without discrete state, the shape is (1, 0)."""
    roots: NDArray[np.int32]
    """(trees,): the node that covers the whole domain."""
    child: NDArray[np.int32]
    """The lower half of a node, or -1 for a cell. The upper half has the next id."""
    axis: NDArray[np.int8]
    cut: Floats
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

    @property
    def cells(self) -> Ids:
        """The ids of the leaves, ascending."""
        return np.flatnonzero(self.child < 0).astype(np.int32)

    @property
    def cell_count(self) -> int:
        return int(np.count_nonzero(self.child < 0))

    @property
    def mode_count(self) -> int:
        return len(self.roots)

    def to_plain(self) -> dict[str, Any]:
        return {n: array_to_plain(np.asarray(getattr(self, n)), types) for n, types in _ARRAY_TYPES.items()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any], problem: Problem) -> Grid:
        kinds = _ARRAY_TYPES.items()
        grid = cls(**{n: array_from_plain(field(plain, n, dict), types, f"grid.{n}") for n, types in kinds})
        nodes, trees = grid.child.size, grid.roots.size
        shapes = {"modes": (trees, len(problem.discrete)), "roots": (trees,)}
        for name in _ARRAY_TYPES:
            shape = shapes.get(name, (nodes,))
            require(getattr(grid, name).shape == shape, f"grid.{name}", f"expected the shape {shape}")
        require(within(grid.roots, 0, nodes - 1), "grid.roots", "a root is not a node")
        require(within(grid.child, -1, max(nodes - 2, -1)), "grid.child", "a child is not a node")
        inner = grid.child >= 0
        # With children after their parents, every descent of the tree ends, whoever wrote the file.
        backward = grid.child <= np.arange(nodes, dtype=np.int32)
        require(not (inner & backward).any(), "grid.child", "a child comes before its parent")
        stray = (grid.axis < 0) | (grid.axis >= len(problem.state))
        require(not (inner & stray).any(), "grid.axis", "a cut is along no variable")
        require(not (inner & ~np.isfinite(grid.cut)).any(), "grid.cut", "a cut is not a finite number")
        require(grid.labels.min(initial=0) >= NO_LABEL, "grid.labels", f"a label is below {NO_LABEL}")
        require(within(grid.blocking.view(np.uint8), 0, 1), "grid.blocking", "expected bytes of 0 or 1")
        for variable, values in zip(problem.discrete, grid.modes.T, strict=True):
            require(within(values, variable.lower, variable.upper), "grid.modes", "a mode is out of range")
        return grid
