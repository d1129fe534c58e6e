"""The refinement loop: split cells until there is a proof or a counterexample, then tighten the bound."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from reach.engine import paths, wording
from reach.engine.budget import Stopped
from reach.engine.graph import Graph
from reach.engine.obstacle import find_obstacle
from reach.engine.options import OnProgress, Options, Progress
from reach.engine.passes import Mark
from reach.engine.space import Space
from reach.engine.splitting import Splitter
from reach.engine.survey import Survey, starting_cells, starts_anywhere, survey
from reach.engine.witnesses import Witnesses
from reach.model.simulator import Simulator
from reach.runs.run import NO_LABEL, Run, Verdict, Witness

Ids = NDArray[np.int32]

MIN_WIDTH = 1e-12
DEFAULT_GAP = 0.2
"""By default a bound is tightened to this gap, or until the partition has `_DEFAULT_CELLS` cells or
`_DEFAULT_GROWTH` times those of the first proof, whichever is more."""
_DEFAULT_CELLS = 250_000
_DEFAULT_GROWTH = 1.5

_ROUND_COST = 1000
"""What a round costs whatever its size, in cells."""
_FIRST_SEARCH = 40_000
_REFINEMENT_PER_SEARCH = 3
_SMALL_ROUND = 512


class Refinement:
    def __init__(
        self, space: Space, options: Options, progress: OnProgress | None, max_work: float = math.inf
    ) -> None:
        self.space, self.problem, self.options, self._progress = space, space.problem, options, progress
        self.graph = Graph(space)
        simulator = Simulator(self.problem)
        self.splitter = Splitter(space, simulator, options.min_width or MIN_WIDTH)
        self.witnesses = Witnesses(self.graph, simulator, options.seed)
        self.blocking = np.empty(0, np.int32)
        self._max_work = max_work
        self.holds = False
        """Whether the property is proved, any horizon of `reach` aside."""
        self.steps: int | None = None
        self.counters = {"round": 0, "work": 0, "next_search": _FIRST_SEARCH, "proof_cells": 0}
        self._saved = time.monotonic()
        self._earlier_seconds = 0.0
        if resumed := options.resume:
            self._take_up(resumed)

    def run(self, tighten: bool = True) -> Run:
        try:
            witness = self._prove() or self._tighten(tighten)
        except Stopped as stop:
            return self.result(stop=stop)
        except MemoryError:
            return self.result(stop=Stopped("memory ran out", "Set --max-memory, or use a larger machine."))
        return self.result(counterexample=witness)

    def split_first(self, cells: Ids) -> None:
        """Split cells that the user chose."""
        self.splitter.split(
            cells[: max(self.options.max_cells - len(self.space.partition), 0)], self.space.partition.dims
        )
        self.counters["proof_cells"] = 0

    def _prove(self) -> Witness | None:
        """Refine until every initial cell is settled, or return a counterexample."""
        while True:
            found = survey(self.graph)
            if found.proved:
                self.holds = True
                return None
            self.blocking = found.blocking
            cells = self._to_split(found)
            if (
                self._search_is_due(found.explored)
                or not len(cells)
                or self._is_last_round()
                or self.out_of_work
            ):
                if witness := self.witnesses.refute(found, self._effort()):
                    return witness
                self._pace_searches()
            if not len(cells):
                raise Stopped("the cells in the way cannot be split further", "")
            self._report("proving", len(self.blocking))
            keep = self.graph.by_node(self.problem.reach is not None)
            keep[found.unsettled] = True
            self._split(cells, found.explored, keep)

    def _tighten(self, wanted: bool) -> Witness | None:
        """Refine along the longest paths until the bound meets its target, or a run outlasts the horizon."""
        space, counters = self.space, self.counters
        if self.problem.reach is None:
            self.blocking = self.blocking[:0]
            if wanted:
                self.witnesses.closest()
            return None
        if not counters["proof_cells"]:
            cells = space.partition.cells()
            self.blocking = cells[space.labels[cells] > 0]
            counters["proof_cells"], counters["next_search"] = len(cells), 0
        starts = starting_cells(space)[0]
        self.steps = int(space.labels[starts].max(initial=0))
        while wanted or not self._in_time:
            paths.lower_ranks(self.graph, self.blocking)
            self.steps = int(space.labels[starts].max(initial=0))
            searched = self._search_is_due(len(self.blocking))
            if searched:
                if witness := self.witnesses.slowest(starts, max(self._effort() // max(self.steps, 1), 64)):
                    return witness
                self._pace_searches()
            target = self._target(wanted)
            if self.steps <= target:
                break
            long = paths.long_paths(self.graph, starts, self.blocking, target)
            self.blocking = long.cells
            self._report("tightening", len(long.cells))
            cells = self.splitter.largest(long.cells, self._share(long), self._urgency(long, target))
            if not len(cells):
                raise Stopped("the cells on the longest paths cannot be split further", "")
            keep = self.graph.by_node(False)
            keep[long.cells] = True
            self._split(cells, len(long.cells), keep)
            starts = starting_cells(space)[0]
        self.blocking = self.blocking[:0]
        if (wanted and self.witnesses.best is None) or (wanted and self.witnesses.best.outcome != "goal"):
            self.witnesses.best = None
            self.witnesses.slowest(starts, 64)
        return None

    def _share(self, long: paths.LongPaths) -> int:
        import os

        return max(int(len(long.cells) * float(os.environ.get("SHARE", 0.5))), 64)

    def _urgency(self, long: paths.LongPaths, target: int) -> NDArray[np.float64]:
        import os

        a, b = float(os.environ.get("EA", 1)), float(os.environ.get("EB", 1))
        return (long.lengths - target) ** a * np.maximum(long.drops, 1) ** b

    def _target(self, wanted: bool) -> int:
        """The step bound at which tightening is done."""
        gap, best = self.options.gap, self.witnesses.best
        enough = max(_DEFAULT_CELLS, _DEFAULT_GROWTH * self.counters["proof_cells"])
        if not wanted or (gap is None and len(self.space.partition) >= enough):
            target = self.steps or 0
        else:
            target = allowed_steps(best.steps if best else 0, DEFAULT_GAP if gap is None else gap)
        return target if self.problem.within is None else min(target, self.problem.within)

    def _to_split(self, found: Survey) -> Ids:
        """The cells on cycles or on paths to a failure; and those before a cycle, which may be real and yet
        out of reach. A trap is left alone: no split would open it."""
        marks, cyclic, chosen = found.marks, found.cyclic, self.graph.by_node(False)
        cyclic = cyclic[marks[cyclic] & (Mark.GOAL | Mark.FAILURE) != 0]
        chosen[found.bad_starts] = chosen[found.doomed] = chosen[cyclic] = True
        if len(found.cyclic) and not (starts_anywhere(self.space) and len(cyclic)):
            before = found.unsettled[~chosen[found.unsettled] & (marks[found.unsettled] & Mark.ON_CYCLE == 0)]
            chosen[self.splitter.largest(before, max(len(cyclic), len(before) // 2, _SMALL_ROUND))] = True
        cells = np.flatnonzero(chosen).astype(np.int32)
        modes = self.space.modes
        if self.problem.end is not None:
            cells = np.union1d(
                cells[~modes.ends[modes.of_tree[self.space.partition.tree[cells]]]], found.bad_starts
            )
        cells = self.splitter.largest(cells, len(cells))
        return cells if len(cells) or not len(found.cyclic) else self.splitter.largest(found.cyclic, 4096)

    def _split(self, cells: Ids, explored: int, keep: NDArray[np.bool_]) -> None:
        """Split, more than once if the cells are few beside the work of a round, and forget what that touches."""
        if self._is_last_round():
            raise Stopped(f"the limit of {self.options.max_rounds} rounds was met", "Raise --max-rounds.")
        if self.out_of_work:
            raise Stopped("its share of the work was used up", "Run verify on this value.")
        room = max(explored // 4, _SMALL_ROUND) / len(cells)
        times = int(np.clip(math.log2(max(room, 1)), 1, self.space.partition.dims * 2))
        new = self.splitter.split(cells, 1 if self.options.max_rounds else times)
        self.blocking = np.concatenate([self.blocking[self.space.partition.child[self.blocking] < 0], new])
        self.graph.retain(keep)
        self.counters["round"] += 1
        if self.options.checkpoint and time.monotonic() - self._saved >= self.options.checkpoint_seconds:
            self.snapshot().save(self.options.checkpoint)
            self._saved = time.monotonic()

    def _is_last_round(self) -> bool:
        return self.options.max_rounds is not None and self.counters["round"] >= self.options.max_rounds

    def _search_is_due(self, work: int) -> bool:
        self.counters["work"] += work + _ROUND_COST
        self.witnesses.reseed(self.counters["round"])
        self.witnesses.spent = 0
        full = len(self.space.partition) >= self.options.max_cells
        return full or self.counters["work"] >= self.counters["next_search"]

    def _effort(self) -> int:
        return max(self.counters["work"], _FIRST_SEARCH) // 12

    def _pace_searches(self) -> None:
        self.counters["next_search"] = self.counters["work"] + _REFINEMENT_PER_SEARCH * self.witnesses.spent

    def _take_up(self, run: Run) -> None:
        self.counters |= {name: value for name, value in run.counters.items() if name in self.counters}
        self.blocking = np.flatnonzero(run.grid.blocking & (run.grid.child < 0)).astype(np.int32)
        self._earlier_seconds = run.seconds
        if run.verdict != "refuted" and self.problem.reach is not None:
            self.witnesses.best = run.witness
        timed = self.problem.reach is None and self.problem.within is not None
        if timed or (run.witness and run.witness.kind == "trap"):  # Those labels do not mean "settled".
            self.space.labels[:] = NO_LABEL
            self.counters["proof_cells"] = 0
        elif not len(self.blocking):
            self.counters["proof_cells"] = 0

    def _report(self, phase: Literal["proving", "tightening"], blocking: int) -> None:
        if self._progress:
            cells, seconds = len(self.space.partition), self.space.budget.seconds
            try:
                self._progress(
                    Progress(
                        phase, self.counters["round"], cells, blocking, self.steps, seconds, self.snapshot
                    )
                )
            except KeyboardInterrupt:
                self.space.budget.interrupted = True
        self.space.budget.check()

    @property
    def out_of_work(self) -> bool:
        return self.counters["work"] > self._max_work

    @property
    def _in_time(self) -> bool:
        within = self.problem.within
        return (
            within is None or self.problem.reach is None or (self.steps is not None and self.steps <= within)
        )

    def snapshot(self) -> Run:
        return self.result(stop=Stopped("the run had not finished", "Go on with --resume."), explain=False)

    def result(
        self, counterexample: Witness | None = None, stop: Stopped | None = None, explain: bool = True
    ) -> Run:
        space, problem, gap = self.space, self.problem, self.options.gap
        cells, best = len(space.partition), self.witnesses.best
        sound = space.verifier is None or space.verifier.sound
        if self.holds and problem.reach is not None:
            self.steps = int(space.labels[starting_cells(space)[0]].max(initial=0))
        if counterexample is not None and (sound or counterexample.kind != "trap"):
            verdict = Verdict(
                "refuted", wording.refuted(problem, counterexample), cells, witness=counterexample
            )
        elif self.holds and self._in_time and sound:
            met = None
            if gap is not None and self.steps is not None:
                met = self.steps <= allowed_steps(best.steps if best else 0, gap)
            verdict = Verdict(
                "proved", wording.proved(problem, self.steps, best, stop), cells, self.steps, met, best
            )
        elif stop is None or (self.holds and self._in_time):
            verdict = Verdict("unknown", wording.unsound(self.options.verifier), cells, witness=best)
        else:
            obstacle = find_obstacle(space, self.blocking, stop) if explain else None
            reason = wording.unknown(problem, stop, obstacle, self.steps if sound else None)
            verdict = Verdict("unknown", reason, cells, witness=best, obstacle=obstacle)
        grid = space.grid(self.blocking)
        if not sound:  # Nothing that an unsound verifier found may be taken up by a later run.
            grid.labels[:], grid.actions[:] = NO_LABEL, 2**problem.action_count - 1
            verdict = (
                verdict
                if verdict.obstacle is None
                else replace(verdict, obstacle=replace(verdict.obstacle, proved_share=0.0))
            )
        verdict = replace(verdict, seconds=self._earlier_seconds + space.budget.seconds)
        return Run(problem, grid, verdict, self.options.verifier, dict(self.counters))


def allowed_steps(run_steps: int, gap: float) -> int:
    """The largest bound within this gap of a run's length."""
    return math.floor((1 + gap) * run_steps)
