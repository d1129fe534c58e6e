"""Reading and writing a saved run.

Loading confirms that the file is whole and that its parts fit together. Whether its verdict is true is
the checker's question.
"""

import hashlib
import os
from collections.abc import Mapping
from os import PathLike
from typing import Any

import msgpack

from reach.errors import InputError, RunFileError
from reach.floats import strict_floats
from reach.io.files import PathName, read_bytes
from reach.model.problem import Problem
from reach.model.reader import build_problem
from reach.networks.network import Network
from reach.runs.certificate import certificate_from_plain
from reach.runs.envelope import AGAIN, FORMAT, VERSION, File, as_plain, is_sealed, seal, unseal
from reach.runs.records import MalformedError, field
from reach.runs.run import Run
from reach.runs.verdict import verdict_from_plain

__all__ = [
    "FORMAT", "VERSION", "decode_run", "encode_run", "load_run", "problem_digest", "save_run", "seal",
    "unseal",
]  # fmt: skip

MAX_BYTES = 1 << 34


def save_run(run: Run, path: str | PathLike[str]) -> None:
    """Write a run as one file. A failed write leaves an earlier file whole."""
    run.save(path)


def load_run(path: str | PathLike[str]) -> Run:
    """Read a saved run. No other file is opened."""
    return decode_run(read_bytes(path, limit=MAX_BYTES, error=RunFileError), path)


def as_run(run: Run | PathName) -> Run:
    return load_run(run) if isinstance(run, str | PathLike) else run


def is_saved_run(path: PathName) -> bool:
    """Whether this is a file that begins as a saved run does."""
    if not os.path.isfile(path) or not os.access(path, os.R_OK):
        return False
    with open(path, "rb") as stream:
        return is_sealed(stream.read(64))


@strict_floats()
def encode_run(run: Run) -> bytes:
    """The bytes of a run's file."""
    return run.to_bytes()


@strict_floats()
def decode_run(data: bytes, file: File = None) -> Run:
    """The run in a file's bytes; `file` names it in errors."""
    body = unseal(data, file)
    try:
        problem = _problem_from_plain(body)
        others = field(body, "others", list[dict]) if "others" in body else []
        return Run(
            problem,
            certificate_from_plain(body, problem),
            verdict_from_plain(field(body, "result", dict), problem),
            field(body, "verifier", str),
            field(body, "counters", dict[str, int]),
            others=tuple(certificate_from_plain(other, problem) for other in others),
        )
    except MalformedError as error:
        raise RunFileError(f"the run is malformed: {error.message}", file, error.where, AGAIN) from None
    except InputError as error:
        message = f"the problem saved in this run cannot be used: {error.message}"
        raise RunFileError(message, file, error.where, AGAIN) from None


def problem_digest(problem: Problem) -> str:
    """The SHA-256 of a problem's statement and the parameter values in force, in hexadecimal.

    Comments, spacing and the path of the network do not count. Networks have digests of their own.
    """
    document = dict(problem.document)
    if isinstance(document.get("controller"), Mapping):
        document["controller"] = {
            key: item for key, item in document["controller"].items() if key != "network"
        }
    parameters = sorted((name, float(value)) for name, value in problem.parameters.items())
    return hashlib.sha256(msgpack.packb([document, parameters], default=as_plain)).hexdigest()


def _problem_from_plain(body: Any) -> Problem:
    return build_problem(
        field(body, "document", dict),
        networks=tuple(Network.from_plain(plain) for plain in field(body, "networks", list)),
        parameters=field(body, "parameters", dict[str, float]),
        folder=None,  # Without a folder, the reader never opens the document's `network` path.
    )
