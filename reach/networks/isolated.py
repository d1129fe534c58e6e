"""Reading a MATLAB or Keras file in a process of its own.

SciPy's reader and the HDF5 library are compiled code that trusts its input: a damaged file can crash them, or
take all memory or time. Here that ends the child, and the caller gets an ordinary error.
"""

from __future__ import annotations

import subprocess
import sys
import warnings
from contextlib import suppress
from dataclasses import replace

import msgpack
import numpy as np

from partition.children import child_python
from reach.errors import MissingExtraError, NetworkError
from reach.io.files import format_size
from reach.networks.formats import Format
from reach.networks.keras import parse_keras
from reach.networks.limits import MAX_LIBRARY_BYTES, MAX_LIBRARY_SECONDS
from reach.networks.matlab import parse_matlab
from reach.networks.messages import damaged, quoted
from reach.networks.naming import Activations
from reach.networks.network import Network

_ERRORS = {error.__name__: error for error in (NetworkError, MissingExtraError)}
_CHILD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1", "HDF5_PLUGIN_PRELOAD": "::"}  # No plug-ins.


def parse_apart(
    kind: Format, data: bytes, name: str, output: str | None, activations: Activations | None
) -> Network:
    request = msgpack.packb(
        [kind.name, data, output, activations], default=lambda value: np.asarray(value).tolist()
    )
    command, environment = child_python("reach.networks.isolated")
    try:
        child = subprocess.run(
            command,
            input=request,
            capture_output=True,
            timeout=MAX_LIBRARY_SECONDS,
            env=environment | _CHILD,
            check=False,
        )
    except subprocess.TimeoutExpired:
        raise damaged(
            f"the {kind.value} file", f"reading it passed the limit of {MAX_LIBRARY_SECONDS} s"
        ) from None
    if child.returncode == 1:  # Python's own status: the reader did not start.
        raise RuntimeError(child.stderr.decode(errors="replace"))
    if child.returncode:
        raise damaged(f"the {kind.value} file", "it crashes the library that reads it")
    error, answer = msgpack.unpackb(child.stdout, unicode_errors="replace")
    if error:
        raise _ERRORS[error](*answer)
    network, *scores = (Network(Network.from_plain(each).layers, name) for each in answer)
    return replace(network, scores=scores[0]) if scores else network


def parse_here(kind: Format, data: bytes, output: str | None, activations: Activations | None) -> Network:
    """What the child does."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return parse_matlab(data, activations) if kind is Format.MATLAB else parse_keras(data, output)
    except (NetworkError, MissingExtraError):
        raise
    except MemoryError:
        cause = f"reading it passed the limit of {format_size(MAX_LIBRARY_BYTES)}"
    except Exception as error:  # The libraries raise a dozen types, and document none.
        cause = quoted(f"{type(error).__name__}: {error}", 120)
    raise damaged(f"the {kind.value} file", cause)


def _serve() -> None:
    with suppress(ImportError, ValueError, OSError):  # Not every system has these limits.
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
        resource.setrlimit(resource.RLIMIT_CPU, (MAX_LIBRARY_SECONDS, MAX_LIBRARY_SECONDS))
        resource.setrlimit(resource.RLIMIT_AS, (MAX_LIBRARY_BYTES, MAX_LIBRARY_BYTES))
    kind, data, output, activations = msgpack.unpackb(sys.stdin.buffer.read())
    try:
        network = parse_here(Format[kind], data, output, activations)
        reply: list[object] = [None, [each.to_plain() for each in (network, network.scores) if each]]
    except (NetworkError, MissingExtraError) as error:
        reply = [type(error).__name__, error.args]
    sys.stdout.buffer.write(msgpack.packb(reply, unicode_errors="replace"))


if __name__ == "__main__":
    _serve()
