"""Exported grids and saved runs, read back as the starting partition of another run."""

import csv
import io
import json
import math
import re
import unicodedata
import zipfile
import zlib
from array import array
from collections.abc import Mapping, Sequence
from typing import Any

import msgpack
import numpy as np

from partition import Partition, PartitionError
from partition.arrays import Floats
from partition.encoding import unpack_array
from reach.errors import InputError, RunFileError
from reach.floats import strict_floats
from reach.io.files import PathName, read_bytes
from reach.io.text import decode_text
from reach.model.parser import shorten
from reach.model.problem import Problem
from reach.networks.text.numbers import parse_number
from reach.queries.columns import (
    FRAME_FORMAT,
    GRAPH_FORMAT,
    GRID_FORMAT,
    STARTS_FORMAT,
    VERSION,
    box_columns,
    mode_columns,
)
from reach.runs.envelope import is_sealed
from reach.runs.format import MAX_BYTES, decode_run
from reach.runs.run import NO_LABEL, Grid
from reach.runs.trees import Trees

_TREE = ("modes", "roots", "child", "axis", "cut")
_LINES_BEFORE_HEADER = 50
_DEFLATE_RATIO = 1100
"""No honest member of an archive unpacks to more than this many times its size."""
_SPREADSHEET_ROUNDING = 1e-9

_AGAIN = "Write it again with `cellreach export`, or give the saved run."
_SAME_SPACE = "Use a grid of a problem with the same variables and domain."


@strict_floats()
def read_grid(path: PathName, problem: Problem) -> Grid:
    """The cells, and nothing else, of a whole exported grid or a saved run. The content picks the format."""
    data = read_bytes(path, MAX_BYTES, RunFileError)
    try:
        if is_sealed(data):
            return _from_arrays(_run_content(data), problem)
        if data.startswith(b"PK\x03\x04"):
            return _from_arrays(_npz_content(data), problem)
        if data[1:64].lstrip(bytes(range(64))).startswith(msgpack.packb("format")):
            return _from_arrays(_msgpack_content(data), problem)
        text = decode_text(data, path, RunFileError, comment=None)
        is_json = text.lstrip().startswith("{") or '"FeatureCollection"' in text[:1000]
        rows = _geojson_rows(text, problem) if is_json else _csv_rows(text, problem)
        dims = len(problem.state)
        return _from_boxes(rows[:, 0 : 2 * dims : 2], rows[:, 1 : 2 * dims : 2], rows[:, 2 * dims :], problem)
    except InputError as error:
        raise RunFileError(error.message, path, error.where, error.remedy) from None
    except PartitionError as error:
        remedy = "Use a whole grid, exported without --step or --proved, of a problem with the same domain."
        raise RunFileError(f"the cells do not tile the domain: {error}", path, remedy=remedy) from None


def grid_header(problem: Problem) -> dict[str, Any]:
    return {
        "format": GRID_FORMAT,
        "version": VERSION,
        "problem": problem.name,
        "variables": [v.name for v in problem.state],
        "discrete": [v.name for v in problem.discrete],
    }


def partition_of(problem: Problem, grid: Grid) -> Partition:
    lower, upper = _domain(problem)
    return Partition.from_arrays(lower, upper, grid.roots, grid.child, grid.axis, grid.cut)


def tree_arrays(grid: Trees) -> dict[str, Any]:
    return {f"tree_{name}": getattr(grid, name) for name in _TREE}


def _run_content(data: bytes) -> dict[str, Any]:
    run = decode_run(data)
    lower, upper = _domain(run.problem)
    return grid_header(run.problem) | {"domain_lower": lower, "domain_upper": upper} | tree_arrays(run.grid)


def _npz_content(data: bytes) -> dict[str, Any]:
    content = {}
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > _DEFLATE_RATIO * len(data):
                raise ValueError("it claims more than it can hold")
            for member in archive.infolist():
                with archive.open(member) as stream:
                    if np.lib.format.read_magic(stream) != (1, 0):
                        raise ValueError("an array's header is of another version")
                    shape, fortran, dtype = np.lib.format.read_array_header_1_0(stream)
                    # From the bytes that are there: no header is trusted for a size, and no pickle loaded.
                    value = np.frombuffer(stream.read(), dtype).reshape(shape, order="F" if fortran else "C")
                plain = value.ndim == 0 or value.dtype.kind == "U"
                content[member.filename.removesuffix(".npy")] = value.tolist() if plain else value
    except Exception as error:  # NumPy reads a header with Python's own parser, which has many ways to fail.
        known = isinstance(error, zipfile.BadZipFile | zlib.error | ValueError)
        reason = f" ({shorten(str(error))})" if known else ""
        raise InputError(f"this is not a whole .npz file of plain arrays{reason}", remedy=_AGAIN) from None
    return content


