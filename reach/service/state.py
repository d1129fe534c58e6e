"""What the routes share: the records, the jobs, and the runs that are open for queries."""

from __future__ import annotations

import contextlib
import hashlib
import threading
import time
from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import anyio
import anyio.to_thread
from starlette.requests import Request

from reach.errors import InputError, RunFileError
from reach.model.problem import Problem
from reach.model.reader import load_problem, read_document
from reach.queries import Atlas, atlas_of
from reach.runs.format import decode_run, load_run
from reach.runs.run import Run
from reach.service.camera import TreeScene
from reach.service.descriptions import describe, describe_without_network
from reach.service.folder import Folder
from reach.service.jobs import Jobs
from reach.service.limits import Limits
from reach.service.replies import Refusal, file_name
from reach.service.scene import scene_of
from reach.service.store import UNFINISHED, Record, Store
from reach.service.trajectories import against_time

if TYPE_CHECKING:
    from reach.queries import PipeAtlas

T = TypeVar("T")

_MAX_OPEN_RUNS = 32
_THREADS_FOR_A_RUN = 4
_DRAWING = threading.Lock()
"""Matplotlib's style belongs to the whole process."""


class OpenRun:
    """A finished run in memory. Its parts are made once, by the first thread that needs them."""

    def __init__(self, folder: Folder, cells: int) -> None:
        self.folder, self.cells, self.used = folder, cells, time.monotonic()
        self._parts: dict[str, Any] = {}
        self._locks = {name: threading.Lock() for name in ("run", "atlas", "scene", "trajectories", "report")}
        self._threads = anyio.CapacityLimiter(_THREADS_FOR_A_RUN)
        self._warm = False

    async def ask(self, question: Callable[[], T]) -> T:
        """On this run's own few threads, so that slow questions about it hold up no other run."""
        return await anyio.to_thread.run_sync(question, limiter=self._threads)

    async def ask_briefly(self, question: Callable[[], T]) -> T:
        """For a question about one cell, which takes less time than the handover to a thread and back.

        The first one builds the atlas and loads its kernels; and any may wait for a thread at work on it.
        """
        if self._warm and not self._threads.borrowed_tokens:
            return question()
        answer = await self.ask(question)
        self._warm = isinstance(self.atlas, Atlas)  # A pipe has to be worked out.
        return answer

    @property
    def run(self) -> Run:
        return self._part("run", self._load)

    @property
    def atlas(self) -> Atlas | PipeAtlas:
        return self._part("atlas", lambda: atlas_of(self.run, descend=True))

    @property
    def scene(self) -> TreeScene:
        return self._part("scene", lambda: scene_of(self.run.problem, self.run.certificate, self.run.result))

    @property
    def trajectories(self) -> dict[str, Any]:
        return self._part("trajectories", lambda: against_time(self.run))

    @property
    def report(self) -> bytes:
        return self._part("report", self._report)

    @property
    def file(self) -> Path:
        if not self.folder.result.is_file():
            raise Refusal(410, "id", "the run's file is gone. Start it again.")
        return self.folder.result

    def _load(self) -> Run:
        try:
            return load_run(self.file)
        except RunFileError as error:
            raise Refusal(
                410, "id", f"the run's file cannot be read: {error.message}. Start it again."
            ) from None

    def _report(self) -> bytes:
        from reach.views.report import report_html

        with _DRAWING:
            return report_html(self.run, file_name(self.run.problem.name, ".run")).encode("utf-8", "replace")

    def _part(self, name: str, make: Callable[[], Any]) -> Any:
        if name not in self._parts:
            with self._locks[name]:
                if name not in self._parts:
                    self._parts[name] = make()
        return self._parts[name]


def _is_whole(document: Mapping[str, Any]) -> bool:
    controller = document.get("controller")
    return not isinstance(controller, dict) or "network" in controller


