"""The files that commands write: refused before the work if they cannot be, and reported after it."""

from __future__ import annotations

import os
from typing import TYPE_CHECKING, Any

from reach.errors import InputError
from reach.io.files import atomic_write, check_writable
from reach.views.terminal import streams

if TYPE_CHECKING:
    from reach.queries import StepTable
    from reach.runs.run import Run


def check_output(path: str | None, *inputs: str | None) -> None:
    """Refuse, before any work, a file that cannot be written or that the command reads."""
    if path is None:
        return
    check_writable(path)
    for source in inputs:
        if source and os.path.exists(source) and os.path.exists(path) and os.path.samefile(source, path):
            raise InputError("writing here would replace an input", path, remedy="Choose another name.")


def check_new(path: str, remedy: str) -> None:
    if os.path.lexists(path):
        raise InputError("it exists already", path, remedy=remedy)


def seen_from(file: str, path: str) -> str:
    """The path, relative to the file's folder."""
    return os.path.relpath(os.path.realpath(path), os.path.realpath(os.path.dirname(file)))


def save(run: Run, path: str, result: str) -> None:
    try:
        run.save(path)
    except InputError:
        streams.note(f"This result could not be saved: {result}")
        raise


def as_csv(table: StepTable, printed: bool, output: str | None) -> bool:
    """Write the table where it is wanted, and say whether that was standard output."""
    if output is not None:
        write_text(output, table.to_csv())
    if printed:
        streams.write(table.to_csv())
    return printed


def write_text(path: str, text: str) -> None:
    with atomic_write(path) as stream:
        stream.write(text.encode(errors="backslashreplace"))


def written(path: str, json: bool, what: str, details: dict[str, Any] | None = None) -> None:
    streams.as_json(details or {"output": path}) if json else streams.say(f"Wrote {what} to {path}.")
