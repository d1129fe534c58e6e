"""Flags that several commands share, and their values from text. Importing this loads nothing heavy."""

import dataclasses
import functools
import inspect
import os
import re
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Annotated, Any

import typer

from reach import queries
from reach.errors import InputError, RunFileError
from reach.views.terminal.files import other_problem, warn_of_replacing
from reach.views.terminal.streams import note

if TYPE_CHECKING:
    from reach.engine.options import Options
    from reach.model.problem import Problem
    from reach.runs.run import Run
    from reach.views.plots import PlotOptions

Command = Callable[..., int | None]
Readers = dict[str, Callable[[Any, str], Any]]

OUTPUT = ("--output", "--out", "-o")
_MAX_CUT_POINTS = 1 << 22


def flag(metavar: str, help: str, *names: str, panel: str | None = None, **more: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False, rich_help_panel=panel, **more)


_limit, _method = functools.partial(flag, panel="Limits"), functools.partial(flag, panel="Method")
_SAVING = "Saving and resuming"
_saving = functools.partial(flag, panel=_SAVING)


def switch(name: str, help: str, panel: str | None = None) -> Any:
    return typer.Option(name, help=help, rich_help_panel=panel)


def argument(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help, show_default=False)


Text = str | None
Texts = list[str] | None
ProblemName = Annotated[str, argument("PROBLEM", "A problem file, or a built-in name such as CartPole-v1.")]
RunFile = Annotated[str, argument("RUN", "A saved run.")]
NetworkFile = Annotated[str, argument("FILE", "A network: ONNX, .nnet, an agent's zip, and more.")]
OutputName = Annotated[Text, flag("NAME", "The output to use, of an ONNX model that has several.")]
Activations = Annotated[Text, flag("A,B", "One for each layer, if the network's file does not name them.")]
Statistics = Annotated[Text, flag("FILE", "An agent's VecNormalize statistics, or 'none'.")]
Networks = Annotated[Texts, flag("PATH", "A network file or folder, in place of the problem's own.")]
Settings = Annotated[Texts, flag("NAME=VALUE", "Override a parameter. Repeatable.", "--set")]
Scheduler = Annotated[Text, flag("ADDRESS", "Work on this Dask scheduler, in place of threads.")]
Json = Annotated[bool, switch("--json", "Print one JSON object, and nothing else.")]


@dataclasses.dataclass(frozen=True)
class ReadingFlags:
    """What a network's file may leave unsaid."""

    activations: Activations = None
    vecnormalize: Statistics = None

    def reading(self) -> dict[str, Any]:
        """Those that were given, as keywords of `read_network` and `load_problem`."""
        statistics = False if (self.vecnormalize or "").lower() == "none" else self.vecnormalize
        given = {"activations": self.activations, "vecnormalize": statistics}
        return {name: value for name, value in given.items() if value is not None}


@dataclasses.dataclass(frozen=True)
class NetworkFlags(ReadingFlags):
    output_name: OutputName = None


@dataclasses.dataclass(frozen=True)
class SearchFlags(ReadingFlags):
    """The flags that make sense for any problem, and so for a suite."""

    network: Networks = None
    settings: Settings = None
    time_limit: Annotated[Text, _limit("S", "Seconds; 900 by default.")] = None
    max_cells: Annotated[Text, _limit("N", "30,000,000 by default.")] = None
    max_memory: Annotated[Text, _limit("SIZE", "As 500M or 4G; by default most of what is free.")] = None
    max_modes: Annotated[Text, _limit("N", "250,000 by default.")] = None
    max_rounds: Annotated[Text, _limit("N", "0 judges the starting grid as it is.")] = None
    min_width: Annotated[Text, _limit("F", "Split nothing below this share of the domain.")] = None
    method: Annotated[Text, _method("NAME", "auto (the default), cells, backward, flowpipes or frames.")] = (
        None
    )
    verifier: Annotated[Text, _method("NAME", "native, marabou, or sampling (unsound).")] = None
    exact_depth: Annotated[Text, _method("N", "Halve within cells for exact action sets.")] = None
    threads: Annotated[Text, _method("N", "By default, every core.")] = None
    scheduler: Annotated[Text, _method("ADDRESS", "Work on this Dask scheduler.")] = None
    seed: Annotated[Text, _method("N", "For the search for witnesses; 0 by default.")] = None

    def values(self, **more: Callable[[Any, str], Any]) -> dict[str, Any]:
        """Those that were given, as keywords of `Options`. `more` reads further flags."""
        readers: Readers = {
            **dict.fromkeys(("gap", "undecided", "time_limit", "min_width", "checkpoint_every"), number),
            **dict.fromkeys(
                ("max_cells", "max_modes", "max_rounds", "exact_depth", "threads", "seed"), count
            ),
            "max_memory": size,
            **more,
        }
        return {
            name.replace("_every", "_seconds"): value
            for name, value in _given(self, readers).items()
            if name in (*readers, "method", "verifier", "scheduler")
        }


