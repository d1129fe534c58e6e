"""The sections on speed and memory."""

from __future__ import annotations

import re
import sys
import tempfile
import time

from benchmarks.clock import best_of
from benchmarks.harness import Bench
from benchmarks.tables import Table, duration, figure, megabytes

GRID_SIDE = 584
_HOT_MODULES = {
    "reach.bounds.zonotope": "network bounds",
    "reach.bounds.affine": "dynamics bounds",
    "reach.model.dense": "network evaluation",
    "reach.model.points": "simulation",
}
_COMMAND = (sys.executable, "-m", "cli")


def against_yardstick(bench: Bench) -> list[Table]:
    table, side = (
        Table("speed", ("what", "threads", "time", "in yardsticks", "target", "met")),
        bench.side(GRID_SIDE),
    )
    yardstick = bench.measure("parts.yardstick", 1, name="mountain-car", points=side**2)
    sets = bench.measure("parts.action_sets", 1, side=side)
    run = bench.measure("measures.proof", 2, name="mountain-car", repeats=7)
    table.require(run["verdict"] == "proved", f"w = 0 is {run['verdict']}")
    table.require(sets["actions"] >= side**2, "a cell has no action")
    table.add(f"the yardstick: {side**2:,} points", 1, duration(yardstick), "1")
    for what, threads, seconds, targets in (
        (f"action sets of {side} x {side} cells, down the tree", 1, sets["tree"], (2, 0.5)),
        ("the same, each cell alone with no tree", 1, sets["flat"], ()),
        (
            f"the whole proof at w = 0: {run['cells']:,} cells, {run['steps']} steps",
            2,
            run["seconds"],
            (6, 2),
        ),
    ):
        ratio = seconds / yardstick
        judged = [(f"at most {target}", ratio <= target) for target in targets] or [()]
        table.add(what, threads, duration(seconds), figure(ratio), *judged[0])
        for further in judged[1:]:
            table.add(None, None, None, None, *further)
    return [table]


def threads(bench: Bench) -> list[Table]:
    table, side = (
        Table("threads", ("work", "one thread", "two threads", "speed-up", "at least 1.7", "control")),
        bench.side(1000),
    )
    large = bench.side(3163)
    for what, case in bench.some(
        [
            (
                f"mountain car: judge {side:,} x {side:,} cells",
                {"name": "mountain-car", "side": side, "repeats": 15},
            ),
            (
                f"mountain car: judge {large:,} x {large:,} cells",
                {"name": "mountain-car", "side": large, "repeats": 5},
            ),
            ("mountain car: the proof at w = 0", {"name": "mountain-car", "repeats": 15}),
            ("mountain car: the proof at w = 0.3", {"name": "mountain-car", "parameters": {"w": 0.3}}),
            ("VerticalCAS: the proof with no delay", {"name": "vertical-cas"}),
            (
                "VerticalCAS: the proof with `delay=2`",
                {"name": "vertical-cas", "parameters": {"delay": 2}, "repeats": 3},
            ),
        ]
    ):
        with table.attempt(what):
            found = bench.measure("measures.speed_up", **case)
            table.require(found["same"], f"{what}: the result depends on the threads")
            table.require(bench.quick or found["verdict"] == "proved", f"{what}: {found['verdict']}")
            one, two, copies = found["one"], found["two"], found["copies"]
            gain, control = one / two, 2 * one / copies
            table.add(what, duration(one), duration(two), figure(gain), gain >= 1.7, figure(control))
    return [table]


def scale(bench: Bench) -> list[Table]:
    table = Table("scale")
    # Both sizes are repeated: on a virtual machine, memory can be several times slower when it is first used.
    small, large = (
        bench.measure(
            "measures.proof", name="mountain-car", side=bench.side(side), repeats=repeats, patience=8
        )
        for side, repeats in ((1000, 5), (3163, 3))
    )
    for run in (small, large):
        cells, seconds, peak = run["cells"], run["seconds"], run["peak"]
        table.require(bench.quick or run["verdict"] == "proved", f"{cells:,} cells: {run['verdict']}")
        table.add(f"{cells:,} cells: time", f"{duration(seconds)}, or {duration(seconds / cells)} a cell")
        for what, count in (("peak memory", peak), ("the same, less the idle process", peak - run["idle"])):
            measured = f"{megabytes(count)}, or {count / cells:.0f} bytes a cell"
            table.add(f"{cells:,} cells: {what}", measured, "at most 200", count <= 200 * cells)
    growth = large["seconds"] / large["cells"] / (small["seconds"] / small["cells"])
    table.add("growth of the time a cell", f"{figure(growth)} times", "at most 1.3", growth <= 1.3)
    return [table]


