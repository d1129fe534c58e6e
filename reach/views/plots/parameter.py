"""Proved steps against a parameter, beside the longest simulated trajectories."""

import math
from collections.abc import Sequence
from typing import Any

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from reach.errors import InputError, suggestion
from reach.queries import simulate
from reach.queries.simulation import DEFAULT_STEPS, DisturbanceKind
from reach.runs.run import Run
from reach.views.plots.options import PlotOptions
from reach.views.plots.panels import differing_parameters, heading, set_title
from reach.views.plots.sheet import new_sheet
from reach.views.plots.style import BLUE, GREEN, GREY, INK, ORANGE, RED, Legend, plain
from reach.views.plots.subject import Subject

_SIMULATIONS: dict[DisturbanceKind, tuple[str, str, str]] = {
    "opposing": ("opposing disturbance", ORANGE, "^--"),
    "random": ("random disturbance", GREEN, "v:"),
}


def parameter_figure(subjects: Sequence[Subject], options: PlotOptions) -> Figure:
    runs = [subject.run for subject in subjects]
    name = varied_parameter(runs, options.parameter)
    runs.sort(key=lambda run: run.problem.parameters[name])
    x = [run.problem.parameters[name] for run in runs]
    sheet = new_sheet(options, (6.6, 4.6))
    (panel,) = sheet.panels
    legend: Legend = {}

    def curve(label: str, values: list[float], colour: str, line: str, **look: Any) -> None:
        if not all(map(math.isnan, values)):
            legend[label] = panel.plot(x, values, line, color=colour, markersize=6, **look)[0]

    def along_the_top(label: str, places: list[float], colour: str, shape: str, height: float) -> None:
        if places:
            where = panel.get_xaxis_transform()
            heights = [height] * len(places)
            legend[label] = panel.plot(places, heights, shape, color=colour, markersize=8, transform=where)[0]

    curve("proved bound", [_bound(run) for run in runs], BLUE, "o-", linewidth=2)
    curve("witness", [_slowest(run) for run in runs], INK, "s", markerfacecolor="none")
    for row, (kind, (label, colour, line)) in enumerate(_SIMULATIONS.items() if options.samples else ()):
        longest = [longest_simulated(run, kind, options) for run in runs]
        curve(label, longest, colour, line)
        failed = [value for value, steps in zip(x, longest, strict=True) if math.isnan(steps)]
        along_the_top(f"{label}: a trajectory did not arrive", failed, colour, line[0], 0.91 - 0.04 * row)
    for verdict, colour, shape in (("refuted", RED, "X"), ("unknown", GREY, "D")):
        places = [value for value, run in zip(x, runs, strict=True) if run.verdict == verdict]
        along_the_top(verdict, places, colour, shape, 0.96)
        for place in places:  # The line shows that the marker's height is no number of steps.
            panel.axvline(place, color=colour, linewidth=5, alpha=0.15)
    panel.set(xlabel=plain(name), ylabel="steps to the goal", ylim=(0, 1.2 * max(panel.get_ylim()[1], 1)))
    panel.yaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=True))
    panel.grid(color="#e8e8e8")
    if options.samples:
        set_title(panel, f"each simulated point is the longest of {options.samples:,} trajectories")
    return sheet.finish(heading(runs, options, f"steps against {name}"), legend)


def varied_parameter(runs: Sequence[Run], wanted: str | None) -> str:
    for run in runs:
        if run.problem.reach is None:
            raise InputError(
                f"'{run.problem.name}' has no goal, so there are no steps to plot",
                remedy="Use compare instead.",
            )
        if wanted is not None and wanted not in run.problem.parameters:
            remedy = suggestion(wanted, run.problem.parameters)
            raise InputError(f"'{run.problem.name}' has no parameter '{wanted}'", None, "--parameter", remedy)
    differing = differing_parameters(runs)
    if not differing or (wanted is not None and wanted not in differing):
        raise InputError(
            f"the runs do not differ in {f'{wanted!r}' if wanted else 'any parameter'}",
            remedy="Save a run for each value, with `cellreach verify --set NAME=VALUE --out RUN`.",
        )
    if wanted is None and len(differing) > 1:
        raise InputError(f"the runs differ in {', '.join(differing)}", remedy="Choose one with --parameter.")
    return wanted or differing[0]


def longest_simulated(run: Run, kind: DisturbanceKind, options: PlotOptions) -> float:
    """NaN unless every trajectory arrives: the longest of those that did would flatter the controller."""
    limit = max(DEFAULT_STEPS, run.steps or 0, run.problem.within or 0)
    result = simulate(run.problem, options.samples, limit, kind, options.seed)
    return result.longest or 0 if result.outcomes.get("goal") == result.runs else math.nan


def _bound(run: Run) -> float:
    return run.steps if run.verdict == "proved" and run.steps is not None else math.nan


def _slowest(run: Run) -> float:
    return run.witness.steps if run.witness and run.witness.outcome == "goal" else math.nan
