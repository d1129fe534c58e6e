"""What the system does from one start, in plain floats."""

from __future__ import annotations

from dataclasses import dataclass, field

from partition.arrays import Floats


@dataclass(frozen=True, eq=False)
class Trajectory:
    """Row t of each other array is for the step from states[t] to states[t + 1]."""

    states: Floats
    """(steps + 1, variables): the continuous variables, then the discrete ones."""
    controls: Floats = field(repr=False)
    """A continuous controller's outputs, or else the index of the best score."""
    choices: Floats = field(repr=False)
    disturbances: Floats = field(repr=False)
    outcome: str = "open"
    signals: Floats | None = field(default=None, repr=False)
    """(steps, equal parts of the period, disturbances), if any varied within a period."""

    @property
    def steps(self) -> int:
        return len(self.states) - 1

    def part(self, first: int, last: int) -> Trajectory:
        states, steps = self.states[first : last + 1], slice(first, last)
        decided = self.controls[steps], self.choices[steps], self.disturbances[steps]
        return Trajectory(states, *decided, signals=None if self.signals is None else self.signals[steps])
