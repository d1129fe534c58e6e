"""A run's witness and some simulated trajectories, each variable against the time."""

import contextlib
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.errors import InputError
from reach.floats import strict_floats
from reach.queries.columns import time_name
from reach.queries.results import as_json
from reach.runs.run import Run
from reach.views.pipes import paths

_SIMULATED, _MOST_POINTS = 12, 2000
_OPEN_STEPS, _MOST_STEPS = 300, 2000
"""How far to simulate if nothing gives a horizon; and at the most."""


@strict_floats()
def against_time(run: Run) -> dict[str, Any]:
    problem, witness = run.problem, run.witness
    steps = max(run.steps or problem.within or _OPEN_STEPS, witness.steps if witness else 0)
    steps = min(steps, _MOST_STEPS, _MOST_STEPS if problem.within is None else problem.within)
    simulated, witnessed = paths.simulated(problem, _SIMULATED, steps, seed=0), None
    with contextlib.suppress(InputError):
        witnessed = paths.witnessed(problem, witness) if witness else None

    def line(path: Floats, k: int) -> list[list[float]]:
        kept = np.unique(np.linspace(0, len(path) - 1, _MOST_POINTS).astype(np.intp))
        return paths.line(problem, path[kept], (len(problem.state), k)).tolist()

    variables = [
        {
            "name": variable.name,
            "unit": variable.unit,
            "simulated": [line(path, k) for path in simulated],
            "witness": [] if witnessed is None else line(witnessed, k),
        }
        for k, variable in enumerate(problem.state)
        if variable.role != "time"
    ]
    time, period = (time_name(problem), problem.flow.period) if problem.flow else ("step", 1)
    return as_json({"time": time, "period": period, "variables": variables})
