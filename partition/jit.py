"""The one way that kernels are compiled: strict IEEE arithmetic, no GIL, cached on disk.

The option `_nrt` and what `_cached` replaces are private to Numba, whose version is bounded.
"""

import enum
import functools
import hashlib
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba

from partition.compiling import cache, pipeline
from partition.compiling.ahead import compile_once
from partition.compiling.cache import cache_folder as cache_folder
from partition.compiling.clock import COMPILATIONS as COMPILATIONS

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": False,
    "no_cfunc_wrapper": True,
    "pipeline_class": pipeline.Compiler,
}
_LEAN = _OPTIONS | {"_nrt": False}
_IMPORT = re.compile(r"^from ((?:partition|reach)\.[\w.]+) import (\([^)]*\)|.*)", re.MULTILINE)


def _text(module: Any) -> bytes:
    return Path(module.__file__).read_bytes()


_COMPILER = hashlib.sha256(b"".join(map(_text, (sys.modules[__name__], pipeline, cache)))).digest()


def device(function: F) -> F:
    """Compile a function that only kernels call; it is inlined into them."""
    return cast(F, numba.njit(forceinline=True, no_cpython_wrapper=True, **_OPTIONS)(function))


def section(function: F) -> F:
    """A part of one kernel, pasted into it before it is typed. That is slower to compile than `device`."""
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

    A stale callee could carry an old rounding rule into a proof, so the file is named after the text of
    every module that the kernel draws on.
    """
    return _cached(function, _OPTIONS)


def lean_kernel(function: F) -> F:
    """A kernel that allocates nothing. It counts no references, so views in its inner loops are free."""
    return _cached(function, _LEAN)


def _cached(function: F, options: dict[str, Any]) -> F:
    compiled = numba.njit(**options)(function)
    if compiled is not function:  # NUMBA_DISABLE_JIT leaves it as it is.
        compiled._cache = cache.KernelCache(compiled, _fingerprint(function.__module__))
        compiled.compile = functools.partial(compile_once, compiled)
        compiled._compilation_chain_init_hook = lambda: None  # It searches every package for extensions.
    return cast(F, compiled)


@functools.cache
def _fingerprint(module_name: str) -> str:
    """A hash of a module's text, and of each module that it takes a compiled function or a constant from."""
    module = sys.modules[module_name]
    text = _text(module)
    digest = hashlib.sha256(_COMPILER + text)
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
