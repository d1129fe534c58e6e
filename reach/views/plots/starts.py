"""The map of a flowpipe run's starts: proved, refuted and undecided."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from reach.errors import InputError
from reach.queries.results import STATUSES
from reach.views.pixels import Frame
from reach.views.plots.options import PlotOptions
from reach.views.plots.panels import heading, row_of_panels, run_titles, set_title
from reach.views.plots.raster import Boxes, outline, summed
from reach.views.plots.style import INK, STATUS_COLOURS, Legend
from reach.views.plots.subject import Subject
from reach.views.plots.view import View, make_view
from reach.views.wording import counted, shares

_MAX_OUTLINED = 3000


def starts_figure(subjects: Sequence[Subject], options: PlotOptions) -> Figure:
    views, runs = [_view(subject, options) for subject in subjects], [subject.run for subject in subjects]
    sheet = row_of_panels(views, options)
    panels = sheet.panels
    legend: Legend = {
        name: Patch(color=colour) for name, colour in zip(STATUSES, STATUS_COLOURS, strict=False)
    }
    for subject, view, panel, title in zip(subjects, views, panels, run_titles(runs, options), strict=True):
        share, caption = subject.portrait.share, _draw(subject, view, panel, legend)
        view.mark(panel)
        set_title(
            panel, title, shares(share.proved, share.refuted), caption, width=70 if len(runs) == 1 else 48
        )
    return sheet.finish(heading(runs, options, "starts"), legend)


def _view(subject: Subject, options: PlotOptions) -> View:
    """Of a problem whose domain is the initial box, and by default on the axes that were cut most."""
    problem, starts = subject.problem, subject.portrait.starts
    if not (wide := starts.busiest_axes()):
        raise InputError(
            "every variable starts at one value, so there is no map", remedy="Plot pipe instead."
        )
    state = tuple(replace(v, lower=v.initial[0], upper=v.initial[1]) for v in problem.state)
    axes = sorted([k for k in wide if state[k].name not in options.at][:2])
    return make_view(
        replace(problem, state=state),
        replace(options, axes=options.axes or tuple(state[k].name for k in axes)),
    )


def _draw(subject: Subject, view: View, panel: Axes, legend: Legend) -> str:
    """Returns the caption. Where cells lie behind each other, their colours are mixed by volume."""
    portrait, starts = subject.portrait, subject.portrait.starts
    table, dims = starts.table(starts.cells), len(view.problem.state)
    boxes = Boxes(np.hstack([table.lower, table.modes]), np.hstack([table.upper, table.modes]))
    columns = tuple(axis.column for axis in view.axes)
    held = tuple(k for k, name in enumerate(portrait.names[:dims]) if name in view.fixed)
    depth, status = starts.volumes(table.ids, columns + held), starts.status[table.ids]
    layers = np.stack(
        [summed(view, boxes, depth * (status == k)) for k in range(len(STATUS_COLOURS))], axis=2
    )
    total = layers.sum(axis=2, keepdims=True)
    colours = (layers / np.maximum(total, 1e-300)).clip(0, 1) @ np.array([*map(to_rgb, STATUS_COLOURS)])
    frame = Frame(view.extent, view.shape[::-1])
    is_start = portrait.regions.starts(frame, columns, dict(view.fixed)) if max(columns) < dims else True
    image = np.dstack([colours.clip(0, 1), (total[..., 0] > 1e-12) & is_start])
    panel.imshow(image, extent=view.extent, origin="lower", aspect="auto", interpolation="nearest")
    ranges = [v.name for v in view.problem.state if v.lower < v.upper]
    behind = [name for name in view.free if name in ranges or name in _several(subject)]
    if not behind and (shown := boxes.visible(view)).sum() <= _MAX_OUTLINED:
        outline(panel, view, boxes.take(shown), "#00000040", width=0.4)
    if subject.run.verdict == "refuted" and (witness := subject.run.witness):
        start = np.array([[witness.states[0][name] for name in [*portrait.names[:dims], *starts.discrete]]])
        (dot,) = panel.plot(*view.place(start), "X", color="white", markeredgecolor=INK, markersize=10)
        dot.set_clip_on(any(axis.chosen for axis in view.axes))
        legend.setdefault("start of the counterexample", dot)
    mixed = f"colours mixed by volume over {', '.join(behind)}" * bool(behind)
    return "; ".join(filter(None, (counted(len(table), "cell"), view.caption(), mixed)))


def _several(subject: Subject) -> list[str]:
    return [v.name for v in subject.problem.discrete if len(v.initial) > 1]
