"""A run that is being plotted."""

from __future__ import annotations

from functools import cached_property

from reach.queries import Atlas, atlas_of
from reach.runs.run import Run


class Subject:
    """Figures of one run share its atlas, and those that need no cells never build it."""

    def __init__(self, run: Run) -> None:
        self.run, self.problem = run, run.problem

    @cached_property
    def atlas(self) -> Atlas:
        return atlas_of(self.run)
