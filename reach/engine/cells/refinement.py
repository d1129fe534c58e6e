"""What proving and tightening share: the graph, the cells in the way, and the pace of the searches."""

import math
from collections.abc import Iterator

import numpy as np

from partition.arrays import Bools, Ids
from reach.engine.budget import Stopped
from reach.engine.cells.searches import Searches
from reach.engine.cells.splitting import Splitter
from reach.engine.method import Task
from reach.engine.space import lists
from reach.engine.space.graph import Graph
from reach.engine.space.space import Space
from reach.runs.run import NO_LABEL, Run

MIN_WIDTH = 1e-12
SMALL_ROUND = 512

_ROUND_COST = 1000
"""What a round costs whatever its size, in cells."""
_FIRST_SEARCH = 40_000
_FIRST_CLIMB = 180_000
_REFINEMENT_PER_SEARCH = 3


class Refinement:
    def __init__(self, task: Task, space: Space) -> None:
        self.task, self.space, self.graph = task, space, Graph(space)
        self.splitter = Splitter(space, task.witnesses.simulator, task.options.min_width or MIN_WIDTH)
        self.searches = Searches(task.problem, self.graph, task.witnesses)
        self.blocking, self.cycles = np.empty(0, np.int32), False
        self.steps: int | None = None
        self.restart: Ids | None = None
        """The cells from which a paused round can be worked out again, if they are not `blocking`."""
        self.counters = dict.fromkeys(("round", "work", "proof_cells", "blocking", "explored", "paused"), 0)
        self.counters |= {"next_search": _FIRST_SEARCH, "next_climb": _FIRST_CLIMB}
        if task.options.resume:
            self._take_up(task.options.resume)
        if task.options.chooses_cells:  # They are still the user's when the run is resumed.
            self.counters["sweeps_allowed"] = 0
        self.count_round()

    def count_round(self) -> None:
        """Keep the counters as they stand. A resumed run does again what came after."""
        self.counted = dict(self.counters)

    def pause(self, restart: Ids | None = None) -> Iterator[None]:
        """Yields before a round's splits. A run that resumes from here works out the same splits, and neither
        counts the round nor searches again, so that it ends as it would have."""
        self.counters["paused"], self.restart = 1, restart
        self.count_round()
        yield
        self.counters["paused"], self.restart = 0, None

    def repeats(self, cells: Ids, explored: int) -> int:
        """More than one halving, if the cells are few beside the work of a round."""
        room = max(explored // 4, SMALL_ROUND) / max(len(cells), 1)
        return int(np.clip(math.log2(max(room, 1)), 1, 2 * self.space.partition.dims))

    def split(self, cells: Ids, times: int | Ids, keep: Bools) -> None:
        """Split, and forget what that touches."""
        if not len(cells):
            raise Stopped("the cells in the way cannot be split further")
        new = self.splitter.split(cells, times)
        whole = lists.lacking(self.space.threads, self.space.partition.child, self.blocking)
        self.blocking = np.concatenate([whole, new])
        self.graph.retain(keep)
        self.counters["round"] += 1
        self.count_round()

    def search_is_due(self, work: int, last: bool) -> bool:
        """Count a round's work. Searches take a fixed share of it, and wait while refinement is winning."""
        counters, budget = self.counters, self.task.budget
        if counters["paused"]:
            return False
        winning = len(self.blocking) < 0.5 * counters["blocking"]
        counters["work"], counters["blocking"] = counters["work"] + work + _ROUND_COST, len(self.blocking)
        self.task.witnesses.reseed(counters["round"])
        last |= len(self.space.partition) >= budget.max_cells or budget.is_last_round(counters["round"])
        last |= counters["work"] > budget.max_work
        return last or (counters["work"] >= counters["next_search"] and not winning)

    @property
    def effort(self) -> int:
        return max(self.counters["work"], _FIRST_SEARCH) // 12

    def pace_searches(self) -> None:
        wait = _REFINEMENT_PER_SEARCH * self.task.witnesses.spent
        self.counters["next_search"] = self.counters["work"] + wait

    def _take_up(self, run: Run) -> None:
        self.counters |= {name: value for name, value in run.counters.items() if name in self.counters}
        self.blocking = lists.marked(self.space.threads, run.grid.blocking & (run.grid.child < 0))
        timed = run.problem.reach is None and run.problem.within is not None
        if timed or (run.witness and run.witness.kind == "trap"):  # Those labels do not mean "settled".
            self.space.labels[:] = NO_LABEL
            self.counters["proof_cells"] = 0
        elif not len(self.blocking):
            self.counters["proof_cells"] = 0
