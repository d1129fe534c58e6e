"""How large a network may be. Each limit is tested before the memory that it guards is taken."""

from reach.errors import NetworkError

MAX_FILE_BYTES = 64 * 2**20
"""A file as stored, the same file decompressed or unpacked, and an ONNX model's external data in all."""
MAX_YAML_BYTES = 4 * 2**20
"""YAML is much slower to parse than the other formats."""
MAX_WIDTH = 2048
MAX_DEPTH = 256
MAX_WEIGHTS = 2**24
MAX_NEURONS = 200_000
"""In a network that is not a chain, before it is made into one."""
MAX_NODES = 4096
"""Operators in an ONNX graph."""
MAX_ONNX_FIELDS = 250_000
"""Protobuf fields in an ONNX model. The data of a tensor is one."""
MAX_ZIP_MEMBERS = 10_000
MAX_PICKLE_STEPS = 500_000
MAX_JSON_BYTES = 8 * 2**20
MAX_CONFIG_BYTES = 64 * 2**10
"""The RL Zoo's config.yml."""
MAX_LIBRARY_SECONDS = 60
"""For the process that reads a MATLAB or Keras file."""
MAX_LIBRARY_BYTES = 2 * 2**30

_REMEDY = "Check that this is the controller's file, or distil the controller into a smaller network."


def check_width(width: int) -> None:
    if width < 1:
        raise NetworkError(f"a layer has {width} neurons", remedy="Give every layer at least one.")
    if width > MAX_WIDTH:
        raise NetworkError(f"a layer is {width} wide, past the limit of {MAX_WIDTH}", remedy=_REMEDY)


def check_neurons(count: int) -> None:
    if count > MAX_NEURONS:
        raise NetworkError(f"the graph has more neurons than the limit of {MAX_NEURONS:,}", remedy=_REMEDY)


def check_size(depth: int, weights: int = 0) -> None:
    if depth > MAX_DEPTH:
        raise NetworkError(f"the network has more layers than the limit of {MAX_DEPTH}", remedy=_REMEDY)
    if weights > MAX_WEIGHTS:
        raise NetworkError(f"the network has more weights than the limit of {MAX_WEIGHTS:,}", remedy=_REMEDY)
