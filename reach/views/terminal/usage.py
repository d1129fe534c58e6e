"""Help pages in the manual's notation, whatever Typer's version."""

import functools
from typing import Any

import typer


@functools.cache
def command_of(app: typer.Typer) -> Any:
    """The app as a command whose help shows no Python types, such as `<bool>`, and no braces."""
    command = typer.main.get_command(app)
    _tidy(command, None)
    return command


def _tidy(command: Any, parent: typer.Context | None) -> None:
    context = typer.Context(command, parent, **command.context_settings)
    for parameter in command.get_params(context):
        parameter.display_type = lambda ctx: ""
        if parameter.param_type_name == "argument":
            word = parameter.metavar if parameter.required else f"[{parameter.metavar}]"
            parameter.get_usage_pieces = lambda ctx, word=word: [word]
    for inner in getattr(command, "commands", {}).values():
        _tidy(inner, context)
