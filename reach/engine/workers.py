"""Run one function over pieces of work. Results come in the pieces' order, whoever computed them."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, Protocol, TypeVar

import numpy as np
from numpy.typing import NDArray

T = TypeVar("T")

_SMALLEST_PIECE = 768
_LARGEST_PIECE = 8192


class Workers(Protocol):
    def pieces(self, count: int) -> list[slice]:
        """How to cut this many cells into pieces of work."""

    def map(self, function: Callable[..., T], shared: Any, pieces: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        """function(shared, *piece) for each piece. `shared` must not change until the iterator ends."""

    def close(self) -> None: ...


class Threads:
    """The kernels release the GIL, so plain threads run them side by side."""

    def __init__(self, count: int | None = None) -> None:
        self.count = count or default_threads()
        self._pool = ThreadPoolExecutor(self.count, "cellreach")

    def pieces(self, count: int) -> list[slice]:
        rounds = -(-count // (_LARGEST_PIECE * self.count))
        return even_slices(count, max(min(rounds * self.count, count // _SMALLEST_PIECE), 1))

    def map(self, function: Callable[..., T], shared: Any, pieces: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        if self.count == 1 or len(pieces) == 1:
            yield from (function(shared, *piece) for piece in pieces)
            return
        # Only a few pieces run ahead, which bounds both the memory and the wait after a stop.
        ahead: deque[Future[T]] = deque()
        try:
            for piece in pieces:
                ahead.append(self._pool.submit(function, shared, *piece))
                if len(ahead) > 2 * self.count:
                    yield ahead.popleft().result()
            while ahead:
                yield ahead.popleft().result()
        finally:
            for future in ahead:
                if not future.cancel():
                    future.exception()

    def close(self) -> None:
        self._pool.shutdown()


def default_threads() -> int:
    named = os.environ.get("NUMBA_NUM_THREADS", "")
    if named.isdecimal() and int(named):
        return int(named)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def even_slices(count: int, parts: int) -> list[slice]:
    return [slice(count * k // parts, count * (k + 1) // parts) for k in range(parts if count else 0)]


def grown(array: NDArray[Any], size: int, fill: float) -> NDArray[Any]:
    """The array with at least this many rows; new ones hold `fill`. It grows in steps, to copy seldom."""
    if size <= len(array):
        return array
    larger = np.full((max(size, len(array) + len(array) // 8), *array.shape[1:]), fill, array.dtype)
    larger[: len(array)] = array
    return larger
