"""Tighten the step bound of a proved `reach`, by refining along the longest paths."""

from collections.abc import Generator

import numpy as np

from partition.arrays import Floats, Ids
from reach.engine.cells.refinement import Refinement
from reach.engine.options import allowed_steps
from reach.engine.space import lists, passes
from reach.engine.space.graph import Graph
from reach.engine.space.space import Space
from reach.engine.space.survey import starting_cells
from reach.runs.run import Witness

DEFAULT_GAP = 0.2
"""By default a bound is tightened to this gap, or until the partition has `_DEFAULT_CELLS` cells or
`_DEFAULT_GROWTH` times those of the first proof, whichever is more."""
_DEFAULT_CELLS = 250_000
_DEFAULT_GROWTH = 1.5


def tighten(state: Refinement) -> Generator[None, None, Witness | None]:
    """Yields in each round, until the bound meets its target. Returns a run that outlasts the horizon."""
    task, space, graph, witnesses = state.task, state.space, state.graph, state.task.witnesses
    if not task.tighten and task.problem.within is None:
        return None
    if not state.counters["proof_cells"]:
        cells = space.partition.cells()
        state.blocking = cells[space.labels[cells] > 0]
        witnesses.best = witnesses.best if witnesses.best and witnesses.best.outcome == "goal" else None
        state.counters |= {"proof_cells": len(cells), "next_search": 0, "blocking": 0}
    while True:
        starts = starting_cells(space)[0]
        if state.counters["paused"]:  # Its ranks were lowered already, and a second pass would change them.
            graph.expand(state.blocking)
        else:
            lower_ranks(graph, state.blocking)
        steps = state.steps = step_bound(space, starts)
        # The last search is the best steered. It is spared only where the default gap is met already.
        done = steps <= _target(state, steps)
        near = task.options.gap is None and steps <= allowed_steps(witnesses.best, DEFAULT_GAP)
        if (not done or (task.tighten and not near)) and state.search_is_due(len(state.blocking), done):
            if witness := state.searches.slowest(starts, max(state.effort // max(steps, 1), 64)):
                return witness
            state.pace_searches()
        if steps <= (target := _target(state, steps)):
            return None
        long, urgency = long_paths(graph, starts, state.blocking, target)
        earlier, state.blocking = state.blocking, long
        yield from state.pause(restart=earlier)
        keep = graph.by_node(False)
        keep[long] = True
        cells = state.splitter.largest(long, len(long) // 2 + 64, urgency)
        state.split(cells, state.repeats(cells, len(long)), keep)


def step_bound(space: Space, starts: Ids) -> int:
    return lists.greatest(space.threads, space.labels, starts)


def _target(state: Refinement, steps: int) -> int:
    """The step bound at which tightening is done."""
    task, gap = state.task, state.task.options.gap
    enough = max(_DEFAULT_CELLS, _DEFAULT_GROWTH * state.counters["proof_cells"])
    spent = not task.tighten or (gap is None and len(state.space.partition) >= enough)
    target = steps if spent else allowed_steps(task.witnesses.best, DEFAULT_GAP if gap is None else gap)
    return target if task.problem.within is None else min(target, task.problem.within)


def lower_ranks(graph: Graph, cells: Ids) -> None:
    """Bring the ranks of these cells up to date after splits. Other cells keep theirs, which still hold."""
    space = graph.space
    graph.expand(cells)
    ordered = _by_rank(space.labels, cells)
    unranked = graph.by_node(False)
    passes.lower_ranks(graph.rows, graph.flags, ordered, space.labels, unranked)
    if unranked.any():  # A half's image can touch a cell that its parent's did not need.
        graph.classify(graph.explore(lists.marked(space.threads, unranked)))
        passes.lower_ranks(graph.rows, graph.flags, ordered, space.labels, graph.by_node(False))


def long_paths(graph: Graph, starts: Ids, cells: Ids, target: int) -> tuple[Ids, Floats]:
    """The cells on paths from the starts, along the rows of `cells`, that may exceed the target, ascending.
    For each, the excess of its longest path, times the most by which a step from it may lower the rank."""
    labels, ordered = graph.space.labels, _by_rank(graph.space.labels, cells)[::-1].copy()
    arrival, drops = graph.by_node(np.int32(-1)), np.zeros(len(cells), np.int32)
    arrival[starts] = 0
    passes.latest_arrivals(graph.rows, ordered, labels, target, arrival, drops)
    lengths = arrival + labels[: len(arrival)]
    found = np.flatnonzero((lengths > target) & (arrival >= 0) & (lengths > arrival))
    arrival.fill(1)
    arrival.put(ordered, drops)
    excess = (lengths.take(found) - target).astype(np.float64)
    return found.astype(np.int32), excess * arrival.take(found).clip(1)


def _by_rank(labels: Ids, cells: Ids) -> Ids:
    ranks, ordered = labels.take(cells), np.empty(len(cells), np.int32)
    top = int(ranks.max(initial=0))
    if top > len(labels) or ranks.min(initial=0) < -1:  # Only a saved run can hold such ranks.
        return cells[np.argsort(ranks, kind="stable")]
    passes.by_rank(ranks, cells, np.zeros(top + 3, np.int32), ordered)
    return ordered
