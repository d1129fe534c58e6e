"""Telling a file's format from its content, and naming the things that get mistaken for a network."""

import re
from enum import Enum

from reach.errors import NetworkError
from reach.io.text import guess_encoding
from reach.networks.containers.archive import ZIP, Archive
from reach.networks.messages import quoted
from reach.networks.text.lines import content_lines


class Format(Enum):
    NUMBERS = ".nnet, Sherlock or POLAR"
    ONNX = "ONNX"
    VERISIG = "Verisig YAML"
    AGENT = "Stable-Baselines3"
    TORCH = "PyTorch"
    SAFETENSORS = "safetensors"
    KERAS = "Keras"
    MATLAB = "MATLAB"


_HEAD_BYTES = 2**16
_FORMATS = (
    "Give a .nnet, ONNX, Stable-Baselines3, Keras, PyTorch, safetensors, MATLAB, Verisig, Sherlock or POLAR "
    "file."
)
_UNPACK = "Unpack it and give the network inside. Only gzip is unpacked for you."
_FROM_TORCH = "Save model.state_dict() with torch.save, or export the model to ONNX."
_FROM_ARRAYS = "Load the arrays in Python, pass them to Network.from_arrays, and save that with write_onnx."

_SIGNATURES = (
    (rb'....\0\0\0\0\{\s*"', Format.SAFETENSORS),
    (rb"\x80[\x02-\x05]", Format.TORCH),
    (rb"\x89HDF", Format.KERAS),
    (rb"MATLAB \d", Format.MATLAB),
)
_MEMBERS = (
    ("policy.pth", Format.AGENT),
    ("[^/]*/data.pkl", Format.TORCH),
    ("model.weights.h5", Format.KERAS),
)
_BINARY = (
    (rb"\(dp\d+\n|c(copy_reg|torch|collections)", "a Python pickle, which is never run", _FROM_TORCH),
    (rb"....TFL3", "a TensorFlow Lite model", "Convert it to ONNX with tf2onnx."),
    (rb"\x93NUMPY", "a NumPy array", _FROM_ARRAYS),
    (rb"BZh\d|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf|Rar!|\x1f\x8b|.{257}ustar *\0", "an archive", _UNPACK),
)
_ZIPS = (
    ("parameter_list", "a model of the first Stable Baselines, for TensorFlow", "Convert it with tf2onnx."),
    (r".*\.npy", "a zip of NumPy arrays", _FROM_ARRAYS),
    (".*/policy.pth", "a zip of a Stable-Baselines3 model's folder", "Zip its files without the folder."),
)
_CONTROL = re.compile("[\x00-\x08\x0e-\x19]")
_VERISIG_KEY = re.compile(r"""[\s{]*["']?(weights|offsets|activations)["']?\s*:|---|%YAML""")


def identify(data: bytes) -> Format:
    """The format to try. Raises NetworkError for what is plainly something else."""
    if data.startswith(ZIP):
        return _zipped(Archive(data).names)
    for pattern, kind in _SIGNATURES:
        if re.match(pattern, data, re.DOTALL):
            return kind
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
    lines = head.splitlines()
    if not re.match(r'"?(//|[-+]?\d)', head) and any(_VERISIG_KEY.match(line) for line in lines):
        return Format.VERISIG
    first = next(content_lines("\n".join(lines)), (0, ""))[1]
    if not head or re.match(r'"?(//|[-+]?\d)', head) or re.fullmatch(r'\d[\d\s,;."eE+]*', first):
        return Format.NUMBERS
    if head.startswith("#") and len(data) > _HEAD_BYTES:
        return Format.VERISIG
    raise _mistaken(f"text that begins {quoted(lines[0])}", _FORMATS)


def _zipped(names: list[str]) -> Format:
    for pattern, kind in _MEMBERS:
        if any(re.fullmatch(pattern, name) for name in names):
            return kind
    for pattern, what, remedy in _ZIPS:
        if any(re.fullmatch(pattern, name) for name in names):
            raise _mistaken(what, remedy)
    raise _mistaken("a zip archive", _UNPACK)


def _mistaken(what: str, remedy: str) -> NetworkError:
    return NetworkError(f"this is not a network file but {what}", remedy=remedy)
