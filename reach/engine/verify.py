"""The engine's entry points."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from partition import PartitionError
from reach.engine.budget import Budget, Stopped
from reach.engine.cells.applicable import obstacle
from reach.engine.cells.refinement import Refinement
from reach.engine.cells.self_loops import remove_self_loops
from reach.engine.options import OnProgress, Options
from reach.engine.space.space import Space
from reach.errors import InputError, RunFileError
from reach.floats import shielded, strict_floats
from reach.io.files import check_writable
from reach.model.problem import Problem
from reach.parallel.workers import Threads, Workers
from reach.runs.format import problem_digest
from reach.runs.run import Run


@strict_floats()
def verify(
    problem: Problem, options: Options | None = None, *, progress: OnProgress | None = None, **changes: Any
) -> Run:
    """Refine until there is a proof or a counterexample, or a limit is met. Keywords override the options."""
    options = replace(options or Options(), **changes)
    with working(problem, options) as space:
        chosen = _chosen_cells(space, options) if len(options.split) else None
        return Refinement(space, options, shielded(progress)).run(split_first=chosen)


@strict_floats()
def refine(
    problem: Problem, options: Options | None = None, *, progress: OnProgress | None = None, **changes: Any
) -> Run:
    """The paper's rule alone: split every cell that is its own successor, down to `min_width`."""
    options = replace(options or Options(), **changes)
    with working(problem, options) as space:
        return remove_self_loops(space, options, shielded(progress))


@contextlib.contextmanager
def working(problem: Problem, options: Options) -> Iterator[Space]:
    """A problem's space, with workers and limits for as long as the block lasts."""
    if refusal := obstacle(problem):
        raise refusal
    if options.checkpoint:
        check_writable(options.checkpoint)
    if options.resume and _identity(options.resume.problem) != _identity(problem):
        raise RunFileError(
            f"the run to resume is of another problem ('{options.resume.problem.name}', or other parameters "
            "or networks)",
            remedy="Give the same problem, --network and --set as before, or start afresh with --grid.",
        )
    if options.resume and options.resume.verifier not in ("native", options.verifier):
        raise RunFileError(
            f"the run to resume rests on the verifier '{options.resume.verifier}'",
            remedy="Give the same --verifier, or start afresh with --grid.",
        )
    budget = Budget(options)
    with contextlib.closing(make_workers(options)) as workers, budget.catching_interrupts():
        try:
            space = Space(problem, options, workers, budget)
        except Stopped as stop:
            raise InputError(f"the starting grid does not fit: {stop.args[0]}", remedy=stop.args[1]) from None
        yield space


def make_workers(options: Options) -> Workers:
    if options.scheduler is None:
        return Threads(options.threads)
    from reach.parallel.cluster import Cluster  # An optional extra.

    return Cluster(options.scheduler)


def _identity(problem: Problem) -> list[str]:
    return [problem_digest(problem), *(network.digest for network in problem.networks)]


def _chosen_cells(space: Space, options: Options) -> np.ndarray:
    try:
        return space.partition.checked_ids(np.unique(options.split), distinct_cells=True).astype(np.int32)
    except PartitionError as error:
        raise InputError(str(error), where="split", remedy="Give the ids of cells of the run.") from None
