"""From a kind of plot to its figure, and to the bytes of its file."""

import io
from collections.abc import Iterable, Sequence
from typing import Any, cast

from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from reach.errors import InputError
from reach.views.plots.cell import cell_figure
from reach.views.plots.maps import density_figure, policy_figure, steps_figure
from reach.views.plots.options import PlotOptions
from reach.views.plots.parameter import parameter_figure
from reach.views.plots.sets import animation_frames, reachable_figure
from reach.views.plots.sheet import OwnFigure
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
_FOR_PIPES = {"reachable": "pipe", "cell": "pipe", "density": "starts", "steps": "starts"}
"""What is drawn of a flowpipe run in place of these."""
_NO_DATE: dict[str, dict[str, Any]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
_MAX_GIF_DPI = 150


def build(kind: str, subjects: Sequence[Subject], options: PlotOptions) -> Figure:
    """Call it, and draw the figure, inside `house_style`."""
    kind = options.show if kind == "compare" else kind
    if kind in _FOR_PIPES.values() or (kind in _FOR_PIPES and all(subject.has_pipes for subject in subjects)):
        from reach.views.plots.pipes import pipe_figure  # A run of cells has no use for their kernels.
        from reach.views.plots.starts import starts_figure

        if kind == "cell" and (options.cell is None) == (not options.at):
            raise InputError("one cell must be named", remedy="Give either --at N=V,N=V or --cell ID.")
        return (pipe_figure if _FOR_PIPES.get(kind, kind) == "pipe" else starts_figure)(subjects, options)
    return _BUILDERS[kind](subjects, options)


def _frames(subject: Subject, options: PlotOptions) -> Iterable[Figure]:
    if not subject.has_pipes:
        return animation_frames(subject, options)
    from reach.views.plots.pipes import pipe_frames

    return pipe_frames(subject, options)


def draw(kind: str, subjects: Sequence[Subject], options: PlotOptions) -> Figure:
    """For an animation it is the last frame, which carries the GIF."""
    with house_style():
        if kind != "animation":
            return build(kind, subjects, options)
        if options.ax is not None:
            remedy = "Leave it out, or plot reachable with `times`."
            raise InputError("an animation needs a figure of its own", where="ax", remedy=remedy)
        return _animated(_frames(subjects[0], options), min(options.dpi, _MAX_GIF_DPI))


def encode(figure: Figure, format: str, dpi: int) -> bytes:
    if format == "gif":
        return cast(bytes, cast(OwnFigure, figure).gif)
    with house_style():
        figure.savefig(stream := io.BytesIO(), format=format, dpi=dpi, metadata=_NO_DATE[format])
    return stream.getvalue()


def render(kind: str, subjects: Sequence[Subject], options: PlotOptions, format: str) -> bytes:
    return encode(draw(kind, subjects, options), format, options.dpi)


def _animated(figures: Iterable[Figure], dpi: int) -> Figure:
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
    stream = io.BytesIO()
    frames[0].save(stream, "GIF", save_all=True, append_images=frames[1:], duration=durations, loop=0)
    cast(OwnFigure, figure).gif = stream.getvalue()
    return figure


def _palette(picture: Image.Image) -> Image.Image:
    """Pillow matches colours to six bits, which would turn white into the nearest off-white."""
    reduced = picture.quantize(96, Image.Quantize.MAXCOVERAGE)
    reduced.putpalette([255 if level > 246 else level for level in reduced.getpalette() or ()])
    return reduced
