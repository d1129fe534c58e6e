"""The refined grid, a set R_t, the successor graph or the pipes as a file, streamed. See docs/formats.md."""

from __future__ import annotations

import io
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import msgpack
import numpy as np
from numpy.typing import NDArray

from partition import AxisCuts
from partition.encoding import pack_array
from reach.errors import InputError, suggestion
from reach.floats import strict_floats
from reach.io.files import PathName, atomic_write, check_writable
from reach.model.parser import shorten
from reach.queries.cells.atlas import Atlas
from reach.queries.columns import (
    FRAME_FORMAT,
    GRAPH_FORMAT,
    STARTS_FORMAT,
    VERSION,
    box_columns,
    free_names,
    mode_columns,
    range_columns,
)
from reach.queries.frames.atlas import FrameAtlas, FrameTable
from reach.queries.grids import grid_header, partition_of, tree_arrays
from reach.queries.results import CellTable, Fields, Named, StartTable
from reach.queries.values import value_text

if TYPE_CHECKING:
    from reach.queries.pipes.atlas import PipeAtlas

EXTENSIONS = {
    "tube": ".tube.csv",
    "csv": ".csv",
    "geojson": ".geojson",
    "msgpack": ".msgpack",
    "graph": ".graph.npz",
    "npz": ".npz",
}
MEDIA_TYPES = {
    "tube": "text/csv; charset=utf-8",
    "csv": "text/csv; charset=utf-8",
    "geojson": "application/geo+json",
    "msgpack": "application/msgpack",
    "graph": "application/octet-stream",
    "npz": "application/octet-stream",
}

_ROWS_AT_ONCE = 16_384
_BYTES_AT_ONCE = 1 << 20


@dataclass(frozen=True)
class Export(Fields):
    """What was written."""

    output: str
    format: str
    cells: int


def format_of(path: PathName) -> str:
    """The format that a file's extension picks."""
    name = os.path.basename(path).lower()
    for format, extension in EXTENSIONS.items():
        if name.endswith(extension):
            return format
    remedy = f"End the name in one of: {', '.join(EXTENSIONS.values())}."
    raise InputError("the extension picks no format", path, remedy=remedy)


@strict_floats()
def write_export(
    atlas: Atlas | PipeAtlas, path: PathName, step: int | None = None, proved: bool = False
) -> Export:
    """Write the format that the extension picks. A failed write leaves an earlier file whole."""
    format = format_of(path)
    check_writable(path)
    cells, chunks = _prepare(atlas, format, step, proved)
    with atomic_write(path) as stream:
        stream.writelines(chunks)
    return Export(os.fspath(path), format, cells)


def export_chunks(
    atlas: Atlas | PipeAtlas, format: str, step: int | None = None, proved: bool = False
) -> Iterator[bytes]:
    """The bytes of an export, piece by piece. Bad input is refused by this call, before the first piece."""
    return _prepare(atlas, format, step, proved)[1]


def _prepare(
    atlas: Atlas | PipeAtlas, format: str, step: int | None, proved: bool
) -> tuple[int, Iterator[bytes]]:
    if format not in EXTENSIONS:
        name = shorten(str(format))
        raise InputError(f"there is no format '{name}'", remedy=suggestion(name, EXTENSIONS))
    if format == "tube":
        if isinstance(atlas, Atlas):
            raise InputError(
                "a run of cells has no pipes",
                remedy="Export a set with --step, or verify with --method flowpipes.",
            )
        if step is not None:
            raise InputError(
                "a pipe is for every step", remedy="Leave out step, or use .csv for that step's sets."
            )
        cells = atlas.chosen(proved)
        return len(cells), _tubes(atlas, cells.tolist())
    if format == "graph":
        if step is not None or proved:
            raise InputError(
                "the graph is always that of the whole grid", remedy="Leave out step and proved, or use .npz."
            )
        return atlas.run.cells, _npz(_graph_arrays(atlas))
    table = atlas.table(step, proved)
    selection = " ".join([f"step={step}"] * (step is not None) + ["proved"] * proved) or "all"
    header = grid_header(atlas.problem) | {"selection": selection}
    header |= {} if isinstance(atlas, Atlas) else {"format": STARTS_FORMAT}
    if isinstance(atlas, FrameAtlas):
        matrix = atlas.chart.frame.matrix
        header |= {"format": FRAME_FORMAT, "matrix": matrix.tolist() if format == "geojson" else matrix}
    if format in ("csv", "geojson"):
        return len(table), _csv(atlas, table) if format == "csv" else _geojson(atlas, table, header)
    content = header | _grid_arrays(atlas, table, whole=step is None and not proved)
    return len(table), _msgpack(content) if format == "msgpack" else _npz(content)


