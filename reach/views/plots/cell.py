"""One cell and, beside it, where it goes: its images, sampled next states and its successors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from partition import Images
from partition.arrays import Floats
from reach.errors import InputError
from reach.model.problem import Problem
from reach.model.simulator import Simulator, Status
from reach.queries import Atlas, Cell, FrameAtlas, FrameCell, FrameTable, Image, Successors
from reach.views.plots.options import PlotOptions
from reach.views.plots.panels import heading, set_title
from reach.views.plots.policy import action_text
from reach.views.plots.raster import Boxes, coverage, fill, outline
from reach.views.plots.regions import draw_regions
from reach.views.plots.sheet import new_sheet
from reach.views.plots.style import BLUE, GREEN, INK, PURPLE, RED, SKY, Legend, marker
from reach.views.plots.subject import Subject
from reach.views.plots.view import View, assignment, make_view
from reach.views.wording import FAILURES, counted

_LINES = ((RED, "-"), (INK, "--"), (PURPLE, "-."), (GREEN, ":"))
_MAX_SHAPES = 5000


def cell_figure(subjects: Sequence[Subject], options: PlotOptions) -> Figure:
    (subject,), problem = subjects, subjects[0].problem
    if (options.cell is None) == (not options.at):
        raise InputError("one cell must be named", remedy="Give either --at N=V,N=V or --cell ID.")
    answer = subject.atlas.successors(options.at or None, options.cell)
    axes = options.axes or tuple(v.name for v in problem.state[:2])
    view = make_view(problem, replace(options, axes=axes), point=True)
    if any(axis.discrete for axis in view.axes):
        remedy = f"Choose among {', '.join(v.name for v in problem.state)}."
        raise InputError("a cell has no width along a discrete variable", where="--axes", remedy=remedy)
    sheet = new_sheet(options, (9.4, 4.7 if len(view.axes) > 1 else 3), columns=2, widths=(2, 3))
    left, right = sheet.panels
    legend: Legend = {}
    before, after = sample_steps(problem, answer.cell, options, subject.atlas)
    _draw_cell(left, subject, view, answer, before, legend)
    _draw_successors(right, subject, view, answer, after, legend)
    return sheet.finish(heading([subject.run], options, "one cell and its successors"), legend)


def sample_steps(
    problem: Problem, cell: Cell, options: PlotOptions, atlas: Atlas | None = None
) -> tuple[Floats, Floats]:
    """Random states of the cell from which a run goes on, and a random next state of each."""
    simulator, random, count = Simulator(problem), np.random.default_rng(options.seed), options.samples
    box = _boxes([cell])
    states = box.lower + random.random((count, box.lower.shape[1])) * (box.upper - box.lower)
    if isinstance(cell, FrameCell) and isinstance(atlas, FrameAtlas):
        y = random.uniform(cell.frame_lower, cell.frame_upper, (count, simulator.dims))
        states[:, : simulator.dims] = y @ atlas.chart.inverse.T
    states = states[simulator.status(states) == Status.RUNNING]
    control = simulator.control(states)
    choices = simulator.choices[random.integers(len(simulator.choices), size=len(states))]
    shares = random.random((len(states), len(problem.disturbances)))
    drawn = simulator.disturbances(states, control, choices, shares)
    return states, simulator.step(states, control, choices, drawn)[0]


def image_outline(view: View, image: Image) -> Floats:
    """An image's corners in the panel. An unbounded side is drawn at the edge of the domain."""
    state = view.problem.state
    lower = np.where(np.isfinite(image.lower), image.lower, [v.lower for v in state])
    upper = np.where(np.isfinite(image.upper), image.upper, [v.upper for v in state])
    x, *rest = (axis.column for axis in view.axes)
    if not rest:
        return np.array([(lower[x], 0.3), (upper[x], 0.3), (upper[x], 0.7), (lower[x], 0.7)])
    pairs = np.array([strip.axes for strip in image.strips], np.int8).reshape(1, -1, 2)
    strips = np.array([(*strip.weights, strip.low, strip.high) for strip in image.strips]).reshape(1, -1, 4)
    return Images(lower[None], upper[None], pairs, strips).polygon(0, (x, rest[0]))


def _boxes(cells: Sequence[Cell]) -> Boxes:
    lower = [(*cell.lower, *cell.mode.values()) for cell in cells]
    return Boxes(np.array(lower), np.array([(*cell.upper, *cell.mode.values()) for cell in cells]))


def _rings(subject: Subject, view: View, cells: ArrayLike) -> Floats | None:
    """The polygons of cells in a frame. Any others are boxes."""
    if not isinstance(subject.atlas, FrameAtlas) or len(view.axes) < 2:
        return None
    return subject.atlas.outlines(np.asarray(cells, np.int32), (view.axes[0].column, view.axes[1].column))


