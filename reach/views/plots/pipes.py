"""A flowpipe run's pipes over time or on two axes, with simulated trajectories, the goal and the bad set."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch, Rectangle
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from partition.arrays import Bools
from reach.errors import InputError
from reach.queries.results import STATUSES
from reach.queries.values import find_name
from reach.views.pipes.paths import line
from reach.views.pipes.sketch import Sketch
from reach.views.pixels import Frame
from reach.views.plots.options import PlotOptions
from reach.views.plots.panels import heading, run_titles, set_title
from reach.views.plots.raster import fill
from reach.views.plots.regions import BAD, GOAL, hatch
from reach.views.plots.sets import frame_times
from reach.views.plots.sheet import Sheet, new_sheet
from reach.views.plots.style import INK, NAVY, STATUS_COLOURS, Legend
from reach.views.plots.subject import Subject
from reach.views.plots.view import Axis, View

_MOST_PANELS = 6
_PIXELS, _REGION_PIXELS = (1024, 768), (400, 300)
_COUNTEREXAMPLE = "#b32400"
_SHADOW = ("bad for some values of the other variables", BAD[1], "..")
Columns = tuple[int, int]


class _Drawing:
    """What the options ask for of one run."""

    def __init__(self, subject: Subject, options: PlotOptions) -> None:
        portrait = self.portrait = subject.portrait
        if options.cell is not None and options.at:
            raise InputError("two cells are named", remedy="Give either --at N=V,N=V or --cell ID.")
        starts, self.cell = portrait.starts, options.cell
        if options.at or self.cell is not None:
            self.cell = starts.locate(options.at) if self.cell is None else starts.checked(self.cell)
            self.sketch = Sketch(starts, portrait.tubes, np.intersect1d(starts.cells, [self.cell]))
        else:
            self.sketch = portrait.sketch
        self.runs = portrait.runs(options.samples, options.seed, self.cell)
        self.ranges = portrait.ranges(self.sketch, self.runs)
        for name, window in options.window.items():
            if not 1e-12 * max(*map(abs, window), 1e-200) < window[1] - window[0] < np.inf:
                raise InputError(
                    f"the range of '{name}' cannot be drawn", where="--window", remedy="Change its width."
                )
            self.ranges[find_name(name, portrait.names, "--window", "continuous")] = window
        chosen = [find_name(name.strip(), portrait.names, "--axes", "continuous") for name in options.axes]
        watched = [k for k in portrait.notable if portrait.names[k] in portrait.watched or portrait.time <= 2]
        over_time = [k for k in chosen if k != portrait.time] or watched or portrait.notable
        self.planes = (
            [(chosen[0], chosen[1])] if len(chosen) == 2 else [(portrait.time, k) for k in over_time]
        )
        self.more, self.planes = len(self.planes) - _MOST_PANELS, self.planes[:_MOST_PANELS]

    @property
    def caption(self) -> str:
        one = "" if self.cell is None else f"cell {self.cell}"
        more = f"{self.more} more variables are left out: name one with --axes" * (self.more > 0)
        return "; ".join(filter(None, (one, self.sketch.thinning, more)))

    def view(self, columns: Columns) -> View:
        names, units = self.portrait.names, self.portrait.units
        return View(
            self.portrait.problem,
            tuple(Axis(names[k], k, self.ranges[k, 0], self.ranges[k, 1], units[k]) for k in columns),
            {},
        )

    def draw(self, panel: Axes, columns: Columns, legend: Legend) -> None:
        portrait, view = self.portrait, self.view(columns)
        for status in (2, 1, 0):  # Undecided pipes are the widest.
            if (mask := self.sketch.mask(Frame(view.extent, _PIXELS), columns, status)).any():
                fill(panel, view, _thickened(mask), STATUS_COLOURS[status])
                legend.setdefault(f"pipes of {STATUSES[status]} starts", Patch(color=STATUS_COLOURS[status]))
        frame = Frame(view.extent, _REGION_PIXELS)
        for inside, look in zip(portrait.regions.masks(frame, columns), (GOAL, BAD, _SHADOW), strict=True):
            hatch(
                panel,
                frame.centres(0),
                frame.centres(1),
                inside,
                (look[0] + portrait.regions.window, *look[1:]),
                legend,
            )
        if self.runs:
            lines = [line(portrait.problem, run, columns) for run in self.runs]
            panel.add_collection(LineCollection(lines, colors=INK, linewidths=0.4, alpha=0.45), autolim=False)
            legend.setdefault("simulated trajectories", Line2D([], [], color=INK, linewidth=0.7))
        if portrait.time not in columns:
            (left, right), (bottom, top) = (portrait.problem.state[k].initial for k in columns)
            box = Rectangle(
                (left, bottom), right - left, top - bottom, fill=False, edgecolor=INK, linestyle=":"
            )
            legend.setdefault("starts", panel.add_patch(box))
        if portrait.witness is not None and self.cell is None:
            halo, points = (
                [withStroke(linewidth=3, foreground="white")],
                line(portrait.problem, portrait.witness, columns),
            )
            (path,) = panel.plot(
                *points.T, color=_COUNTEREXAMPLE, linewidth=1.6, path_effects=halo, marker="X", markevery=[-1]
            )
            legend.setdefault("counterexample", path)
        view.mark(panel)
        if columns[0] == portrait.time and not portrait.problem.flow:
            panel.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=True))

    def highlight(self, panel: Axes, columns: Columns, steps: Sequence[int]) -> None:
        frame = Frame(self.view(columns).extent, _PIXELS)
        mask: Bools = np.zeros(_PIXELS[::-1], np.bool_)
        for step in steps:
            mask |= self.sketch.mask(frame, columns, step=step)
        fill(panel, self.view(columns), _thickened(mask), NAVY)
        panel.images[-1].set_zorder(3)


def pipe_figure(subjects: Sequence[Subject], options: PlotOptions) -> Figure:
    drawings, runs = (
        [_Drawing(subject, options) for subject in subjects],
        [subject.run for subject in subjects],
    )
    sheet, panels = _panels(drawings, options)
    legend: Legend = {}
    for drawing, column, title in zip(drawings, panels, run_titles(runs, options), strict=True):
        for panel, columns in zip(column, drawing.planes, strict=False):
            drawing.draw(panel, columns, legend)
            if options.times:
                drawing.highlight(panel, columns, options.times)
                legend[f"at step {', '.join(map(str, options.times))}"] = Patch(color=NAVY)
            if len(drawings) == 1 and len(column) <= 3:
                sheet.label_outer(panel)
        if len(drawings) > 1:
            set_title(column[0], title, drawing.caption, width=48)
    if len(drawings) == 1 and drawings[0].caption:
        set_title(panels[0][0], drawings[0].caption, width=70 if len(panels[0]) <= 3 else 55)
    return sheet.finish(heading(runs, options, "flowpipes"), legend)


def pipe_frames(subject: Subject, options: PlotOptions) -> Iterator[Figure]:
    """One figure, on which the sets of each step are drawn in turn."""
    drawing = _Drawing(subject, options)
    if not options.axes and drawing.portrait.time > 1:
        drawing.planes, drawing.more = [(drawing.portrait.notable[0], drawing.portrait.notable[1])], 0
    (columns,), times = drawing.planes, frame_times(options, lambda: drawing.sketch.last_step)
    sheet, ((panel,),) = _panels([drawing], options)
    legend: Legend = {"at this step": Patch(color=NAVY)}
    drawing.draw(panel, columns, legend)
    set_title(panel, "step 0", drawing.caption)
    figure = sheet.finish(heading([subject.run], options, "flowpipes"), legend)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for step in times:
        drawing.highlight(panel, columns, [step])
        set_title(panel, f"step {step}", drawing.caption)
        yield figure
        panel.images[-1].remove()


def _thickened(mask: Bools) -> Bools:
    """By a pixel on each side, since a set may be a hair's breadth."""
    for lines in (mask, mask.T):
        lines[1:] |= lines[:-1]
        lines[:-1] |= lines[1:]
    return mask


def _panels(drawings: Sequence[_Drawing], options: PlotOptions) -> tuple[Sheet, list[list[Axes]]]:
    """For each run, a panel for each of its planes."""
    count = max(len(drawing.planes) for drawing in drawings)
    across = len(drawings) if len(drawings) > 1 else 1 + (count > 3)
    down = count if len(drawings) > 1 else -(-count // across)
    size = 7.2 if across == 1 else 4.4 * across + 1, 4.8 if down == 1 else 2.1 * down + 0.8
    sheet = new_sheet(options, size, down, across, count * len(drawings))
    return sheet, [sheet.panels[k :: len(drawings)] for k in range(len(drawings))]
