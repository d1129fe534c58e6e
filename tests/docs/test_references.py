"""The links, flags and files that the manual names exist."""

import re
from urllib.parse import unquote

import pytest
import typer

import cli
from tests.docs.pages import DOCS, PAGES, README, ROOT, blocks, name, prose

FLAG = re.compile(r"(?<![\w-])--[a-z][\w-]*")
OF_OTHER_PROGRAMS = {"--memory-limit", "--minutes", "--rows"}
"""Those that are named with no program before them: of Dask and of the benchmarks."""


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


def code(page):
    """Each span of code in the prose, and each line of a block."""
    lines = [line for block in blocks(page) for line in block.text.splitlines()]
    return re.findall(r"`([^`]+)`", prose(page)) + lines


def flags_by_command(command, path=()):
    found = {path: {flag for parameter in command.params for flag in parameter.opts} | {"--help"}}
    for word, part in getattr(command, "commands", {}).items():
        found |= flags_by_command(part, (*path, word))
    return found


FLAGS = flags_by_command(typer.main.get_command(cli.app))
ALL_FLAGS = set().union(*FLAGS.values())


def unknown_flags(page):
    """A flag after a command must be that command's. One that stands alone may be any command's."""
    unknown = []
    for text in code(page):
        words = tuple(re.sub(r"^(.*\bcellreach )", "", text).split())
        if command := next((words[:n] for n in (2, 1) if words and words[:n] in FLAGS), None):
            unknown += [flag for flag in FLAG.findall(" ".join(words)) if flag not in FLAGS[command]]
        elif text.startswith("--"):
            unknown += [flag for flag in FLAG.findall(text) if flag not in ALL_FLAGS | OF_OTHER_PROGRAMS]
    return unknown


def missing_files(page):
    """Of the paths from the repository's top, and the modules after `python -m`."""
    spans = re.findall(r"`([^`]+)`", prose(page))
    paths = [
        text for text in spans if re.fullmatch(r"(reach|partition|systems|tests|docs|\.ci)/[\w./-]*", text)
    ]
    modules = re.findall(r"python -m ((?:tests|benchmarks)[\w.]*)", page.read_text("utf-8"))
    paths += [module.replace(".", "/") for module in modules]
    return [path for path in paths if not ((ROOT / path).exists() or (ROOT / f"{path}.py").exists())]


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_what_a_page_names_exists(page):
    assert broken_links(page) + unknown_flags(page) + missing_files(page) == []


def test_what_does_not_exist_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "# The `top`\n[a](#the-top) [b](page.md#end) ![c](gone.png) [d](https://a.b) `t[0](x)`\n"
        "`--gap` `--split` `check --gap 1` `ruff --fix`\n"
        "`reach/engine/` `reach/gone.py` `python -m tests.gone`\n"
        "```sh\ncellreach network eval f --at=1 --lower=1\n```\n"
    )
    assert broken_links(page) == ["page.md#end", "gone.png"]
    assert unknown_flags(page) == ["--split", "--gap", "--lower"]
    assert missing_files(page) == ["reach/gone.py", "tests/gone"]


def test_the_readme_lists_every_page():
    assert {page.resolve() for page in DOCS} <= {file for file, _ in relative_links(README)}


def test_every_flag_is_in_the_manual():
    named = set(FLAG.findall("".join(page.read_text("utf-8") for page in DOCS)))
    assert {flag for flag in ALL_FLAGS if flag.startswith("--")} <= named


def test_the_pages_that_the_source_names_exist():
    sources = [
        ROOT / "cli.py",
        *(f for p in ("reach", "systems") for e in ("py", "toml") for f in ROOT.glob(f"{p}/**/*.{e}")),
    ]
    named = {page for file in sources for page in re.findall(r"docs/[\w-]+\.md", file.read_text("utf-8"))}
    assert named and named <= set(map(name, DOCS))
