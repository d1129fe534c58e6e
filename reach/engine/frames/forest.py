"""From hulls to a certificate's grid: a tree for each stage and mode, in which each hull is a cell."""

from __future__ import annotations

import numpy as np

from partition.arrays import Ids
from reach.engine.frames.hulls import Insets, boxes_of
from reach.engine.space.space import Space
from reach.runs.run import NO_LABEL, Grid

_NODES = ("child", "axis", "cut", "actions", "labels")


def forest(space: Space, layers: list[tuple[Ids, Insets]], counted: bool) -> Grid:
    """A hull's label is its stage. If `counted`, so is the last value of its mode."""
    partition, planted = space.partition, space.modes.planted()
    parent = np.full(partition.node_count, -1, np.int32)
    inner = np.flatnonzero(partition.child >= 0)
    parent[partition.child[inner]] = parent[partition.child[inner] + 1] = inner
    stages, modes, roots, first = [], [], [], 0
    for stage, (cells, insets) in enumerate(layers):
        trees = np.unique(partition.tree[cells])
        nodes = _paths(space, parent, cells, trees)
        stages.append(arrays := _with_hulls(space, nodes, cells, insets, stage))
        arrays["child"][arrays["child"] >= 0] += first
        roots.append(first + np.searchsorted(nodes, partition.roots[trees]))
        modes.append(np.column_stack([planted[trees], np.full((len(trees), int(counted)), stage)]))
        first += len(arrays["child"])
        space.budget.check_memory(18 * first)
    joined = {name: np.concatenate([arrays.pop(name) for arrays in stages]) for name in _NODES}
    all_roots = np.concatenate(roots).astype(np.int32)
    return Grid(np.concatenate(modes), all_roots, **joined, blocking=np.zeros(first, np.bool_))


def _paths(space: Space, parent: Ids, cells: Ids, trees: Ids) -> Ids:
    """The cells, the nodes above them and both halves of those, ascending."""
    kept, level = np.zeros(len(parent), np.bool_), cells
    kept[space.partition.roots[trees]] = True
    while len(level := level[~kept[level]]):
        level = np.unique(parent[level])
        kept[space.partition.child[level]] = kept[space.partition.child[level] + 1] = True
    return np.flatnonzero(kept).astype(np.int32)


def _with_hulls(space: Space, nodes: Ids, cells: Ids, insets: Insets, label: int) -> dict[str, np.ndarray]:
    """The arrays of those nodes, with each cell cut down to its hull, one face at a time."""
    partition, count = space.partition, len(nodes)
    hull, box = boxes_of(partition, cells, insets), (partition.lower[cells], partition.upper[cells])
    size = count + 2 * sum(int((inner != outer).sum()) for inner, outer in zip(hull, box, strict=True))
    child, axis, cut = np.full(size, -1, np.int32), np.zeros(size, np.int8), np.zeros(size)
    actions, labels = np.empty(size, space.actions.dtype), np.full(size, NO_LABEL, np.int32)
    places = np.searchsorted(nodes, partition.child[nodes]).clip(max=count - 1)
    child[:count] = np.where(nodes[places] == partition.child[nodes], places, -1)
    axis[:count], cut[:count], actions[:count] = (
        partition.axis[nodes],
        partition.cut[nodes],
        space.actions[nodes],
    )
    leaf = np.searchsorted(nodes, cells)
    for side in range(2):
        for d in range(partition.dims):
            rows = np.flatnonzero(hull[side][:, d] != box[side][:, d])
            halves, cuts = count + 2 * np.arange(len(rows)), leaf[rows]
            child[cuts], axis[cuts], cut[cuts] = halves, d, hull[side][rows, d]
            actions[halves] = actions[halves + 1] = actions[cuts]
            leaf[rows], count = halves + 1 - side, count + 2 * len(rows)
    labels[leaf] = label
    return dict(zip(_NODES, (child, axis, cut, actions, labels), strict=True))
