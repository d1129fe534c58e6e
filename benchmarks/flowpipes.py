"""Measurements on ARCH-COMP's instances. Each function runs in a process of its own."""

from __future__ import annotations

import functools
import hashlib
import json
import statistics
import threading
from pathlib import Path
from typing import Any

import msgpack
import numpy as np

import reach
from benchmarks.clock import best_of, peak_bytes
from benchmarks.harness import COMPETITION
from benchmarks.peers.loops import Loop, equations, runge_kutta
from reach.engine.flowpipes.pipe import horizon
from reach.model.expr import Expr, walk

Result = dict[str, Any]
TRAJECTORIES = 10_000


def instance(name: str) -> reach.Problem:
    return reach.load_problem(COMPETITION / f"{name}.toml")


def _loop(problem: reach.Problem) -> Loop:
    def nodes(condition: Expr | None) -> list[Any]:
        order = walk([condition] if condition else [])
        return [(node.op, [order.index(arg) for arg in node.args], node.value) for node in order]

    assert problem.flow and all(layer.divisor is None for layer in problem.networks[0].layers)
    lower, upper = zip(*(variable.initial for variable in problem.state), strict=True)
    return {
        "document": problem.document, "period": problem.flow.period,
        "parameters": {**problem.parameters, **{item.name: 0.0 for item in problem.disturbances}},
        "steps": horizon(problem), "lower": lower, "upper": upper,
        "layers": [(layer.weights, layer.bias, layer.activation) for layer in problem.networks[0].layers],
        "avoid": nodes(problem.avoid), "reach": nodes(problem.reach),
    }  # fmt: skip


def write_loop(name: str, file: str) -> None:
    Path(file).write_text(json.dumps(_loop(instance(name)), default=np.ndarray.tolist))


def yardstick(name: str) -> float:
    """The time to simulate 10,000 trajectories in NumPy, with four Runge-Kutta steps a period and no test."""
    loop = _loop(instance(name))
    inputs, rate = equations(loop, np)
    starts = np.random.default_rng(0).uniform(
        loop["lower"], loop["upper"], (TRAJECTORIES, len(loop["lower"]))
    )

    def stacked(rows: list[Any]) -> np.ndarray:
        return np.array([np.broadcast_to(row, TRAJECTORIES) for row in rows])

    def simulate() -> None:
        x = np.ascontiguousarray(starts.T)
        for _ in range(loop["steps"]):
            u = stacked(inputs(x))
            for weights, bias, activation in loop["layers"]:
                u = weights @ u
                u += bias[:, None]
                u = _ACTIVATIONS[activation](u)
            for _ in range(4):
                x = runge_kutta(lambda y, u=u: stacked(rate(y, u)), x, loop["period"] / 4)

    return best_of(simulate, 5, 3.0)[0]


_ACTIVATIONS = {
    "linear": lambda z: z,
    "relu": lambda z: np.maximum(z, 0, out=z),
    "tanh": lambda z: np.tanh(z, out=z),
    "sigmoid": lambda z: np.reciprocal(np.add(np.exp(np.negative(z, out=z), out=z), 1, out=z), out=z),
}


def _warm() -> None:
    reach.verify(instance("tora-tanh"))


def verdict(name: str, check: bool = True) -> Result:
    problem = instance(name)
    _warm()
    seconds, run = best_of(lambda: reach.verify(problem), 7, 3.0)
    result = {"verdict": run.verdict, "cells": run.cells, "seconds": seconds, "peak": peak_bytes()}
    if check:
        result["check_seconds"], checked = best_of(lambda: reach.check(run), 3, 1.0)
        result |= {"valid": checked.valid, "reason": checked.reason, "check_peak": peak_bytes()}
    return result


def _digest(run: reach.Run) -> str:
    plain = [run.certificate.to_plain(), run.reason, run.witness and run.witness.states]
    return hashlib.sha256(msgpack.packb(plain)).hexdigest()


def scaling(name: str, repeats: int = 5) -> Result:
    """Median times, in turns, on one thread, on two, and on two Dask workers. Then a worker is killed."""
    import psutil
    from distributed import LocalCluster

    problem, times, digests = instance(name), {"one": [], "two": [], "cluster": []}, set()
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    settings = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with (
        LocalCluster(n_workers=2, scheduler_kwargs=http, **settings) as cluster,
        cluster.get_client() as client,
    ):
        client.run(_warm)
        _warm()
        ways = {
            "one": {"threads": 1},
            "two": {"threads": 2},
            "cluster": {"scheduler": cluster.scheduler_address},
        }
        for _ in range(repeats):
            for key, options in ways.items():
                seconds, run = best_of(functools.partial(reach.verify, problem, **options), 1)
                times[key].append(seconds)
                digests.add(_digest(run))
        victim = psutil.Process(next(iter(cluster.workers.values())).pid)
        threading.Timer(min(times["cluster"]) / 2, victim.kill).start()
        survives = {_digest(reach.verify(problem, **ways["cluster"]))} == digests and not victim.is_running()
    return {key: statistics.median(each) for key, each in times.items()} | {
        "same": len(digests) == 1,
        "survives": survives,
    }


def margin(name: str, parameter: str, low: float, high: float, tolerance: float) -> Result:
    _warm()
    return reach.margin(instance(name), parameter, low, high, tolerance, time_limit=60).to_json()


def with_horizon(name: str, times: int) -> Result:
    """An instance whose `within` is so many times as long."""
    given = instance(name)
    claim = {**given.document["property"], "within": given.within * times}
    problem = reach.build_problem({**given.document, "property": claim}, networks=given.networks)
    _warm()
    seconds, run = best_of(lambda: reach.verify(problem, threads=1), 7, 2.0)
    return {
        "verdict": run.verdict,
        "cells": run.cells,
        "steps": problem.within,
        "seconds": seconds,
        "peak": peak_bytes(),
    }
