"""The built-in problems. Each is an ordinary problem file in this folder."""

from __future__ import annotations

import os
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from reach.errors import ProblemError, suggestion
from systems.script import counterexample_script

if TYPE_CHECKING:
    from reach.model.problem import Problem
    from reach.model.supply import NetworkSource

__all__ = ["counterexample_script", "editable_copy", "load", "names", "path"]

_FOLDER = Path(__file__).parent


def names() -> list[str]:
    return sorted(file.stem for file in _FOLDER.glob("*.toml"))


def path(name: str) -> Path:
    """The problem file of a built-in problem."""
    if name not in names():
        raise ProblemError(
            "there is no built-in problem of this name", name, remedy=suggestion(name, names())
        )
    return _FOLDER / f"{name}.toml"


def editable_copy(name: str, network: str | None = None, **reading: str | bool | None) -> str:
    """The text of a built-in problem, naming this network or else, by its full path, its own."""
    from reach.model.starter import with_network

    text = path(name).read_text("utf-8")
    own = tomllib.loads(text)["controller"].get("network")
    network = network or (own and os.fspath(_FOLDER / own))
    return with_network(text, network, **reading) if network else text


def load(
    name_or_path: str | os.PathLike[str],
    network: NetworkSource | Sequence[NetworkSource] | None = None,
    parameters: Mapping[str, float] | None = None,
    **reading: Any,
) -> Problem:
    """A built-in problem by its name, or else a problem file. ./NAME always means a file.

    `reading` holds `activations` and `vecnormalize`, as for `load_problem`.
    """
    from reach.model.reader import load_problem

    given = os.fspath(name_or_path)
    if isinstance(name_or_path, str) and given in names():
        return load_problem(path(given), network=network, parameters=parameters, **reading)
    if not os.path.lexists(given):
        folder, name = os.path.split(given)
        try:
            beside = [file for file in sorted(os.listdir(folder or ".")) if file.endswith(".toml")]
        except (OSError, ValueError):
            beside = []
        remedy = suggestion(name, [*names(), *beside])
        if not remedy.startswith("Did you mean"):
            remedy = f"Give the path of a problem file, or one of: {', '.join(names())}."
        raise ProblemError("there is no such file or built-in problem", given, remedy=remedy)
    return load_problem(given, network=network, parameters=parameters, **reading)
