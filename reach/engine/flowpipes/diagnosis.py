"""Why some cells of starts have no proof: which they are, when their pipes grew, and what was to blame."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from reach.engine.budget import Stopped
from reach.engine.flowpipes.pipe import Pipe
from reach.engine.flowpipes.starts import Starts
from reach.model.problem import Problem
from reach.runs.run import Obstacle

_LINEAR = 0.02
"""If nonlinear errors are a smaller share of a failure than this, tighter bounds would not have helped."""


def when(problem: Problem, step: int, moment: float = 0.0) -> str:
    return f"step {step}" + (f" (time {(step + moment) * problem.flow.period:.4g})" if problem.flow else "")


def find_obstacle(problem: Problem, starts: Starts, failures: Sequence[Pipe], stop: Stopped) -> Obstacle:
    """`failures` are the latest pipes that settled nothing."""
    cells, grid = starts.open, starts.partition
    ends = zip(problem.state, grid.lower[cells].T, grid.upper[cells].T, strict=True)
    region = {v.name: (float(low.min()), float(high.max())) for v, low, high in ends if len(cells)}
    if not failures:
        return Obstacle("limits", region, len(cells), starts.share().proved, stop.remedy)
    outcome = Counter(pipe.outcome for pipe in failures).most_common(1)[0][0]
    alike = sorted((pipe for pipe in failures if pipe.outcome == outcome), key=lambda pipe: pipe.step)
    typical = alike[len(alike) // 2]
    time = when(problem, typical.step, typical.moment)
    sentences = [f"These are cells of starts, and a typical one's pipe {outcome} at {time}."]
    if typical.grew_at >= 0:
        sentences.append(f"Errors were the larger part of it from {when(problem, typical.grew_at)}.")
    network, dynamics, steps = np.mean([pipe.causes for pipe in alike], axis=0)
    total = network + dynamics + steps
    if total < _LINEAR:
        sentences.append(
            "Neither the network nor the dynamics is bounded loosely there, so the margin is thin."
        )
    else:
        sentences.append(
            f"The network is to blame for {network / total:.0%} of the errors, the dynamics for the rest."
        )
    of_network, advice = total >= _LINEAR and network > dynamics + steps, " ".join([*sentences, stop.remedy])
    return Obstacle(
        "network" if of_network else "dynamics", region, len(cells), starts.share().proved, advice.strip()
    )
