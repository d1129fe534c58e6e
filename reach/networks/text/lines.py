"""The lines of a text network that hold something, as people and spreadsheets save them."""

from __future__ import annotations

import re
from collections.abc import Iterator

# Blank lines, comments and a spreadsheet's empty rows never reach Python.
_CONTENT = re.compile(r'^(?![^\S\n]*+"?(?://|#))(?!(?:[,;"]|[^\S\n])*+$)(.+)', re.MULTILINE)
_COMMENT = re.compile(r'"?(?://|#)')
# A quoted cell keeps its quotes if a comma in it may be a decimal one.
_PLAIN_CELL = re.compile(r'"([^",;]*+)"')
_NUMBERS = re.compile(r"""[\s,;"']*+[-+\N{MINUS SIGN}]?\.?\d""")
MAX_TITLE_LINES = 8


def content_lines(text: str) -> Iterator[tuple[int, str]]:
    """Each line's number and text. Lines of words before the first numbers, as a title, are passed over."""
    number, position, titles = 1, 0, MAX_TITLE_LINES
    for match in _CONTENT.finditer(text.removesuffix("\x1a")):  # The end-of-file mark of DOS.
        number += text.count("\n", position, match.start())
        position = match.start()
        line = _COMMENT.split(match[1], maxsplit=1)[0].strip()
        if titles and not _NUMBERS.match(line):
            titles -= 1
            continue
        titles = 0
        yield number, _PLAIN_CELL.sub(r"\1", line) if '"' in line else line
