"""While a command works: the kernels' start, the live line, and Ctrl-C when the engine is not listening."""

import contextlib
import functools
import gc
import importlib
import sys
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

from reach.io.interrupts import HeldInterrupt
from reach.views.terminal.streams import is_terminal, note, plain

if TYPE_CHECKING:
    from reach.engine.margin import Probe
    from reach.engine.options import Progress
    from reach.model.problem import Problem

Show = Callable[[str], None]


def prepare_kernels() -> None:
    """Load Numba as quickly as can be, and have it say when it has to compile."""
    if "numba" not in sys.modules:
        gc.disable()  # The collector would walk Numba's many objects again and again.
        try:
            importlib.import_module("partition.jit")
        finally:
            gc.freeze()
            gc.enable()
    from partition.jit import COMPILATIONS

    COMPILATIONS.on_first = _announce_compiling


def _announce_compiling() -> None:
    from partition.compiling.cache import cache_folder, is_writable

    if is_writable(folder := cache_folder()):
        note("Compiling kernels. They are kept, so later commands start quickly.")
    else:
        note(f"Compiling kernels. {folder} is not writable: set NUMBA_CACHE_DIR to keep them.")


def compiling_line() -> str | None:
    """How far the kernels are, while they hold up the work. Any thread may ask."""
    progress = getattr(sys.modules.get("partition.compiling.ahead"), "progress", None)
    found = progress() if progress else None
    return found and f"Compiling kernels: {found[0]} of {found[1]}"


@contextlib.contextmanager
def live_line(first: str) -> Iterator[Show]:
    """A line that is redrawn on a terminal and wiped at the end. Anywhere else, nothing is written."""
    if not is_terminal(sys.stderr):
        yield lambda text: None
        return
    from rich.console import Console
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    console = Console(stderr=True)
    spinner, line = Spinner("line" if console.options.ascii_only else "dots", style="cyan"), [first]

    def latest() -> Spinner:
        spinner.update(text=Text(plain(compiling_line() or line[0])))
        return spinner

    with Live(
        get_renderable=latest, console=console, transient=True, refresh_per_second=8, redirect_stdout=False
    ):
        yield functools.partial(line.__setitem__, 0)


def counting(show: Show, what: str) -> Callable[[int, int], None]:
    return lambda done, total: show(f"{what}: {done:,} of {total:,}")


class Rounds:
    """The engine's progress callbacks."""

    def __init__(self, problem: "Problem", show: Show, interrupt: HeldInterrupt, parameter: str = "") -> None:
        self._show, self._interrupt, self._parameter = show, interrupt, parameter
        hazards = "on cycles" if problem.avoid is None else "on cycles or paths to a failure"
        self._blocking = {
            "proving": f"still {hazards if problem.reach else 'on paths to a failure'}",
            "tightening": "on the longest paths",
            "self-loops": "still their own successor",
        }

    def __call__(self, progress: "Progress") -> None:
        if self._interrupt.interrupted:
            raise KeyboardInterrupt
        bound = "" if progress.steps is None else f", at most {progress.steps:,} steps"
        sweep = f"; sweeping with {progress.sweep_cells:,}" if progress.sweep_cells else ""
        self._show(
            f"Round {progress.round}: {progress.cells:,} cells, {progress.blocking:,} "
            f"{self._blocking[progress.phase]}{bound}{sweep} ({progress.seconds:.0f} s)"
        )

    def probed(self, probe: "Probe") -> None:
        if is_terminal(sys.stderr):
            note(f"{self._parameter} = {probe.value:g}: {probe.verdict} ({probe.seconds:.1f} s)")


class Files:
    """A suite's progress callbacks."""

    def __init__(self, show: Show) -> None:
        self._show, self._file = show, ""

    def begin(self, file: str, done: int, total: int) -> None:
        self._file = f"File {done + 1:,} of {total:,}, {file}"
        self._show(self._file)

    def __call__(self, progress: "Progress") -> None:
        self._show(f"{self._file}: {progress.cells:,} cells ({progress.seconds:.0f} s)")
