"""The trajectories that run beside the pipes: how many are due, and what they have shown."""

from __future__ import annotations

import math

import numpy as np

from partition.arrays import Ints
from reach.bounds.pipes.memory import Stop
from reach.engine.budget import Hopeless, Stopped
from reach.engine.flowpipes.diagnosis import when
from reach.engine.flowpipes.pipe import Carrier, horizon
from reach.engine.flowpipes.search import Search
from reach.engine.flowpipes.trials import Tried, confirm
from reach.engine.method import Task
from reach.runs.run import Witness

FIRST_TRIALS, MOST_TRIALS = 8, 2000
_SEARCH_SHARES = (0.02, 0.3)
"""Of the work: at first, and once `_LONG` has been spent with no verdict, or if there are disturbances to
choose."""
_LONG = 10_000_000
_OPEN_STEPS = (256, 1024, 16_384)
"""With no horizon, trajectories are followed this far at first; at the most to divide the starts; and at the
most."""


class Hunt:
    def __init__(self, task: Task, carrier: Carrier, modes: Ints) -> None:
        problem, resumed = task.problem, task.options.resume
        self._task, self._carrier = task, carrier
        self.search = Search(problem, modes, carrier.program().script_width)
        self.last_step = (
            steps if (steps := horizon(problem)) is not None else _OPEN_STEPS[0] + (problem.stay_from or 0)
        )
        """How far pipes and trajectories go. With no horizon, it grows with the longest trajectory."""
        self.found = resumed.witness if resumed and resumed.verdict == "refuted" else None
        """A confirmed counterexample."""
        self.hopeless: Stopped | None = None
        """Why there can be no proof."""

    def trials_due(self, work: int) -> int:
        """Beside this much work on pipes. None before the first, which may be all that is needed and cost as
        little as a trajectory."""
        search = self.search
        if self.found or not work:
            return 0
        if not search.count:
            return FIRST_TRIALS
        share = np.interp(_LONG if search.has_scripts else work, (0, _LONG), _SEARCH_SHARES)
        if self._task.options.undecided is not None:  # The shares are wanted too, and it may find nothing.
            share /= max(math.sqrt(work / (4 * _LONG)), 1.0)
        return int(np.clip((share * 2 * work - search.work) * search.count / search.work, 0, MOST_TRIALS))

    def learn(self, results: list[Tried]) -> None:
        self.search.learn(results)
        problem, dividing = self._task.problem, self._task.options.undecided is not None
        longest = _OPEN_STEPS[1 if dividing else 2] + (problem.stay_from or 0)
        for tried in results:
            pipe = tried.pipe
            if pipe.fatal and not self.found:
                self.found = self._counterexample(tried)
            elif pipe.stop == Stop.OPEN and pipe.step >= longest and not dividing:
                reason = f"a trajectory is not over after {pipe.step:,} steps"
                self.hopeless = self.hopeless or Stopped(reason, "Try --method cells.")
            elif pipe.stop in (Stop.UNDEFINED, Stop.STALLED) and not dividing:
                start = ", ".join(
                    f"{v.name} = {x:.6g}" for v, x in zip(problem.state, tried.trial.start, strict=True)
                )
                reason = (
                    f"the trajectory from {start} {pipe.outcome}, at {when(problem, pipe.step, pipe.moment)}"
                )
                self.hopeless = self.hopeless or Hopeless(reason, "Check the equations there.")
            elif horizon(problem) is None and 2 * pipe.step > self.last_step:
                self.last_step = min(2 * self.last_step, longest)

    def keep_extreme(self) -> None:
        """Confirm the best trajectory so far, as the witness of a proof or as a counterexample."""
        witnesses, has_goal = self._task.witnesses, self._task.problem.reach is not None
        for tried in () if self.found else self.search.elite:
            if witnesses.best and has_goal and witnesses.best.steps >= tried.pipe.step:
                return
            if witness := confirm(self._carrier, tried.trial, self.last_step):
                self.found, witnesses.best = (witness, None) if witnesses.breaks(witness) else (None, witness)
                return

    def _counterexample(self, tried: Tried) -> Witness | None:
        witness = confirm(self._carrier, tried.trial, self.last_step)
        self.search.work += 4 * tried.pipe.work
        return witness if witness and self._task.witnesses.breaks(witness) else None
