"""Text as people really save it: any Unicode encoding, with or without a byte-order mark, any line ending."""

import re
from os import PathLike

from reach.errors import InputError

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_ENCODINGS = ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be", "utf-8")
_SAMPLE_BYTES = 4096
_LENIENT_SPAN = 2**20
"""How far into a file comments are excused their code page. Finding them is slow."""
_UNDECODED = re.compile("[\udc80-\udcff]")
_SAVE_AS_UTF8 = "Save the file again with the encoding UTF-8."


def guess_encoding(data: bytes) -> str:
    """The Unicode encoding that the mark names, or else the one that the zero bytes give away."""
    for encoding in _ENCODINGS:
        if data.startswith("\ufeff".encode(encoding)):
            return encoding
    sample = data[:_SAMPLE_BYTES]
    zeros = [sample[offset::4].count(0) for offset in range(4)]
    units = len(sample) // 4
    if units and zeros[3] >= units and zeros[2] > units / 2 > zeros[0]:
        return "utf-32-le"
    if units and zeros[0] >= units and zeros[1] > units / 2 > zeros[3]:
        return "utf-32-be"
    # In UTF-16 every digit, space and line end has a zero byte, always on the same side.
    even, odd = zeros[0] + zeros[2], zeros[1] + zeros[3]
    if max(even, odd) > max(len(sample) / 16, 4 * min(even, odd)):
        return "utf-16-le" if odd > even else "utf-16-be"
    return "utf-8"


def decode_text(
    data: bytes,
    file: str | PathLike[str] | None,
    error: type[InputError] = InputError,
    *,
    comment: str | None = "#",
) -> str:
    """Decode a text file. The result has no byte-order mark, and its lines end in a line feed.

    Bytes from a legacy code page could stand for many letters, so they are refused, except in a comment,
    where they mean nothing and become U+FFFD. `comment` is what starts one in this format, if anything does.
    """
    encoding = guess_encoding(data)
    try:
        text = data.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as cause:
        raise error(
            f"the file begins as {encoding.upper()} text, but is cut short or damaged",
            file,
            f"byte {cause.start}",
            _SAVE_AS_UTF8,
        ) from None
    if "\0" in text:
        raise error("this is not a text file: it holds zero bytes", file, remedy="Check the file's name.")
    text = text.lstrip("\ufeff")
    # A CRLF that was converted twice is still one line end.
    text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if text.isascii() or not _UNDECODED.search(text):
        return text
    position = 0
    while found := _UNDECODED.search(text, position):
        start = text.rfind("\n", 0, found.start()) + 1
        end = text.find("\n", start)
        position = len(text) if end < 0 else end
        excused = (
            comment and position <= _LENIENT_SPAN and _opens_comment(text[start : found.start()], comment)
        )
        if not excused:
            number = text.count("\n", 0, start) + 1
            raise error(
                f"the byte 0x{ord(found[0]) - 0xDC00:02X} is not UTF-8: the file seems to be in a legacy "
                "code page (ANSI, Windows-1252, Latin-1), and does not say which",
                file,
                f"line {number}",
                _SAVE_AS_UTF8,
            )
    return _UNDECODED.sub("\ufffd", text)


def _opens_comment(start: str, marker: str) -> bool:
    """Whether the start of a line holds the marker outside quotes."""
    quote = ""
    for token in re.finditer(rf"\\[\\\"]|[\"']|{re.escape(marker)}", start):
        if quote:
            quote = "" if token[0] == quote else quote
        elif token[0] == marker:
            return True
        elif token[0] in ("'", '"'):
            quote = token[0]
    return False
