"""What a partition of the starts must show: for a proof, and for the shares that a run states."""

from __future__ import annotations

from itertools import product

import numpy as np

from reach.checker.arithmetic.intervals import Array
from reach.checker.cells.tiling import Tiling
from reach.checker.pipes.halving import TOP_EFFORT, confirm
from reach.checker.pipes.pipe import Starts
from reach.checker.pipes.share import LEEWAY, share_of
from reach.checker.step.system import System
from reach.checker.work import OnCount, RejectedError, require
from reach.runs.pipes import Pipes
from reach.runs.verdict import Share


class Flowpipes:
    """Trees, confirmed to tile the initial box of every initial mode, as evidence about a system."""

    def __init__(self, system: System, pipes: Pipes) -> None:
        self.problem = problem = system.problem
        fits = len(pipes.labels) == len(pipes.broken) == len(pipes.efforts) == len(pipes.child)
        require(fits, "the certificate's arrays do not fit")
        tiling = Tiling(problem, pipes, [variable.initial for variable in problem.state])
        initial = set(product(*(variable.initial for variable in problem.discrete)))
        require(initial <= tiling.trees.keys(), "an initial mode has no tree")
        require(initial >= tiling.trees.keys(), "a tree is for a mode that is not initial")
        self.cells = cells = pipes.cells
        self.labels, self.broken = pipes.labels[cells], pipes.broken[cells]
        self.efforts = np.minimum(pipes.efforts[cells], TOP_EFFORT)
        modes = pipes.modes[tiling.tree[cells]].T.astype(float)
        self.starts = Starts(tiling.lo[:, cells], tiling.hi[:, cells], modes, self.labels)

    def confirm_proof(self, steps: int | None, progress: OnCount) -> str:
        problem = self.problem
        for cell in self.cells[self.labels < 0]:
            raise RejectedError(f"cell {cell} has no label")
        if problem.reach is None:
            require(steps is None, "the proof states a bound on the steps, but the problem has no goal")
        else:
            require(steps is not None, "the proof states no bound on the steps to the goal")
            assert steps is not None
            in_time = problem.within is None or steps <= problem.within
            require(in_time, f"the bound of {steps} steps is past the horizon of {problem.within}")
            require(self.labels <= steps, f"a cell has a label above the bound of {steps} steps")
        self._confirm(self.labels, False, progress)
        pipes = f"the pipes of {len(self.cells):,} cells"
        if steps is None:
            return f"{pipes} hold every run and no run is bad"
        return f"{pipes} bring every run to the goal within {steps:,} steps"

    def confirm_trap(self, state: tuple[Array, Array, Array], progress: OnCount) -> int:
        raise RejectedError("flowpipes hold no trap")

    def confirm_share(self, share: Share, progress: OnCount) -> str:
        """The labelled cells hold the proved share of the starts, and the broken ones the refuted share."""
        for stated, labels, name in (
            (share.proved, self.labels, "proved"),
            (share.refuted, self.broken, "refuted"),
        ):
            if stated != 0:
                found = share_of(self.problem, self.starts, labels >= 0, stated)
                complaint = f"the {name} share of the starts is stated as {stated:.9g}, but the cells show"
                require(0 < stated <= min(found * (1 + LEEWAY), 1), f"{complaint} {found:.9g}")
                self._confirm(labels, name == "refuted", progress)
        kept, lost = _percent(share.proved), _percent(share.refuted)
        return f"{kept} of the starts keep the property, and {lost} break it"

    def _confirm(self, labels: Array, breaking: bool, progress: OnCount) -> None:
        rows = np.flatnonzero(labels >= 0)
        starts = self.starts._replace(deadline=labels).take(rows)
        # The controller's tolerances count against a proof, and never toward a failure.
        system = System(self.problem, tolerant=not breaking)
        confirm(system, self.cells[rows], starts, self.efforts[rows], breaking, progress)


def _percent(share: float) -> str:
    return f"at least {int(share * 1e4) / 100:g} %"