def start(bench: Bench) -> list[Table]:
    table = Table("start")
    with tempfile.TemporaryDirectory() as cache:
        empty = {"NUMBA_CACHE_DIR": cache}
        first = bench.measure("assembly.first_command", 1, timeout=600, variables=empty, launched=time.time())
        table.require(first["status"] == 0, "the built-in mountain car is not proved")
        seconds = first["seconds"]
        table.add(
            "the first `verify mountain-car`, which compiles, on one core",
            duration(seconds),
            "under 60 s",
            seconds < 60,
        )
        said = "compil" in first["said"].lower()
        table.add("it says that it compiles", "it does" if said else "it does not", "it does", said)
        for what, extra, status, limit in (
            ("a later one, to the end of its first round (`--max-cells 4`)", ("--max-cells", "4"), 3, 1.5),
            ("a later one, to its end", (), 0, None),
        ):
            command = (*_COMMAND, "verify", "mountain-car", *extra)
            seconds, _ = best_of(
                lambda c=command, s=status: bench.run(c, variables=empty, statuses=[s]), 3, 4
            )
            table.add(what, duration(seconds), *((f"under {limit} s", seconds < limit) if limit else ()))
    seconds, _ = best_of(lambda: bench.run((*_COMMAND, "--help")), 3)
    imports = bench.run((*_COMMAND, "--help"), variables={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    table.require("typer" in imports, "the list of imports could not be read")
    numba = re.search(r"\| +numba$", imports, re.MULTILINE) is not None
    table.add(
        "`--help`", f"{duration(seconds)}, {'with' if numba else 'without'} Numba", "no Numba", not numba
    )

    vectors = Table(
        "vectors", ("work", "kernel", "vector instructions", "doubles in the widest", "vectorised")
    )
    for module, what in _HOT_MODULES.items():
        kernels = {name: found for name, found in first["kernels"].items() if name.startswith(f"{module}.")}
        vectors.require(any(count for count, _ in kernels.values()), f"{module} has no vector instruction")
        for name, (count, width) in kernels.items():
            vectors.add(what, f"`{name}`", count, width, count > 0)
    return [table, vectors]


def cluster(bench: Bench) -> list[Table]:
    table, found = Table("cluster"), bench.measure("measures.on_cluster", side=bench.side(1500))
    same, cells = table.require(found["same"], "the cluster's result is not the threads'"), found["cells"]
    table.add(f"judge {cells:,} cells on two threads", duration(found["threads"]))
    table.add("the same on two worker processes", duration(found["cluster"]), "an identical result", same)
    columns = ("process", f"peak for {cells:,} cells", "bytes a cell", "cells in 16 GB", "cells in 128 GB")
    memory = Table("memory", columns, page="cluster.md")
    for key, what in (
        ("threads", "the command, on threads"),
        ("scheduler", "the command on a cluster, and the scheduler, together"),
        ("worker", "each worker"),
    ):
        each = found["memory"][key] / cells
        fitting = (f"{figure(size / each / 1e6)} million" for size in (16e9, 128e9))
        memory.add(what, megabytes(found["memory"][key]), round(each), *fitting)
    return [table, memory]


def resuming(bench: Bench) -> list[Table]:
    table = Table("resuming")
    for name in ("frames",) if bench.quick else ("cells", "flowpipes", "frames", "backward"):
        with table.attempt(name):
            row = bench.measure("resuming.row", name=name)
            table.add(*(row.get(column) for column in table.columns))
    return [table]


def service(bench: Bench) -> list[Table]:
    table = Table("service")
    for row in bench.measure("service.measure", **({"seconds": 2, "cells": 20_000} if bench.quick else {}))[
        "rows"
    ]:
        table.add(*(row.get(column) for column in table.columns))
    return [table]
