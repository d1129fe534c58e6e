"""Workers on a dask.distributed cluster. The partition and the graph stay here; pieces of work travel."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

from reach.parallel.dask_client import Connection
from reach.parallel.workers import T, even_slices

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
