"""Questions about a problem, a run or a network, and its pictures and files."""

from __future__ import annotations

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import reach
from reach import Grid, PlotOptions, Simulation
from reach.io.files import PathName
from reach.views.notebook.bar import progress_bar

from ._loading import ProblemLike, RunLike, load_problem, on_network, on_problem, on_run, problem_of, run_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_DEFAULTS = PlotOptions()

assumptions = on_problem(reach.assumptions)
problem_warnings = on_problem(reach.problem_warnings)
with_parameters = on_problem(reach.with_parameters)

atlas_of = on_run(reach.atlas_of)
export = on_run(reach.export)
overlap = on_run(reach.overlap)
predecessors = on_run(reach.predecessors)
reachable = on_run(reach.reachable)
replay = on_run(reach.replay)
successors = on_run(reach.successors)

describe = on_network(reach.describe)
network_bounds = on_network(reach.network_bounds)
write_nnet = on_network(reach.write_nnet)
write_onnx = on_network(reach.write_onnx)


def simulate(problem: ProblemLike, *arguments: Any, **keywords: Any) -> Simulation:
    """`reach.simulate`, with the keywords of `load_problem` too."""
    loaded = problem_of(problem, keywords)
    with progress_bar("Simulating"):
        return reach.simulate(loaded, *arguments, **keywords)


def read_grid(path: PathName, problem: ProblemLike) -> Grid:
    """The cells of an exported grid or a saved run, to start from."""
    return reach.read_grid(path, load_problem(problem))


def to_pandas(value: object, problem: ProblemLike | None = None) -> DataFrame:
    """A result's rows, or a saved run's cells. `problem` names the variables of a result that does not."""
    value = run_of(value) if isinstance(value, str | os.PathLike) else value
    return reach.to_pandas(value, None if problem is None else load_problem(problem))


def plot(
    kind: str,
    runs: RunLike | Iterable[RunLike],
    output: PathName | None = None,
    options: PlotOptions = _DEFAULTS,
    **changes: Any,
) -> Figure:
    """Draw a run or several, and return the figure. Keywords, such as `ax`, override the options."""
    several = runs if isinstance(runs, Iterable) and not isinstance(runs, str) else [runs]
    with progress_bar("Drawing"):
        return reach.plot(kind, [run_of(run) for run in several], output, options, **changes)


def write_report(run: RunLike, output: PathName, run_name: str | None = None) -> None:
    """One HTML page. `run_name` is the path that it tells the reader to check: by default, the one given."""
    name = run_name or (os.fspath(run) if isinstance(run, str | os.PathLike) else "RUN")
    with progress_bar("Drawing"):
        reach.write_report(run_of(run), output, name)
