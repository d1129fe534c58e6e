"""What only a real Jupyter kernel shows: the shipped notebook, the progress bar and the stop button."""

import os
from pathlib import Path

import pytest

from tests.test_cli_process import ENDLESS

nbclient = pytest.importorskip("nbclient")
nbformat = pytest.importorskip("nbformat")

ROOT = Path(__file__).resolve().parents[2]
STOPPED = f"""
import os, signal, threading, time, tomllib
from reach.views.notebook import bar

def press(draw=bar.Bar.bundle, pressed=[]):
    def bundle(self):
        if self.text.startswith("Round") and not pressed:
            pressed.append(threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGINT)).start())
        return draw(self)
    return bundle

bar.Bar.bundle = press()
endless = cellreach.build_problem(tomllib.loads({ENDLESS!r}))
stopped = cellreach.verify(endless, time_limit=60)
assert stopped.verdict == "unknown" and "interrupted" in stopped.reason and stopped.cells > 1, stopped.reason
"""


@pytest.fixture(scope="module")
def executed(tmp_path_factory):
    """The tour with one more cell, which is interrupted; and every display that was sent, wiped ones too."""
    notebook, sent = nbformat.read(ROOT / "examples" / "tour.ipynb", 4), []
    notebook.cells.append(nbformat.v4.new_code_cell(STOPPED))

    class Client(nbclient.NotebookClient):
        def process_message(self, message, cell, index):
            if message["msg_type"].endswith("display_data"):
                sent.append((index, message["content"]["data"].get("text/html", "")))
            return super().process_message(message, cell, index)

    path = os.pathsep.join(map(str, (ROOT, ROOT / "systems" / "top-level")))
    environment = os.environ | {"PYTHONPATH": path, "IPYTHONDIR": str(tmp_path_factory.mktemp("ipython"))}
    environment.pop("MPLBACKEND", None)
    Client(notebook, timeout=900).execute(cwd=ROOT / "examples", env=environment)
    return notebook, sent


def test_the_tour_runs_and_shows_each_result(executed):
    outputs = [output for cell in executed[0].cells for output in cell.get("outputs", ())]
    assert [output.text for output in outputs if output.output_type == "stream"] == []
    html = " ".join(output.data.get("text/html", "") for output in outputs)
    for words in (
        "mountain-car: proved",
        "dataframe",
        "Valid.",
        "thermostat: refuted",
        "bracket closed",
        "Passed.",
    ):
        assert words in html
    assert sum("image/png" in output.data for output in outputs) == 2 and "<progress" not in html


def test_long_work_shows_a_bar_until_the_stop_button_returns_its_run(executed):
    notebook, sent = executed
    *shown, wiped = (html for index, html in sent if index == len(notebook.cells) - 1)
    assert any("<progress" in html and "Round" in html for html in shown) and wiped == ""
