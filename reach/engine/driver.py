"""Shares the budget between methods. It owns the limits, the checkpoints, the progress and the verdict."""

import time
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import cast

from partition.compiling.ahead import Ahead
from reach.engine import kernels, wording
from reach.engine.budget import Hopeless, Limited, Stopped
from reach.engine.method import Method, Standing, Task, Turn
from reach.engine.options import OnProgress, Progress, allowed_steps
from reach.engine.plan import plan
from reach.errors import RunFileError
from reach.parallel.workers import local_threads
from reach.runs.certificate import KINDS, Certificate
from reach.runs.run import Obstacle, Run, Share, Verdict, Witness

_LEADER_WAITS = "leader_waits"
"""A counter: the first method in the plan had not started, so it is not for having given up that the
certificate is another's."""


@dataclass(eq=False)
class _Entry:
    turn: Turn
    started: bool = False
    advanced: bool = False
    stop: Stopped | None = None
    """Why it gets no more turns."""
    resumed: Run | None = None
    earlier_work: float = 0
    work: float = 0
    """Since it started here. Closing a method may take work off its own count."""

    @cached_property
    def method(self) -> Method:
        return self.turn.method()

    @property
    def standing(self) -> Standing:
        return self.method.progress() if self.started else Standing(0, 0)

    @property
    def is_leading(self) -> bool:
        return self.advanced and not self.stop and not self.turn.helps

    def advance(self) -> Witness | bool:
        self.advanced = True
        try:
            return self.method.advance()
        finally:
            self.work = max(self.work, self.standing.work - self.earlier_work)

    def retire(self, stop: Stopped) -> None:
        if self.stop is None:
            self.stop = Stopped(stop.reason, stop.remedy)  # Without the traceback, which holds large arrays.
            if self.started:
                self.method.close()


