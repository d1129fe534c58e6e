"""What the certificates share: a k-d tree for each of some modes, with values on its nodes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Floats, Ids, Ints
from reach.model.problem import Problem
from reach.runs.records import array_from_plain, array_to_plain, field, require, within

NO_LABEL = -1

TREE_TYPES: dict[str, tuple[str, ...]] = {
    "modes": ("<i8",),
    "roots": ("<i4",),
    "child": ("<i4",),
    "axis": ("|i1",),
    "cut": ("<f8",),
}


@dataclass(frozen=True, eq=False)
class Trees:
    """Arrays are indexed by node id, and a leaf is a cell. A subclass adds flags and labels."""

    kind: ClassVar[str]
    key: ClassVar[str] = "certificate"
    """What errors call it."""
    types: ClassVar[dict[str, tuple[str, ...]]] = TREE_TYPES
    """The stored types that each array may have."""

    modes: Ints
    """(trees, discrete variables): the mode of each tree. Without discrete state, the shape is (1, 0)."""
    roots: NDArray[np.int32]
    """(trees,): the node that covers the whole box."""
    child: NDArray[np.int32]
    """The lower half of a node, or -1 for a cell. The upper half has the next id."""
    axis: NDArray[np.int8]
    cut: Floats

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
        return {n: array_to_plain(np.asarray(getattr(self, n)), types) for n, types in self.types.items()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any], problem: Problem) -> Self:
        key = cls.key
        arrays = {
            n: array_from_plain(field(plain, n, dict), types, f"{key}.{n}") for n, types in cls.types.items()
        }
        self = cls(**arrays)
        nodes, trees = self.child.size, self.roots.size
        shapes = {"modes": (trees, len(problem.discrete)), "roots": (trees,)}
        for name, array in arrays.items():
            shape = shapes.get(name, (nodes,))
            require(array.shape == shape, f"{key}.{name}", f"expected the shape {shape}")
        require(within(self.roots, 0, nodes - 1), f"{key}.roots", "a root is not a node")
        require(within(self.child, -1, max(nodes - 2, -1)), f"{key}.child", "a child is not a node")
        inner = self.child >= 0
        # With children after their parents, every descent of the tree ends, whoever wrote the file.
        backward = self.child <= np.arange(nodes, dtype=np.int32)
        require(not (inner & backward).any(), f"{key}.child", "a child comes before its parent")
        stray = (self.axis < 0) | (self.axis >= len(problem.state))
        require(not (inner & stray).any(), f"{key}.axis", "a cut is along no variable")
        require(not (inner & ~np.isfinite(self.cut)).any(), f"{key}.cut", "a cut is not a finite number")
        for name, array in arrays.items():
            if array.dtype == bool:
                require(within(array.view(np.uint8), 0, 1), f"{key}.{name}", "expected bytes of 0 or 1")
            elif name not in TREE_TYPES:
                require(array.min(initial=0) >= NO_LABEL, f"{key}.{name}", f"a label is below {NO_LABEL}")
        for variable, values in zip(problem.discrete, self.modes.T, strict=True):
            require(within(values, variable.lower, variable.upper), f"{key}.modes", "a mode is out of range")
        return self
