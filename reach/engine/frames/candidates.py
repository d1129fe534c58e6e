"""What to try, from simulation: in which frames, with how many stages, and for a proof or for a trap."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from partition.arrays import Floats
from reach.engine.frames.attempts import first_widths, frame_around
from reach.engine.frames.fitting import Fit, fitted_frame, spread
from reach.engine.frames.refuting import restless
from reach.engine.frames.trials import Batch, Trials
from reach.engine.space.framed import staged
from reach.engine.witness.replay import Replayer
from reach.model.problem import Problem
from reach.runs.frames import MAX_STAGES, Frame
from reach.runs.run import Witness

_RUNS = 128
_FIRST_STEPS = 512
MOST_STEPS = 16_384
_SECOND = 1 / 8
"""The share of the work for a choice that is the less likely to succeed."""


@dataclass(frozen=True, eq=False)
class Candidate:
    problem: Problem
    """What the set must show. For a trap: that the stage never passes its last, from the witness's end."""
    frame: Frame
    seen: Floats
    """Simulated continuous states."""
    widths: Floats
    """Of the first cells."""
    share: float = 1.0
    witness: Witness | None = None
    """For a trap, the trajectory into it."""


def survey(trials: Trials) -> Batch:
    """Trajectories that are long enough to pass any deadline and to settle, if they do so soon enough."""
    problem, starts = trials.problem, trials.starts(_RUNS)
    steps = min(max(problem.within or 0, problem.stay_from or 0) + _FIRST_STEPS, MOST_STEPS)
    while True:
        batch = trials.follow(starts, steps)
        settled = not _spreading(batch, len(problem.state)) and not restless(batch)
        if settled or batch.failed.any() or 4 * steps > MOST_STEPS:
            return batch
        steps *= 4


def for_proof(trials: Trials, batch: Batch) -> list[Candidate]:
    """With a horizon, a set that is closed for ever comes first, unless the trajectories drift or fail."""
    problem, dims, plans = trials.problem, trials.simulator.dims, []
    if problem.stay is not None:
        settles = int(np.flatnonzero(batch.astray.any(axis=1)).max(initial=-1)) + 1
        latest = MAX_STAGES if problem.stay_from is None else min(problem.stay_from, MAX_STAGES)
        plans.append((batch, min(settles * 5 // 4 + 2, latest), 1.0))
    elif problem.within is None or problem.within > MAX_STAGES:
        plans.append((batch, 0, 1.0))
    else:
        if lasting := problem.within > 0 and not batch.failed.any() and not _spreading(batch, dims):
            plans.append((batch, 0, 1.0))
        plans.append((batch.until(problem.within), problem.within, _SECOND if lasting else 1.0))
    return [
        replace(candidate, share=share * candidate.share)
        for part, stages, share in plans
        for candidate in _in_frames(trials, part, problem, stages)
    ]


def for_trap(trials: Trials, batch: Batch, replayer: Replayer) -> list[Candidate]:
    """Closed sets around the end of a trajectory that keeps coming out of `stay`."""
    problem, dims = trials.problem, trials.simulator.dims
    for run in restless(batch)[:2]:
        for last in (min(run.steps // 2, 256), min(run.steps // 2, 32), 0):
            confirmed = replayer.confirm(run.part(0, last))
            if confirmed is None or confirmed.witness.outcome != "open":
                continue
            onward = trials.follow(run.states[last : last + 1].repeat(8, axis=0), _FIRST_STEPS * 2)
            if not onward.astray[-_FIRST_STEPS:].any(axis=0).all():
                break
            outside = np.pad(onward.astray, ((1, 1), (0, 0)), constant_values=True)
            longest = int(np.diff(np.flatnonzero(outside.T)).max()) - 1
            ends = zip(problem.state, *(corner.tolist() for corner in confirmed.last), strict=True)
            modes = zip(problem.discrete, run.states[last, dims:].tolist(), strict=True)
            onset = replace(
                problem,
                state=tuple(replace(v, initial=(low, high)) for v, low, high in ends),
                discrete=tuple(replace(v, initial=(int(value),)) for v, value in modes),
                where=None,
            )
            witness, found = replace(confirmed.witness, kind="trap", outcome="never"), []
            for each in _in_frames(trials, onward, onset, 2 * longest, batch):
                frame = replace(each.frame, trap=True)
                found.append(replace(each, problem=staged(onset, frame), frame=frame, witness=witness))
            return found
    return []


def _in_frames(
    trials: Trials, batch: Batch, problem: Problem, stages: int, wider: Batch | None = None
) -> list[Candidate]:
    """In the fitted frame and in the identity. In two dimensions, cells are cheap enough as they are."""
    dims = trials.simulator.dims
    seen = (wider or batch).states[..., :dims].reshape(-1, dims)
    seen = np.vstack([seen[np.isfinite(seen).all(axis=1)], np.array([v.initial for v in problem.state]).T])
    turning = any(
        v.periodic and 2 * x > v.upper - v.lower for v, x in zip(problem.state, spread(seen), strict=True)
    )
    fitted = None if turning else fitted_frame(trials.simulator, batch, trials.random)

    def candidate(fit: Fit) -> Candidate:
        widths = first_widths(seen @ fit.matrix.T, fit.weights)
        return Candidate(problem, frame_around(problem, fit.matrix, seen, widths, stages), seen, widths)

    plain = candidate(Fit(np.eye(dims)))
    if fitted is None or np.count_nonzero(fitted.matrix) == dims:
        return [plain]
    turned = candidate(fitted)
    first, second = (turned, plain) if dims > 2 else (plain, turned)
    return [first, replace(second, share=_SECOND)]


def _spreading(batch: Batch, dims: int) -> bool:
    """Whether the second half of the trajectories goes well beyond the first."""
    states = batch.states[..., :dims]
    whole, half = (spread(part.reshape(-1, dims)) for part in (states, states[: len(states) // 2 + 1]))
    return bool((whole > 1.2 * half).any())
