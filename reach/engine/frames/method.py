"""Forward growth as a method. Candidate frames take turns, and searches for a counterexample come between."""

from __future__ import annotations

from collections.abc import Generator
from dataclasses import dataclass, replace

import numpy as np

from reach.engine.budget import Stopped
from reach.engine.frames import candidates, refuting
from reach.engine.frames.attempts import Attempts, Lessons
from reach.engine.frames.candidates import Candidate
from reach.engine.frames.trials import Batch, Trials
from reach.engine.method import Method, Standing, Task
from reach.engine.space.applicable import require_applicable
from reach.model.problem import Problem
from reach.runs.frames import Framed
from reach.runs.run import NO_LABEL, Grid, Obstacle, Witness

_HULL_COST = 8
"""A step from a hull takes about as long as this many cells of the cell graph,"""
_WEIGHTS_PER_CELL = 100
"""and one more for this many weights of a controller whose outputs it must bound."""
_SIMULATED_WEIGHTS_PER_CELL = 1000
_FIRST_SEARCH = 20_000
_LONG = 4_000_000
"""After this much work the candidates' shares are squared: one that had an easy way would have closed."""
_LESSONS, _MOST_LESSONS = [f"frames_{name}" for name in Lessons._fields], 100
_MOST_SIMULATED = 1 << 21


@dataclass(eq=False)
class _Entry:
    candidate: Candidate
    attempts: Attempts
    turns: Generator[None, None, None]


