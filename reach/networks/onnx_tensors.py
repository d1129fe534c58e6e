"""The constants of an ONNX model, whether inside it or in files beside it."""

from __future__ import annotations

import math
import os
from pathlib import Path, PureWindowsPath
from typing import Any

import numpy as np
from numpy.typing import NDArray
from onnx import TensorProto, helper, numpy_helper

from reach.errors import NetworkError
from reach.io.files import format_size, read_bytes
from reach.networks.limits import MAX_FILE_BYTES, check_size
from reach.networks.messages import quoted

_TYPES = (
    TensorProto.FLOAT,
    TensorProto.DOUBLE,
    TensorProto.FLOAT16,
    TensorProto.BFLOAT16,
    TensorProto.INT32,
    TensorProto.INT64,
    TensorProto.BOOL,
)
_EMBED = "Save the model as one file: onnx.save(onnx.load('model.onnx'), 'whole.onnx')."


def type_name(code: int) -> str:
    return next((name for name, value in TensorProto.DataType.items() if value == code), str(code))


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
        if tensor.data_location == TensorProto.EXTERNAL:
            length = size * helper.tensor_dtype_to_np_dtype(tensor.data_type).itemsize
            data = self._external({entry.key: entry.value for entry in tensor.external_data}, length)
            tensor = TensorProto(dims=tensor.dims, data_type=tensor.data_type, raw_data=data)
        try:
            array = numpy_helper.to_array(tensor)
        except (ValueError, TypeError):
            raise NetworkError(
                f"the data of the tensor {name} does not fit its shape {list(tensor.dims)}",
                remedy="The model or its data file is truncated or damaged. Export it again.",
            ) from None
        return array.astype(np.float32) if tensor.data_type == TensorProto.BFLOAT16 else array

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
