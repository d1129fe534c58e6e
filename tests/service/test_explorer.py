import contextlib
import json
import re
from urllib.parse import parse_qs, urlsplit

import numpy as np
import pytest

import reach
from tests.service.browsing import chromium, click_at, settled
from tests.service.running import ENDLESS, HALVING, PATIENCE, ROOT, Running, refused

# False: a rises by a quarter at each step, and the run from 0 is bad at the fourth.
RISING = """
name = "<img src=x onerror=alert(1)>"
[state]
a = { range = [0, 2], unit = "<b>m</b>" }
b = [0, 1]
c = [0, 1]
[discrete]
k = [0, 9]
[next]
a = "a + 0.25"
b = "b"
c = "c / 2"
k = "k + 1"
[initial]
a = 0
c = 1
k = 0
[property]
avoid = "a > 0.9"
"""
PICTURE = "document.getElementById('canvas').toDataURL()"


@pytest.fixture(scope="module")
def browser():
    with chromium() as opened:
        yield opened


@contextlib.contextmanager
def visiting(browser, service):
    """A page that must end with no script error, and no request to anywhere but the service."""
    page, errors, requests = browser.new_page(viewport={"width": 1200, "height": 700}), [], []
    page.set_default_timeout(PATIENCE * 1000)
    page.on("pageerror", lambda error: errors.append(error))
    page.on("request", lambda request: requests.append(request.url.removeprefix("blob:")))
    yield page
    assert not errors and all(url.startswith(f"{service.url}/") for url in requests)
    assert not page.is_visible("#alert"), page.inner_text("#alert")
    page.close()


@pytest.fixture
def page(browser, service):
    with visiting(browser, service) as opened:
        yield opened


def in_url(page, key):
    page.wait_for_url(re.compile(f"[#&]{key}="))
    return parse_qs(urlsplit(page.url).fragment)[key][0]


def test_start_a_run_click_a_cell_and_find_its_successors(service, page):
    page.goto(service.url)
    page.select_option("#problem", "mountain-car")
    page.click("#submit")
    page.wait_for_selector("#verdict:text-matches('proved|refuted|unknown|failed')")
    assert page.inner_text("#verdict") == "proved"
    settled(page)
    click_at(page, 0.3, 0.7)
    page.click("#zoom-cell")
    settled(page)

    point = {name: float(x) for name, x in (pair.split("=") for pair in in_url(page, "cell").split(","))}
    assert point == pytest.approx({"p": -1.2 + 0.3 * 1.8, "v": -0.07 + 0.7 * 0.14}, rel=0.02)
    expected = service.client.successors(in_url(page, "run"), point)
    left, right, bottom, top = map(float, in_url(page, "window").split(","))
    area = page.locator("#canvas").bounding_box()
    drawn = page.eval_on_selector_all(
        ".successor[data-cell]",
        "(all) => all.map((e) => [Number(e.dataset.cell), e.getBoundingClientRect()])",
    )
    assert expected.successors and [id for id, _ in drawn] == [cell.id for cell in expected.successors]
    for (_, box), cell in zip(drawn, expected.successors, strict=True):
        across = [
            area["x"] + (x - left) / (right - left) * area["width"] for x in (cell.lower[0], cell.upper[0])
        ]
        down = [
            area["y"] + (top - y) / (top - bottom) * area["height"] for y in (cell.upper[1], cell.lower[1])
        ]
        assert [box[side] for side in ("left", "right", "top", "bottom")] == pytest.approx(
            across + down, abs=1.5
        )
    assert page.locator("#marks .image").count() == len(expected.images)
    assert "u = -1" in page.inner_text("#legend")


def test_the_keyboard_drives_it_and_the_url_restores_it(service, halving, page):
    page.goto(f"{service.url}/#run={halving}")
    settled(page)
    pictures = {page.evaluate(PICTURE)}
    for colour in ("size", "proof", "steps"):
        page.select_option("#colour", colour)
        settled(page)
        pictures.add(page.evaluate(PICTURE))
    assert len(pictures) == 4
    page.focus("#plot")
    for key in ("+", "ArrowLeft", "Enter", "]", "]"):
        page.keyboard.press(key)
    page.wait_for_selector(
        f"#set-text:has-text('step 1: {service.client.reachable_sizes(halving)[1]} cells')"
    )
    page.wait_for_selector("#zoom-cell")
    page.wait_for_url("**&t=1")
    settled(page)
    left, right, bottom, top = map(float, in_url(page, "window").split(","))
    assert left < 0.25 and (right - left, bottom, top) == pytest.approx((0.5, 0.25, 0.75))

    before = page.evaluate(PICTURE), page.inner_html("#marks"), page.inner_text("#side")
    page.reload()
    page.wait_for_selector("#zoom-cell")
    settled(page)
    assert (page.evaluate(PICTURE), page.inner_html("#marks"), page.inner_text("#side")) == before

    page.click("#play")
    page.wait_for_selector("#set-text:has-text(': 0 cells')")
    with page.expect_download() as download:
        page.click("#downloads >> text=Saved run")
    assert download.value.path().read_bytes() == service.http.get(f"/runs/{halving}/download").content


