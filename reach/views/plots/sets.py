"""The reachable sets R_t: at a few steps, along a time axis, or as an animation."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from partition.arrays import Floats
from reach.errors import InputError
from reach.model.simulator import state_names
from reach.queries import simulate
from reach.views.plots.options import PlotOptions
from reach.views.plots.panels import heading, row_of_panels, run_titles, set_title
from reach.views.plots.raster import Boxes, coverage, fill
from reach.views.plots.regions import draw_regions, draw_regions_over_time
from reach.views.plots.sheet import Sheet, new_sheet
from reach.views.plots.style import INK, SKY, Legend, marker, plain
from reach.views.plots.subject import Subject
from reach.views.plots.view import Axis, View, counters, make_views
from reach.views.wording import counted

_FRAMES = 60
_MAX_FRAMES = 500
_LOOKAHEAD = 300
"""The steps followed where nothing says that the sets will end."""
_MAX_PANELS = 24
_MAX_DOTS = 4000
_MAX_RECORDED = 20_000_000
"""Simulated states, over all runs and steps."""
_SET, _SAMPLES = "may be reached", "simulated trajectories"


@dataclass(frozen=True, eq=False)
class Snapshot:
    """R_t within a view's slice."""

    step: int
    boxes: Boxes
    cells: int
    """In the whole set."""
    common: dict[str, float]
    """The discrete variables that have one value throughout."""


def snapshot(subject: Subject, view: View, step: int) -> Snapshot:
    table = subject.atlas.table(step)
    boxes, dims = Boxes.of(table), len(view.problem.state)
    boxes = boxes.take(boxes.visible(view))
    modes = boxes.lower[:, dims:].T if len(boxes) else ()
    named = zip(view.problem.discrete, modes, strict=False)
    return Snapshot(step, boxes, len(table), {v.name: x[0] for v, x in named if x.min() == x.max()})


def last_step(subject: Subject) -> int:
    """The last step worth showing: the horizon, or the last set that is new and not empty."""
    within, bound = subject.problem.within, subject.run.steps
    sizes = subject.atlas.reachable_sizes(min(x for x in (within, bound or _LOOKAHEAD) if x is not None))
    return int(max(np.flatnonzero(sizes), default=0))


def spread(last: int, count: int) -> list[int]:
    return sorted({round(step) for step in np.linspace(0, last, count).tolist()})