class Service:
    def __init__(
        self,
        data: str | PathLike[str],
        problems: Mapping[str, Path],
        limits: Limits,
        scheduler: str | None = None,
    ) -> None:
        self.documents = {name: read_document(path) for name, path in problems.items()}
        self.problems = {
            name: load_problem(path) for name, path in problems.items() if _is_whole(self.documents[name])
        }
        """Those that need no network from the client."""
        self.listed = [{"key": name, **describe(problem)} for name, problem in self.problems.items()]
        for name in (name for name in problems if name not in self.problems):
            # A faulty one is left out. Whoever starts it is told why.
            with contextlib.suppress(InputError, LookupError, TypeError, AttributeError, StopIteration):
                self.listed.append({"key": name, **describe_without_network(self.documents[name], name)})
        self.limits = limits
        self.store = Store(data, limits.max_queue)
        self.jobs = Jobs(self.store, limits, scheduler)
        self._open: dict[str, OpenRun] = {}
        self._lock = threading.Lock()

    def close(self) -> None:
        self.jobs.close()
        self.store.close()

    def record(self, id: str) -> Record:
        if record := self.store.get(id):
            return record
        raise Refusal(404, "id", "there is no such run. GET /runs lists them.")

    def submit(
        self, problem: Problem, write: Callable[[Folder], None] | None = None, **columns: Any
    ) -> Record:
        def write_all(folder: Folder) -> None:
            folder.write_problem(problem)
            if write:
                write(folder)

        record = self.store.add(
            write_all, problem=problem.name, parameters=dict(problem.parameters), **columns
        )
        self.jobs.wake()
        return record

    def take_in(self, run: Run) -> str:
        """List a run that the service's owner gives, as it is. Its id is the same each time."""
        data = run.to_bytes()
        id, run = hashlib.sha256(data).hexdigest()[:16], decode_run(data)  # Its numbers are then plain.

        def write(folder: Folder) -> None:
            folder.write_problem(run.problem)
            run.save(folder.result)

        if not self.store.get(id):
            about = {"problem": run.problem.name, "parameters": dict(run.problem.parameters), "options": {}}
            self.store.add(write, id, status="done", origin="upload", result=run.result.to_json(), **about)
        return id

    def remove(self, id: str) -> None:
        self.jobs.cancel(self.record(id).id, keep=False)
        with self._lock:
            self._open.pop(id, None)
            self.store.remove(id)

    def problem(self, id: str) -> Problem:
        try:
            return self.store.folder(self.record(id).id).read_problem()
        except (FileNotFoundError, RunFileError):
            raise Refusal(410, "id", "the run's files are gone or damaged. Start it again.") from None

    async def open(self, id: str) -> OpenRun:
        opened = self._open.get(id) or await anyio.to_thread.run_sync(self._add_open, id)
        opened.used = time.monotonic()
        return opened

    def snapshot(self, id: str) -> TreeScene | None:
        """A running run as it last stood. None before its first round is over, and after its last."""
        running = id not in self._open and self.record(id).status == "running"
        saved = self.store.folder(id).read_checkpoint() if running else None
        return None if saved is None else scene_of(saved.problem, saved.certificate, None)

    def _add_open(self, id: str) -> OpenRun:
        with self._lock:
            record = self.record(id)
            if record.result is None:
                advice = "Wait until it is done." if record.status in UNFINISHED else "It has no result."
                raise Refusal(409, "id", f"the run's status is '{record.status}'. {advice}")
            opened = self._open.setdefault(id, OpenRun(self.store.folder(id), record.result["cells"]))
            others = sorted(self._open.keys() - {id}, key=lambda other: -self._open[other].used)
            while others and (
                len(others) >= _MAX_OPEN_RUNS
                or sum(each.cells for each in self._open.values()) > self.limits.open_cells
            ):
                del self._open[others.pop()]
            return opened


def service_of(request: Request) -> Service:
    return request.app.state.service
