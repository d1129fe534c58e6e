"""What the cell graph says of the property: it is proved, or these cells stand in the way."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Bools, Floats, Ids
from reach.bounds.affine import Bounds, Boxes
from reach.engine.space.graph import Graph
from reach.engine.space.passes import Mark
from reach.engine.space.space import Space
from reach.engine.step.stepper import FAILS

_FEW_CELLS = 80_000


@dataclass(frozen=True)
class Survey:
    starts: Ids
    """The initial cells that are not settled."""
    bad_starts: Ids
    """The initial cells in which a run may start in the bad set."""
    marks: NDArray[np.uint8]
    """By node."""
    unsettled: Ids
    """Reachable, and able to fail or, where a goal must be reached, to cycle."""
    failing: Ids
    """The cells from which the very next step may fail."""
    doomed: Ids
    """Reachable, and on a path to a failure."""
    cyclic: Ids
    """Reachable, and on a cycle that keeps runs from the goal."""
    explored: int

    @property
    def proved(self) -> bool:
        return not (len(self.bad_starts) or len(self.doomed) or len(self.cyclic))

    @property
    def blocking(self) -> Ids:
        marked = np.zeros(len(self.marks), np.bool_)
        marked[self.bad_starts] = marked[self.doomed] = marked[self.cyclic] = True
        return np.flatnonzero(marked).astype(np.int32)


def survey(graph: Graph, likely: Ids) -> Survey:
    """Explore from the initial cells, and settle every cell that can be.

    A search meets new cells a layer at a time. If the `likely` ones are few, one batch of all is faster.
    """
    space, problem = graph.space, graph.space.problem
    if problem.reach is None:
        graph.skip_settled()
    starts, bad_starts = starting_cells(space)
    if len(likely) < _FEW_CELLS:
        graph.expand(graph.unsettled(likely))
    explored = graph.explore(starts)
    marks = graph.classify(explored)
    unsettled, starts = graph.unsettled(explored), graph.unsettled(starts)
    failing = unsettled[graph.flags[unsettled] & FAILS != 0]
    doomed = unsettled[marks[unsettled] & Mark.FAILURE != 0]
    if problem.reach is None and problem.within is not None:
        earliest = graph.distances_from(starts)[0]
        failing = failing[earliest[failing] < problem.within]
        left = graph.distances_to(failing, doomed)[doomed]
        doomed = doomed[(left >= 0) & (earliest[doomed] + left < problem.within)]
        if not len(doomed) and not len(bad_starts):
            in_time = unsettled[earliest[unsettled] <= problem.within]
            space.labels[in_time] = earliest[in_time]
    cyclic = unsettled[marks[unsettled] & Mark.ON_CYCLE != 0] if problem.reach is not None else unsettled[:0]
    return Survey(starts, bad_starts, marks, unsettled, failing, doomed, cyclic, len(explored))


def starting_cells(space: Space) -> tuple[Ids, Ids]:
    """The cells that the initial states outside the goal need, and those whose initial states may be bad."""
    cells, (lower, upper) = space.initial_cells(), space.initial_box
    trees = space.initial_trees
    whole = Boxes(lower[None].copy(), upper[None].copy(), np.zeros(len(trees), np.int32))
    may = space.stepper.tests(whole, space.modes.values(trees)).upper
    if (may[:, 0] == 0).all() and (may[:, 1] <= starts_anywhere(space)).all():
        return cells, cells[:0]
    tests = space.stepper.tests(Boxes.of(*initial_parts(space, cells)), space.boxes(cells)[1])
    return cells[tests.lower[:, 1] != 1], cells[may_be_bad(tests)]


def may_be_bad(tests: Bounds) -> Bools:
    """Whether each box may hold a state that is bad, or at which the property is undefined."""
    return (tests.upper[:, 0] != 0) | np.isnan(tests.upper[:, 1])


def initial_parts(space: Space, cells: Ids) -> tuple[Floats, Floats]:
    """The cells, cut down to the initial box."""
    partition, (lower, upper) = space.partition, space.initial_box
    return np.maximum(partition.lower[cells], lower), np.minimum(partition.upper[cells], upper)


def starts_anywhere(space: Space) -> bool:
    """Whether every state of the domain is initial."""
    problem = space.problem
    whole = problem.where is None and all(v.initial == (v.lower, v.upper) for v in problem.state)
    return whole and all(len(set(v.initial)) == v.upper - v.lower + 1 for v in problem.discrete)
