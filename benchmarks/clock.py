"""Time and memory, read in the process that does the work. The peers' processes use this file too."""

from __future__ import annotations

import resource
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

T = TypeVar("T")


def best_of(
    work: Callable[..., T], repeats: int = 5, seconds: float = 2.0, setup: Callable[[], Any] | None = None
) -> tuple[float, T]:
    """The least time of some repeats, and the last result. No repeat starts after `seconds` of work.

    `setup` is not timed, and the work is given its result.
    """
    times: list[float] = []
    while True:
        arguments = [setup()] if setup else []
        start = time.perf_counter()
        result = work(*arguments)
        times.append(time.perf_counter() - start)
        if len(times) == repeats or sum(times) > seconds:
            return min(times), result
        del result, arguments  # Or the next repeat's peak would count them.


def peak_bytes() -> int:
    """The most memory that this process has held. On Linux, getrusage would count its parent's as well."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
