"""The paper's refinement: split every cell that is its own successor."""

from __future__ import annotations

import numpy as np

from partition import RefinementQueue
from partition.arrays import Ids
from reach.engine.budget import Stopped
from reach.engine.cells.splitting import Splitter
from reach.engine.options import OnProgress, Options, Progress
from reach.engine.space.space import Space
from reach.model.simulator import Simulator
from reach.runs.run import Run, Verdict

MIN_WIDTH = 1e-4


def remove_self_loops(space: Space, options: Options, progress: OnProgress | None) -> Run:
    """A split shrinks images, so only new cells need a look. New modes join as images reach them."""
    partition, queue = space.partition, RefinementQueue()
    splitter = Splitter(space, Simulator(space.problem), options.min_width or MIN_WIDTH)
    looping = unjudged = np.empty(0, np.int32)
    judged = rounds = 0

    def result(stop: str = "") -> Run:
        left = np.union1d(looping[partition.child[looping] < 0], unjudged)
        ending = f"Refinement stopped because {stop}" if stop else "The self-loop rule alone gives no verdict"
        reason = f"{ending}; {len(left):,} cells {'may be' if stop else 'are'} their own successor."
        verdict = Verdict(
            "unknown", reason, len(partition), seconds=space.budget.seconds, self_loops=len(left)
        )
        grid = space.grid(left)
        if space.verifier and not space.verifier.sound:
            grid.actions[:] = 2**space.problem.action_count - 1
        return Run(space.problem, grid, verdict, options.verifier, {"stopped": int(bool(stop))})

    try:
        while judged < partition.node_count:
            unjudged = (np.flatnonzero(partition.child[judged:] < 0) + judged).astype(np.int32)
            judged = partition.node_count
            found = _own_successors(space, unjudged)
            looping, unjudged = np.concatenate([looping[partition.child[looping] < 0], found]), found[:0]
            if progress:
                state = rounds, len(partition), len(looping), None, space.budget.seconds
                progress(Progress("self-loops", *state, lambda: result("the run had not finished")))
            queue.push(splitter.largest(found, len(found)), -rounds)
            if len(queue) and (options.max_rounds is None or rounds < options.max_rounds):
                unjudged = splitter.split(queue.pop())
                rounds += 1
    except Stopped as stop:
        return result(stop.args[0])
    except KeyboardInterrupt:
        return result("it was interrupted")
    return result()


def _own_successors(space: Space, cells: Ids) -> Ids:
    found = [cells[:0]]
    for piece, _, offsets, successors in space.successors(cells):
        found.append(successors[np.repeat(piece, np.diff(offsets)) == successors])
    return np.sort(np.concatenate(found))
