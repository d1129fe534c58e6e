"""What a run holds as evidence. Each proof method has one kind of certificate, known by its tag."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar, Protocol, TypeVar

from reach.errors import InputError
from reach.model.problem import Problem
from reach.runs.cells import Grid
from reach.runs.records import field, one_of

T = TypeVar("T")


class Certificate(Protocol):
    """Any value with a tag. That is enough for `verify`; saving and checking need a kind that they know."""

    kind: ClassVar[str]


KINDS = {Grid.kind: Grid}
"""The kinds that a file can hold. Each has `to_plain`, `from_plain` and its format `version`."""


def by_kind(table: Mapping[str, T], certificate: Certificate, done: str) -> T:
    """The entry for a certificate's kind, or an error which says that its run cannot be `done`."""
    if certificate.kind not in table:
        raise InputError(
            f"a run with a certificate of the kind '{certificate.kind}' cannot be {done}",
            remedy=f"That needs one of the kind {' or '.join(map(repr, table))}.",
        )
    return table[certificate.kind]


def certificate_to_plain(certificate: Any) -> tuple[dict[str, Any], int]:
    """A certificate's entries in a saved run, and the oldest format version that has them."""
    kind = by_kind(KINDS, certificate, "saved")
    plain = kind.to_plain(certificate)
    # Version 1 knows only cells, and stores them without a tag.
    return {"grid": plain} if kind is Grid else {"kind": kind.kind, "certificate": plain}, kind.version


def certificate_from_plain(body: dict[str, Any], problem: Problem) -> Certificate:
    kind = KINDS[one_of(body, "kind", list(KINDS))] if "kind" in body else Grid
    return kind.from_plain(field(body, "grid" if kind is Grid else "certificate", dict), problem)
