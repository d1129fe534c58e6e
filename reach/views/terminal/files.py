"""The files that commands write: refused before the work if they cannot be, and reported after it."""

from __future__ import annotations

import dataclasses
import os
from typing import TYPE_CHECKING, Any

from reach.errors import InputError
from reach.io.files import atomic_write, check_writable
from reach.views.terminal import streams

if TYPE_CHECKING:
    from reach.model.problem import Problem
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


def warn_of_replacing(path: str | None, problem: Problem, varying: str | None = None) -> None:
    """Say so, before any work, if saving this problem's run would replace something else."""
    from reach.runs.format import load_run

    if path is None or not os.path.isfile(path) or not os.path.getsize(path):
        return
    try:
        other = other_problem(load_run(path).problem, problem, varying)
        lost = other and f"holds a run of another problem, {other}"
    except InputError:
        lost = "is not a run that can be read"
    if lost:
        streams.note(f"warning: {path} {lost}. It will be replaced.")


def other_problem(saved: Problem, problem: Problem, varying: str | None) -> str | None:
    """What a saved run's problem is, unless it is this one at some value of the `varying` parameter."""
    from reach.runs.format import problem_digest

    if varying is not None and varying in saved.parameters:
        values = {**problem.parameters, varying: saved.parameters[varying]}
        problem = dataclasses.replace(problem, parameters=values)
    same_networks = [n.digest for n in saved.networks] == [n.digest for n in problem.networks]
    if same_networks and problem_digest(saved) == problem_digest(problem):
        return None
    changed = [f"{name} = {x!r}" for name, x in saved.parameters.items() if problem.parameters.get(name) != x]
    how = ", ".join(changed) or ("other equations" if same_networks else "other networks")
    return f"'{saved.name}'" + f" with {how}" * (saved.name == problem.name)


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
