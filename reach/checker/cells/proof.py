"""The three certificates made of labelled cells: ranks, an invariant, and a trap."""

from __future__ import annotations

from collections.abc import Callable
from itertools import product

import numpy as np

from reach.checker.arithmetic.intervals import Array
from reach.checker.arithmetic.scope import variables
from reach.checker.cells.closure import Closure
from reach.checker.cells.cover import Cover
from reach.checker.cells.subdivision import Pieces, confirm
from reach.checker.cells.tiling import FORBIDDEN, LabelIndex, Tiling
from reach.checker.step.system import System, negation
from reach.checker.work import Progress, in_chunks, require
from reach.model.expr import FALSE, TRUE, Expr, apply

_CHUNK = 1 << 14


def confirm_ranks(system: System, tiling: Tiling, steps: int | None, progress: Progress) -> str:
    """Every step lowers the rank, rank 0 is all goal, and the initial ranks are at most `steps`."""
    within = system.problem.within
    require(steps is not None and steps >= 0, "the proof states no bound on the steps to the goal")
    assert steps is not None
    require(within is None or steps <= within, f"the bound of {steps} steps is past the horizon of {within}")
    labels, labelled = _labels(tiling)
    # A truth value is at most TRUE wherever it is defined.
    needed = apply("and", negation(system.bad), apply("le", system.goal, TRUE))
    cover = Cover(system, LabelIndex(tiling, labels), needed, system.goal, system.goal)
    _confirm_start(cover, min(steps, FORBIDDEN - 1), f"the goal or a cell of rank {steps} or less")
    stopped = (labels == 0) | ~_in_mode(system, tiling, negation(system.end))
    _confirm_cells(system, tiling, labelled & stopped, system.goal, "takes no step, but is not in the goal")
    explain = _about(system, tiling, "has rank {label}, but a step is not safely to the goal or a lower rank")
    Closure(cover, labels - 1, system.goal, True).confirm(labelled & ~stopped, explain, progress)
    return f"the ranks of {labelled.sum():,} cells bring every run to the goal within {steps:,} steps"


def confirm_invariant(system: System, tiling: Tiling, steps: int | None, progress: Progress) -> str:
    """The state at step t is in a cell whose time is at most t, and no step from such a cell is bad."""
    require(steps is None, "the proof states a bound on the steps, but the problem has no goal")
    within = system.problem.within
    labels, labelled = _labels(tiling)
    moving = labelled & ~_in_mode(system, tiling, system.end)
    if within is None:
        labels[labelled] = 0  # Without a horizon the times say nothing more, and equal labels merge.
    else:
        moving &= labels < min(within, FORBIDDEN)
    cover = Cover(system, LabelIndex(tiling, labels), negation(system.bad), FALSE, FALSE)
    _confirm_start(cover, 0, "a cell of time 0")
    explain = _about(system, tiling, "is in the invariant, but a step is bad or leaves it")
    Closure(cover, np.minimum(labels, FORBIDDEN - 2) + 1, FALSE, True).confirm(moving, explain, progress)
    return f"an invariant of {labelled.sum():,} cells holds every run and no run is bad"


def confirm_trap(
    system: System, tiling: Tiling, state: tuple[Array, Array, Array], progress: Progress
) -> int:
    """From the box `state` (lo, hi, mode), no run gets to the goal. Returns the trap's number of cells."""
    labels, labelled = _labels(tiling)
    trap = labelled & (labels == 0)
    short = negation(system.goal)
    # A run that turns bad, ends or leaves the domain short of the goal breaks the property as well.
    inside = apply("or", system.bad, apply("and", system.end, short))
    index = LabelIndex(tiling, np.where(trap, 0, FORBIDDEN))
    cover = Cover(system, index, TRUE, inside, apply("or", system.bad, short))
    lo, hi, mode = state
    require(cover.covers(variables(lo, hi), mode, np.zeros(1, int)), "the witness does not end in the trap")
    _confirm_cells(system, tiling, trap, apply("or", short, system.bad), "is in the trap, but meets the goal")
    explain = _about(system, tiling, "is in the trap, but a step leaves it")
    moving = trap & ~_in_mode(system, tiling, system.end)
    Closure(cover, np.zeros_like(labels), system.bad, False).confirm(moving, explain, progress)
    return int(trap.sum())


def _labels(tiling: Tiling) -> tuple[Array, Array]:
    grid = tiling.grid
    labelled = (grid.child < 0) & (grid.labels >= 0) & (grid.labels < FORBIDDEN)
    return np.where(labelled, grid.labels, FORBIDDEN), labelled


def _in_mode(system: System, tiling: Tiling, condition: Expr) -> Array:
    """For each node, whether a condition on the mode alone is certain."""
    modes = tiling.grid.modes.T
    return np.broadcast_to(system.scope([], modes).holds(condition), modes.shape[1])[tiling.tree]


def _confirm_start(cover: Cover, limit: int, where: str) -> None:
    system, problem = cover.system, cover.system.problem
    modes = np.array(list(product(*(variable.initial for variable in problem.discrete))), float).T
    lo, hi = np.array([v.initial for v in problem.state], float).T[:, :, None].repeat(modes.shape[1], 2)

    def covered(pieces: Pieces) -> Array:
        limits = np.full(len(pieces.owner), limit)
        return cover.covers(variables(pieces.lo, pieces.hi), modes[:, pieces.owner], limits)

    def explain(owner: int, place: str) -> str:
        mode = _mode(system, modes[:, owner])
        return f"an initial state is bad or undefined, or is not in {where}, {place}{mode}"

    confirm(system, Pieces.of(np.arange(modes.shape[1]), lo, hi), _chunked(covered), explain)


def _confirm_cells(system: System, tiling: Tiling, marked: Array, condition: Expr, complaint: str) -> None:
    def holds(pieces: Pieces) -> Array:
        modes = tiling.grid.modes[tiling.tree[pieces.owner]].T
        scope = system.scope(variables(pieces.lo, pieces.hi), modes, symbols=len(pieces.lo))
        return np.broadcast_to(scope.holds(condition), len(pieces.owner))

    cells = np.flatnonzero(marked)
    pieces = Pieces.of(cells, tiling.lo[:, cells], tiling.hi[:, cells])
    confirm(system, pieces, _chunked(holds), _about(system, tiling, complaint))


def _chunked(test: Callable[[Pieces], Array]) -> Callable[[Pieces, int], Array]:
    return lambda pieces, _: np.hstack(in_chunks(lambda at: test(pieces.take(at)), len(pieces.owner), _CHUNK))


def _about(system: System, tiling: Tiling, complaint: str) -> Callable[[int, str], str]:
    def explain(cell: int, place: str) -> str:
        mode = _mode(system, tiling.grid.modes[tiling.tree[cell]])
        return f"cell {cell} {complaint.format(label=tiling.grid.labels[cell])} {place}{mode}"

    return explain


def _mode(system: System, mode: Array) -> str:
    return "".join(f", {v.name} = {x:.0f}" for v, x in zip(system.problem.discrete, mode, strict=True))
