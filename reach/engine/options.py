"""What a caller may ask of the engine, and what it reports while it works."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Literal, TypeAlias

from reach.errors import InputError
from reach.runs.run import Grid, Run, Witness

if TYPE_CHECKING:
    from reach.engine.method import Method, Turn

MethodChoice: TypeAlias = "str | Method | Callable[[], Method] | Turn | Sequence[MethodChoice]"


@dataclass(frozen=True)
class Options:
    time_limit: float = 900.0
    """Seconds, not counting the compilation of kernels."""
    max_cells: int = 30_000_000
    max_memory: int | None = None
    """Bytes for the whole process; by default, most of what is free."""
    max_modes: int = 250_000
    max_rounds: int | None = None
    """0 judges the starting partition as it is."""
    min_width: float | None = None
    """No side of a cell is split below this share of the domain: by default 1e-12, or 1e-4 for `refine`."""
    gap: float | None = None
    """Tighten a step bound to within this share of the slowest trajectory found; by default, modestly."""
    verifier: str = "native"
    exact_depth: int = 0
    """Split inside a cell, up to this often, until each action is ruled out or has a witness point."""
    cuts: Mapping[str, Sequence[float]] | None = None
    """Start every mode from the grid with these cut points, by variable."""
    grid: Grid | None = None
    """Start from these cells. Their actions and labels are not trusted."""
    resume: Run | None = None
    """Go on from a run of the same problem, with all that it has established."""
    split: Sequence[int] = ()
    """Cells of the starting partition to split before anything else."""
    checkpoint: str | PathLike[str] | None = None
    """Save the run here between rounds, every `checkpoint_seconds` at the most."""
    checkpoint_seconds: float = 10.0
    threads: int | None = None
    """By default NUMBA_NUM_THREADS, or else every core that may be used. Results do not depend on it."""
    scheduler: str | None = None
    """The address of a Dask scheduler, to use in place of threads."""
    seed: int = 0
    method: MethodChoice = "auto"
    """A name in `plan.METHODS`; a `Method`, what makes one, or a `Turn`; or several, which take turns."""
    undecided: float | None = None
    """Go on past a counterexample, until no more than this share of the starts is neither proved nor
    refuted."""
    time_spent: float = 0.0
    """Seconds of `time_limit` that an earlier attempt has used."""

    def __post_init__(self) -> None:
        for name in ("time_limit", "max_cells", "max_memory", "max_modes", "min_width", "threads"):
            self._require(name, "above 0", lambda value: value > 0)
        for name in ("gap", "max_rounds", "exact_depth", "checkpoint_seconds", "seed", "time_spent"):
            self._require(name, "0 or more", lambda value: 0 <= value < math.inf)
        self._require("undecided", "from 0 to 1", lambda value: 0 <= value <= 1)
        if sum(start is not None for start in (self.grid, self.resume)) > 1:
            raise InputError("a run cannot both resume and start from a grid", remedy="Give one of the two.")

    @property
    def chooses_cells(self) -> bool:
        """Whether the user has said which cells to start from."""
        return self.cuts is not None or self.grid is not None or len(self.split) > 0

    @property
    def needs_cells(self) -> bool:
        """Whether the user has asked for something that only cells of the whole domain have."""
        return self.cuts is not None or self.grid is not None or self.verifier != "native"

    def _require(self, name: str, wanted: str, test: Callable[[float], bool]) -> None:
        value = getattr(self, name)
        if value is not None and not test(value):
            raise InputError(
                f"{name.replace('_', '-')} is {value}", remedy=f"Give a number that is {wanted}."
            )


def allowed_steps(slowest: Witness | None, gap: float) -> int:
    """The largest bound within this gap of the slowest trajectory found."""
    return math.floor((1 + gap) * slowest.steps) if slowest else 0


@dataclass(frozen=True)
class Progress:
    phase: Literal["proving", "tightening", "self-loops"]
    round: int
    cells: int
    blocking: int
    """The cells still on cycles, on paths to a failure, or on the longest paths."""
    steps: int | None
    seconds: float
    snapshot: Callable[[], Run]
    """Returns the run as it stands. Call it before the callback returns, or not at all."""
    sweep_cells: int = 0
    """The cells of the largest backward sweep under way."""
    work: int = 0
    """What all methods have done since this call began. It is counted, in about microseconds of one core."""
    decided: bool = False
    """Whether there is a verdict already, which a stop would keep."""


OnProgress = Callable[[Progress], None]
"""Called after each round, and each pass of a sweep. A KeyboardInterrupt in it stops the run like Ctrl-C."""
