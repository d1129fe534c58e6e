"""A run that is being plotted."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

from reach.errors import InputError
from reach.queries import Atlas, atlas_of
from reach.runs.pipes import Pipes
from reach.runs.run import Run

if TYPE_CHECKING:
    from reach.views.pipes.portrait import Portrait


class Subject:
    """Figures of one run share its atlas, and those that need no cells never build it."""

    def __init__(self, run: Run) -> None:
        self.run, self.problem = run, run.problem

    @property
    def has_pipes(self) -> bool:
        return self.run.certificate.kind == Pipes.kind

    @cached_property
    def atlas(self) -> Atlas:
        if not isinstance(atlas := atlas_of(self.run), Atlas):
            raise InputError(
                "a flowpipe run cannot be drawn beside a run of cells", remedy="Plot each alone."
            )
        return atlas

    @cached_property
    def portrait(self) -> Portrait:
        from reach.queries import PipeAtlas
        from reach.views.pipes.portrait import Portrait

        if not self.has_pipes:
            remedy = "Plot reachable or density, or verify with --method flowpipes."
            raise InputError(f"the run of '{self.problem.name}' has no flowpipes", remedy=remedy)
        atlas = PipeAtlas(self.run)
        return Portrait(atlas.starts, atlas.tubes, self.run.result)
