"""Figures of saved runs. Matplotlib and the engine are imported only when one is drawn."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from reach.errors import InputError, suggestion
from reach.io.files import PathName, atomic_write, check_writable
from reach.runs.run import Run
from reach.views.plots.options import KINDS, PlotOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["KINDS", "PlotOptions", "plot"]

_RUNS = {"parameter": (2, 200), "compare": (2, 4)}
_DEFAULTS = PlotOptions()


def plot(
    kind: str,
    runs: Run | Sequence[Run],
    output: PathName | None = None,
    options: PlotOptions = _DEFAULTS,
    **changes: Any,
) -> "Figure":
    """Draw one of `KINDS`, and return the figure. Keywords, such as `ax`, override the options.

    `output` gets it too, in the format that the extension picks. A failure leaves an earlier file whole.
    """
    runs, options = [runs] if isinstance(runs, Run) else list(runs), replace(options, **changes)
    kind = "parameter" if kind == "sweep" else kind  # Its name in the first release.
    _check_runs(kind, len(runs))
    if output is not None:
        format = _format(kind, output)
        check_writable(output)

    from reach.views.plots.figures import draw, encode
    from reach.views.plots.subject import Subject

    figure = draw(kind, [Subject(run) for run in runs], options)
    if output is not None:
        data = encode(figure, format, options.dpi)
        with atomic_write(output) as stream:
            stream.write(data)
    return figure


def _check_runs(kind: str, count: int) -> None:
    if kind not in KINDS:
        raise InputError(f"there is no kind of plot '{kind}'", remedy=suggestion(kind, KINDS))
    least, most = _RUNS.get(kind, (1, 1))
    if not least <= count <= most:
        wanted = "one run" if most == 1 else f"{least} to {most} runs"
        remedy = f"Give {wanted}." if most > 1 or not count else "To see several, use compare or parameter."
        raise InputError(f"'{kind}' takes {wanted}, but was given {count}", remedy=remedy)


def _format(kind: str, output: PathName) -> str:
    allowed = (".gif",) if kind == "animation" else (".png", ".svg", ".pdf")
    suffix = Path(output).suffix.lower()
    if suffix not in allowed:
        fault = f"'{kind}' cannot be written as {suffix}" if suffix else "the name has no extension"
        hint = " For a GIF, plot an animation." * (suffix == ".gif")
        raise InputError(fault, output, remedy=f"End the name with {' or '.join(allowed)}.{hint}")
    return suffix[1:]
