"""The goal and the bad set, drawn over a picture."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from partition.arrays import Bools, Floats
from reach.model.expr import Expr
from reach.model.points import PointFunction
from reach.model.problem import Problem
from reach.model.simulator import state_names
from reach.views.plots.style import INK, PURPLE, Legend
from reach.views.plots.view import PIXELS, Axis, View

Look = tuple[str, str, str]
"""A label, a colour and a hatching."""
GOAL, BAD = ("goal", INK, "\\" * 3), ("bad set", PURPLE, "xxx")
STAY = ("set to stay in", *GOAL[1:])


def draw_regions(panel: Axes, view: View, legend: Legend, qualified: bool = False) -> None:
    """Hatch each set that the view determines. One that depends on a projected variable is left out.

    With `qualified`, the legend gives the held values on which a set depends.
    """
    samples = [_samples(axis) for axis in view.axes]
    for condition, look in _regions(view.problem):
        inside = _holds(view, condition, samples)
        if qualified and (held := view.caption(condition.reads)):
            look = (f"{look[0]} at {held}", look[1], look[2])
        if len(samples) == 1:
            hatch(panel, samples[0], np.array([0.0, 1.0]), inside.repeat(2, axis=0), look, legend)
        else:
            hatch(panel, samples[0], samples[1], inside, look, legend)


def draw_regions_over_time(panel: Axes, clock: Axis, views: Sequence[View], legend: Legend) -> None:
    """The same for one variable against the step, given a view for each step."""
    samples = _samples(views[0].axes[0])
    for condition, look in _regions(views[0].problem):
        inside = np.vstack([_holds(view, condition, [samples]) for view in views]).T
        hatch(panel, _samples(clock), samples, inside.repeat(2, axis=1), look, legend)


def hatch_pixels(panel: Axes, view: View, mask: Bools, look: Look, legend: Legend) -> None:
    edges = (np.linspace(axis.lower, axis.upper, axis.pixels + 1) for axis in view.axes)
    x, y = (np.column_stack([e[:-1], e[1:] - 0.01 * np.diff(e)]).ravel() for e in edges)
    hatch(panel, x, y, mask.repeat(2, axis=0).repeat(2, axis=1), look, legend)


def _regions(problem: Problem) -> list[tuple[Expr, Look]]:
    both = ((problem.reach, GOAL), (problem.avoid, BAD), (problem.stay, STAY))
    return [(condition, look) for condition, look in both if condition is not None]


def _holds(view: View, condition: Expr, samples: list[Floats]) -> Bools:
    if condition.reads & set(view.free):
        return np.zeros((len(samples[1]) if len(samples) > 1 else 1, len(samples[0])), bool)
    values = [np.round(x) if axis.discrete else x for axis, x in zip(view.axes, samples, strict=True)]
    truth = PointFunction([condition], state_names(view.problem))(view.states(values))
    return (np.nan_to_num(truth) != 0).reshape(-1, len(samples[0]))


def hatch(panel: Axes, x: Floats, y: Floats, inside: Bools, look: Look, legend: Legend) -> None:
    if not inside.any():
        return
    label, colour, pattern = look
    heights = inside.astype(np.float64)
    shapes = panel.contourf(x, y, heights, [0.5, 1.5], colors="none", hatches=[pattern])
    shapes.set(edgecolor=to_rgba(colour, 0.55), linewidth=0)
    if hasattr(shapes, "set_hatchcolor"):  # Newer Matplotlib no longer takes it from the edge.
        shapes.set_hatchcolor(to_rgba(colour, 0.55))
    if not inside.all():
        # A set that is only a side of the domain has no area to hatch, so its border has to show it.
        is_side = not inside[1:-1, 1:-1].any() and min(inside.shape) > 2
        border = panel.contour(x, y, heights, [0.5], colors=colour, linewidths=3 if is_side else 1.2)
        if is_side:
            border.set_clip_on(False)
            legend.setdefault(label, Line2D([], [], color=colour, linewidth=3))
    legend.setdefault(label, Patch(facecolor="none", edgecolor=colour, hatch=pattern))


def _samples(axis: Axis) -> Floats:
    if axis.discrete:  # Both edges of each value's band.
        return (axis.centres()[:, None] + [-0.499, 0.499]).ravel()
    return np.linspace(axis.lower, axis.upper, PIXELS // 2 + 1)
