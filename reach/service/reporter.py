"""What a worker does after each round: it saves a checkpoint if one is due, and tells the figures."""

import time
from collections.abc import Callable
from typing import Any

from partition.jit import COMPILATIONS
from reach.engine.options import Progress
from reach.service.folder import Folder

Send = Callable[[dict[str, Any]], None]

_CHECKPOINT_SECONDS = 0.1
_CHECKPOINT_SHARE = 0.1
"""The most of a run's time that goes into checkpoints."""
_HISTORY_GROWTH = 1.01
"""A moment joins the history once the time has grown by this factor, which keeps a long run's short."""


class Reporter:
    """Its figures go on from those of the run's earlier attempts."""

    def __init__(self, folder: Folder, send: Send) -> None:
        self._folder, self._send = folder, send
        history = folder.read_history()
        self.earlier = self._noted = history[-1] if history else {"seconds": 0.0, "work": 0, "snapshot": 0}
        self._saves, self._due, self._decided = self.earlier["snapshot"], 0.0, False

    def __call__(self, progress: Progress) -> None:
        # A verdict is on the disk before anyone hears of it, so that cancelling cannot lose it.
        if progress.decided != self._decided or _clock() >= self._due:
            started = _clock()
            progress.snapshot().save(self._folder.checkpoint)
            self._saves, self._decided = self._saves + 1, progress.decided
            self._due = _clock() + max(_CHECKPOINT_SECONDS, (_clock() - started) / _CHECKPOINT_SHARE)
        now = vars(progress) | {"snapshot": self._saves}
        now = {name: x.item() if hasattr(x, "item") else x for name, x in now.items()}
        now |= {name: self.earlier[name] + now[name] for name in ("seconds", "work")}
        if now["seconds"] >= _HISTORY_GROWTH * self._noted["seconds"] or now["steps"] != self._noted["steps"]:
            self._folder.add_to_history(now)
            self._noted = now
        self._send({"progress": now})


def _clock() -> float:
    return time.monotonic() - COMPILATIONS.seconds