@dataclasses.dataclass(frozen=True)
class EngineFlags(SearchFlags):
    """The flags of verify, refine and margin."""

    gap: Annotated[Text, flag("G", "Tighten a step bound to (1 + G) times the slowest trajectory.")] = None
    undecided: Annotated[Text, flag("F", "Divide the starts until at most this share is undecided.")] = None
    grid: Annotated[Text, _method("FILE", "Start from an exported grid or a saved run.")] = None
    cuts: Annotated[Texts, _method("NAME=A,B,C", "Start from these cuts; NAME=N gives N even points.")] = None
    out: Annotated[Text, _saving("RUN", "Save the run here, and checkpoints on the way.", *OUTPUT)] = None
    checkpoint_every: Annotated[Text, _saving("S", "Seconds between checkpoints; 10 by default.")] = None
    resume: Annotated[bool, switch("--resume", "Go on from the run under --out, if it exists.", _SAVING)] = (
        False
    )
    resume_from: Annotated[Text, _saving("RUN", "Go on from this run.")] = None

    def options(self, problem: "Problem", varying: str | None = None) -> "Options":
        """With a `varying` parameter, an earlier run may have any value of it, and gives only its cells."""
        from reach.engine.options import Options

        given = self.values(cuts=lambda texts, _: cut_points(texts, problem))
        if self.checkpoint_every is not None and self.out is None:
            raise InputError("checkpoints need a file", where="--checkpoint-every", remedy="Add --out RUN.")
        options = Options(**given, checkpoint=self.out)
        earlier = self._earlier_run(problem, varying)
        if earlier is None or self.resume_from is not None:
            warn_of_replacing(self.out, problem, varying)
        if earlier is not None and varying:
            return dataclasses.replace(options, grid=earlier.grid)
        # A resumed run has left its starting grid behind, so the same command line can be given again.
        grid = queries.read_grid(self.grid, problem) if self.grid is not None and earlier is None else None
        return dataclasses.replace(options, resume=earlier, grid=grid)

    def _earlier_run(self, problem: "Problem", varying: str | None) -> "Run | None":
        from reach.runs.format import load_run

        path = self.resume_from
        if path is None and self.resume:
            if self.out is None:
                raise InputError("there is no run to resume", where="--resume", remedy="Add --out RUN.")
            if not os.path.lexists(path := self.out):
                note(f"{path} does not exist yet, so the run starts afresh.")
                return None
        if path is None:
            return None
        run = load_run(path)
        if other := other_problem(run.problem, problem, varying):
            raise RunFileError(
                f"this run is of another problem: {other}",
                path,
                remedy="Give the same problem, --network and --set as before, or start from it with --grid.",
            )
        return run


@dataclasses.dataclass(frozen=True)
class SimulationFlags(ReadingFlags):
    runs: Annotated[Text, flag("N", "How many trajectories; 10,000 by default.")] = None
    steps: Annotated[Text, flag("N", "The most in one; by default the horizon, or 1000.")] = None
    disturbance: Annotated[Text, flag("KIND", "none (the default), random or opposing.")] = None
    seed: Annotated[Text, flag("N", "0 by default.")] = None
    start: Annotated[Text, flag("N=V,N=V", "Fix these variables of every start.", "--start", "--at")] = None

    def values(self) -> dict[str, Any]:
        given = _given(self, dict.fromkeys(("runs", "steps", "seed"), count))
        return {name: value for name, value in given.items() if name not in self.reading()}


@dataclasses.dataclass(frozen=True)
class PlotFlags:
    axes: Annotated[Text, flag("X,Y", "The variables on the axes, discrete ones too.")] = None
    at: Annotated[Text, flag("N=V,N=V", "The values of the other variables; for cell, the point.")] = None
    window: Annotated[Texts, flag("N=LOW:HIGH", "Zoom an axis. Repeatable.")] = None
    cell: Annotated[int | None, flag("ID", "For cell, in place of --at.")] = None
    times: Annotated[Text, flag("T,T", "The steps whose reachable sets are shown.")] = None
    action: Annotated[Text, flag("NAME", "The action that colours a policy map.")] = None
    parameter: Annotated[Text, flag("NAME", "What to plot against; by default the one that differs.")] = None
    show: Annotated[Text, flag("KIND", "What compare draws; reachable by default.")] = None
    samples: Annotated[int | None, flag("N", "Simulated trajectories or points; 0 for none.")] = None
    seed: Annotated[int | None, flag("N", "For the samples.")] = None
    dpi: Annotated[int | None, flag("N", "Dots per inch.")] = None
    title: Annotated[Text, flag("TEXT", "In place of the usual title.")] = None

    def options(self) -> "PlotOptions":
        from reach.views.plots import PlotOptions

        readers: Readers = {
            "axes": lambda text, _: tuple(name.strip() for name in text.split(",")),
            "at": _numbers_or_labels,
            "window": _windows,
            "times": lambda text, where: tuple(count(time, where) for time in text.split(",")),
        }
        return PlotOptions(**_given(self, readers))


