"""A run: the problem, the partition, the verdict and its certificate, as plain data."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools, Floats, Ints
from reach.model.problem import Problem

Outcome = Literal["goal", "bad", "between", "domain", "ended", "horizon", "never", "open"]
"""How a witness finishes: in the goal; in the bad set at its last state, or between its last two; outside
the domain; at an `end` state; at step `within`; provably never; or not known (a long run)."""

NO_LABEL = -1


@dataclass(frozen=True)
class Enclosure:
    """Boxes that hold an exact loop. Row i is for step i; the state after the last step is the state of row
    `loop_start`. An entry of zero width is fixed, and the others are the unknowns of the existence test."""

    state_lower: list[list[float]]
    state_upper: list[list[float]]
    disturbance_lower: list[list[float]]
    disturbance_upper: list[list[float]]


@dataclass(frozen=True)
class Witness:
    """A concrete run. A finite one or a trap is the exact run from the first state under these disturbances;
    the later states are its nearest floats. A trap's last state lies in cells that carry a label."""

    kind: Literal["finite", "loop", "trap"]
    states: list[dict[str, float]]
    actions: list[dict[str, float]]
    disturbances: list[dict[str, float]]
    outputs: list[int]
    """The network output with the best score at each step; 0 where nothing is chosen."""
    outcome: Outcome
    loop_start: int | None = None
    enclosure: Enclosure | None = None
    moment: float | None = None
    """For the outcome `between`: the share of the last period at which the state is bad."""

    @property
    def steps(self) -> int:
        return len(self.states) - 1

    def to_json(self) -> dict[str, Any]:
        names = ("kind", "states", "actions", "disturbances", "loop_start", "outcome", "outputs", "moment")
        return {name: getattr(self, name) for name in names}


@dataclass(frozen=True)
class Obstacle:
    """What stands in the way of a verdict."""

    cause: Literal["network", "dynamics", "limits"]
    region: dict[str, tuple[float, float]]
    """The range of each variable over the cells that block the proof."""
    cells: int
    proved_share: float
    """The share of the initial set, by volume, that is proved all the same."""
    advice: str


@dataclass(frozen=True)
class Verdict:
    verdict: Literal["proved", "refuted", "unknown"]
    reason: str
    cells: int
    steps: int | None = None
    gap_met: bool | None = None
    witness: Witness | None = None
    seconds: float = 0.0
    obstacle: Obstacle | None = None
    self_loops: int | None = None
    """After the self-loop rule alone: how many cells are still their own successor."""

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {
            "witness": self.witness and self.witness.to_json(),
            "obstacle": self.obstacle and dict(vars(self.obstacle)),
        }


@dataclass(frozen=True, eq=False)
class Grid:
    """One k-d tree over the domain for each mode met. Arrays are indexed by node id, and a leaf is a cell."""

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


@dataclass(frozen=True, eq=False)
class Run:
    problem: Problem
    grid: Grid
    result: Verdict
    verifier: str = "native"
    """What found the action sets."""
    counters: dict[str, int] = field(default_factory=dict)
    """Where the refinement stood, so that a resumed run goes on in the same way."""

    @property
    def verdict(self) -> str:
        return self.result.verdict

    @property
    def reason(self) -> str:
        return self.result.reason

    @property
    def cells(self) -> int:
        return self.result.cells

    @property
    def steps(self) -> int | None:
        return self.result.steps

    @property
    def gap_met(self) -> bool | None:
        return self.result.gap_met

    @property
    def witness(self) -> Witness | None:
        return self.result.witness

    @property
    def seconds(self) -> float:
        return self.result.seconds

    def save(self, path: str | PathLike[str]) -> None:
        """Write this run as one file. A failed write leaves an earlier file whole."""
        from reach.runs.format import save_run  # The format imports these types.

        save_run(self, path)
