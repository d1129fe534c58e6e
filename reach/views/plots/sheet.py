"""Where a plot is drawn: a figure of our own, or the caller's axes."""

import base64
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.gridspec import GridSpec, SubplotSpec

from reach.errors import InputError
from reach.views.plots.options import PlotOptions
from reach.views.plots.style import house_style, plain, wrapped
from reach.views.wording import counted

_NOTEBOOK_DPI = 100


class OwnFigure(Figure):
    """It is unknown to pyplot, so it never has to be closed, and it shows itself in a notebook."""

    gif: bytes | None = None
    """The animation of which this is the last frame."""

    def _repr_png_(self) -> bytes:
        with house_style():
            self.savefig(stream := io.BytesIO(), format="png", dpi=_NOTEBOOK_DPI)
        return stream.getvalue()

    def _repr_html_(self) -> str | None:
        source = self.gif and base64.b64encode(self.gif).decode()
        return f'<img alt="An animation" src="data:image/gif;base64,{source}">' if source else None


@dataclass(frozen=True)
class Sheet:
    figure: Figure
    panels: list[Axes]
    """Row by row."""
    borrowed: bool = False
    """Whether the figure is the caller's, whose size, title and legend are then left alone."""
    gridded: bool = True
    """Whether we laid the panels out."""

    def label_outer(self, panel: Axes) -> None:
        if self.gridded:
            panel.label_outer()

    def finish(self, title: str, legend: Mapping[str, Artist]) -> Figure:
        """Put the title above the panels and the legend below, where neither hides data."""
        labels, handles = [plain(label) for label in legend], list(legend.values())
        if self.borrowed:
            self._finish_panels(title, handles, labels)
            return self.figure
        width, height = self.figure.get_size_inches()
        if title:
            self.figure.suptitle(wrapped(title, int(10.5 * width)), fontweight="bold")
        if legend:
            columns = next(count for count in range(len(labels), 0, -1) if _fits(labels, count, width))
            rows = -(-len(labels) // columns)
            self.figure.set_size_inches(width, height + 0.22 * rows)
            self.figure.legend(handles, labels, loc="outside lower center", ncols=-(-len(labels) // rows))
        return self.figure

    def _finish_panels(self, title: str, handles: list[Artist], labels: list[str]) -> None:
        first = self.panels[0]
        letters = max(int(12 * first.bbox.width / self.figure.dpi), 24)
        lines = (wrapped(line, letters) for line in (title, *first.get_title().splitlines()) if line)
        first.set_title("\n".join(lines))
        if labels:
            self.panels[-1].legend(handles, labels, loc="best", frameon=True, fontsize="x-small")


def new_sheet(
    options: PlotOptions,
    size: tuple[float, float],
    rows: int = 1,
    columns: int = 1,
    count: int | None = None,
    widths: Sequence[float] | None = None,
) -> Sheet:
    """The first `count` panels of a grid. One Axes of the caller's shares its place among them."""
    count = count or rows * columns
    if options.ax is None:
        figure = OwnFigure(figsize=size, layout="constrained")
        FigureCanvasAgg(figure)
        grid = figure.add_gridspec(rows, columns, width_ratios=widths)
        return Sheet(figure, [figure.add_subplot(grid[k]) for k in range(count)])
    panels = _given(options.ax, count)
    if divided := len(panels) < count:
        room = None if panels[0].figure.figure.get_layout_engine() else 0.5  # For the panels' titles.
        inner = _place(panels[0]).subgridspec(rows, columns, width_ratios=widths, hspace=room)
        panels[0].set_subplotspec(inner[0])
        panels += [panels[0].figure.add_subplot(inner[k]) for k in range(1, count)]
    for text in (text for panel in panels for text in (panel.title, panel.xaxis.label, panel.yaxis.label)):
        text.set(parse_math=False, usetex=False)  # They were made before the house style was in force.
    return Sheet(cast(Figure, panels[0].figure.figure), panels, borrowed=True, gridded=divided)


def _given(ax: Any, count: int) -> list[Axes]:
    panels = list(np.ravel(np.asarray(ax, object)))
    if not all(isinstance(panel, Axes) for panel in panels):
        raise InputError("this is not a Matplotlib Axes", where="ax", remedy="Make one with plt.subplots().")
    if len(panels) not in (1, count):
        message = f"this plot has {counted(count, 'panel')}, but was given {len(panels)}"
        raise InputError(message, where="ax", remedy="Give one Axes, or one for each panel.")
    return panels


def _place(panel: Axes) -> SubplotSpec:
    if (place := panel.get_subplotspec()) is not None:
        return place
    left, bottom, right, top = panel.get_position().extents
    return GridSpec(1, 1, cast(Figure, panel.figure), left, bottom, right, top)[0]


def _fits(labels: list[str], columns: int, inches: float) -> bool:
    lengths = np.array_split([len(label) for label in labels], columns)
    return columns == 1 or sum(0.62 + 0.068 * column.max() for column in lengths) <= inches
