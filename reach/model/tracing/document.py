"""Replaces the functions in a document by the expressions that they compute."""

from __future__ import annotations

import inspect
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from reach.errors import ProblemError, suggestion
from reach.model.scope import TIME
from reach.model.tracing.arrays import traced
from reach.model.tracing.namespaces import symbolic
from reach.model.tracing.symbols import Lone, Symbol, TraceError, symbol, written

_SECTIONS = ("parameters", "state", "constant", "discrete", "choice", "disturbance", "let")
_ARRAYS = {
    "state": ("state", "x", "s", "y"),
    "action": ("action", "control", "u", "a"),
    "disturbance": ("disturbance", "d", "w"),
}
"""The names of an argument that is an array, where the problem has nothing else of that name."""
_OURS = (str(Path(__file__).parent), str(Path(np.__file__).parent))


def without_functions(document: Mapping[str, Any], file: str) -> dict[str, Any]:
    tracer, plain = _Tracer(document, file), dict(document)
    for section in ("next", "derivative", "property", "initial", "controller"):
        if callable(given := document.get(section)) and section in ("next", "derivative"):
            plain[section] = tracer.table(given, section)
        elif isinstance(given, Mapping):
            plain[section] = {key: tracer.entry(value, f"{section}.{key}") for key, value in given.items()}
    return plain | {"let": tracer.lets} if tracer.lets else plain


class _Tracer:
    def __init__(self, document: Mapping[str, Any], file: str) -> None:
        self.file, self.lets = file, _table(document, "let")
        controller, outputs = _table(document, "controller"), _table(document, "controller").get("outputs")
        self.groups = {section: list(_table(document, section)) for section in _SECTIONS}
        self.groups["action"] = list(
            outputs if isinstance(outputs, list | tuple) else _table(controller, "actions")
        )
        self.groups["followed"] = list(_table(_table(document, "delay"), "followed"))
        self.names = {name: names for names in ([TIME], *self.groups.values()) for name in names}
        self.taken = {*self.names, *_table(document, "tables")}

    def table(self, function: Callable[..., Any], where: str) -> dict[str, str]:
        """Equations, from a mapping by name or from a sequence in the order of the state."""
        keys, texts = self._traced(function, where)
        state = self.groups["state"]
        names = keys or state + self.groups["discrete"] * (where == "next" and len(texts) > len(state))
        if len(texts) != len(names):
            message = (
                f"the function returns {len(texts)} values, for the variables {', '.join(map(str, names))}"
            )
            raise ProblemError(message, self.file, where, "Return one for each, or a dict by name.")
        return dict(zip(names, texts, strict=True))

    def entry(self, value: Any, where: str) -> Any:
        if not callable(value):
            return value
        texts = self._traced(value, where)[1]
        if where in ("controller.inputs", "controller.costs"):
            return texts
        if len(texts) != 1:
            remedy = "Return one. Join conditions with & or |, np.all or np.any."
            raise ProblemError(f"the function returns {len(texts)} values", self.file, where, remedy)
        return texts[0]

    def _traced(self, function: Callable[..., Any], where: str) -> tuple[list[str], list[str]]:
        positional, named = self._arguments(function, where)
        try:
            found = symbolic(function)(*positional, **named)
            keys, found = (list(found), list(found.values())) if isinstance(found, Mapping) else ([], found)
            values = found if isinstance(found, list | tuple) else np.asarray(found, object).ravel()
            return keys, written([*map(symbol, values)], self.lets, self.taken)
        except Exception as error:
            cause = next((e for e in (error, error.__cause__) if isinstance(e, TraceError)), None)
            message, remedy = (
                cause.args
                if cause
                else (f"{type(error).__name__}: {error}", "Its arguments are symbols, not floats.")
            )
            theirs = [
                f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(_OURS)
            ]
            place = f"in {theirs[-1].name}, line {theirs[-1].lineno}, " if theirs else ""
            raise ProblemError(place + message, self.file, where, remedy) from error

    def _arguments(self, function: Callable[..., Any], where: str) -> tuple[list[Any], dict[str, Any]]:
        try:
            parameters = inspect.signature(function).parameters.values()
        except (TypeError, ValueError):
            remedy = "Wrap it, as in lambda state: f(state)."
            raise ProblemError("the function's arguments have no names", self.file, where, remedy) from None
        positional, named = [], {}
        for parameter in parameters:
            optional, name = parameter.default is not parameter.empty, parameter.name
            kind = next((kind for kind, words in _ARRAYS.items() if name in words and not optional), None)
            value: Any = parameter.default
            if name in self.names:
                value = (Lone if len(self.names[name]) == 1 else Symbol)(name)
            elif kind:
                value = traced(np.array([Symbol(str(each)) for each in self.groups[kind]], object))
            elif parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
                continue
            elif not optional:
                remedy = suggestion(name, [*map(str, self.names), *_ARRAYS])
                raise ProblemError(
                    f"the argument '{name}' is nothing in the problem", self.file, where, remedy
                )
            if parameter.kind is parameter.POSITIONAL_ONLY:
                positional.append(value)
            else:
                named[name] = value
        return positional, named


def _table(document: Mapping[str, Any], key: str) -> dict[str, Any]:
    """Empty if it is no table, which the reader then reports."""
    return dict(table) if isinstance(table := document.get(key), Mapping) else {}
