"""The outside of a saved run: one msgpack map with a format name, a version, a checksum and the data."""

import hashlib
from collections.abc import Mapping
from os import PathLike
from typing import Any

import msgpack
import numpy as np

from reach.errors import RunFileError
from reach.runs.records import MalformedError, field

FORMAT = "cellreach-run"
VERSION = 2
"""The newest version that we read. A file has the oldest that can hold its data."""

# Every version starts with these bytes, after the one that gives the size of the map.
_SIGNATURE: bytes = msgpack.packb("format") + msgpack.packb(FORMAT)
_HEADER_BYTES = 256
AGAIN = "Copy the file again, or make a new one with `cellreach verify --out`."

File = str | PathLike[str] | None


def seal(body: Any, version: int = 1) -> bytes:
    """Plain data, behind a header with its length and checksum."""
    packer = msgpack.Packer(default=as_plain, autoreset=False)
    packer.pack(body)
    with packer.getbuffer() as packed:
        digest = hashlib.sha256(packed).digest()
        header = {"format": FORMAT, "version": version, "length": len(packed), "sha256": digest, "run": None}
        return b"".join([msgpack.packb(header)[:-1], packed])  # The body takes the place of the one-byte nil.


def unseal(data: bytes, file: File = None) -> Any:
    """The plain data behind a header that is ours, of a version that we read, and true of that data."""
    header, start = _read_header(data, file)
    packed = memoryview(data)[start:]
    if len(packed) < header["length"]:
        message = f"the run is cut short: it has {len(data):,} of its {start + header['length']:,} bytes"
        raise RunFileError(message, file, remedy=AGAIN)
    if len(packed) != header["length"] or hashlib.sha256(packed).digest() != header["sha256"]:
        raise RunFileError("the run is damaged: its checksum does not match", file, remedy=AGAIN)
    try:
        return msgpack.unpackb(packed, ext_hook=_refuse_extension)
    except (ValueError, OverflowError, msgpack.UnpackException):
        raise RunFileError("the run is malformed: it is not plain msgpack", file, remedy=AGAIN) from None


def is_sealed(start: bytes) -> bool:
    """Whether the first bytes of a file are those of a saved run."""
    return start.startswith(_SIGNATURE, 1)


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
            raise RunFileError("the run is cut short, inside its header", file, remedy=AGAIN) from None
    except (ValueError, TypeError, OverflowError, MalformedError, msgpack.UnpackException):
        pass
    raise RunFileError("the run is damaged: its header cannot be read", file, remedy=AGAIN)


def as_plain(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, int):
        return float(value)  # Too long for msgpack; a problem's numbers mean their float64 in any case.
    raise TypeError(f"a run cannot hold a {type(value).__name__}")


def _refuse_extension(code: int, data: bytes) -> None:
    raise ValueError(f"msgpack extension {code}")
