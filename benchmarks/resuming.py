"""What kill -9 at half way costs a job of the service, for each method.

python -m benchmarks.resuming [JOB ...]
"""

from __future__ import annotations

import bisect
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.service import finished, running
from reach.runs.format import load_run
from reach.runs.run import Run
from reach.service.answers import Progress
from reach.service.client import Client

SWING = """
state = { x = [-inf, inf], v = [-inf, inf] }
time = { period = 0.5 }
derivative = { x = "v", v = "-sin(x) - 0.1 * v" }
initial = { x = [0.2, 1.6], v = [-0.5, 0.5] }
property = { avoid = "x < -1.3", within = 20 }
"""
SPIRAL = """
state = { x = [-4, 4], y = [-4, 4] }
disturbance = { d = [-0.15, 0.15] }
next = { x = "0.8 * x - 0.5 * y", y = "0.5 * x + 0.8 * y + d" }
initial = { x = [0.9, 1.1], y = [-0.1, 0.1] }
property = { avoid = "abs(x) > 1.74" }
"""
JOBS: dict[str, tuple[str, str, dict[str, Any]]] = {
    "cells": ("the car at w = 0.1, to the gap 0.05", "mountain-car", {"set": {"w": 0.1}, "gap": 0.05}),
    "flowpipes": ("a pendulum's starts, to 0.03 % undecided", SWING, {"undecided": 0.0003}),
    "frames": ("a disturbed spiral", SPIRAL, {"method": "frames"}),
    "backward": ("a disturbed spiral", SPIRAL, {"method": "backward"}),
}


def half_way(history: list[Progress], whole: Run) -> tuple[int, float]:
    """The work at the last round before half of it is done, and the seconds from there to the half."""
    total = whole.counters["attempt_work"]
    works, times = zip(*((now.work, now.seconds) for now in history), (total, whole.seconds), strict=True)
    last = max(bisect.bisect(works, total / 2) - 1, 0)
    return works[last], max(float(np.interp(total / 2, works, times)) - times[last], 0)


def row(name: str) -> dict[str, Any]:
    words, problem, options = JOBS[name]
    with tempfile.TemporaryDirectory() as data:
        (file := Path(data, "problem.toml")).write_text(problem)
        given = file if "\n" in problem else problem

        def result(client: Client, id: str) -> Run:
            return load_run(Path(data, "runs", finished(client, client.run(id)).id, "result.run"))

        with running(data) as (url, process), Client(url) as client:
            finished(client, client.start(given, **options, time_limit=1))  # Loads the kernels.
            whole = result(client, first := client.start(given, **options).id)
            work, seconds = half_way(client.history(first), whole)
            id = client.start(given, **options).id
            while not (progress := client.run(id).progress) or progress.work < work:
                time.sleep(0.01)
            time.sleep(seconds)
            process.kill()
        with running(data) as (url, _), Client(url) as client:
            resumed = result(client, id)
            assert client.run(id).attempts == 2, "the job ended before the kill"
    share = resumed.counters["attempt_work"] / whole.counters["attempt_work"]
    before, after = ((run.verdict, run.steps) for run in (whole, resumed))
    same = "the same verdict and bound" if before == after else f"{after} in place of {before}"
    return {
        "what": f"kill -9 half way through {whole.seconds:.0f} s of {name}: {words}",
        "measured": f"{share:.0%} of the work after it; {same}, "
        f"on {resumed.cells:,} cells against {whole.cells:,}",
        "target": "at most 60%, and the same result",
        "met": share <= 0.6 and before == after,
    }


if __name__ == "__main__":
    for job in sys.argv[1:] or JOBS:
        found = row(job)
        print("met   " if found["met"] else "MISSED", "{what}: {measured}".format(**found), flush=True)
