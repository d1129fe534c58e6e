"""MATLAB files with the cell arrays W and b, and the activations under act_fcns or act."""

from __future__ import annotations

import io
import struct
import zlib
from typing import Any

import numpy as np

from reach.errors import NetworkError
from reach.io.files import format_size
from reach.networks.containers.hdf5 import Hdf5, text_of
from reach.networks.layer import as_floats
from reach.networks.limits import MAX_FILE_BYTES, check_size, check_width
from reach.networks.messages import quoted
from reach.networks.naming import Activations, layer_activations
from reach.networks.network import Network

_ACTIVATIONS = ("act_fcns", "act", "activation_fcns")
_WANTED = ("W", "b", *_ACTIVATIONS)
_LAYOUT = "Save the cell arrays W and b, with an entry for each layer; or use exportONNXNetwork."
_HEADER, _COMPRESSED = 128, 15


def parse_matlab(data: bytes, activations: Activations | None) -> Network:
    variables = _version_73(data) if data.startswith(b"MATLAB 7.3") else _version_5(data)
    weights = [as_floats(_dense(cell), "weights") for cell in _cells(variables, "W")]
    biases = [as_floats(_dense(cell), "bias") for cell in _cells(variables, "b")]
    biases = [bias.ravel() if bias.size in bias.shape else bias for bias in biases]
    named = next((_words(variables[key]) for key in _ACTIVATIONS if key in variables), None)
    return Network.from_arrays(weights, biases, layer_activations(len(weights), activations, named))


def _cells(variables: dict[str, Any], key: str) -> list[Any]:
    if key not in variables:
        raise NetworkError(f"the MATLAB file has no variable '{key}'", remedy=_LAYOUT)
    cells = variables[key]
    if not isinstance(cells, np.ndarray) or cells.dtype != object or cells.size not in cells.shape:
        raise NetworkError(f"'{key}' is not a row or a column of cells", remedy=_LAYOUT)
    check_size(cells.size)
    return list(cells.ravel())


def _dense(cell: Any) -> Any:
    if not hasattr(cell, "toarray"):
        return cell
    for width in cell.shape:
        check_width(width)
    cell.check_format()
    return cell.toarray()


def _words(value: Any) -> list[str]:
    """From rows of padded text, or from cells of text."""
    check_size(value.size)
    if value.dtype == object and all(getattr(cell, "dtype", value.dtype).kind == "U" for cell in value.flat):
        return [word for cell in value.flat for word in _words(cell)]
    if value.dtype.kind != "U":
        raise NetworkError(
            "the activations are not text that can be read", remedy="Save them with cellstr or char."
        )
    return [str(word).strip("\0 ") for word in value.flat]


def _version_5(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    return dict(loadmat(io.BytesIO(_unpacked(data)), variable_names=_WANTED))


def _unpacked(data: bytes) -> bytes:
    """The same file with no variable compressed, since SciPy would unpack any amount."""
    order = "<" if data[_HEADER - 2 : _HEADER] == b"IM" else ">"
    whole, position = bytearray(data[:_HEADER]), _HEADER
    while position + 8 <= len(data):
        kind, size = struct.unpack_from(order + "II", data, position)
        element = data[position : position + 8 + size]
        position += 8 + size
        if kind == _COMPRESSED:
            element = zlib.decompressobj().decompress(element[8:], MAX_FILE_BYTES + 1)
        if len(element) < 8 or struct.unpack_from(order + "I", element)[0] == _COMPRESSED:
            raise ValueError("a variable is empty, or is compressed twice")
        whole += element
        if len(whole) > MAX_FILE_BYTES:
            raise NetworkError(
                f"unpacked, the file is larger than the limit of {format_size(MAX_FILE_BYTES)}",
                remedy="Save W, b and the activations alone.",
            )
    return bytes(whole)


def _version_73(data: bytes) -> dict[str, Any]:
    """The variables as SciPy gives those of version 5. HDF5 holds each array transposed."""
    file = Hdf5(data)

    def read(item: Any, key: str, nested: bool) -> Any:
        kind = text_of(item.attrs.get("MATLAB_class", "double"))
        if kind not in ("double", "single", "char", *(() if nested else ("cell",))) or (
            {"MATLAB_sparse", "MATLAB_empty"} & set(item.attrs)
        ):
            raise NetworkError(f"'{key}' holds a {quoted(kind)} that is not a full array", remedy=_LAYOUT)
        values = file.values(item, f"'{key}'").T
        if kind == "char":
            return np.array(["".join(map(chr, row)) for row in values])
        if kind == "cell":
            check_size(values.size)
            for index in np.ndindex(values.shape):
                values[index] = read(file.root[values[index]], key, True)
        return values

    return {key: read(item, key, False) for key in _WANTED if (item := file.find(key)) is not None}
