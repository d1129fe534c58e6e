"""Where the steps of cells are confirmed: on threads, or on a Dask cluster. The answers are the same."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np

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


def _quietly(function: Callable[..., Result], *arguments: Any) -> Result:
    with np.errstate(all="ignore"):
        return function(*arguments)
