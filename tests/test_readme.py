import re
import shlex
import shutil
from pathlib import Path
from urllib.parse import unquote

import pytest

import cli
import reach

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
DOCS = sorted((ROOT / "docs").glob("*.md"))
FENCED = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)


def prose(page):
    return FENCED.sub("", page.read_text("utf-8"))


def blocks(language):
    return [text for kind, text in FENCED.findall(README.read_text("utf-8")) if kind == language]


def relative_links(page):
    """Each link's file and anchor."""
    targets = re.findall(r"\]\(([^)\s]+)[^)]*\)", re.sub(r"`[^`\n]*`", "", prose(page)))
    parts = [unquote(target).partition("#") for target in targets if not re.match(r"\w+:", target)]
    return [((page.parent / path).resolve() if path else page, anchor) for path, _, anchor in parts]


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    return [
        f"{file.name}#{anchor}" if anchor else file.name
        for file, anchor in relative_links(page)
        if not file.exists() or (anchor and file.suffix == ".md" and anchor not in anchors(file))
    ]


@pytest.mark.parametrize("page", [README, *DOCS], ids=lambda page: page.name)
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# The `top`\n[a](#the-top) [b](page.md#end) ![c](gone.png) [d](https://a.b) `t[0](x)`\n")
    assert broken_links(page) == ["page.md#end", "gone.png"]


def test_the_readme_lists_every_page():
    assert {page.resolve() for page in DOCS} <= {file for file, _ in relative_links(README)}


def test_the_problem_file_is_proved_by_the_commands_shown(tmp_path, monkeypatch):
    (problem,) = blocks("toml")
    (tmp_path / "car.toml").write_text(problem)
    shutil.copytree(ROOT / "systems" / "networks", tmp_path / "systems" / "networks")
    monkeypatch.chdir(tmp_path)
    lines = [shlex.split(line, comments=True) for block in blocks("sh") for line in block.splitlines()]
    commands = [words[1:] for words in lines if words[0] == "cellreach" and words[1] != "serve"]
    assert [(words[0], cli.main(words)) for words in commands] == [("verify", 0), ("check", 0), ("report", 0)]
    assert reach.load_run("car.run").result.verdict == "proved"
    assert "proved" in (tmp_path / "car.html").read_text("utf-8").lower()
