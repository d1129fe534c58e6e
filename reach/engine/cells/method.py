"""The cell graph as a method: split cells until the property is decided, then tighten the step bound."""

from collections.abc import Generator

from partition.arrays import Ids
from reach.engine.budget import Stopped
from reach.engine.cells.diagnosis import find_obstacle
from reach.engine.cells.prove import prove
from reach.engine.cells.refinement import Refinement
from reach.engine.cells.tighten import step_bound, tighten
from reach.engine.method import Method, Standing, Task
from reach.engine.space.space import starting_space
from reach.engine.space.survey import starting_cells
from reach.runs.run import Grid, Obstacle, Witness


class Cells(Method):
    kind = Grid.kind

    def start(self, task: Task) -> None:
        self._space = starting_space(task.problem, task.options, task.workers, task.budget)
        self._task, self._state, self._holds = task, Refinement(task, self._space), False
        self._rounds = self._all_rounds(
            task.chosen_cells(self._space.partition) if len(task.options.split) else None
        )

    def advance(self) -> Witness | bool:
        try:
            next(self._rounds)
        except StopIteration as end:
            self._state.count_round()
            return end.value or True
        return False

    def progress(self) -> Standing:
        state, space = self._state, self._space
        sizes = state.counters["work"], len(space.partition), len(state.blocking), state.counters["round"]
        return Standing(*sizes, self._holds, state.steps, space.sound, state.cycles, state.counted)

    def checkpoint(self) -> Grid:
        state = self._state
        return self._space.grid(state.blocking if state.restart is None else state.restart)

    def obstacle(self, stop: Stopped) -> Obstacle:
        return find_obstacle(self._space, self._state.blocking, stop)

    def close(self) -> None:
        self._rounds.close()
        self._state.graph.clear()
        if self._holds and self._task.problem.reach is not None:  # A round may have been cut short.
            self._state.steps = step_bound(self._space, starting_cells(self._space)[0])

    def _all_rounds(self, chosen: Ids | None) -> Generator[None, None, Witness | None]:
        task, state = self._task, self._state
        if chosen is not None:
            state.counters |= {"proof_cells": 0, "paused": 0}
            state.splitter.split(chosen, self._space.partition.dims)
        if witness := (yield from prove(state)):
            return witness
        self._holds = True
        if task.problem.reach is not None and (witness := (yield from tighten(state))):
            return witness
        state.blocking = state.blocking[:0]
        if task.problem.reach is None and task.tighten:
            return task.witnesses.closest_under_proof(state.counters["work"])
        return None
