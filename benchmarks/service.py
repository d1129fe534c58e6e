"""The service on loopback: the cost of a query, of a batch, and of a crowd while a job runs.

python -m benchmarks.service [--seconds 30] [--cells 300000]
"""

from __future__ import annotations

import argparse
import contextlib
import http.client
import json
import multiprocessing
import statistics
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any

import numpy as np

import systems
from reach.runs.format import load_run
from reach.service import serve
from reach.service.answers import RunInfo
from reach.service.client import Client
from reach.service.limits import MAX_POINTS

CLIENTS = 32
QUERIES = 1000
BATCH = 200_000
LOWER, UPPER = (-1.2, -0.07), (0.6, 0.07)


class Wire:
    """A bare connection. A fuller client adds the same time to every request, which would flatter a ratio."""

    def __init__(self, url: str) -> None:
        self._connection = http.client.HTTPConnection(url.removeprefix("http://"), timeout=300)

    def seconds(self, path: str, body: bytes | None = None) -> float:
        started = time.perf_counter()
        self._connection.request("GET" if body is None else "POST", path, body)
        response = self._connection.getresponse()
        content = response.read()
        if response.status != 200:
            raise http.client.HTTPException(f"{path}: {response.status} {content!r}")
        return time.perf_counter() - started

    def close(self) -> None:
        self._connection.close()


