"""The two output streams. Whatever is written here stays text: it is never markup or a control code."""

import contextlib
import io
import json
import os
import sys
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TextIO

from reach.errors import InputError
from reach.views.wording import plain


def prepare_streams() -> None:
    """Write a letter that the locale lacks as an escape, and do not fail on it."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")


def is_terminal(stream: TextIO | None) -> bool:
    return stream is not None and stream.isatty()


def say(text: str = "", lead: str = "", style: str = "bold", hanging: str = "") -> None:
    """A paragraph of the result, after a styled first word or a bullet. Only a terminal gets it wrapped."""
    if not is_terminal(sys.stdout):
        write(hanging + plain(" ".join(filter(None, (lead, text)))) + "\n")
        return
    from rich.console import Console
    from rich.text import Text

    console = Console(file=sys.stdout)
    paragraph = Text.assemble((plain(lead), style), " " * bool(lead and text), plain(text))
    with console.capture() as captured:
        for number, line in enumerate(paragraph.wrap(console, max(console.width - len(hanging), 20))):
            line.rstrip()
            console.print(Text(" " * len(hanging) if number else hanging) + line, soft_wrap=True)
    write(captured.get())


def table(header: Sequence[str], rows: Iterable[Sequence[str]], left: int = 0) -> None:
    """Columns that line up on the right, but for the first `left`."""
    lines = [[plain(entry) for entry in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    form = "".join(f"  {{:{'<' if k < left else '>'}{width}}}" for k, width in enumerate(widths))
    write("".join(form.format(*line).rstrip() + "\n" for line in lines))


def as_json(value: Mapping[str, Any]) -> None:
    """One strict JSON object, in ASCII. A number that JSON cannot hold is null."""
    try:
        text = json.dumps(value, allow_nan=False)
    except (ValueError, TypeError):
        loose = json.dumps(value, default=lambda x: dict(x) if isinstance(x, Mapping) else x.tolist())
        text = json.dumps(json.loads(loose, parse_constant=lambda _: None))
    write(text + "\n")


def note(text: str) -> None:
    """A line for standard error."""
    with contextlib.suppress(InputError):
        _write(sys.stderr, plain(text) + "\n")


def error(message: str, json_wanted: bool) -> None:
    note(f"error: {message}")
    if json_wanted:
        with contextlib.suppress(InputError):
            as_json({"error": message})


def write(text: str) -> None:
    _write(sys.stdout, text)


def _discard(stream: TextIO) -> None:
    """Send the rest nowhere, so that Python's own flush at exit does not fail and change the exit status."""
    with contextlib.suppress(OSError, ValueError), open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), stream.fileno())


def _write(stream: TextIO | None, text: str) -> None:
    if stream is None:
        return
    try:
        stream.write(text)
        stream.flush()
    except OSError as cause:
        _discard(stream)
        if not isinstance(cause, BrokenPipeError):  # A reader that has seen enough is no failure.
            message = f"the result cannot be written: {(cause.strerror or str(cause)).lower()}"
            raise InputError(message, remedy="Send standard output somewhere else.") from None