@dataclasses.dataclass(frozen=True)
class ServiceFlags:
    jobs: Annotated[int | None, _limit("N", "Runs at once.")] = None
    time_limit: Annotated[Text, _limit("S", "Seconds for each run.")] = None
    max_cells: Annotated[Text, _limit("N", "Cells in each run.")] = None
    max_memory: Annotated[Text, _limit("SIZE", "Memory for each run, as 500M or 4G.")] = None
    max_upload: Annotated[Text, _limit("SIZE", "The largest request.")] = None
    max_queue: Annotated[int | None, _limit("N", "Runs that may wait.")] = None

    def limits(self) -> dict[str, Any]:
        return _given(
            self, {"time_limit": number, "max_cells": count, "max_memory": size, "max_upload": size}
        )


def _given(flags: Any, readers: Readers) -> dict[str, Any]:
    """The flags that were given, each through its reader if it has one."""
    return {
        name: readers[name](value, "--" + name.replace("_", "-")) if name in readers else value
        for name, value in vars(flags).items()
        if value is not None
    }


def gathering(group: type) -> Callable[[Command], Command]:
    """Show Typer the fields of a group of flags in place of a command's first parameter."""
    shared = inspect.signature(group).parameters

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def gathered(**given: Any) -> int | None:
            return command(group(**{name: given.pop(name) for name in shared}), **given)

        own = list(inspect.signature(command).parameters.values())[1:]
        every = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in (*own, *shared.values())]
        gathered.__signature__ = inspect.Signature(every)  # type: ignore[attr-defined]
        gathered.__annotations__ = {parameter.name: parameter.annotation for parameter in every}
        return gathered

    return decorate


def number(text: str, where: str) -> float:
    return queries.values.parse_number(text, where)


def count(text: str, where: str) -> int:
    """A whole number, also as 1e6 or 1,000,000."""
    if re.fullmatch(r"[0-9]{1,30}|[1-9][0-9]{0,2}(,[0-9]{3}){1,9}", text):
        return int(text.replace(",", ""))
    if not (value := number(text, where)).is_integer():
        raise InputError(f"{value:g} is not a whole number", where=where, remedy="Give one.")
    return int(value)


def size(text: str, where: str) -> int:
    """Bytes, from 500M, 1.5GB or 4GiB. Each unit is 1024 of the one before."""
    found = re.fullmatch(
        r"\s*([0-9]{1,15}(?:\.[0-9]*)?)\s*(?:([kmgt])i?)?b?\s*", text, re.IGNORECASE | re.ASCII
    )
    if not found or (found[2] is None and float(found[1]) < 2**16):
        message = "a size needs a number and a unit"
        raise InputError(message, where=where, remedy="Write it as in 500M or 4G.")
    return int(float(found[1]) * 1024 ** " kmgt".index((found[2] or " ").lower()))


def settings(texts: Iterable[str] | None) -> dict[str, float]:
    """Parameters from each --set. The last value of a name holds."""
    pairs = (pair for text in texts or () for pair in queries.values.parse_pairs(text, "--set").items())
    return {name: number(value, f"--set {name}") for name, value in pairs}


def cut_points(texts: Sequence[str], problem: "Problem") -> dict[str, list[float]]:
    import numpy as np

    cuts: dict[str, list[float]] = {}
    for text in texts:
        name, equals, points = (part.strip() for part in text.partition("="))
        remedy = f"Write NAME=A,B,C, NAME=0.0 for one point, or NAME=N for 2 to {_MAX_CUT_POINTS:,} points."
        even = re.fullmatch(r"[0-9]{1,30}", points)
        if not equals or (even and not 2 <= int(points) <= _MAX_CUT_POINTS):
            raise InputError(f"'{text}' gives no cut points", where="--cuts", remedy=remedy)
        v = problem.state[
            queries.values.find_name(name, [v.name for v in problem.state], "--cuts", "continuous")
        ]
        found = (
            np.linspace(v.lower, v.upper, int(points)).tolist()
            if even
            else queries.values.parse_numbers(points.rstrip(","), "--cuts")
        )
        cuts.setdefault(v.name, []).extend(found)
    return cuts


def _windows(texts: Iterable[str], where: str) -> dict[str, tuple[float, float]]:
    """Ranges from each NAME=LOW:HIGH."""
    found = {}
    for name, ends in (pair for text in texts for pair in queries.values.parse_pairs(text, where).items()):
        low, colon, high = ends.partition(":")
        if not colon:
            raise InputError(f"'{ends}' is no range", where=where, remedy="Write NAME=LOW:HIGH.")
        found[name] = number(low, where), number(high, where)
    return found


def _numbers_or_labels(text: str, where: str) -> dict[str, float | str]:
    pairs = queries.values.parse_pairs(text, where).items()
    return {
        name: value if value.isidentifier() and value != "pi" else number(value, where)
        for name, value in pairs
    }
