"""What the service allows its clients."""

import math
from dataclasses import dataclass, fields

import psutil

from reach.errors import InputError

MAX_PAGE = 100_000
"""Cells in one page of a reply."""
MAX_POINTS = 1_000_000
"""Points in one request."""
MAX_SUCCESSORS = 20_000_000
"""Successors in the reply to one request of many points."""
MAX_STEP = 100_000
"""The last t for which R_t is given."""
MAX_PIXELS = 4096
"""Either side of a view."""


@dataclass(frozen=True)
class Limits:
    jobs: int = 1
    """Runs worked on at once. They share the cores."""
    time_limit: float = 900.0
    """Seconds for a run, not counting the compilation of kernels."""
    max_memory: int | None = None
    """Bytes for a worker; by default, half of the machine's memory, divided among the jobs."""
    max_cells: int = 30_000_000
    max_upload: int = 64 * 2**20
    """Bytes in the body of a request."""
    max_queue: int = 100
    """Runs that may wait for a worker."""
    grace: float = 300.0
    """Seconds past its time limit after which a worker is killed. A first run needs some to compile."""
    open_cells: int = 10_000_000
    """Cells of finished runs kept in memory for queries. The latest run asked about is always kept."""
    deaths: int = 3
    """A run fails when this many workers have died on it. Until then it resumes on a new one."""

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            value = getattr(self, name)
            if value is not None and not 0 < value < math.inf:
                raise InputError(f"{name.replace('_', '-')} is {value}", remedy="Give a number above 0.")

    @property
    def worker_memory(self) -> int:
        return self.max_memory or psutil.virtual_memory().total // (2 * self.jobs)
