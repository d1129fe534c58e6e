"""The limits of a run. The engine asks between pieces of work, so a stop leaves everything consistent."""

import math
import time

import psutil

from partition.jit import COMPILATIONS
from reach.engine.options import Options
from reach.io.interrupts import HeldInterrupt

_SHARE_OF_FREE_MEMORY = 0.8


class Stopped(Exception):
    """A method cannot go on, or does not apply: why, as a clause, and what to try, as a sentence."""

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(reason, remedy)
        self.reason, self.remedy = reason, remedy


class Limited(Stopped):
    """A limit that the caller set was met."""


class Hopeless(Stopped):
    """Simulation shows that the equations themselves break down, so no other method would prove them
    either."""


class Budget(HeldInterrupt):
    """In a `with` block, it turns a first Ctrl-C into a stop at the next check."""

    def __init__(self, options: Options, max_work: float = math.inf) -> None:
        self._options = options
        self._started = time.monotonic() - COMPILATIONS.seconds
        self._process = psutil.Process()
        free = psutil.virtual_memory().available
        self._max_memory = options.max_memory or self._memory() + int(_SHARE_OF_FREE_MEMORY * free)
        self.max_cells, self.max_work = options.max_cells, max_work
        self.out_of_work = False

    @property
    def seconds(self) -> float:
        """The time spent so far, less any compilation."""
        return max(time.monotonic() - COMPILATIONS.seconds - self._started, 0.0)

    def exhausted(self) -> Stopped | None:
        """Why no method may go on, if that is so."""
        if self.interrupted:
            return Stopped("it was interrupted", "Go on with --resume.")
        if self._options.time_spent + self.seconds > (limit := self._options.time_limit):
            return Stopped(f"the time limit of {limit:g} s was met", "Raise --time-limit.")
        return None

    def check(self) -> None:
        if stop := self.exhausted():
            raise stop

    def is_last_round(self, round_: int) -> bool:
        return self._options.max_rounds is not None and round_ >= self._options.max_rounds

    def check_round(self, round_: int, work: float) -> None:
        """Stop unless a method that has come this far may have another round."""
        if self.is_last_round(round_):
            raise Limited(f"the limit of {self._options.max_rounds} rounds was met", "Raise --max-rounds.")
        if work > self.max_work:
            self.out_of_work = True
            raise Limited("its share of the work was used up", "Run verify on this value.")

    def check_memory(self, wanted: int) -> None:
        """Stop unless this many more bytes fit."""
        if self._memory() + wanted > self._max_memory:
            limit = f"{self._max_memory / 2**20:,.0f} MB"
            raise Limited(f"the memory limit of {limit} was met", "Raise --max-memory.")

    def room(self, cells: int) -> int:
        """How many cells may be added to these; stops if none."""
        if cells >= self.max_cells:
            raise Limited(f"the limit of {self.max_cells:,} cells was met", "Raise --max-cells.")
        return self.max_cells - cells

    def _memory(self) -> int:
        return int(self._process.memory_info().rss)
