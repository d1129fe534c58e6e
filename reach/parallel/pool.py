"""Helper threads that stay awake between batches of work.

A core that goes idle is slow to come back. On a virtual machine the host may even run it on the waker's own
core for tens of milliseconds, which is longer than most batches. So a thread polls for a while before it
sleeps, as OpenMP's do.
"""

import functools
import math
import os
import threading
from collections import deque
from collections.abc import Callable
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from numba import types
from numpy.typing import NDArray

from partition.jit import lean_kernel
from reach.floats import strict_floats

T = TypeVar("T")

_POLLS = 50_000 if hasattr(os, "sched_yield") else 0
"""Some tens of milliseconds."""
_IDLE_SECONDS = 0.1
_QUOTA = Path("/sys/fs/cgroup/cpu.max")

_give_way = types.ExternalFunction("sched_yield", types.intc())
_second = types.ExternalFunction("time", types.long_(types.intp))


class _Signal:
    """Raised once, by one thread, for another that waits."""

    def __init__(self) -> None:
        self._flag, self._lock = np.zeros(1, np.uint8), threading.Lock()
        self._lock.acquire()

    def __bool__(self) -> bool:
        return bool(self._flag[0])

    def send(self) -> None:
        self._flag[0] = 1
        self._lock.release()

    def wait(self, polls: int, seconds: float = -1) -> None:
        if not self and not (polls and _poll(self._flag, polls)):
            self._lock.acquire(timeout=seconds)


class Task(Generic[T]):
    """A call, made by the first thread that claims it."""

    _value: T

    def __init__(self, function: Callable[..., T], *arguments: Any) -> None:
        self.done = _Signal()
        self._call: Callable[[], T] = functools.partial(function, *arguments)
        self._claim = threading.Lock()
        self._error: BaseException | None = None

    def run(self, catching: type[BaseException] = Exception) -> None:
        """Make the call, unless it is claimed. An error that is caught waits for `result`."""
        if self._claim.acquire(blocking=False):
            try:
                with strict_floats():
                    self._value = self._call()
            except catching as error:
                self._error = error
            finally:
                self._finish()

    def cancel(self) -> None:
        """Keep the call from starting, if it has not."""
        if self._claim.acquire(blocking=False):
            self._finish()

    def result(self) -> T:
        """The value of a call that is done. It is handed over, so the pool keeps no large array alive."""
        if self._error is not None:
            raise self._error
        value = self._value
        del self._value
        return value

    def _finish(self) -> None:
        del self._call
        self.done.send()


class Pool:
    """A helper starts when there is a task for it, and ends when it has waited in vain for the next."""

    def __init__(self, helpers: int) -> None:
        self.polls = _POLLS if helpers < usable_cores() else 0
        """How often a thread looks before it sleeps. With too few cores, it would hold up one that works."""
        self._most, self._lock = helpers, threading.Lock()
        self._tasks: deque[Task[Any]] = deque()
        self._helpers: set[threading.Thread] = set()
        self._idle: list[_Signal] = []
        self._closed = False

    def offer(self, task: Task[Any]) -> None:
        """The caller must see to it that the task is run or cancelled: a helper may never come."""
        with self._lock:
            self._tasks.append(task)
            if self._idle:
                self._idle.pop().send()
            elif len(self._helpers) < self._most:
                helper = threading.Thread(target=self._help, name="cellreach")
                helper.start()
                self._helpers.add(helper)

    def close(self) -> None:
        with self._lock:
            self._closed, helpers = True, list(self._helpers)
            while self._idle:
                self._idle.pop().send()
        for helper in helpers:
            helper.join()

    def _help(self) -> None:
        while task := self._next_task():
            task.run(BaseException)

    def _next_task(self) -> Task[Any] | None:
        call: _Signal | None = None
        while True:
            with self._lock:
                in_vain = call is not None and not call
                self._idle = [other for other in self._idle if other is not call]
                if self._tasks:
                    return self._tasks.popleft()
                if in_vain or self._closed:
                    self._helpers.discard(threading.current_thread())
                    return None
                self._idle.append(call := _Signal())
            call.wait(self.polls, _IDLE_SECONDS)


def usable_cores() -> int:
    """The cores that this process may run on, within its container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = map(int, _QUOTA.read_text().split())
    except (OSError, ValueError):  # No control group, or a quota of "max".
        return cores
    return min(cores, math.ceil(quota / period))


@lean_kernel
def _poll(flag: NDArray[np.uint8], polls: int) -> bool:
    """Whether the flag was raised in time. The outside call makes the compiler read it again."""
    started = _second(0)
    for _ in range(polls):
        if flag[0]:
            return True
        if abs(_second(0) - started) > 1:  # On a busy machine, each poll gives away a whole time slice.
            break
        _give_way()
    return False