class Driver:
    def __init__(self, task: Task, progress: OnProgress | None = None) -> None:
        self._task, self._progress, self._saved = task, progress, time.monotonic()
        self._entries = [_Entry(turn) for turn in plan(task.problem, task.options)]
        if resumed := task.options.resume:
            self._take_up(resumed)
        self._shown = self._entries[0]
        """The first in the plan that is at work, helpers aside. Progress and checkpoints are of this one."""
        self._ahead = Ahead(local_threads(task.workers).count)

    def run(self) -> Run:
        """Give out turns until there is a verdict, a limit is met, or every method has given up."""
        with self._ahead:
            return self._take_turns()

    def _take_turns(self) -> Run:
        stop = Stopped("no method could go on")
        while entry := self._next():
            if found := self._give_turn(entry):
                self._retire_all(stop)
                return self._run(entry, counterexample=found if isinstance(found, Witness) else None)
            if self._decides(entry.standing):
                self._retire_all(stop, but=entry)
            if entry.advanced and not entry.stop:
                self._shown = next((e for e in self._entries if e.is_leading), self._shown)
                self._save_if_due()
                self._report()
            if entry.advanced and (limit := self._task.budget.exhausted()):
                self._retire_all(limit)
        self._retire_all(stop)
        return self._stopped_run()

    def _next(self) -> _Entry | None:
        live = {entry: entry.standing for entry in self._entries if not entry.stop}
        # A resumed verdict is established again before the others catch up, as they may then be spared.
        for entry in live:
            had_verdict = entry.resumed is not None and entry.resumed.verdict != "unknown"
            if had_verdict and not (entry.advanced or entry.turn.helps):
                return entry
        ready = [entry for entry in live if not entry.turn.helps or any(map(entry.turn.helps, live.values()))]
        return min(ready, key=lambda e: live[e].work / e.turn.share - e.turn.head_start, default=None)

    def _give_turn(self, entry: _Entry) -> Witness | bool:
        """Starting is a turn of its own, since a resumed method may then prove to be ahead of the others."""
        task, standing = self._task, entry.standing
        try:
            if not entry.started:
                self._ahead.expect(partial(kernels.expected, entry.method.kind, task.problem))
                entry.method.start(replace(task, options=replace(task.options, resume=entry.resumed)))
                entry.started = True
                entry.earlier_work = 0 if entry.resumed is None else entry.standing.work
                return False
            if entry.advanced:
                task.budget.check_round(standing.round, standing.work / entry.turn.share)
            return self._handed_over(entry, entry.advance())
        except Stopped as stop:
            entry.retire(stop)
            # The others would meet the same end, and a run to resume should be the leader's.
            if isinstance(stop, Hopeless | Limited) and entry is self._leader:
                self._retire_all(stop)
        except MemoryError:
            entry.retire(Stopped("memory ran out", "Set --max-memory, or use a larger machine."))
        return False

    @property
    def _leader(self) -> _Entry | None:
        """The one that has done the most work, helpers aside."""
        started = (entry for entry in self._entries if entry.started and not entry.turn.helps)
        return max(started, key=lambda entry: entry.standing.work, default=None)

    def _handed_over(self, entry: _Entry, found: Witness | bool) -> Witness | bool:
        """While the first method divides the starts, another's counterexample goes to it."""
        first = self._entries[0]
        if (
            not isinstance(found, Witness)
            or self._task.options.undecided is None
            or first.stop
            or entry is first
        ):
            return found
        self._task.witnesses.counterexample = (
            None if found.kind == "trap" else found
        )  # A trap needs its cells.
        raise Stopped("another method divides the starts")

    def _retire_all(self, stop: Stopped, but: _Entry | None = None) -> None:
        for entry in self._entries:
            if entry is not but:
                entry.retire(stop)

    def _take_up(self, run: Run) -> None:
        """Go on with the first method that has a certificate in the run, and with those after it."""
        kind, others = run.certificate.kind, run.others if run.verdict == "unknown" else ()
        runs = {other.kind: replace(run, certificate=other) for other in others} | {kind: run}
        for entry in self._entries:
            entry.resumed = runs.get(entry.method.kind)
        if all(entry.resumed is not run for entry in self._entries):
            raise RunFileError(
                f"the run to resume has a certificate of the kind '{kind}', which this method cannot take up",
                remedy="Give the same --method as before, or start afresh.",
            )
        while self._entries[0].resumed is None and not run.counters.get(_LEADER_WAITS):
            del self._entries[0]
        if run.verdict != "refuted" and run.problem.reach is not None:
            self._task.witnesses.best = run.witness

    def _save_if_due(self) -> None:
        options = self._task.options
        if options.checkpoint and time.monotonic() - self._saved >= options.checkpoint_seconds:
            self._snapshot().save(options.checkpoint)
            self._saved = time.monotonic()

    def _report(self) -> None:
        if self._progress:
            now, budget = self._shown.standing, self._task.budget
            helping = max((e.standing.cells for e in self._entries if e.turn.helps and not e.stop), default=0)
            state = now.round, now.cells, now.blocking, now.steps, budget.seconds
            rest = self._snapshot, helping, self._work, self._decides(now)
            try:
                self._progress(Progress("tightening" if now.holds else "proving", *state, *rest))
            except KeyboardInterrupt:
                budget.interrupted = True

    @property
    def _work(self) -> int:
        return int(sum(entry.work for entry in self._entries))

    def _snapshot(self) -> Run:
        run = self._run(self._shown, Stopped("the run had not finished", "Go on with --resume."))
        return replace(run, others=tuple(self._other_certificates())) if run.verdict == "unknown" else run

    def _other_certificates(self) -> Iterator[Certificate]:
        for entry in self._entries:
            if entry.turn.helps or (not entry.started and entry.resumed is None):
                continue
            if entry.method.kind in KINDS and entry.method.kind != self._shown.method.kind:
                yield entry.method.checkpoint() if entry.started else cast(Run, entry.resumed).certificate

    def _stopped_run(self) -> Run:
        """The run of a method that has a verdict all the same, or else the leader's or its helper's."""
        stops = {entry: entry.stop for entry in self._entries if entry.started and entry.stop}
        if not stops:
            raise self._entries[0].stop or AssertionError("every method has been retired")
        for entry, stop in stops.items():
            if self._decides(entry.standing):
                return self._run(entry, stop)
        kind = (self._leader or next(iter(stops))).method.kind
        obstacles = {e: e.method.obstacle(stop) for e, stop in stops.items() if e.method.kind == kind}
        entry = max(obstacles, key=lambda entry: obstacles[entry].proved_share)
        return self._run(entry, stops[entry], obstacles[entry])

    def _decides(self, now: Standing) -> bool:
        return self._proves(now) or now.counterexample is not None

    def _proves(self, now: Standing) -> bool:
        reach, within = self._task.problem.reach, self._task.problem.within
        in_time = now.steps is not None and (within is None or now.steps <= within)
        return now.holds and (reach is None or in_time)

    def _run(
        self,
        entry: _Entry,
        stop: Stopped | None = None,
        obstacle: Obstacle | None = None,
        counterexample: Witness | None = None,
    ) -> Run:
        problem, options, witnesses = self._task.problem, self._task.options, self._task.witnesses
        now, best, resumed = entry.standing, witnesses.best, options.resume
        counterexample = counterexample or now.counterexample
        if counterexample and not witnesses.breaks(counterexample):
            raise ValueError(f"a witness with the outcome '{counterexample.outcome}' is no counterexample")
        if counterexample and (now.sound or counterexample.kind != "trap"):
            reason = wording.refuted(problem, counterexample)
            verdict = Verdict("refuted", reason, now.cells, witness=counterexample)
        elif self._proves(now) and now.sound:
            met, steps = None, now.steps if problem.reach is not None else None
            if options.gap is not None and steps is not None:
                met = steps <= allowed_steps(best, options.gap)
            reason = wording.proved(problem, now.steps, best, stop)
            verdict = Verdict("proved", reason, now.cells, steps, met, best)
        elif counterexample or self._proves(now):
            verdict = Verdict("unknown", wording.unsound(options.verifier), now.cells, witness=best)
        else:
            stop = stop or Stopped("the method ended with neither")
            reason = wording.unknown(problem, stop, obstacle, now.steps if now.sound else None)
            verdict = Verdict("unknown", reason, now.cells, witness=best, obstacle=obstacle)
        # A method that has not had a turn since the run was resumed keeps its place.
        counters = dict(resumed.counters) if resumed else {}
        for other in (*self._entries, entry):
            counters |= other.standing.counters
        counters["attempt_work"] = self._work
        counters.pop(_LEADER_WAITS, None)
        if verdict.verdict == "unknown" and not self._entries[0].started:
            counters[_LEADER_WAITS] = 1
        certificate, share = entry.method.checkpoint(), entry.method.share()
        if verdict.verdict == "proved" or share is None:
            share = Share(1.0 if verdict.verdict == "proved" else 0.0, 0.0)
        verdict = replace(verdict, method=entry.method.kind, share=share)
        verdict = replace(verdict, seconds=(resumed.seconds if resumed else 0.0) + self._task.budget.seconds)
        return Run(problem, certificate, verdict, options.verifier, counters)