class Frames(Method):
    kind = Framed.kind

    def start(self, task: Task) -> None:
        _require_applicable(task)
        self._task, self._entries, self._retired = task, list[_Entry](), 0
        self._proof: Framed | None = None
        weights = sum(layer.weights.size for network in task.problem.networks[:1] for layer in network.layers)
        self._cost = _HULL_COST + weights // _WEIGHTS_PER_CELL * (task.problem.action_count == 1)
        self._simulated_cost = _HULL_COST + weights // _SIMULATED_WEIGHTS_PER_CELL
        resumed = task.options.resume
        self._counters = {"frames_work": 0, "frames_round": 0}
        self._counters |= (
            {k: x for k, x in resumed.counters.items() if k in self._counters} if resumed else {}
        )
        self._trials = Trials(task.witnesses.simulator, task.budget, np.random.default_rng(task.options.seed))
        self._batch = candidates.survey(self._trials)
        found, grid = candidates.for_proof(self._trials, self._batch), None
        if resumed and isinstance(earlier := resumed.certificate, Framed) and not earlier.frame.trap:
            if resumed.verdict == "proved":
                self._proof = earlier
            elif earlier.frame.is_regular and (earlier.grid.labels == NO_LABEL).all():
                found, grid = _taken_up(task.problem, found, earlier)
        for candidate in found:
            self._enter(candidate, grid if candidate is found[0] else None)
        self._shown = self._entries[0]
        self._rounds = self._all_rounds()

    def advance(self) -> Witness | bool:
        try:
            next(self._rounds)
        except StopIteration as end:
            return end.value or True
        return False

    def progress(self) -> Standing:
        attempts, proof = self._shown.attempts, self._proof
        counters = {**self._counters, "frames_work": self._counters["frames_work"] + self._work}
        counters |= zip(_LESSONS, attempts.lessons, strict=True)
        cells = len(attempts.space.partition) if attempts.closed is None else attempts.closed.cell_count
        cells, blocking = (proof.cell_count, 0) if proof else (cells, len(attempts.culprits))
        steps = proof.frame.stages if proof and self._task.problem.stay else None
        work, round_ = self._cost * counters["frames_work"], counters["frames_round"]
        return Standing(
            work, cells, blocking, round_, bool(proof), steps, attempts.space.sound, False, counters
        )

    def checkpoint(self) -> Framed:
        return self._proof or self._shown.attempts.certificate()

    def obstacle(self, stop: Stopped) -> Obstacle:
        attempts = self._shown.attempts
        tight = "The property may hold there with no room to spare, or an equation may be undefined or jump."
        cause, advice = ("limits", stop.remedy) if stop.remedy else ("dynamics", tight)
        return Obstacle(cause, attempts.region(), len(attempts.culprits), 0.0, advice)  # type: ignore[arg-type]

    def close(self) -> None:
        self._rounds.close()
        self._retired, self._entries = self._work, []

    @property
    def _work(self) -> int:
        return self._retired + sum(entry.attempts.work for entry in self._entries)

    def _all_rounds(self) -> Generator[None, None, Witness | None]:
        task, searches = self._task, 0
        if not self._proof and (witness := self._search(self._batch, 0)):
            return witness
        while not self._proof:
            power = 1 + (self._work > _LONG)
            entry = min(self._entries, key=lambda x: (x.attempts.work + 1) / x.candidate.share**power)
            self._give_turn(entry)
            if entry.attempts.closed is not None:
                self._shown = entry
                if entry.candidate.witness:
                    return entry.candidate.witness
                self._proof = entry.attempts.certificate() if entry.attempts.space.sound else None
                if not self._proof:
                    raise Stopped(
                        f"the verifier '{task.options.verifier}' is unsound", "Use --verifier native."
                    )
                break
            if self._work >= _FIRST_SEARCH << 2 * searches and self._counters["frames_round"]:
                searches += 1
                if witness := self._search_again(searches):
                    return witness
            yield
        if task.problem.avoid is not None and task.tighten:
            return task.witnesses.closest_under_proof(self.progress().work)
        return None

    def _enter(self, candidate: Candidate, grid: Grid | None = None) -> None:
        resumed = self._task.options.resume
        counters = resumed.counters if resumed and grid is not None else {}
        lessons = Lessons(*(min(max(counters.get(name, 0), 0), _MOST_LESSONS) for name in _LESSONS))
        attempts = Attempts(
            self._task, candidate.problem, candidate.frame, candidate.seen, candidate.widths, grid, lessons
        )
        self._entries.append(_Entry(candidate, attempts, self._turns(attempts)))

    def _turns(self, attempts: Attempts) -> Generator[None, None, None]:
        while not (yield from attempts.attempt()):
            yield
            attempts.refine()
            self._counters["frames_round"] += 1

    def _give_turn(self, entry: _Entry) -> None:
        try:
            next(entry.turns, None)
        except Stopped:
            if len(self._entries) == 1 or self._task.budget.exhausted():
                raise
            self._entries.remove(entry)
            self._retired += entry.attempts.work

    def _search(self, batch: Batch, climb: int) -> Witness | None:
        task, trials = self._task, self._trials
        if witness := refuting.from_batch(task, batch):
            return witness
        horizon = max(entry.attempts.escaped_at for entry in self._entries)
        if climb and (witness := refuting.by_spreading(task, trials, max(horizon, len(batch.states)))):
            return witness
        if climb and (witness := refuting.by_climbing(task, horizon, climb)):
            return witness
        if task.problem.stay is None:
            return None
        if witness := refuting.by_loop(task, trials, batch):
            return witness
        if (climb or refuting.restless(batch)) and not any(
            entry.candidate.witness for entry in self._entries
        ):
            for candidate in candidates.for_trap(trials, batch, task.witnesses.replayer):
                self._enter(replace(candidate, share=8 * candidate.share))
        return None

    def _search_again(self, searches: int) -> Witness | None:
        """With about a simulated step for each step from a hull, or fewer under a large network."""
        task, effort = self._task, self._work * _HULL_COST // self._simulated_cost
        task.witnesses.reseed(searches)
        steps = min((len(self._batch.states) + 64) << searches // 2, candidates.MOST_STEPS)
        steps = steps if task.problem.within is None else min(steps, max(task.problem.within, 1))
        runs = max(min(effort // 2, _MOST_SIMULATED) // steps, 32)
        return self._search(self._trials.follow(self._trials.starts(runs), steps), effort // 2)


def _require_applicable(task: Task) -> None:
    problem = task.problem
    if problem.reach is not None:
        raise Stopped("fitted frames prove 'avoid' and 'stay', and not 'reach'", "Use another --method.")
    if task.options.chooses_cells:
        raise Stopped("fitted frames choose their own cells", "Leave out the grid, or use --method cells.")
    bounded = tuple(replace(v, lower=v.initial[0], upper=v.initial[1]) for v in problem.state)
    require_applicable(replace(problem, state=bounded, stay=None))


def _taken_up(problem: Problem, found: list[Candidate], earlier: Framed) -> tuple[list[Candidate], Grid]:
    """The candidates with the earlier frame in place of the first, and its cells without their stage."""
    grid = replace(earlier.grid, modes=earlier.grid.modes[:, : len(problem.discrete)])
    frame = earlier.frame
    if problem.stay_from is not None:  # Nothing has checked a run that has no verdict.
        frame = replace(frame, stages=min(frame.stages, problem.stay_from))
    return [replace(found[0], frame=frame), *found[1:]], grid
