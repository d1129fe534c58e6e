import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import shapely

from reach.queries import Atlas, export_chunks
from tests.service.running import HALVING, refused

TRIANGLE = "POLYGON ((0.01 0.01, 0.6 0.02, 0.02 0.6, 0.01 0.01))"


def holds(cell, point):
    return all(low <= x <= high for low, x, high in zip(cell.lower, point, cell.upper, strict=True))


def test_successors_are_the_library_s(service, halving, thermostat, saved):
    for id, at in ((halving, "x=0.7,y=0.2"), (thermostat, "temperature=19.5,heater=ON")):
        expected = Atlas(saved(id)).successors(at).to_json()
        assert service.http.get(f"/runs/{id}/successors?at={at}").json() == expected
        assert service.http.get(f"/runs/{id}/successors?cell={expected['cell']['id']}").json() == expected


def test_successors_hold_the_next_state_and_agree_with_batch_and_predecessors(service, halving):
    client, points = service.client, np.random.default_rng(0).uniform(0.11, 1, (24, 2))
    batch = client.successors_of_points(halving, np.vstack([points, (2, 0)]))
    assert batch.cells[-1] == -1 and batch.offsets[-1] == batch.offsets[-2]
    with ThreadPoolExecutor(8) as pool:
        answers = list(pool.map(lambda p: client.successors(halving, {"x": p[0], "y": p[1]}), points))
    for k, (point, answer) in enumerate(zip(points, answers, strict=True)):
        assert holds(answer.cell, point) and answer.cell.id == batch.cells[k]
        assert [cell.id for cell in answer.successors] == batch.successors[slice(*batch.offsets[k : k + 2])]
        after = next(cell for cell in answer.successors if holds(cell, point / 2))
        assert answer.cell in client.predecessors(halving, cell=after.id).predecessors


def test_overlap_pages_add_up_to_brute_force(service, halving, saved):
    table = Atlas(saved(halving)).table()
    meets = shapely.intersects(shapely.from_wkt(TRIANGLE), shapely.box(*table.lower.T, *table.upper.T))
    assert 3 < meets.sum() < len(table)
    assert [cell.id for cell in service.client.overlap(halving, TRIANGLE, page=3)] == table.ids[
        meets
    ].tolist()
    page = service.http.post(
        f"/runs/{halving}/overlap", json={"polygon": TRIANGLE, "limit": 2, "offset": 1}
    ).json()
    assert (len(page["cells"]), page["total"], page["next"]) == (2, meets.sum(), 3)


def test_reachable_sets_hold_the_runs(service, halving):
    sizes = service.client.reachable_sizes(halving)
    assert sizes[-1] == 0
    for step in range(4):
        cells = list(service.client.reachable(halving, step, page=7))
        assert len(cells) == sizes[step] and any(holds(cell, [2.0**-step] * 2) for cell in cells)


@pytest.mark.parametrize("format", ["csv", "geojson", "msgpack", "npz", "graph"])
def test_exports_are_the_library_s_and_streamed(service, halving, saved, format, tmp_path):
    service.client.export(halving, format, tmp_path / "out")
    got, expected = (tmp_path / "out").read_bytes(), b"".join(export_chunks(Atlas(saved(halving)), format))
    if format in ("npz", "graph"):
        got, expected = ({k: v.tolist() for k, v in np.load(io.BytesIO(x)).items()} for x in (got, expected))
    assert got == expected
    assert (
        service.http.get(f"/runs/{halving}/export?format={format}").headers["transfer-encoding"] == "chunked"
    )


def test_a_name_stays_out_of_headers_and_formula_cells(service):
    name = '=cmd|"/c calc"!A1; filename=../évil\u2028<b>'
    id = service.done(
        service.start(HALVING.replace('"halving"', json.dumps(name).replace("\\u2028", " ")))
    ).id
    reply = service.http.get(f"/runs/{id}/export?format=csv&step=1")
    assert (
        reply.headers["content-disposition"]
        == 'attachment; filename="cmd-c-calc-A1-filename-evil-b-step-1.csv"'
    )
    rows = list(csv.reader(io.StringIO(reply.text)))
    assert len(rows) > 1 and not any(field.startswith(("=", "+", "@")) for row in rows for field in row)


@pytest.mark.parametrize(
    ("path", "field"),
    [
        ("successors", "at"),
        ("successors?at=x=0.5", "at"),
        ("successors?at=x=2,y=0", "at"),
        ("successors?at=x=nan,y=0", "at"),
        ("successors?at=x=0,5,y=0", "at"),
        ("successors?at=x=0,y=0&at=x=1,y=1", "at"),
        ("successors?point=x=0,y=0", "point"),
        ("successors?cell=0", "cell"),
        ("successors?cell=999999", "cell"),
        ("predecessors?cell=-1", "cell"),
        ("reachable", "step"),
        ("reachable?step=1&limit=100001", "limit"),
        ("export?format=xls", "format"),
        ("export?format=graph&step=1", "format"),
        ("view?x=z", "x"),
        ("view?x=x&y=x", "y"),
        ("view?window=1,0,0,1", "window"),
        ("view?window=-1e308,1e308,0,1", "window"),
        ("view?width=5000", "width"),
    ],
)
def test_a_bad_query_names_its_field(service, halving, path, field):
    refused(service.http.get(f"/runs/{halving}/{path}"), 422, field)


@pytest.mark.parametrize(
    ("path", "body", "field"),
    [
        ("overlap", {"polygon": "POLYGON ((0 0, 1 1))"}, "polygon"),
        ("overlap", {"polygon": TRIANGLE, "mode": {"k": 1}}, "mode"),
        ("overlap", {"polygon": TRIANGLE, "axes": ["x", "x"]}, "axes"),
        ("overlap?limit=1", {"polygon": TRIANGLE}, "limit"),
        ("successors", {"points": [[0, 0], [0]]}, "points"),
        ("successors", {"points": [[0, "1"]]}, "points.0.1"),
    ],
)
def test_a_bad_body_names_its_field(service, halving, path, body, field):
    refused(service.http.post(f"/runs/{halving}/{path}", json=body), 422, field)


def test_a_damaged_result_is_reported(service):
    id = service.done(service.start(HALVING)).id
    (service.data / "runs" / id / "result.run").write_bytes(b"")
    assert str(service.data) not in refused(service.http.get(f"/runs/{id}/successors?cell=1"), 410, "id")
    service.client.delete(id)
