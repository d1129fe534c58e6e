"""This checkout beside the first release, which it takes from git. The two take turns."""

from __future__ import annotations

import json
import os
import shutil
import statistics
import sys
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from benchmarks.harness import ROOT, Bench
from benchmarks.speed import GRID_SIDE
from benchmarks.tables import Table, duration, figure

_RELEASED = "d2a24f2"
_PACKAGES = ("partition", "reach", "systems")


@dataclass(frozen=True)
class _Checkout:
    """With a kernel cache of its own, which starts empty."""

    bench: Bench
    root: Path
    cache: Path

    def python(self, *arguments: str | Path) -> str:
        variables = {
            "PYTHONPATH": str(self.root),
            "NUMBA_CACHE_DIR": str(self.cache),
            "PYTHONPYCACHEPREFIX": str(self.cache.parent / "bytecode"),
            "PYTHONDONTWRITEBYTECODE": "",
        }
        return self.bench.run([sys.executable, "-P", *arguments], timeout=600, variables=variables).stdout

    def measure(self, function: str, **arguments: Any) -> Any:
        return json.loads(self.python(ROOT / "benchmarks" / "either.py", function, json.dumps(arguments)))

    def command(self, problem: str) -> tuple[float, float]:
        """The time of `verify`, and its CPU time with that of its helpers. It must end in a proof."""
        started, used = time.perf_counter(), sum(os.times()[2:4])
        self.python("-m", "cli", "verify", problem)
        return time.perf_counter() - started, sum(os.times()[2:4]) - used


def beside_released(bench: Bench) -> list[Table]:
    table = Table("released", ("what", "released", "now", "now / released", "target", "met"))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        bench.run(["git", "archive", "--output", folder / "released.tar", _RELEASED])
        shutil.unpack_archive(folder / "released.tar", folder / "released")
        both = _Checkout(bench, folder / "released", folder / "old"), _Checkout(bench, ROOT, folder / "new")
        for each in both:
            each.python("-m", "compileall", "-q", *(each.root / package for package in _PACKAGES))
            each.measure("imports")
        for section in (_first_start, _first_proof, _chains, _plots):
            with table.attempt(section.__name__.replace("_", " ").strip()):
                section(table, *both)
    return [table]


def _compare(table: Table, what: str, old: float, new: float, most: float) -> None:
    table.add(what, duration(old), duration(new), figure(new / old), f"at most {most}", new / old <= most)


def _first_start(table: Table, old: _Checkout, new: _Checkout) -> None:
    wall, cpu = zip(*(each.command("mountain-car") for each in (old, new)), strict=True)
    _compare(table, "`verify mountain-car` with an empty kernel cache", *wall, 0.5)
    table.add("its CPU time", *map(duration, cpu), figure(cpu[1] / cpu[0]))
    for name, method in () if new.bench.quick else (("drone", "flowpipes"), ("rover", "frames")):
        seconds, _ = replace(new, cache=new.cache.with_name(name)).command(f"examples/{name}.toml")
        table.add(f"`verify` of the {name}, by {method}, with an empty cache", None, duration(seconds))


def _first_proof(table: Table, old: _Checkout, new: _Checkout) -> None:
    """Medians, since a process has only one first proof."""
    for each in (old, new):  # To compile its kernels.
        each.measure("first_proof", imported=True)
    for imported, what in (
        (True, "a process's first proof of the car at w = 0"),
        (False, "the same with its imports"),
    ):
        turns = []
        for _ in range(1 if new.bench.quick else 5):
            runs = [each.measure("first_proof", imported=imported) for each in (old, new)]
            table.require(runs[0]["steps"] == runs[1]["steps"], "the two bounds on the steps differ")
            yardstick = new.bench.measure("parts.yardstick", 1, name="mountain-car", points=GRID_SIDE**2)
            turns.append([run["seconds"] / yardstick for run in runs])
        before, now = map(statistics.median, zip(*turns, strict=True))
        ratios = map(figure, (before, now, now / before))
        table.add(f"{what}, in yardsticks", *ratios, "at most 1.5 yardsticks", now <= 1.5)


def _chains(table: Table, old: _Checkout, new: _Checkout) -> None:
    turns = [
        [each.measure("chains", repeats=3) for each in (old, new)] for _ in range(1 if new.bench.quick else 5)
    ]
    for what in turns[0][0]:
        _compare(table, what, *(min(turn[k][what] for turn in turns) for k in (0, 1)), 1.05)


def _plots(table: Table, old: _Checkout, new: _Checkout) -> None:
    path = os.fspath(old.cache.with_name("car.run"))
    old.measure("save_run", path=path, w=0.0, cells=80_000)
    for each in (old, new):  # To compile its kernels.
        each.measure("plot", path=path)
    for w in new.bench.some((0.0, 0.3)):
        cells = old.measure("save_run", path=path, w=w, cells=new.bench.side(1000) ** 2)
        before, now = (each.measure("plot", path=path) for each in (old, new))
        table.require(now["panels"] and before["digest"] == now["digest"], f"w = {w}: the pictures differ")
        _compare(
            table, f"`plot reachable` of {cells:,} cells at w = {w:g}", before["seconds"], now["seconds"], 0.2
        )
