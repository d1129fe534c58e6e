"""The refinement loop: split cells until there is a proof or a counterexample, then tighten the bound."""

from __future__ import annotations

import math
import time
from dataclasses import replace
from typing import Literal

import numpy as np

from partition.arrays import Bools, Ids
from reach.engine import wording
from reach.engine.backward.method import Sweeps
from reach.engine.budget import Stopped
from reach.engine.cells import paths
from reach.engine.cells.diagnosis import find_obstacle
from reach.engine.cells.searches import Witnesses
from reach.engine.cells.splitting import Splitter
from reach.engine.options import OnProgress, Options, Progress
from reach.engine.space import lists
from reach.engine.space.graph import Graph
from reach.engine.space.passes import Mark
from reach.engine.space.space import Space
from reach.engine.space.survey import Survey, starting_cells, starts_anywhere, survey
from reach.model.simulator import Simulator
from reach.runs.run import NO_LABEL, Grid, Run, Verdict, Witness

MIN_WIDTH = 1e-12
DEFAULT_GAP = 0.2
"""By default a bound is tightened to this gap, or until the partition has `_DEFAULT_CELLS` cells or
`_DEFAULT_GROWTH` times those of the first proof, whichever is more."""
_DEFAULT_CELLS = 250_000
_DEFAULT_GROWTH = 1.5

