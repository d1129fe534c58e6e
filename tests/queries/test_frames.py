"""Queries, exports and pictures of runs in a frame, in the problem's own variables."""

import csv
import itertools
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import shapely

import reach
from reach.engine.options import Options
from reach.errors import InputError, RunFileError
from reach.queries import atlas_of
from reach.runs.format import decode_run
from reach.service.admission import admit
from reach.service.camera import Camera
from reach.service.scene import scene_of
from reach.views.plots.figures import build
from reach.views.plots.options import PlotOptions
from reach.views.plots.subject import Subject
from tests.engine.frames.cases import CORNERS, TURN, decided, proved_in_a_fitted_frame, spiral
from tests.engine.frames.test_stay import circling
from tests.service.test_scene import unpack

SHEAR = np.array([[0.7, 0.25, 0.0], [0.2, 0.6, 0.1], [0.0, -0.3, 0.5]])


@pytest.fixture(scope="module")
def slanted():
    document = {
        "state": {name: [-3, 3] for name in "abc"},
        "next": {
            name: " + ".join(f"{w} * {x}" for w, x in zip(row, "abc", strict=True))
            for name, row in zip("abc", SHEAR, strict=True)
        },
        "initial": {name: [0.8, 1] for name in "abc"},
        "property": {"avoid": "a > 1.5"},
    }
    return atlas_of(proved_in_a_fitted_frame(reach.build_problem(document)))


@pytest.fixture(scope="module")
def staged():
    return atlas_of(decided(spiral(stay="abs(x) <= 0.5", within=15), "proved"))


def corners(atlas, lower, upper):
    y = np.array(list(itertools.product(*zip(lower, upper, strict=True))))
    return np.linalg.solve(atlas.run.certificate.frame.matrix, y.T).T


def test_a_point_is_in_its_cell_and_its_next_state_in_an_image_and_a_successor(slanted):
    points = np.random.default_rng(0).uniform(0.8, 1, (20, 3))
    bulk = slanted.successors_of_points(points)
    for k, x in enumerate(points):
        found, after = slanted.successors(dict(zip("abc", x, strict=True))), SHEAR @ x
        cell, (image,) = found.cell, found.images
        y = slanted.run.certificate.frame.matrix @ x
        assert (cell.frame_lower <= y).all() and (y <= cell.frame_upper).all() and not found.failures
        outermost = corners(slanted, cell.frame_lower, cell.frame_upper)
        assert np.allclose([cell.lower, cell.upper], [outermost.min(axis=0), outermost.max(axis=0)])
        assert shapely.Polygon(cell.polygon).area == pytest.approx(
            shapely.MultiPoint(outermost[:, :2]).convex_hull.area
        )
        assert (image.lower <= after).all() and (after <= image.upper).all() and image.strips
        assert all(s.low <= after[list(s.axes)] @ s.weights <= s.high for s in image.strips)
        ids = [each.id for each in found.successors]
        assert slanted.cell_at(dict(zip("abc", after, strict=True))).id in ids
        assert (
            bulk.cells[k] == cell.id
            and bulk.successors[bulk.offsets[k] : bulk.offsets[k + 1]].tolist() == ids
        )
    assert json.loads(json.dumps(found.to_json()))["cell"]["polygon"]


def test_overlap_tests_polygons_and_not_their_bounds(slanted):
    shape, table = shapely.box(0.79, 0.79, 0.8, 0.8), slanted.table()
    ends = zip(table.frame_lower, table.frame_upper, strict=True)
    meets = [shapely.MultiPoint(corners(slanted, *box)[:, ::2]).convex_hull.intersects(shape) for box in ends]
    bounds = shapely.intersects(shapely.box(*table.lower[:, ::2].T, *table.upper[:, ::2].T), shape)
    assert [cell.id for cell in slanted.overlap(shape.wkt, axes="a,c").cells] == table.ids[meets].tolist()
    assert 0 < sum(meets) < bounds.sum()
    assert not slanted.overlap("POINT (2 2)").cells


def test_each_set_holds_its_states_at_its_own_stage(staged):
    states = CORNERS
    for step in range(20):
        table = staged.table(step)
        assert (table.stages == min(step, 15)).all() and table.modes.shape[1] == 0
        assert (
            ((table.lower <= states[:, None]) & (states[:, None] <= table.upper))
            .all(axis=2)
            .any(axis=1)
            .all()
        )
        states = states @ TURN.T
    assert staged.cell_at("x=1,y=0").stage == 0 and staged.modes() == [{}]
    assert np.array_equal(staged.table(proved=True).ids, staged.reachable(0))


