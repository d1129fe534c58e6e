import csv
import io
import json
import zipfile
from pathlib import Path

import msgpack
import numpy as np
import pytest
import scipy.sparse
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st

import reach
from partition.encoding import unpack_array
from reach.errors import InputError, RunFileError
from reach.queries import Atlas, export_chunks, exports, read_grid
from tests.queries import samples

GRIDS = ["csv", "geojson", "msgpack", "npz"]
FIXTURES = Path(__file__).parent / "fixtures"


def exported(name, format, **selection):
    return b"".join(export_chunks(Atlas(samples.run(name)), format, **selection))


def csv_rows(data):
    return list(csv.DictReader(io.StringIO(data.decode())))


def read(data, tmp_path, name="thermostat"):
    (path := tmp_path / "grid").write_bytes(data)
    return samples.boxes_of(read_grid(path, samples.problem(name)), samples.problem(name))


def cells_of(name):
    return samples.boxes_of(samples.run(name).grid, samples.problem(name))


@pytest.mark.parametrize("format", [*GRIDS, "run"])
@pytest.mark.parametrize("name", ["spiral", "thermostat", "heading", "steered"])
def test_each_export_reads_back_and_starts_another_run(name, format, tmp_path):
    run, path = samples.run(name), tmp_path / f"grid.{format}"
    run.save(path) if format == "run" else reach.export(run, path)
    grid = read_grid(path, run.problem)
    assert samples.boxes_of(grid, run.problem) == cells_of(name) and (grid.labels < 0).all()
    again = reach.verify(run.problem, grid=grid, max_rounds=0)
    assert (again.verdict, again.cells) == ("proved", run.cells)


def test_csv_has_the_contracts_columns_and_exact_numbers(monkeypatch):
    monkeypatch.setattr(exports, "_ROWS_AT_ONCE", 100)
    atlas, data = Atlas(samples.run("car")), exported("car", "csv")
    table, rows = atlas.table(), csv_rows(data)
    assert data.startswith(b"id,p_lower,p_upper,v_lower,v_upper,actions,steps,blocking,proved\n")
    assert [int(row["id"]) for row in rows] == table.ids.tolist()
    for end in ("lower", "upper"):
        assert [[float(row[f"{name}_{end}"]) for name in "pv"] for row in rows] == getattr(
            table, end
        ).tolist()
    assert [int(row["steps"] or -1) for row in rows] == table.steps.tolist()
    assert sum(int(row["blocking"]) for row in rows) == atlas.run.result.self_loops
    for row, mask in zip(rows, table.actions.tolist(), strict=True):
        assert row["actions"] == "|".join(f"u={k - 1}" for k in range(3) if mask >> k & 1)


def test_no_csv_field_is_a_formula_and_columns_stay_apart(tmp_path):
    document = {
        "name": "=HYPERLINK(1)",
        "state": {"höhe": [-1, 1]},
        "discrete": {"id": [0, 0], "steps": [-2, -2], "höhe_lower": [0, 0]},
        "controller": {"inputs": ["höhe"], "choose": "argmax", "actions": {"u": [-2, -1]}},
        "next": {"höhe": "höhe / u"},
        "property": {"avoid": "höhe > 2"},
    }
    run = reach.verify(reach.build_problem(document, networks=samples.constant_network(1, [0.0, 0.0])))
    reach.export(run, path := tmp_path / "grid.CSV")
    header, *rows = csv.reader(io.StringIO(path.read_text("utf-8")))
    assert header[:7] == ["id", "höhe_lower", "höhe_upper", "id_", "steps_", "höhe_lower_", "actions"]
    assert rows[0][6] == "u=-2|u=-1"
    assert all(
        not field or field[0].isalnum() or float(field) < 0 for row in (header, *rows) for field in row
    )
    assert read_grid(path, run.problem).modes.tolist() == [[0, -2, 0]]
    reach.export(run, path := tmp_path / "grid.geojson")
    assert json.loads(path.read_text())["features"][0]["properties"]["steps_"] == -2