def test_a_counterexample_leads_through_modes_and_slices_and_names_stay_text(service, page):
    page.goto(service.url)
    page.select_option("#problem", "/files")
    page.set_input_files(
        "#problem-file", {"name": "a.toml", "mimeType": "text/plain", "buffer": RISING.encode()}
    )
    page.click("#submit")
    page.wait_for_selector("#witness-text:has-text('step 0 of 4')")
    for _ in range(4):
        page.click("#forward")
    settled(page)
    assert (page.input_value("#slice [name=k]"), page.input_value("#slice [name=c]")) == ("4", "0.0625")
    assert "It is in the bad set." in page.inner_text("#moment")

    page.select_option("#y", "c")
    page.select_option("#slice [name=k]", "2")
    page.wait_for_selector("#slice [name=b]")
    page.wait_for_url("**k=2*")
    assert page.inner_text("#name") == "<img src=x onerror=alert(1)>"
    assert page.locator("#ticks .title").all_text_contents() == ["a (<b>m</b>)", "c"]
    for tab, words in (("trajectories", "a (<b>m</b>)"), ("assumptions", "<b>m</b>")):
        page.click(f"#tab-{tab}")
        page.wait_for_selector(f"#{tab}:has-text('{words}')")
    assert page.locator("img, b").count() == 0


def test_the_partition_is_drawn_while_it_refines(service, page):
    id = service.start(ENDLESS)
    with page.expect_response(lambda response: "/view?" in response.url and response.ok):
        page.goto(f"{service.url}/#run={id}")
    page.wait_for_selector("#legend .note")
    assert page.inner_text("#verdict") == "running" and "Round" in page.inner_text("#reason")
    page.click("#cancel")
    page.wait_for_selector("#verdict:text('cancelled')")


def test_a_run_has_assumptions_trajectories_progress_a_check_and_a_report(service, page):
    halving = service.done(service.start(HALVING)).id  # One that no other test has had checked.
    page.goto(f"{service.url}/#run={halving}&tab=assumptions")
    page.wait_for_selector("#assumed li")
    assert page.locator("#assumed li").all_inner_texts() == service.client.problem(halving).assumptions
    assert "The domain is x in [0, 1]" in page.inner_text("#assumed") and not page.is_visible("#plot")

    page.click("#tab-trajectories")
    page.wait_for_selector("#trajectories figure")
    assert page.locator("#trajectories figcaption").all_inner_texts() == ["x", "y"]
    drawn = re.findall(
        r"[ML]([-\d.]+) ([-\d.]+)", page.locator("#trajectories .past").first.get_attribute("d")
    )
    across, down = np.array(drawn, float).T
    assert (
        len(drawn) == len(service.client.run(halving).result.witness.states) and (np.diff(across) > 0).all()
    )
    assert np.diff(down)[1:] == pytest.approx(np.diff(down)[:-1] / 2, abs=0.2) and down[1] > down[0]

    page.click("#tab-progress")
    line = page.wait_for_selector("#progress figure:has-text('Cells') .measure", state="attached")
    assert line.get_attribute("d").count("h0") == len(service.client.history(halving)) + 1 > 1

    page.click("#check")
    page.wait_for_selector("#finding.valid")
    assert service.client.check(halving).result.reason in page.inner_text("#finding")
    with page.expect_download() as download:
        page.click("#downloads >> text=Report")
    assert "cellreach check halving.run" in download.value.path().read_text("utf-8")
    page.click("#tab-map")
    settled(page)


def test_an_agent_starts_with_its_statistics(service, page):
    agent = ROOT / "examples/tutorial/MountainCar-v0.zip"
    page.goto(service.url)
    page.select_option("#problem", "MountainCar-v0")
    page.fill("#parameters [name=limit]", "5")
    page.set_input_files("#network-files", agent)
    page.click("#submit")
    page.wait_for_selector("#alert:has-text('vecnormalize: ')")
    page.set_input_files("#statistics-file", agent.with_suffix("") / "vecnormalize.pkl")
    page.click("#submit")
    page.wait_for_selector("#verdict:text('refuted')")
    problem = service.client.problem(in_url(page, "run"))
    assert (problem.within, problem.networks[0]["sha256"]) == (5, reach.read_network(agent).digest)


def test_a_run_in_a_frame_opens_on_its_closed_set_and_has_no_cells_to_choose(service, page):
    id = service.done(service.client.upload(ROOT / "tests/runs/data/shear-frames-v2.run").id).id
    page.goto(f"{service.url}/#run={id}")
    page.wait_for_selector("#legend:has-text('invariant')")
    settled(page)
    marks = [
        float(text.replace("\u2212", "-"))
        for text in page.locator("#ticks text:not(.title)").all_text_contents()
    ]
    assert max(map(abs, marks)) < 2 and page.is_visible("#finding.valid") and not page.is_visible("#refining")
    refused(service.http.post(f"/runs/{id}/refine", json={"cells": [0]}), 422, "cells")


def test_a_refusal_is_shown(service, page):
    page.goto(service.url)
    page.fill("#parameters [name=w]", "-1")
    page.click("#submit")
    page.wait_for_selector("#alert:has-text('set: ')")
    page.click("#dismiss")


def test_the_page_asks_for_the_token_and_opens_the_run_that_serve_was_given(browser, tmp_path):
    reach.verify(reach.parse_problem(HALVING)).save(file := str(tmp_path / "given.run"))
    with Running(tmp_path, token="sesame", run=file) as service, visiting(browser, service) as page:
        page.goto(f"{service.url}/#run={service.opened}")
        page.fill("#token", "sesame")
        page.keyboard.press("Enter")
        with page.expect_download() as download:
            page.click("#downloads >> text=GeoJSON")
        assert download.value.suggested_filename == "halving.geojson"
        assert json.loads(download.value.path().read_bytes())["features"] and "sesame" not in page.url


def test_the_reference_page_lists_every_route(service, page):
    paths = service.http.get("/openapi.json").json()["paths"]
    page.goto(f"{service.url}/docs")
    page.wait_for_selector("details")
    expected = [f"{method.upper()} {path}" for path in paths for method in paths[path]]
    assert page.locator("summary code").all_text_contents() == expected
