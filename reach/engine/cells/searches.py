"""Searches that the cell graph steers: for counterexamples between rounds, and for the slowest trajectory."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from partition import Images
from partition.arrays import Floats, Ids
from partition.descent import cover
from reach.engine.cells.beam import Findings, Guide, Style, beam_search
from reach.engine.space.graph import Graph
from reach.engine.space.passes import Mark
from reach.engine.space.survey import Survey, initial_parts
from reach.engine.witness import loops
from reach.engine.witness.witnesses import STEP_COST, Witnesses
from reach.model.problem import Problem
from reach.model.trajectory import Trajectory
from reach.runs.run import NO_LABEL, Witness

_NEWTON_COST = 4000
_REST_POINTS = 96
_CYCLES = 2
_LONGEST_SEARCH = 20_000


class Searches:
    def __init__(self, problem: Problem, graph: Graph, witnesses: Witnesses) -> None:
        self._problem, self._graph, self._space = problem, graph, graph.space
        self._witnesses, self._simulator = witnesses, witnesses.simulator
        self._spans = np.array([v.upper - v.lower or 1.0 for v in problem.state])
        self._zoomed = False

    def refute(self, survey: Survey, effort: int) -> Witness | None:
        """A confirmed counterexample that stays inside the cells that block the proof."""
        problem = self._problem
        if len(survey.bad_starts):
            starts = self._points_in(survey.bad_starts, 256, corners=True)
            found = self._search(starts, lambda cells, _: np.zeros(len(cells)), 1, 0)
            if witness := self._witnesses.first_breaking(found.failing):
                return witness
        if len(survey.doomed) and (witness := self._fail(survey, effort)):
            return witness
        if len(survey.cyclic) and problem.within is None:
            return self._rest(survey) or self._linger(survey, effort) or self._orbit(survey)
        if not len(survey.cyclic):
            return None
        first, self._zoomed = not self._zoomed, True
        return self._linger(survey, effort) or (self._witnesses.outlasting() if first else None)

    def slowest(self, starts: Ids, width: int) -> Witness | None:
        """Look for a longer run, steered by the ranks. Returns it if it outlasts the problem's horizon."""
        labels, within = self._space.labels, self._problem.within
        top = starts[_highest(labels.take(starts), 2 * width, self._random)]
        points = np.vstack([self._points_in(top, 2 * width, corners=True), self._points_near_best(2 * width)])
        horizon = int(labels[top].max(initial=0)) if within is None else within
        by_rank = _by_cell(labels)
        runs = self._search(points, by_rank, 4 * width, horizon, "apart").longest
        if runs and (self._simulator.is_disturbed or len(self._simulator.choices) > 1):
            points = np.vstack([points[: 2 * width], *[run.states[:1] for run in runs] * (width // 8)])
            runs = self._search(points, by_rank, width, horizon, "plain").longest + runs
        return self._witnesses.keep_longest(sorted(runs, key=lambda run: -run.steps))

    def _fail(self, survey: Survey, effort: int) -> Witness | None:
        """Steer toward the cells whose step may fail."""
        graph, problem = self._graph, self._problem
        promise = graph.by_node(np.float32(-np.inf))
        promise[survey.doomed], depth = 0, 50
        if (survey.marks[survey.doomed] & Mark.ON_CYCLE).any() or problem.end is None:
            distance = graph.distances_to(survey.failing, survey.doomed)[survey.doomed]
            promise[survey.doomed], depth = -distance, max(int(distance.max()), depth)
        starts = survey.starts[promise[survey.starts] > -np.inf]
        width = int(np.clip(effort // depth, 64, 2**17))
        horizon = min(max(4 * depth, effort // STEP_COST), _LONGEST_SEARCH)
        horizon = horizon if problem.within is None else min(problem.within, horizon)
        width = width if problem.end is not None else int(np.clip(effort // max(horizon, 1), 64, width))
        nearest = starts[promise[starts] == promise[starts].max(initial=-np.inf)]
        points = np.vstack([self._points_in(cells, width, corners=True) for cells in (starts, nearest)])
        found = self._search(points, _by_cell(promise), width, horizon)
        late = problem.reach is not None and found.steps == problem.within
        return self._witnesses.first_breaking(found.failing + found.longest * late)

    def _linger(self, survey: Survey, effort: int) -> Witness | None:
        """Steer toward cycles and stay on them: past the horizon, into a trap, or round a loop."""
        problem, marks, unsettled = self._problem, survey.marks, survey.unsettled
        trap = unsettled[marks[unsettled] & (Mark.GOAL | Mark.FAILURE) == 0]
        promise = self._graph.by_node(np.float32(-np.inf))
        distance = self._graph.distances_to(trap if len(trap) else survey.cyclic, unsettled)[unsettled]
        promise[unsettled] = np.where(distance >= 0, -distance, -distance.max() - 1)
        starts = survey.starts[np.argsort(-promise[survey.starts] + self._random.random(len(survey.starts)))]
        horizon = int(np.clip(effort // STEP_COST, 2 * distance.max() + 50, _LONGEST_SEARCH))
        if problem.within is not None and (problem.within <= _LONGEST_SEARCH or problem.within < horizon):
            horizon = problem.within
        width = int(np.clip(effort // max(horizon, 1), 64, 4096))
        points = self._points_in(starts[: max(len(starts) // 4, 2 * width)], 4 * width, corners=True)
        found = self._search(points, _by_cell(promise), width, horizon)
        witness = self._witnesses.first_breaking(found.failing)
        if witness is None and problem.within is None and found.steps == horizon and found.longest:
            witness = self._trapped(found.longest, trap) or self._recurring(found.longest[0])
        return witness or (
            self._witnesses.keep_longest(found.longest[:1]) if found.steps == horizon else None
        )

    def _trapped(self, runs: list[Trajectory], trap: Ids) -> Witness | None:
        space, inside = self._space, self._graph.by_node(False)
        inside[trap] = True
        for run in runs:
            entries = np.flatnonzero(inside[space.locate(run.states)])
            for last in entries[:3]:
                confirmed = self._witnesses.replayer.confirm(run.part(0, last))
                if confirmed is None:
                    continue
                tree = space.modes.trees_of(run.states[last : last + 1, space.partition.dims :])
                cells = cover(space.partition, Images.boxes(*(x[None] for x in confirmed.last)), tree)[1]
                if confirmed.witness.outcome == "open" and len(cells) and inside[cells].all():
                    space.labels[:] = NO_LABEL
                    space.labels[trap] = 0
                    return replace(confirmed.witness, kind="trap", outcome="never")
        return None

    def _recurring(self, run: Trajectory) -> Witness | None:
        """Close a long run where it comes back nearest to itself."""
        count = loops.MAX_STEPS
        for part in (run.part(max(run.steps - count, 0), run.steps), run.part(0, min(count, run.steps))):
            first, last = loops.nearest_return(self._problem, part)
            if self._is_initial(part.states[first]):
                witness = self._loop([part.part(first, last)], 0, 1.0)
            else:
                witness = (
                    self._loop([part.part(0, last)], first, 1.0) if self._is_initial(part.states[0]) else None
                )
            if witness:
                return witness
        return None

    def _rest(self, survey: Survey) -> Witness | None:
        """Look for a rest point in the initial cells that are their own successors."""
        cells = survey.starts[survey.marks[survey.starts] & Mark.SELF_LOOP != 0]
        if not len(cells):
            return None
        points = self._points_in(cells, _REST_POINTS)
        guesses = self._guess(np.vstack([points, points[:1]]))
        partition = self._space.partition
        size = float(np.median((partition.upper[cells] - partition.lower[cells]) / self._spans))
        return self._loop([guesses.part(k, k + 1) for k in range(len(points))], 0, max(size, 1e-5))

    def _orbit(self, survey: Survey) -> Witness | None:
        """Look for a periodic orbit along short cycles of cells: simulation misses one that repels."""
        graph, partition = self._graph, self._space.partition
        cells = survey.starts[survey.marks[survey.starts] & Mark.ON_CYCLE != 0]
        for cell in self._random.permutation(cells)[:_CYCLES]:
            after = graph.successors(cell)
            distance, before = graph.distances_from(after[after != cell])
            self._witnesses.spent += survey.explored // 16
            if 0 < distance[cell] < loops.MAX_STEPS:
                cycle = [cell]
                while distance[cycle[-1]]:
                    cycle.append(before[cycle[-1]])
                ids = np.array([cell, *cycle[::-1]], np.int32)
                states = np.hstack([(partition.lower[ids] + partition.upper[ids]) / 2, self._modes_of(ids)])
                if witness := self._loop([self._guess(states)], 0, 1e-2):
                    return witness
        return None

    def _guess(self, states: Floats) -> Trajectory:
        """A run through these states, with the choices that come nearest and disturbances in mid-range."""
        simulator, before = self._simulator, states[:-1]
        control, shares = (
            simulator.control(before),
            np.full((len(before), len(self._problem.disturbances)), 0.5),
        )
        best, least = np.empty((len(before), simulator.choices.shape[1])), np.full(len(before), np.inf)
        for choice in self._random.permutation(simulator.choices)[:16]:
            chosen = np.tile(choice, (len(before), 1))
            after = simulator.step(
                before, control, chosen, simulator.disturbances(before, control, chosen, shares)
            )[0]
            miss = np.nan_to_num(np.abs(after - states[1:]).sum(axis=1), nan=1e300, posinf=1e300)
            best[miss < least], least = choice, np.minimum(miss, least)
        return Trajectory(states, control, best, simulator.disturbances(before, control, best, shares))

    def _loop(self, guesses: list[Trajectory], loop_start: int, freedom: float) -> Witness | None:
        self._witnesses.spent += _NEWTON_COST + guesses[0].steps ** 2
        return loops.find_loop(self._witnesses.replayer, guesses, loop_start, freedom)

    def _search(
        self, starts: Floats, guide: Guide, width: int, horizon: int, style: Style = "keen"
    ) -> Findings:
        found = beam_search(self._space, self._witnesses, starts, guide, width, horizon, style)
        self._witnesses.spent += found.steps * STEP_COST + found.states
        return found

    def _points_in(self, cells: Ids, count: int, corners: bool = False) -> Floats:
        """Initial states in the cells, spread evenly over them. With `corners`, some lie on the initial
        set's faces, where extreme trajectories often start."""
        if not len(cells):
            return np.empty((0, len(self._simulator.names)))
        cells = np.resize(self._random.permutation(cells), count)
        lower, upper = initial_parts(self._space, cells)
        points = np.clip(lower + self._random.random(lower.shape) * (upper - lower), lower, upper)
        for face, edge in zip((lower, upper), self._space.initial_box, strict=True) if corners else ():
            points = np.where((face == edge) & (self._random.random(lower.shape) < 0.2), face, points)
        return np.hstack([points, self._modes_of(cells)])

    def _points_near_best(self, count: int) -> Floats:
        """Initial states: half of them at all distances from the best run's start, if there is one."""
        points, dims = self._simulator.starts(count, self._random), self._space.partition.dims
        if self._witnesses.best is not None:
            near, (lower, upper) = points[::2], self._space.initial_box
            near[:] = [self._witnesses.best.states[0][name] for name in self._simulator.names]
            reach = 10 ** self._random.uniform(-6, -1.5, (len(near), 1)) * (upper - lower)
            near[:, :dims] = np.clip(
                near[:, :dims] + reach * self._random.normal(size=reach.shape), lower, upper
            )
        return points

    def _modes_of(self, cells: Ids) -> Floats:
        modes = self._space.boxes(cells)[1]
        return modes.lower[modes.rows]

    def _is_initial(self, state: Floats) -> bool:
        point, mode = np.split(state, [self._space.partition.dims])
        return self._witnesses.replayer.is_initial(point, point, mode)

    @property
    def _random(self) -> np.random.Generator:
        return self._witnesses.random


def _highest(ranks: Ids, count: int, random: np.random.Generator) -> NDArray[np.intp]:
    """The places of this many of the highest ranks. Lots are drawn for a tie."""
    if len(ranks) <= count:
        return np.arange(len(ranks))
    places = np.flatnonzero(ranks >= np.partition(ranks, -count)[-count])
    return places[np.argsort(random.random(len(places)) - ranks[places])[:count]]


def _by_cell(promise: NDArray) -> Guide:
    return lambda cells, _: np.where(cells >= 0, promise.take(cells), -np.inf)
