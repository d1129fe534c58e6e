"""The constants of an ONNX model, whether inside it or in files beside it."""

from __future__ import annotations

import math
import os
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import TensorProto

from reach.errors import NetworkError
from reach.io.files import format_size, read_bytes
from reach.networks.limits import MAX_FILE_BYTES, check_size
from reach.networks.messages import quoted

BFLOAT16 = np.dtype(np.float32).newbyteorder()
"""NumPy has no such type. The other byte order holds the values, and keeps them apart from float32's."""

# How a number lies in raw data, and the field that holds it otherwise: a 16-bit float's bits, in int32_data.
# The onnx package's own decoding differs between its versions.
_TYPES: dict[int, tuple[str, str]] = {
    TensorProto.FLOAT: ("<f4", "float_data"),
    TensorProto.DOUBLE: ("<f8", "double_data"),
    TensorProto.FLOAT16: ("<u2", "int32_data"),
    TensorProto.BFLOAT16: ("<u2", "int32_data"),
    TensorProto.INT32: ("<i4", "int32_data"),
    TensorProto.INT64: ("<i8", "int64_data"),
    TensorProto.BOOL: ("?", "int32_data"),
}
_NAMES = {23: "FLOAT4E2M1", 24: "FLOAT8E8M0"} | {code: name for name, code in TensorProto.DataType.items()}
_EMBED = "Save the model as one file: onnx.save(onnx.load('model.onnx'), 'whole.onnx')."


def type_name(code: int) -> str:
    return _NAMES.get(code, str(code))


class Tensors:
    """Reads tensors. External data must lie in `folder` or below it; with no folder it is refused."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._files: dict[Path, bytes] = {}

    def read(self, tensor: TensorProto) -> NDArray[Any]:
        name = quoted(tensor.name)
        if tensor.data_type not in _TYPES:
            raise NetworkError(
                f"the tensor {name} has the type {type_name(tensor.data_type)}, which is not supported",
                remedy="Export the model in float32 or float64, without quantisation.",
            )
        if len(tensor.dims) > 32 or min(tensor.dims, default=0) < 0:
            raise NetworkError(f"the tensor {name} has an impossible shape", remedy="Export it again.")
        size = math.prod(tensor.dims)
        check_size(1, size)
        layout, field = _TYPES[tensor.data_type]
        data, listed = tensor.raw_data, getattr(tensor, field)
        if tensor.data_location == TensorProto.EXTERNAL:
            entries = {entry.key: entry.value for entry in tensor.external_data}
            data = self._external(entries, size * np.dtype(layout).itemsize)
        try:
            if tensor.HasField("segment") or (data and listed):
                raise ValueError
            array = (np.frombuffer(data, layout) if data else np.fromiter(listed, layout)).reshape(
                tensor.dims
            )
        except (ValueError, OverflowError):
            raise NetworkError(
                f"the data of the tensor {name} does not fit its shape {list(tensor.dims)} and its type",
                remedy="The model or its data file is truncated or damaged. Export it again.",
            ) from None
        if tensor.data_type == TensorProto.BFLOAT16:  # The upper half of a float32.
            return np.asarray(array.astype(np.uint32) << np.uint32(16)).view(np.float32).astype(BFLOAT16)
        return array.view("<f2") if tensor.data_type == TensorProto.FLOAT16 else array

    def _external(self, entries: dict[str, str], length: int) -> bytes:
        location = entries.get("location", "")
        path = self._confined(location)
        if path not in self._files:
            try:
                self._files[path] = read_bytes(path, MAX_FILE_BYTES, NetworkError)
            except NetworkError as error:
                raise NetworkError(
                    f"its external data {quoted(location)} cannot be used: {error.message}",
                    remedy="Keep the exporter's data file beside the model, under the same name.",
                ) from None
            if sum(map(len, self._files.values())) > MAX_FILE_BYTES:
                raise NetworkError(
                    f"the external data is larger than the limit of {format_size(MAX_FILE_BYTES)}",
                    remedy="Use a smaller network.",
                )
        offset, stated = entries.get("offset", "0"), entries.get("length", str(length))
        if stated != str(length) or not (isinstance(offset, str) and offset.isdecimal() and len(offset) < 20):
            raise NetworkError(
                f"the offset or length given for {quoted(location)} is wrong", remedy="Export it again."
            )
        return self._files[path][int(offset) : int(offset) + length]

    def _confined(self, location: object) -> Path:
        if self._folder is None:
            raise NetworkError(
                f"the model keeps its weights in external data, {quoted(location)}, which is not read here",
                remedy=_EMBED,
            )
        # A Windows path parses both kinds of separator, and drives.
        if isinstance(location, str) and "\0" not in location and not PureWindowsPath(location).anchor:
            folder = Path(os.path.realpath(self._folder))
            path = Path(os.path.realpath(folder / location))
            if path.is_relative_to(folder):
                return path
        raise NetworkError(
            f"the external data {quoted(location)} is outside the model's folder",
            remedy="Put the data file itself, not a link, beside the model, or export the model as one file.",
        )
