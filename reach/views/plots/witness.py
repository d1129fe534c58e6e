"""A run's witness over the policy map, beside its variables step by step."""

from collections.abc import Sequence
from dataclasses import replace
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec, SubplotSpec
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import MaxNLocator

from partition.arrays import Floats
from reach.errors import InputError
from reach.model.problem import Problem
from reach.model.simulator import as_rows, state_names
from reach.runs.run import Run, Witness
from reach.views.plots.fields import draw_fields
from reach.views.plots.options import PlotOptions
from reach.views.plots.panels import heading, row_of_panels, run_titles, set_title
from reach.views.plots.policy import policy_axes, policy_field, shown_actions
from reach.views.plots.regions import draw_regions
from reach.views.plots.sheet import new_sheet
from reach.views.plots.style import BLUE, INK, RED, Legend, plain
from reach.views.plots.subject import Subject
from reach.views.plots.view import View, make_axis, make_views, value_text
from reach.views.wording import witness_summary

_MAX_SERIES = 4
_MAX_DOTTED = 400


def witness_figure(subjects: Sequence[Subject], options: PlotOptions) -> Figure:
    runs = [subject.run for subject in subjects]
    witnesses = [_witness(run) for run in runs]
    paths = [as_rows(state_names(run.problem), w.states) for run, w in zip(runs, witnesses, strict=True)]
    views = make_views(subjects, policy_axes(runs[0].problem, options))
    views = [view.around(x.min(axis=0), x.max(axis=0), 0.6) for view, x in zip(views, paths, strict=True)]
    if len(runs) == 1 and options.ax is None:
        sheet = new_sheet(options, (10.4, 5), columns=2, count=1, widths=(3, 2))
        grid = cast(GridSpec, sheet.panels[0].get_gridspec())
        _draw_series(sheet.figure, grid[1], views[0], witnesses[0], options)
    else:
        sheet = row_of_panels(views, options)
    panels = sheet.panels
    legend: Legend = {}
    captions = [""] * len(runs)
    if all(run.problem.controller for run in runs):
        sliced = [view.holding(w.states[0]) for view, w in zip(views, witnesses, strict=True)]
        fields = [policy_field(view, options.action) for view in sliced]
        draw_fields(panels, fields, legend, strength=0.7)
        captions = [f"policy at {field.caption}" * bool(field.caption) for field in fields]
    for k, title in enumerate(run_titles(runs, options)):
        # The sets that matter are those in force where the run finishes.
        draw_regions(panels[k], views[k].holding(witnesses[k].states[-1]), legend, qualified=True)
        _draw_path(panels[k], views[k], witnesses[k], paths[k], legend)
        views[k].mark(panels[k])
        summary = witness_summary(runs[k].verdict, witnesses[k])
        set_title(panels[k], title, summary, captions[k], width=66 if len(runs) == 1 else 48)
    return sheet.finish(heading(runs, options, "witness"), legend)


def broken_at_seams(problem: Problem, view: View, path: Floats) -> Floats:
    """The path with a row of NaN wherever a periodic axis wraps, so that no line crosses the panel."""
    jumps = np.zeros(len(path) - 1, bool)
    for axis in view.axes:
        if not axis.discrete and (variable := problem.state[axis.column]).periodic:
            jumps |= np.abs(np.diff(path[:, axis.column])) > (variable.upper - variable.lower) / 2
    return np.insert(path, np.flatnonzero(jumps) + 1, np.nan, axis=0)


def _witness(run: Run) -> Witness:
    if run.witness is None:
        raise InputError(
            f"the run of '{run.problem.name}' is {run.verdict} and has no witness",
            remedy="Plot density or reachable instead.",
        )
    return run.witness


def _draw_path(panel: Axes, view: View, witness: Witness, path: Floats, legend: Legend) -> None:
    halo = [withStroke(linewidth=2.6, foreground="white")]
    parts = [("the trajectory", INK, path)]
    if witness.loop_start is not None:
        parts = [
            ("the trajectory", INK, path[: witness.loop_start + 1]),
            ("its loop", RED, path[witness.loop_start :]),
        ]
    for label, colour, part in parts:
        if len(np.unique(part, axis=0)) > 1:
            points = view.place(broken_at_seams(view.problem, view, part))
            panel.plot(*points, color=colour, linewidth=1.2, path_effects=halo)
            if len(part) <= _MAX_DOTTED:
                panel.plot(*points, ".", color=colour, markersize=3.5)
            legend.setdefault(label, Line2D([], [], color=colour, marker=".", linewidth=1.2))
    # A run often finishes on the edge of the domain or past it, where a clipped marker would be lost.
    x, y = view.place(path[[0, -1]])
    left, right, bottom, top = view.extent
    x, y = np.clip(x, left, right), np.clip(y, bottom, top)
    for k, (label, shape, face) in enumerate((("start", "o", "white"), ("finish", "X", RED))):
        if not any(
            axis.chosen and not axis.lower <= path[-k, axis.column] <= axis.upper for axis in view.axes
        ):
            (dot,) = panel.plot(x[k], y[k], shape, color=face, markeredgecolor=INK, markersize=10 - k)
            dot.set(zorder=5, clip_on=False)
            legend.setdefault(label, dot)


def _draw_series(
    figure: Figure, place: SubplotSpec, view: View, witness: Witness, options: PlotOptions
) -> None:
    problem = view.problem
    shown = [axis.name for axis in view.axes if not axis.discrete] + [v.name for v in problem.state]
    names = list(dict.fromkeys(shown))[: _MAX_SERIES - 1]
    actions = shown_actions(problem, options.action)[:1] if problem.controller and witness.steps else []
    grid = place.subgridspec(len(names) + len(actions), 1)
    path, steps = as_rows(state_names(problem), witness.states), np.arange(witness.steps + 1)
    panels = [figure.add_subplot(grid[k]) for k in range(grid.nrows)]
    for panel, name in zip(panels, names, strict=False):
        axis = make_axis(problem, name)
        rows = broken_at_seams(problem, replace(view, axes=(axis,)), np.column_stack([path, steps]))
        panel.plot(rows[:, -1], rows[:, axis.column], color=BLUE, marker="." if len(steps) <= 60 else "")
        panel.set_ylabel(axis.title)
    for name in actions:
        _draw_action(panels[-1], problem, name, np.array([action[name] for action in witness.actions]))
    for panel in panels:
        panel.set_xlim(-0.02 * max(witness.steps, 1), 1.02 * max(witness.steps, 1))
        panel.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
        panel.tick_params(labelbottom=panel is panels[-1])
        panel.grid(color="#e8e8e8")
        panel.set_axisbelow(True)
        if witness.loop_start is not None:
            panel.axvspan(witness.loop_start, witness.steps, color=RED, alpha=0.1, linewidth=0)
    panels[-1].set_xlabel(f"step (period {problem.flow.period:g})" if problem.flow else "step")
    figure.align_ylabels(panels)


def _draw_action(panel: Axes, problem: Problem, name: str, values: Floats) -> None:
    if problem.controller and problem.controller.choose:
        # Evenly spaced, since the values may be mere codes.
        levels, places = np.unique(values, return_inverse=True)
        values = places.astype(np.float64)
        panel.set_yticks(range(len(levels)), [plain(value_text(problem, name, x), 14) for x in levels])
        panel.set_ylim(-0.4, len(levels) - 0.6)
    panel.stairs(values, np.arange(len(values) + 1), baseline=None, color=INK, linewidth=1.3)
    panel.set_ylabel(plain(name, 24))
