import csv
import json
from dataclasses import replace
from pathlib import Path

import msgpack
import numpy as np
import pytest
import shapely

import reach
from reach.queries.pipes import index, tubes
from reach.runs.format import encode_run
from tests.conftest import CASES
from tests.queries.piped import SWING, WALK, divided, even, swing, verified


def rows_of(path):
    with open(path) as file:
        return list(csv.DictReader(file))


def tube_of(run, folder, **options):
    reach.export(run, folder / "a.tube.csv", **options)
    return np.loadtxt(folder / "a.tube.csv", delimiter=",", skiprows=1, ndmin=2)


def test_a_starting_cell_s_sets_hold_its_corners_and_are_tight():
    found = reach.successors(divided(), "x=0.81,v=0.01")
    (left, bottom), (right, top) = found.cell.lower, found.cell.upper
    assert left <= 0.81 < right and found.status == "proved" and not found.may_fail
    assert [(s.id, s.step, s.time) for s in found.successors] == [
        (found.cell.id, k, k / 8) for k in range(1, 33)
    ]
    for s in found.successors:
        corners = np.array([swing((x, v), s.time) for x in (left, right) for v in (bottom, top)])
        assert (s.lower <= corners).all() and (corners <= s.upper).all()
        assert np.ptp(corners, axis=0) == pytest.approx(np.subtract(s.upper, s.lower), abs=0.01)
    assert {"cell", "actions", "successors", "reaches_goal"} < json.loads(json.dumps(found.to_json())).keys()
    assert reach.successors(divided(), cell=found.cell.id) == found


def test_branches_are_listed_by_mode_and_joined_in_the_tube(tmp_path):
    run = verified(WALK)
    found = reach.successors(run, "x=0.5,up=1")
    assert run.verdict == "proved" and found.cell.mode == {"up": 1, "step": 0}
    second = {s.mode["up"]: (s.lower[0], s.upper[0]) for s in found.successors if s.step == 2}
    assert second == {0: pytest.approx((-2, 1)), 1: pytest.approx((0, 3))}
    rows = tube_of(run, tmp_path)
    assert rows[rows[:, 0] == found.cell.id, 1:5] == pytest.approx(
        np.array([[k, k, -k, k + 1] for k in range(4)])
    )
    assert reach.overlap(run, "POINT (3 3)", mode="up=1").cells == (found.cell,)


@pytest.mark.parametrize("choose", [False, True])
def test_the_first_actions_and_the_goal(choose):
    network = reach.Network(
        (reach.networks.Layer(np.array([[-1.0], [1.0]])[: 1 + choose], np.zeros(1 + choose)),)
    )
    wiring = {"choose": "argmax", "actions": {"u": [0.3, -0.3]}} if choose else {"outputs": ["u"]}
    document = {
        "state": {"x": [-2, 2]},
        "controller": {"inputs": ["x"], **wiring},
        "next": {"x": "x + u / 2"},
    }
    claim = {"initial": {"x": [0.9, 1]}, "property": {"reach": "x < 0.2", "within": 9}}
    run = reach.verify(reach.build_problem(document | claim, networks=network), method="flowpipes")
    found = reach.successors(run, {"x": 1})
    assert found.reaches_goal and found.steps == len(found.successors) == (6 if choose else 3)
    assert [a["u"] for a in found.actions] == pytest.approx([-0.3] if choose else [-1, -found.cell.lower[0]])


def test_each_row_of_the_tube_holds_its_cell_s_states_for_all_of_its_time(tmp_path):
    atlas, rows = reach.atlas_of(divided()), tube_of(divided(), tmp_path)
    header = (tmp_path / "a.tube.csv").read_text().partition("\n")[0]
    assert header == "cell,t_lower,t_upper,x_lower,x_upper,v_lower,v_upper"
    for cell in map(atlas.cell, atlas.table().ids):
        own = rows[rows[:, 0] == cell.id]
        assert own[0, 1] == 0 and (own[1:, 1] <= own[:-1, 2]).all()
        for start in (cell.lower, cell.upper):
            path = swing(start, np.linspace(own[:, 1], own[:, 2], 5))
            over = np.logical_or.accumulate((path[..., 0] < -1.2).any(axis=0))
            assert ((own[:, 3::2] - 1e-14 <= path) & (path <= own[:, 4::2] + 1e-14))[:, ~over].all()
    proved = tube_of(divided(), tmp_path, proved=True)
    assert set(proved[:, 0]) == set(atlas.table(proved=True).ids) and proved[:, 2].max() == 4


def test_branches_with_other_time_steps_are_joined_piece_by_piece():
    times, ends = np.array([[0, 0], [0, 1], [0, 0.5], [0.5, 1]]), np.array([[0.0], [1], [2], [np.nan]])
    tube = replace(reach.atlas_of(divided()).tube("x=1,v=0"), step=np.zeros(4, int), times=times)
    found = tubes.joined(replace(tube, lower=ends, upper=ends, sampled=np.arange(4) == 0))
    assert np.hstack(found).tolist() == [[0, 0, 0, 0], [0, 0.5, 1, 2], [0.5, 1, -np.inf, np.inf]]