def _msgpack_content(data: bytes) -> dict[str, Any]:
    try:
        content = msgpack.unpackb(data)
        return {k: unpack_array(v) if isinstance(v, dict) else v for k, v in dict(content).items()}
    except (ValueError, TypeError, msgpack.UnpackException):
        raise InputError("the grid is cut short or damaged", remedy=_AGAIN) from None


def _check_header(content: Mapping[str, Any], problem: Problem) -> None:
    if str(content.get("content")) == GRAPH_FORMAT:
        raise InputError("this is a successor graph, which holds no boxes", remedy=_AGAIN)
    if str(content.get("format")) == STARTS_FORMAT:
        raise InputError(
            "these cells divide the starts, not the domain", remedy="Go on from the run with --resume."
        )
    if str(content.get("format")) == FRAME_FORMAT:
        raise InputError(
            "these cells lie in a frame of their own", remedy="Go on from the run with --resume."
        )
    if str(content.get("format")) != GRID_FORMAT:
        raise InputError("this is not an exported grid", remedy=_AGAIN)
    if type(content.get("version")) not in (int, float):
        raise InputError("it is not a number", where="version", remedy=_AGAIN)
    if content["version"] > VERSION:
        message = f"the grid is in a newer format (version {content['version']}; we read up to {VERSION})"
        raise InputError(message, remedy="Upgrade cellreach to open it.")
    for key, variables in (("variables", problem.state), ("discrete", problem.discrete)):
        names, found = [v.name for v in variables], content.get(key)
        if not isinstance(found, list) or found != names:
            message = f"the grid has {shorten(str(found), 200)} and the problem has {names}"
            raise InputError(message, where=key, remedy=_SAME_SPACE)


def _from_arrays(content: Mapping[str, Any], problem: Problem) -> Grid:
    def numbers(key: str, columns: int | None = None) -> Any:
        value = content.get(key)
        shape = () if columns is None else (columns,)
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "iuf" or value.shape[1:] != shape:
            raise InputError("the array is missing, or has the wrong shape", where=key, remedy=_AGAIN)
        return value

    _check_header(content, problem)
    lower, upper = _domain(problem)
    found = numbers("domain_lower").tolist(), numbers("domain_upper").tolist()
    if found != (lower.tolist(), upper.tolist()):
        message = f"the grid covers {shorten(f'{found[0]} to {found[1]}', 200)}, which is not the domain"
        raise InputError(message, remedy=_SAME_SPACE)
    if "tree_child" not in content:
        boxes = numbers("lower", len(lower)), numbers("upper", len(lower))
        return _from_boxes(*boxes, numbers("modes", len(problem.discrete)), problem)
    partition = Partition.from_arrays(lower, upper, *(numbers(f"tree_{name}") for name in _TREE[1:]))
    return _grid(partition, numbers("tree_modes", len(problem.discrete)), problem)


def _from_boxes(lower: Floats, upper: Floats, modes: Floats, problem: Problem) -> Grid:
    if not 0 < len(lower) == len(upper) == len(modes):
        raise InputError("the grid has no cells, or its arrays differ in length", remedy=_AGAIN)
    bottom, top = _domain(problem)
    # A spreadsheet keeps fewer digits. Shared edges still agree then, and any tiling is a sound start.
    for ends, edge in ((lower := lower.astype(np.float64), bottom), (upper := upper.astype(np.float64), top)):
        for axis, outermost in enumerate(ends.min(axis=0) if edge is bottom else ends.max(axis=0)):
            if math.isclose(outermost, edge[axis], rel_tol=_SPREADSHEET_ROUNDING):
                ends[ends[:, axis] == outermost, axis] = edge[axis]
    distinct, trees = modes[:1], np.zeros(len(modes), np.intp)
    if problem.discrete:
        distinct, trees = np.unique(modes, axis=0, return_inverse=True)
    return _grid(Partition.from_boxes(bottom, top, lower, upper, trees.ravel()), distinct, problem)


