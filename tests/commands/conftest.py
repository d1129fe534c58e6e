from dataclasses import replace
from pathlib import Path

import pytest

import cli
from tests.commands.running import CLIMB, Result
from tests.queries import samples


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs")
    for name in ("spiral", "thermostat", "car", "steered"):
        replace(samples.run(name), counters={}).save(folder / f"{name}.run")
    return folder


@pytest.fixture
def command(capsys, tmp_path, monkeypatch, saved):
    """Runs a command line in a folder with two problems and some saved runs."""
    monkeypatch.chdir(tmp_path)
    Path("spiral.toml").write_text(samples.SPIRAL)
    Path("climb.toml").write_text(CLIMB)
    for run in saved.iterdir():
        Path(run.name).write_bytes(run.read_bytes())

    def run(words, *more):
        status = cli.main([*words.split(), *more])
        return Result(status, *capsys.readouterr())

    return run
