"""Which trajectories to try: corners and random starts, those that failed pipes point to, and hill
climbing."""

from __future__ import annotations

import numpy as np

from partition.arrays import Floats, Ints
from reach.engine.flowpipes.trials import Trial, Tried
from reach.model.problem import Problem

_ELITE = 4
_MOST_LEADS = 64


class Search:
    def __init__(self, problem: Problem, modes: Ints, script_width: int) -> None:
        self._lower, self._upper = np.array([variable.initial for variable in problem.state]).T
        self._modes, self._width = modes, script_width
        self.has_scripts = script_width > 0
        self._leads: list[tuple[Floats, Ints]] = []
        self.elite: list[Tried] = []
        """The best so far, best first."""
        self.work = self.count = 0

    def point_to(self, lower: Floats, upper: Floats, mode: Ints, direction: Floats) -> None:
        """A cell's pipe failed, and most so toward this corner."""
        start = np.where(direction > 0, upper, np.where(direction < 0, lower, 0.5 * lower + 0.5 * upper))
        self._leads = [*self._leads[-_MOST_LEADS:], (start, mode)]

    def trials(self, count: int, steps: int, random: np.random.Generator) -> list[Trial]:
        trials = []
        for k in range(count):
            script = self.elite[0].trial.script if self.elite and k % 2 else self._script(steps, random)
            if k % 4 == 0 and self._leads:
                trials.append(Trial(*self._leads.pop(), script))
            elif k % 4 != 1 and self.elite:
                trials.append(
                    self._near(self.elite[int(len(self.elite) * random.random() ** 2)].trial, random)
                )
            else:
                shares = random.random(len(self._lower))
                start = self._at(shares.round() if random.random() < 0.6 else shares)
                trials.append(
                    Trial(start, self._modes[random.integers(len(self._modes))], self._script(steps, random))
                )
        return trials

    def learn(self, results: list[Tried]) -> None:
        self.work += sum(tried.pipe.work for tried in results)
        self.count += len(results)
        distinct = {tried.score: tried for tried in [*results, *self.elite] if tried.score[0] > -np.inf}
        self.elite = [distinct[score] for score in sorted(distinct, reverse=True)[:_ELITE]]

    def _at(self, shares: Floats) -> Floats:
        return np.clip((1 - shares) * self._lower + shares * self._upper, self._lower, self._upper)

    def _script(self, steps: int, random: np.random.Generator) -> Floats:
        """Values that switch at a random rate, mostly between the ends of their ranges."""
        if not self._width:
            return np.zeros((1, 0))
        values = random.random((steps + 1, self._width))
        values = values.round() if random.random() < 0.7 else values
        switches = random.random(values.shape) < (steps + 2.0) ** -random.uniform(0, 1.5)
        return np.take_along_axis(values, np.maximum.accumulate(switches * np.arange(steps + 1)[:, None]), 0)

    def _near(self, trial: Trial, random: np.random.Generator) -> Trial:
        start, script = trial.start, trial.script
        if script.size and random.random() < 0.7:
            script = script.copy()
            for _ in range(random.integers(1, 4)):
                first, length = random.integers(len(script)), int(len(script) ** random.random())
                places = random.random(self._width) < 1 / self._width ** random.random()
                value = random.random()
                script[first : first + length, places] = round(value) if random.random() < 0.8 else value
        else:
            moved = random.random(len(start)) < random.uniform(0.2, 1)
            step = (
                random.normal(size=len(start)) * (self._upper - self._lower) * 10 ** random.uniform(-2.5, 0)
            )
            start = np.clip(start + moved * step, self._lower, self._upper)
        return Trial(start, trial.mode, script)
