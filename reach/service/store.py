"""The records of runs, in SQLite, beside a folder of files for each.

A run's input is on disk before its record is, and its result before the record says `done`. So a crash
leaves at worst a folder without a record, or a record that still says `running`; opening mends both.
"""

import contextlib
import json
import re
import secrets
import sqlite3
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from reach.errors import InputError
from reach.service.folder import Folder
from reach.service.replies import Refusal

Status = Literal["queued", "running", "done", "failed", "cancelled"]
Origin = Literal["problem", "refinement", "upload"]
UNFINISHED = ("queued", "running")

_VERSION = 1
_ID = re.compile(r"[0-9a-f]{16}")
_TABLE = """
CREATE TABLE IF NOT EXISTS runs (
    number INTEGER PRIMARY KEY AUTOINCREMENT,
    id TEXT NOT NULL UNIQUE,
    status TEXT NOT NULL,
    origin TEXT NOT NULL,
    parent TEXT,
    problem TEXT NOT NULL,
    parameters TEXT NOT NULL,
    options TEXT NOT NULL,
    created REAL NOT NULL,
    attempts INTEGER NOT NULL DEFAULT 0,
    progress TEXT,
    result TEXT,
    error TEXT
)
"""
_JSON_COLUMNS = ("parameters", "options", "progress", "result")


@dataclass(frozen=True)
class Record:
    id: str
    status: Status
    origin: Origin
    parent: str | None
    problem: str
    parameters: dict[str, float]
    options: dict[str, Any]
    created: float
    attempts: int
    progress: dict[str, Any] | None
    result: dict[str, Any] | None
    error: str | None


class Store:
    """Any thread may call it. One process at a time may hold a data folder."""

    def __init__(self, data: str | PathLike[str], max_queue: int) -> None:
        self._runs, self._max_queue = Path(data).absolute() / "runs", max_queue
        self._lock = threading.RLock()
        try:
            self._runs.mkdir(parents=True, exist_ok=True, mode=0o700)
            self._db = _connect(self._runs.parent / "runs.sqlite")
        except (OSError, ValueError) as cause:
            reason = (getattr(cause, "strerror", None) or str(cause)).lower()
            remedy = "Give --data a folder that you can write to."
            raise InputError(f"it cannot be used as the data folder: {reason}", data, remedy=remedy) from None
        self._recover()

    def close(self) -> None:
        with self._lock:
            self._db.close()

    def folder(self, id: str) -> Folder:
        if not _ID.fullmatch(id):
            raise ValueError(f"{id!r} is not the id of a run")
        return Folder(self._runs / id)

    def require_room(self) -> None:
        if self.count("queued") >= self._max_queue:
            message = f"it is full, with {self._max_queue:,} waiting. Try again later, or cancel a run."
            raise Refusal(429, "queue", message, {"retry-after": "5"})

    def add(self, write: Callable[[Folder], None], id: str | None = None, **columns: Any) -> Record:
        """Queue a run, unless it comes with another status. `write` puts its files into its folder."""
        id = id or secrets.token_hex(8)
        folder = self.folder(id)
        folder.path.mkdir(exist_ok=True)
        try:
            write(folder)
            row = {"id": id, "status": "queued", "created": time.time()} | _encoded(columns)
            with self._lock:
                if row["status"] == "queued":
                    self.require_room()
                marks = ", ".join("?" * len(row))
                insert = f"INSERT INTO runs ({', '.join(row)}) VALUES ({marks}) RETURNING *"
                return self._records(insert, *row.values())[0]
        except BaseException:
            folder.remove()
            raise

    def get(self, id: str) -> Record | None:
        found = self._records("SELECT * FROM runs WHERE id = ?", id) if _ID.fullmatch(id) else []
        return found[0] if found else None

    def newest(self, offset: int, limit: int) -> list[Record]:
        return self._records("SELECT * FROM runs ORDER BY number DESC LIMIT ? OFFSET ?", limit, offset)

    def count(self, status: Status | None = None) -> int:
        return self._rows("SELECT count(*) FROM runs WHERE ?1 IS NULL OR status = ?1", status)[0][0]

    def claim(self) -> Record | None:
        """Mark the run that has waited longest as running."""
        claimed = self._records(
            "UPDATE runs SET status = 'running', attempts = attempts + 1 "
            "WHERE number = (SELECT min(number) FROM runs WHERE status = 'queued') RETURNING *"
        )
        return claimed[0] if claimed else None

    def count_attempt(self, id: str) -> None:
        self._rows("UPDATE runs SET attempts = attempts + 1 WHERE id = ?", id)

    def finish(self, id: str, status: Status, **columns: Any) -> bool:
        """Close an unfinished run's record. False if it is closed or gone already."""
        row = _encoded(columns) | {"status": status}
        changes = ", ".join(f"{name} = ?" for name in row)
        update = f"UPDATE runs SET {changes} WHERE id = ? AND status IN {UNFINISHED} RETURNING id"
        return bool(self._rows(update, *row.values(), id))

    def remove(self, id: str) -> None:
        self._rows("DELETE FROM runs WHERE id = ?", id)
        self.folder(id).remove()

    def _recover(self) -> None:
        self._rows("UPDATE runs SET status = 'queued' WHERE status = 'running'")
        statuses = {row["id"]: row["status"] for row in self._rows("SELECT id, status FROM runs")}
        for id in (path.name for path in self._runs.iterdir() if _ID.fullmatch(path.name)):
            folder = self.folder(id)
            if statuses.get(id) == "queued":
                folder.clear_output()
            elif id in statuses:
                folder.clear_input()
            elif not folder.result.exists():  # If the records were lost, a result is still worth having.
                folder.remove()

    def _rows(self, statement: str, *values: Any) -> list[sqlite3.Row]:
        with self._lock:
            return self._db.execute(statement, values).fetchall()

    def _records(self, statement: str, *values: Any) -> list[Record]:
        return [_decoded(row) for row in self._rows(statement, *values)]


