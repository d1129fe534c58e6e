"""The observations and actions that an agent was trained on."""

from __future__ import annotations

from dataclasses import dataclass

Ranges = tuple[tuple[float, float], ...]


@dataclass(frozen=True)
class Spaces:
    observations: Ranges
    actions: int | Ranges
    """How many there are to choose from, or the range of each continuous one."""
    groups: tuple[int, ...] = ()
    """For a MultiDiscrete space, how many of the actions are in each group."""

    @property
    def is_continuous(self) -> bool:
        return not isinstance(self.actions, int)
