"""A run: the problem, the verdict and its certificate."""

from dataclasses import dataclass
from os import PathLike
from typing import cast

from reach.io.files import atomic_write
from reach.manners import AlwaysTrue, Displayed, Tabular, one_line
from reach.model.problem import Problem
from reach.runs.cells import NO_LABEL, Grid
from reach.runs.certificate import Certificate, by_kind, certificate_to_plain, stored
from reach.runs.envelope import seal
from reach.runs.verdict import Enclosure, Obstacle, Outcome, Share, Verdict, Witness, verdict_to_plain

__all__ = ["NO_LABEL", "Enclosure", "Grid", "Obstacle", "Outcome", "Run", "Share", "Verdict", "Witness"]


@dataclass(frozen=True, eq=False, init=False)
class Run(AlwaysTrue, Displayed, Tabular):
    _test = 'run.verdict == "proved"'

    problem: Problem
    certificate: Certificate
    result: Verdict
    verifier: str
    """What found the action sets."""
    counters: dict[str, int]
    """Where the method stood, so that a resumed run goes on in the same way."""
    others: tuple[Certificate, ...]
    """In a checkpoint with no verdict: what the other methods have so far. Only a resumed run reads it."""

    def __init__(
        self,
        problem: Problem,
        certificate: Certificate | None = None,
        result: Verdict | None = None,
        verifier: str = "native",
        counters: dict[str, int] | None = None,
        *,
        grid: Grid | None = None,
        others: tuple[Certificate, ...] = (),
    ) -> None:
        # `grid` comes first, because `dataclasses.replace(run, grid=...)` passes the old certificate too.
        certificate = certificate if grid is None else grid
        if certificate is None or result is None:
            raise TypeError("a Run needs a problem, a certificate and a result")
        vars(self).update(problem=problem, certificate=certificate, result=result, verifier=verifier)
        vars(self).update(counters={} if counters is None else counters, others=others)

    def __repr__(self) -> str:
        return one_line("Run", f"{self.problem.name[:40]!r} {self.result.summary}")

    @property
    def grid(self) -> Grid:
        """The certificate of a run of cells. Any other run raises an InputError."""
        return cast(Grid, by_kind({Grid.kind: self.certificate}, self.certificate, "read as a grid"))

    @property
    def verdict(self) -> str:
        return self.result.verdict

    @property
    def reason(self) -> str:
        return self.result.reason

    @property
    def cells(self) -> int:
        return self.result.cells

    @property
    def steps(self) -> int | None:
        return self.result.steps

    @property
    def gap_met(self) -> bool | None:
        return self.result.gap_met

    @property
    def witness(self) -> Witness | None:
        return self.result.witness

    @property
    def seconds(self) -> float:
        return self.result.seconds

    def to_bytes(self) -> bytes:
        """The bytes of this run's file."""
        body = {
            "document": self.problem.document,
            "parameters": self.problem.parameters,
            "networks": [network.to_plain() for network in self.problem.networks],
            **certificate_to_plain(self.certificate),
            "result": verdict_to_plain(self.result),
            "verifier": self.verifier,
            "counters": self.counters,
        }
        if self.others:
            body["others"] = list(map(certificate_to_plain, self.others))
        return seal(body, stored(self.certificate).version)

    def save(self, path: str | PathLike[str]) -> None:
        """Write this run as one file. A failed write leaves an earlier file whole."""
        data = self.to_bytes()
        with atomic_write(path) as stream:
            stream.write(data)
