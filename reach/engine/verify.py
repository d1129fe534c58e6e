"""The engine's entry points."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from reach.engine.budget import Budget, Stopped
from reach.engine.driver import Driver
from reach.engine.method import Task
from reach.engine.options import OnProgress, Options
from reach.engine.witness.witnesses import Witnesses
from reach.errors import InputError, RunFileError
from reach.floats import shielded, strict_floats
from reach.io.files import check_writable
from reach.model.problem import Problem
from reach.parallel.workers import Threads, Workers, local_threads
from reach.runs.format import problem_digest
from reach.runs.run import Run


@strict_floats()
def verify(
    problem: Problem, options: Options | None = None, *, progress: OnProgress | None = None, **changes: Any
) -> Run:
    """Refine until there is a proof or a counterexample, or a limit is met. Keywords override the options."""
    with working(problem, replace(options or Options(), **changes)) as task:
        return Driver(task, shielded(progress)).run()


@strict_floats()
def refine(
    problem: Problem, options: Options | None = None, *, progress: OnProgress | None = None, **changes: Any
) -> Run:
    """The paper's rule alone: split every cell that is its own successor, down to `min_width`."""
    from reach.engine.cells.self_loops import remove_self_loops  # `verify` may never need the cells.

    with working(problem, replace(options or Options(), **changes)) as task:
        if task.options.method not in ("auto", "cells"):
            raise InputError("the self-loop rule works on cells alone", remedy="Leave out --method.")
        return remove_self_loops(task, shielded(progress))


@contextlib.contextmanager
def working(problem: Problem, options: Options, max_work: float = math.inf) -> Iterator[Task]:
    """Workers and limits for as long as the block lasts. A stop that leaves no run is bad input."""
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
    budget = Budget(options, max_work)
    with contextlib.closing(make_workers(options)) as workers, budget:
        witnesses = Witnesses(problem, budget, local_threads(workers), options.seed)
        try:
            yield Task(problem, options, budget, workers, witnesses)
        except Stopped as stop:
            raise InputError(stop.reason, remedy=stop.remedy) from None


def make_workers(options: Options) -> Workers:
    if options.scheduler is None:
        return Threads(options.threads)
    from reach.parallel.cluster import Cluster  # An optional extra.

    return Cluster(options.scheduler)


def _identity(problem: Problem) -> list[str]:
    return [problem_digest(problem), *(network.digest for network in problem.networks)]