def _csv(atlas: Atlas | PipeAtlas, table: CellTable | StartTable) -> Iterator[bytes]:
    """Names and labels are identifiers, so no field needs quotes and none but a number starts with a sign."""

    def describe(actions: tuple[Named, ...]) -> str:
        problem = atlas.problem
        return "|".join(" ".join(f"{n}={value_text(problem, n, x)}" for n, x in a.items()) for a in actions)

    for number, columns in enumerate(_text_columns(atlas, table, describe, "", ("0", "1"))):
        lines = [*[",".join(columns)] * (number == 0), *map(",".join, zip(*columns.values(), strict=True))]
        yield ("\n".join(lines) + "\n").encode()


def _tubes(atlas: PipeAtlas, cells: list[int]) -> Iterator[bytes]:
    from reach.queries.pipes.tubes import joined

    first = ["cell", "t_lower", "t_upper"]
    yield (",".join(first + free_names(box_columns(atlas.problem), first)) + "\n").encode()
    for cell in cells:
        times, lower, upper = joined(atlas.tubes[cell])
        rows = np.hstack([times, np.stack([lower, upper], axis=2).reshape(len(times), -1)]).tolist()
        yield "".join(f"{cell},{','.join(map(repr, row))}\n" for row in rows).encode()


def _geojson(
    atlas: Atlas | PipeAtlas, table: CellTable | StartTable, header: Mapping[str, Any]
) -> Iterator[bytes]:
    yield json.dumps({"type": "FeatureCollection", **header, "features": []})[:-2].encode()
    for number, columns in enumerate(_text_columns(atlas, table, json.dumps, "null", ("false", "true"))):
        # A template in which {k} stands for column k: the id, then the two ends of each axis.
        outline = '"Polygon","coordinates":[[[{1},{3}],[{2},{3}],[{2},{4}],[{1},{4}],[{1},{3}]]]'
        if len(atlas.problem.state) == 1:
            outline = '"LineString","coordinates":[[{1},0],[{2},0]]'
        values = [*columns.values()]
        if isinstance(atlas, FrameAtlas) and len(atlas.problem.state) > 1:
            rings = atlas.outlines(table.ids[number * _ROWS_AT_ONCE :][:_ROWS_AT_ONCE]).tolist()
            outline = f'"Polygon","coordinates":[{{{len(values)}}}]'
            values.append([json.dumps(ring + ring[:1], separators=(",", ":")) for ring in rings])
        properties = ",".join(f"{json.dumps(name)}:{{{k}}}" for k, name in enumerate(columns))
        template = '\n{{"type":"Feature","id":{0},"geometry":{{"type":' + outline + '}},"properties":{{'
        features = map((template + properties + "}}}}").format, *values)
        yield ("," * (number > 0) + ",".join(features)).encode()
    yield b"\n]}\n"


