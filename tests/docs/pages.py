"""The manual's pages, as prose and fenced blocks."""

import re
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parents[2]
README = ROOT / "README.md"
DOCS = sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, *DOCS, ROOT / "examples/published/README.md"]

_FENCED = re.compile(
    r"^(?P<notes>(?: *<!--.*-->\n)*)(?P<indent> *)```(?P<language>\w*)\n(?P<text>(?s:.*?))^ *```$",
    re.MULTILINE,
)


class Block(NamedTuple):
    language: str
    text: str
    notes: dict[str, str]
    """From the comments `<!-- key: value -->` just above it."""


def name(page):
    return page.relative_to(ROOT).as_posix()


def blocks(page):
    return [
        Block(
            found["language"],
            re.sub(f"^{found['indent']}", "", found["text"], flags=re.MULTILINE),
            dict(re.findall(r"<!-- ([a-z ]+): (.*?) -->", found["notes"])),
        )
        for found in _FENCED.finditer(page.read_text("utf-8"))
    ]


def prose(page):
    return _FENCED.sub("", page.read_text("utf-8"))
