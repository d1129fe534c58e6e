"""The one way that kernels are compiled: strict IEEE arithmetic, no GIL, cached on disk."""

from __future__ import annotations

import enum
import functools
import hashlib
import inspect
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": False, "no_cfunc_wrapper": True}


def device(function: F) -> F:
    """Compile a function that only kernels call; it is inlined into them."""
    return cast(F, numba.njit(forceinline=True, **_OPTIONS)(function))


def routine(function: F) -> F:
    """Compile a function that only kernels call, and that is too large to inline."""
    return cast(F, numba.njit(**_OPTIONS)(function))


def kernel(function: F) -> F:
    """Compile a function that Python calls, and keep the machine code on disk.

    Numba notices a change to the kernel's own file only. A stale callee could carry an old rounding rule
    into a proof, so the cache folder is named after the text of every module that the kernel draws on.
    """
    return _cached(function, _OPTIONS)


def lean_kernel(function: F) -> F:
    """A kernel that allocates nothing. It counts no references, so views in its inner loops are free."""
    return _cached(function, _OPTIONS | {"_nrt": False})


def _cached(function: F, options: dict[str, Any]) -> F:
    previous = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder() / _fingerprint(function.__module__))
    try:
        return cast(F, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # No folder is writable, so compile in every process.
        return cast(F, numba.njit(**options)(function))
    finally:
        numba.config.CACHE_DIR = previous


def cache_folder() -> Path:
    """Where compiled kernels are kept: NUMBA_CACHE_DIR if it is set, or else the user's cache."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or home) / "cellreach"


@functools.cache
def _fingerprint(module_name: str) -> str:
    """A hash of a module's text, and of the modules whose compiled functions or codes it imports."""
    module = sys.modules[module_name]
    digest = hashlib.sha256(Path(inspect.getfile(module)).read_bytes() + Path(__file__).read_bytes())
    sources = {
        getattr(value, "__wrapped__", value).__module__
        for value in vars(module).values()
        if isinstance(value, enum.EnumType)
        or (type(value).__module__.startswith("numba.") and hasattr(value, "__wrapped__"))
    }
    for name in sorted(sources - {module_name, "enum"}):
        digest.update(_fingerprint(name).encode())
    return digest.hexdigest()[:16]
