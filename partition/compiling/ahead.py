"""Compiling on several cores.

Numba compiles on one thread, and learns of a kernel only when it is called. So a caller says what it expects
to call, and if anything is missing from the cache, helper processes go through that list. Processes meet in
the cache alone, where each claims a file before it makes it. A wrong list or a dead helper only costs time.
"""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from numba.core.compiler_lock import global_compiler_lock

from partition.children import child_python
from partition.compiling.cache import claim, is_writable
from partition.compiling.clock import COMPILATIONS
from partition.compiling.signatures import Variant

_MOST_HELPERS = 4
"""With this many, the largest kernel alone sets the time."""
_PATIENCE = 120.0
"""Seconds to wait for another process, which may have been suspended."""
_PAUSE = 0.02

_open: list[Ahead] = []


class Ahead:
    """Within a `with` block, expected kernels are compiled on this many cores. No helper outlives it."""

    def __init__(self, cores: int) -> None:
        self._most = 0 if getattr(sys, "frozen", False) else min(cores - 1, _MOST_HELPERS)
        self._lists: list[Callable[[], list[Any]]] = []
        self._files: set[Path] = set()
        self._left: list[Variant] = []
        self._helpers: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> Ahead:
        _open.append(self)
        return self

    def __exit__(self, *_: object) -> None:
        _open.remove(self)
        for helper in self._helpers:
            helper.kill()
            helper.communicate()

    def expect(self, variants: Callable[[], list[Any]]) -> None:
        """A list of plain variants, the largest first. It is not asked for unless some kernel is missing."""
        self._lists.append(variants)

    def _start(self) -> None:
        while self._lists:
            missing = [each for each in _read(self._lists.pop(0)()) if not _is_kept(each)]
            self._files |= {each.file for each in missing}
            self._left += missing
            if missing and is_writable(missing[0].file.parent):
                for _ in range(min(self._most, len(missing))):
                    self._start_helper(missing)

    def _start_helper(self, variants: list[Variant]) -> None:
        """It has its own session, so Ctrl-C reaches this process alone."""
        command, environment = child_python("partition.compiling.helper")
        quiet = subprocess.DEVNULL
        with contextlib.suppress(OSError):
            helper = subprocess.Popen(
                command, 0, stdin=subprocess.PIPE, stdout=quiet, stderr=quiet, env=environment,
                start_new_session=True,
            )  # fmt: skip
            self._helpers.append(helper)
            assert helper.stdin is not None
            helper.stdin.write(json.dumps([each.to_plain() for each in variants]).encode() + b"\n")

    def _make_one(self) -> bool:
        """The smallest first, as the wait that this fills may soon be over."""
        if not self._left:
            return False
        make(self._left.pop())
        return True


def progress() -> tuple[int, int] | None:
    """While this process compiles or waits to: how many of the expected kernels are done, out of how many.

    Any thread may ask.
    """
    files = [file for ahead in list(_open) for file in list(ahead._files)]
    return (sum(map(os.path.exists, files)), len(files)) if COMPILATIONS.depth and files else None


def compile_once(kernel: Any, signature: tuple[Any, ...]) -> Any:
    """In place of a dispatcher's `compile`. While another process is at it, this one does other work."""
    variant = Variant(kernel, signature)
    if _is_kept(variant):
        return _compile(variant)
    with global_compiler_lock, COMPILATIONS:
        # A callee's caller is claimed. To take up another kernel there could be to wait for oneself.
        expected = list(_open) if COMPILATIONS.depth == 1 else []
        deadline = time.monotonic() + _PATIENCE
        while True:
            with claim(variant.file) as free:
                for ahead in expected:
                    ahead._start()
                if free or time.monotonic() > deadline:
                    return _compile(variant)
            if not any(ahead._make_one() for ahead in expected):
                time.sleep(_PAUSE)


def make(variant: Variant) -> None:
    """Put a kernel in the cache, unless it is there or another process is at it.

    A list that is out of date can fail in any way. A kernel's own fault shows again when it is called.
    """
    with claim(variant.file) as free, contextlib.suppress(Exception):
        if free and not _is_kept(variant):
            _compile(variant)


def _read(plain: list[Any]) -> list[Variant]:
    variants = []
    for each in plain:
        with contextlib.suppress(ImportError, AttributeError, TypeError):  # The list is out of date.
            variants.append(Variant.from_plain(each))
    return variants


def _is_kept(variant: Variant) -> bool:
    return variant.signature in variant.kernel.overloads or os.path.exists(variant.file)


def _compile(variant: Variant) -> Any:
    """This loads it, if it is in the cache."""
    return type(variant.kernel).compile(*variant)
