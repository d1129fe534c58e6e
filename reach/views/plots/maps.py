"""The policy, the cell density and the steps to the goal, as maps of one run or of several side by side."""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from reach.errors import InputError
from reach.queries import FrameAtlas
from reach.views.plots.fields import Field, draw_fields
from reach.views.plots.options import PlotOptions
from reach.views.plots.panels import heading, row_of_panels, run_titles, set_title
from reach.views.plots.policy import policy_axes, policy_field
from reach.views.plots.raster import Boxes, cells_per_pixel, coverage, largest, outline
from reach.views.plots.regions import draw_regions, hatch_pixels
from reach.views.plots.style import Legend
from reach.views.plots.subject import Subject
from reach.views.plots.view import View, make_views

_MAX_OUTLINED = 2000
_BINS = 100
"""Density is counted in bins of a hundredth of each continuous axis."""


def policy_figure(subjects: Sequence[Subject], options: PlotOptions) -> Figure:
    views = make_views(subjects, policy_axes(subjects[0].problem, options))
    fields = [policy_field(view, options.action) for view in views]
    return _map_figure(subjects, options, fields, "policy")


def steps_figure(subjects: Sequence[Subject], options: PlotOptions) -> Figure:
    views = make_views(subjects, options)
    fields = [steps_field(subject, view) for subject, view in zip(subjects, views, strict=True)]
    return _map_figure(subjects, options, fields, "steps to the goal")


def density_figure(subjects: Sequence[Subject], options: PlotOptions) -> Figure:
    views, tables = make_views(subjects, options), [subject.atlas.table() for subject in subjects]
    cells = [Boxes.of(table) for table in tables]

    def overlay(k: int, panel: Axes, legend: Legend) -> None:
        view, shown = views[k], cells[k].visible(views[k])
        if len(view.axes) == 1:
            return
        if shown.sum() <= _MAX_OUTLINED and not view.free:
            atlas, plane = subjects[k].atlas, (view.axes[0].column, view.axes[1].column)
            turned = isinstance(atlas, FrameAtlas) and not any(axis.discrete for axis in view.axes)
            rings = cast(FrameAtlas, atlas).outlines(tables[k].ids[shown], plane) if turned else None
            outline(panel, view, cells[k].take(shown), "#909090", width=0.4, rings=rings)
        if subjects[k].run.verdict == "unknown" and (blocking := shown & tables[k].blocking).any():
            look = ("cells that block the proof", "#ff6a3d", "///")
            hatch_pixels(panel, view, coverage(view, cells[k].take(blocking)), look, legend)

    fields = [density_field(view, boxes) for view, boxes in zip(views, cells, strict=True)]
    return _map_figure(subjects, options, fields, "cell density", overlay)


def density_field(view: View, boxes: Boxes) -> Field:
    counts = cells_per_pixel(view, boxes)
    continuous = [axis for axis in view.axes if not axis.discrete]
    counts *= np.prod([axis.pixels / _BINS for axis in continuous])
    size = " \N{MULTIPLICATION SIGN} ".join(f"{100 / _BINS:g} %" for _ in continuous)
    label = f"cells in {size} of the plot" if continuous else "cells"
    caption = _caption(view, f"{int(boxes.visible(view).sum()):,} cells", "summed over")
    return Field(view, np.where(counts > 0, counts, np.nan), label, "not met", caption, scale="log")


def steps_field(subject: Subject, view: View) -> Field:
    """Each pixel has the largest bound of the cells in it, so that it claims no more than is proved."""
    if view.problem.reach is None:
        raise InputError(
            "the property has no goal, so there are no steps to it", remedy="Plot reachable instead."
        )
    table = subject.atlas.table()
    boxes, bounded = Boxes.of(table), table.steps >= 0
    steps = largest(view, boxes.take(bounded), table.steps[bounded])
    # In a projection most pixels have some cell that no trajectory visits, and that needs no bound.
    if not view.free:
        steps[coverage(view, boxes.take(~bounded))] = np.nan
    caption = _caption(view, "", "the largest bound found over")
    return Field(view, steps, "steps to the goal, at most", "no bound", caption, scale="whole")


def _caption(view: View, start: str, projected: str) -> str:
    over = f"{projected} {', '.join(view.free)}" if view.free else ""
    return "; ".join(filter(None, (start, view.caption(), over)))


def _map_figure(
    subjects: Sequence[Subject],
    options: PlotOptions,
    fields: Sequence[Field],
    topic: str,
    overlay: Callable[[int, Axes, Legend], None] | None = None,
) -> Figure:
    runs = [subject.run for subject in subjects]
    sheet = row_of_panels([field.view for field in fields], options)
    panels = sheet.panels
    legend: Legend = {}
    draw_fields(panels, fields, legend)
    for k, (panel, field, title) in enumerate(zip(panels, fields, run_titles(runs, options), strict=True)):
        if overlay:
            overlay(k, panel, legend)
        elif len(field.view.axes) > 1 or field.categories:
            draw_regions(panel, field.view, legend)
        set_title(panel, title, field.caption, width=70 if len(runs) == 1 else 48)
        if k:
            panel.set_ylabel("")
    return sheet.finish(heading(runs, options, topic), legend)