def test_geojson_is_strict_json_with_valid_polygons(monkeypatch):
    monkeypatch.setattr(exports, "_ROWS_AT_ONCE", 100)
    content = json.loads(exported("car", "geojson"), parse_constant=pytest.fail)
    atlas = Atlas(samples.run("car"))
    assert (content["type"], content["version"]) == ("FeatureCollection", 1)
    assert len(content["features"]) == atlas.run.cells
    for feature in content["features"][::37]:
        found, shape = atlas.successors(cell=feature["id"]), shapely.geometry.shape(feature["geometry"])
        assert (
            shape.is_valid and shape.exterior.is_ccw and shape.bounds == found.cell.lower + found.cell.upper
        )
        assert feature["properties"]["actions"] == list(found.actions)


@pytest.mark.parametrize("format", ["msgpack", "npz"])
def test_the_binary_formats_hold_the_table_and_the_cuts(format):
    data, table = exported("car", format), Atlas(samples.run("car")).table()
    if format == "npz":
        content = dict(np.load(io.BytesIO(data), allow_pickle=False))
    else:
        content = {k: unpack_array(v) if isinstance(v, dict) else v for k, v in msgpack.unpackb(data).items()}
    assert (content["format"], content["version"], list(content["variables"])) == (
        "cellreach-grid",
        1,
        ["p", "v"],
    )
    for name, array in vars(table).items():
        assert np.array_equal(content[name], array)
    for axis in range(2):
        assert np.array_equal(content[f"cuts_{axis}"], np.union1d(table.lower[:, axis], table.upper[:, axis]))
    assert data == exported("car", format)


def test_a_continuous_action_is_exported_as_a_range():
    for row in csv_rows(exported("steered", "csv")):
        ends = [np.tanh(-float(row[end])) for end in ("x_upper", "x_lower")]
        assert (
            ends[0] - 0.2 < float(row["u_lower"]) <= ends[0]
            and ends[1] <= float(row["u_upper"]) < ends[1] + 0.2
        )


@pytest.mark.parametrize("name", ["spiral", "thermostat"])
def test_the_graph_loads_in_scipy_and_its_rows_and_columns_are_cell_ids(name, tmp_path):
    run = samples.run(name)
    written = reach.export(run, path := tmp_path / "cells.graph.npz")
    matrix, content, atlas = scipy.sparse.load_npz(path), np.load(path), Atlas(run)
    matrix.check_format()
    assert (written.format, written.cells, len(content["ids"])) == ("graph", run.cells, run.cells)
    assert matrix[content["ids"]].nnz == matrix.nnz
    for id in content["ids"].tolist()[:150]:
        found = atlas.successors(cell=id)
        assert matrix[[id]].indices.tolist() == [cell.id for cell in found.successors]
        assert (content["reaches_goal"][id], content["may_fail"][id]) == (found.reaches_goal, found.may_fail)


def test_a_step_or_the_proved_region_selects_cells_and_may_be_empty():
    atlas = Atlas(samples.run("thermostat"))
    assert [int(row["id"]) for row in csv_rows(exported("thermostat", "csv", step=2))] == atlas.reachable(
        2
    ).tolist()
    proved = csv_rows(exported("thermostat", "csv", proved=True))
    assert sum(float(row["temperature_upper"]) - float(row["temperature_lower"]) for row in proved) == 2
    assert exported("spiral", "csv", step=999).count(b"\n") == 1
    assert json.loads(exported("spiral", "geojson", step=999))["features"] == []
    assert np.load(io.BytesIO(exported("steered", "npz", step=999)))["lower"].shape == (0, 1)


def test_bad_requests_are_refused_before_anything_is_written(tmp_path):
    atlas = Atlas(samples.run("spiral"))
    for arguments, words in ((("cvs",), "'csv'"), (("graph", 1), "whole grid"), (("csv", -1), "step")):
        with pytest.raises(InputError, match=words):
            export_chunks(atlas, *arguments)
    with pytest.raises(InputError, match=r"\.geojson"):
        reach.export(atlas.run, tmp_path / "grid.xlsx")
    assert not list(tmp_path.iterdir())


def test_a_failed_export_leaves_the_earlier_file_whole(tmp_path, monkeypatch):
    def failing(*_):
        yield b"id,"
        raise OSError(28, "No space left on device")

    (path := tmp_path / "grid.csv").write_text("earlier")
    monkeypatch.setattr(exports, "_csv", failing)
    with pytest.raises(InputError, match="no space left"):
        reach.export(samples.run("spiral"), path)
    assert path.read_text() == "earlier" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("format", GRIDS)
