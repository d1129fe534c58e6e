"""A copy of a function in which `math`, `min`, `max` and NumPy's new arrays take symbols.

Only the copy's own names change, so nothing else in the process sees it.
"""

from __future__ import annotations

import builtins
import contextlib
import functools
import math
import sys
from collections.abc import Callable, Iterator
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from reach.model.tracing.arrays import Symbols, has_symbols, on_function, traced
from reach.model.tracing.symbols import OPERATIONS, TraceError, do

_LIBRARIES = {*sys.stdlib_module_names, "numpy", "scipy"} - {"__main__"}
_NUMPY_NAMES = {"asin": "arcsin", "acos": "arccos", "atan": "arctan", "atan2": "arctan2", "pow": "power"}
_NEW_ARRAYS = (np.zeros, np.ones, np.empty, np.eye, np.identity, np.full, np.array, np.asarray)


def symbolic(value: Any, done: dict[int, Any] | None = None) -> Any:
    """What a traced function gets in place of a value that it names."""
    done = {} if done is None else done
    if id(value) in done:
        return done[id(value)]
    if value is math or value is np or value is np.linalg:
        return _Module(value)
    if isinstance(value, MethodType):
        return MethodType(symbolic(value.__func__, done), value.__self__)
    if isinstance(value, functools.partial):
        return functools.partial(symbolic(value.func, done), *value.args, **value.keywords)
    if isinstance(value, FunctionType) and str(value.__module__).partition(".")[0] not in _LIBRARIES:
        return _copy(value, done)
    if value is min or value is max:
        return functools.partial(_extreme, value)
    if any(value is maker for maker in _NEW_ARRAYS):
        return functools.partial(_new_array, value)
    name, home = getattr(value, "__name__", None), getattr(value, "__module__", None)
    if home == "math" and (known := _NUMPY_NAMES.get(str(name), str(name))) in OPERATIONS.keys() - {
        "remainder"
    }:
        return lambda *parts: do(known, *parts) if has_symbols(parts) else value(*parts)
    if isinstance(value, type(np.where)):
        return lambda *arguments, **options: on_function(value, arguments, options)
    return value


class _Module:
    def __init__(self, module: Any) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name == "random":
            raise TraceError("a random number would be drawn only once", "Declare it under [disturbance].")
        return symbolic(getattr(self._module, name))


def _copy(function: FunctionType, done: dict[int, Any]) -> FunctionType:
    names, cells = dict(function.__globals__), tuple(CellType() for _ in function.__closure__ or ())
    copy = done[id(function)] = FunctionType(function.__code__, names, None, function.__defaults__, cells)
    copy.__kwdefaults__ = function.__kwdefaults__
    known = vars(builtins) | names
    names |= {name: symbolic(known[name], done) for name in _names(function.__code__) if name in known}
    for cell, original in zip(cells, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # It has no value yet.
            cell.cell_contents = symbolic(original.cell_contents, done)
    return copy


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _names(inner)


def _extreme(builtin: Callable[..., Any], *values: Any, **options: Any) -> Any:
    items = list(values[0] if len(values) == 1 else values)
    if options or not has_symbols(items):
        return builtin(items, **options)
    return functools.reduce(OPERATIONS["minimum" if builtin is min else "maximum"], items)


def _new_array(maker: Callable[..., Any], *arguments: Any, **options: Any) -> Any:
    """An array of floats is made of objects, so that symbols can be put in it."""
    if has_symbols(arguments):
        return traced(maker(*arguments[: 2 if maker is np.full else 1], dtype=object))
    array = (np.zeros if maker is np.empty else maker)(*arguments, **options)
    return array.astype(object).view(Symbols) if array.dtype.kind in "fO" and array.ndim else array
