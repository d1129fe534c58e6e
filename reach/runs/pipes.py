"""The certificate of the kind "flowpipes": a partition of the starts, with what became of each cell."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools, Floats
from reach.model.problem import Problem
from reach.runs import records
from reach.runs.trees import TREE_TYPES, Trees

MAX_EFFORT = 4
CURVED, SLICED = 8, 16
MAX_HAVENS = 4


def usable(efforts: NDArray[np.uint8]) -> NDArray[np.uint8]:
    """A file's efforts, with none above the most that is ever taken."""
    return np.minimum(efforts % CURVED, MAX_EFFORT) | efforts & (CURVED | SLICED)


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
    """From 0 to MAX_EFFORT: how finely its pipe was worked out, in time steps and in branches kept apart.
    CURVED is added if its sets were polynomials, and SLICED if long ones were cut in two on the way."""
    blocking: Bools
    """The cells whose pipes had settled nothing when the run stopped."""
    havens: Floats = field(default_factory=lambda: np.empty((0, 1)))
    """For a property with no end, boxes that then stand for the goal: see `reach.model.havens`. A row is the
    lower corner, the upper corner, and the steps within which all of the box returns."""

    def to_plain(self) -> dict[str, Any]:
        havens = {"havens": records.array_to_plain(self.havens, ("<f8",))} if len(self.havens) else {}
        return super().to_plain() | havens

    @classmethod
    def from_plain(cls, plain: dict[str, Any], problem: Problem) -> Pipes:
        pipes, where, dims = super().from_plain(plain, problem), f"{cls.key}.havens", len(problem.state)
        if "havens" not in plain:
            return pipes
        havens = records.array_from_plain(records.field(plain, "havens", dict), ("<f8",), where)
        fits = havens.shape[1:] == (2 * dims + 1,) and len(havens) <= MAX_HAVENS and np.isfinite(havens).all()
        fits = (
            fits
            and (havens[:, :dims] <= havens[:, dims:-1]).all()
            and records.within(havens[:, -1], 1, 2**30)
        )
        records.require(bool(fits), where, "expected a few boxes, each with a number of steps")
        return replace(pipes, havens=havens)
