"""Refine until every initial cell is settled, or there is a counterexample."""

from collections.abc import Generator
from dataclasses import replace

from partition.arrays import Ids
from reach.engine.cells.refinement import SMALL_ROUND, Refinement
from reach.engine.space import lists
from reach.engine.space.passes import Mark
from reach.engine.space.survey import Survey, starts_anywhere, survey
from reach.runs.run import Witness

_EDGES_PER_CELL = 32
"""How many edges cost as much as one cell."""


def prove(state: Refinement) -> Generator[None, None, Witness | None]:
    """Yields in each round, before it splits. Returns the counterexample, if there is one."""
    graph = state.graph
    while not (found := survey(graph, state.blocking)).proved:
        state.blocking = found.blocking
        if not state.counters["paused"]:  # Otherwise this survey found settled much that the round explored.
            state.counters["explored"] = found.explored
        found = replace(found, explored=state.counters["explored"])
        cells = _to_split(state, found)
        work = max(found.explored, graph.edge_count(found.unsettled) // _EDGES_PER_CELL)
        if state.search_is_due(work, last=not len(cells)):
            if witness := state.searches.refute(found, state.effort):
                return witness
            state.pace_searches()
        if len(found.doomed) and (witness := _climb_if_due(state)):
            return witness
        cycles = bool((found.marks[found.doomed] & Mark.ON_CYCLE).any())
        state.cycles = cycles and not state.task.budget.is_last_round(state.counters["round"])
        yield from state.pause()
        state.cycles = False
        keep = graph.by_node(state.task.problem.reach is not None)
        keep[found.unsettled] = True
        state.split(cells, _times(state, cells, found), keep)
    return None


def _to_split(state: Refinement, found: Survey) -> Ids:
    """The cells on cycles or on paths to a failure; and those before a cycle, which may be real and yet
    out of reach. A trap is left alone: no split would open it."""
    space, largest = state.space, state.splitter.largest
    marks, cyclic, chosen = found.marks, found.cyclic, state.graph.by_node(False)
    cyclic = cyclic[marks[cyclic] & (Mark.GOAL | Mark.FAILURE) != 0]
    chosen[found.bad_starts] = chosen[found.doomed] = chosen[cyclic] = True
    if len(found.cyclic) and not (starts_anywhere(space) and len(cyclic)):
        before = found.unsettled[~chosen[found.unsettled] & (marks[found.unsettled] & Mark.ON_CYCLE == 0)]
        chosen[largest(before, max(len(cyclic), len(before) // 2, SMALL_ROUND))] = True
    if state.task.problem.end is not None:  # Nothing goes on from these, so their size is of no account.
        ending = space.modes.ends[space.modes.of_tree[: space.modes.trees]]
        chosen[lists.cells_of(space.threads, space.partition, ending)] = False
        chosen[found.bad_starts] = True
    cells = lists.marked(space.threads, chosen)
    cells = largest(cells, len(cells))
    return cells if len(cells) or not len(found.cyclic) else largest(found.cyclic, 4096)


def _times(state: Refinement, cells: Ids, found: Survey) -> int | Ids:
    """How often to halve each of the cells."""
    if len(found.cyclic) or not len(cells):
        return state.repeats(cells, found.explored)
    new_cells = max(len(cells) * 7 // 10, found.explored // 4, SMALL_ROUND)
    if not (found.marks[cells] & Mark.ON_CYCLE).any():
        layers = state.graph.distances_from(found.starts)[0][cells].clip(0)
        return state.splitter.share_out(cells, layers, new_cells)
    # Round cycles every cell is soon reached, and whatever can hold runs back lies near the failure.
    layers = state.graph.distances_to(found.failing, found.doomed)[cells].clip(0)
    return state.splitter.share_out(cells, layers, new_cells, 1.0 + layers)


def _climb_if_due(state: Refinement) -> Witness | None:
    """A climb learns nothing from the cells and pays only when it is long, so it comes seldom."""
    work = state.counters["work"]
    if state.task.problem.avoid is None or work < state.counters["next_climb"]:
        return None
    state.counters["next_climb"] = 8 * work
    return state.task.witnesses.closest(3 * work)