@pytest.mark.parametrize("axes", ["x,v", "v,x", "t,x"])
def test_overlap_agrees_with_a_scan_of_every_box(axes, tmp_path, monkeypatch):
    monkeypatch.setattr(tubes, "_KEPT_BYTES", 1)
    monkeypatch.setattr(index, "_STRETCHES", 3)
    atlas, rows, random = reach.atlas_of(divided()), tube_of(divided(), tmp_path), np.random.default_rng(0)
    (left, right), (bottom, top) = (rows[:, 1 + 2 * "txv".index(name) :][:, :2].T for name in axes.split(","))
    boxes, counts = (
        shapely.envelope(shapely.multipoints(np.stack([[left, bottom], [right, top]]).transpose(2, 0, 1))),
        set(),
    )
    boxes = shapely.make_valid(boxes)
    for size in [0, 0.02, 0.1, 0.3, 3] * 3:
        k = random.integers(len(rows))
        shape = shapely.multipoints([left[k], top[k]] + size * random.normal(size=(3, 2))).convex_hull
        expected = sorted({int(cell) for cell in rows[shapely.intersects(shape, boxes), 0]})
        assert [cell.id for cell in atlas.overlap(shape.wkt if size else shape, axes=axes).cells] == expected
        counts.add(len(expected))
    assert len(counts) > 4 and atlas.overlap("POINT (9 9)").total == 0


def test_the_grid_of_starts_has_each_cell_s_true_status(tmp_path):
    run = divided()
    for name in ("a.csv", "a.geojson", "a.npz", "a.msgpack"):
        assert reach.export(run, tmp_path / name).cells == run.cells
    rows, area = rows_of(tmp_path / "a.csv"), {"proved": 0, "refuted": 0, "undecided": 0}
    for row in rows:
        x0, x1, v0, v1 = (float(row[f"{name}_{end}"]) for name in "xv" for end in ("lower", "upper"))
        area[row["status"]] += (x1 - x0) * (v1 - v0) / 0.3
        assert {"proved": np.hypot(x1, v1) <= 1.2, "refuted": np.hypot(x0, v0) > 1.2}.get(row["status"], True)
    assert sum(area.values()) == pytest.approx(1) and min(area.values()) > 0
    for share in (run.result.share, reach.atlas_of(run).starts.share()):
        assert (share.proved, share.refuted) == pytest.approx((area["proved"], area["refuted"]))
    features = json.loads((tmp_path / "a.geojson").read_text())["features"]
    statuses = [row["status"] for row in rows]
    assert [feature["properties"]["status"] for feature in features] == statuses
    assert np.load(tmp_path / "a.npz")["status"].tolist() == statuses
    assert msgpack.unpackb((tmp_path / "a.msgpack").read_bytes())["status"] == statuses
    with pytest.raises(reach.InputError, match="divide the starts"):
        reach.read_grid(tmp_path / "a.npz", run.problem)


def test_a_step_s_export_holds_the_sets_of_that_step(tmp_path):
    reach.export(divided(), tmp_path / "a.csv", step=3, proved=True)
    rows = rows_of(tmp_path / "a.csv")
    third = reach.successors(divided(), cell=int(rows[0]["id"])).successors[2]
    assert (float(rows[0]["x_lower"]), float(rows[0]["v_upper"])) == (third.lower[0], third.upper[1])
    assert [reach.export(divided(), tmp_path / name, step=99).cells for name in ("b.csv", "b.npz")] == [0, 0]


def test_a_cell_that_holds_no_start_has_no_pipe(tmp_path):
    run = even(reach.load_problem(CASES / "slanted-start.toml"), [4, 4])
    found = reach.successors(run, "x=1,y=1")
    assert (found.status, found.successors) == ("empty", ())
    assert found.cell.id not in tube_of(run, tmp_path)[:, 0]
    assert reach.atlas_of(run).table().status.tolist().count("empty") == 3


def test_a_pipe_that_blows_up_is_given_as_far_as_it_goes(tmp_path):
    run = even(reach.parse_problem(SWING.replace('x = "v"', 'x = "x * x"')), [1, 1])
    found = reach.successors(run, cell=0)
    assert found.may_fail and len(found.successors) < 7 and "keeps" not in found.outcome
    assert tube_of(run, tmp_path)[:, 2].max() < 1 / 1.3 and reach.overlap(run, "POINT (1 0.1)").total == 1


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda run, folder: reach.successors(run, "x=2,v=0"), "x = 2 is no start"),
        (lambda run, folder: reach.successors(run, "x=1"), "no value for v"),
        (lambda run, folder: reach.successors(run, cell=0), "it was split"),
        (lambda run, folder: reach.successors(run, cell=10**6), "ids are below"),
        (lambda run, folder: reach.successors(run), "one cell must be named"),
        (lambda run, folder: reach.overlap(run, "POINT (0 0)", axes="x,x"), "two different axes"),
        (lambda run, folder: reach.predecessors(run, cell=1), "no graph"),
        (lambda run, folder: reach.export(run, folder / "a.graph.npz"), "no graph"),
        (lambda run, folder: reach.export(run, folder / "a.tube.csv", step=1), "every step"),
        (
            lambda run, folder: reach.PipeAtlas(reach.load_run(DATA / "thermostat-v1.run")),
            "read as flowpipes",
        ),
        (
            lambda run, folder: reach.export(
                reach.load_run(DATA / "thermostat-v1.run"), folder / "a.tube.csv"
            ),
            "no pipes",
        ),
    ],
)
def test_what_cannot_be_answered_is_refused(ask, words, tmp_path):
    with pytest.raises(reach.InputError, match=words):
        ask(divided(), tmp_path)
    assert not list(tmp_path.iterdir())


DATA = Path(__file__).parents[1] / "runs" / "data"


def test_a_run_of_format_version_2_opens_checks_and_is_saved_as_it_was():
    data = (DATA / "swing-v2.run").read_bytes()
    run = reach.load_run(DATA / "swing-v2.run")
    assert msgpack.unpackb(data)["version"] == 2 and encode_run(run) == data
    assert (run.verdict, run.result.method) == ("refuted", "flowpipes") and reach.check(run).valid
    assert {"proved", "refuted", "undecided"} == set(reach.atlas_of(run).table().status)
    assert reach.successors(run, "x=0.8,v=0").successors[-1].step == 32
