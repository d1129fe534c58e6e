"""The published Stable-Baselines3 agents, each on its built-in environment."""

from __future__ import annotations

import re
import tempfile
from pathlib import Path
from typing import Any

import reach
import systems
from benchmarks.clock import peak_bytes
from benchmarks.harness import ROOT, Bench
from benchmarks.tables import Table, duration, megabytes

_AGENTS = ROOT.parent / "shared" / "agents"
_ASKED: dict[str, dict[str, float]] = {
    "CartPole-v1": {"time_limit": 900},
    "MountainCar-v0": {"gap": 0.03, "time_limit": 120},
    "MountainCarContinuous-v0": {"gap": 0.03, "time_limit": 120},
    "Pendulum-v1": {"undecided": 0.01, "time_limit": 60},
    "Acrobot-v1": {"undecided": 0.5, "time_limit": 300},
}
_COLUMNS = ("agent", "verdict", "by", "bound", "slowest found", "proved", "refuted", "cells", "time", "peak")


def verdict(algorithm: str, name: str, parameters: dict[str, float], path: str) -> dict[str, Any]:
    problem = systems.load(name, _AGENTS / algorithm / f"{name}_1" / f"{name}.zip", parameters)
    run = reach.verify(problem, **_ASKED[name])
    slowest = run.witness.steps if run.witness and run.witness.outcome == "goal" else None
    found = run.result.to_json() | {"witness": None, "slowest": slowest, "peak": peak_bytes()}
    run.save(path)
    return found


def _earlier_rows() -> list[list[str]]:
    table = (ROOT / "docs" / "benchmarks.md").read_text().partition("<!-- begin agents -->")[2]
    return [line[2:-2].split(" | ") for line in table.partition("<!--")[0].splitlines()]


def agents(bench: Bench) -> list[Table]:
    """The runs are left in a folder, since checking some takes longer than making them."""
    table, folder = Table("agents", _COLUMNS), Path(tempfile.mkdtemp(prefix="cellreach-agents-"))
    print(f"The runs are saved in {folder}", flush=True)
    cases = [(path.parent.name, name, {}) for name in _ASKED for path in sorted(_AGENTS.glob(f"*/{name}_1"))]
    for algorithm, name, parameters in bench.some([("ppo", "CartPole-v1", {"limit": 0}), *cases]):
        what = f"{algorithm.upper()} {name}" + ", for ever" * bool(parameters)
        given = {"algorithm": algorithm, "name": name, "parameters": parameters}
        if not re.search(bench.rows, what):
            table.rows += [row for row in _earlier_rows() if row[0] == what]
            continue
        with table.attempt(what):
            run = bench.measure("agents.verdict", timeout=1200, path=str(folder / f"{what}.run"), **given)
            shares = (f"{int(1e4 * run['share'][key]) / 100:g} %" for key in ("proved", "refuted"))
            found = (run[key] for key in ("verdict", "method", "steps", "slowest"))
            table.add(what, *found, *shares, run["cells"], duration(run["seconds"]), megabytes(run["peak"]))
            print(*table.rows[-1], sep=" | ", flush=True)
    return [table]