_ROUND_COST = 1000
"""What a round costs whatever its size, in cells."""
_EDGES_PER_CELL = 32
"""How many edges cost as much as one cell."""
_FIRST_SEARCH = 40_000
_FIRST_CLIMB = 180_000
_REFINEMENT_PER_SEARCH = 3
_CLOSEST_EFFORT = 300_000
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
        self.counters = dict.fromkeys(("round", "work", "proof_cells", "blocking"), 0)
        self.counters |= {"next_search": _FIRST_SEARCH, "next_climb": _FIRST_CLIMB}
        self.sweeps = Sweeps(space, options, self.counters)
        self._invariant: Grid | None = None
        """The cells of a proof by a sweep, which take the place of the space's."""
        self._saved = time.monotonic()
        self._earlier_seconds = 0.0
        if resumed := options.resume:
            self._take_up(resumed)
        self._counted = dict(self.counters)
        """The counters after the last whole round: a resumed run does an unfinished one again."""

    def run(self, tighten: bool = True, split_first: Ids | None = None) -> Run:
        witness = stop = None
        try:
            if split_first is not None:
                self.counters["proof_cells"] = 0
                self.splitter.split(split_first, self.space.partition.dims)
            witness = self._prove()
            if witness is None and self.problem.reach is not None:
                witness = self._tighten(tighten)
            self.blocking = self.blocking if witness else self.blocking[:0]
            if witness is None and self.problem.reach is None and tighten:
                self.witnesses.reseed(0)
                witness = self.witnesses.closest(min(self.counters["work"], _CLOSEST_EFFORT))
        except Stopped as error:
            stop = Stopped(*error.args)  # Without the traceback, whose frames hold large arrays.
        except MemoryError:
            stop = Stopped("memory ran out", "Set --max-memory, or use a larger machine.")
        self.graph.clear()
        return self.result(witness, stop)

    def _prove(self) -> Witness | None:
        """Refine until every initial cell is settled, or return a counterexample."""
        while not (found := survey(self.graph, self.blocking)).proved:
            self.blocking = found.blocking
            cells = self._to_split(found)
            work = max(found.explored, self.graph.edge_count(found.unsettled) // _EDGES_PER_CELL)
            if self._search_is_due(work, last=not len(cells)):
                if witness := self.witnesses.refute(found, self._effort()):
                    return witness
                self._pace_searches()
            if len(found.doomed) and (witness := self._climb_if_due()):
                return witness
            self._report("proving")
            if len(found.doomed) and self._sweeps_prove(found):
                break
            keep = self.graph.by_node(self.problem.reach is not None)
            keep[found.unsettled] = True
            self._split(cells, self._times(cells, found), keep)
        self.holds = True
        return None

    def _sweeps_prove(self, found: Survey) -> bool:
        """Give the sweeps their share of the work, if cycles stand in the way."""
        due = self.sweeps.are_due() and not self._is_last_round()
        if not due or not (found.marks[found.doomed] & Mark.ON_CYCLE).any():
            return False
        for invariant in self.sweeps.advance():
            if invariant is not None:
                self._invariant = invariant
                return True
            self._counted |= self.sweeps.position
            self._save_if_due()
            self._report("proving")
        return False

    def _tighten(self, wanted: bool) -> Witness | None:
        """Refine along the longest paths until the bound meets its target, or a run outlasts the horizon."""
        space, witnesses = self.space, self.witnesses
        if not wanted and self.problem.within is None:
            return None
        if not self.counters["proof_cells"]:
            cells = space.partition.cells()
            self.blocking = cells[space.labels[cells] > 0]
            witnesses.best = witnesses.best if witnesses.best and witnesses.best.outcome == "goal" else None
            self.counters |= {"proof_cells": len(cells), "next_search": 0, "blocking": 0}
        while True:
            starts = starting_cells(space)[0]
            paths.lower_ranks(self.graph, self.blocking)
            self.steps = lists.greatest(space.threads, space.labels, starts)
            # The last search is the best steered. It is spared only where the default gap is met already.
            done = self.steps <= self._target(wanted)
            near = self.options.gap is None and self.steps <= self._near_enough()
            if (not done or (wanted and not near)) and self._search_is_due(len(self.blocking), done):
                if witness := witnesses.slowest(starts, max(self._effort() // max(self.steps, 1), 64)):
                    return witness
                self._pace_searches()
            if self.steps <= (target := self._target(wanted)):
                return None
            long = paths.long_paths(self.graph, starts, self.blocking, target)
            self.blocking = long.cells
            self._report("tightening")
            urgency = (long.lengths - target).astype(np.float64) * long.drops.clip(1)
            keep = self.graph.by_node(False)
            keep[long.cells] = True
            cells = self.splitter.largest(long.cells, len(long.cells) // 2 + 64, urgency)
            self._split(cells, self._repeats(cells, len(long.cells)), keep)

    def _target(self, wanted: bool) -> int:
        """The step bound at which tightening is done."""
        enough = max(_DEFAULT_CELLS, _DEFAULT_GROWTH * self.counters["proof_cells"])
        spent = not wanted or (self.options.gap is None and len(self.space.partition) >= enough)
        target = (self.steps or 0) if spent else self._near_enough()
        return target if self.problem.within is None else min(target, self.problem.within)

    def _near_enough(self) -> int:
        gap, best = self.options.gap, self.witnesses.best
        return allowed_steps(best.steps if best else 0, DEFAULT_GAP if gap is None else gap)

    def _to_split(self, found: Survey) -> Ids:
        """The cells on cycles or on paths to a failure; and those before a cycle, which may be real and yet
        out of reach. A trap is left alone: no split would open it."""
        marks, cyclic, chosen = found.marks, found.cyclic, self.graph.by_node(False)
        cyclic = cyclic[marks[cyclic] & (Mark.GOAL | Mark.FAILURE) != 0]
        chosen[found.bad_starts] = chosen[found.doomed] = chosen[cyclic] = True
        if len(found.cyclic) and not (starts_anywhere(self.space) and len(cyclic)):
            before = found.unsettled[~chosen[found.unsettled] & (marks[found.unsettled] & Mark.ON_CYCLE == 0)]
            chosen[self.splitter.largest(before, max(len(cyclic), len(before) // 2, _SMALL_ROUND))] = True
        if self.problem.end is not None:  # No run goes on from these, so their size is of no account.
            space, modes = self.space, self.space.modes
            ending = modes.ends[modes.of_tree[: modes.trees]]
            chosen[lists.cells_of(space.threads, space.partition, ending)] = False
            chosen[found.bad_starts] = True
        cells = lists.marked(self.space.threads, chosen)
        cells = self.splitter.largest(cells, len(cells))
        return cells if len(cells) or not len(found.cyclic) else self.splitter.largest(found.cyclic, 4096)

    def _times(self, cells: Ids, found: Survey) -> int | Ids:
        """How often to halve each of the cells."""
        if len(found.cyclic) or not len(cells):
            return self._repeats(cells, found.explored)
        new_cells = max(len(cells) * 7 // 10, found.explored // 4, _SMALL_ROUND)
        if not (found.marks[cells] & Mark.ON_CYCLE).any():
            return self.splitter.share_out(
                cells, self.graph.distances_from(found.starts)[0][cells].clip(0), new_cells
            )
        # Round cycles every cell is soon reached, and whatever can hold runs back lies near the failure.
        layers = self.graph.distances_to(found.failing, found.doomed)[cells].clip(0)
        return self.splitter.share_out(cells, layers, new_cells, 1.0 + layers)

    def _repeats(self, cells: Ids, explored: int) -> int:
        """More than one halving, if the cells are few beside the work of a round."""
        room = max(explored // 4, _SMALL_ROUND) / max(len(cells), 1)
        return int(np.clip(math.log2(max(room, 1)), 1, 2 * self.space.partition.dims))

    def _split(self, cells: Ids, times: int | Ids, keep: Bools) -> None:
        """Split, and forget what that touches."""
        if not len(cells):
            raise Stopped("the cells in the way cannot be split further", "")
        if self._is_last_round():
            raise Stopped(f"the limit of {self.options.max_rounds} rounds was met", "Raise --max-rounds.")
        if self.out_of_work:
            raise Stopped("its share of the work was used up", "Run verify on this value.")
        new = self.splitter.split(cells, times)
        whole = lists.lacking(self.space.threads, self.space.partition.child, self.blocking)
        self.blocking = np.concatenate([whole, new])
        self.graph.retain(keep)
        self.counters["round"] += 1
        self._counted = dict(self.counters)
        self._save_if_due()

    def _save_if_due(self) -> None:
        if self.options.checkpoint and time.monotonic() - self._saved >= self.options.checkpoint_seconds:
            self.snapshot().save(self.options.checkpoint)
            self._saved = time.monotonic()

    def _is_last_round(self) -> bool:
        return self.options.max_rounds is not None and self.counters["round"] >= self.options.max_rounds

    def _search_is_due(self, work: int, last: bool) -> bool:
        """Count a round's work. Searches take a fixed share of it, and wait while refinement is winning."""
        counters = self.counters
        winning = len(self.blocking) < 0.5 * counters["blocking"]
        counters["work"], counters["blocking"] = counters["work"] + work + _ROUND_COST, len(self.blocking)
        self.witnesses.reseed(counters["round"])
        last |= (
            len(self.space.partition) >= self.options.max_cells or self._is_last_round() or self.out_of_work
        )
        return last or (counters["work"] >= counters["next_search"] and not winning)

    def _climb_if_due(self) -> Witness | None:
        """A climb learns nothing from the cells and pays only when it is long, so it comes seldom."""
        work = self.counters["work"]
        if self.problem.avoid is None or work < self.counters["next_climb"]:
            return None
        self.counters["next_climb"] = 8 * work
        return self.witnesses.closest(3 * work)

    def _effort(self) -> int:
        return max(self.counters["work"], _FIRST_SEARCH) // 12

    def _pace_searches(self) -> None:
        self.counters["next_search"] = self.counters["work"] + _REFINEMENT_PER_SEARCH * self.witnesses.spent

    def _take_up(self, run: Run) -> None:
        self.counters |= {name: value for name, value in run.counters.items() if name in self.counters}
        self.blocking = lists.marked(self.space.threads, run.grid.blocking & (run.grid.child < 0))
        self._earlier_seconds = run.seconds
        if run.verdict != "refuted" and self.problem.reach is not None:
            self.witnesses.best = run.witness
        timed = self.problem.reach is None and self.problem.within is not None
        if timed or (run.witness and run.witness.kind == "trap"):  # Those labels do not mean "settled".
            self.space.labels[:] = NO_LABEL
            self.counters["proof_cells"] = 0
        elif not len(self.blocking):
            self.counters["proof_cells"] = 0

    def _report(self, phase: Literal["proving", "tightening"]) -> None:
        if self._progress:
            sizes = self.counters["round"], len(self.space.partition), len(self.blocking)
            seconds, sweep = self.space.budget.seconds, self.sweeps.cells
            try:
                self._progress(Progress(phase, *sizes, self.steps, seconds, self.snapshot, sweep))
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
        invariant, best = self._invariant, self.witnesses.best
        cells = int((invariant.child < 0).sum()) if invariant else len(space.partition)
        sound = space.verifier is None or space.verifier.sound
        if self.holds and problem.reach is not None:
            self.steps = lists.greatest(space.threads, space.labels, starting_cells(space)[0])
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
        grid = invariant or space.grid(self.blocking)
        if not sound:  # Nothing that an unsound verifier found may be taken up by a later run.
            grid.labels[:], grid.actions[:] = NO_LABEL, 2**problem.action_count - 1
            verdict = (
                verdict
                if verdict.obstacle is None
                else replace(verdict, obstacle=replace(verdict.obstacle, proved_share=0.0))
            )
        verdict = replace(verdict, seconds=self._earlier_seconds + space.budget.seconds)
        return Run(
            problem, grid, verdict, self.options.verifier, dict(self._counted if stop else self.counters)
        )


def allowed_steps(run_steps: int, gap: float) -> int:
    """The largest bound within this gap of a run's length."""
    return math.floor((1 + gap) * run_steps)
