"""Shares the budget between methods. It owns the limits, the checkpoints, the progress and the verdict."""

import time
from dataclasses import dataclass, replace
from functools import cached_property

from reach.engine import wording
from reach.engine.budget import Hopeless, Limited, Stopped
from reach.engine.method import Method, Standing, Task, Turn
from reach.engine.options import OnProgress, Progress, allowed_steps
from reach.engine.plan import plan
from reach.errors import RunFileError
from reach.runs.run import Obstacle, Run, Share, Verdict, Witness


@dataclass(eq=False)
class _Entry:
    turn: Turn
    started: bool = False
    advanced: bool = False
    stop: Stopped | None = None
    """Why it gets no more turns."""

    @cached_property
    def method(self) -> Method:
        return self.turn.method()

    @property
    def standing(self) -> Standing:
        return self.method.progress() if self.started else Standing(0, 0)

    @property
    def is_leading(self) -> bool:
        return self.advanced and not self.stop and not self.turn.helps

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

    def run(self) -> Run:
        """Give out turns until there is a verdict, a limit is met, or every method has given up."""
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
        ready = [entry for entry in live if not entry.turn.helps or any(map(entry.turn.helps, live.values()))]
        return min(ready, key=lambda e: live[e].work / e.turn.share - e.turn.head_start, default=None)

    def _give_turn(self, entry: _Entry) -> Witness | bool:
        """Starting is a turn of its own, since a resumed method may then prove to be ahead of the others."""
        task, standing, resumed = self._task, entry.standing, self._task.options.resume
        try:
            if not entry.started:
                own = resumed is None or resumed.certificate.kind == entry.method.kind
                entry.method.start(task if own else replace(task, options=replace(task.options, resume=None)))
                entry.started = True
                return False
            if entry.advanced:
                task.budget.check_round(standing.round, standing.work / entry.turn.share)
            entry.advanced = True
            return self._handed_over(entry, entry.method.advance())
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
        """Go on with the first method that has this kind of certificate, and with those after it."""
        kind = run.certificate.kind
        while self._entries and self._entries[0].method.kind != kind:
            del self._entries[0]
        if not self._entries:
            raise RunFileError(
                f"the run to resume has a certificate of the kind '{kind}', which this method cannot take up",
                remedy="Give the same --method as before, or start afresh.",
            )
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
            try:
                self._progress(
                    Progress("tightening" if now.holds else "proving", *state, self._snapshot, helping)
                )
            except KeyboardInterrupt:
                budget.interrupted = True

    def _snapshot(self) -> Run:
        return self._run(self._shown, Stopped("the run had not finished", "Go on with --resume."))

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
        certificate, share = entry.method.checkpoint(), entry.method.share()
        if verdict.verdict == "proved" or share is None:
            share = Share(1.0 if verdict.verdict == "proved" else 0.0, 0.0)
        verdict = replace(verdict, method=entry.method.kind, share=share)
        verdict = replace(verdict, seconds=(resumed.seconds if resumed else 0.0) + self._task.budget.seconds)
        return Run(problem, certificate, verdict, options.verifier, counters)
