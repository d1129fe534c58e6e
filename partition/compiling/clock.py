"""The time that a process spends on compiling, which no time limit counts."""

from __future__ import annotations

import gc
import time
from collections.abc import Callable
from typing import Any

from numba.core import event


class _Compilations(event.Listener):
    """Times the compiler, which runs on one thread at a time and calls itself for callees.

    The garbage collector rests meanwhile, as it would take a tenth of the time. A `with` block counts too.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self.on_first: Callable[[], None] | None = None
        """Called once, when a kernel first has to be compiled."""
        self.depth = 0
        self._started, self._collecting = 0.0, False

    def __enter__(self) -> None:
        notify, self.on_first = self.on_first, None
        if notify:
            notify()
        if not self.depth:
            self._started, self._collecting = time.monotonic(), gc.isenabled()
            gc.disable()
        self.depth += 1

    def __exit__(self, *_: object) -> None:
        self.depth -= 1
        if not self.depth:
            self.seconds += time.monotonic() - self._started
            if self._collecting:
                gc.enable()

    def on_start(self, _event: Any) -> None:
        self.__enter__()

    def on_end(self, _event: Any) -> None:
        self.__exit__()


COMPILATIONS = _Compilations()
event.register("numba:compile", COMPILATIONS)
