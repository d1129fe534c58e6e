"""Pickles as data. Nothing that one names is imported or called: a call becomes a record of the call.

Records may share parts and hold themselves, so they are never printed, hashed or compared.
"""

from __future__ import annotations

import io
import math
import pickletools
import re
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.limits import MAX_PICKLE_STEPS
from reach.networks.messages import damaged, quoted


@dataclass(frozen=True)
class Name:
    """A class or a function that the pickle refers to."""

    module: str
    name: str


@dataclass(eq=False, repr=False)
class Call:
    """The object that unpickling would get from maker(*arguments), with what it would then be given."""

    maker: object
    arguments: tuple[Any, ...]
    state: Any = None
    entries: dict[Any, Any] = field(default_factory=dict)


@dataclass(frozen=True, eq=False, repr=False)
class Reference:
    """The key of something that is stored outside the pickle."""

    key: Any


_LITERALS = frozenset(
    """BININT BININT1 BININT2 LONG1 LONG4 BINFLOAT SHORT_BINUNICODE BINUNICODE BINUNICODE8 SHORT_BINSTRING
    BINSTRING SHORT_BINBYTES BINBYTES BINBYTES8 BYTEARRAY8 NONE""".split()  # noqa: SIM905
)
_EMPTY = {"EMPTY_TUPLE": tuple, "EMPTY_LIST": list, "EMPTY_SET": list, "EMPTY_DICT": dict}
_TUPLES = {"TUPLE1": 1, "TUPLE2": 2, "TUPLE3": 3}


def parse_pickle(source: bytes | io.BytesIO) -> Any:
    """The value of one pickle, of protocol 2 or later. A stream is left at the pickle's end."""
    machine = _Machine()
    try:
        for count, (opcode, argument, _) in enumerate(pickletools.genops(source)):
            if count == MAX_PICKLE_STEPS:
                raise NetworkError(
                    f"a pickle has more instructions than the limit of {MAX_PICKLE_STEPS:,}",
                    remedy="Save the network alone, without its training data.",
                )
            machine.step(opcode.name, argument)
        return machine.stack.pop()
    except (ValueError, LookupError, OverflowError, Warning):
        raise damaged("a pickle", "it is cut short, or is no pickle") from None


class _Machine:
    def __init__(self) -> None:
        self.stack: list[Any] = []
        self._below: list[list[Any]] = []
        self._memo: dict[int, Any] = {}

    def step(self, code: str, argument: Any) -> None:
        if code in ("BINPUT", "LONG_BINPUT", "MEMOIZE"):
            self._memo[len(self._memo) if code == "MEMOIZE" else argument] = self.stack[-1]
        elif code == "MARK":
            self._below.append(self.stack)
            self.stack = []
        elif code in ("APPEND", "APPENDS", "ADDITEMS"):
            items = self._take(1) if code == "APPEND" else self._marked()
            if isinstance(self.stack[-1], list):
                self.stack[-1].extend(items)
        elif code in ("SETITEM", "SETITEMS"):
            self._set(self._take(2) if code == "SETITEM" else self._marked())
        elif code == "BUILD":
            state = self.stack.pop()
            if isinstance(self.stack[-1], Call):
                self.stack[-1].state = state
        elif code in ("POP", "POP_MARK"):
            self._take(1) if code == "POP" and self.stack else self._marked()
        elif code not in ("PROTO", "FRAME", "STOP"):
            value = self._value(code, argument)
            self.stack.append(value)

    def _value(self, code: str, argument: Any) -> Any:
        if code in _LITERALS:
            return bytes(argument) if code == "BYTEARRAY8" else argument
        if code in ("BINGET", "LONG_BINGET"):
            return self._memo[argument]
        if code in _EMPTY:
            return _EMPTY[code]()
        if code in ("NEWTRUE", "NEWFALSE"):
            return code == "NEWTRUE"
        if code in (*_TUPLES, "TUPLE", "FROZENSET"):
            return tuple(self._take(_TUPLES[code]) if code in _TUPLES else self._marked())
        if code in ("GLOBAL", "STACK_GLOBAL"):
            module, name = argument.split(" ") if code == "GLOBAL" else self._take(2)
            if not (isinstance(module, str) and isinstance(name, str)):
                raise ValueError
            return Name(module, name)
        if code in ("REDUCE", "NEWOBJ", "NEWOBJ_EX"):
            maker, arguments, *_ = self._take(3 if code == "NEWOBJ_EX" else 2)
            if not isinstance(arguments, tuple):
                raise ValueError
            return Call(maker, arguments)
        if code == "BINPERSID":
            return Reference(self.stack.pop())
        raise NetworkError(
            f"a pickle has the instruction {code}, which is not read",
            remedy="Save it again with pickle protocol 2 or later.",
        )

    def _set(self, items: list[Any]) -> None:
        target = self.stack[-1].entries if isinstance(self.stack[-1], Call) else self.stack[-1]
        if not isinstance(target, dict):
            raise ValueError
        for key, value in zip(items[::2], items[1::2], strict=True):
            # Only text is hashed: nested tuples, or numbers made to collide, could take for ever.
            target[key if isinstance(key, str) else len(target)] = value

    def _take(self, count: int) -> list[Any]:
        return [self.stack.pop() for _ in range(count)][::-1]

    def _marked(self) -> list[Any]:
        items, self.stack = self.stack, self._below.pop()
        return items


