"""Workers on a dask.distributed cluster. The partition and the graph stay here; pieces of work travel."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from reach.parallel.dask_client import Connection
from reach.parallel.workers import even_slices

T = TypeVar("T")

SMALLEST_PIECE = 8192
"""A trip costs some milliseconds, and a cell about a microsecond."""
_LARGEST_PIECE = 65_536


class Cluster:
    """Gives the results that threads give. A batch too small to cut in two is computed here."""

    def __init__(self, address: str) -> None:
        self.connection = Connection(address)
        self.count = max(self.connection.threads(), 1)

    def pieces(self, count: int) -> list[slice]:
        width = max(self.count, 2)
        rounds = -(-count // (_LARGEST_PIECE * width))
        return even_slices(count, max(min(rounds * width, count // SMALLEST_PIECE), 1))

    def map(self, function: Callable[..., T], shared: Any, pieces: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        if len(pieces) <= 1:
            yield from (function(shared, *piece) for piece in pieces)
        else:
            self.count = max(self.connection.threads(), 1)  # Workers come and go.
            yield from self.connection.map(function, shared, pieces)

    def close(self) -> None:
        self.connection.close()


def side_by_side(address: str, function: Callable[..., T], jobs: Sequence[tuple[Any, ...]]) -> Iterator[T]:
    """function(*job) for each job, side by side on the cluster. Results come in the jobs' order.

    Closing the iterator drops the jobs that have not started. Dask cannot stop one that has, so each job
    needs limits of its own.
    """
    with contextlib.closing(Connection(address)) as connection:
        yield from connection.each(function, jobs)
