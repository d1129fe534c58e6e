"""The files of one run. All but its history are written whole or not at all, and no name comes from a
client."""

import contextlib
import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from partition.arrays import Ints
from reach.errors import RunFileError
from reach.io.files import atomic_write
from reach.model.problem import Problem
from reach.model.reader import build_problem
from reach.networks.network import Network
from reach.runs.envelope import seal, unseal
from reach.runs.format import load_run
from reach.runs.run import Run


@dataclass(frozen=True)
class Folder:
    path: Path

    @property
    def result(self) -> Path:
        """The finished run."""
        return self.path / "result.run"

    @property
    def start(self) -> Path:
        """The run that was uploaded, or that this one refines."""
        return self.path / "start.run"

    @property
    def checkpoint(self) -> Path:
        """The unfinished run as it last stood: what is shown of it, and what it resumes from."""
        return self.path / "checkpoint.run"

    def write_problem(self, problem: Problem) -> None:
        networks = [network.to_plain() for network in problem.networks]
        with atomic_write(self.path / "problem.msgpack") as stream:
            stream.write(seal([problem.document, problem.parameters, networks]))

    def read_problem(self) -> Problem:
        document, parameters, plain = unseal((self.path / "problem.msgpack").read_bytes())
        return build_problem(document, networks=list(map(Network.from_plain, plain)), parameters=parameters)

    def write_start(self, source: bytes | Path) -> None:
        """A copy, so that this run does not need the one it came from to stay."""
        with atomic_write(self.start) as stream:
            stream.write(source if isinstance(source, bytes) else source.read_bytes())

    def write_split(self, cells: Ints) -> None:
        with atomic_write(self.path / "split.npy") as stream:
            np.save(stream, cells, allow_pickle=False)

    def read_split(self) -> list[int]:
        return np.load(self.path / "split.npy", allow_pickle=False).tolist()

    def read_checkpoint(self) -> Run | None:
        """None if there is none, or it is damaged."""
        try:
            return load_run(self.checkpoint)
        except RunFileError:
            return None

    def add_to_history(self, moment: dict[str, Any]) -> None:
        """The line break comes first, so that a line which a kill cut short spoils no other."""
        with (self.path / "history.jsonl").open("a") as stream:
            stream.write("\n" + json.dumps(moment))

    def read_history(self) -> list[dict[str, Any]]:
        moments = []
        with contextlib.suppress(FileNotFoundError):
            for line in (self.path / "history.jsonl").read_bytes().splitlines():
                with contextlib.suppress(ValueError):
                    moments.append(json.loads(line))
        return moments

    def write_check(self, outcome: dict[str, Any]) -> None:
        with atomic_write(self.path / "check.json") as stream:
            stream.write(json.dumps(outcome).encode())

    def read_check(self) -> dict[str, Any] | None:
        try:
            return json.loads((self.path / "check.json").read_bytes())
        except (FileNotFoundError, ValueError):
            return None

    def keep_only(self, *names: str) -> None:
        for file in self.path.glob("*"):
            if file.name not in names:
                file.unlink(missing_ok=True)

    def clear_output(self) -> None:
        """Remove what an interrupted attempt left, and the next has no use for."""
        self.keep_only("problem.msgpack", "start.run", "split.npy", "checkpoint.run", "history.jsonl")

    def clear_input(self) -> None:
        """Remove what only a worker needs."""
        self.keep_only("problem.msgpack", "result.run", "history.jsonl", "check.json")

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
