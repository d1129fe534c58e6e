"""The sections on ARCH-COMP."""

from __future__ import annotations

import json
import tempfile
from pathlib import Path

from benchmarks.comparisons import install
from benchmarks.harness import COMPETITION, Bench
from benchmarks.tables import Table, duration, figure, megabytes

_MARGINS = (
    ("tora-remain", "wall", 1.0, 2.0, 0.015),
    ("acc", "gap", 10.0, 50.0, 0.3),
    ("quad", "band", 0.01, 0.06, 0.0002),
)


def _instances(bench: Bench) -> dict[str, str]:
    """The verdict on each file's first line, by name."""
    files = sorted(COMPETITION.glob("tora-tanh.toml" if bench.quick else "*.toml"))
    return {file.stem: file.read_text().split("\n")[0].removeprefix("# expect: ") for file in files}


def instances(bench: Bench) -> list[Table]:
    columns = ("instance", "verdict", "cells", "time", "yardstick", "ratio", "peak", "check", "in yardsticks")
    table, targets, rows = Table("competition", columns), Table("competition-targets"), []
    for name, expected in _instances(bench).items():
        with table.attempt(name):
            yardstick, run = (
                bench.measure("flowpipes.yardstick", 1, name=name),
                bench.measure("flowpipes.verdict", name=name),
            )
            table.require(run["verdict"] == expected, f"{name} should be {expected}")
            table.require(run["valid"], f"{name} fails its check: {run['reason']}")
            seconds, check = run["seconds"], run["check_seconds"]
            times = duration(seconds), duration(yardstick), figure(seconds / yardstick)
            table.add(
                name,
                run["verdict"],
                run["cells"],
                *times,
                megabytes(run["peak"]),
                duration(check),
                figure(check / yardstick),
            )
            rows.append((seconds, yardstick, check / yardstick, run["check_peak"]))
    times, yardsticks, checks, peaks = zip(*rows, strict=True)
    quicker = sum(ours < theirs for ours, theirs, *_ in rows)
    targets.add("instances quicker than their yardstick", quicker, "11 or more", quicker >= 11)
    targets.add(
        "all together",
        duration(sum(times)),
        f"under {duration(sum(yardsticks))}",
        sum(times) < sum(yardsticks),
    )
    targets.add("the slowest `check`, in yardsticks", figure(max(checks)), "10 or less", max(checks) <= 10)
    targets.add("the largest peak, `check` included", megabytes(max(peaks)), "under 2 GB", max(peaks) < 2e9)
    return [table, targets]


def beside_immrax(bench: Bench) -> list[Table]:
    columns = (
        "instance",
        "immrax",
        "its cells",
        "compiling",
        "running",
        "ours",
        "times faster",
        "without compiling",
    )
    table, (python, version) = Table("immrax", columns), install(bench, "immrax")
    table.notes.append(f"immrax {version}.")
    with tempfile.TemporaryDirectory() as folder:
        for name in (name for name, expected in _instances(bench).items() if expected == "proved"):
            with table.attempt(name):
                bench.measure(
                    "flowpipes.write_loop", name=name, file=(file := str(Path(folder) / "loop.json"))
                )
                peer = json.loads(bench.run([python, "-m", "benchmarks.peers.pipes", file]).stdout)
                ours = bench.measure("flowpipes.verdict", name=name, check=False)["seconds"]
                ratios = [figure((peer["seconds"] + setup) / ours) for setup in (peer["setup"], 0)] * peer[
                    "proved"
                ]
                times = map(duration, (peer["setup"], peer["seconds"], ours))
                table.add(name, "proved" if peer["proved"] else "unknown", peer["cells"], *times, *ratios)
    return [table]


def scaling(bench: Bench) -> list[Table]:
    table = Table("pipes-scaling")
    found = bench.measure("flowpipes.scaling", name="docking", repeats=1 if bench.quick else 3)
    table.add("docking on one thread", duration(found["one"]))
    for key, what, target in (("two", "on two threads", 1.8), ("cluster", "on two Dask workers", 1.5)):
        gain = found["one"] / found[key]
        table.add(
            what, f"{duration(found[key])}: {figure(gain)} times as fast", f"{target} times", gain >= target
        )
    for key, what in (("same", "all three"), ("survives", "with a worker killed half way")):
        table.add(what, "", "identical results", table.require(found[key], f"the results differ: {what}"))
    for times in (1, 10):
        run = bench.measure("flowpipes.with_horizon", 1, name="attitude", times=times)
        table.add(
            f"attitude to step {run['steps']}, {run['verdict']}",
            f"{duration(run['seconds'])}, {megabytes(run['peak'])}",
        )
    return [table]


def margins(bench: Bench) -> list[Table]:
    table = Table(
        "pipes-margins", ("instance", "parameter", "proved", "refuted", "apart", "within 2 %", "time")
    )
    for name, parameter, low, high, tolerance in _MARGINS[: 1 if bench.quick else None]:
        found = bench.measure(
            "flowpipes.margin", name=name, parameter=parameter, low=low, high=high, tolerance=tolerance
        )
        proved, refuted = found["proved"], found["refuted"]
        if table.require(None not in (proved, refuted), f"{name} has no bracket: {found['reason']}"):
            apart = abs(proved - refuted) / min(proved, refuted)
            table.add(
                name,
                parameter,
                proved,
                refuted,
                f"{100 * apart:.2f} %",
                apart <= 0.02,
                duration(found["seconds"]),
            )
    return [table]