def test_exports_give_the_frame_and_polygons_and_are_no_starting_grid(slanted, tmp_path):
    for name in ("a.csv", "a.geojson", "a.npz", "a.msgpack", "a.graph.npz"):
        reach.export(slanted.run, tmp_path / name)
    arrays, first = np.load(tmp_path / "a.npz"), next(csv.DictReader((tmp_path / "a.csv").open()))
    cell = slanted.cell(int(first["id"]))
    assert np.array_equal(arrays["matrix"], slanted.run.certificate.frame.matrix)
    assert float(first["y2_upper"]) == arrays["frame_upper"][0, 1] == cell.frame_upper[1]
    assert float(first["c_lower"]) == arrays["lower"][0, 2] == cell.lower[2]
    feature = json.loads((tmp_path / "a.geojson").read_text())["features"][0]
    assert shapely.geometry.shape(feature["geometry"]).equals(shapely.Polygon(cell.polygon))
    with pytest.raises(RunFileError, match="frame of their own"):
        reach.read_grid(tmp_path / "a.npz", slanted.problem)


def test_the_explorer_shows_the_cell_of_each_pixel(slanted):
    run = slanted.run
    camera = Camera((0, 2), (0.7, 1.1, 0.7, 1.1), (24, 16), (0, 0.9, 0), 0)
    view = unpack(scene_of(run.problem, run.certificate, run.result).view(camera))
    picture = np.full((16, 24), -1)
    for id, (left, right, bottom, top) in zip(view["id"], view["boxes"].reshape(-1, 4), strict=True):
        picture[bottom:top, left:right] = id
    points = [(a, 0.9, c) for c in camera.centres(1) for a in camera.centres(0)]
    assert np.array_equal(picture.ravel(), slanted.successors_of_points(points).cells)
    assert {-1, 0} == set(view["label"])


def test_a_saved_run_in_a_fitted_frame_opens_whole_and_checks():
    """Never make this file again: it stands for those that users keep."""
    data = (Path(__file__).parents[1] / "runs" / "data" / "shear-frames-v2.run").read_bytes()
    run = decode_run(data)
    assert (run.verdict, run.result.method) == ("proved", "frames") and run.to_bytes() == data
    assert not run.certificate.frame.is_identity and reach.check(run).valid
    assert reach.successors(run, "a=0.9,b=0.9,c=0.9").successors


def test_an_upload_keeps_only_the_labels_that_were_checked(staged):
    run = staged.run
    assert np.array_equal(admit(run, Options()).certificate.grid.labels, run.certificate.grid.labels)
    unknown = admit(replace(run, result=replace(run.result, verdict="unknown")), Options())
    assert (unknown.certificate.grid.labels < 0).all() and not len(atlas_of(unknown).table(proved=True))


def test_an_unchecked_run_cannot_bring_a_late_stage_into_a_proof():
    late = decided(spiral(stay="abs(x) <= 0.3"), "unknown", max_cells=40)
    problem = spiral(stay="abs(x) <= 0.3", within=late.certificate.frame.stages - 5)
    run = reach.verify(problem, resume=replace(late, problem=problem))
    assert run.verdict != "unknown" and reach.check(run).valid


@pytest.mark.parametrize("kind", ["proved", "left", "trap"])
def test_reports_have_their_figures(kind, slanted, tmp_path):
    problem = spiral(stay="abs(x) <= 0.5", within=5) if kind == "left" else circling(stay="x <= 0.5")
    run = slanted.run if kind == "proved" else decided(problem, "refuted")
    reach.write_report(run, tmp_path / "a.html", "a.run")
    page = (tmp_path / "a.html").read_text()
    assert page.count("<img") >= 2 and ("left out" in page) == (kind == "trap")
    if kind == "trap":
        with pytest.raises(InputError, match="trap"):
            reach.reachable(run, 0)


def test_a_cell_is_drawn_as_a_polygon(slanted):
    figure = build("cell", [Subject(slanted.run)], PlotOptions(at=dict.fromkeys("abc", 0.9)))
    cell = slanted.cell_at("a=0.9,b=0.9,c=0.9")
    drawn = [path.vertices for shapes in figure.axes[0].collections for path in shapes.get_paths()]
    assert any(len(ring) == 7 and np.allclose(ring[:6], cell.polygon) for ring in drawn)
