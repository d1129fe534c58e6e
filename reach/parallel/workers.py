"""Run one function over pieces of work. Results come in the pieces' order, whoever computed them."""

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from partition.memory import empty_rows
from reach.parallel.pool import Pool, T, Task, usable_cores

_SMALLEST_PIECE = 768
_LARGEST_PIECE = 8192
_TAIL = 4096
"""With fewer cells than this left for each thread, they go in one last turn."""
_AHEAD = 4
_SMALLEST_SHARE = 65_536
"""Of items that take about a nanosecond each."""


class Workers(Protocol):
    def pieces(self, count: int) -> list[slice]:
        """How to cut this many cells into pieces of work."""

    def map(self, function: Callable[..., T], shared: Any, pieces: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        """function(shared, *piece) for each piece. `shared` must not change until the iterator ends."""

    def close(self) -> None: ...


class Threads:
    """The kernels release the GIL, so plain threads run them side by side.

    The caller is one of the threads. It takes a piece whenever its next result is not ready, so it seldom has
    to be woken, and what it does with the results takes no core from the others.
    """

    def __init__(self, count: int | None = None) -> None:
        self.count = count or default_threads()
        self._pool = Pool(self.count - 1)

    def pieces(self, count: int) -> list[slice]:
        """The last pieces get smaller and smaller, so that the threads finish together."""
        pieces: list[slice] = []
        first, most = 0, _LARGEST_PIECE * self.count
        while left := count - first:
            halve = self.count > 1 and left >= _TAIL * self.count
            size = min(left // 2 if halve else left, most)
            parts = even_slices(size, max(min(self.count, size // _SMALLEST_PIECE), 1))
            pieces += [slice(first + part.start, first + part.stop) for part in parts]
            first += size
        return pieces

    def map(self, function: Callable[..., T], shared: Any, pieces: Sequence[tuple[Any, ...]]) -> Iterator[T]:
        if self.count == 1 or len(pieces) == 1:
            yield from (function(shared, *piece) for piece in pieces)
            return
        # Only a few pieces run ahead, which bounds both the memory and the wait after a stop.
        ahead: deque[Task[T]] = deque()
        try:
            for turn in range(len(pieces)):
                for piece in pieces[turn + len(ahead) : turn + _AHEAD * self.count]:
                    ahead.append(Task(function, shared, *piece))
                    self._pool.offer(ahead[-1])
                for task in ahead:
                    if ahead[0].done:
                        break
                    task.run()  # An error waits for its turn, so that it does not depend on the threads.
                ahead[0].done.wait(self._pool.polls)
                yield ahead.popleft().result()
        finally:
            for task in ahead:
                task.cancel()
            for task in ahead:
                task.done.wait(0)

    def each(self, function: Callable[..., T], pieces: Sequence[tuple[Any, ...]]) -> list[T]:
        """function(*piece) for each piece. Unlike other workers, threads may write to the caller's arrays."""
        return list(self.map(lambda _, *piece: function(*piece), None, pieces))

    def share(self, count: int, function: Callable[[slice], T]) -> list[T]:
        """function(part) for parts that tile a light pass over this many items. There is at least one."""
        parts = min(_AHEAD * self.count, count // _SMALLEST_SHARE)
        if self.count == 1 or parts < 2:
            return [function(slice(0, count))]
        return self.each(function, [(part,) for part in even_slices(count, parts)])

    def copy(self, array: NDArray[Any]) -> NDArray[Any]:
        """Fresh memory is slow to touch, so even a copy is worth sharing."""
        twin = np.empty_like(array)
        self.share(len(array), lambda part: np.copyto(twin[part], array[part]))
        return twin

    def close(self) -> None:
        self._pool.close()


def local_threads(workers: Workers) -> Threads:
    """For the work that cannot leave this process."""
    return workers if isinstance(workers, Threads) else Threads(1)


def default_threads() -> int:
    named = os.environ.get("NUMBA_NUM_THREADS", "")
    if named.isdecimal() and int(named):
        return int(named)
    return usable_cores()


def even_slices(count: int, parts: int) -> list[slice]:
    return [slice(count * k // parts, count * (k + 1) // parts) for k in range(parts if count else 0)]


def grown(array: NDArray[Any], size: int, fill: float, threads: Threads | None = None) -> NDArray[Any]:
    """The array with at least this many rows; new ones hold `fill`. It grows in steps, to copy seldom."""
    if size <= len(array):
        return array
    larger = empty_rows(max(size, len(array) + len(array) // 8), array)

    def write(part: slice) -> None:
        old, new = array[part], larger[part]
        new[: len(old)], new[len(old) :] = old, fill

    if threads:
        threads.share(len(larger), write)
    else:
        write(slice(None))
    return larger
