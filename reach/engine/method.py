"""The one interface of a proof method. docs/development.md shows how to add one."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from partition import Partition, PartitionError
from partition.arrays import Ids
from reach.engine.budget import Budget, Stopped
from reach.engine.options import Options
from reach.engine.witness.witnesses import Witnesses
from reach.errors import InputError
from reach.model.problem import Problem
from reach.parallel.workers import Workers
from reach.runs.run import Certificate, Obstacle, Share, Witness


@dataclass(frozen=True)
class Task:
    """What a method is given. `options.resume` is a run with its own kind of certificate, or None."""

    problem: Problem
    options: Options
    budget: Budget
    workers: Workers
    witnesses: Witnesses
    tighten: bool = True
    """Whether to go on, once there is a proof, for a lower step bound or a more extreme witness."""

    def chosen_cells(self, partition: Partition) -> Ids:
        """The cells of `options.split`."""
        try:
            return partition.checked_ids(np.unique(self.options.split), distinct_cells=True).astype(np.int32)
        except PartitionError as error:
            raise InputError(str(error), where="split", remedy="Give the ids of cells of the run.") from None


@dataclass(frozen=True)
class Standing:
    """Where a method stands. It must be true whenever `advance` returns or raises."""

    work: float
    """Counted, never timed. The unit is a cell of the cell graph: about a microsecond."""
    cells: int
    blocking: int = 0
    round: int = 0
    holds: bool = False
    """Whether the certificate proves the property, any horizon of `reach` aside."""
    steps: int | None = None
    """If `reach` holds, the proved bound on the steps to the goal; for `stay`, until it is kept."""
    sound: bool = True
    """False if its sets rest on sampling. They then prove nothing."""
    cycles: bool = False
    """Whether cycles of cells that seem able to fail are in its way."""
    counters: Mapping[str, int] = field(default_factory=dict)
    """What it needs, beside its certificate, to resume. All methods' names share `Run.counters`."""
    counterexample: Witness | None = None
    """One that it has confirmed and goes on past, to divide the starts."""


class Method(ABC):
    """A way to decide a problem. Making one must cost nothing, as it may never get a turn."""

    kind: ClassVar[str]
    """The tag of its certificates."""

    @abstractmethod
    def start(self, task: Task) -> None:
        """Build what it needs, or raise `Stopped` if it does not apply."""

    @abstractmethod
    def advance(self) -> Witness | bool:
        """Do one round. Returns a confirmed counterexample, or else whether its proof is finished.

        It gives up by raising `Stopped`, as the budget's checks do. A proof that it has by then stands.
        """

    @abstractmethod
    def progress(self) -> Standing:
        """Asked at every turn, so it must be quick."""

    @abstractmethod
    def checkpoint(self) -> Certificate:
        """Its certificate so far, which later rounds must not change."""

    def share(self) -> Share | None:
        """The shares of the starts that its certificate settles, if it divides the starts."""
        return None

    def obstacle(self, stop: Stopped) -> Obstacle:
        """What stood in its way when it stopped with no verdict."""
        return Obstacle("limits", {}, self.progress().blocking, 0.0, stop.remedy)

    def close(self) -> None:  # noqa: B027
        """It gets no more turns: free what `progress`, `checkpoint` and `obstacle` do not need."""


@dataclass(frozen=True)
class Turn:
    """A method's place in a plan. The one whose `work / share - head_start` is least goes next."""

    method: Callable[[], Method]
    head_start: float = 0
    share: float = 1
    helps: Callable[[Standing], bool] | None = None
    """If given, it only gets a turn while this is true of a method that is still at work."""
