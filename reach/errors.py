"""The errors that bad input raises. Anything else that escapes the library is a fault."""

import difflib
from collections.abc import Iterable
from os import PathLike


class InputError(Exception):
    """Input that cannot be used: what is wrong, in which file, at which key or line, and what to do."""

    def __init__(
        self,
        message: str,
        file: str | PathLike[str] | None = None,
        where: str | None = None,
        remedy: str = "",
    ) -> None:
        super().__init__(message, file, where, remedy)
        self.message = message
        self.file = None if file is None else str(file)
        self.where = where
        self.remedy = remedy

    def __str__(self) -> str:
        text = ": ".join(part for part in (self.file, self.where, self.message) if part)
        return f"{text.rstrip('.')}. {self.remedy}" if self.remedy else text


class ProblemError(InputError):
    """A problem file or an expression in it is wrong."""


class NetworkError(InputError):
    """A network cannot be read, or does not fit its use."""


class RunFileError(InputError):
    """A saved run or grid is damaged, or from a newer format."""


class MissingExtraError(InputError):
    """A feature needs an optional package."""

    @classmethod
    def named(cls, extra: str, feature: str) -> "MissingExtraError":
        return cls(
            f"{feature} needs the optional extra '{extra}'",
            remedy=f'In the cellreach folder, run: pip install ".[{extra}]"',
        )


def suggestion(name: str, known: Iterable[str]) -> str:
    """A remedy for an unknown name: the nearest known one, or else the list."""
    names = list(known)
    near = difflib.get_close_matches(name, names, n=1, cutoff=0.6)
    if near:
        return f"Did you mean '{near[0]}'?"
    return f"Use one of: {', '.join(names)}." if names else "None is defined."
