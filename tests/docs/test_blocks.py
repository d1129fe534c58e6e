"""Every command and snippet of the manual runs, unless a note above it says why not."""

import runpy
import shutil
from dataclasses import replace
from pathlib import Path

import pytest

import reach
import systems
from reach.runs.format import problem_digest
from tests.docs.following import follow
from tests.docs.pages import PAGES, README, ROOT, name

TUTORIAL = ROOT / "docs/tutorial.md"


@pytest.fixture(scope="module")
def shared_verify():
    """Many pages start from the same run. It is deterministic, so it is worked out once."""
    verify, runs = reach.verify, {}

    def remembering(problem, options=None, *, progress=None, **changes):
        given = replace(options or reach.Options(), **changes)
        if given.resume is not None or given.grid is not None:
            return verify(problem, given, progress=progress)
        networks = [(network.name, network.digest) for network in problem.networks]
        key = repr((problem_digest(problem), networks, replace(given, checkpoint=None)))
        if key not in runs:
            runs[key] = verify(problem, given, progress=progress)
        return runs[key]

    return remembering


@pytest.fixture(autouse=True)
def clone(tmp_path, monkeypatch, shared_verify):
    """The working folder has what a clone would offer, and nothing that another page has made."""
    for folder in ("examples", "systems/networks"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(reach, "verify", shared_verify)


@pytest.mark.parametrize("page", [page for page in PAGES if page not in (README, TUTORIAL)], ids=name)
def test_a_page_can_be_followed(page):
    follow(page)


def test_the_readme_proves_its_problem_and_reports_it():
    follow(README)
    assert reach.load_run("car.run").verdict == "proved"
    assert "proved" in Path("car.html").read_text("utf-8").lower()


def test_the_tutorial_gives_what_it_says():
    follow(TUTORIAL)
    assert 110 < reach.load_run("car.run").steps <= 200
    assert Path("hurried.png").read_bytes().startswith(b"\x89PNG")
    assert reach.read_network("MountainCar-v0.zip").digest in Path("car.html").read_text(encoding="utf-8")
    assert (
        reach.load_problem("problem.toml").next == systems.load("MountainCar-v0", "MountainCar-v0.zip").next
    )

    pytest.importorskip("gymnasium", reason="needs the extra 'test'")
    shown = runpy.run_path("hurried.py")
    assert (shown["step"], shown["ended"]) == (110, False)
    assert shown["state"] == pytest.approx(reach.load_run("hurried.run").witness.states[-1], abs=1e-9)


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("```sh\ncellreach check absent.run\n```", "status 2"),
        ("```sh\ncellreach verify examples/thermostat.toml  # status 1\n```", "status 0"),
        ("```console\n$ cellreach verify examples/thermostat.toml\nProved. Every...\n```", "printed"),
        ("<!-- output of: cellreach verify examples/thermostat.toml -->\n```text\nValid\n```", "printed"),
        ("1. Then:\n\n   ```python\n   assert 1 > 2, 'indented'\n   ```", "indented"),
        ("```python\nprint('localhost:8000')\n```", "has not started"),
        ("```\ncellreach check absent.run\n```", "name the language"),
        ("<!-- skip: slow -->\n```sh\n```", "unknown note"),
        ("<!-- not run:  -->\n```python\nassert 1 > 2, 'no reason'\n```", "no reason"),
    ],
)
def test_a_block_that_is_wrong_is_noticed(text, complaint):
    Path("page.md").write_text(text + "\n")
    with pytest.raises(AssertionError, match=complaint):
        follow(Path("page.md"))
