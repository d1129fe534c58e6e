"""What a partition of the starts must show: for a proof, and for the shares that a run states."""

from __future__ import annotations

from itertools import product

import numpy as np

from reach.checker.arithmetic.intervals import Array
from reach.checker.cells.tiling import Tiling
from reach.checker.pipes.halving import TOP_EFFORT, WAVE, confirm, findings
from reach.checker.pipes.pipe import Starts
from reach.checker.pipes.share import LEEWAY, share_of
from reach.checker.spread import chunks
from reach.checker.step.system import System
from reach.checker.work import OnCount, RejectedError, require
from reach.model.havens import is_endless, returning, toward
from reach.runs.pipes import CURVED, SLICED, Pipes
from reach.runs.verdict import Share

_FEW_CELLS = 128
_SUBTREES = (8, 3)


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
        self.pipes, self.cells, self.tiling = pipes, pipes.cells, tiling
        self.needs = tiling.fold(pipes.efforts & (CURVED | SLICED), np.bitwise_or)

    def confirm_proof(self, steps: int | None, progress: OnCount) -> str:
        problem, labels = self.problem, self.pipes.labels[self.cells]
        for cell in self.cells[labels < 0]:
            raise RejectedError(f"cell {cell} has no label")
        if problem.reach is None:
            require(steps is None, "the proof states a bound on the steps, but the problem has no goal")
        else:
            require(steps is not None, "the proof states no bound on the steps to the goal")
            assert steps is not None
            in_time = problem.within is None or steps <= problem.within
            require(in_time, f"the bound of {steps} steps is past the horizon of {problem.within}")
            require(labels <= steps, f"a cell has a label above the bound of {steps} steps")
        self._confirm(self.pipes.labels, False, progress)
        pipes = f"the pipes of {len(self.cells):,} cells"
        if is_endless(problem):
            return f"{pipes} bring every trajectory in good order to a box that it keeps coming back to"
        if steps is None:
            return f"{pipes} hold every trajectory and no trajectory is bad"
        return f"{pipes} bring every trajectory to the goal within {steps:,} steps"

    def confirm_trap(self, state: tuple[Array, Array, Array], progress: OnCount) -> int:
        raise RejectedError("flowpipes hold no trap")

    def confirm_share(self, share: Share, progress: OnCount) -> str:
        """The labelled cells hold the proved share of the starts, and the broken ones the refuted share."""
        for stated, labels, name in (
            (share.proved, self.pipes.labels, "proved"),
            (share.refuted, self.pipes.broken, "refuted"),
        ):
            if stated != 0:
                found = share_of(
                    self.problem, self._starts(self.cells, labels), labels[self.cells] >= 0, stated
                )
                complaint = f"the {name} share of the starts is stated as {stated:.9g}, but the cells show"
                require(0 < stated <= min(found * (1 + LEEWAY), 1), f"{complaint} {found:.9g}")
                self._confirm(labels, name == "refuted", progress)
        kept, lost = _percent(share.proved), _percent(share.refuted)
        return f"{kept} of the starts keep the property, and {lost} break it"

    def _confirm(self, labels: Array, breaking: bool, progress: OnCount) -> None:
        """`labels` has one for each node. Our pipes may be the tighter, so where there are many cells, small
        subtrees whose cells have one label are first tried whole."""
        # The controller's tolerances count against a proof, and never toward a failure.
        problem, tiling, child = self.problem, self.tiling, self.pipes.child
        if is_endless(problem):
            problem = toward(problem, [] if breaking else self._confirmed_havens())
        system = System(problem, tolerant=not breaking)
        waiting = (child < 0) & (labels >= 0)
        labels, highest = tiling.fold(labels, np.minimum), tiling.fold(labels, np.maximum)
        efforts = np.minimum(tiling.fold(self.pipes.efforts % CURVED, np.maximum), TOP_EFFORT).astype(int)
        sizes, total = tiling.fold(np.ones(len(child), int), np.add), int(waiting.sum())
        for size in _SUBTREES if total > _FEW_CELLS else ():
            even = (sizes > 1) & (sizes <= size) & (labels == highest) & tiling.fold(waiting, np.logical_and)
            nodes = np.flatnonzero(even & ~self._below(even))
            passed = np.zeros(len(child), bool)
            for wave in chunks(len(nodes), WAVE):
                part = nodes[wave]
                passed[part] = (
                    findings(system, self._starts(part, labels), np.minimum(efforts[part], 1), breaking).fault
                    == 0
                )
                progress(total - int(waiting.sum()), total)
            waiting &= ~self._below(passed)
        cells = np.flatnonzero(waiting)
        starts, before = self._starts(cells, labels), total - len(cells)
        confirm(
            system, cells, starts, efforts[cells], breaking, lambda done, _: progress(before + done, total)
        )

    def _confirmed_havens(self) -> list[list[float]]:
        problem, havens, dims = self.problem, self.pipes.havens, len(self.problem.state)
        require(not (len(havens) and problem.discrete), "a problem with modes has no havens")
        for index, row in enumerate(havens):
            system = System(returning(problem, row[:-1].tolist()), tolerant=True)
            box = Starts(
                row[:dims, None],
                row[dims:-1, None],
                np.zeros((1, 1)),
                row[-1:].astype(int),
                np.zeros(1, int),
            )
            try:
                confirm(system, np.array([index]), box, np.zeros(1, int), False, lambda *_: None)
            except RejectedError as error:
                raise RejectedError(f"a haven is not confirmed: {error}") from None
        return havens[:, :-1].tolist()

    def _starts(self, nodes: Array, labels: Array) -> Starts:
        modes = self.pipes.modes[self.tiling.tree[nodes]].T.astype(float)
        if is_endless(self.problem):  # With the count of steps.
            modes = np.vstack([modes, np.zeros(len(nodes))])
        return Starts(
            self.tiling.lo[:, nodes], self.tiling.hi[:, nodes], modes, labels[nodes], self.needs[nodes]
        )

    def _below(self, marked: Array) -> Array:
        """The nodes that have a marked node above them."""
        below = np.zeros(len(marked), bool)
        for parents in self.tiling.levels:
            lower = self.pipes.child[parents]
            below[lower] = below[lower + 1] = below[parents] | marked[parents]
        return below


def _percent(share: float) -> str:
    return f"at least {int(share * 1e4) / 100:g} %"
