"""The process that works on runs: a job comes as a line of JSON, and progress and the outcome go back so."""

import contextlib
import json
import logging
import os
import queue
import sys
import threading
import time
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from reach.engine.options import Options, Progress
from reach.engine.verify import refine, verify
from reach.errors import InputError
from reach.parallel.dask_client import Connection
from reach.parallel.workers import default_threads
from reach.runs.format import load_run
from reach.runs.run import Grid, Run
from reach.service.admission import admit
from reach.service.folder import Folder

Send = Callable[[dict[str, Any]], None]

_LOG = logging.getLogger("cellreach.service")
_SNAPSHOT_SECONDS = 0.1
_SNAPSHOT_SHARE = 0.05
"""The most of a run's time that goes into snapshots."""


class Reporter:
    """Sends each round's figures, and now and then saves the partition for those who watch."""

    def __init__(self, folder: Folder, send: Send) -> None:
        self._folder, self._send = folder, send
        self._snapshots, self._due = 0, 0.0

    def __call__(self, progress: Progress) -> None:
        if time.monotonic() >= self._due:
            started = time.thread_time()
            self._folder.write_snapshot(progress.snapshot().certificate)
            self._snapshots += 1
            cost = time.thread_time() - started
            self._due = time.monotonic() + max(_SNAPSHOT_SECONDS, cost / _SNAPSHOT_SHARE)
        self._send({"progress": vars(progress) | {"snapshot": self._snapshots}})


def work(job: dict[str, Any], send: Send) -> Run:
    folder, settings = Folder(Path(job["folder"])), dict(job["options"])
    name, start = settings.pop("method", "verify"), settings.pop("start", None)
    method = refine if name == "refine" else verify
    settings["method"] = "auto" if name in ("verify", "refine") else name
    settings["scheduler"] = _if_it_answers(settings.get("scheduler"))
    options = Options(threads=max(default_threads() // job["jobs"], 1), **settings)
    if job["origin"] == "upload":
        run = admit(load_run(folder.start), options)
    elif job["origin"] == "refinement":
        earlier = load_run(folder.start)
        # Pipes and frames keep no label from an upload that was not checked, and have no other way to go on.
        resumes = start == "resume" or earlier.certificate.kind != Grid.kind
        options = replace(options, resume=earlier) if resumes else replace(options, grid=earlier.grid)
        run = method(earlier.problem, options, progress=Reporter(folder, send), split=folder.read_split())
    else:
        run = method(folder.read_problem(), options, progress=Reporter(folder, send))
    run.save(folder.result)
    return run


def _if_it_answers(scheduler: str | None) -> str | None:
    """A cluster that has gone since the service started must not fail every run in the queue."""
    try:
        if scheduler is not None:
            Connection(scheduler).close()
    except InputError as error:
        _LOG.warning("A run is computed on this machine: %s", error.message)
        return None
    return scheduler


def outcome(job: dict[str, Any], send: Send) -> dict[str, Any]:
    try:
        return {"result": work(job, send).result.to_json()}
    except InputError as error:
        # A client has no use for the paths of the service's own files, and should not learn them.
        return {"error": str(InputError(error.message, None, error.where, error.remedy))}
    except MemoryError:
        return {"error": "The worker ran out of memory. Lower max_cells.", "fatal": True}
    except Exception as error:
        _LOG.exception("A run ended in a fault")
        return {
            "error": f"A fault in cellreach ({type(error).__name__}). See the service's log.",
            "fatal": True,
        }


def main() -> None:
    replies = os.fdopen(os.dup(sys.stdout.fileno()), "w")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # What a library prints must not pass for a reply.
    with contextlib.suppress(AttributeError, OSError):
        os.nice(5)  # Queries come first.
    jobs: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            for line in sys.stdin:
                jobs.put(json.loads(line))
        finally:
            os._exit(0)  # The service is gone, perhaps by kill -9. Its successor will run the job again.

    def send(message: dict[str, Any]) -> None:
        replies.write(json.dumps(message, default=lambda number: number.item()) + "\n")
        replies.flush()

    threading.Thread(target=listen, daemon=True).start()
    while True:
        send(outcome(jobs.get(), send))


if __name__ == "__main__":
    main()
