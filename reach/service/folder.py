"""The files of one run. Each is written whole or not at all, and no name comes from a client."""

import os
import shutil
from dataclasses import dataclass
from pathlib import Path

import msgpack
import numpy as np

from partition.arrays import Ints
from reach.io.files import atomic_write
from reach.model.problem import Problem
from reach.model.reader import build_problem
from reach.networks.network import Network
from reach.runs.certificate import Certificate, certificate_from_plain, certificate_to_plain
from reach.runs.envelope import seal, unseal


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

    def write_snapshot(self, certificate: Certificate) -> None:
        """Snapshots are for watching only, so they are renamed into place but never synced to the disk."""
        draft = self.path / f"snapshot-{os.getpid()}.msgpack"
        draft.write_bytes(msgpack.packb(certificate_to_plain(certificate)))
        os.replace(draft, self.path / "snapshot.msgpack")

    def read_snapshot(self, problem: Problem) -> Certificate:
        return certificate_from_plain(msgpack.unpackb((self.path / "snapshot.msgpack").read_bytes()), problem)

    def keep_only(self, *names: str) -> None:
        for file in self.path.glob("*"):
            if file.name not in names:
                file.unlink(missing_ok=True)

    def clear_output(self) -> None:
        """Remove what an interrupted attempt left."""
        self.keep_only("problem.msgpack", "start.run", "split.npy")

    def clear_input(self) -> None:
        """Remove what only a worker needs."""
        self.keep_only("problem.msgpack", "result.run")

    def remove(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
