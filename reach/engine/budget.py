"""The limits of a run. The engine asks between pieces of work, so a stop leaves everything consistent."""

from __future__ import annotations

import contextlib
import signal
import threading
import time
from collections.abc import Iterator

import psutil

from partition.jit import COMPILATIONS
from reach.engine.options import Options

_SHARE_OF_FREE_MEMORY = 0.8


class Stopped(Exception):
    """The run cannot go on. The arguments say why, and what to try."""


class Budget:
    def __init__(self, options: Options) -> None:
        self._options = options
        self._started = time.monotonic() - COMPILATIONS.seconds
        self._process = psutil.Process()
        free = psutil.virtual_memory().available
        self._max_memory = options.max_memory or self._memory() + int(_SHARE_OF_FREE_MEMORY * free)
        self.max_cells = options.max_cells
        self.interrupted = False

    @property
    def seconds(self) -> float:
        """The time spent so far, less any compilation."""
        return max(time.monotonic() - COMPILATIONS.seconds - self._started, 0.0)

    def check(self) -> None:
        if self.interrupted:
            raise Stopped("it was interrupted", "Go on with --resume.")
        if self.seconds > self._options.time_limit:
            raise Stopped(f"the time limit of {self._options.time_limit:g} s was met", "Raise --time-limit.")

    def check_memory(self, wanted: int) -> None:
        """Stop unless this many more bytes fit."""
        if self._memory() + wanted > self._max_memory:
            limit = f"{self._max_memory / 2**20:,.0f} MB"
            raise Stopped(f"the memory limit of {limit} was met", "Raise --max-memory.")

    def room(self, cells: int) -> int:
        """How many cells may be added to these; stops if none."""
        if cells >= self.max_cells:
            raise Stopped(f"the limit of {self.max_cells:,} cells was met", "Raise --max-cells.")
        return self.max_cells - cells

    @contextlib.contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Turn a first Ctrl-C into a stop at the next check. A second one raises as usual."""
        main = threading.current_thread() is threading.main_thread()
        if not main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
            yield
            return

        def handle(*_: object) -> None:
            self.interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, handle)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _memory(self) -> int:
        return int(self._process.memory_info().rss)