def _text_columns(
    atlas: Atlas | PipeAtlas,
    table: CellTable | StartTable,
    describe: Callable[[tuple[Named, ...]], str],
    nothing: str,
    truths: tuple[str, str],
) -> Iterator[dict[str, list[str]]]:
    """The table as text by column, some rows at a time; once even if there are none."""
    problem = atlas.problem

    def number(value: float) -> str:
        return repr(value) if math.isfinite(value) else nothing

    def ends(names: list[str], lower: NDArray[Any], upper: NDArray[Any]) -> dict[str, list[str]]:
        return {name: _texts((lower, upper)[k % 2][:, k // 2], number) for k, name in enumerate(names)}

    for first in range(0, max(len(table), 1), _ROWS_AT_ONCE):
        rows = slice(first, first + _ROWS_AT_ONCE)
        ids = table.ids[rows]
        columns = {"id": list(map(str, ids.tolist()))}
        columns |= ends(box_columns(problem), table.lower[rows], table.upper[rows])
        columns |= {name: _texts(table.modes[rows, k], str) for k, name in enumerate(mode_columns(problem))}
        if not isinstance(atlas, Atlas):
            assert isinstance(table, StartTable)
            quote = '"' * bool(nothing)
            columns[free_names(["status"], columns)[0]] = _texts(
                table.status[rows], f"{quote}{{}}{quote}".format
            )
        elif ranges := range_columns(problem):
            columns |= ends(ranges, *atlas.action_ranges(ids))
        else:
            places, sets = atlas.action_sets(ids)
            columns["actions"] = np.array([describe(actions) for actions in sets], object)[places].tolist()
        columns["steps"] = _texts(table.steps[rows], lambda steps: str(steps) if steps >= 0 else nothing)
        columns["blocking"] = _texts(table.blocking[rows], truths.__getitem__)
        columns["proved"] = _texts(table.proved[rows], truths.__getitem__)
        if isinstance(table, FrameTable):
            turned = [f"y{k + 1}_{end}" for k in range(len(problem.state)) for end in ("lower", "upper")]
            stage, *turned = free_names(["stage", *turned], columns)
            columns[stage] = _texts(table.stages[rows], str)
            columns |= ends(turned, table.frame_lower[rows], table.frame_upper[rows])
        yield columns


def _texts(values: NDArray[Any], text: Callable[[Any], str]) -> list[str]:
    """Cells share edges, so each distinct value is written out once."""
    distinct, places = np.unique(values, return_inverse=True)
    return np.array([text(value) for value in distinct.tolist()], object)[places].tolist()


def _grid_arrays(atlas: Atlas | PipeAtlas, table: CellTable | StartTable, whole: bool) -> dict[str, Any]:
    if isinstance(atlas, FrameAtlas):
        ranges = atlas.action_ranges(table.ids) if range_columns(atlas.problem) else ()
        return vars(table) | dict(zip(("action_lower", "action_upper"), ranges, strict=False))
    if isinstance(atlas, Atlas):
        partition, trees = partition_of(atlas.problem, atlas.grid), tree_arrays(atlas.grid)
    else:
        partition, trees = atlas.starts.partition, tree_arrays(atlas.starts.pipes)
    arrays = {"domain_lower": partition.domain_lower, "domain_upper": partition.domain_upper, **vars(table)}
    if isinstance(table, StartTable):
        arrays["status"] = table.status.tolist()
    elif isinstance(atlas, Atlas) and range_columns(atlas.problem):
        arrays["action_lower"], arrays["action_upper"] = atlas.action_ranges(table.ids)
    cuts = AxisCuts(partition)
    arrays |= {f"cuts_{axis}": cuts.points(axis) for axis in range(partition.dims)}
    return arrays | trees if whole else arrays


def _graph_arrays(atlas: Atlas | PipeAtlas) -> dict[str, Any]:
    graph = atlas.graph()
    size = len(graph.indptr) - 1
    indptr = graph.indptr.astype(np.int32) if len(graph.indices) < 2**31 else graph.indptr
    # SciPy reads "format" for the kind of matrix, so our own name goes under "content".
    matrix = {"format": b"csr", "shape": (size, size), "data": np.ones(len(graph.indices), np.int8)}
    return {"content": GRAPH_FORMAT, "version": VERSION, **matrix, **vars(graph), "indptr": indptr}


def _msgpack(content: Mapping[str, Any]) -> Iterator[bytes]:
    packer = msgpack.Packer()
    yield packer.pack_map_header(len(content))
    for name, value in content.items():
        yield packer.pack(name)
        yield packer.pack(pack_array(value) if isinstance(value, np.ndarray) else value)


class _Outbox(io.RawIOBase):
    """A file that cannot seek, so that the archive's bytes are final as soon as they are written."""

    def __init__(self) -> None:
        self._pieces: list[bytes] = []

    def write(self, data: Any, /) -> int:
        self._pieces.append(bytes(data))
        return len(data)

    def take(self) -> Iterator[bytes]:
        data, self._pieces = b"".join(self._pieces), []
        if data:
            yield data


def _npz(content: Mapping[str, Any]) -> Iterator[bytes]:
    outbox = _Outbox()
    with zipfile.ZipFile(outbox, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, value in content.items():
            array = np.asarray(value, np.str_ if isinstance(value, list) else None, order="C")
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array_header_1_0(member, np.lib.format.header_data_from_array_1_0(array))
                data = array.reshape(-1).view(np.uint8)
                for first in range(0, len(data), _BYTES_AT_ONCE):
                    member.write(data[first : first + _BYTES_AT_ONCE].tobytes())
                    yield from outbox.take()
    yield from outbox.take()
