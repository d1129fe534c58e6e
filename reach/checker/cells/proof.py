"""The three certificates made of labelled cells: ranks, an invariant, and a trap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np

from reach.checker.arithmetic.intervals import Array
from reach.checker.arithmetic.scope import variables
from reach.checker.cells.closure import Closure
from reach.checker.cells.cover import Cover
from reach.checker.cells.subdivision import Pieces, confirm
from reach.checker.cells.tiling import FORBIDDEN, LabelIndex, Tiling
from reach.checker.step.system import System, negation
from reach.checker.work import OnCount, in_chunks, require
from reach.model.expr import FALSE, TRUE, Expr, apply
from reach.model.problem import ELAPSED, Problem
from reach.runs.cells import Grid

_CHUNK = 1 << 14


class Cells:
    """A grid, confirmed to tile the domain, as evidence about a system."""

    def __init__(self, system: System, grid: Grid) -> None:
        _require_plain(system.problem)
        self.system, self.tiling = system, Tiling(system.problem, grid)
        require(len(grid.labels) == len(grid.child), "the grid's arrays do not fit")
        self.grid = grid
        self.labelled = (grid.child < 0) & (grid.labels >= 0) & (grid.labels < FORBIDDEN)
        self.labels = np.where(self.labelled, grid.labels, FORBIDDEN)

    def confirm_proof(self, steps: int | None, progress: OnCount) -> str:
        return (self._ranks if self.system.problem.reach else self._invariant)(steps, progress)

    def _ranks(self, steps: int | None, progress: OnCount) -> str:
        """Every step lowers the rank, rank 0 is all goal, and the initial ranks are at most `steps`."""
        system, labels, labelled = self.system, self.labels, self.labelled
        within = system.problem.within
        require(steps is not None and steps >= 0, "the proof states no bound on the steps to the goal")
        assert steps is not None
        in_time = within is None or steps <= within
        require(in_time, f"the bound of {steps} steps is past the horizon of {within}")
        # A truth value is at most TRUE wherever it is defined.
        needed = apply("and", negation(system.bad), apply("le", system.goal, TRUE))
        cover = Cover(system, LabelIndex(self.tiling, labels), needed, system.goal, system.goal)
        _confirm_start(cover, min(steps, FORBIDDEN - 1), f"the goal or a cell of rank {steps} or less")
        stopped = (labels == 0) | ~self._in_mode(negation(system.end))
        self._confirm_cells(labelled & stopped, system.goal, "takes no step, but is not in the goal")
        explain = self._about("has rank {label}, but a step is not safely to the goal or a lower rank")
        Closure(cover, labels - 1, system.goal, True).confirm(labelled & ~stopped, explain, progress)
        return (
            f"the ranks of {labelled.sum():,} cells bring every trajectory to the goal within {steps:,} steps"
        )

    def _invariant(self, steps: int | None, progress: OnCount) -> str:
        require(steps is None, "the proof states a bound on the steps, but the problem has no goal")
        count = self.confirm_closed(lambda cover: _confirm_start(cover, 0, "a cell of time 0"), progress)
        return f"an invariant of {count:,} cells holds every trajectory and no trajectory is bad"

    def confirm_closed(self, confirm_start: Callable[[Cover], None], progress: OnCount) -> int:
        """The state at step t is in a cell whose time is at most t, and no step from such a cell is bad.

        `confirm_start` shows that for step 0. Returns the number of cells that have a time.
        """
        system, labels, labelled = self.system, self.labels, self.labelled
        within = system.problem.within
        moving = labelled & ~self._in_mode(system.end)
        if within is None:
            # Without a horizon the times say nothing more, and equal labels merge.
            labels = np.where(labelled, 0, FORBIDDEN).astype(labels.dtype)
        else:
            moving &= labels < min(within, FORBIDDEN)
        cover = Cover(system, LabelIndex(self.tiling, labels), negation(system.bad), FALSE, FALSE)
        confirm_start(cover)
        explain = self._about("is in the invariant, but a step is bad or leaves it")
        Closure(cover, np.minimum(labels, FORBIDDEN - 2) + 1, FALSE, True).confirm(moving, explain, progress)
        return int(labelled.sum())

    def confirm_trap(self, state: tuple[Array, Array, Array], progress: OnCount) -> int:
        """From the box `state` (lo, hi, mode), no trajectory gets to the goal. Returns the trap's cells."""
        system, labels, labelled = self.system, self.labels, self.labelled
        trap = labelled & (labels == 0)
        short = negation(system.goal)
        # A run that turns bad, ends or leaves the domain short of the goal breaks the property as well.
        inside = apply("or", system.bad, apply("and", system.end, short))
        index = LabelIndex(self.tiling, np.where(trap, 0, FORBIDDEN))
        cover = Cover(system, index, TRUE, inside, apply("or", system.bad, short))
        lo, hi, mode = state
        caught = cover.covers(variables(lo, hi), mode, np.zeros(1, int))
        require(caught, "the witness does not end in the trap")
        self._confirm_cells(trap, apply("or", short, system.bad), "is in the trap, but meets the goal")
        explain = self._about("is in the trap, but a step leaves it")
        moving = trap & ~self._in_mode(system.end)
        Closure(cover, np.zeros_like(labels), system.bad, False).confirm(moving, explain, progress)
        return int(trap.sum())

    def _in_mode(self, condition: Expr) -> Array:
        """For each node, whether a condition on the mode alone is certain."""
        modes = self.tiling.grid.modes.T
        by_tree = np.broadcast_to(self.system.scope([], modes).holds(condition), modes.shape[1])
        return by_tree[self.tiling.tree]

    def _confirm_cells(self, marked: Array, condition: Expr, complaint: str) -> None:
        def holds(pieces: Pieces) -> Array:
            modes = self.tiling.grid.modes[self.tiling.tree[pieces.owner]].T
            scope = self.system.scope(variables(pieces.lo, pieces.hi), modes, symbols=len(pieces.lo))
            return np.broadcast_to(scope.holds(condition), len(pieces.owner))

        cells = np.flatnonzero(marked)
        pieces = Pieces.of(cells, self.tiling.lo[:, cells], self.tiling.hi[:, cells])
        confirm(self.system, pieces, chunked(holds), self._about(complaint))

    def _about(self, complaint: str) -> Callable[[int, str], str]:
        def explain(cell: int, place: str) -> str:
            mode = _mode(self.system, self.tiling.grid.modes[self.tiling.tree[cell]])
            return f"cell {cell} {complaint.format(label=self.grid.labels[cell])} {place}{mode}"

        return explain


