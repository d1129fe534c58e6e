"""Hands queued runs to worker processes, and watches over them."""

import contextlib
import json
import logging
import os
import queue
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from typing import Any, cast

import psutil

from reach.io.files import format_size
from reach.service.limits import Limits
from reach.service.store import UNFINISHED, Record, Status, Store

_LOG = logging.getLogger("cellreach.service")
_WATCH_SECONDS = 0.1
_SIGNAL_SECONDS = 0.3
_MEMORY_SLACK = 1.25
"""The engine stops by itself at the memory limit. A worker is killed only this far beyond it."""
_REUSE_BELOW = 512 * 2**20
"""A worker that holds more bytes than this after a run is replaced, which gives them back."""


class Worker:
    """A process that takes one job a line and answers with lines of JSON. It ends when its input closes."""

    def __init__(self) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-m", "reach.service.worker"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            start_new_session=True,  # Ctrl-C is for the service, which then leaves the run to be resumed.
        )
        self._messages: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        threading.Thread(target=self._listen, name="cellreach-listener", daemon=True).start()

    def send(self, job: dict[str, Any]) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError):  # The listener reports a dead worker.
            self._process.stdin.write(json.dumps(job).encode() + b"\n")
            self._process.stdin.flush()

    def receive(self, seconds: float) -> dict[str, Any]:
        try:
            return self._messages.get(timeout=seconds)
        except queue.Empty:
            return {}

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    @property
    def memory(self) -> int:
        try:
            return psutil.Process(self._process.pid).memory_info().rss
        except psutil.Error:
            return 0

    def kill(self) -> None:
        assert self._process.stdin
        self._process.kill()
        self._process.wait()
        with contextlib.suppress(OSError):
            self._process.stdin.close()

    def _listen(self) -> None:
        assert self._process.stdout
        with self._process.stdout as lines, contextlib.suppress(ValueError):  # A kill can cut a line short.
            for line in lines:
                self._messages.put(json.loads(line))
        code = self._process.wait()
        how = f"exit status {code}" if code >= 0 else f"signal {-code}, {signal.strsignal(-code)}"
        self._messages.put({"error": f"The worker died ({how}). Try again.", "died": True})


class Active:
    """A run that a worker is on: to finish it, or to check it once it is finished."""

    def __init__(self, record: Record, checking: bool) -> None:
        self.record, self.checking = record, checking
        self.progress: dict[str, Any] | None = None
        self.stop, self.stopped = threading.Event(), threading.Event()


