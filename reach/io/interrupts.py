"""Ctrl-C, held back until the work can stop without loss."""

import signal
import threading
from typing import Self


class HeldInterrupt:
    """In this block a first Ctrl-C is only noted, so that it cannot cost the run. A second one raises."""

    interrupted = False

    def __enter__(self) -> Self:
        main = threading.current_thread() is threading.main_thread()
        self._holding = main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if self._holding:
            signal.signal(signal.SIGINT, self._press)
        return self

    def __exit__(self, *_: object) -> None:
        if self._holding:
            signal.signal(signal.SIGINT, signal.default_int_handler)

    def _press(self, *_: object) -> None:
        self.interrupted = True
        signal.signal(signal.SIGINT, signal.default_int_handler)
