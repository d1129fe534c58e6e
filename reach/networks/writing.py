"""Writing a network to a file that reads back to the same numbers."""

import gzip

from reach.errors import NetworkError
from reach.floats import strict_floats
from reach.io.files import PathName, atomic_write, format_size
from reach.networks.limits import MAX_FILE_BYTES
from reach.networks.messages import located
from reach.networks.network import Network
from reach.networks.text.nnet_writer import encode_nnet


@strict_floats()
def write_nnet(network: Network, path: PathName) -> None:
    """Write a ReLU network, with its normalisation. What .nnet cannot hold is refused."""
    with located(file=path):
        _save(encode_nnet(network), path)


@strict_floats()
def write_onnx(network: Network, path: PathName) -> None:
    """Write any network as an ONNX model in float64."""
    from reach.networks.onnx.writer import encode_onnx

    with located(file=path):
        _save(encode_onnx(network), path)


def _save(data: bytes, path: PathName) -> None:
    if len(data) > MAX_FILE_BYTES:
        raise NetworkError(
            f"the file would pass the limit of {format_size(MAX_FILE_BYTES)}, and could not be read back",
            remedy="Use a smaller network, or ONNX in place of .nnet.",
        )
    if str(path).lower().endswith(".gz"):
        data = gzip.compress(data, mtime=0)
    with atomic_write(path) as stream:
        stream.write(data)
