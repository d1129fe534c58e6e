"""The frame of a figure: a panel for each run, and the words above them."""

from collections.abc import Sequence

from matplotlib.axes import Axes

from reach.runs.run import Run
from reach.views.plots.options import PlotOptions
from reach.views.plots.sheet import Sheet, new_sheet
from reach.views.plots.style import wrapped
from reach.views.plots.view import View


def row_of_panels(views: Sequence[View], options: PlotOptions) -> Sheet:
    width = 6.6 if len(views) == 1 else 3.9 * len(views) + 1.2
    height = 3.2 if len(views[0].axes) == 1 else 4.8 if len(views) == 1 else 4.2
    return new_sheet(options, (width, height), columns=len(views))


def set_title(panel: Axes, *lines: str, width: int = 70) -> None:
    panel.set_title("\n".join(wrapped(line, width) for line in lines if line))


def heading(runs: Sequence[Run], options: PlotOptions, topic: str) -> str:
    names = " and ".join(dict.fromkeys(run.problem.name for run in runs))
    return f"{names}: {topic}" if options.title is None else options.title


def differing_parameters(runs: Sequence[Run]) -> list[str]:
    """Those that every run has, and not all with one value."""
    tables = [run.problem.parameters for run in runs]
    shared = [name for name in tables[0] if all(name in table for table in tables)]
    return [name for name in shared if len({table[name] for table in tables}) > 1]


def run_titles(runs: Sequence[Run], options: PlotOptions) -> list[str]:
    """What tells each run from the others, and its verdict. One run alone needs no title."""
    if len(runs) == 1:
        return [""]
    differing = differing_parameters(runs)
    titles = [", ".join(f"{name} = {run.problem.parameters[name]:g}" for name in differing) for run in runs]
    if len(set(titles)) < len(runs):
        numbered = [f"run {k + 1}" for k in range(len(runs))]
        titles = list(options.names) if len(options.names) == len(runs) else numbered
    return [f"{title}: {run.verdict}" for title, run in zip(titles, runs, strict=True)]
