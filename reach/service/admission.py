"""Makes an uploaded run fit to be served: anyone can write a file that says `proved`."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from reach.checker import check
from reach.engine.options import Options
from reach.engine.verify import working
from reach.errors import RunFileError
from reach.runs.run import NO_LABEL, Run, Verdict

_NO_VERDICT = "This run was uploaded without a verdict. Refine it to look for one."


def admit(run: Run, options: Options) -> Run:
    """The run with only what the checker confirms, and with action sets that were found here.

    The checker reads only the cells that the verdict needs, but queries read the actions of every cell.
    """
    grid = run.grid
    cells, keep = grid.child < 0, np.zeros(len(grid.child), np.bool_)
    count = int(cells.sum())
    result = Verdict("unknown", _NO_VERDICT, count, seconds=run.seconds)
    if run.verdict != "unknown":
        checked = check(run)
        if not checked.valid:
            raise RunFileError(
                f"The uploaded run says '{run.verdict}', but the checker rejects it. {checked.reason}",
                remedy="Verify the problem again.",
            )
        proved = run.verdict == "proved"
        result = replace(
            result,
            verdict=run.result.verdict,
            reason=f"Uploaded, and confirmed by the checker. {checked.reason}",
            steps=run.steps if proved else None,
            witness=run.witness,
        )
        if proved or (run.witness and run.witness.kind == "trap"):
            keep = cells if proved else cells & (grid.labels == 0)
    with working(run.problem, replace(options, grid=grid)) as space:
        actions = space.actions[: len(grid.child)].copy()
    labels = np.where(keep, grid.labels, NO_LABEL).astype(np.int32)
    return Run(run.problem, replace(grid, actions=actions, labels=labels), result)
