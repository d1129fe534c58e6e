"""From a kind of plot to the bytes of its file."""

import io
from collections.abc import Iterable, Sequence
from typing import Any

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from reach.views.plots.cell import cell_figure
from reach.views.plots.maps import density_figure, policy_figure, steps_figure
from reach.views.plots.options import PlotOptions
from reach.views.plots.parameter import parameter_figure
from reach.views.plots.sets import animation_frames, reachable_figure
from reach.views.plots.style import house_style
from reach.views.plots.subject import Subject
from reach.views.plots.witness import witness_figure

_BUILDERS = {
    "policy": policy_figure,
    "density": density_figure,
    "steps": steps_figure,
    "reachable": reachable_figure,
    "cell": cell_figure,
    "witness": witness_figure,
    "parameter": parameter_figure,
}
_NO_DATE: dict[str, dict[str, Any]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_MAX_GIF_DPI = 150


def build(kind: str, subjects: Sequence[Subject], options: PlotOptions) -> Figure:
    """Call it, and draw the figure, inside `house_style`."""
    return _BUILDERS[options.show if kind == "compare" else kind](subjects, options)


def render(kind: str, subjects: Sequence[Subject], options: PlotOptions, format: str) -> bytes:
    stream = io.BytesIO()
    with house_style():
        if kind == "animation":
            _save_gif(animation_frames(subjects[0], options), stream, min(options.dpi, _MAX_GIF_DPI))
        else:
            figure = build(kind, subjects, options)
            figure.savefig(stream, format=format, dpi=options.dpi, metadata=_NO_DATE[format])
    return stream.getvalue()


def _save_gif(figures: Iterable[Figure], stream: io.BytesIO, dpi: int) -> None:
    """Matplotlib's own writer would keep every frame in full colour, at four times the memory."""
    frames: list[Image.Image] = []
    for figure in figures:
        figure.set_dpi(dpi)
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        picture = Image.frombytes("RGBA", size, pixels).convert("RGB")
        # The first frame has the legend, and so every colour. One palette keeps them from flickering.
        palette = frames[0] if frames else _palette(picture)
        frames.append(picture.quantize(palette=palette, dither=Image.Dither.NONE))
    pause = min(max(8000 // len(frames), 80), 500)
    durations = [pause] * (len(frames) - 1) + [1500]
    frames[0].save(stream, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)


def _palette(picture: Image.Image) -> Image.Image:
    """Pillow matches colours to six bits, which would turn white into the nearest off-white."""
    reduced = picture.quantize(96, Image.Quantize.MAXCOVERAGE)
    reduced.putpalette([255 if level > 246 else level for level in reduced.getpalette() or ()])
    return reduced
