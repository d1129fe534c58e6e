"""Seeded Monte Carlo trajectories in plain float64. They prove nothing."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Floats, Ints
from reach.errors import InputError, suggestion
from reach.floats import strict_floats
from reach.model.expr import TRUE
from reach.model.parser import shorten
from reach.model.points import PointFunction
from reach.model.problem import Problem
from reach.model.simulator import Simulator, Status
from reach.model.trajectory import Trajectory
from reach.queries.playback import StepTable
from reach.queries.results import as_json
from reach.queries.values import Values, read_values, whole_number

DisturbanceKind = Literal["none", "random", "opposing"]

DEFAULT_STEPS = 1000
OUTCOMES = ("open", "bad", "goal", "domain", "ended", "undefined", "between", "horizon", "left")
"""How a trajectory may finish. The first six are in the order of `Status`."""

_BETWEEN, _HORIZON, _LEFT = map(OUTCOMES.index, ("between", "horizon", "left"))
_SIGNAL_PARTS = 8
_RUNS_AT_ONCE = 16_384


@dataclass(frozen=True, eq=False)
class Simulation:
    runs: int
    step_limit: int
    disturbance: DisturbanceKind
    seed: int
    outcomes: dict[str, int]
    """How many trajectories finished in each way; "open" ones were still going at the step limit."""
    broken: int
    """How many trajectories break the property."""
    longest: int | None
    """The most steps that a trajectory took to the goal."""
    mean_steps: float | None
    worst: Trajectory
    """The quickest to break the property, or else one that is still open, or else the longest."""
    worst_named: dict[str, list[Any]] = field(repr=False)
    """Its states, actions, disturbances and any signals by name, as in a witness."""
    trajectories: tuple[Trajectory, ...] = field(repr=False)
    """The first trajectories, as many as were to be kept."""

    @property
    def worst_table(self) -> StepTable:
        return StepTable.of(*(self.worst_named[key] for key in ("states", "actions", "disturbances")))

    def to_json(self) -> dict[str, Any]:
        names = ("runs", "step_limit", "disturbance", "seed", "outcomes", "broken", "longest", "mean_steps")
        worst = {"outcome": self.worst.outcome, "steps": self.worst.steps, **as_json(self.worst_named)}
        return {name: getattr(self, name) for name in names} | {"worst": worst}


@strict_floats()
def simulate(
    problem: Problem,
    runs: int = 10_000,
    steps: int | None = None,
    disturbance: DisturbanceKind = "none",
    seed: int = 0,
    start: Values | None = None,
    keep: int = 0,
) -> Simulation:
    """Simulate `runs` trajectories from uniform random starts, with the variables in `start` fixed.

    A run lasts at most `steps` steps: by default the property's horizon, or else 1000. Choices are random.
    A disturbance is the value nearest to 0 ("none"), uniform in its range ("random"), or the end that undoes
    most of what the action does ("opposing"). A random one that varies `always` is drawn 8 times a period.
    """
    runs, keep = whole_number(runs, "runs", 1), whole_number(keep, "keep")
    seed = whole_number(seed, "seed", most=2**64 - 1)
    if disturbance not in (kinds := get_args(DisturbanceKind)):
        name = shorten(str(disturbance))
        raise InputError(f"there is no kind of disturbance '{name}'", remedy=suggestion(name, kinds))
    limit = DEFAULT_STEPS + (problem.stay_from or 0) if problem.within is None else problem.within
    limit = whole_number(limit if steps is None else steps, "steps")
    limit = limit if problem.within is None else min(limit, problem.within)
    fixed = read_values(problem, start or {}, "start")
    runner, random = _Runner(problem, disturbance, seed, limit), np.random.default_rng(seed)
    breaking = [Status.BAD, Status.OUTSIDE, Status.UNDEFINED, _BETWEEN, _LEFT]
    breaking += [Status.ENDED, _HORIZON] * (problem.reach is not None)

    counts: Counter[int] = Counter()
    kept: list[Trajectory] = []
    worst, longest, total = None, 0, 0
    for first in range(0, runs, _RUNS_AT_ONCE):
        numbers = np.arange(first, min(first + _RUNS_AT_ONCE, runs))
        starts = runner.starts(len(numbers), random, fixed)
        outcomes, lengths, recorded = runner.run(starts, numbers, keep - len(kept))
        kept += recorded
        counts.update(outcomes.tolist())
        arrived = lengths[outcomes == Status.GOAL]
        longest, total = max(longest, int(arrived.max(initial=0))), total + int(arrived.sum())
        broken = np.isin(outcomes, breaking)
        gravity, length = 2 * broken + (outcomes == Status.RUNNING), np.where(broken, -lengths, lengths)
        k = np.lexsort((-length, -gravity))[0]
        if worst is None or (gravity[k], length[k]) > worst[0]:
            worst = (gravity[k], length[k]), starts[k : k + 1], numbers[k : k + 1]

    assert worst is not None
    run, arrivals = runner.run(worst[1], worst[2], 1)[2][0], counts[Status.GOAL]
    described = runner.simulator.describe(run.states[:-1], run.controls, run.choices, run.disturbances)
    by_name: dict[str, list[Any]] = {"states": runner.simulator.named_states(run.states)}
    by_name["actions"], by_name["disturbances"] = described
    if run.signals is not None:
        always = [(k, d.name) for k, d in enumerate(problem.disturbances) if d.always]
        by_name["signals"] = [{name: step[:, k].tolist() for k, name in always} for step in run.signals]
    return Simulation(
        runs,
        limit,
        disturbance,
        seed,
        {OUTCOMES[code]: count for code, count in counts.most_common()},
        sum(counts[code] for code in breaking),
        longest if arrivals else None,
        total / arrivals if arrivals else None,
        run,
        by_name,
        tuple(kept),
    )


class _Runner:
    """A trajectory's luck depends only on the seed, its number and the step, so it can be repeated alone."""

    def __init__(self, problem: Problem, kind: DisturbanceKind, seed: int, limit: int) -> None:
        self.problem, self.simulator = problem, Simulator(problem)
        self._kind, self._limit = kind if self.simulator.is_disturbed else "none", limit
        self._seed = _mix(np.array([seed], np.uint64))
        self._spans = np.array([max(v.upper - v.lower, 1e-300) for v in problem.state])
        self._spans[np.isinf(self._spans)] = 1.0
        self._periodic = np.array([v.periodic for v in problem.state])
        self._always = np.array([d.always for d in problem.disturbances], np.bool_)
        self._parts = _SIGNAL_PARTS if self._kind == "random" and self._always.any() else 1
        self._stay = PointFunction([problem.stay or TRUE], self.simulator.names)

    def starts(self, count: int, random: np.random.Generator, fixed: Mapping[str, float]) -> Floats:
        starts, where = self.simulator.starts(count, random, fixed), self.problem.where
        if where and not where.reads <= fixed.keys() and not self.simulator.meets_where(starts[:1])[0]:
            raise InputError(
                "none of two million random states of the initial box meets its 'where'",
                remedy=f"Narrow the box, or fix {', '.join(sorted(where.reads))} with --start.",
            )
        return starts

    def status(self, states: Floats, step: int) -> Ints:
        found, since = self.simulator.status(states).astype(np.int64), self.problem.stay_from
        if since is not None and step >= since:
            found[(found == Status.RUNNING) & (self._stay(states)[:, 0] != 1)] = _LEFT
        return found

    def run(self, states: Floats, numbers: Ints, keep: int) -> tuple[Ints, Ints, list[Trajectory]]:
        """Each trajectory's outcome and length, and the first `keep` trajectories in full."""
        simulator, keep = self.simulator, min(keep, len(states))
        outcomes, lengths = self.status(states, 0), np.zeros(len(states), np.int64)
        going, keys = np.flatnonzero(outcomes == Status.RUNNING), _mix(self._seed + numbers.astype(np.uint64))
        starts, states = states[:keep], states[going]
        record: list[tuple[NDArray[Any], ...]] = []
        for step in range(self._limit + 1):  # The last turn is on no states, and gives the record its shape.
            if step == self._limit:
                outcomes[going] = _HORIZON if step == self.problem.within else Status.RUNNING
                going, states = going[:0], states[:0]
            luck = _uniform(keys[going], step, 1 + self._parts * len(self._always))
            controls = simulator.control(states)
            choices = simulator.choices[(luck[:, 0] * len(simulator.choices)).astype(np.intp)]
            drawn = self._disturbances(states, controls, choices, luck[:, 1:])
            states, between = simulator.step(states, controls, choices, drawn)
            if (shown := np.searchsorted(going, keep)) or not record:
                record.append(tuple(a[:shown].copy() for a in (going, states, controls, choices, drawn)))
            if not len(going):
                break
            outcomes[going] = np.where(between, _BETWEEN, self.status(states, step + 1))
            lengths[going] = step + 1
            still = outcomes[going] == Status.RUNNING
            going, states = going[still], states[still]
        owners, *arrays = map(np.concatenate, zip(*record, strict=True))
        rows = np.split(np.argsort(owners, kind="stable"), lengths[:keep].cumsum())
        kept = [
            Trajectory(
                np.vstack([starts[k], arrays[0][rows[k]]]),
                arrays[1][rows[k]],
                arrays[2][rows[k]],
                arrays[3][rows[k], 0],
                OUTCOMES[outcomes[k]],
                arrays[3][rows[k]] if self._parts > 1 else None,
            )
            for k in range(keep)
        ]
        return outcomes, lengths, kept

    def _disturbances(self, states: Floats, controls: Floats, choices: Floats, luck: Floats) -> Floats:
        """(runs, parts of the period, disturbances)"""
        if self._kind == "random":
            luck = luck.reshape(len(luck), self._parts, len(self._always))
            return self.simulator.disturbances(
                states, controls, choices, np.where(self._always, luck, luck[:, :1])
            )
        lower, upper = self._ends(states, controls, choices)
        calm = np.clip(0.0, lower, upper)
        if self._kind == "none":
            return calm[:, None]
        with np.errstate(all="ignore"):
            push, drawn = self._push(states, controls, choices, calm), calm.copy()
            for k in range(calm.shape[1]):
                low, high = calm.copy(), calm.copy()
                low[:, k], high[:, k] = lower[:, k], upper[:, k]
                pull = self._move(states, controls, choices, high) - self._move(
                    states, controls, choices, low
                )
                helps = (push * pull).sum(axis=1)
                drawn[:, k] = np.select([helps > 0, helps < 0], [lower[:, k], upper[:, k]], calm[:, k])
        return drawn[:, None]

    def _push(self, states: Floats, controls: Floats, choices: Floats, calm: Floats) -> Floats:
        """What the action does, beside the median of all actions, or beside 0 if they are continuous."""
        moves = []
        for output in range(self.problem.action_count):
            other = np.full_like(controls, output)
            moves.append(
                self._move(states, other, choices, np.clip(0.0, *self._ends(states, other, choices)))
            )
        return self._move(states, controls, choices, calm) - np.median(moves, axis=0)

    def _ends(self, states: Floats, controls: Floats, choices: Floats) -> tuple[Floats, Floats]:
        ends = self.simulator.disturbances
        return ends(states, controls, choices, np.zeros(1)), ends(states, controls, choices, np.ones(1))

    def _move(self, states: Floats, controls: Floats, choices: Floats, drawn: Floats) -> Floats:
        """The change in one step, as a share of the domain; the short way round on a periodic axis."""
        after = self.simulator.step(states, controls, choices, drawn)[0]
        change = (after - states)[:, : len(self._spans)] / self._spans
        return change - np.round(change) * self._periodic


def _uniform(keys: NDArray[np.uint64], step: int, count: int) -> Floats:
    """(keys, count) numbers in [0, 1): those for this step, from each key's SplitMix64 stream."""
    places = np.arange(step * count + 1, (step + 1) * count + 1, dtype=np.uint64)
    return (_mix(keys[:, None] + places * np.uint64(0x9E3779B97F4A7C15)) >> np.uint64(11)) * 2.0**-53


def _mix(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return words ^ (words >> np.uint64(31))
