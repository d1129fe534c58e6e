"""Colours, fonts and the furniture that every figure shares."""

import textwrap
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.colors import to_hex
from matplotlib.font_manager import fontManager
from matplotlib.lines import Line2D

# The palettes of Okabe and Ito and of Paul Tol, made for readers with any common colour blindness.
BLUE, SKY, ORANGE, RED, GREEN, PURPLE = "#0072b2", "#9ccfee", "#e69f00", "#d55e00", "#007a59", "#aa3377"
INK, GREY, BLANK = "#1a1a1a", "#8a8a8a", "#e4e4e4"
NAVY = "#003f7f"
STATUS_COLOURS = ("#7cc3ec", "#ec9a66", "#f3e98a")
"""Of proved, refuted and undecided starts."""
_CATEGORIES = (
    *("#88ccee", "#ddcc77", "#cc6677", "#117733", "#332288"),  # Ordered so that the first few differ most.
    *("#44aa99", "#882255", "#999933", "#aa4499"),
)
_FONTS = ("DejaVu Sans", "Noto Sans CJK JP", "Hiragino Sans", "Microsoft YaHei", "Arial Unicode MS")
_SETTINGS = {
    "text.parse_math": False,  # A name with dollar signs in it is still a name.
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "figure.titlesize": 11,
    "axes.edgecolor": "#555555",
    "axes.formatter.limits": (-5, 7),
    "axes.formatter.useoffset": False,
    "legend.frameon": False,
    "legend.fontsize": 9,
    "hatch.linewidth": 0.6,
    "svg.fonttype": "none",
    "svg.hashsalt": "cellreach",  # Equal plots give equal files.
    "pdf.fonttype": 42,
}
_LOCK = threading.RLock()

Legend = dict[str, Artist]
"""A handle for each label. Panels that add the same label share one entry."""


@contextmanager
def house_style() -> Iterator[None]:
    """Holds off other threads, since settings are global, and the user's own, which could run LaTeX."""
    installed = {font.name for font in fontManager.ttflist}
    fonts = {"font.family": [*(name for name in _FONTS if name in installed), "sans-serif"]}
    with _LOCK, matplotlib.style.context(["default", _SETTINGS, fonts]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        yield


def plain(text: str, width: int = 60) -> str:
    """One short line, without the control characters that would break an SVG file."""
    line = "".join(character if character.isprintable() else " " for character in text)
    return line if len(line) <= width else line[: width - 1] + "…"


def wrapped(text: str, width: int) -> str:
    return "\n".join(textwrap.wrap(plain(text, 3 * width), width))


def category_colours(count: int) -> list[str]:
    if count <= len(_CATEGORIES):
        return list(_CATEGORIES[:count])
    return [to_hex(colour) for colour in colormaps["viridis"](np.linspace(0.1, 1, count))]


def marker(shape: str, colour: str, size: float = 6, **more: Any) -> Line2D:
    return Line2D([], [], linestyle="", marker=shape, color=colour, markersize=size, **more)
