"""What the queries return."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic_core import to_jsonable_python

import partition
from partition.arrays import Bools, Floats, Ids, Ints
from reach.manners import Tabular
from reach.model.problem import Problem

Named = dict[str, float]

STATUSES = ("proved", "refuted", "undecided", "empty")
"""What became of a cell of starts: all keep the property, all break it, it is not known, or it holds none."""


def as_json(value: object) -> Any:
    """Maps and lists in place of dataclasses and tuples, and None for a number that JSON cannot hold."""
    return to_jsonable_python(value, inf_nan_mode="null")


class Fields:
    """A dataclass whose JSON is its fields."""

    __slots__ = ()

    def to_json(self) -> dict[str, Any]:
        return as_json(self)


@dataclass(frozen=True)
class Cell(partition.Cell):
    """A closed box of the continuous state, in one mode."""

    mode: dict[str, int]

    def to_json(self) -> dict[str, Any]:
        """By hand: a reply may hold thousands of cells, and `as_json` takes five times as long."""
        return {"id": self.id, "lower": list(self.lower), "upper": list(self.upper), "mode": dict(self.mode)}


@dataclass(frozen=True, slots=True)
class Strip(Fields):
    """The states with low <= weights[0] * x[axes[0]] + weights[1] * x[axes[1]] <= high."""

    axes: tuple[int, int]
    weights: tuple[float, float]
    low: float
    high: float


@dataclass(frozen=True, slots=True)
class Image(Fields):
    """A box cut by strips. It holds every next state of a cell under one network output and one choice."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    strips: tuple[Strip, ...]
    polygon: tuple[tuple[float, float], ...]
    """The outline on the first two axes, for display: anticlockwise, not closed; empty with one axis."""
    mode: dict[str, int] | None
    """None if the image is in no cell and its mode is not one row of whole numbers."""
    output: int
    action: Named
    """Empty if it varies over the cell: under a continuous controller, or across a rule's edge."""
    choices: Named


@dataclass(frozen=True, slots=True)
class Successors:
    cell: Cell
    actions: tuple[Named, ...]
    """Every action that may be issued in the cell. For a continuous one, the least and the greatest."""
    successors: tuple[Cell, ...]
    reaches_goal: bool
    """Whether a next state may be in the goal, or the whole cell is."""
    images: tuple[Image, ...]
    steps: int | None
    """The run's bound on the steps from this cell to the goal."""
    failures: tuple[str, ...]
    """How the next step may break the property: "bad", "domain", "ended", "undefined"."""

    @property
    def may_fail(self) -> bool:
        return bool(self.failures)

    def to_json(self) -> dict[str, Any]:
        names = ("actions", "reaches_goal", "images", "steps", "may_fail", "failures")
        cells = {"cell": self.cell.to_json(), "successors": [cell.to_json() for cell in self.successors]}
        return cells | as_json({name: getattr(self, name) for name in names})


@dataclass(frozen=True)
class StepSet(Cell):
    """A box that holds the states reached from the starting cell `id`, at one step and in one mode."""

    step: int
    time: float

    def to_json(self) -> dict[str, Any]:
        return as_json(super().to_json() | {"step": self.step, "time": self.time})


@dataclass(frozen=True, slots=True)
class PipeSuccessors(Successors):
    """Of a starting cell. `actions` are those of its first step, `successors` are its sets from step 1 on,
    and `reaches_goal` is whether any set may meet the goal. It has no `images` or `failures`."""

    successors: tuple[StepSet, ...]
    status: str
    """One of STATUSES."""
    outcome: str
    """How it ended: a clause that follows "its pipe"."""

    @property
    def may_fail(self) -> bool:
        return self.status in ("refuted", "undecided")

    def to_json(self) -> dict[str, Any]:
        return Successors.to_json(self) | {"status": self.status, "outcome": self.outcome}


@dataclass(frozen=True)
class Predecessors:
    cell: Cell
    predecessors: tuple[Cell, ...]

    def to_json(self) -> dict[str, Any]:
        return {"cell": self.cell.to_json(), "predecessors": [cell.to_json() for cell in self.predecessors]}


@dataclass(frozen=True)
class Overlap:
    """One page of the cells that meet a shape, by ascending id."""

    cells: tuple[Cell, ...]
    total: int
    offset: int

    def to_json(self) -> dict[str, Any]:
        return {"cells": [cell.to_json() for cell in self.cells], "total": self.total, "offset": self.offset}


class PointSuccessors(NamedTuple):
    """Point k is in cells[k], whose successors are successors[offsets[k] : offsets[k + 1]], ascending."""

    cells: Ids
    """-1 for a point outside the domain, which has no successors."""
    offsets: Ints
    successors: Ids
    reaches_goal: Bools

    def to_json(self) -> dict[str, Any]:
        return {name: array.tolist() for name, array in self._asdict().items()}


class _OfProblem(Tabular):
    """A table that knows its variables. The problem is in a slot, so that `vars` gives the arrays alone."""

    __slots__ = ("_problem",)

    @property
    def problem(self) -> Problem | None:
        """None for a table that was made by hand, copied or pickled."""
        return getattr(self, "_problem", None)

    def of(self, problem: Problem) -> Self:
        object.__setattr__(self, "_problem", problem)
        return self

    def __getstate__(self) -> dict[str, Any]:
        return vars(self)


@dataclass(frozen=True, eq=False)
class CellTable(_OfProblem):
    """Cells as flat arrays, one row for each, by ascending id."""

    ids: Ids
    lower: Floats = field(repr=False)
    upper: Floats = field(repr=False)
    modes: Ints = field(repr=False)
    """(cells, discrete variables)."""
    actions: NDArray[np.unsignedinteger[Any]] = field(repr=False)
    """Bit i is set if network output i may score best, before any rule. 0 where trajectories end."""
    steps: Ids = field(repr=False)
    """A bound on the steps to the goal, or -1."""
    blocking: Bools = field(repr=False)
    """Whether the cell stood in the way when the run stopped."""
    proved: Bools = field(repr=False)
    """Whether the cell holds initial states, and every trajectory from those keeps the property."""

    def __len__(self) -> int:
        return len(self.ids)

    def to_json(self) -> dict[str, Any]:
        return {name: array.tolist() for name, array in vars(self).items()}


@dataclass(frozen=True, eq=False)
class StartTable(_OfProblem):
    """The cells of a flowpipe run as flat arrays, by ascending id. Those that CellTable has mean the same."""

    ids: Ids
    lower: Floats = field(repr=False)
    upper: Floats = field(repr=False)
    modes: Ints = field(repr=False)
    steps: Ids = field(repr=False)
    blocking: Bools = field(repr=False)
    proved: Bools = field(repr=False)
    status: NDArray[np.str_] = field(repr=False)
    """One of STATUSES."""

    def __len__(self) -> int:
        return len(self.ids)

    def to_json(self) -> dict[str, Any]:
        return as_json({name: array.tolist() for name, array in vars(self).items()})


@dataclass(frozen=True, eq=False)
class CellGraph(Tabular):
    """The successors of the cell with id i are indices[indptr[i] : indptr[i + 1]], ascending.

    Every array but `ids` and `indices` is indexed by id. An id that has been split has an empty row.
    """

    ids: Ids
    indptr: Ints = field(repr=False)
    indices: Ids = field(repr=False)
    reaches_goal: Bools = field(repr=False)
    may_fail: Bools = field(repr=False)
    unexplored: Bools = field(repr=False)
    """Whether the cell also has successors in a mode that the run never met, which the graph leaves out."""
