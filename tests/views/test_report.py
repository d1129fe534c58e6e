import base64
import io
import shlex
import shutil
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path

import pytest
from PIL import Image

import cli
import reach
from reach.errors import InputError
from reach.networks import Network
from reach.views import report
from reach.views.report import report_html, write_report

DATA = Path(__file__).parents[1] / "runs" / "data"
HOSTILE = '</title><script>alert(1)</script><img src="x">&amp;'


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.elements, self.texts = [], []
        self.feed(text)
        self.text = "\n".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.texts.append(data)

    def all(self, tag):
        return [attributes for name, attributes in self.elements if name == tag]


def run_of(goal="abs(x) <= 0.2", name="slider", unit="m"):
    network = Network.from_arrays([[[1.0], [-1.0]]], [[0.0, 0.0]], name=name)
    document = {
        "name": name,
        "parameters": {"w": 0},
        "state": {"x": {"range": [-1, 1], "unit": unit}},
        "disturbance": {"d": ["-w", "w"]},
        "controller": {"network": "elsewhere.nnet", "inputs": ["x"], "choose": "argmax"},
        "next": {"x": "x + 0.1 * (u + d)"},
        "property": {"reach": goal, "within": 30},
    }
    document["controller"] |= {"actions": {"u": [-1, 1]}, "names": ["WEST", "EAST"]}
    return reach.verify(reach.build_problem(document, networks=network, parameters={"w": 0.25}))


@pytest.fixture
def no_figures(monkeypatch):
    monkeypatch.setattr(report, "_figures", lambda *_: [])


@pytest.fixture(scope="module")
def hostile(tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "a.html"
    write_report(run_of(name=HOSTILE, unit="<b>"), path, HOSTILE)
    return path


def test_the_report_says_what_its_own_command_confirms(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (run := run_of()).save("-my 'run'.run")
    write_report(run, "a.html", "-my 'run'.run")
    page = Page((tmp_path / "a.html").read_text(encoding="utf-8"))
    assert {run.problem.claim, "proved", f"at most {run.steps}", "x + 0.1 * (u + d)"} <= set(page.texts)
    assert "d in [-0.25, 0.25]" in page.text and {"WEST", "EAST"} & set(page.texts)
    assert "controller" in page.texts and "elsewhere" not in page.text
    (command,) = (text for text in page.texts if text.startswith("cellreach check"))
    assert cli.main(shlex.split(command)[1:]) == 0
    hashes = [word for word in capsys.readouterr().out.split() if len(word) == 64]
    assert len(hashes) == 2 and set(hashes) <= set(page.texts)
    assert len(page.all("img")) == 5
    for image in page.all("img"):
        kind, data = image["src"].split(",")
        assert kind == "data:image/png;base64" and Image.open(io.BytesIO(base64.b64decode(data))).width > 500


def test_names_stay_text_and_nothing_is_fetched(hostile):
    page = Page(hostile.read_text(encoding="utf-8"))
    assert {HOSTILE, f"{HOSTILE}: proved", "x (<b>)"} <= set(page.texts)
    assert not page.all("script") and not page.all("b")
    links = [x for _, attributes in page.elements for key, x in attributes.items() if key in ("src", "href")]
    assert links and all(link.startswith("data:image/png") for link in links)


def test_a_browser_shows_it_whole_on_a_narrow_screen(hostile):
    api = pytest.importorskip("playwright.sync_api", reason="needs the extra 'dev'")
    with api.sync_playwright() as playwright:
        try:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        except api.Error:
            pytest.skip("Chromium is not installed")
        page, noise = browser.new_page(viewport={"width": 400, "height": 800}), []
        page.on("console", lambda message: noise.append(message.text))
        page.on("request", lambda request: noise.append(request.url))
        page.goto(hostile.as_uri())
        assert page.inner_text("h1") == HOSTILE and noise == [hostile.as_uri()]
        assert page.evaluate("[...document.images].every(image => image.naturalWidth > 0)")
        assert page.evaluate("document.documentElement.scrollWidth") <= 400
        browser.close()


def test_a_counterexample_is_listed_and_its_start_is_exact(no_figures):
    run = run_of("x >= 0.9")
    page = Page(report_html(run, "a.run"))
    assert "refuted" in page.texts and "proved" not in page.texts and "at most" not in page.text
    start = next(text for text in page.texts if text.startswith("x = "))
    assert float(start[4:]) == run.witness.states[0]["x"]
    assert all(f"{state['x']:.6g}" in page.texts for state in run.witness.states)


def test_a_long_witness_is_cut_in_the_middle(no_figures):
    run = run_of("x >= 0.9")
    parts = {name: getattr(run.witness, name)[:1] * 999 for name in ("actions", "disturbances")}
    witness = replace(run.witness, states=run.witness.states[:1] * 1000, **parts)
    page = Page(report_html(replace(run, result=replace(run.result, witness=witness)), "a.run"))
    assert {"199", "600 more", "800", "999"} <= set(page.texts) and "500" not in page.texts


def test_an_unknown_run_without_a_controller_claims_nothing():
    document = {"state": {"x": [0, 1]}, "next": {"x": "0.99 * x"}, "property": {"reach": "x < 0.001"}}
    run = reach.verify(reach.build_problem(document), max_rounds=0)
    page = Page(report_html(run, "a.run"))
    assert "unknown" in page.texts and "no evidence" in page.text and "exit with 3" in page.text
    assert "no controller" in page.text and len(page.all("img")) == 3 + (run.witness is not None)


def test_a_direction_override_cannot_disguise_a_name(no_figures):
    assert "a\ufffdb.run" in Page(report_html(run_of(), "a\u202eb.run")).text


@pytest.mark.parametrize(("name", "message"), [("a.pdf", "End the name with .html"), ("no/a.html", "folder")])
def test_a_bad_output_is_refused(tmp_path, name, message):
    with pytest.raises(InputError, match=message):
        write_report(run_of(), tmp_path / name, "a.run")
    assert not list(tmp_path.iterdir())


def test_a_run_in_a_frame_shows_its_closed_set_and_its_axes(no_figures):
    run = reach.load_run(DATA / "shear-frames-v2.run")
    texts = Page(report_html(run, "a.run")).texts
    assert all(f"{x:.6g}" in texts for x in run.certificate.frame.matrix.ravel())
    low, high = map(float, texts[texts.index("To") :][3:5])
    assert low <= 0 and 1 <= high < 1.5  # From 1 it tends to 0, and 1.5 is bad.
