"""Where trained networks go. The place is checked first, so that minutes of training are not lost to it."""

import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from reach.errors import InputError, NetworkError
from reach.io.files import PathName, check_writable
from reach.networks import Network, network_files, write_nnet, write_onnx


def output_files(output: PathName, names: Sequence[str]) -> tuple[Path, ...]:
    """The file for each network, known to be writable. Nothing on disk is changed."""
    if not os.fspath(output):
        raise InputError("the output path is empty", remedy="Name a file or a folder.")
    place = Path(output)
    if os.path.isdir(place):
        if len(names) > 1:
            _refuse_other_networks(place, names)
        for name in names:
            check_writable(place / name)
    elif len(names) == 1:
        check_writable(output)
        return (place,)
    elif os.path.lexists(place):
        raise InputError(
            f"this is not a folder, and there are {len(names)} networks to write",
            place,
            remedy="Name a folder.",
        )
    else:
        check_writable(place)  # Where a file can be made, so can a folder.
    return tuple(place / name for name in names)


def save(networks: Sequence[Network], files: Sequence[Path]) -> None:
    """Write each network, as ONNX if its file's name says so and otherwise as .nnet."""
    with suppress(OSError):  # If the folder cannot be made, the first write says so.
        files[0].parent.mkdir(exist_ok=True)
    for network, file in zip(networks, files, strict=True):
        write = write_onnx if file.name.lower().endswith((".onnx", ".onnx.gz")) else write_nnet
        write(network, file)


def _refuse_other_networks(folder: Path, names: Sequence[str]) -> None:
    """A folder is read whole, in name order, so a stray file would be taken for one of the networks."""
    try:
        others = [file.name for file in network_files(folder) if file.name not in names]
    except NetworkError:  # The folder holds none.
        return
    if others:
        raise InputError(
            f"the folder holds {others[0]!r}, which would be read along with the new networks",
            folder,
            remedy="Choose a new or empty folder.",
        )
