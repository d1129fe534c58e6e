"""Runs the commands of docs/tutorial.md, taken from the page itself."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest

import cli
import reach
import systems

ROOT = Path(__file__).resolve().parents[1]
BLOCKS = re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.DOTALL)


def test_every_command_prints_what_the_page_shows(tmp_path, monkeypatch, capsys):
    """On the page, ... stands for anything."""
    shutil.copytree(ROOT / "examples/tutorial", tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    assert {language for language, _ in BLOCKS} == {"toml", "console"}
    followed = []
    for language, code in BLOCKS:
        if language == "toml":
            assert reach.load_problem("problem.toml").networks[0].output_size == 3  # What `init` wrote.
            Path("problem.toml").write_text(code)
        for session in code.split("$ ")[1:] if language == "console" else ():
            command, _, shown = session.partition("\n")
            program, *arguments = shlex.split(command)
            capsys.readouterr()
            status = cli.main(arguments)
            printed = capsys.readouterr()
            assert (program, status) == ("cellreach", shown.startswith("Refuted")), printed.err
            pattern = ".*".join(map(re.escape, " ".join(shown.split()).split("...")))
            assert re.match(pattern, " ".join(printed.out.split())), command
            followed.append(arguments[0])
    assert followed[0] == "verify" and {"init", "check", "report"} <= set(followed)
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
