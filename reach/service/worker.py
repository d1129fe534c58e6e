"""The process that works on runs: a job comes as a line of JSON, and progress and the outcome go back so."""

import contextlib
import json
import logging
import os
import queue
import sys
import threading
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from reach.checker import check
from reach.engine.options import Options
from reach.engine.verify import refine, verify
from reach.errors import InputError
from reach.parallel.dask_client import Connection
from reach.parallel.workers import default_threads
from reach.runs.format import load_run
from reach.runs.run import Grid, Run
from reach.service.admission import admit
from reach.service.folder import Folder
from reach.service.reporter import Reporter, Send

_LOG = logging.getLogger("cellreach.service")


def work(job: dict[str, Any], send: Send) -> dict[str, Any]:
    """Saves the run, unless it is only to be checked. Returns its `result`, its `check`, or both."""
    folder, settings = Folder(Path(job["folder"])), dict(job["options"])
    name, start = settings.pop("method", "verify"), settings.pop("start", None)
    settings["method"] = "auto" if name in ("verify", "refine") else name
    settings["scheduler"] = _if_it_answers(settings.get("scheduler"))
    options = Options(threads=max(default_threads() // job["jobs"], 1), **settings)
    if job["task"] == "check":
        return {"check": check(load_run(folder.result), scheduler=options.scheduler).to_json()}
    found = {}
    if job["task"] == "upload":
        uploaded = load_run(folder.start)
        checked = check(uploaded)
        run, found = admit(uploaded, options, checked), {"check": checked.to_json()}
    else:
        run = _solved(refine if name == "refine" else verify, folder, options, start, Reporter(folder, send))
    run.save(folder.result)
    return found | {"result": run.result.to_json()}


def _solved(
    solve: Callable[..., Run], folder: Folder, options: Options, start: str | None, reporter: Reporter
) -> Run:
    """From the checkpoint, if there is one within the limit on cells; else from the run that it refines, as
    `start` says; else from nothing."""
    options = replace(options, time_spent=reporter.earlier["seconds"])
    if (saved := folder.read_checkpoint()) is not None and saved.cells <= options.max_cells:
        if start == "grid" and saved.certificate.kind == Grid.kind and options.undecided is None:
            options = replace(options, method="cells")  # As a starting grid had made it.
        run = solve(saved.problem, options, progress=reporter, resume=saved)
        # With its time nearly up, a run may stop before it has established its verdict again.
        return saved if run.verdict == "unknown" and saved.verdict != "unknown" else run
    if start is None:
        return solve(folder.read_problem(), options, progress=reporter)
    earlier = load_run(folder.start)
    # Pipes and frames keep no label from an upload that was not checked, and have no other way to go on.
    resumes = start == "resume" or earlier.certificate.kind != Grid.kind
    options = replace(options, resume=earlier) if resumes else replace(options, grid=earlier.grid)
    return solve(earlier.problem, options, progress=reporter, split=folder.read_split())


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
        return work(job, send)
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
            os._exit(0)  # The service is gone, perhaps by kill -9. Its successor will resume the job.

    def send(message: dict[str, Any]) -> None:
        replies.write(json.dumps(message, default=lambda number: number.item()) + "\n")
        replies.flush()

    threading.Thread(target=listen, daemon=True).start()
    while True:
        send(outcome(jobs.get(), send))


if __name__ == "__main__":
    main()
