"""The saved run: one msgpack map with a format name, a version, a checksum and the run.

Loading confirms that the file is whole and that its parts fit together. Whether its verdict is true is
the checker's question.
"""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from os import PathLike
from typing import Any

import msgpack
import numpy as np

from reach.errors import InputError, RunFileError
from reach.io.files import atomic_write, read_bytes
from reach.model.problem import Problem
from reach.model.reader import build_problem
from reach.networks.network import Network
from reach.runs.records import (
    MalformedError,
    field,
    grid_from_plain,
    grid_to_plain,
    verdict_from_plain,
    verdict_to_plain,
)
from reach.runs.run import Run

FORMAT = "cellreach-run"
VERSION = 1
MAX_BYTES = 1 << 34

# Every version starts with these bytes, after the one that gives the size of the map.
_SIGNATURE: bytes = msgpack.packb("format") + msgpack.packb(FORMAT)
_HEADER_BYTES = 256
_AGAIN = "Copy the file again, or make a new one with `cellreach verify --out`."

File = str | PathLike[str] | None


def save_run(run: Run, path: str | PathLike[str]) -> None:
    """Write a run as one file. A failed write leaves an earlier file whole."""
    data = encode_run(run)
    with atomic_write(path) as stream:
        stream.write(data)


def load_run(path: str | PathLike[str]) -> Run:
    """Read a saved run. No other file is opened."""
    return decode_run(read_bytes(path, limit=MAX_BYTES, error=RunFileError), path)


def encode_run(run: Run) -> bytes:
    """The bytes of a run's file."""
    return seal(
        {
            "document": run.problem.document,
            "parameters": run.problem.parameters,
            "networks": [network.to_plain() for network in run.problem.networks],
            "grid": grid_to_plain(run.grid),
            "result": verdict_to_plain(run.result),
            "verifier": run.verifier,
            "counters": run.counters,
        }
    )


def decode_run(data: bytes, file: File = None) -> Run:
    """The run in a file's bytes; `file` names it in errors."""
    body = unseal(data, file)
    try:
        problem, counters = _problem_from_plain(body), field(body, "counters", dict)
        return Run(
            problem,
            grid_from_plain(field(body, "grid", dict), problem),
            verdict_from_plain(field(body, "result", dict), problem),
            field(body, "verifier", str),
            {name: field(counters, name, int) for name in counters},
        )
    except MalformedError as error:
        raise RunFileError(f"the run is malformed: {error.message}", file, error.where, _AGAIN) from None
    except InputError as error:
        message = f"the problem saved in this run cannot be used: {error.message}"
        raise RunFileError(message, file, error.where, _AGAIN) from None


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
    return hashlib.sha256(msgpack.packb([document, parameters], default=_plain)).hexdigest()


def seal(body: Any) -> bytes:
    """Plain data, behind a header with its length and checksum."""
    packer = msgpack.Packer(default=_plain, autoreset=False)
    packer.pack(body)
    with packer.getbuffer() as packed:
        digest = hashlib.sha256(packed).digest()
        header = {"format": FORMAT, "version": VERSION, "length": len(packed), "sha256": digest, "run": None}
        return b"".join([msgpack.packb(header)[:-1], packed])  # The body takes the place of the one-byte nil.


def unseal(data: bytes, file: File = None) -> Any:
    """The plain data behind a header that is ours, of a version that we read, and true of that data."""
    header, start = _read_header(data, file)
    packed = memoryview(data)[start:]
    if len(packed) < header["length"]:
        message = f"the run is cut short: it has {len(data):,} of its {start + header['length']:,} bytes"
        raise RunFileError(message, file, remedy=_AGAIN)
    if len(packed) != header["length"] or hashlib.sha256(packed).digest() != header["sha256"]:
        raise RunFileError("the run is damaged: its checksum does not match", file, remedy=_AGAIN)
    try:
        return msgpack.unpackb(packed, ext_hook=_refuse_extension)
    except (ValueError, OverflowError, msgpack.UnpackException):
        raise RunFileError("the run is malformed: it is not plain msgpack", file, remedy=_AGAIN) from None


def _read_header(data: bytes, file: File) -> tuple[dict[str, Any], int]:
    if not data or not _SIGNATURE.startswith(data[1 : 1 + len(_SIGNATURE)]):
        message = "this is not a saved run" if data else "the file is empty, so it is not a saved run"
        raise RunFileError(message, file, remedy="Give a file written by `cellreach verify --out`.")
    reader = msgpack.Unpacker()
    reader.feed(data[:_HEADER_BYTES])
    header: dict[str, Any] = {}
    try:
        entries = reader.read_map_header()
        for key, kind in (("format", str), ("version", int), ("length", int), ("sha256", bytes)):
            header.update({reader.unpack(): reader.unpack()})
            field(header, key, kind)
            if header.get("version", VERSION) > VERSION:
                message = f"the run is in a newer format (version {header[key]}; we read up to {VERSION})"
                raise RunFileError(message, file, remedy="Upgrade cellreach to open it.")
        if entries == len(header) + 1 and header["version"] >= 1 and reader.unpack() == "run":
            return header, reader.tell()
    except msgpack.OutOfData:
        if len(data) < _HEADER_BYTES:
            raise RunFileError("the run is cut short, inside its header", file, remedy=_AGAIN) from None
    except (ValueError, TypeError, OverflowError, MalformedError, msgpack.UnpackException):
        pass
    raise RunFileError("the run is damaged: its header cannot be read", file, remedy=_AGAIN)


def _problem_from_plain(body: Any) -> Problem:
    parameters = field(body, "parameters", dict)
    return build_problem(
        field(body, "document", dict),
        networks=tuple(Network.from_plain(plain) for plain in field(body, "networks", list)),
        parameters={name: field(parameters, name, float) for name in parameters},
        folder=None,  # Without a folder, the reader never opens the document's `network` path.
    )


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, int):
        return float(value)  # Too long for msgpack; a problem's numbers mean their float64 in any case.
    raise TypeError(f"a run cannot hold a {type(value).__name__}")


def _refuse_extension(code: int, data: bytes) -> None:
    raise ValueError(f"msgpack extension {code}")
