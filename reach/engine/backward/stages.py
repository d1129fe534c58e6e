"""The modes in the order in which a backward sweep takes them."""

from graphlib import TopologicalSorter

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from partition import Partition
from partition.arrays import Ids
from reach.engine.actions.native import NativeVerifier
from reach.engine.budget import Stopped
from reach.engine.method import Task
from reach.engine.step.modes import Modes
from reach.engine.step.stepper import Stepper
from reach.model.simulator import initial_modes

OTHER_METHOD = "Use --method auto."


class Ground:
    """What all the sweeps of a problem share: every mode that some branch leads to, in stages.

    Steps from a stage stay in it or lead to an earlier one.
    """

    def __init__(self, task: Task) -> None:
        problem, self.budget, self.workers = task.problem, task.budget, task.workers
        self.domain = np.array([(v.lower, v.upper) for v in problem.state], np.float64).T.copy()
        self.initial_box = np.array([v.initial for v in problem.state], np.float64).T
        self.every_action = np.min_scalar_type(2**problem.action_count - 1).type(2**problem.action_count - 1)
        # With no cells, the stepper is small enough to send to a cluster at every level.
        self.stepper = Stepper(problem, Partition(self.domain[0], self.domain[1], 0), task.options.max_modes)
        if not self.stepper.modes.fixed:
            raise Stopped("a backward sweep needs the next mode to follow from discrete values", OTHER_METHOD)
        choosing = problem.action_count > 1
        self.verifier = NativeVerifier(problem, task.options.exact_depth) if choosing else None
        modes, rows = self.stepper.modes, initial_modes(problem)
        ids = modes.add(rows)
        while len(ids := np.unique(ids[modes.in_domain[ids] & (modes.tree[ids] < 0)])):
            modes.plant(ids)
            ids = modes.target[modes.tree[ids[~modes.ends[ids]]]].ravel()
        self.initial_trees, self.stages = modes.trees_of(rows), _stages(modes)
        if (self.initial_trees < 0).any():
            raise Stopped("the property is undefined in an initial mode", OTHER_METHOD)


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