def maker_of(value: object) -> Name:
    """What a record's maker is called. Both parts are empty for anything else."""
    return value.maker if isinstance(value, Call) and isinstance(value.maker, Name) else Name("", "")


def described(value: object) -> str:
    """What a value is, for a message."""
    name = value if isinstance(value, Name) else maker_of(value)
    if name.module.startswith("cloudpickle"):
        given = value.arguments if isinstance(value, Call) and "class" in name.name else ()
        return quoted(given[1]) if given[1:] and isinstance(given[1], str) else "a function of your own"
    return quoted(f"{name.module}.{name.name}", 100) if name.name else f"a {type(value).__name__}"


def mapping(value: object) -> dict[Any, Any] | None:
    """The entries of a dict or an OrderedDict."""
    if isinstance(value, Call) and maker_of(value) == Name("collections", "OrderedDict"):
        return value.entries
    return value if isinstance(value, dict) else None


def attributes(value: object) -> dict[Any, Any]:
    """An object's attributes. Anything else has none."""
    return value.state if isinstance(value, Call) and isinstance(value.state, dict) else {}


def numbers(value: object, what: str) -> Floats:
    """A Python number, or a NumPy array or scalar of real numbers, as float64."""
    maker = maker_of(value)
    try:
        if isinstance(value, int | float):
            return np.array(float(value))
        if isinstance(value, Call) and maker.module.partition(".")[0] == "numpy":
            if maker.name == "_reconstruct":
                _, shape, kind, fortran, data = value.state
                return _array(data, kind, shape, fortran is True)
            if maker.name == "_frombuffer":
                data, kind, shape, order = value.arguments
                return _array(data, kind, shape, order == "F")
            if maker.name == "scalar":
                kind, data = value.arguments
                return _array(data, kind, (), False)
    except (TypeError, ValueError, LookupError, OverflowError):
        pass
    raise damaged("a pickle", f"{what} is not an array of real numbers")


def is_shape(value: object) -> bool:
    return (
        isinstance(value, tuple | list)
        and len(value) <= 8
        and all(type(size) is int and 0 <= size < 2**48 for size in value)
    )


def _array(data: Any, kind: Any, shape: Any, fortran: bool) -> Floats:
    if maker_of(data) == Name("_codecs", "encode") and isinstance(data.arguments[0], str):
        data = data.arguments[0].encode("latin-1")  # Protocol 2 has no bytes.
    if maker_of(kind) != Name("numpy", "dtype") or not is_shape(shape) or not isinstance(data, bytes):
        raise ValueError
    code, order = kind.arguments[0], kind.state[1]
    if order not in ("<", ">", "|") or not re.fullmatch("f[248]|[iu][1248]|b1", code):
        raise ValueError
    values = np.frombuffer(data, order + code)
    if values.size != math.prod(shape):
        raise ValueError
    with np.errstate(all="ignore"):
        return values.astype(np.float64).reshape(shape, order="F" if fortran else "C")