def measure(seconds: float = 30, cells: int = 300_000) -> dict[str, Any]:
    """The figures, and under "rows" each target with whether it is met. Any failed request is an error."""
    with tempfile.TemporaryDirectory() as data, running(data) as (url, _), Client(url) as client:
        first = finished(client, client.start("mountain-car", max_cells=cells // 2))
        base = grown(client, first, 10 * cells // 16)  # A refinement quarters cells, so two more suffice.
        small, large = grown(client, base, cells), grown(client, base, 10 * cells)
        figures = {"cells": size(small), "large_cells": size(large)}
        figures |= latencies(url, client, small.id, large.id)
        figures |= batches(url, client, small.id)
        figures |= crowd(url, client, small.id, seconds)
    return figures | {"rows": rows(figures)}


@contextlib.contextmanager
def running(data: str) -> Iterator[tuple[str, BaseProcess]]:
    context = multiprocessing.get_context("spawn")
    inbox, outbox = context.Pipe(duplex=False)
    problems = {"mountain-car": Path(systems.path("mountain-car"))}
    settings = {"port": 0, "data": data, "problems": problems, "on_ready": outbox.send}
    process = context.Process(target=serve, kwargs=settings)
    process.start()
    outbox.close()
    try:
        yield inbox.recv(), process
    finally:
        process.terminate()
        process.join()


def finished(client: Client, run: RunInfo) -> RunInfo:
    run = client.wait(run.id)
    assert run.status == "done", run.error
    return run


def size(run: RunInfo) -> int:
    assert run.result
    return run.result.cells


def grown(client: Client, run: RunInfo, cells: int) -> RunInfo:
    """The run refined to this many cells. No time is spent on its bound."""
    while (missing := cells - size(run)) > 0:
        chosen: dict[str, Any] = {"region": {}}
        if missing < size(run):
            with tempfile.TemporaryDirectory() as folder:
                client.download(run.id, Path(folder, "a.run"))
                ids = np.flatnonzero(load_run(Path(folder, "a.run")).grid.child < 0)
            chosen = {"cells": np.random.default_rng(0).permutation(ids)[: min(missing, MAX_POINTS)]}
        run = finished(client, client.refine(run.id, **chosen, max_cells=cells, time_limit=1e-3))
    return run


def points(count: int, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).uniform(LOWER, UPPER, (count, 2))


def query(id: str, point: np.ndarray) -> str:
    return f"/runs/{id}/successors?at=p={point[0]},v={point[1]}"


def latencies(url: str, client: Client, small: str, large: str) -> dict[str, Any]:
    """Medians, with the three kinds of request taking turns. No cell is asked about twice."""
    sample = points(4 * QUERIES, 0)
    firsts = np.unique(client.successors_of_points(small, sample).cells, return_index=True)[1]
    turns = [("/health", query(small, at), query(large, at)) for at in sample[np.sort(firsts)[:QUERIES]]]
    with contextlib.closing(Wire(url)) as wire:
        times = [[wire.seconds(path) for path in turn] for turn in turns]
    health, once, tenfold = (1000 * statistics.median(column[20:]) for column in zip(*times, strict=True))
    return {"health_ms": health, "query_ms": once, "large_query_ms": tenfold, "first_query_s": times[0][1]}


def batches(url: str, client: Client, id: str) -> dict[str, Any]:
    """The first batch has to work out most of its successors; the service keeps them for later ones."""
    sample = points(BATCH, 1)
    started = time.perf_counter()
    found = client.successors_of_points(id, sample)
    typed = time.perf_counter() - started
    assert len(found.cells) == BATCH and min(found.cells) >= 0
    with contextlib.closing(Wire(url)) as wire:
        plain = wire.seconds(
            f"/runs/{id}/successors", json.dumps({"points": points(BATCH, 2).tolist()}).encode()
        )
    return {"batch_points_per_s": BATCH / typed, "json_batch_points_per_s": BATCH / plain}


def crowd(url: str, client: Client, id: str, seconds: float) -> dict[str, Any]:
    """Each client asks without pause: mostly for successors, with a status and an overlap in every twenty."""
    job = client.start("mountain-car", set={"w": 0.1}, gap=0)
    while client.run(job.id).progress is None:
        time.sleep(0.05)
    deadline = time.monotonic() + seconds
    shape = json.dumps({"polygon": "POLYGON ((0 0, 0.05 0, 0 0.005, 0 0))", "limit": 100}).encode()

    def ask(seed: int) -> list[float]:
        times: list[float] = []
        with contextlib.closing(Wire(url)) as wire:
            while time.monotonic() < deadline:
                times += [wire.seconds(f"/runs/{job.id}"), wire.seconds(f"/runs/{id}/overlap", shape)]
                times += [wire.seconds(query(id, at)) for at in points(18, seed + CLIENTS * len(times))]
        return times

    with ThreadPoolExecutor(CLIENTS) as pool:
        times = np.concatenate(list(pool.map(ask, range(CLIENTS))))
    assert client.run(job.id).status == "running", "the job ended before the clients did"
    client.delete(job.id)
    return {
        "seconds": seconds,
        "requests": len(times),
        "crowd_p99_ms": 1000 * float(np.quantile(times, 0.99)),
    }


def rows(figures: dict[str, Any]) -> list[dict[str, Any]]:
    health, once, tenfold = (figures[name] for name in ("health_ms", "query_ms", "large_query_ms"))
    typed, plain = figures["batch_points_per_s"], figures["json_batch_points_per_s"]
    table = [
        (
            f"a successor query on {figures['cells']:,} cells, against /health",
            "at most 3 times",
            f"{once / health:.2f} times ({once:.2f} ms, {health:.2f} ms)",
            once <= 3 * health,
        ),
        (
            f"the query on {figures['large_cells']:,} cells, against {figures['cells']:,}",
            "under 2 times",
            f"{tenfold / once:.2f} times ({tenfold:.2f} ms)",
            tenfold < 2 * once,
        ),
        (
            f"a batch of {BATCH:,} points",
            "100,000 points a second",
            f"{typed:,.0f} with the typed client, then {plain:,.0f} as JSON",
            min(typed, plain) >= 100_000,
        ),
        (
            f"{CLIENTS} clients for {figures['seconds']:g} s while a job runs",
            "no error",
            f"none in {figures['requests']:,} requests; 99% within {figures['crowd_p99_ms']:.0f} ms",
            True,  # A failed request has raised by now.
        ),
    ]
    return [dict(zip(("what", "target", "measured", "met"), row, strict=True)) for row in table]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seconds", type=float, default=30, help="how long the 32 clients keep asking")
    parser.add_argument("--cells", type=int, default=300_000, help="the smaller of the two runs")
    for row in measure(**vars(parser.parse_args()))["rows"]:
        print("met   " if row["met"] else "MISSED", "{what}: {measured}; target: {target}".format(**row))


if __name__ == "__main__":
    main()
