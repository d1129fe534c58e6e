"""The one way that kernels are compiled: strict IEEE arithmetic, no GIL, cached on disk.

The option `_nrt` and the short cut in `_load_quickly` are private to Numba, whose version is bounded.
"""

import contextlib
import enum
import functools
import gc
import hashlib
import inspect
import os
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import event, runtime

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}
_LEAN = _OPTIONS | {"_nrt": False}
_IMPORT = re.compile(r"^from ((?:partition|reach)\.[\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def device(function: F) -> F:
    """Compile a function that only kernels call; it is inlined into them."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def section(function: F) -> F:
    """A part of one kernel, pasted into it before it is compiled.

    Every compiled caller optimises all that it calls again, so a layer over large routines is slow to build.
    """
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def routine(function: F) -> F:
    """Compile a function that only kernels call, and that is too large to inline."""
    return cast(F, numba.njit(no_cpython_wrapper=True, **_OPTIONS)(function))


def lean_routine(function: F) -> F:
    """A routine that allocates nothing, and counts no references even if its caller does.

    Numba would compile it anew for each constant that it is called with. It is told only their types.
    """
    compiled = numba.njit(no_cpython_wrapper=True, **_LEAN)(function)
    if template := getattr(compiled, "get_call_template", None):
        compiled.get_call_template = lambda args, named: template(
            tuple(map(numba.types.unliteral, args)), named
        )
    return cast(F, compiled)


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the machine code on disk.

    Numba notices a change to the kernel's own file only. A stale callee could carry an old rounding rule
    into a proof, so the cache folder is named after the text of every module that the kernel draws on.
    """
    return _cached(function, _OPTIONS)


def lean_kernel(function: F) -> F:
    """A kernel that allocates nothing. It counts no references, so views in its inner loops are free."""
    return _cached(function, _LEAN)


def _cached(function: F, options: dict[str, Any]) -> F:
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder() / _fingerprint(function.__module__))
    try:
        compiled = numba.njit(cache=True, **options)(function)
    except RuntimeError:  # No folder is writable, so compile in every process.
        return cast(F, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = previous
    with contextlib.suppress(AttributeError):
        compiled._cache.load_overload = functools.partial(_load_quickly, compiled._cache)
    return cast(F, compiled)


def _load_quickly(cache: Any, signature: Any, context: Any) -> Any:
    """Numba imports its whole compiler to load a kernel, but machine code needs only the memory manager."""
    try:
        runtime.rtsys.initialize(context)
        with cache._guard_against_spurious_io_errors():
            return cache._load_overload(signature, context)
    except AttributeError:
        return type(cache).load_overload(cache, signature, context)


def cache_folder() -> Path:
    """Where compiled kernels are kept: NUMBA_CACHE_DIR if it is set, or else the user's cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home) / "cellreach"


@functools.cache
def _fingerprint(module_name: str) -> str:
    """A hash of a module's text, and of each module that it takes a compiled function or a constant from."""
    module = sys.modules[module_name]
    text = Path(inspect.getfile(module)).read_bytes()
    digest = hashlib.sha256(text + Path(__file__).read_bytes())
    for source, names in _IMPORT.findall(text.decode()):
        if source != __name__ and any(
            _is_compiled_in(vars(module).get(n)) for n in re.findall(r"\w+", names)
        ):
            digest.update(_fingerprint(source).encode())
    return digest.hexdigest()[:16]


def _is_compiled_in(value: object) -> bool:
    return isinstance(value, int | float | tuple | enum.EnumType) or type(value).__module__.startswith(
        "numba."
    )


class _Compilations(event.Listener):
    """Times the compiler, which runs on one thread at a time and calls itself for callees.

    The garbage collector rests meanwhile, as it would take a tenth of the time.
    """

    def __init__(self) -> None:
        self.seconds = 0.0
        self.on_first: Callable[[], None] | None = None
        """Called once, when a kernel first has to be compiled."""
        self._starts: list[float] = []
        self._collecting = False

    def on_start(self, _event: Any) -> None:
        if not self._starts:
            self._collecting = gc.isenabled()
            gc.disable()
        self._starts.append(time.monotonic())
        notify, self.on_first = self.on_first, None
        if notify:
            notify()

    def on_end(self, _event: Any) -> None:
        started = self._starts.pop()
        if not self._starts:
            self.seconds += time.monotonic() - started
            if self._collecting:
                gc.enable()


COMPILATIONS = _Compilations()
event.register("numba:compile", COMPILATIONS)