class Jobs:
    def __init__(self, store: Store, limits: Limits, scheduler: str | None = None) -> None:
        self._store, self._limits, self._scheduler = store, limits, scheduler
        self._memory = limits.worker_memory
        self._active: dict[str, Active] = {}
        self._checks: list[str] = []
        """The runs that wait to be checked. They go before the queue, and a restart forgets them."""
        self._changed = threading.Condition()
        self._closing = False
        self.is_leaving: Callable[[], bool] = lambda: False
        """Whether the service has been told to stop. `close` follows when its requests are answered."""
        self._threads = [
            threading.Thread(target=self._serve, name="cellreach-jobs", daemon=True)
            for _ in range(limits.jobs)
        ]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def close(self) -> None:
        """Stop the workers. Their runs stay unfinished on record, and resume with the service."""
        with self._changed:
            self._closing = True
            self._changed.notify_all()
        for thread in self._threads:
            if thread.ident:
                thread.join()

    def wake(self) -> None:
        with self._changed:
            self._changed.notify()

    def progress(self, id: str) -> dict[str, Any] | None:
        active = self._active.get(id)
        return active.progress if active else None

    def cancel(self, id: str, keep: bool = True) -> None:
        """Stop all work on a run, and return when no worker is on it. It keeps a verdict, if asked to."""
        progress = None
        while True:
            with self._changed:
                self._checks = [other for other in self._checks if other != id]
                if not (active := self._active.get(id)):
                    return self._finish(id, "cancelled", progress, {}, keep)
            active.stop.set()
            active.stopped.wait()
            progress = active.progress

    def check(self, id: str) -> None:
        """Have a finished run checked, unless that is done or in hand."""
        with self._changed:
            if self.check_of(id)["status"] in ("unchecked", "failed"):
                self._checks.append(id)
                self._changed.notify()

    def check_of(self, id: str) -> dict[str, Any]:
        with self._changed:
            checking = id in self._active and self._active[id].checking
            status = "running" if checking else "queued" if id in self._checks else None
            outcome = None if status else self._store.folder(id).read_check()
        return {"status": status or "unchecked", "result": None, "error": None} | (outcome or {})

    def _serve(self) -> None:
        worker: Worker | None = None
        while not self._closing:
            try:
                # Started ahead of need, so that a run does not wait for the engine to be imported.
                worker = worker if worker and worker.alive else Worker()
                if active := self._next():
                    worker = self._run(active, worker)
            except Exception:  # A full disk, say. The next run may fare better.
                _LOG.exception("A run could not be handed to a worker or recorded")
                if worker:
                    worker.kill()
                with self._changed:
                    self._changed.wait(1)
        if worker:
            worker.kill()

    def _next(self) -> Active | None:
        with self._changed:
            while not self._closing:
                if self.is_leaving():
                    self._changed.wait()
                elif self._checks:
                    if record := self._store.get(self._checks.pop(0)):
                        return self._active.setdefault(record.id, Active(record, checking=True))
                elif record := self._store.claim():
                    return self._active.setdefault(record.id, Active(record, checking=False))
                else:
                    self._changed.wait()
        return None

    def _run(self, active: Active, worker: Worker) -> Worker:
        id = active.record.id
        outcome: dict[str, Any] = {"error": "The service could not start a worker. See its log."}
        try:
            for deaths in range(self._limits.deaths):
                if deaths and not active.checking:
                    self._store.count_attempt(id)
                worker = worker if worker.alive else Worker()
                if not (outcome := self._watch(active, worker)).get("died"):
                    break
            if not outcome or outcome.get("fatal") or worker.memory > min(_REUSE_BELOW, self._memory / 2):
                worker.kill()
        finally:
            with self._changed:
                try:
                    self._record(active, outcome)
                finally:
                    del self._active[id]
                    active.stopped.set()
        return worker

    def _record(self, active: Active, outcome: dict[str, Any]) -> None:
        id, status = active.record.id, "failed" if "error" in outcome else "done"
        if "check" in outcome or (outcome and active.checking):
            found = {"status": status, "result": outcome.get("check"), "error": outcome.get("error")}
            self._store.folder(id).write_check(found)
        if outcome and not active.checking:
            self._finish(id, cast(Status, status), active.progress, outcome)

    def _finish(
        self, id: str, status: Status, progress: Any, outcome: dict[str, Any], keep: bool = True
    ) -> None:
        """Close an unfinished run's record. If it was cut short, it keeps a checkpoint with a verdict."""
        record, folder, result = self._store.get(id), self._store.folder(id), outcome.get("result")
        if record is None or record.status not in UNFINISHED:
            return
        saved = folder.read_checkpoint() if result is None and keep else None
        if saved is not None and saved.verdict != "unknown":
            saved.save(folder.result)
            result = saved.result.to_json()
        self._store.finish(id, status, progress=progress, result=result, error=outcome.get("error"))
        folder.clear_input()

    def _watch(self, active: Active, worker: Worker) -> dict[str, Any]:
        """The worker's outcome or an error; or nothing, if the run is cancelled or the service is closing."""
        limits, record = self._limits, active.record
        asked = {} if active.checking else record.options
        # The service may have been restarted with lower limits than those under which it took the run.
        options = asked | {
            name: min(asked.get(name, most), most)
            for name, most in (("time_limit", limits.time_limit), ("max_cells", limits.max_cells))
        }
        options |= {"max_memory": self._memory, "scheduler": self._scheduler}
        folder = self._store.folder(record.id).path
        task = "check" if active.checking else record.origin
        worker.send({"folder": str(folder), "task": task, "jobs": limits.jobs, "options": options})
        deadline = time.monotonic() + options["time_limit"] + limits.grace
        while not (active.stop.is_set() or self._closing):
            message = worker.receive(_WATCH_SECONDS)
            if message.get("died"):
                # A shutdown signals the worker and the service together, and is no fault of the run.
                time.sleep(_SIGNAL_SECONDS)
                if self.is_leaving():
                    break
            if message.keys() & {"result", "check", "error"}:
                return message
            active.progress = message.get("progress", active.progress)
            if time.monotonic() > deadline:
                excess = f"ran past the time limit of {options['time_limit']:g} s"
            elif worker.memory > _MEMORY_SLACK * self._memory:
                excess = f"took more than the memory limit of {format_size(self._memory)}"
            else:
                continue
            return {"error": f"The worker {excess} and was stopped. Raise that limit.", "fatal": True}
        return {}
