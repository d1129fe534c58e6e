"""The certificate of the kind "frames": a closed set of cells in the coordinates y = M x."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from partition.arrays import Floats
from reach.model.problem import Discrete, Problem
from reach.runs.cells import Grid
from reach.runs.records import array_from_plain, array_to_plain, field, require

MAX_STAGES = 100_000
_FLOATS = ("<f8",)


@dataclass(frozen=True, eq=False)
class Frame:
    """The coordinates that cells live in: y = M x within a box, and a counter called the stage."""

    matrix: Floats
    """M, with a row for each axis. Every entry stands for its float64 value."""
    lower: Floats
    upper: Floats
    stages: int = 0
    """The last stage. The stage counts steps from 0, and then remains at this value."""
    trap: bool = False
    """The stage counts the steps in a row from inside the set of `stay`, and may not pass the last."""

    @property
    def is_identity(self) -> bool:
        return np.array_equal(self.matrix, np.eye(len(self.matrix)))

    @property
    def is_regular(self) -> bool:
        """Whether floats can invert the matrix well, whatever the units of its rows and columns."""
        with np.errstate(all="ignore"):
            scaled = self.matrix / np.abs(self.matrix).max(axis=0)
            scaled /= np.abs(scaled).max(axis=1, keepdims=True)
            return bool(np.isfinite(scaled).all() and np.linalg.cond(scaled) < 1e12)

    def counter(self, problem: Problem) -> Discrete | None:
        """The stage as one more discrete variable, under a name that is free. None if it is not needed."""
        items: list[Any] = [*problem.state, *problem.discrete, *problem.choices, *problem.disturbances]
        taken = {item.name for item in items} | set(problem.controller.outputs if problem.controller else ())
        name = "stage"
        while name in taken:
            name += "_"
        return Discrete(name, 0, self.stages, (0,)) if self.stages or self.trap else None


@dataclass(frozen=True, eq=False)
class Framed:
    """A grid over the frame's box, with a tree for each mode and stage. The stage is the last of a mode.

    The cells with a label hold the starts, at stage 0. From each of them, every next state is in the domain,
    is not bad, is inside the set of `stay` if it is at the last stage, and is in a cell with a label. The
    label is the stage, and no step is taken from one that has reached `within`.
    """

    kind: ClassVar[str] = "frames"
    version: ClassVar[int] = 2

    frame: Frame
    grid: Grid

    @property
    def cell_count(self) -> int:
        return self.grid.cell_count

    @property
    def mode_count(self) -> int:
        return self.grid.mode_count

    def to_plain(self) -> dict[str, Any]:
        frame = self.frame
        arrays = {n: array_to_plain(getattr(frame, n), _FLOATS) for n in ("matrix", "lower", "upper")}
        return arrays | {"stages": frame.stages, "trap": frame.trap, "grid": self.grid.to_plain()}

    @classmethod
    def from_plain(cls, plain: dict[str, Any], problem: Problem) -> Framed:
        dims, arrays = len(problem.state), []
        for name, shape in (("matrix", (dims, dims)), ("lower", (dims,)), ("upper", (dims,))):
            where = f"certificate.{name}"
            arrays.append(array := array_from_plain(field(plain, name, dict, "certificate"), _FLOATS, where))
            require(array.shape == shape, where, f"expected the shape {shape}")
            require(bool(np.isfinite(array).all()), where, "expected finite numbers")
        stages, trap = field(plain, "stages", int, "certificate"), field(plain, "trap", bool, "certificate")
        frame = Frame(arrays[0], arrays[1], arrays[2], stages, trap)
        require(bool((frame.lower <= frame.upper).all()), "certificate.lower", "it is above the upper end")
        require(0 <= stages <= MAX_STAGES, "certificate.stages", f"expected from 0 to {MAX_STAGES:,}")
        require(not trap or problem.stay is not None, "certificate.trap", "the problem has no 'stay'")
        if counter := frame.counter(problem):
            problem = replace(problem, discrete=(*problem.discrete, counter))
        return cls(frame, Grid.from_plain(field(plain, "grid", dict, "certificate"), problem))
