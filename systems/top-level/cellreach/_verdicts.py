"""The long calls. Each shows its progress, unless `progress` is False or a callback of the caller's."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import reach
from reach.io.files import PathName, check_writable
from reach.io.interrupts import HeldInterrupt
from reach.views.notebook.bar import progress_bar
from reach.views.terminal.progress import Files, Rounds

from ._loading import ProblemLike, RunLike, problem_of, run_of

if TYPE_CHECKING:
    from reach import Check, Margin, Options, Problem, Run, Suite
    from reach.engine.options import OnProgress

_STARTING = "Starting. The first use of a method compiles it."


def verify(
    problem: ProblemLike,
    options: Options | None = None,
    *,
    progress: OnProgress | bool | None = None,
    **changes: Any,
) -> Run:
    """Refine until there is a proof or a counterexample, or a limit or an interrupt is met.

    Keywords are those of `load_problem`, or override the options. `resume` and `grid` may be paths.
    """
    return _in_rounds(reach.verify, problem, progress, changes, options)


def refine(
    problem: ProblemLike,
    options: Options | None = None,
    *,
    progress: OnProgress | bool | None = None,
    **changes: Any,
) -> Run:
    """The paper's rule alone: split every cell that is its own successor. Keywords are as for `verify`."""
    return _in_rounds(reach.refine, problem, progress, changes, options)


def margin(
    problem: ProblemLike,
    parameter: str,
    low: float,
    high: float,
    tolerance: float | None = None,
    options: Options | None = None,
    *,
    progress: OnProgress | bool | None = None,
    on_probe: Callable[[reach.Probe], None] | None = None,
    **changes: Any,
) -> Margin:
    """Bracket the value of a parameter at which the verdict flips. Keywords are as for `verify`."""
    changes["on_probe"] = on_probe
    return _in_rounds(reach.margin, problem, progress, changes, parameter, low, high, tolerance, options)


def check(
    run: RunLike, progress: Callable[[int, int], None] | bool | None = None, scheduler: str | None = None
) -> Check:
    """Check a run's verdict, trusting only its problem and networks."""
    loaded = run_of(run)
    with progress_bar("Checking", progress in (None, True)) as bar:
        return reach.check(loaded, progress if callable(progress) else bar.count, scheduler)


def suite(
    paths: PathName | Iterable[PathName],
    options: Options | None = None,
    *,
    progress: OnProgress | bool | None = None,
    junit: PathName | None = None,
    on_file: Callable[[str, int, int], None] | None = None,
    **changes: Any,
) -> Suite:
    """Verify problem files, or folders of them, against their first lines. Keywords are `reach.suite`'s."""
    if junit is not None:
        check_writable(junit)
    with progress_bar(_STARTING, progress in (None, True)) as bar:
        line = Files(bar.show)

        def begin(file: str, done: int, total: int) -> None:
            bar.share = done / total
            line.begin(file, done, total)
            if on_file:
                on_file(file, done, total)

        rounds = progress if callable(progress) else line
        found = reach.suite(paths, options, progress=rounds, on_file=begin, **changes)
    if junit is not None:
        reach.write_junit(found, junit)
    return found


def _in_rounds(
    engine: Callable[..., Any],
    problem: ProblemLike,
    progress: OnProgress | bool | None,
    keywords: dict[str, Any],
    *arguments: Any,
) -> Any:
    loaded = problem_of(problem, keywords)
    _read_starts(loaded, keywords)
    with progress_bar(_STARTING, progress in (None, True)) as bar:
        rounds = progress if callable(progress) else Rounds(loaded, bar.show, HeldInterrupt())
        return engine(loaded, *arguments, progress=rounds, **keywords)


def _read_starts(problem: Problem, keywords: dict[str, Any]) -> None:
    if keywords.get("resume") is not None:
        keywords["resume"] = run_of(keywords["resume"])
    if isinstance(keywords.get("grid"), str | os.PathLike):
        keywords["grid"] = reach.read_grid(keywords["grid"], problem)
