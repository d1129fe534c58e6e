"""The partition of the starts, and what is known of each of its cells."""

from __future__ import annotations

import itertools
import math

import numpy as np
from sortedcontainers import SortedList

from partition.arrays import Floats, Ids, Ints
from partition.tree import Partition
from reach.engine.flowpipes.subtrees import Visit, is_settled
from reach.model.problem import Problem
from reach.parallel.workers import grown
from reach.runs.pipes import Pipes
from reach.runs.run import NO_LABEL, Share

Waiting = tuple[float, int]
"""Minus the volume of a cell that needs a pipe, times its promise; and its id."""

_NODE = np.dtype(
    [
        ("label", np.int32), ("broken", np.int32), ("promise", np.float32),
        ("effort", np.uint8), ("whole", bool), ("empty", bool),
    ]
)  # fmt: skip
_ROUNDED_DOWN = 1 - 2.0**-36


def partition_of(pipes: Pipes, problem: Problem) -> Partition:
    """The boxes of a certificate's nodes. Raises a PartitionError unless its cuts tile the initial box."""
    lower, upper = np.array([variable.initial for variable in problem.state]).T
    return Partition.from_arrays(lower, upper, pipes.roots, pipes.child, pipes.axis, pipes.cut)


class Starts:
    """A cell is settled, waiting for its pipe, or stuck. The halves of a cell inherit all that is known of
    it."""

    def __init__(self, problem: Problem, earlier: Pipes | None) -> None:
        lower, upper = np.array([variable.initial for variable in problem.state]).T
        modes = list(itertools.product(*(variable.initial for variable in problem.discrete)))
        self.modes = earlier.modes if earlier else np.array(modes, np.int64).reshape(len(modes), -1)
        self.partition = partition_of(earlier, problem) if earlier else Partition(lower, upper, len(modes))
        self.nodes = np.zeros(self.partition.node_count, _NODE)
        self.nodes["label"], self.nodes["broken"] = (
            (earlier.labels, earlier.broken) if earlier else (NO_LABEL, NO_LABEL)
        )
        self.nodes["effort"], self.nodes["whole"] = earlier.efforts if earlier else 0, problem.where is None
        self.nodes["promise"] = 1
        self.waiting: SortedList = SortedList()
        self.stuck: list[int] = []
        self._wide = upper > lower
        self.reopen(math.inf)

    def volumes(self, ids: Ids) -> np.ndarray:
        """Each node's share of all the starts."""
        grid, wide = self.partition, self._wide
        sides = (grid.upper[ids] - grid.lower[ids])[:, wide] / (grid.domain_upper - grid.domain_lower)[wide]
        return sides.prod(axis=1) / len(self.modes)

    def cell(self, id: int) -> tuple[Floats, Floats, Ints, int]:
        """Its corners, its mode and its effort."""
        grid = self.partition
        return (
            grid.lower[id].copy(),
            grid.upper[id].copy(),
            self.modes[grid.tree[id]],
            int(self.nodes["effort"][id]),
        )

    def reopen(self, target: float) -> None:
        """Let every cell wait that is not known to be over by this step."""
        cells = self.partition.cells()
        label, broken = self.nodes["label"][cells], self.nodes["broken"][cells]
        self.waiting.clear()
        self.stuck.clear()
        self._wait(cells[(broken == NO_LABEL) & ((label == NO_LABEL) | (label > target))])

    def _wait(self, ids: Ids) -> None:
        turns = -self.volumes(ids) * self.nodes["promise"][ids]
        self.waiting.update(zip(turns.tolist(), ids.tolist(), strict=True))

    def split(self, ids: Ids, axes: Ids | None = None, cuts: np.ndarray | None = None) -> Ids:
        halves = self.partition.split(ids, axes, cuts)
        self.nodes = grown(self.nodes, self.partition.node_count, 0)
        self.nodes[halves] = self.nodes[ids, None]
        return halves

    def graft(self, entries: list[Waiting], subtrees: list[list[Visit]]) -> list[list[int]]:
        """Take in the subtrees of some waiting cells. Returns the id of each node of each."""
        ids, done = [[id] for _, id in entries], [0] * len(entries)
        for entry in itertools.compress(entries, subtrees):
            self.waiting.remove(entry)
        # One level of all the subtrees at a time.
        while level := [(k, x) for k, visits in enumerate(subtrees) for x in visits[done[k] : len(ids[k])]]:
            for k, visit in level:
                self._note(ids[k][visit.node], visit)
                done[k] += 1
            if halved := [(k, ids[k][x.node], x.axis, x.cut) for k, x in level if x.axis >= 0]:
                owners, *cuts = map(np.array, zip(*halved, strict=True))
                for k, halves in zip(owners.tolist(), self.split(*cuts).tolist(), strict=True):
                    ids[k] += halves
        left = [id for own, count in zip(ids, done, strict=True) if count for id in own[count:]]
        self._wait(np.array(left, np.int32))
        return ids

    def _note(self, id: int, visit: Visit) -> None:
        node, pipe = self.nodes[id], visit.pipe
        node["effort"], node["whole"], node["promise"] = visit.effort, pipe.whole, visit.promise
        if pipe.keeps:
            node["label"], node["empty"] = pipe.step, not pipe.fates and not pipe.whole
        elif pipe.breaks:
            node["broken"] = pipe.step
        if visit.axis < 0 and not is_settled(pipe):
            self.stuck.append(id)

    @property
    def open(self) -> Ids:
        """The cells with no proof."""
        cells = self.partition.cells()
        return cells[self.nodes["label"][cells] == NO_LABEL]

    @property
    def steps(self) -> int:
        return int(self.nodes["label"][self.partition.cells()].max())

    def share(self) -> Share:
        """A cell that is partly outside `where` counts toward all the starts, and toward neither share."""
        cells = self.partition.cells()
        nodes, volumes = self.nodes[cells], self.volumes(cells)
        total = volumes[~nodes["empty"]].sum()
        known = (volumes[nodes["whole"] & (nodes[name] != NO_LABEL)].sum() for name in ("label", "broken"))
        return Share(*(float(part / total * _ROUNDED_DOWN) if part else 0.0 for part in known))

    def certificate(self, havens: Floats) -> Pipes:
        grid = self.partition
        label, broken, effort = (
            self.nodes[name][: grid.node_count].copy() for name in ("label", "broken", "effort")
        )
        blocking = (grid.child < 0) & (label == NO_LABEL) & (broken == NO_LABEL)
        trees = self.modes, grid.roots.copy(), grid.child.copy(), grid.axis.copy(), grid.cut.copy()
        return Pipes(*trees, label, broken, effort, blocking, havens)
