"""A closed set in a frame, as a proof of `avoid` or `stay`, or as a trap that keeps leaving `stay`."""

from __future__ import annotations

from itertools import product as combinations

import numpy as np

from reach.checker.arithmetic.intervals import Array
from reach.checker.arithmetic.scope import variables
from reach.checker.cells.cover import Cover
from reach.checker.cells.proof import Cells, chunked
from reach.checker.cells.subdivision import Pieces, confirm
from reach.checker.frames.rewriting import constants, product, rewritten
from reach.checker.step.system import System, negation
from reach.checker.work import OnCount, require
from reach.model.expr import TRUE, Expr, var
from reach.runs.frames import Framed


class Frames:
    def __init__(self, system: System, certificate: Framed) -> None:
        self.system, self.frame, self.grid = system, certificate.frame, certificate.grid

    def confirm_proof(self, steps: int | None, progress: OnCount) -> str:
        problem, frame = self.system.problem, self.frame
        require(problem.reach is None, "a closed set brings no trajectory to a goal")
        require(steps is None, "the proof states a bound on the steps, but the problem has no goal")
        require(not frame.trap, "a trap is no proof")
        late = problem.stay_from is not None and frame.stages > problem.stay_from
        require(not late, f"the last stage, {frame.stages}, comes after step {problem.stay_from}")
        modes = np.array(list(combinations(*(variable.initial for variable in problem.discrete))), float).T
        lo, hi = np.array([v.initial for v in problem.state], float).T[:, :, None].repeat(modes.shape[1], 2)
        count = self._confirm((lo, hi, modes), problem.where or TRUE, True, progress)
        where = "" if frame.is_identity else " in a fitted frame"
        inside = f", and is in the set of 'stay' from step {frame.stages:,} on" if problem.stay else ""
        return f"{count:,} cells{where} hold every trajectory, which is never bad{inside}"

    def confirm_trap(self, state: tuple[Array, Array, Array], progress: OnCount) -> int:
        """No trajectory from `state` is inside `stay` for more steps in a row than the last stage."""
        require(self.frame.trap and self.system.problem.stay is not None, "the cells are no trap")
        return self._confirm(state, TRUE, False, progress)

    def _confirm(
        self, starts: tuple[Array, Array, Array], where: Expr, tolerant: bool, progress: OnCount
    ) -> int:
        """The cells hold the states of these boxes (lo, hi, modes) that meet `where`, and all that follow."""
        system, frame, (lo, hi, modes) = self.system, self.frame, starts
        cells = Cells(System(rewritten(system.problem, frame), tolerant), self.grid)
        y = product(constants(frame), [*map(var, system.state_names)])
        stage = np.zeros((1 if frame.counter(system.problem) else 0, modes.shape[1]))

        def confirm_start(cover: Cover) -> None:
            def covered(pieces: Pieces) -> Array:
                scope = system.scope(variables(pieces.lo, pieces.hi), modes[:, pieces.owner], symbols=len(lo))
                staged, times = np.vstack([modes, stage])[:, pieces.owner], np.zeros(len(pieces.owner), int)
                return cover.covers([*map(scope, y)], staged, times) | scope.holds(negation(where))

            def explain(owner: int, place: str) -> str:
                return f"a first state is bad or undefined, or is in no cell of stage 0, {place}"

            confirm(system, Pieces.of(np.arange(modes.shape[1]), lo, hi), chunked(covered), explain)

        return cells.confirm_closed(confirm_start, progress)
