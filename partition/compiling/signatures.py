"""A kernel with the types of its arguments, as plain data that another process can read."""

from __future__ import annotations

import pkgutil
from pathlib import Path
from typing import Any, NamedTuple

from numba import types


class Variant(NamedTuple):
    kernel: Any
    signature: tuple[Any, ...]

    @property
    def file(self) -> Path:
        return Path(self.kernel._cache.file(self.signature))

    def to_plain(self) -> list[Any]:
        return [_name(self.kernel), *map(_plain, self.signature)]

    @classmethod
    def from_plain(cls, plain: list[Any]) -> Variant:
        """This imports the modules that it names, so the data must be the package's own."""
        return cls(pkgutil.resolve_name(plain[0]), tuple(map(_type, plain[1:])))


def _name(value: Any) -> str:
    return f"{value.__module__}:{value.__qualname__}"


def _plain(kind: Any) -> Any:
    """As in "int64", "float64 2 C" for an array, a list for a tuple, and {class: list} for a named one."""
    if isinstance(kind, types.BaseNamedTuple):
        return {_name(kind.instance_class): [_plain(each) for each in kind]}
    if isinstance(kind, types.BaseTuple):
        return [_plain(each) for each in kind]
    if isinstance(kind, types.Array):
        return f"{_plain(kind.dtype)} {kind.ndim} {kind.layout}{'' if kind.mutable else ' readonly'}"
    return "boolean" if kind == types.boolean else str(kind)


def _type(plain: Any) -> Any:
    if isinstance(plain, dict):
        ((name, fields),) = plain.items()
        return types.BaseTuple.from_types([_type(each) for each in fields], pkgutil.resolve_name(name))
    if isinstance(plain, list):
        return types.BaseTuple.from_types([_type(each) for each in plain])
    name, *shape = plain.split()
    item = getattr(types, name)
    return types.Array(item, int(shape[0]), shape[1], readonly=len(shape) > 2) if shape else item
