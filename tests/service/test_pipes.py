"""The service and the explorer on a run of flowpipes."""

from dataclasses import replace

import numpy as np
import pytest

import reach
from reach.service.admission import admit
from tests.queries.piped import SWING, swing
from tests.service.browsing import click_at, settled
from tests.service.running import refused
from tests.service.test_explorer import PICTURE, browser, in_url, page  # noqa: F401
from tests.service.test_scene import unpack


@pytest.fixture(scope="module")
def swung(service):
    return service.done(service.start(SWING, method="flowpipes", undecided="0.1")).id


def test_queries_and_exports_are_the_library_s(service, swung, saved, tmp_path):
    client, run = service.client, saved(swung)
    result = client.run(swung).result
    assert (result.verdict, result.method) == ("refuted", "flowpipes") and sum(result.share.values()) >= 0.9
    assert client.problem(swung).state[0]["initial"] == [0.8, 1.3]
    found, expected = client.successors(swung, {"x": 0.9, "v": 0.1}), reach.successors(run, "x=0.9,v=0.1")
    assert [(s.step, s.lower) for s in found.successors] == [
        (s.step, [*s.lower]) for s in expected.successors
    ]
    met = [cell.id for cell in client.overlap(swung, "POINT (2 -0.2)", axes=("t", "x"), page=2)]
    assert met and met == [cell.id for cell in reach.overlap(run, "POINT (2 -0.2)", axes="t,x").cells]
    client.export(swung, "tube", tmp_path / "a.tube.csv")
    reach.export(run, tmp_path / "b.tube.csv")
    assert (tmp_path / "a.tube.csv").read_bytes() == (tmp_path / "b.tube.csv").read_bytes()


def test_what_needs_a_graph_is_refused(service, swung, halving):
    for rest, field in [
        ("predecessors?cell=1", "cell"),
        ("reachable?step=1", "step"),
        ("reachable/sizes", "last"),
        ("export?format=graph", "format"),
        ("view/reachable?step=1", "id"),
        ("view/pipe?x=x&y=x", "y"),
        ("view/pipe?x=z", "x"),
        ("view/pipe?cell=0", "cell"),
        ("view/pipe?window=1,0,0,1", "window"),
    ]:
        refused(service.http.get(f"/runs/{swung}/{rest}"), 422, field)
    refused(service.http.get(f"/runs/{halving}/view/pipe"), 422, "id")
    refused(service.submit(SWING, undecided="2"), 422, "undecided")


def test_the_picture_holds_a_proved_path_and_marks_its_step(service, swung):
    query = {"x": "x", "y": "v", "window": "-2,2,-2,2", "width": 200, "height": 200, "step": 8}
    flags = unpack(service.http.get(f"/runs/{swung}/view/pipe", params=query).content)["flags"].reshape(
        200, 200
    )
    across, up = ((swing((0.85, 0.05), np.arange(33) / 8) + 2) * 50).astype(int).T
    assert (flags[up, across] & 1).all() and flags[up[8], across[8]] & 8 and not flags[up[16], across[16]] & 8
    assert (flags[:, :39] & 64).all() and not (flags[:, 41:] & 64).any() and not flags[100, 100]


def test_a_refinement_splits_a_region_and_goes_on_to_a_share(service, swung):
    before = service.client.run(swung).result
    after = service.done(service.client.refine(swung, region={"x": (0.8, 0.81)}, undecided=0.09).id).result
    assert after.cells > before.cells and sum(after.share.values()) >= 0.91


def test_an_upload_keeps_no_label_that_was_not_checked(service, swung, saved, tmp_path):
    run = saved(swung)
    claims = replace(
        run.certificate,
        labels=np.full_like(run.certificate.labels, 32),
        broken=run.certificate.labels * 0 - 1,
    )
    replace(run, certificate=claims).save(tmp_path / "a.run")
    uploaded = service.client.wait(service.client.upload(tmp_path / "a.run").id)
    assert uploaded.status == "failed" or set(reach.atlas_of(saved(uploaded.id)).table().status) == {
        "undecided"
    }
    replace(
        run, certificate=claims, result=replace(run.result, verdict="unknown", witness=None, share=None)
    ).save(tmp_path / "b.run")
    uploaded = service.done(service.client.upload(tmp_path / "b.run").id)
    assert service.done(service.client.refine(uploaded.id).id).result.verdict == "refuted"
    stated = replace(run.result, verdict="unknown", witness=None, share=reach.Share(0.99, 0))
    unconfirmed = admit(replace(run, certificate=claims, result=stated), reach.Options())
    assert unconfirmed.result.share is None and (unconfirmed.certificate.labels < 0).all()

    run.save(tmp_path / "honest.run")
    honest = saved(service.done(service.client.upload(tmp_path / "honest.run").id).id)
    assert honest.result.share == run.result.share
    assert np.array_equal(reach.atlas_of(honest).table().status, reach.atlas_of(run).table().status)

    true = reach.verify(reach.parse_problem(SWING.replace("-1.2", "-1.5")), method="flowpipes")
    true.save(tmp_path / "c.run")
    uploaded = service.done(service.client.upload(tmp_path / "c.run").id)
    assert set(reach.atlas_of(saved(uploaded.id)).table().status) == {"proved"}


def test_the_explorer_shows_the_pipes_then_the_starts_then_one_cell_s_pipe(service, swung, page):  # noqa: F811
    page.goto(f"{service.url}/#run={swung}&tab=assumptions")
    page.wait_for_selector("#downloads >> text=Pipes")
    page.click("#tab-map")
    page.wait_for_selector("#legend-title:text-is('Pipes')")
    settled(page)
    assert (page.input_value("#x"), page.input_value("#y")) == ("t", "x")
    assert all(
        words in page.inner_text("#legend") for words in ("proved starts", "Bad set", "Counterexample")
    )
    assert len(page.get_attribute("#marks .simulated", "d")) > 1000
    before = page.evaluate(PICTURE)
    page.focus("#plot")
    page.keyboard.press("]")
    page.wait_for_selector("#set-text:text-is('step 0')")
    settled(page)
    assert page.evaluate(PICTURE) != before

    page.select_option("#show", "starts")
    page.wait_for_selector("#legend-title:text-is('Starts')")
    settled(page)
    assert "% undecided" in page.inner_text("#legend") and in_url(page, "show") == "starts"
    click_at(page, 0.95, 0.9)
    page.wait_for_selector("#cell dd:text-is('refuted')")
    click_at(page, 0.1, 0.1)
    page.wait_for_selector("#cell dd:text-is('proved')")
    page.click("#show-pipe")
    page.wait_for_selector("#legend :text('Of the picked cell')")
    page.select_option("#x", "v")
    settled(page)
    assert in_url(page, "x") == "v" and page.is_visible("#downloads :text('Pipes')")


def test_the_explorer_starts_a_run_by_a_method_and_follows_it(service, page, tmp_path):  # noqa: F811
    (tmp_path / "swing.toml").write_text(SWING)
    page.goto(service.url)
    page.select_option("#problem", "/files")
    page.set_input_files("#problem-file", tmp_path / "swing.toml")
    page.click("#options summary")
    page.select_option("[name=method]", "flowpipes")
    page.fill("[name=undecided]", "0.09")
    page.click("#submit")
    page.wait_for_selector("#legend-title:text-is('Pipes')")
    options = service.client.run(in_url(page, "run")).options
    assert (options["method"], options["undecided"]) == ("flowpipes", 0.09)
