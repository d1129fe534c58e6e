"""Placing an error in a file, and quoting a file in an error."""

from collections.abc import Iterator
from contextlib import contextmanager
from os import PathLike

from reach.errors import NetworkError


@contextmanager
def located(*, file: str | PathLike[str] | None = None, where: str | None = None) -> Iterator[None]:
    """Give a NetworkError from the block the file and the place that it lacks."""
    try:
        yield
    except NetworkError as error:
        raise NetworkError(error.message, error.file or file, error.where or where, error.remedy) from None


def quoted(text: object, limit: int = 60) -> str:
    """Text from a file, made short and free of control characters."""
    words = str(text)
    return repr(words if len(words) <= limit else words[:limit] + "...")


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def damaged(what: str, cause: str) -> NetworkError:
    return NetworkError(f"{what} is damaged: {cause}", remedy="Copy the file again, or save it again.")