def _connect(path: Path) -> sqlite3.Connection:
    """The database, locked against other processes until this one ends, however it ends."""
    if sqlite3.sqlite_version_info < (3, 35):  # The first with RETURNING.
        message = f"the service needs SQLite 3.35 or later, and this Python has {sqlite3.sqlite_version}"
        raise InputError(message, remedy="Upgrade the system's SQLite, or use a Python that brings its own.")
    with contextlib.ExitStack() as cleanup:
        try:
            db = sqlite3.connect(path, timeout=1, isolation_level=None, check_same_thread=False)
            cleanup.callback(db.close)
            db.row_factory = sqlite3.Row
            db.executescript("PRAGMA locking_mode = EXCLUSIVE; PRAGMA synchronous = FULL; BEGIN EXCLUSIVE")
            if db.execute("PRAGMA user_version").fetchone()[0] > _VERSION:
                raise InputError("a newer cellreach wrote these records", path, remedy="Upgrade cellreach.")
            db.execute(_TABLE)
            db.execute("CREATE INDEX IF NOT EXISTS runs_by_status ON runs (status, number)")
            db.execute(f"PRAGMA user_version = {_VERSION}")
            db.execute("COMMIT")
        except sqlite3.Error as cause:
            if cause.sqlite_errorcode == sqlite3.SQLITE_BUSY:
                remedy = "Stop that one, or give --data another folder."
                raise InputError("another service uses this folder", path.parent, remedy=remedy) from None
            remedy = "Restore the file, or give --data another folder."
            raise InputError(f"the records cannot be opened: {cause}", path, remedy=remedy) from None
        cleanup.pop_all()
    return db


def _encoded(columns: dict[str, Any]) -> dict[str, Any]:
    return {name: json.dumps(value) if name in _JSON_COLUMNS else value for name, value in columns.items()}


def _decoded(row: sqlite3.Row) -> Record:
    columns = dict(row)
    del columns["number"]
    return Record(**columns | {name: json.loads(columns[name] or "null") for name in _JSON_COLUMNS})