def test_files_of_format_1_stay_readable(format):
    problem = samples.problem("latch")
    expected = {(0, 0.25, 1), (0.25, 0.5, 1), (0.5, 1, 1)}
    assert samples.boxes_of(read_grid(FIXTURES / f"latch-1.{format}", problem), problem) == expected


def test_the_graph_keeps_the_keys_of_format_1():
    old, new = np.load(FIXTURES / "latch-1.graph.npz"), np.load(io.BytesIO(exported("latch", "graph")))
    assert {key: old[key].dtype for key in old}.items() <= {key: new[key].dtype for key in new}.items()


@pytest.mark.parametrize(
    "resave",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: ("sep=;\n" + text.replace(",", ";")).encode(),
        lambda text: text.replace(",", "\t").encode(),
        lambda text: (
            "Cells of the car\n\n" + text.upper().replace("\n", "\n,,,\n").replace(",", " , ")
        ).encode(),
        lambda text: "\n".join(
            ",".join(f'"{x}"' for x in line.split(",")[::-1]) for line in text.split()
        ).encode(),
    ],
)
def test_a_csv_reads_the_same_however_it_is_saved(resave, tmp_path):
    assert read(resave(exported("thermostat", "csv").decode()), tmp_path) == cells_of("thermostat")


def test_a_csv_that_a_spreadsheet_rounded_still_tiles_the_domain(tmp_path):
    header, *rows = exported("heading", "csv").decode().split()
    rounded = [",".join(f"{float(x):.12g}" if x else "" for x in row.split(",")) for row in rows]
    found = read("\n".join([header, *rounded]).encode(), tmp_path, "heading")
    assert np.allclose(sorted(found), sorted(cells_of("heading")), rtol=1e-11)


def pickled_npz():
    np.savez(stream := io.BytesIO(), lower=np.array([{}], object))
    return stream.getvalue()


def huge_npz():
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive, archive.open("lower.npy", "w") as member:
        np.lib.format.write_array_header_1_0(
            member, {"descr": "<f8", "fortran_order": False, "shape": (2**50,)}
        )
    return stream.getvalue()


@pytest.mark.parametrize(
    ("make", "words"),
    [
        *[(lambda f=f: exported("thermostat", f, step=1), "without --step") for f in GRIDS],
        *[(lambda f=f: exported("spiral", f), "temperature") for f in GRIDS],
        *[(lambda f=f: exported("thermostat", f)[:-60], "again") for f in ("geojson", "msgpack", "npz")],
        (lambda: exported("thermostat", "graph"), "successor graph"),
        (lambda: exported("thermostat", "geojson").replace(b'"version": 1', b'"version": 2'), "newer format"),
        (lambda: exported("thermostat", "csv").replace(b",", b";").replace(b".", b","), "line 2: '"),
        (lambda: exported("thermostat", "csv").replace(b",1,1,", b",7,1,"), "heater = 7"),
        (lambda: exported("thermostat", "csv") + b"3,1", "cut short"),
        (lambda: exported("thermostat", "csv").split()[0], "no cells"),
        (lambda: b'["FeatureCollection"]', "no FeatureCollection"),
        (lambda: b"// Cells\n" + exported("thermostat", "geojson"), "line 1: this is not whole JSON"),
        (lambda: b"", "not an exported grid"),
        (lambda: b"<html></html>", "not an exported grid"),
        (lambda: b'{"a":' * 100_000, "not whole JSON"),
        (pickled_npz, "plain arrays"),
        (huge_npz, "plain arrays"),
    ],
)
def test_what_is_no_whole_grid_of_the_problem_is_refused(make, words, tmp_path):
    with pytest.raises(RunFileError) as raised:
        read(make(), tmp_path)
    assert words in str(raised.value) and str(raised.value).startswith(str(tmp_path / "grid"))


@settings(max_examples=200)
@given(st.sampled_from(GRIDS), st.lists(st.tuples(st.integers(0, 10**4), st.integers(0, 255)), max_size=3))
def test_a_damaged_grid_raises_only_our_own_error(tmp_path_factory, format, changes):
    data = bytearray((FIXTURES / f"latch-1.{format}").read_bytes())
    for place, byte in changes:
        data[place % len(data)] = byte
    try:
        cells = read(bytes(data), tmp_path_factory.getbasetemp(), "latch")
    except RunFileError:
        assert changes
    else:
        assert sum(upper - lower for lower, upper, _ in cells) == pytest.approx(len({k for *_, k in cells}))