def _require_plain(problem: Problem) -> None:
    """Nothing here reads these parts of a problem, so cells are no evidence about one that has them."""
    flow = [*problem.flow.derivatives, problem.flow.avoid or FALSE] if problem.flow else []
    parts = {
        "'stay'": problem.stay is not None,
        "an unbounded domain": not problem.is_bounded,
        'a disturbance that varies "always"': any(d.always for d in problem.disturbances),
        "a window that ends between samples": problem.past is not None,
        "the time between samples": any(ELAPSED in node.reads for node in flow),
    }
    for name, present in parts.items():
        require(not present, f"cells are no evidence about a problem with {name}")


def _confirm_start(cover: Cover, limit: int, where: str) -> None:
    system, problem = cover.system, cover.system.problem
    if problem.where is not None:
        needed, inside = (apply("or", negation(problem.where), part) for part in (cover.needed, cover.inside))
        cover = replace(cover, needed=needed, inside=inside)
    modes = np.array(list(product(*(variable.initial for variable in problem.discrete))), float).T
    lo, hi = np.array([v.initial for v in problem.state], float).T[:, :, None].repeat(modes.shape[1], 2)

    def covered(pieces: Pieces) -> Array:
        limits = np.full(len(pieces.owner), limit)
        return cover.covers(variables(pieces.lo, pieces.hi), modes[:, pieces.owner], limits)

    def explain(owner: int, place: str) -> str:
        mode = _mode(system, modes[:, owner])
        return f"an initial state is bad or undefined, or is not in {where}, {place}{mode}"

    confirm(system, Pieces.of(np.arange(modes.shape[1]), lo, hi), chunked(covered), explain)


def chunked(test: Callable[[Pieces], Array]) -> Callable[[Pieces, int], Array]:
    return lambda pieces, _: np.hstack(in_chunks(lambda at: test(pieces.take(at)), len(pieces.owner), _CHUNK))


def _mode(system: System, mode: Array) -> str:
    return "".join(f", {v.name} = {x:.0f}" for v, x in zip(system.problem.discrete, mode, strict=True))
