"""Telling a file's format from its content, and naming the things that get mistaken for a network."""

import re
from enum import Enum

from reach.errors import NetworkError
from reach.io.text import guess_encoding
from reach.networks.messages import quoted


class Format(Enum):
    NNET = ".nnet"
    ONNX = "ONNX"
    VERISIG = "Verisig YAML"


_HEAD_BYTES = 2**16
_FORMATS = "Give a .nnet, ONNX or Verisig YAML file."
_UNPACK = "Unpack it and give the network inside. Only gzip is unpacked for you."
_NEVER = "which is never loaded because it can run code"
_FROM_TORCH = "Load it yourself, then run torch.onnx.export(model, torch.zeros(1, inputs), 'm.onnx')."
_FROM_SB3 = (
    "Load it yourself and export its policy with torch.onnx.export: model.q_net for DQN; for PPO and A2C, "
    "torch.nn.Sequential(model.policy.mlp_extractor.policy_net, model.policy.action_net). "
    "See docs/networks.md."
)
_FROM_KERAS = "Export it to ONNX, with model.export('model.onnx', format='onnx') or with tf2onnx."
_FROM_ARRAYS = "Load the arrays in Python, pass them to Network.from_arrays, and save that with write_onnx."

_BINARY = (
    (rb'....\0\0\0\0\{"', "a safetensors file, which holds weights but no layers", _FROM_ARRAYS),
    (rb"\x80[\x02-\x05]|\(dp\d+\n|c(copy_reg|torch|collections)", f"a Python pickle, {_NEVER}", _FROM_TORCH),
    (rb"\x89HDF", "an HDF5 file, such as Keras saves", _FROM_KERAS),
    (rb"....TFL3", "a TensorFlow Lite model", "Convert it to ONNX with tf2onnx."),
    (rb"\x93NUMPY", "a NumPy array", _FROM_ARRAYS),
    (rb"MATLAB \d", "a MATLAB file", "Export the network with exportONNXNetwork."),
    (rb"BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|\x1f\x8b|.{257}ustar *\0", "an archive", _UNPACK),
)
_ZIPS = (
    (b"policy.pth", f"a Stable-Baselines3 model: a zip of pickles, {_NEVER}", _FROM_SB3),
    (b"data.pkl", f"a PyTorch checkpoint: a zipped pickle, {_NEVER}", _FROM_TORCH),
    (b"model.weights.h5", "a Keras model", _FROM_KERAS),
    (b".npy", "a zip of NumPy arrays", _FROM_ARRAYS),
    (b"", "a zip archive", _UNPACK),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_VERISIG_KEY = re.compile(r"""[\s{]*["']?(weights|offsets|activations)["']?\s*:|---|%YAML""")


def identify(data: bytes) -> Format:
    """The format to try. Raises NetworkError for what is plainly something else."""
    if data.startswith(b"PK\x03\x04"):
        raise next(_mistaken(what, remedy) for member, what, remedy in _ZIPS if member in data)
    for pattern, what, remedy in _BINARY:
        if re.match(pattern, data, re.DOTALL):
            raise _mistaken(what, remedy)
    # An ONNX model opens with field 1, its IR version. No text starts with a backspace.
    if data.startswith(b"\x08"):
        return Format.ONNX
    head = data[:_HEAD_BYTES].decode(guess_encoding(data), "replace").lstrip("\ufeff").lstrip()
    if not head and len(data) <= _HEAD_BYTES:
        raise NetworkError("the file is empty", remedy="Copy or export the network again.")
    if head.startswith("version https://git-lfs"):
        raise _mistaken("a Git LFS pointer", "Run 'git lfs pull' in its repository to fetch the real file.")
    if head.startswith("<"):
        raise _mistaken("a web page (HTML or XML)", "Download the file again through its 'Raw' link.")
    if _CONTROL.search(head):
        raise _mistaken("binary data in no known format", _FORMATS)
    if not head or re.match(r'"?(//|[-+]?\d)', head):
        return Format.NNET
    lines = head.splitlines()
    if (head.startswith("#") and len(data) > _HEAD_BYTES) or any(_VERISIG_KEY.match(line) for line in lines):
        return Format.VERISIG
    raise _mistaken(f"text that begins {quoted(lines[0])}", _FORMATS)


def _mistaken(what: str, remedy: str) -> NetworkError:
    return NetworkError(f"this is not a network file but {what}", remedy=remedy)
