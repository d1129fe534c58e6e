"""Parsing an ONNX model's bytes, within a limit on its parts."""

from __future__ import annotations

from google.protobuf.message import DecodeError  # type: ignore[import-untyped]
from onnx import ModelProto

from reach.errors import NetworkError
from reach.networks.limits import MAX_ONNX_FIELDS

_VARINT, _SIZED = 0, 2
_FIXED_BYTES = {1: 8, 5: 4}


def parse_model(data: bytes) -> ModelProto:
    try:
        _count_fields(data)
        return ModelProto.FromString(data)
    except (DecodeError, IndexError, KeyError, ValueError):
        raise NetworkError("the ONNX model is truncated or damaged", remedy="Copy the file again.") from None


def _count_fields(data: bytes) -> None:
    """An empty part takes two bytes in the file and over a hundred once parsed, so count them first."""
    position, open_messages = 0, [(ModelProto.DESCRIPTOR, len(data))]
    for _ in range(MAX_ONNX_FIELDS):
        while open_messages and position >= open_messages[-1][1]:
            if position > open_messages.pop()[1]:
                raise ValueError("a field runs past the end of its message")
        if not open_messages:
            return
        tag, position = _varint(data, position)
        if tag & 7 not in (_VARINT, _SIZED):
            position += _FIXED_BYTES[tag & 7]
            continue
        size, position = _varint(data, position)
        if tag & 7 == _SIZED:
            # A parser may drop the high bits of an overlong tag. They must not hide a part from the count.
            field = open_messages[-1][0].fields_by_number.get((tag & 0xFFFFFFFF) >> 3)
            if field is not None and field.message_type is not None:
                open_messages.append((field.message_type, position + size))
            else:
                position += size
    raise NetworkError(
        f"the ONNX model has more fields than the limit of {MAX_ONNX_FIELDS:,}",
        remedy="Export a plain feed-forward network.",
    )


def _varint(data: bytes, position: int) -> tuple[int, int]:
    value = 0
    for index in range(10):
        byte = data[position + index]
        value |= (byte & 0x7F) << 7 * index
        if byte < 0x80:
            return value, position + index + 1
    raise ValueError("an integer is too long")
