"""Reading files within a limit, and writing them so that a failure loses nothing."""

import errno
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from reach.errors import InputError, suggestion

PathName = str | os.PathLike[str]


def format_size(size: int) -> str:
    for unit, scale in (("GiB", 2**30), ("MiB", 2**20), ("KiB", 2**10)):
        if size >= scale:
            return f"{size / scale:.4g} {unit}"
    return f"{size} bytes"


def read_bytes(path: PathName, limit: int, error: type[InputError] = InputError) -> bytes:
    """The contents of an ordinary file of at most `limit` bytes."""
    try:
        # Looked at before it is opened: opening a pipe blocks, and opening a device can act on it.
        status = os.stat(path)
        _require_ordinary(status, path, error)
        if status.st_size <= limit:
            with open(path, "rb") as stream:
                data = stream.read(status.st_size + 1)
                if len(data) > status.st_size:
                    data += stream.read(limit + 1 - len(data))
            if len(data) <= limit:
                return data
    except (FileNotFoundError, NotADirectoryError):
        raise error("there is no such file", path, remedy=_near_file(Path(path))) from None
    except PermissionError:
        raise error("permission to read it is denied", path, remedy="Check its permissions.") from None
    except (OSError, ValueError) as cause:
        raise error(f"it cannot be read: {_reason(cause)}", path, remedy="Check the path.") from None
    raise error(
        f"the file is larger than the limit of {format_size(limit)}",
        path,
        remedy="Check that it is the right file.",
    )


@contextmanager
def atomic_write(path: PathName) -> Iterator[BinaryIO]:
    """A binary file that takes the place of `path` when the block ends well, and vanishes otherwise."""
    with _draft(path) as (stream, draft, target):
        yield stream
        if not stream.closed:  # A text wrapper closes the file under it.
            stream.close()
        _sync(draft, os.O_RDWR)
        with suppress(OSError):  # A file that was private stays private.
            os.chmod(draft, stat.S_IMODE(os.stat(target).st_mode) & 0o777)
        os.replace(draft, target)
        with suppress(OSError):  # Not every system can sync a folder.
            _sync(target.parent, os.O_RDONLY)


def check_writable(path: PathName) -> None:
    """Raise now what `atomic_write` would raise on opening `path`. Nothing is changed."""
    with _draft(path):
        pass


@contextmanager
def _draft(path: PathName) -> Iterator[tuple[BinaryIO, Path, Path]]:
    """An open temporary file beside the target, its path, and the target with links followed."""
    try:
        target = _target(path)
        draft = target.with_name(f".cellreach-{secrets.token_hex(8)}.tmp")
    except (OSError, ValueError) as cause:
        raise _write_error(path, cause) from None
    try:
        with open(draft, "xb") as stream:
            yield stream, draft, target
    except OSError as cause:
        raise _write_error(path, cause) from cause
    finally:
        with suppress(OSError):
            draft.unlink()


def _target(path: PathName) -> Path:
    with suppress(FileNotFoundError):
        # The rename would replace a device, a pipe or a read-only file without complaint.
        _require_ordinary(os.stat(path), path, InputError)
        if not os.access(path, os.W_OK):
            raise PermissionError(errno.EACCES, "the file is read-only")
    if not os.path.basename(path):
        raise InputError("the path names no file", path, remedy="Give a file's name.")
    return Path(os.path.realpath(path))


def _sync(path: Path, flags: int) -> None:
    descriptor = os.open(path, flags)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _require_ordinary(status: os.stat_result, path: PathName, error: type[InputError]) -> None:
    if stat.S_ISDIR(status.st_mode):
        raise error("this is a folder, not a file", path, remedy="Name a file in it.")
    if not stat.S_ISREG(status.st_mode):
        raise error("this is a device, pipe or socket, not a file", path, remedy="Name an ordinary file.")


def _write_error(path: PathName, cause: Exception) -> InputError:
    if isinstance(cause, FileNotFoundError | NotADirectoryError):
        return InputError("its folder does not exist", path, remedy="Create the folder, or choose another.")
    full = isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EFBIG)
    remedy = "Free some space, or choose another place." if full else "Choose a place that you can write to."
    return InputError(f"it cannot be written: {_reason(cause)}", path, remedy=remedy)


def _reason(cause: Exception) -> str:
    return (getattr(cause, "strerror", None) or str(cause)).lower()


def _near_file(path: Path) -> str:
    with suppress(OSError):
        advice = suggestion(path.name, os.listdir(path.parent))
        if advice.startswith("Did you mean") and f"'{path.name}'" not in advice:
            return advice
    return "Check the path."
