"""The sections that run `verify` and `margin`. Each verdict is asserted, and each run is checked."""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any

from benchmarks.harness import REFERENCE, Bench
from benchmarks.tables import Table, duration, figure, megabytes

Result = dict[str, Any]

_PAPER_STEPS = {0: 127, 0.05: 149, 0.1: 165, 0.15: 216, 0.2: 237, 0.25: 352, 0.3: None, 0.33: None}
_PAPER_CELLS = 341_523
_PAPER_CAS_CELLS = 231 * 44 * 40 * 9
_TRUE_W = (0.33, 0.3437)
_SECONDS, _BYTES = 60, 4e9
_COST = ("cells", "time", "peak", "met", "`check`")

_SAFE_DELAY = {"delay": 3, "one_reversal": 1, "hold_alert": 1}
_VERTICAL_CAS: list[tuple[dict[str, float], str | None]] = [
    ({}, "proved"),
    ({"coc_accel": 16.1}, "proved"),
    ({"max_accel": 16.1}, "proved"),
    ({"delay": 1}, "proved"),
    ({"delay": 2}, "proved"),
    ({"delay": 3}, "refuted"),
    ({"delay": 3, "one_reversal": 1}, "refuted"),
    ({"delay": 3, "reversal_cost": 1000}, "refuted"),
    ({"delay": 3, "hold_alert": 1}, "refuted"),
    (_SAFE_DELAY, "proved"),
    ({"delay": 3, "min_delay": 3}, "refuted"),
    ({"delay": 3, "min_delay": 3, "one_reversal": 1}, "refuted"),
    ({"delay": 3, "reversal_cost": 1000, "hold_alert": 1}, None),
]
# The problem, its parameters, the true verdict, and the steps of the slowest trajectory known.
_EXAMPLES: list[tuple[str, dict[str, float], str, int]] = [
    ("pendulum", {}, "proved", 0),
    ("pendulum", {"x1_high": 1.2}, "refuted", 0),
    ("verisig-mountain-car", {}, "proved", 107),
    ("gym-mountain-car", {}, "proved", 118),
    ("gym-mountain-car-anywhere", {}, "refuted", 0),
    ("gym-mountain-car", {"start_low": -0.7, "limit": 1000}, "refuted", 0),
]


def proofs(bench: Bench) -> list[Table]:
    table = Table("proofs", ("w", "verdict", "steps", "the paper's", "slowest known", *_COST))
    for w, paper in bench.some(list(_PAPER_STEPS.items())):
        with table.attempt(what := f"{w:g}"):
            run = _verify(bench, table, "mountain-car", {"w": w}, "proved", at_least=_longest_run(w))
            met = run["right"] and (paper is None or (run["steps"] < paper and run["cells"] < _PAPER_CELLS))
            met &= w != 0.25 or run["peak"] < 600e6
            table.add(
                what, run["verdict"], run["steps"], paper or "no proof", _longest_run(w), *_cost(run, met)
            )
    return [table]


def refutations(bench: Bench) -> list[Table]:
    table = Table("refutations", ("w", "verdict", "witness", *_COST))
    for w in bench.some([0.35, 0.4, 0.5]):
        with table.attempt(what := f"{w:g}"):
            run = _verify(bench, table, "mountain-car", {"w": w}, "refuted", time_limit=30)
            table.add(what, run["verdict"], _witness(run), *_cost(run, run["right"] and run["seconds"] < 30))
    return [table]


def gaps(bench: Bench) -> list[Table]:
    table = Table("gaps", ("w", "gap asked", "steps", "slowest found", "slowest known", *_COST))
    for w, gap in bench.some([*((w, 0.03) for w in _PAPER_STEPS if w <= 0.3), (0, 0)]):
        with table.attempt(what := f"{w:g}"):
            known, limit = _longest_run(w), _SECONDS if gap else 15
            run = _verify(bench, table, "mountain-car", {"w": w}, "proved", known, limit, bool(gap), gap=gap)
            slowest = run["witness"]["steps"] if run["witness"] else 0
            met = _in_bounds(run) and bool(run["gap_met"]) and slowest >= known
            table.add(what, f"{gap:g}", run["steps"], slowest, known, *_cost(run, met if gap else None))
    return [table]


def vertical_cas(bench: Bench) -> list[Table]:
    table, ratio = (
        Table("vertical-cas", ("`--set`", "verdict", *_COST)),
        Table("vertical-cas-speed"),
    )
    points = _PAPER_CAS_CELLS // (64 if bench.quick else 1)
    yardstick = bench.measure("parts.yardstick", 1, name="vertical-cas", points=points)
    ratio.add(f"one NumPy forward pass over {points:,} points", duration(yardstick))
    for parameters, expected in bench.some(_VERTICAL_CAS):
        with table.attempt(what := _settings(parameters)):
            run = _verify(bench, table, "vertical-cas", parameters, expected)
            table.add(what, run["verdict"], *_cost(run, _in_bounds(run)))
            if not parameters:
                times = run["seconds"] / yardstick
                ratio.add(
                    "the proof with no delay",
                    f"{figure(times)} times that",
                    "at most 5",
                    run["right"] and times <= 5,
                )
    return [table, ratio]


