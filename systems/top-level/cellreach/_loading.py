"""Problems, runs and networks, from whatever stands for one."""

import functools
import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Concatenate, Literal, ParamSpec, Protocol, TypeVar, cast

import reach
import systems
from reach import Network, Problem, Run
from reach.errors import InputError, RunFileError
from reach.io.files import PathName
from reach.model.supply import NetworkSource
from reach.networks.naming import Activations
from reach.runs.format import is_saved_run

P = ParamSpec("P")
R = TypeVar("R", covariant=True)

ProblemLike = Problem | Run | PathName
RunLike = Run | PathName
LOADING = ("network", "parameters", "activations", "vecnormalize")


def built_in_problems() -> list[str]:
    return systems.names()


def load_problem(
    path: ProblemLike,
    *,
    network: NetworkSource | Sequence[NetworkSource] | None = None,
    parameters: Mapping[str, float] | None = None,
    activations: Activations | None = None,
    vecnormalize: PathName | Literal[False] | None = None,
) -> Problem:
    """A built-in problem, a problem file, or the problem of a run or a saved run. ./NAME always means a file.

    The keywords are those of `reach.load_problem`. A problem that is loaded already takes only `parameters`.
    """
    if not isinstance(path, Problem | Run):
        _require_path(path, "a Problem, a built-in name")
        if path in systems.names() or not is_saved_run(path):
            return systems.load(path, network, parameters, activations=activations, vecnormalize=vecnormalize)
        path = reach.load_run(path)
    if any(given is not None for given in (network, activations, vecnormalize)):
        raise InputError(
            "this problem has its networks already", remedy="Give its file or its built-in name."
        )
    problem = path.problem if isinstance(path, Run) else path
    return reach.with_parameters(problem, parameters) if parameters else problem


def problem_of(problem: ProblemLike, keywords: dict[str, Any]) -> Problem:
    """Takes the keywords of `load_problem` out of the others."""
    return load_problem(problem, **{name: keywords.pop(name) for name in LOADING if name in keywords})


def run_of(run: RunLike) -> Run:
    if isinstance(run, Run):
        return run
    _require_path(run, "a Run")
    if (run in systems.names() or os.fspath(run).endswith(".toml")) and not is_saved_run(run):
        raise RunFileError(
            "this is a problem, and not a run", run, remedy="Give what `verify` returns for it."
        )
    return reach.load_run(run)


def _network_of(network: Network | PathName) -> Network:
    if isinstance(network, Network):
        return network
    _require_path(network, "a Network")
    return reach.read_network(network)


def _require_path(given: object, others: str) -> None:
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"expected {others} or a path, but was given a {type(given).__name__}")


class OnProblem(Protocol[P, R]):
    def __call__(self, problem: ProblemLike, *args: P.args, **kwargs: P.kwargs) -> R: ...


class OnRun(Protocol[P, R]):
    def __call__(self, run: RunLike, *args: P.args, **kwargs: P.kwargs) -> R: ...


class OnNetwork(Protocol[P, R]):
    def __call__(self, network: Network | PathName, *args: P.args, **kwargs: P.kwargs) -> R: ...


def on_problem(function: Callable[Concatenate[Problem, P], R]) -> OnProblem[P, R]:
    return cast(OnProblem[P, R], _converting(function, "problem", load_problem))


def on_run(function: Callable[Concatenate[Run, P], R]) -> OnRun[P, R]:
    return cast(OnRun[P, R], _converting(function, "run", run_of))


def on_network(function: Callable[Concatenate[Network, P], R]) -> OnNetwork[P, R]:
    return cast(OnNetwork[P, R], _converting(function, "network", _network_of))


def _converting(function: Callable[..., R], first: str, convert: Callable[[Any], object]) -> Callable[..., R]:
    @functools.wraps(function)
    def converting(*arguments: Any, **keywords: Any) -> R:
        if arguments:
            arguments = (convert(arguments[0]), *arguments[1:])
        elif first in keywords:
            keywords[first] = convert(keywords[first])
        return function(*arguments, **keywords)

    converting.__module__ = "cellreach"  # Where pickle and help() are to look.
    return converting
