"""The modes in the order in which a backward sweep takes them."""

from __future__ import annotations

from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from partition import Partition
from partition.arrays import Ids
from reach.engine.actions.native import NativeVerifier
from reach.engine.space.space import Space
from reach.engine.step.modes import Modes
from reach.engine.step.stepper import Stepper
from reach.model.simulator import initial_modes


class Ground:
    """What all the sweeps of a problem share: every mode that some branch leads to, in stages.

    Steps from a stage stay in it or lead to an earlier one. The next mode must follow from discrete values.
    """

    def __init__(self, space: Space, max_modes: int, exact_depth: int) -> None:
        problem = space.problem
        # With no cells, the stepper is small enough to send to a cluster at every level.
        domain = Partition(space.partition.domain_lower, space.partition.domain_upper, trees=0)
        self.space, self.stepper = space, Stepper(problem, domain, max_modes)
        self.verifier = NativeVerifier(problem, exact_depth) if problem.action_count > 1 else None
        modes, rows = self.stepper.modes, initial_modes(problem)
        ids = modes.add(rows)
        while len(ids := np.unique(ids[modes.in_domain[ids] & (modes.tree[ids] < 0)])):
            modes.plant(ids)
            ids = modes.target[modes.tree[ids[~modes.ends[ids]]]].ravel()
        self.initial_trees, self.stages = modes.trees_of(rows), _stages(modes)


def _stages(modes: Modes) -> list[Ids]:
    """The strongly connected components of the modes, last first. Those of one height make one stage."""
    after = modes.tree[modes.target[: modes.trees]]
    after[modes.ends[modes.of_tree[: modes.trees]]] = -1
    before, after = np.nonzero(after >= 0)[0], after[after >= 0]
    steps = coo_array((np.ones(len(before), np.bool_), (before, after)), (modes.trees, modes.trees))
    count, component = connected_components(steps, connection="strong")
    order = TopologicalSorter[int](dict.fromkeys(range(count), ()))
    for first, second in np.unique([component[before], component[after]], axis=1).T.tolist():
        if first != second:
            order.add(first, second)
    order.prepare()
    stages = []
    while ready := order.get_ready():
        stages.append(np.flatnonzero(np.isin(component, ready)).astype(np.int32))
        order.done(*ready)
    return stages
