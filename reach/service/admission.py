"""Makes an uploaded run fit to be served: anyone can write a file that says `proved`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import cast

import numpy as np

from reach.checker import Check, check
from reach.engine.options import Options
from reach.engine.space.space import starting_space
from reach.engine.verify import working
from reach.errors import RunFileError
from reach.floats import strict_floats
from reach.queries.frames.chart import Chart
from reach.queries.pipes.starts import Starts
from reach.runs.certificate import Certificate, by_kind, stored
from reach.runs.frames import Framed
from reach.runs.pipes import Pipes, usable
from reach.runs.run import NO_LABEL, Grid, Run, Share, Verdict

_NO_VERDICT = "This run was uploaded without a verdict. Refine it to look for one."


@strict_floats()
def admit(run: Run, options: Options, checked: Check | None = None) -> Run:
    """The run with only what the checker confirms. `checked` is its finding, if it has been asked."""
    checked = checked or check(run)
    clean = by_kind(CLEANERS, run.certificate, "uploaded")
    result = Verdict("unknown", _NO_VERDICT, stored(run.certificate).cell_count, seconds=run.seconds)
    result = replace(result, method=run.certificate.kind)
    if run.certificate.kind == Pipes.kind and (checked.valid or not checked.has_verdict):
        result = replace(result, share=Share(1.0, 0.0) if run.verdict == "proved" else run.result.share)
    if run.verdict != "unknown":
        if not checked.valid:
            raise RunFileError(
                f"The uploaded run says '{run.verdict}', but the checker rejects it. {checked.reason}",
                remedy="Verify the problem again.",
            )
        result = replace(
            result,
            verdict=run.result.verdict,
            reason=f"Uploaded, and confirmed by the checker. {checked.reason}",
            steps=run.steps if run.verdict == "proved" else None,
            witness=run.witness,
        )
    return Run(run.problem, clean(run, result, options), result)


def _clean_grid(run: Run, result: Verdict, options: Options) -> Grid:
    """The cells, with the labels that were checked and with action sets that were found here.

    The checker reads only the cells that the verdict needs, but queries read the actions of every cell.
    """
    grid, trapped = run.grid, result.witness is not None and result.witness.kind == "trap"
    checked = (grid.child < 0) & ((result.verdict == "proved") | (trapped & (grid.labels == 0)))
    with working(run.problem, replace(options, grid=grid)) as task:
        space = starting_space(task.problem, task.options, task.workers, task.budget)
        actions = space.actions[: len(grid.child)].copy()
    return replace(grid, actions=actions, labels=np.where(checked, grid.labels, NO_LABEL).astype(np.int32))


def _clean_pipes(run: Run, result: Verdict, options: Options) -> Pipes:
    """The cells, with only the labels that were checked: those of each share of the starts that is stated."""
    pipes, share = cast(Pipes, run.certificate), result.share or Share(0.0, 0.0)
    Starts(run.problem, pipes)  # It refuses cells that do not tile the starts.
    labels, broken = (
        np.where((pipes.child < 0) & (stated != 0), given, NO_LABEL).astype(np.int32)
        for stated, given in ((share.proved, pipes.labels), (share.refuted, pipes.broken))
    )
    return replace(pipes, labels=labels, broken=broken, efforts=usable(pipes.efforts))


def _clean_frames(run: Run, result: Verdict, options: Options) -> Framed:
    """The cells, with only the labels that were checked. Queries find the action sets as they need them."""
    framed, trapped = (
        cast(Framed, run.certificate),
        result.witness is not None and result.witness.kind == "trap",
    )
    grid, every = framed.grid, 2**run.problem.action_count - 1
    labels = np.where((grid.child < 0) & (result.verdict == "proved" or trapped), grid.labels, NO_LABEL)
    actions = np.full(len(labels), every, np.min_scalar_type(every))
    framed = replace(framed, grid=replace(grid, actions=actions, labels=labels.astype(np.int32)))
    Chart(run.problem, framed)  # It refuses a singular frame, and cells that do not tile it.
    return framed


CLEANERS: dict[str, Callable[[Run, Verdict, Options], Certificate]] = {
    "cells": _clean_grid,
    "flowpipes": _clean_pipes,
    "frames": _clean_frames,
}
