"""Where the steps of cells are confirmed: on threads, or on a Dask cluster. The answers are the same."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar
from functools import cache, partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from reach.checker.arithmetic.intervals import require_accurate_numpy
from reach.checker.work import Result, in_chunks
from reach.parallel.dask_client import Connection

_CLUSTER: ContextVar[Connection | None] = ContextVar("cluster", default=None)


@contextmanager
def using(scheduler: str | None) -> Iterator[None]:
    """Within the block, `in_pieces` uses this scheduler's workers, and trusts them."""
    if scheduler is None:
        yield
        return
    with closing(Connection(scheduler)) as connection:
        token = _CLUSTER.set(connection)
        try:
            yield
        finally:
            _CLUSTER.reset(token)


def in_pieces(
    function: Callable[..., Result], shared: Any, pieces: Sequence[tuple[Any, ...]]
) -> list[Result]:
    """function(shared, *piece) for each piece, in order."""
    if (cluster := _CLUSTER.get()) and len(pieces) > 1:
        return list(cluster.map(partial(_quietly, function), shared, pieces))
    return in_chunks(lambda at: function(shared, *pieces[at.start]), len(pieces), 1)


def chunks(rows: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, rows, size)]


@cache
def _prepare_worker() -> None:
    require_accurate_numpy()
    threadpool_limits(1)  # Nothing here could test the floating-point mode of a matrix library's threads.


def _quietly(function: Callable[..., Result], *arguments: Any) -> Result:
    _prepare_worker()
    with np.errstate(all="ignore"):
        return function(*arguments)
