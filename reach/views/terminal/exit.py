"""Every way in which a command can end, as one message and an exit status."""

import os
import traceback
from enum import IntEnum
from typing import Any

import typer

from reach.errors import InputError
from reach.floats import strict_floats
from reach.views.terminal import streams
from reach.views.terminal.usage import command_of

_UsageError: Any = typer.BadParameter.__base__  # Where it is defined depends on Typer's version.


class Exit(IntEnum):
    DONE = 0
    REFUTED = 1
    BAD_INPUT = 2
    UNKNOWN = 3
    FAULT = 70
    INTERRUPTED = 130


def run_command(app: typer.Typer, words: list[str]) -> int:
    """Run a command line, and return its exit status.

    Typer's own loop is not used: it gives status 1, which means `refuted` here, for a crash or a closed pipe.
    """
    json = "--json" in words
    streams.prepare_streams()
    try:
        command = command_of(app)
        with strict_floats(), command.make_context("cellreach", [*words] or ["--help"]) as context:
            return int(command.invoke(context) or Exit.DONE)
    except typer.Exit as stop:
        return stop.exit_code if words else Exit.BAD_INPUT
    except _UsageError as error:
        path = error.ctx.command_path if error.ctx else "cellreach"
        message = " ".join(error.format_message().split())
        streams.error(f"{message}{'.' * (not message.endswith(('.', '?', ')')))} See `{path} --help`.", json)
        return Exit.BAD_INPUT
    except KeyboardInterrupt:
        streams.error("interrupted", json)
        return Exit.INTERRUPTED
    except BaseException as error:
        return _failure(error, json)


def _failure(error: BaseException, json: bool) -> Exit:
    from partition.errors import PartitionError

    if isinstance(error, InputError | PartitionError):
        streams.error(str(error), json)
        return Exit.BAD_INPUT
    if isinstance(error, SystemExit) and isinstance(error.__context__, BrokenPipeError):
        return Exit.DONE  # Rich leaves in this way when the reader of a help page has gone.
    if os.environ.get("CELLREACH_DEBUG"):
        traceback.print_exception(error)
    advice = "This is a fault in cellreach; set CELLREACH_DEBUG=1 for the traceback, and please report it."
    if isinstance(error, MemoryError):
        advice = "Memory ran out; set --max-memory, or use a smaller run."
    streams.error(f"{type(error).__name__}: {str(error)[:300]}. {advice}", json)
    return Exit.FAULT