def _draw_cell(
    panel: Axes, subject: Subject, view: View, answer: Successors, samples: Floats, legend: Legend
) -> None:
    cell, problem, box = answer.cell, view.problem, _boxes([answer.cell])
    middle = {
        v.name: (low + high) / 2 for v, low, high in zip(problem.state, cell.lower, cell.upper, strict=True)
    }
    view = view.holding(middle | cell.mode).around(box.lower[0], box.upper[0], margin=1.2)
    table = subject.atlas.table(mode=cell.mode)
    others, alike = (
        Boxes.of(table),
        table.stages == cell.stage if isinstance(table, FrameTable) and isinstance(cell, FrameCell) else True,
    )
    shown = others.visible(view) & alike
    others = others.take(shown)
    if len(others) <= _MAX_SHAPES:
        outline(panel, view, others, "#b5b5b5", width=0.5, rings=_rings(subject, view, table.ids[shown]))
    outline(panel, view, box, INK, "#f7d58c", 1.2, _rings(subject, view, [cell.id]))
    legend["the cell"] = Patch(facecolor="#f7d58c", edgecolor=INK)
    _draw_samples(panel, view, samples, legend)
    draw_regions(panel, view, legend)
    view.mark(panel)
    mode = ", ".join(assignment(problem, name, value) for name, value in cell.mode.items())
    set_title(panel, f"cell {cell.id}", mode, width=44)


def _draw_successors(
    panel: Axes, subject: Subject, view: View, answer: Successors, samples: Floats, legend: Legend
) -> None:
    problem = view.problem
    outlines = [(image, ring) for image in answer.images if len(ring := image_outline(view, image))]
    view = _framing(view, answer)
    if answer.successors:
        boxes = _boxes(answer.successors)
        if len(boxes) <= _MAX_SHAPES:
            rings = _rings(subject, view, [cell.id for cell in answer.successors])
            outline(panel, view, boxes, "none", SKY, rings=rings)
            outline(panel, view, boxes, BLUE, width=0.5 if len(boxes) < 300 else 0.15, rings=rings)
        else:
            fill(panel, view, coverage(view, boxes), SKY)
        legend["successors"] = Patch(facecolor=SKY, edgecolor=BLUE, linewidth=0.5)
    looks: dict[str, tuple[str, str]] = {}
    for image, ring in outlines:
        label = f"image under {action_text(problem, image.action)}" if image.action else "image"
        colour, dashes = looks.setdefault(label, _look(len(looks)))
        shape = "o" if len(ring) == 1 else ""
        (line,) = panel.plot(*np.vstack([ring, ring[:1]]).T, shape + dashes, color=colour, zorder=3)
        legend.setdefault(label, line)
    _draw_samples(panel, view, samples, legend)
    modes = [image.mode or {} for image in answer.images]
    common = {name: x for name, x in (modes or [{}])[0].items() if all(m.get(name) == x for m in modes)}
    draw_regions(panel, view.holding(common), legend)
    view.mark(panel)
    count, spanned = len(answer.successors), len({tuple(cell.mode.values()) for cell in answer.successors})
    words = f"one step later: {counted(count, 'successor')}" + f" in {spanned} modes" * (spanned > 1)
    events = ["reach the goal"] * answer.reaches_goal + [FAILURES[name] for name in answer.failures]
    set_title(panel, words, f"it may {' or '.join(events)}" * bool(events))


def _look(number: int) -> tuple[str, str]:
    """Sixteen kinds of line, of which the first four differ both in colour and in dashes."""
    return _LINES[number % 4][0], _LINES[(number + number // 4) % 4][1]


def _framing(view: View, answer: Successors) -> View:
    """The view of the images and the successors, past the edge of the domain if an image lies there."""
    shapes: list[Cell | Image] = [*answer.successors, *answer.images]
    axes = []
    for axis in view.axes:
        ends = [end[axis.column] for shape in shapes for end in (shape.lower, shape.upper)]
        ends = [end for end in ends if abs(end) < 1e300]
        if ends and not axis.chosen:
            low, high = min(ends), max(ends)
            room = 0.05 * (high - low)
            axis = replace(axis, lower=min(axis.lower, low - room), upper=max(axis.upper, high + room))
            axis = axis.around(low, high, margin=0.12)
        axes.append(axis)
    return replace(view, axes=tuple(axes))


def _draw_samples(panel: Axes, view: View, samples: Floats, legend: Legend) -> None:
    if len(samples):
        x, y = view.place(samples)
        y = y if len(view.axes) > 1 else np.linspace(0.35, 0.65, len(x))
        panel.plot(x, y, ".", color=INK, markersize=3, markeredgewidth=0, rasterized=len(x) > 1000)
        legend.setdefault("sampled states", marker(".", INK, 4))
