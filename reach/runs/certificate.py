"""What a run holds as evidence. Each proof method has one kind of certificate, known by its tag."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Literal, Protocol, TypeVar, cast

from reach.errors import InputError
from reach.model.problem import Problem
from reach.runs.cells import Grid
from reach.runs.frames import Framed
from reach.runs.pipes import Pipes
from reach.runs.records import field

T = TypeVar("T")


class Certificate(Protocol):
    """Any value with a tag. That is enough for `verify`; to save or show a run needs one of `KINDS`."""

    kind: ClassVar[str]


class Stored(Certificate, Protocol):
    version: ClassVar[int]
    """The oldest version of the run format that can hold it."""

    @property
    def cell_count(self) -> int: ...

    @property
    def mode_count(self) -> int: ...

    def to_plain(self) -> dict[str, Any]: ...

    @classmethod
    def from_plain(cls, plain: dict[str, Any], problem: Problem) -> Stored:
        """Raises MalformedError unless every type, shape and index is right."""


KINDS: dict[str, type[Stored]] = {Grid.kind: Grid, Pipes.kind: Pipes, Framed.kind: Framed}


def by_kind(table: Mapping[str, T], certificate: Certificate, done: str) -> T:
    """The entry for a certificate's kind, or an error which says that its run cannot be `done`."""
    if certificate.kind not in table:
        raise InputError(
            f"a run with a certificate of the kind '{certificate.kind}' cannot be {done}",
            remedy=f"That needs one of the kind {' or '.join(map(repr, table))}.",
        )
    return table[certificate.kind]


def stored(certificate: Certificate, done: str = "shown") -> Stored:
    by_kind(KINDS, certificate, done)
    return cast(Stored, certificate)


def certificate_to_plain(certificate: Certificate) -> dict[str, Any]:
    """A certificate's entries in a saved run. Version 1 knows only cells, and stores them without a tag."""
    plain = stored(certificate, "saved").to_plain()
    return (
        {"grid": plain} if certificate.kind == Grid.kind else {"kind": certificate.kind, "certificate": plain}
    )


def certificate_from_plain(body: dict[str, Any], problem: Problem) -> Stored:
    kind = field(body, "kind", Literal[tuple(KINDS)]) if "kind" in body else Grid.kind
    return KINDS[kind].from_plain(field(body, "grid" if kind == Grid.kind else "certificate", dict), problem)
