"""The paper's refinement: split every cell that is its own successor."""

from functools import partial

import numpy as np

from partition.arrays import Ids
from partition.refine import SelfLoopRule
from reach.engine.budget import Stopped
from reach.engine.cells.splitting import Splitter
from reach.engine.method import Task
from reach.engine.options import OnProgress, Progress
from reach.engine.space.space import Space, starting_space
from reach.runs.run import Run, Verdict

MIN_WIDTH = 1e-4


def remove_self_loops(task: Task, progress: OnProgress | None) -> Run:
    """New modes join as images reach them."""
    space, budget = starting_space(task.problem, task.options, task.workers, task.budget), task.budget
    splitter = Splitter(space, task.witnesses.simulator, task.options.min_width or MIN_WIDTH)
    rule, rounds = SelfLoopRule(space.partition), 0

    def result(stop: str = "") -> Run:
        left, cells = rule.left(), len(space.partition)
        ending = f"Refinement stopped because {stop}" if stop else "The self-loop rule alone gives no verdict"
        reason = f"{ending}; {len(left):,} cells {'may be' if stop else 'are'} their own successor."
        verdict = Verdict("unknown", reason, cells, seconds=budget.seconds, self_loops=len(left))
        counters = {"stopped": int(bool(stop))}
        return Run(task.problem, space.grid(left), verdict, task.options.verifier, counters)

    try:
        for found in rule.rounds(partial(_own_successors, space)):
            if progress:
                state = rounds, len(space.partition), len(rule.left()), None, budget.seconds
                progress(Progress("self-loops", *state, lambda: result("the run had not finished")))
            if len(cells := splitter.largest(found, len(found))) and not budget.is_last_round(rounds):
                splitter.split(cells)
                rounds += 1
    except Stopped as stop:
        return result(stop.reason)
    except KeyboardInterrupt:
        return result("it was interrupted")
    return result()


def _own_successors(space: Space, cells: Ids) -> Ids:
    found = [cells[:0]]
    for piece, _, offsets, successors in space.successors(cells):
        found.append(successors[np.repeat(piece, np.diff(offsets)) == successors])
    return np.sort(np.concatenate(found))
