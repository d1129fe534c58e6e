"""Measurements of whole commands. Each runs in a process of its own, and returns plain data."""

from __future__ import annotations

import hashlib
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
import psutil

import reach
import systems
from benchmarks.clock import best_of, peak_bytes
from benchmarks.harness import CAR_NETWORK, NETWORKS, ROOT
from benchmarks.plain import REPLAYS
from partition.jit import COMPILATIONS
from reach.engine.margin import judge
from reach.engine.options import Options
from reach.model.problem import Problem
from reach.runs.run import Run

Result = dict[str, Any]

_PUBLISHED = {
    "mountain-car": CAR_NETWORK,
    "vertical-cas": NETWORKS / "vertical-cas",
    "gym-mountain-car": NETWORKS / "gym-mountain-car" / "dqn_mountaincar.onnx",
    "gym-mountain-car-anywhere": NETWORKS / "gym-mountain-car" / "dqn_mountaincar.onnx",
    "verisig-mountain-car": NETWORKS / "verisig-mountain-car" / "sig16x16.yml",
    "pendulum": NETWORKS / "pendulum" / "controller_single_pendulum.nnet",
    "horizontal-cas": NETWORKS / "horizontal-cas",
}


def published(name: str, parameters: Mapping[str, float] | None = None) -> Problem:
    """A built-in or example problem, under its published network."""
    source = name if name in systems.names() else ROOT / "examples" / f"{name}.toml"
    return systems.load(source, network=_PUBLISHED[name], parameters=parameters)


def warm() -> None:
    """Load the kernels by a small run."""
    reach.verify(published("mountain-car"), max_cells=2000)


def proof(
    name: str,
    parameters: Mapping[str, float] | None = None,
    options: Mapping[str, Any] | None = None,
    side: int | None = None,
    check: bool = False,
    repeats: int = 3,
) -> Result:
    """`verify`, from a problem that is already read. With a side, it judges that even grid as it is."""
    problem, options = published(name, parameters), dict(options or {})

    def work() -> Run:
        return _judge_grid(problem, side) if side else reach.verify(problem, **options)

    warm()
    idle, compiled = _resident(), COMPILATIONS.seconds
    seconds, run = best_of(work, repeats, seconds=0.5 * repeats)
    if COMPILATIONS.seconds > compiled:  # A kernel that only this problem needs was not on disk yet.
        del run
        seconds, run = best_of(work, repeats, seconds=0.5 * repeats)
    result = _summary(run) | {"seconds": seconds, "peak": peak_bytes(), "idle": idle}
    if check and run.verdict != "unknown":
        if name in REPLAYS and run.witness:
            result["replays"] = REPLAYS[name](run)
        checked = reach.check(run)
        result["check"] = {"valid": checked.valid, "seconds": checked.seconds, "reason": checked.reason}
    return result


def margin(name: str, parameters: Mapping[str, float], **search: Any) -> Result:
    problem = published(name, parameters)
    warm()
    seconds, found = best_of(lambda: reach.margin(problem, **search), 1)
    return found.to_json() | {"seconds": seconds, "peak": peak_bytes()}


def on_cluster(side: int) -> Result:
    """The same grid judged by two threads, and by two worker processes on this machine."""
    from distributed import LocalCluster

    problem = published("mountain-car")
    warm()
    idle = _resident()
    alone, run = best_of(lambda: _summary(_judge_grid(problem, side)), 1)
    memory = {"threads": peak_bytes() - idle}
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with (
        LocalCluster(n_workers=2, scheduler_kwargs=http, **settings) as cluster,
        cluster.get_client() as client,
    ):
        client.run(warm)
        idle_workers, address = client.run(_resident), cluster.scheduler_address
        spread, other = best_of(lambda: _summary(_judge_grid(problem, side, address)), 1)
        memory["worker"] = max(peak - idle_workers[name] for name, peak in client.run(peak_bytes).items())
    memory["scheduler"] = peak_bytes() - idle
    return {
        "threads": alone,
        "cluster": spread,
        "cells": run["cells"],
        "same": run == other,
        "memory": memory,
    }


def _judge_grid(problem: Problem, side: int, scheduler: str | None = None) -> Run:
    """With no search for a slow run, whose fixed cost would flatter the growth from one size to another."""
    cuts = {v.name: np.linspace(v.lower, v.upper, side + 1).tolist() for v in problem.state}
    return judge(problem, Options(cuts=cuts, max_rounds=0, scheduler=scheduler), None, sys.maxsize)[0]


def _resident() -> int:
    return psutil.Process().memory_info().rss


def _summary(run: Run) -> Result:
    digest = hashlib.sha256()
    for array in (run.grid.child, run.grid.cut, run.grid.actions, run.grid.labels):
        digest.update(np.ascontiguousarray(array).data)
    obstacle = run.result.obstacle
    return {
        "verdict": run.verdict,
        "reason": run.reason,
        "cells": run.cells,
        "steps": run.steps,
        "gap_met": run.gap_met,
        "witness": run.witness and {"kind": run.witness.kind, "steps": run.witness.steps},
        "proved_share": obstacle and obstacle.proved_share,
        "digest": digest.hexdigest(),
    }
