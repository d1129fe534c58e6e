"""NumPy's functions on arrays of symbols."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import numpy as np

from reach.model.tracing.symbols import OPERATIONS, Symbol, TraceError, do

_LARGEST_MATRIX = 6
_ON_THE_ARRAY = {"copyto", "fill_diagonal", "put", "reshape", "transpose", "ravel", "squeeze", "swapaxes"}
_ON_THE_ARRAY |= {"place", "putmask", "put_along_axis", "flip", "split", "atleast_1d", "atleast_2d"}
"""These write to their first argument, or give views of it, so it must not be copied."""


class Symbols(np.ndarray[Any, Any]):
    """An array of symbols and numbers. On a plain one, NumPy would decide comparisons with a Python `if`."""

    def __array_ufunc__(self, *arguments: Any, **options: Any) -> Any:
        return on_ufunc(*arguments, **options)

    def __array_function__(self, function: Any, _types: Any, arguments: Any, options: Any) -> Any:
        return on_function(function, arguments, options)

    def astype(self, dtype: Any, *_arguments: Any, **_options: Any) -> Any:
        """The model is in real arithmetic, so a change between kinds of float changes nothing."""
        if np.dtype(dtype).kind not in "fO":
            raise TraceError("values that are not known yet are made into whole numbers", "Use np.floor.")
        return self.copy()


def traced(value: Any) -> Any:
    """A result of NumPy's, as tracing goes on with it."""
    if isinstance(value, list | tuple):
        return [*map(traced, value)] if isinstance(value, list) else tuple(map(traced, value))
    if isinstance(value, np.ndarray) and value.dtype == object:
        return value.view(Symbols) if value.ndim else value.item()
    return value


