"""A problem file as plain data: the TOML text, and the limits on what a document may hold."""

from __future__ import annotations

import math
import numbers
import os
import re
import tomllib
from collections.abc import Mapping
from typing import Any

import numpy as np

from reach.errors import ProblemError
from reach.io.text import decode_text
from reach.model.parser import DECIMAL_COMMA, is_finite, shorten

MAX_FILE_BYTES = 1_000_000
MAX_VALUES = 100_000
MAX_NESTING = 12

# tomllib takes quadratic time and memory over the parts of one dotted key.
_LONG_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){32}""")
# [0,5, 1,5] is valid TOML for four whole numbers, but its spacing says that two were meant.
_INTEGER_LIST = re.compile(r"\[ *+((?:-?\d++(?:,\d++)?+, ++)++-?\d++(?:,\d++)?+) *+\]")
# A comment, each of TOML's four kinds of string, or else a space that TOML does not know.
_SPECIAL_SPACE = re.compile(
    r"(#[^\n]*+"
    r'|"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?'
    r"|'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?)"
    r"|[\u00a0\u2000-\u200b\u202f\u205f\u3000]",
    re.DOTALL,
)
_DOMAIN_END = re.compile(r"state\.(?:[^.\[]+|[^.\[]+\.{3})(?:\.range)?\[[01]\]")
_HINTS = (
    (r"[\u2018\u2019\u201c\u201d\u201e]", 'Use straight quotes ("), not typographic ones.'),
    (r"[\u2010-\u2015\u2212]", "Type a minus sign as the plain hyphen (-)."),
    (r"\d,\d", DECIMAL_COMMA),
    (r'"[^"]*\\', "In a path, write / in place of each backslash."),
    (r"^\s*[^\s=\"']*[^\x00-\x7f][^\s=]*\s*=", 'Put a name with accents in quotes, as in "é" = [0, 1].'),
    (r"[=\[,]\s*-?\.\d|\d\.(?!\d)", "Write a digit on each side of a decimal point, as in 0.5 or 1.0."),
    (r"=[^\"']*([^\W\d]|[*/(])", 'Put an expression or a word in quotes, as in x = "2 * pi".'),
)


def parse_document(source: str | bytes, file: str) -> dict[str, Any]:
    """The tables of a problem file, in whatever encoding and with whatever line ends it was saved."""
    if len(source) > MAX_FILE_BYTES:
        raise ProblemError(
            f"the file is larger than {MAX_FILE_BYTES:,} bytes",
            file,
            remedy="Check that it is the problem file.",
        )
    text = source if isinstance(source, str) else decode_text(source, file, ProblemError)
    text = re.sub(r"\r\n?", "\n", text.removeprefix("\ufeff"))
    text = text if text.isascii() else _SPECIAL_SPACE.sub(lambda found: found[1] or " ", text)
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if _LONG_KEY.search(line):
            raise ProblemError("a key has too many dotted parts", file, f"line {number}", "Shorten it.")
        for found in _INTEGER_LIST.finditer(line.partition("#")[0]):
            if re.search(r"\d,\d", found[1]):
                remedy = f"{DECIMAL_COMMA} If not, put a space after it."
                raise ProblemError(
                    f"{shorten(found[0])} has a comma between digits", file, f"line {number}", remedy
                )
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError as error:
        place = re.search(r" \(at (?:line (\d+), column \d+|end of document)\)$", str(error))
        reason = shorten(str(error)[: place.start()] if place else str(error), 100)
        number = int(place[1]) if place and place[1] else len(text.rstrip("\n").split("\n"))
        line = lines[number - 1].partition("#")[0].strip("\t ")[:300]
        remedy = next((hint for pattern, hint in _HINTS if re.search(pattern, line)), "Correct that line.")
        if "overwrite" in reason or "twice" in reason:
            remedy = "Give each key and each table once."
        message = f"not valid TOML ({reason[:1].lower()}{reason[1:]})" + f": {shorten(line)}" * bool(line)
        raise ProblemError(message, file, f"line {number}", remedy) from None
    except (RecursionError, ValueError):
        raise ProblemError(
            "a value is nested too deeply, or a number is too long", file, remedy="Simplify the file."
        ) from None


def plain_document(document: object, file: str) -> dict[str, Any]:
    """A copy that holds only tables, lists, text, numbers and booleans, all of which msgpack can store."""
    values = characters = 0

    def copy(value: Any, where: str, depth: int) -> Any:
        nonlocal values, characters
        values += 1
        if isinstance(value, os.PathLike):
            value = os.fspath(value)
        if isinstance(value, np.ndarray | np.generic) and value.size <= MAX_VALUES:
            value = value.tolist()
        characters += len(value) if isinstance(value, str) else 0
        if values > MAX_VALUES or depth > MAX_NESTING or characters > MAX_FILE_BYTES:
            limits = f"{MAX_VALUES:,} values, {MAX_FILE_BYTES:,} characters and {MAX_NESTING} levels"
            raise ProblemError("the problem is too large", file, shorten(where), f"Keep it within {limits}.")
        if isinstance(value, bool):
            return value
        if isinstance(value, str) and not re.search(r"[\ud800-\udfff]", value):
            return str(value)
        if isinstance(value, numbers.Real):
            if not is_finite(value) and not (abs(value) == math.inf and _DOMAIN_END.fullmatch(where)):
                raise ProblemError("the number is not finite", file, where, "Write a number below 1e308.")
            return int(value) if isinstance(value, int) and abs(value) < 2**63 else float(value)
        if isinstance(value, list | tuple):
            return [copy(item, f"{where}[{k}]", depth + 1) for k, item in enumerate(value)]
        if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
            return {
                copy(key, where, depth): copy(item, f"{where}.{shorten(key)}".lstrip("."), depth + 1)
                for key, item in value.items()
            }
        raise ProblemError(
            f"this {type(value).__name__} cannot be part of a problem",
            file,
            where,
            "Use numbers, valid text, lists, and tables whose keys are text.",
        )

    if not isinstance(document, Mapping):
        raise ProblemError(
            "the problem is not a table", file, remedy="Give a mapping with the file's sections."
        )
    return copy(document, "", 0)
