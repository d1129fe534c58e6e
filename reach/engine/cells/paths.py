"""The longest paths of a proved `reach`, along which a step bound is tightened."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from partition.arrays import Ids
from reach.engine.space import lists, passes
from reach.engine.space.graph import Graph


@dataclass(frozen=True)
class LongPaths:
    cells: Ids
    """The cells on paths from an initial cell that may take more steps than the target, ascending."""
    lengths: Ids
    """For each, the longest such path."""
    drops: Ids
    """For each, the most by which a step from it may lower the rank."""


def lower_ranks(graph: Graph, cells: Ids) -> None:
    """Bring the ranks of these cells up to date after splits. Other cells keep theirs, which still hold."""
    space = graph.space
    graph.expand(cells)
    ordered = _by_rank(space.labels, cells)
    unranked = graph.by_node(False)
    passes.lower_ranks(*graph.rows, graph.flags, ordered, space.labels, unranked)
    if unranked.any():  # A half's image can touch a cell that its parent's did not need.
        graph.classify(graph.explore(lists.marked(space.threads, unranked)))
        passes.lower_ranks(*graph.rows, graph.flags, ordered, space.labels, graph.by_node(False))


def long_paths(graph: Graph, starts: Ids, cells: Ids, target: int) -> LongPaths:
    """Follow the rows of `cells` from the starts, as long as a path may still exceed the target."""
    labels, ordered = graph.space.labels, _by_rank(graph.space.labels, cells)[::-1].copy()
    arrival, drops = graph.by_node(np.int32(-1)), np.zeros(len(cells), np.int32)
    arrival[starts] = 0
    passes.latest_arrivals(*graph.rows, ordered, labels, target, arrival, drops)
    lengths = arrival + labels[: len(arrival)]
    found = np.flatnonzero((lengths > target) & (arrival >= 0) & (lengths > arrival))
    arrival.fill(1)
    arrival.put(ordered, drops)
    return LongPaths(found.astype(np.int32), lengths.take(found), arrival.take(found))


def _by_rank(labels: Ids, cells: Ids) -> Ids:
    ranks, ordered = labels.take(cells), np.empty(len(cells), np.int32)
    top = int(ranks.max(initial=0))
    if top > len(labels) or ranks.min(initial=0) < -1:  # Only a saved run can hold such ranks.
        return cells[np.argsort(ranks, kind="stable")]
    passes.by_rank(ranks, cells, np.zeros(top + 3, np.int32), ordered)
    return ordered