def simulated(view: View, options: PlotOptions, last: int) -> list[Floats]:
    """For each step, the states of the random runs that are still going and lie in the view's slice."""
    count = min(options.samples, _MAX_RECORDED // ((last + 1) * len(state_names(view.problem))))
    columns = {state_names(view.problem).index(name): value for name, value in view.fixed.items()}
    by_step = np.full((last + 1, count, len(state_names(view.problem))), np.nan)
    if count:
        for k, run in enumerate(
            simulate(view.problem, count, last, "random", options.seed, keep=count).trajectories
        ):
            states = run.states[:-1] if run.outcome in ("goal", "domain", "undefined") else run.states
            by_step[: len(states), k] = states
    keep = np.isfinite(by_step[..., 0]) & (by_step[..., list(columns)] == list(columns.values())).all(axis=2)
    return [states[rows] for states, rows in zip(by_step, keep, strict=True)]


def reachable_figure(subjects: Sequence[Subject], options: PlotOptions) -> Figure:
    problem, runs = subjects[0].problem, [subject.run for subject in subjects]
    if len(problem.state) == 1 and not options.axes and not options.at.keys() & {problem.state[0].name}:
        options = replace(options, axes=(problem.state[0].name,))
    views = make_views(subjects, options)
    last = max(options.times) if options.times else max(map(last_step, subjects))
    if len(views[0].axes) == 1:
        return _tube_figure(subjects, views, options, min(sorted(options.times)[:-1] or [0]), last)
    # Sets that shrink into the goal have next to nothing left at their last step.
    end = last if problem.reach is None else round(0.88 * last)
    times = sorted(set(options.times)) or (spread(end, 6) if len(runs) == 1 else spread(end, 4)[-3:])
    if len(times) > _MAX_PANELS:
        raise InputError(
            f"{len(times)} steps do not fit one figure",
            where="--times",
            remedy=f"Give at most {_MAX_PANELS}, or plot an animation.",
        )
    shots = [
        [snapshot(subject, view, step) for step in times]
        for subject, view in zip(subjects, views, strict=True)
    ]
    views = _fitted(views, [shot.boxes for column in shots for shot in column])
    sheet, panels = _grid(len(runs), len(times), options)
    legend: Legend = {}
    for view, column, places, title in zip(views, shots, panels, run_titles(runs, options), strict=True):
        samples = simulated(view, options, last)
        for shot, panel in zip(column, places, strict=True):
            _draw(panel, view, shot, samples[shot.step], legend)
            set_title(panel, title * (shot is column[0]), *_titles(view, shot), width=40)
            sheet.label_outer(panel)
    return sheet.finish(heading(runs, options, _topic(views[0], "reachable sets")), legend)


def frame_times(options: PlotOptions, last_step: Callable[[], int]) -> list[int]:
    if not (times := sorted(set(options.times))):
        last = last_step()
        times = [*range(0, last, 1 + last // _FRAMES), last]
    if len(times) > _MAX_FRAMES:
        raise InputError(
            f"{len(times)} frames are too many", where="--times", remedy=f"Give at most {_MAX_FRAMES}."
        )
    return times


def animation_frames(subject: Subject, options: PlotOptions) -> Iterator[Figure]:
    """One figure, drawn anew for each step."""
    (view,) = make_views([subject], options)
    times = frame_times(options, lambda: last_step(subject))
    # The sets are fetched twice, since together they could be a hundred times the size of the run.
    (view,) = _fitted([view], (snapshot(subject, view, step).boxes for step in times))
    samples = simulated(view, options, times[-1])
    sheet = row_of_panels([view], options)
    (panel,) = sheet.panels
    legend: Legend = {}
    # The legend and the layout are settled once, on the last step and the first, so that nothing jumps.
    for step in (times[-1], times[0]):
        _draw(panel, view, snapshot(subject, view, step), samples[step], legend)
    panel.set_title("\n")
    figure = sheet.finish(heading([subject.run], options, _topic(view, "reachable set")), legend)
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    for step in times:
        for artist in (*panel.images, *panel.collections, *panel.lines):
            artist.remove()
        shot = snapshot(subject, view, step)
        _draw(panel, view, shot, samples[step], {})
        panel.set_title("\n".join(plain(line, 80) for line in _titles(view, shot)))
        yield figure


def _topic(view: View, what: str) -> str:
    return f"{what} at {view.caption()}" if view.fixed else what


def _titles(view: View, shot: Snapshot) -> tuple[str, str]:
    problem = view.problem
    moving = [name for name in counters(problem) if name in view.free]
    clock = f" (t = {shot.step * problem.flow.period:.6g})" if problem.flow else ""
    held = view.holding(shot.common).caption(moving)
    return f"step {shot.step}{clock}{', ' + held if held else ''}", counted(shot.cells, "cell")


def _fitted(views: Sequence[View], sets: Iterable[Boxes]) -> list[View]:
    """The views, narrowed alike to what the sets occupy."""
    fitted = list(views)
    if len({tuple(state_names(view.problem)) for view in views}) > 1:
        return fitted
    lower = np.full(len(state_names(views[0].problem)), np.inf)
    upper = -lower
    for boxes in filter(len, sets):
        lower, upper = np.minimum(lower, boxes.lower.min(axis=0)), np.maximum(upper, boxes.upper.max(axis=0))
        fitted = [view.around(lower, upper) for view in views]
        has_width = all(lower[axis.column] < upper[axis.column] for axis in views[0].axes)
        if has_width and all(new.axes == old.axes for new, old in zip(fitted, views, strict=True)):
            break  # They fill the view already, so the later sets need not be fetched.
    return fitted


def _grid(runs: int, times: int, options: PlotOptions) -> tuple[Sheet, list[list[Axes]]]:
    """The figure, and each run's panels: a column each, or for one run the whole grid."""
    columns = runs if runs > 1 else times if times < 4 else 2 if times == 4 else 3 if times < 10 else 4
    rows = times if runs > 1 else -(-times // columns)
    width, height = (5.6, 3.9) if rows * columns == 1 else (3.9, 2.9) if columns == 2 else (3.1, 2.7)
    sheet = new_sheet(options, (width * columns + 0.7, height * rows + 0.8), rows, columns, runs * times)
    return sheet, [sheet.panels[k::runs] for k in range(runs)]


def _draw(panel: Axes, view: View, shot: Snapshot, samples: Floats, legend: Legend) -> None:
    fill(panel, view, coverage(view, shot.boxes), SKY)
    legend.setdefault(_SET, Patch(color=SKY))
    if len(samples):
        panel.plot(*view.place(samples), ".", color=INK, markersize=2, markeredgewidth=0, rasterized=True)
        legend.setdefault(_SAMPLES, marker(".", INK, 4))
    draw_regions(panel, view.holding(shot.common), legend)
    view.mark(panel)


def _tube_figure(
    subjects: Sequence[Subject], views: Sequence[View], options: PlotOptions, first: int, last: int
) -> Figure:
    """One variable against the step."""
    runs = [subject.run for subject in subjects]
    clock = Axis("step", -1, first - 0.5, last + 0.5, discrete=True)
    times = [int(step) for step in clock.centres()]
    sheet = new_sheet(options, (6.6 if len(runs) == 1 else 3.9 * len(runs) + 1.2, 4.2), columns=len(runs))
    legend: Legend = {}
    panels = sheet.panels
    for subject, view, panel, title in zip(subjects, views, panels, run_titles(runs, options), strict=True):
        columns, commons = [], []
        for step in times:
            shot = snapshot(subject, view, step)
            columns.append(coverage(view, shot.boxes)[0])
            commons.append(shot.common)
        plane = replace(view, axes=(clock, view.axes[0]))
        fill(panel, plane, np.column_stack(columns), SKY)
        legend.setdefault(_SET, Patch(color=SKY))
        samples = simulated(
            view, replace(options, samples=min(options.samples, _MAX_DOTS // len(times))), last
        )
        # Spread across each step's column, where they would otherwise form a solid line.
        x = np.concatenate([step + np.linspace(-0.4, 0.4, len(samples[step])) for step in times])
        if len(x):
            y = np.concatenate([view.place(samples[step])[0] for step in times])
            panel.plot(x, y, ".", color=INK, markersize=1.5, markeredgewidth=0, rasterized=True)
            legend.setdefault(_SAMPLES, marker(".", INK, 4))
        draw_regions_over_time(panel, clock, [view.holding(common) for common in commons], legend)
        plane.mark(panel)
        set_title(panel, title, width=48)
    return sheet.finish(heading(runs, options, _topic(views[0], "reachable sets")), legend)
