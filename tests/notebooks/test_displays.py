"""Reprs, HTML displays, DataFrames and truth."""

import copy
import sys
import warnings
from dataclasses import replace
from html.parser import HTMLParser
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import reach
from tests.commands.running import CLIMB
from tests.engine.frames.cases import spiral
from tests.queries import piped, samples

HOSTILE = "<img src=x onerror=alert(1)>\"'&$x$"
RELEASED = sorted((Path(__file__).parents[1] / "released" / "data").glob("*.run"))


class Page(HTMLParser):
    def __init__(self, value):
        super().__init__()
        self.tags, self.text = set(), ""
        self.feed(value._repr_html_())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)

    def handle_data(self, data):
        self.text += data


@pytest.fixture(scope="module")
def runs():
    framed = reach.verify(spiral(avoid="x > 1.5"), method="frames")
    return {"cells": samples.run("thermostat"), "flowpipes": piped.divided(), "frames": framed}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    """One of each kind, with markup wherever a user can put text."""
    document = {
        "name": HOSTILE,
        "parameters": {"top": 2.0},
        "state": {"x": {"range": [0, 10], "unit": HOSTILE[:20]}},
        "controller": {"inputs": ["x"], "outputs": ["u"]},
        "next": {"x": "min(x + u, top)"},
        "initial": {"x": 0},
        "property": {"avoid": "2.5<x"},
    }
    network = replace(reach.Network.from_arrays([[[0.0]]], [[1.0]], name=HOSTILE + "\n"), notes=(HOSTILE,))
    found = reach.margin(problem := reach.build_problem(document, networks=network), "top", 2, 5, 3)
    (file := tmp_path_factory.mktemp("suite") / f"{HOSTILE}.toml").write_text("[state")
    check = replace(reach.check(found.proof), reason=HOSTILE)
    run, margin = found.counterexample, replace(found, reason=HOSTILE)
    return SimpleNamespace(
        problem=problem, network=network, run=run, margin=margin, check=check, suite=reach.suite(file)
    )


def test_each_result_has_one_line_and_a_display_in_which_text_stays_text(results):
    for value in vars(results).values():
        assert repr(value).startswith(f"<{type(value).__name__} ") and repr(value).isprintable()
        page = Page(value)
        assert HOSTILE in page.text and "img" not in page.tags
    for value in (*vars(results).values(), results.run.result, results.run.witness):
        assert len(repr(value)) < 135


def test_a_run_of_every_method_and_release_shows_its_verdict(runs):
    for run in (*runs.values(), *map(reach.load_run, RELEASED)):
        text = Page(run).text
        assert (
            f"{run.problem.name}: {run.verdict}" in text and run.reason in text and run.problem.claim in text
        )
        assert run.verdict in repr(run) and f"cells={run.cells}" in repr(run)
    assert all(f"Method{method}" in Page(run).text for method, run in runs.items())
    assert "Starts refuted" in Page(runs["flowpipes"]).text
    foreign = replace(runs["cells"], certificate=SimpleNamespace(kind="mine"))
    assert "thermostat: proved" in Page(foreign).text


def test_a_failed_check_does_not_look_like_a_proof(results):
    assert 'class="verdict proved"' in results.check._repr_html_()
    failed = reach.check(replace(results.margin.proof, problem=results.run.problem))
    assert 'class="verdict refuted"' in failed._repr_html_() and "not valid" in repr(failed)


def test_a_result_is_true_whatever_it_says_and_warns_at_the_users_line(results):
    failed = replace(results.check, valid=False)
    for value in (results.run, results.run.result, failed, replace(results.margin, closed=False)):
        with pytest.warns(UserWarning, match="always true") as caught:
            assert value
        assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings(action="error"):
        assert reach.verify(results.run.problem, resume=results.run).verdict == "refuted"


@pytest.mark.parametrize("method", ["cells", "flowpipes", "frames"])
def test_a_runs_dataframe_is_its_csv_export(runs, method, tmp_path):
    pandas = pytest.importorskip("pandas")
    reach.export(runs[method], tmp_path / "a.csv")
    exported, frame = (
        pandas.read_csv(tmp_path / "a.csv"),
        runs[method].to_pandas(),
    )
    exported, frame = (each.drop(columns="actions", errors="ignore") for each in (exported, frame))
    pandas.testing.assert_frame_equal(frame, exported.astype(frame.dtypes.to_dict()), rtol=1e-12, atol=0)


def test_other_results_are_tables_too(runs, results):
    pytest.importorskip("pandas")
    witness = results.run.witness.to_pandas()
    assert list(witness.x) == [0, 1, 2, 3] and list(witness.u.isna()) == [False] * 3 + [True]
    assert reach.replay(results.run).to_pandas().equals(witness)
    assert results.margin.to_pandas()[["top", "verdict"]].values.tolist() == [[2, "proved"], [5, "refuted"]]
    assert list(results.suite.to_pandas().verdict) == ["error"]
    simulation = reach.simulate(problem := reach.parse_problem(CLIMB), runs=1, steps=3)
    for frame in (reach.to_pandas(simulation), reach.to_pandas(simulation.worst, problem)):
        assert frame.to_dict("list") == {"step": [0, 1, 2, 3], "x": [0, 1, 2, 2.5], "gear": [0, 1, 1, 1]}

    atlas = reach.Atlas(runs["cells"])
    step, edges = atlas.successors({"temperature": 20}), atlas.graph().to_pandas()
    listed = reach.to_pandas(step, atlas.problem)
    assert list(listed.id) == list(edges.successor[edges.id == step.cell.id]) != []
    assert listed.temperature_upper[0] == step.successors[0].upper[0]
    assert step.cell.id in list(reach.to_pandas(atlas.predecessors(cell=listed.id[0]), atlas.problem).id)
    assert reach.to_pandas(atlas.overlap("POINT (99 0)"), atlas.problem).shape == (0, listed.shape[1])
    for nameless in (step, copy.deepcopy(atlas.table())):
        with pytest.raises(reach.InputError, match="does not name its variables"):
            reach.to_pandas(nameless)

    pipes, at = reach.PipeAtlas(runs["flowpipes"]), {"x": 0.8, "v": 0}
    assert np.array_equal(reach.to_pandas(pipes.tube(at), pipes.problem).v_lower, pipes.tube(at).lower[:, 1])
    assert reach.to_pandas(pipes.successors(at), pipes.problem).step[0] == 1


def test_without_pandas_the_error_names_the_extra(results, monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(reach.MissingExtraError, match=r"\[pandas\]"):
        results.margin.to_pandas()
