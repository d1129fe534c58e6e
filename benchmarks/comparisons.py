"""The sections that put us beside others: the peers, and the verifiers that `--verifier` chooses among."""

from __future__ import annotations

import json
import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import CAR_NETWORK, Bench, MeasurementError
from benchmarks.speed import GRID_SIDE
from benchmarks.tables import Table, duration, figure

_RELEASES = {
    "maraboupy": "==2.0.0",
    "immrax": "==0.3.8",
    "CMGDB": "==1.5.2",
    "rtree": ">=1.4",
    "shapely": ">=2",
}
_GRAPH_SIDE = 512
"""CMGDB halves its boxes, so a side is a power of two."""
_GRAPH_TURNS = 5
"""Its ratio is near the target, and one slow spell of the machine could decide it."""
_COLUMNS = (
    "work",
    "peer",
    "its time",
    "ours",
    "times faster",
    "at least 10",
    "it finds",
    "we find",
    "no looser",
)


def peers(bench: Bench) -> list[Table]:
    table, side, graph_side = Table("peers", _COLUMNS), bench.side(GRID_SIDE), bench.side(_GRAPH_SIDE)
    with tempfile.TemporaryDirectory() as folder:
        sizes = {"side": side, "graph_side": graph_side, "sample": 6 if bench.quick else 60}
        ours = bench.measure("parts.work_for_peers", 1, folder=folder, **sizes)
        with np.load(Path(folder) / "work.npz") as work:
            masks, exact, rows, timed, pairs = (
                work[n] for n in ("masks", "exact", "sample", "timed", "pairs")
            )
            witnessed = work["witnessed"]
        sets, graph, overlap = "action sets", "the cell graph", "bulk overlap"

        def ask(what: str, package: str, job: str) -> dict[str, Any] | None:
            try:
                return _run_peer(bench, package, job, Path(folder))
            except MeasurementError as error:
                table.add(what, package, f"did not run: {error}")
                return None

        def row(what: str, peer: str, theirs: float, mine: float, found: int, own: int, unit: str) -> None:
            ratio, counts = theirs / mine, (f"{found:,} {unit}", own, own <= found)
            met = None if what == overlap else ratio >= 10
            table.add(what, peer, duration(theirs), duration(mine), figure(ratio), met, *counts)

        for package, job, part in (("maraboupy", "marabou", rows), ("immrax", "crown", slice(None))):
            if found := ask(sets, package, job):
                theirs, mine = found["answer"], masks[part]
                table.require(
                    not (witnessed[part] & ~theirs).any(), f"{package} leaves out an action that is taken"
                )
                row(
                    sets,
                    found["name"],
                    found["seconds"],
                    ours["sets"],
                    _count(theirs),
                    _count(mine),
                    "actions",
                )
                counts = _count(theirs), _count(exact[part])
                row(f"{sets}, ours exact", found["name"], found["seconds"], ours["exact"], *counts, "actions")
                more, fewer = (np.count_nonzero(a & ~b) for a, b in ((mine, theirs), (theirs, mine)))
                how = (
                    f"timed on {timed} random cells, and counted on those and {len(rows) - timed} with "
                    f"several actions. Unmagnified, it wrongly drops one in {found['lost']} of the latter"
                    if job == "marabou"
                    else f"{duration(found['setup'])} more to compile"
                )
                table.notes.append(
                    f"{found['name']}: {how}. In {more:,} cells only we list some action, and in {fewer:,} "
                    "only it does."
                )
        for job, how, extra in (
            ("cmgdb_intervals", "given interval images", 0.0),
            ("cmgdb_corners", "from corners (not sound)", ours["graph_sets"]),
        ):
            turns = []
            while len(turns) < (1 if bench.quick else _GRAPH_TURNS) and (found := ask(graph, "CMGDB", job)):
                turns.append(
                    (found["seconds"], bench.measure("parts.cell_graph", 1, side=graph_side) + extra)
                )
            if found:
                times = np.median(turns, axis=0).tolist()
                row(graph, f"{found['name']}, {how}", *times, found["edges"], ours["edges"], "edges")
                ratios = sorted(theirs / mine for theirs, mine in turns)
                table.notes.append(f"CMGDB, {how}: {figure(ratios[0])} to {figure(ratios[-1])} times.")
        for package in ("rtree", "shapely"):
            if found := ask(overlap, package, package):
                theirs = found["answer"]
                table.require(bool(np.isin(pairs, theirs).all()), f"we find a pair that {package} does not")
                row(
                    overlap,
                    found["name"],
                    found["seconds"],
                    ours["overlap"],
                    len(theirs),
                    len(pairs),
                    "pairs",
                )
                table.notes.append(f"{package}: {duration(found['setup'])} more to build its index.")
    return [table]


def verifiers(bench: Bench) -> list[Table]:
    side, sample = bench.side(GRID_SIDE), 6 if bench.quick else 100
    found = bench.measure("parts.verifiers", 1, side=side, sample=sample)
    sampled = f"actions in {sample + sample // 2} sampled cells"
    table = Table("verifiers", ("verifier", "sound", f"actions in {side**2:,} cells", "time", sampled))
    for key, name, sound in (
        ("sampling", "sampling, 100 points a cell", "no"),
        ("native", "native", "yes"),
        ("exact", "native, exact to depth 20", "yes"),
        ("marabou", "Marabou", "to its tolerances"),
    ):
        if "missing" in (entry := found[key]):
            table.add(name, sound, f"did not run: {entry['missing']}")
            continue
        seconds = duration(entry["seconds"]) + ("" if "actions" in entry else ", scaled up")
        table.add(name, sound, entry.get("actions"), seconds, _count(np.array(entry["sample"])))
    for inner, outer in (("sampling", "exact"), ("exact", "native"), ("sampling", "marabou")):
        for part, whole in zip(found[inner]["sample"], found[outer].get("sample", ()), strict=False):
            table.require(not part & ~whole, f"'{outer}' leaves out an action that '{inner}' finds")
    table.notes.append(
        f"Marabou's time is scaled up from {sample} random cells. The other {sample // 2} sampled cells "
        f"are ones for which the native verifier lists several actions. In the exact mode, "
        f"{found['exact']['unwitnessed']:,} of the actions listed have no witness point."
    )
    return [table]


def _run_peer(bench: Bench, package: str, job: str, folder: Path) -> dict[str, Any]:
    python, version = install(bench, package)
    bench.run([python, "-m", "benchmarks.peers", job, folder, CAR_NETWORK], threads=1)
    found = json.loads((folder / f"{job}.json").read_text())
    return found | {"name": f"{package} {version}", "answer": np.load(folder / f"{job}.npy")}


def install(bench: Bench, package: str) -> tuple[Path, str]:
    """The Python of the peers' own environment, and the package's version. What is missing is installed."""
    home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "cellreach-benchmarks" / "peers"
    python, pip = home / "bin" / "python", home / "bin" / "pip"
    if not pip.exists():
        bench.run([sys.executable, "-m", "venv", home])
    ask = [python, "-c", "import sys, importlib.metadata as m; print(m.version(sys.argv[1]))", package]
    if not (version := bench.run(ask, statuses=(0, 1)).stdout.strip()):
        print(f"Installing {package} in {home}", file=sys.stderr)
        bench.run(
            [python, "-m", "pip", "install", "--quiet", "numpy>=2", package + _RELEASES[package]], timeout=900
        )
        version = bench.run(ask).stdout.strip()
    return python, version


def _count(masks: np.ndarray) -> int:
    return int(np.bitwise_count(masks).sum())