def _grid(partition: Partition, modes: Floats, problem: Problem) -> Grid:
    if len(modes) != len(partition.roots):
        raise InputError("the grid does not have one mode for each tree", remedy=_AGAIN)
    for variable, values in zip(problem.discrete, modes.T, strict=True):
        fits = (variable.lower <= values) & (values <= variable.upper) & (values == np.floor(values))
        if not fits.all():
            message = f"the grid has a mode with {variable.name} = {values[~fits][0]:g}, outside the domain"
            raise InputError(message, remedy=_SAME_SPACE)
    nodes, every = partition.node_count, 2**problem.action_count - 1
    return Grid(
        modes.astype(np.int64),
        partition.roots.copy(),
        partition.child.copy(),
        partition.axis.copy(),
        partition.cut.copy(),
        np.full(nodes, every, np.min_scalar_type(every)),
        np.full(nodes, NO_LABEL, np.int32),
        np.zeros(nodes, np.bool_),
    )


def _domain(problem: Problem) -> Floats:
    return np.array([(v.lower, v.upper) for v in problem.state], np.float64).T


def _geojson_rows(text: str, problem: Problem) -> Floats:
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        where = f"line {error.lineno}" if isinstance(error, json.JSONDecodeError) else None
        raise InputError("this is not whole JSON", where=where, remedy=_AGAIN) from None
    if not isinstance(content, dict):
        raise InputError("this JSON is no FeatureCollection", remedy=_AGAIN)
    if "format" in content:  # A map editor drops the members that it does not know.
        _check_header(content, problem)
    names, values = box_columns(problem) + mode_columns(problem), array("d")
    features = content.get("features")
    for number, feature in enumerate(features if isinstance(features, list) else (), 1):
        try:
            values.extend([feature["properties"][name] for name in names])
        except (KeyError, TypeError, OverflowError):
            message = f"it does not have a number for each of {', '.join(names)}"
            raise InputError(message, where=f"feature {number}", remedy=_SAME_SPACE) from None
    return np.array(values).reshape(-1, len(names))


def _csv_rows(text: str, problem: Problem) -> Floats:
    names, lines = box_columns(problem) + mode_columns(problem), text.split("\n")
    first, delimiter = _find_header(lines, names)
    reader = csv.reader(lines[first:], delimiter=delimiter, skipinitialspace=True)
    values = array("d")
    try:
        places = _places(next(reader), names, f"line {first + 1}")
        for row in reader:
            if not any(map(str.strip, row)):
                continue
            try:
                values.extend([_number(row[place]) for place in places])
            except (IndexError, InputError) as error:
                cause = error.message if isinstance(error, InputError) else "the row is cut short"
                remedy = "Save it with decimal points." if "comma" in cause else _AGAIN
                raise InputError(cause, where=f"line {first + reader.line_num}", remedy=remedy) from None
    except csv.Error as error:
        where = f"line {first + reader.line_num}"
        raise InputError(f"this is not CSV: {shorten(str(error))}", where=where, remedy=_AGAIN) from None
    return np.array(values).reshape(-1, len(names))


def _number(field: str) -> float:
    return parse_number(field.strip().lstrip("'"))  # A spreadsheet may guard a minus sign with an apostrophe.


def _find_header(lines: Sequence[str], names: Sequence[str]) -> tuple[int, str]:
    """The header's line, which may lie below a title, and the delimiter."""
    for number, line in enumerate(lines[:_LINES_BEFORE_HEADER]):
        if re.search(r"[_ ]lower\b.*[_ ]upper\b|[_ ]upper\b.*[_ ]lower\b", line[:10_000], re.IGNORECASE):
            return number, max(",;\t|", key=line.count)
    raise InputError(
        f"this is not an exported grid: no line names the columns {', '.join(names)}", remedy=_AGAIN
    )


def _places(header: Sequence[str], names: Sequence[str], where: str) -> list[int]:
    """Each name's column. Letter case counts only where it tells two columns apart."""
    exact = [unicodedata.normalize("NFKC", title).strip().replace(" ", "_") for title in header]
    places = []
    for name in names:
        wanted = unicodedata.normalize("NFKC", name)
        found = [k for k, title in enumerate(exact) if title == wanted]
        found = found or [k for k, title in enumerate(exact) if title.casefold() == wanted.casefold()]
        if len(found) != 1:
            message = f"there is {'more than one' if found else 'no'} column {name}"
            raise InputError(message, where=where, remedy=_SAME_SPACE)
        places += found
    return places
