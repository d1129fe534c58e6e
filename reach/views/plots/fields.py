"""A value for each pixel, and how several such pictures are drawn on one colour scale."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize, to_rgba_array
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from partition.arrays import Floats
from reach.views.plots.raster import smoothing
from reach.views.plots.style import BLANK, BLUE, Legend, category_colours, plain
from reach.views.plots.view import View


@dataclass(frozen=True, eq=False)
class Field:
    view: View
    values: Floats
    """Of the view's shape. NaN is drawn grey."""
    label: str
    missing: str
    """What NaN means."""
    caption: str = ""
    categories: tuple[str, ...] = ()
    """If there are any, the values are places in this list."""
    scale: str = "linear"
    """Or "log", "whole", or "signed" for values to either side of 0."""


def draw_fields(panels: Sequence[Axes], fields: Sequence[Field], legend: Legend, strength: float = 1) -> None:
    """Below a `strength` of 1 the colours are paler, for a background."""
    if fields[0].categories:
        _draw_categories(panels, fields, legend, strength)
    elif len(fields[0].view.axes) == 1 and strength == 1:
        _draw_curves(panels, fields)
    else:
        _draw_scale(panels, fields, strength)
    for field in fields:
        if np.isnan(field.values).any():
            legend.setdefault(field.missing, Patch(color=BLANK))


def colours_by_name(fields: Sequence[Field]) -> dict[str, str]:
    """A category keeps its colour whichever others appear."""
    names = list(dict.fromkeys(name for field in fields for name in field.categories))
    return dict(zip(names, category_colours(len(names)), strict=True))


def _draw_categories(
    panels: Sequence[Axes], fields: Sequence[Field], legend: Legend, strength: float
) -> None:
    colours, seen = colours_by_name(fields), set()
    for panel, field in zip(panels, fields, strict=True):
        places = np.nan_to_num(field.values, nan=-1).astype(np.intp)
        seen |= {field.categories[place] for place in np.unique(places) if place >= 0}
        table = _paler(to_rgba_array([colours[name] for name in field.categories]), strength)
        _show(panel, field.view, np.vstack([table, to_rgba_array(BLANK)])[places])
    for name in filter(seen.__contains__, colours):
        legend.setdefault(name, Patch(color=tuple(_paler(to_rgba_array(colours[name]), strength)[0])))


def _draw_scale(panels: Sequence[Axes], fields: Sequence[Field], strength: float) -> None:
    known = np.concatenate([field.values[np.isfinite(field.values)] for field in fields])
    low, high = (known.min(), known.max()) if len(known) else (1.0, 1.0)
    scale, name = fields[0].scale, "viridis"
    norm = Normalize(low, high if high > low else low + 1)
    if scale == "log":
        norm, name = LogNorm(low, max(high, 10 * low)), "cividis"
    elif scale == "signed" and low < 0 < high:
        norm, name = Normalize(min(low, -high), max(high, -low)), "RdBu_r"
    colours = ListedColormap(_paler(colormaps[name](np.linspace(0, 1, 256)), strength)).with_extremes(
        bad=BLANK
    )
    for panel, field in zip(panels, fields, strict=True):
        image = _show(panel, field.view, field.values, cmap=colours, norm=norm)
    if len(known):
        bar = panels[0].figure.colorbar(
            image, ax=list(panels), label=plain(fields[0].label), pad=0.02, aspect=28
        )
        _mark_scale(bar.ax, scale, high / low if scale == "log" else 1)


def _draw_curves(panels: Sequence[Axes], fields: Sequence[Field]) -> None:
    for panel, field in zip(panels, fields, strict=True):
        axis, values = field.view.axes[0], field.values[0]
        edges = np.linspace(axis.lower, axis.upper, axis.pixels + 1)
        if panel is not panels[0]:
            panel.sharey(panels[0])
        panel.stairs(values, edges, baseline=None, color=BLUE, linewidth=1.5)
        panel.stairs(
            np.isnan(values) * 1.0, edges, fill=True, color=BLANK, transform=panel.get_xaxis_transform()
        )
        axis.mark(panel, "x")
        panel.set_ylabel(plain(field.label))
        if field.scale == "log" and np.isfinite(values).any():
            panel.set_yscale("log")
            _mark_scale(panel, "log", np.nanmax(values) / np.nanmin(values))
        elif field.scale == "whole":
            _mark_scale(panel, "whole", 1)


def _mark_scale(panel: Axes, scale: str, ratio: float) -> None:
    if scale == "log":  # The usual labels are mathtext.
        panel.yaxis.set_major_locator(LogLocator(subs=(1,) if ratio > 100 else (1, 2, 5)))
        panel.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
        panel.yaxis.set_minor_formatter(NullFormatter())
    elif scale == "whole":
        panel.yaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10], integer=True))


def _show(panel: Axes, view: View, values: Floats, **colouring: Any) -> AxesImage:
    # Colours are blended, never values: the mean of two actions' numbers could be a third action.
    colouring |= {"interpolation": smoothing(view), "interpolation_stage": "rgba"}
    image = panel.imshow(values, extent=view.extent, origin="lower", aspect="auto", **colouring)
    view.mark(panel)
    return image


def _paler(colours: Floats, strength: float) -> Floats:
    return 1 - strength * (1 - colours)