def has_symbols(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.dtype == object and any(isinstance(x, Symbol) for x in value.flat)
    return any(map(has_symbols, value)) if isinstance(value, list | tuple) else isinstance(value, Symbol)


def _plain(value: Any) -> Any:
    """The same for NumPy's own code, which then does not come back here."""
    if isinstance(value, list | tuple):
        return [*map(_plain, value)] if isinstance(value, list) else tuple(map(_plain, value))
    if isinstance(value, Symbol | Symbols):
        array = np.asarray(value, object)
        return array if has_symbols(array) else np.array(array.tolist())
    return value


def _each(name: str, count: int) -> Any:
    """An operation as a ufunc. Where every operand is a number, it is NumPy's."""

    def entry(*parts: Any) -> Any:
        return do(name, *parts) if has_symbols(parts) else np.asarray(getattr(np, name)(*parts)).item()

    return np.frompyfunc(entry, count, 1)


def on_ufunc(ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
    name, inputs = ufunc.__name__, _plain(inputs)
    options.pop("dtype", None)
    if method == "at" or options.pop("where", True) is not True:
        raise TraceError(f"np.{name} cannot work on a part of an array in place", "Use np.where, and assign.")
    if not has_symbols(inputs):
        result = getattr(ufunc, method)(*inputs, **options)
    elif name == "matmul":
        result = np.matmul(*(np.atleast_1d(x).astype(object) for x in inputs))
    elif name in OPERATIONS:
        result = getattr(_each(name, ufunc.nin), method)(*inputs, **options)
    else:
        raise TraceError(f"np.{name} has no expression", f"These do: {' '.join(sorted(OPERATIONS))}.")
    if out is None:
        return traced(result)
    out[0][...] = result
    return out[0]


def on_function(function: Callable[..., Any], arguments: Any, options: dict[str, Any]) -> Any:
    name = function.__name__
    if (out := options.get("out")) is not None:
        out[...] = on_function(function, arguments, {key: x for key, x in options.items() if key != "out"})
        return out
    if name in _ON_THE_ARRAY and isinstance(arguments[0], Symbols):
        return traced(function(arguments[0].view(np.ndarray), *_plain(arguments[1:]), **options))
    arguments = _plain(arguments)
    options = {key: _plain(value) for key, value in options.items()}
    if name in ("zeros_like", "ones_like", "empty_like", "full_like", "copy"):
        first, options = np.asarray(arguments[0], object), {k: x for k, x in options.items() if k != "dtype"}
        return traced((np.zeros_like if name == "empty_like" else function)(first, *arguments[1:], **options))
    if name in _OWN and has_symbols([*arguments, *options.values()]):
        return traced(_OWN[name](*arguments, **options))
    return traced(function(*arguments, **options))


def _reduction(name: str) -> Callable[..., Any]:
    return lambda a, axis=None, keepdims=False: _each(name, 2).reduce(
        np.asarray(a, object).ravel() if axis is None else np.asarray(a, object), axis or 0, keepdims=keepdims
    )


def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    return _each("clip", 3)(a, a_min if min is None else min, a_max if max is None else max)


def _select(conditions: Any, choices: Any, default: Any = 0) -> Any:
    cases = reversed(list(zip(conditions, choices, strict=True)))
    return reduce(lambda rest, case: _each("where", 3)(*case, rest), cases, default)


def _norm(x: Any, ord: float | None = None, axis: int | None = None) -> Any:
    x = np.asarray(x, object)
    if ord not in ((None, 1, 2, np.inf) if x.ndim < 2 or axis is not None else (None,)):
        raise TraceError(
            f"this norm of order {ord} has no expression", "Use a vector's norm of order 1, 2 or inf."
        )
    if ord in (1, np.inf):
        return _reduction("add" if ord == 1 else "maximum")(_each("absolute", 1)(x), axis)
    return _each("sqrt", 1)(_plain(_reduction("add")(_each("square", 1)(x), axis)))


def _minors(matrix: Any) -> tuple[int, Callable[[tuple[int, ...], tuple[int, ...]], Any]]:
    """A matrix's size, and the determinant of any of its rows and columns. It needs no choice of pivot."""
    matrix = np.asarray(matrix, object)
    if matrix.shape not in [(n, n) for n in range(1, _LARGEST_MATRIX + 1)]:
        remedy = f"Use a square one of up to {_LARGEST_MATRIX} rows."
        raise TraceError(f"a matrix of the shape {matrix.shape} cannot be inverted as an expression", remedy)

    @cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Any:
        if len(rows) <= 1:
            return matrix[rows[0], columns[0]] if rows else 1
        terms = [matrix[rows[0], j] * minor(rows[1:], _without(columns, k)) for k, j in enumerate(columns)]
        return reduce(lambda a, k: a - terms[k] if k % 2 else a + terms[k], range(1, len(terms)), terms[0])

    return len(matrix), minor


def _without(indexes: tuple[int, ...], k: int) -> tuple[int, ...]:
    return indexes[:k] + indexes[k + 1 :]


def _det(a: Any) -> Any:
    size, minor = _minors(a)
    return minor(*[tuple(range(size))] * 2)


def _solve(a: Any, b: Any) -> Any:
    size, minor = _minors(a)
    every = tuple(range(size))
    adjugate = [
        [(-1) ** (i + j) * minor(_without(every, j), _without(every, i)) for j in every] for i in every
    ]
    return _each("divide", 2)(np.array(adjugate, object) @ np.asarray(b, object), _plain(minor(every, every)))


_OWN: dict[str, Callable[..., Any]] = {
    "where": _each("where", 3),
    "clip": _clip,
    "select": _select,
    "norm": _norm,
    "det": _det,
    "solve": _solve,
    "inv": lambda a: _solve(a, np.eye(len(a))),
    **dict.fromkeys(["max", "amax"], _reduction("maximum")),
    **dict.fromkeys(["min", "amin"], _reduction("minimum")),
    "all": _reduction("logical_and"),
    "any": _reduction("logical_or"),
}
"""The functions whose own code would test a symbol, or wants floats."""