def examples(bench: Bench) -> list[Table]:
    table = Table("examples", ("problem", "`--set`", "verdict", "steps", "witness", *_COST))
    for name, parameters, expected, known in bench.some(_EXAMPLES):
        with table.attempt(name):
            run = _verify(bench, table, name, parameters, expected, at_least=known)
            found = run["verdict"], run["steps"], _witness(run)
            table.add(name, _settings(parameters), *found, *_cost(run, _in_bounds(run)))
    return [table]


def horizontal_cas(bench: Bench) -> list[Table]:
    table = Table("horizontal-cas", ("verdict", "initial states proved", *_COST))
    truth, seconds = (None, 5) if bench.quick else ("proved", 900)
    run = _verify(bench, table, "horizontal-cas", {}, truth, 0, seconds, max_memory=16 * 10**9)
    share = 1.0 if run["verdict"] == "proved" else run["proved_share"]
    met = run["right"] and run["seconds"] < 900 and run["peak"] < 16e9
    table.add(run["verdict"], None if share is None else f"{100 * share:.4g} %", *_cost(run, met))
    return [table]


def margins(bench: Bench) -> list[Table]:
    columns = ("problem", "`--set`", "search", "proved", "refuted", "values tried", "time", "peak")
    table = Table("margins", (*columns, "target", "met"))
    cases = [
        ("mountain-car", {}, "w", 0, 0.5, 0.1 if bench.quick else 0.005),
        ("vertical-cas", {}, "separation", 100, 600, 10),
        ("vertical-cas", _SAFE_DELAY, "separation", 100, 600, 10),
    ]
    for name, parameters, parameter, low, high, tolerance in bench.some(cases):
        with table.attempt(name):
            search = {"parameter": parameter, "low": low, "high": high, "tolerance": tolerance}
            found = bench.measure(
                "measures.margin", name=name, parameters=parameters, time_limit=300, timeout=400, **search
            )
            proved, refuted, what = found["proved"], found["refuted"], f"{name} {_settings(parameters)}"
            least, most = _TRUE_W if parameter == "w" else (low, _closest_run(parameters))
            right = table.require(
                proved is None or proved <= most, f"{what}: proved at {proved}, which is false"
            )
            right &= table.require(
                refuted is None or refuted > least, f"{what}: refuted at {refuted}, which is true"
            )
            table.add(
                name,
                _settings(parameters),
                f"`{parameter}` from {low} to {high}",
                *(None if value is None else f"{value:g}" for value in (proved, refuted)),
                len(found["probes"]),
                duration(found["seconds"]),
                megabytes(found["peak"]),
                f"a width of {tolerance:g}" + (" in 120 s" if parameter == "w" else ""),
                right and found["closed"] and (parameter != "w" or found["seconds"] < 120),
            )
    return [table]


def _verify(
    bench: Bench,
    table: Table,
    name: str,
    parameters: Mapping[str, float],
    expected: str | None,
    at_least: int = 0,
    time_limit: float = _SECONDS,
    check: bool = True,
    **options: float,
) -> Result:
    """A run, with "right": whether it has the true verdict (any, if none is known) and nothing is amiss."""
    case = {"name": name, "parameters": parameters, "options": options | {"time_limit": time_limit}}
    run = bench.measure("measures.proof", timeout=120 + 22 * time_limit, check=check, **case)
    what, verdict, checked = f"{name} {_settings(parameters)}", run["verdict"], run.get("check", {})
    right = table.require(expected in (None, verdict), f"{what} is {verdict}, and should be {expected}")
    right &= table.require(
        verdict != "proved" or (run["steps"] or 0) >= at_least,
        f"{what}: the bound of {run['steps']} steps is below a known trajectory of {at_least}",
    )
    right &= table.require(run.get("replays", True), f"{what}: plain Python does not replay the witness")
    right &= table.require(checked.get("valid", True), f"{what}: `check` says: {checked.get('reason')}")
    return run | {"right": right and verdict != "unknown"}


def _cost(run: Result, met: bool | None) -> list[object]:
    cost = [run["cells"], duration(run["seconds"]), megabytes(run["peak"]), met]
    if checked := run.get("check"):
        late = checked["seconds"] > max(20 * run["seconds"], 30)
        cost.append(
            duration(checked["seconds"]) + ", **late**" * late if checked["valid"] else "**rejected**"
        )
    return cost


def _in_bounds(run: Result) -> bool:
    return run["right"] and run["seconds"] < _SECONDS and run["peak"] < _BYTES


def _witness(run: Result) -> str | None:
    return run["witness"] and f"{run['witness']['kind']}, length {run['witness']['steps']:,}"


def _settings(parameters: Mapping[str, float]) -> str:
    return (
        "`" + " ".join(f"{name}={value:g}" for name, value in parameters.items()) + "`"
        if parameters
        else "(none)"
    )


def _longest_run(w: float) -> int:
    runs = json.loads((REFERENCE / "mountain-car-runs.json").read_text())
    return max(run["steps"] for run in runs if run["w"] <= w)


def _closest_run(parameters: Mapping[str, float]) -> float:
    runs = json.loads((REFERENCE / "vertical-cas-runs.json").read_text())
    return min(run["separation"] for run in runs if run["set"] == parameters)
