"""The tutorial's agent, with parts changed, and PyTorch files made without PyTorch."""

import base64
import io
import json
import pickle
import struct
import zipfile
from pathlib import Path

import numpy as np

AGENT = Path(__file__).parents[2] / "examples/tutorial/MountainCar-v0.zip"
STATISTICS = AGENT.with_suffix("") / "vecnormalize.pkl"


def zipped(members, method=zipfile.ZIP_STORED):
    with zipfile.ZipFile(stream := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return stream.getvalue()


def unzipped(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def named(path):
    """The instruction that names a class or a function."""
    return b"c%b\n%b\n" % tuple(path.encode().rsplit(b".", 1))


def literal(value):
    """The instructions that build a value."""
    return pickle.dumps(value, 3)[2:-1]


def whole(instructions):
    return b"\x80\x03" + instructions + b"."


def agent(members=None, **entries):
    """An entry of bytes is a pickle."""
    parts = unzipped(AGENT.read_bytes())
    data = json.loads(parts["data"])
    for key, value in entries.items():
        data[key] = {":serialized:": base64.b64encode(value).decode()} if isinstance(value, bytes) else value
    return zipped({"policy.pth": parts["policy.pth"], "data": json.dumps(data), **(members or {})})


def space(kind, **attributes):
    return whole(named(f"gymnasium.spaces.{kind.lower()}.{kind}") + b")\x81" + literal(attributes) + b"b")


def box(lower, upper):
    return space("Box", low=np.float32(lower), high=np.float32(upper))


def state_dict(tensors, shapes=None):
    """As torch.save writes it. `shapes` gives some tensors a shape and strides that are not their own."""
    items, stores = b"", {}
    for key, (name, values) in enumerate(tensors.items()):
        array = np.ascontiguousarray(values, "<f4")
        shape, strides = (shapes or {}).get(name, (array.shape, tuple(step // 4 for step in array.strides)))
        store = literal("storage") + named("torch.FloatStorage") + literal(str(key)) + literal("cpu")
        arguments = (
            b"(" + store + literal(array.size) + b"tQ" + literal(0) + literal(shape) + literal(strides)
        )
        items += literal(name) + named("torch._utils._rebuild_tensor_v2") + b"(" + arguments + b"\x89}tR"
        stores[f"archive/data/{key}"] = array.tobytes()
    return zipped({"archive/data.pkl": whole(b"}(" + items + b"u"), **stores})


def safetensors(tensors):
    header, body = {}, b""
    for name, values in tensors.items():
        data = np.asarray(values, "<f4").tobytes()
        header[name] = {
            "dtype": "F32",
            "shape": np.shape(values),
            "data_offsets": [len(body), len(body + data)],
        }
        body += data
    text = json.dumps(header).encode()
    return struct.pack("<Q", len(text)) + text + body
