"""Counterexamples that need no cells: from simulation, from a climb, and loops that keep leaving `stay`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from reach.engine.frames.trials import Batch, Trials
from reach.engine.method import Task
from reach.engine.space.framed import staged
from reach.engine.witness import loops
from reach.engine.witness.climb import Climb
from reach.model.problem import Problem
from reach.model.simulator import Simulator
from reach.model.trajectory import Trajectory
from reach.parallel.workers import local_threads
from reach.runs.frames import Frame
from reach.runs.run import Witness

_TRIES = 4
_REST_POINTS = 32
_DIRECTIONS = 256
_LONGEST_CLIMB = 2000
_STEPS_PER_GENERATION = 384


def from_batch(task: Task, batch: Batch) -> Witness | None:
    """A failure that is confirmed: the earliest, or, if rounding leaves that in doubt, a later one."""
    problem, never = task.problem, len(batch.states)
    last = np.where(batch.failed, batch.lengths, never)
    if problem.stay_from is not None and (late := batch.astray[problem.stay_from :]).any():
        last = np.minimum(last, np.where(late.any(axis=0), problem.stay_from + late.argmax(axis=0), never))
    limit = never - 1 if problem.within is None else min(problem.within, never - 1)
    failing = np.argsort(last, kind="stable")[: np.count_nonzero(last <= limit)]
    some = failing[np.unique(np.linspace(0, len(failing) - 1, 2 * _TRIES * bool(len(failing)), dtype=int))]
    return task.witnesses.first_breaking(batch.trajectory(k).part(0, last[k]) for k in some)


def by_spreading(task: Task, trials: Trials, horizon: int) -> Witness | None:
    """Let the disturbances and the choices push trajectories as far apart as they can."""
    if not (trials.simulator.is_disturbed or task.problem.choices):
        return None
    run = trials.outermost(
        _DIRECTIONS, horizon if task.problem.within is None else min(horizon, task.problem.within)
    )
    return task.witnesses.first_breaking([run] if run else [])


def by_climbing(task: Task, horizon: int, steps: int) -> Witness | None:
    """Climb toward the bad set, and out of `stay` after its deadline, for about this many simulated steps."""
    problem, witnesses = task.problem, task.witnesses
    horizon = min(horizon, _LONGEST_CLIMB if problem.within is None else problem.within, _LONGEST_CLIMB)
    for aim, length in _aims(problem, horizon):
        simulator = witnesses.simulator if aim is problem else Simulator(aim)
        generations = int(np.clip(steps // (_STEPS_PER_GENERATION * max(length, 1)), 2, 200))
        climb = Climb(simulator, task.budget, local_threads(task.workers))
        runs = climb.closest(length, generations, witnesses.random)
        size = len(witnesses.simulator.names)
        if found := witnesses.first_breaking(replace(run, states=run.states[:, :size]) for run in runs[:2]):
            return found
    return None


def _aims(problem: Problem, horizon: int) -> Iterator[tuple[Problem, int]]:
    if problem.avoid is not None:
        yield problem, horizon
    if problem.stay_from is not None and problem.stay_from <= _LONGEST_CLIMB:
        none = np.empty(0)
        deadline = Frame(none, none, none, problem.stay_from)
        yield staged(replace(problem, avoid=None), deadline), max(horizon, problem.stay_from + 16)


def by_loop(task: Task, trials: Trials, batch: Batch) -> Witness | None:
    """A start outside `stay` that is at rest, or a trajectory that closes and keeps coming out of it."""
    if not task.problem.is_bounded:
        return None
    replayer, first = task.witnesses.replayer, trials.follow(trials.starts(4 * _REST_POINTS), 1)
    outside = np.flatnonzero(first.astray[0] & (first.lengths == 1))[:_REST_POINTS]
    if len(outside) and (found := loops.find_loop(replayer, [*map(first.trajectory, outside)], 0, 1.0)):
        return found
    for run in restless(batch):
        task.budget.check()
        part = run.part(0, min(run.steps, loops.MAX_STEPS))
        start, last = loops.nearest_return(task.problem, part)
        if found := loops.find_loop(replayer, [part.part(0, last)], start, 1.0):
            return found
    return None


def restless(batch: Batch) -> list[Trajectory]:
    """A few trajectories that are outside `stay` in the last quarter; those that are so the most first."""
    steps = len(batch.states) - 1
    counts = batch.astray[steps * 3 // 4 :].sum(axis=0) * (batch.lengths == steps) * ~batch.failed
    return [batch.trajectory(k) for k in np.argsort(-counts, kind="stable")[:_TRIES] if counts[k] and steps]
