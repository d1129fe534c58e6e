"""Measurements of whole commands. Each runs in a process of its own, and returns plain data."""

from __future__ import annotations

import functools
import hashlib
import multiprocessing
import statistics
import sys
import time
from collections.abc import Mapping
from concurrent.futures import ProcessPoolExecutor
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
    source = name if name in systems.names() else next((ROOT / "examples").rglob(f"{name}.toml"))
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
    patience: float = 0.5,
) -> Result:
    """`verify`, from a problem that is already read. With a side, it judges that even grid as it is.

    No repeat starts after `patience` seconds for each.
    """
    problem, options = published(name, parameters), dict(options or {})

    peaks: list[int] = []

    def work() -> Run:
        run = _judge_grid(problem, side) if side else reach.verify(problem, **options)
        peaks.append(peak_bytes())  # The first counts: a repeat adds what the allocator kept from it.
        return run

    warm()
    idle, compiled = _resident(), COMPILATIONS.seconds
    seconds, run = best_of(work, repeats, seconds=patience * repeats)
    if COMPILATIONS.seconds - compiled > seconds / 10:  # This problem needs kernels that were not on disk.
        del run
        seconds, run = best_of(work, repeats, seconds=patience * repeats)
    result = _summary(run) | {"seconds": seconds, "peak": peaks[0], "idle": idle}
    if check and run.verdict != "unknown":
        if name in REPLAYS and run.witness:
            result["replays"] = REPLAYS[name](run)
        checked = reach.check(run)
        result["check"] = {"valid": checked.valid, "seconds": checked.seconds, "reason": checked.reason}
    return result


def speed_up(
    name: str, parameters: Mapping[str, float] | None = None, side: int | None = None, repeats: int = 7
) -> Result:
    """The median times of a proof on one thread, on two, and on one while another process does the same.

    They take turns, so that a slow spell of the machine meets all three. Best times would not compare
    alike, as one thread needs a quiet spell on one core and two need it on both.
    """
    case = name, tuple((parameters or {}).items()), side
    times: dict[str, list[float]] = {"one": [], "two": [], "copies": []}
    summaries = [_summary(_on_threads(*case, 2))]
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as other:

        def copies() -> None:
            twin = other.submit(_copy, *case)
            time.sleep(0.001)  # Lets the pool's threads send the job before this one takes the GIL.
            _copy(*case)
            twin.result()

        copies()
        for _ in range(repeats):
            for key, count in (("one", 1), ("two", 2)):
                seconds, run = best_of(functools.partial(_on_threads, *case, count), 1)
                times[key].append(seconds)
                summaries.append(_summary(run))
                del run
            times["copies"].append(best_of(copies, 1)[0])
    same = all(summary == summaries[0] for summary in summaries)
    return {key: statistics.median(values) for key, values in times.items()} | {
        "same": same,
        "verdict": summaries[0]["verdict"],
    }


def _on_threads(name: str, parameters: tuple[tuple[str, float], ...], side: int | None, threads: int) -> Run:
    problem = _read_once(name, parameters)
    return _judge_grid(problem, side, threads=threads) if side else reach.verify(problem, threads=threads)


def _copy(name: str, parameters: tuple[tuple[str, float], ...], side: int | None) -> None:
    _on_threads(name, parameters, side, 1)


@functools.cache
def _read_once(name: str, parameters: tuple[tuple[str, float], ...]) -> Problem:
    return published(name, dict(parameters))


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


def _judge_grid(problem: Problem, side: int, scheduler: str | None = None, threads: int | None = None) -> Run:
    """With no search for a slow run, whose fixed cost would flatter the growth from one size to another."""
    cuts = {v.name: np.linspace(v.lower, v.upper, side + 1).tolist() for v in problem.state}
    options = Options(cuts=cuts, max_rounds=0, scheduler=scheduler, threads=threads)
    return judge(problem, options, None, sys.maxsize)[0]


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
