"""The members of a zip, in memory. Nothing is written, so a member's name is only a key."""

from __future__ import annotations

import io
import struct
import zipfile
import zlib

from reach.errors import NetworkError
from reach.io.files import format_size
from reach.networks.limits import MAX_FILE_BYTES, MAX_ZIP_MEMBERS
from reach.networks.messages import damaged, quoted

ZIP = b"PK\x03\x04"
_FAULTS = (zipfile.BadZipFile, zlib.error, struct.error, ValueError, RuntimeError, EOFError, OverflowError)


class Archive:
    """All that is read from it counts against one limit."""

    def __init__(self, data: bytes) -> None:
        # Counted first, because zipfile makes an object for each entry before it says how many there are.
        if data.count(b"PK\x01\x02") > MAX_ZIP_MEMBERS:
            raise NetworkError(
                f"the zip has more members than the limit of {MAX_ZIP_MEMBERS:,}",
                remedy="Check that it is the right file.",
            )
        try:
            self._zip = zipfile.ZipFile(io.BytesIO(data))
        except _FAULTS:
            raise damaged("the zip", "its index cannot be read") from None
        self.names = self._zip.namelist()
        if len(set(self.names)) < len(self.names):
            raise damaged("the zip", "two members have one name")
        self._room = MAX_FILE_BYTES

    def read(self, name: str) -> bytes:
        if name not in self.names:
            raise damaged("the zip", f"it lacks {quoted(name)}")
        member = self._zip.getinfo(name)
        self._room -= max(member.file_size, member.compress_size)
        if self._room < 0:
            raise NetworkError(
                f"unpacked, {quoted(name)} takes the zip past the limit of {format_size(MAX_FILE_BYTES)}",
                remedy="Check that it is the right file.",
            )
        # With other methods, zipfile unpacks a whole block however little is asked for.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) or member.flag_bits & 1:
            raise NetworkError(
                f"{quoted(name)} is encrypted, or packed by a method other than deflate",
                remedy="Give the file as it was first saved.",
            )
        try:
            with self._zip.open(member) as stream:
                return stream.read(member.file_size + 1)
        except _FAULTS:
            raise damaged("the zip", f"{quoted(name)} cannot be unpacked") from None
