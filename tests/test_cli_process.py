"""What only a real process shows: signals, pipes, locales, terminals and imports."""

import contextlib
import json
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

import reach
from tests.queries import samples

ROOT = Path(__file__).resolve().parents[1]
COMMAND = [sys.executable, "-m", "cli"]
NNET = str(samples.EXAMPLES / "thermostat.nnet")
ENDLESS = """
[state]
x = [0, 1]
y = [0, 1]
[next]
x = "x + (1 - x) * 1e-13"
y = "y"
[property]
reach = "x >= 0.9"
"""

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and terminals")


def test_help_and_the_commands_without_kernels_do_not_import_numba(tmp_path):
    samples.run("steered").save(run := tmp_path / "steered.run")
    script = f"""
import sys, cli
assert cli.main(["--help"]) == cli.main(["verify", "--help"]) == 0
assert not {{"numba", "numpy"}} & set(sys.modules)
assert cli.main(["network", "eval", {NNET!r}, "--at=1/2,0"]) == cli.main(["check", {str(run)!r}]) == 0
assert "numba" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_every_public_name_exists_and_is_documented():
    page = (ROOT / "docs/python-api.md").read_text()
    for name in reach.__all__:
        assert getattr(reach, name).__name__ == name and re.search(rf"`{name}\b", page), name


@posix
def test_ctrl_c_ends_with_unknown_and_a_saved_run(tmp_path):
    (problem := tmp_path / "endless.toml").write_text(ENDLESS)
    out = tmp_path / "out.run"
    line = [*COMMAND, "verify", problem, "--out", out, "--checkpoint-every", "0", "--json"]
    with subprocess.Popen(
        line,
        cwd=ROOT,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(
            signal.SIGINT, signal.SIG_DFL
        ),  # A background job inherits "ignore".
    ) as process:
        while not out.exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(signal.SIGINT)
        printed, errors = process.communicate()
    result = json.loads(printed)
    assert (process.returncode, result["verdict"]) == (3, "unknown") and b"Traceback" not in errors
    assert "interrupted" in result["reason"] and reach.load_run(out).reason == result["reason"]


@posix
def test_ctrl_c_before_the_engine_starts_still_saves_a_run(tmp_path, monkeypatch, interruptible):
    import cli

    load = cli.systems.load

    def interrupted(*arguments):
        signal.raise_signal(signal.SIGINT)
        return load(*arguments)

    monkeypatch.setattr(cli.systems, "load", interrupted)
    assert cli.main(["verify", "mountain-car", "--out", str(tmp_path / "out.run")]) == 3
    assert "interrupted" in reach.load_run(tmp_path / "out.run").reason


@posix
@pytest.mark.parametrize(
    ("words", "status"), [(["--help"], 0), (["network", "show", NNET], 0), (["check", "--json"], 2)]
)
def test_a_closed_pipe_is_quiet_and_keeps_the_status(words, status):
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, *words], cwd=ROOT, stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.returncode == status and done.stderr.count(b"\n") == (status == 2)


def test_letters_outside_ascii_survive_an_ascii_locale(tmp_path):
    (path := tmp_path / "régulateur.nnet").write_bytes(Path(NNET).read_bytes())
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*COMMAND, "network", "show", path], cwd=ROOT, env=environment, capture_output=True)
    assert (done.returncode, done.stderr) == (0, b"") and done.stdout.startswith(rb"r\xe9gulateur.nnet")


@posix
def test_a_terminal_gets_the_live_line_and_standard_output_only_the_json():
    import pty

    screen, device = pty.openpty()
    line = [*COMMAND, "verify", "mountain-car", "--max-rounds", "2", "--json"]
    environment = os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    with subprocess.Popen(line, cwd=ROOT, env=environment, stdout=subprocess.PIPE, stderr=device) as process:
        os.close(device)
        shown = b""
        with contextlib.suppress(OSError):  # Linux reports the end of a terminal as an error.
            while data := os.read(screen, 4096):
                shown += data
        assert json.loads(process.stdout.read())["verdict"] == "unknown"
    os.close(screen)
    assert re.search(rb"Round 2: [\d,]+ cells, [\d,]+ still on cycles", shown)
