"""Problems from files, from text and from plain data."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path, PurePath
from typing import Any, Literal

from reach.errors import ProblemError
from reach.floats import strict_floats
from reach.io.files import PathName, read_bytes
from reach.model.assembly import assemble
from reach.model.cautions import problem_warnings
from reach.model.document import MAX_FILE_BYTES, parse_document, plain_document
from reach.model.parser import shorten
from reach.model.problem import Problem
from reach.model.supply import NetworkSource, Supply
from reach.networks.naming import Activations
from reach.networks.network import Network

__all__ = ["build_problem", "load_problem", "parse_problem", "problem_warnings", "with_parameters"]


@strict_floats()
def load_problem(
    path: str | os.PathLike[str],
    *,
    network: NetworkSource | Sequence[NetworkSource] | None = None,
    parameters: Mapping[str, float] | None = None,
    activations: Activations | None = None,
    vecnormalize: PathName | Literal[False] | None = None,
) -> Problem:
    """Reads a problem file.

    `network` takes the place of the file's own: a file, a folder, a Network, or a sequence of those.
    `parameters` overrides values under [parameters], and the last two those under [controller].
    """
    file = os.fspath(path)
    sources = [network] if isinstance(network, str | os.PathLike | Network) else network
    supply = Supply(sources, Path(path).parent, activations, vecnormalize)
    return assemble(read_document(path), file, supply, parameters)


@strict_floats()
def parse_problem(
    source: str | bytes,
    *,
    file: str = "problem",
    networks: Network | Sequence[Network] | None = None,
    parameters: Mapping[str, float] | None = None,
    folder: str | os.PathLike[str] | None = None,
) -> Problem:
    """Reads the text of a problem file. `file` names it in messages.

    Without `networks`, those that the text names are read from `folder`. Without a folder, the file
    system is never touched.
    """
    document = parse_document(source, file)
    return build_problem(document, networks=networks, parameters=parameters, file=file, folder=folder)


@strict_floats()
def build_problem(
    document: Mapping[str, Any],
    *,
    networks: Network | Sequence[Network] | None = None,
    parameters: Mapping[str, float] | None = None,
    file: str = "problem",
    folder: str | os.PathLike[str] | None = None,
) -> Problem:
    """Makes a problem from the tables of a problem file, as plain data. The rest is as in `parse_problem`.

    A Python function may stand for [next], [derivative] or one expression. It is traced once, into text.

    >>> halving = {"state": {"x": [0, 1]}, "next": {"x": "x / 2"}, "property": {"reach": "x < 0.1"}}
    >>> build_problem(halving).claim
    'Every trajectory reaches x < 0.1.'
    """
    given = [networks] if isinstance(networks, Network) else networks
    if given is not None and not (isinstance(given, Sequence) and all(isinstance(n, Network) for n in given)):
        raise ProblemError(
            "'networks' must hold Network objects", file, remedy="Read files with read_network."
        )
    if _has_functions(document):
        from reach.model.tracing.document import without_functions

        document = without_functions(document, file)
    supply = Supply(given or None, None if folder is None else Path(folder))
    return assemble(_named(document, file), file, supply, parameters)


@strict_floats()
def with_parameters(problem: Problem, values: Mapping[str, float]) -> Problem:
    """The same problem and networks, with some parameters changed."""
    parameters = {**problem.parameters, **values}
    return build_problem(
        problem.document, networks=problem.networks, parameters=parameters, file=problem.name
    )


def read_document(path: PathName) -> dict[str, Any]:
    """The tables of a problem file, as plain data."""
    file = os.fspath(path)
    return _named(parse_document(read_bytes(path, MAX_FILE_BYTES, ProblemError), file), file)


def _has_functions(document: object) -> bool:
    sections = list(document.values()) if isinstance(document, Mapping) else []
    entries = (entry for table in sections if isinstance(table, Mapping) for entry in table.values())
    return any(map(callable, [*sections, *entries]))


def _named(document: object, file: str) -> dict[str, Any]:
    # The name is stored, so that the document rebuilds the same problem wherever it is read.
    return {"name": shorten(PurePath(file).stem.strip()) or "problem", **plain_document(document, file)}
