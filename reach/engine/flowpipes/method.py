"""The method's rounds: pipes for the largest unsettled cells of starts, beside a search for a
counterexample."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from reach.engine.budget import Stopped
from reach.engine.flowpipes.diagnosis import find_obstacle
from reach.engine.flowpipes.havens import find_havens
from reach.engine.flowpipes.hunt import FIRST_TRIALS, MOST_TRIALS, Hunt
from reach.engine.flowpipes.pipe import MAX_STEPS, Carrier, Pipe, horizon
from reach.engine.flowpipes.starts import Starts, Waiting
from reach.engine.flowpipes.subtrees import Aim, Visit, grow_each, is_settled
from reach.engine.flowpipes.trials import try_out
from reach.engine.method import Method, Standing, Task
from reach.engine.options import allowed_steps
from reach.model.havens import is_endless
from reach.parallel.workers import even_slices
from reach.runs.pipes import SLICED, Pipes
from reach.runs.run import NO_LABEL, Obstacle, Share, Witness

Rounds = Generator[None, None, None]

_PIECES = 48
_LARGEST_QUOTA = 50_000
_GROWTH = 4
"""A round may do this many times the work so far."""
_SAVED_GROWTH, _WORTH_SAVING = 0.08, 100_000
"""Less, where a checkpoint follows it: a run that is killed loses a round."""
_WORTH_A_TRIP = 10_000
_SMALL_SUBTREE = 3
_BYTES_A_SPLIT = 200
_NARROWEST = 1e-9
_TRIALS_IN_A_PIECE = 8
_LAST_SEARCH = 1_000_000
"""The work for a counterexample once there can be no proof."""
_TIGHTENING = 20_000
_MOST_TREES = 4096
_OTHER_METHOD = "Try --method cells."


class Flowpipes(Method):
    """With `patience`, it gives up after so much work unless it has proved half of the starts."""

    kind = Pipes.kind

    def __init__(self, patience: float = math.inf) -> None:
        self._patience = patience

    def start(self, task: Task) -> None:
        problem, options = task.problem, task.options
        _require_applicable(task)
        earlier, counters = (
            (options.resume.certificate, options.resume.counters) if options.resume else (None, {})
        )
        assert earlier is None or isinstance(earlier, Pipes)
        endless, self._havens, spent = is_endless(problem), np.empty((0, 1)), 0
        if endless:
            self._havens, spent = find_havens(problem, task.budget.exhausted)
        if earlier and earlier.havens.tolist() != self._havens.tolist():  # Its labels rest on other havens.
            earlier = replace(earlier, labels=np.full_like(earlier.labels, NO_LABEL))
        self._task, self._starts = task, Starts(problem, earlier)
        if options.undecided is not None and problem.action_count == 1:
            self._starts.nodes["effort"] |= SLICED  # It pays along the edges between the shares.
        self._carrier = Carrier(problem, task.budget.exhausted, self._havens)
        self._hunt = Hunt(task, self._carrier, self._starts.modes)
        self._hunt.search.work = spent
        self._work, self._round = counters.get("pipe_work", 0), counters.get("pipe_round", 0)
        self._holds, self._failures = False, deque[Pipe](maxlen=200)
        if endless and not len(self._havens) and options.undecided is None:
            self._hunt.hopeless = Stopped(
                "the property has no end, and no box was found to which trajectories keep coming back",
                "Give a horizon with 'within'.",
            )
        if len(options.split):
            self._starts.split(task.chosen_cells(self._starts.partition))
            self._starts.reopen(math.inf)
        self._rounds = self._all_rounds()

    def advance(self) -> Witness | bool:
        self._hunt.found = self._hunt.found or self._task.witnesses.counterexample
        finished = next(self._rounds, True)
        return (self._hunt.found or True) if finished else False

    def progress(self) -> Standing:
        starts, work = self._starts, self._work + self._hunt.search.work
        problem = self._task.problem
        steps = starts.steps if self._holds and (problem.reach or problem.stay) else None
        if steps is not None and problem.stay_from is not None:
            steps = min(steps, problem.stay_from)
        counters = {"pipe_work": self._work, "pipe_round": self._round}
        sizes = work, len(starts.partition), len(starts.waiting) + len(starts.stuck), self._round
        found = self._hunt.found
        return Standing(*sizes, self._holds and not found, steps, counters=counters, counterexample=found)

    def checkpoint(self) -> Pipes:
        return self._starts.certificate(self._havens)

    def share(self) -> Share:
        return self._starts.share()

    def obstacle(self, stop: Stopped) -> Obstacle:
        return find_obstacle(self._task.problem, self._starts, self._failures, stop)

    def _all_rounds(self) -> Rounds:
        hunt = self._hunt
        yield from self._decide()
        if hunt.found or not self._task.tighten:
            return
        self._play(hunt.last_step, max(FIRST_TRIALS - hunt.search.count, 0))
        hunt.keep_extreme()
        if self._task.problem.reach is not None:
            yield from self._tighten()

    def _decide(self) -> Rounds:
        hunt, starts, wanted = self._hunt, self._starts, self._task.options.undecided
        while starts.waiting and not hunt.hopeless and not (hunt.found and self._is_divided(wanted)):
            if self._work > self._patience and starts.share().proved < 0.5:
                raise Stopped("the pipes settle too little", "Try --method flowpipes.")
            self._play(hunt.last_step, hunt.trials_due(self._work))
            if wanted is None and starts.stuck and sum(-volume for volume, _ in starts.waiting) < 0.01:
                break
            if not hunt.found or wanted is not None:
                yield
        self._holds = not len(starts.open)
        limit = hunt.search.work + min(_LAST_SEARCH, self._patience)
        while not (self._holds or hunt.found) and hunt.search.work < limit:
            self._play(None, min(max(hunt.search.count // 2, FIRST_TRIALS), MOST_TRIALS))
            yield
        if not (self._holds or hunt.found):
            raise hunt.hopeless or Stopped("no halving helps some cells of starts", "")

    def _is_divided(self, undecided: float | None) -> bool:
        return undecided is None or 1 - sum(vars(self.share()).values()) <= undecided

    def _tighten(self) -> Rounds:
        """Ask the slowest cells to be over sooner: to the gap, or else for as much work again as the proof
        took."""
        starts, gap, witnesses = self._starts, self._task.options.gap, self._task.witnesses
        limit = math.inf if gap is not None else 2 * self._work + _TIGHTENING
        while (over := starts.steps - allowed_steps(witnesses.best, gap or 0.0)) > 0:
            target = starts.steps - max(over // 4, 1)
            starts.reopen(target)
            while starts.waiting and (witnesses.best is None or witnesses.best.steps <= target):
                if self._work > limit or starts.stuck or self._hunt.found:
                    return starts.reopen(math.inf)
                yield
                self._play(target, max(self._hunt.trials_due(self._work), FIRST_TRIALS))
                self._hunt.keep_extreme()
            if starts.stuck:
                break
        return starts.reopen(math.inf)

    def _play(self, last_step: int | None, trial_count: int) -> None:
        """One round: pipes to this step, if one is given, and so many trajectories."""
        hunt, task = self._hunt, self._task
        random = np.random.default_rng([task.options.seed, self._round])
        trials = hunt.search.trials(trial_count, hunt.last_step, random)
        batches = [trials[k : k + _TRIALS_IN_A_PIECE] for k in range(0, len(trials), _TRIALS_IN_A_PIECE)]
        groups, pieces = ([], []) if last_step is None else self._subtrees(last_step)
        pieces = [*((try_out, batch, hunt.last_step) for batch in batches), *pieces]
        self._round += 1
        for k, result in enumerate(self._results(pieces), -len(batches)):
            if k < 0:
                hunt.learn(result)
            else:
                for ids, visits in zip(self._starts.graft(groups[k], result), result, strict=True):
                    self._take_in(ids, visits)
            if task.budget.exhausted() or (hunt.found and task.options.undecided is None):
                break

    def _results(self, pieces: list[tuple[Any, ...]]) -> Iterator[Any]:
        """A trip to a cluster costs as much as a few pipes, so pieces go in bundles, and early ones stay
        here."""
        workers, bundles = self._task.workers, len(pieces)
        if self._task.options.scheduler:
            bundles = min(bundles, 3 * getattr(workers, "count", 1) if self._work > _WORTH_A_TRIP else 1)
        parts = [(pieces[part],) for part in even_slices(len(pieces), bundles)]
        for results in workers.map(_call_each, self._carrier, parts):
            yield from results

    def _subtrees(self, last_step: int) -> tuple[list[list[Waiting]], list[tuple[Any, ...]]]:
        """The largest waiting cells in groups, and a piece of work for each group.

        A proof needs every cell, so each goes as deep as a quota lets it. A share grows fastest if the cells
        stay of one size, so then each subtree is small.
        """
        task, starts, grid = self._task, self._starts, self._starts.partition
        dividing, room = task.options.undecided is not None, task.budget.room(len(grid))
        task.budget.check_memory(_BYTES_A_SPLIT * grid.node_count)
        count = max(_PIECES, 3 * getattr(task.workers, "count", 1))
        growth = _SAVED_GROWTH if task.options.checkpoint and self._work > _WORTH_SAVING else _GROWTH
        quota = min(growth * self._work / _PIECES, _LARGEST_QUOTA)
        each = 1 + int(quota * len(grid) / (_SMALL_SUBTREE * self._work + 1))
        entries = starts.waiting[: min(count * each, room)]
        entries = [entry for entry in entries if not dividing or entry[0] <= entries[0][0] / 4]
        most = min(room // max(len(entries), 1), _SMALL_SUBTREE if dividing else room)
        widths, finest = grid.domain_upper - grid.domain_lower, task.options.min_width or _NARROWEST
        aim, groups = Aim(last_step, dividing, widths, finest), [entries[k::count] for k in range(count)]
        groups = [group for group in groups if group]
        return groups, [
            (grow_each, aim, [starts.cell(id) for _, id in group], quota, most) for group in groups
        ]

    def _take_in(self, ids: list[int], visits: list[Visit]) -> None:
        starts = self._starts
        self._work += sum(visit.pipe.work for visit in visits)
        self._failures += [visit.pipe for visit in visits if not is_settled(visit.pipe)]
        if failed := [visit for visit in visits if not visit.pipe.keeps]:
            visit, grid = max(reversed(failed), key=lambda visit: visit.pipe.breaks), starts.partition
            id, direction = ids[visit.node], visit.pipe.corner * (not visit.pipe.breaks)
            self._hunt.search.point_to(grid.lower[id], grid.upper[id], starts.modes[grid.tree[id]], direction)


def _call_each(carrier: Carrier, pieces: list[tuple[Any, ...]]) -> list[Any]:
    return [function(carrier, *arguments) for function, *arguments in pieces]


def _require_applicable(task: Task) -> None:
    problem, options = task.problem, task.options
    if options.needs_cells:
        raise Stopped("flowpipes divide the starts, and take no grid, cuts or verifier", _OTHER_METHOD)
    if (horizon(problem) or problem.stay_from or 0) > MAX_STEPS:
        raise Stopped(
            f"flowpipes go to {MAX_STEPS:,} steps at the most", "Shorten the horizon, or leave it out."
        )
    if math.prod(len(variable.initial) for variable in problem.discrete) > _MOST_TREES:
        raise Stopped(f"flowpipes start from {_MOST_TREES:,} modes at the most", _OTHER_METHOD)
