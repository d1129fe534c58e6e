"""The published Stable-Baselines3 agents, each on its built-in environment."""

from __future__ import annotations

from typing import Any

import reach
import systems
from benchmarks.clock import peak_bytes
from benchmarks.harness import ROOT, Bench
from benchmarks.tables import Table, duration, megabytes

_AGENTS = ROOT.parent / "shared" / "agents"
_SECONDS = 60
_ASKED: dict[str, dict[str, float]] = {
    "CartPole-v1": {},
    "MountainCar-v0": {"gap": 0.03},
    "MountainCarContinuous-v0": {"gap": 0.03},
    "Pendulum-v1": {"undecided": 0.01},
    "Acrobot-v1": {"undecided": 0.5},
}


def verdict(algorithm: str, name: str, parameters: dict[str, float]) -> dict[str, Any]:
    problem = systems.load(name, _AGENTS / algorithm / f"{name}_1" / f"{name}.zip", parameters)
    run = reach.verify(problem, time_limit=_SECONDS, **_ASKED[name])
    slowest = run.witness.steps if run.witness and run.witness.outcome == "goal" else None
    return run.result.to_json() | {"witness": None, "slowest": slowest, "peak": peak_bytes()}


def agents(bench: Bench) -> list[Table]:
    columns = (
        "agent",
        "verdict",
        "by",
        "bound",
        "slowest found",
        "proved",
        "refuted",
        "cells",
        "time",
        "peak",
    )
    table = Table("agents", columns)
    cases = [(path.parent.name, name, {}) for name in _ASKED for path in sorted(_AGENTS.glob(f"*/{name}_1"))]
    for algorithm, name, parameters in [("ppo", "CartPole-v1", {"limit": 0}), *cases][
        : 1 if bench.quick else None
    ]:
        what = f"{algorithm.upper()} {name}" + ", for ever" * bool(parameters)
        with table.attempt(what):
            run = bench.measure("agents.verdict", algorithm=algorithm, name=name, parameters=parameters)
            shares = (f"{int(1e4 * run['share'][key]) / 100:g} %" for key in ("proved", "refuted"))
            found = (run[key] for key in ("verdict", "method", "steps", "slowest"))
            table.add(what, *found, *shares, run["cells"], duration(run["seconds"]), megabytes(run["peak"]))
    return [table]
