"""Reading a network from a file, a folder or bytes."""

from __future__ import annotations

import re
import zlib
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from reach.errors import NetworkError
from reach.floats import strict_floats
from reach.io.files import PathName, format_size, read_bytes
from reach.io.text import decode_text
from reach.networks.formats import Format, identify
from reach.networks.limits import MAX_FILE_BYTES
from reach.networks.messages import located, quoted
from reach.networks.naming import Activations, refuse_activations
from reach.networks.network import Network
from reach.networks.pytorch.state_dict import dense_network, parse_state_dict
from reach.networks.pytorch.tensors import parse_safetensors
from reach.networks.text.nnet import parse_nnet
from reach.networks.text.sherlock import is_sherlock, parse_sherlock

if TYPE_CHECKING:
    from reach.networks.agents.saved import StatisticsSource

_MAX_GZIP_MEMBERS = 100
_GZIP = b"\x1f\x8b"
_NETWORK_NAME = re.compile(
    r".*\.(nnet|onnx|ya?ml|zip|mat|h5|keras|pth?|safetensors)(\.gz)?", re.IGNORECASE | re.DOTALL
)
_COMPANION_NAME = re.compile(
    r"(licen[cs]e|copying|notice|readme|authors|citation|changelog|makefile)([-_. ].*)?"
    r"|thumbs\.db|desktop\.ini"
    r"|.*(\.(md|rst|pdf|png|jpe?g|svg|json|toml|py|sh|ipynb|log|bak|run|data)|_data|~)",
    re.IGNORECASE | re.DOTALL,
)


def read_network(
    path: PathName,
    output: str | None = None,
    *,
    activations: Activations | None = None,
    vecnormalize: PathName | Literal[False] | None = None,
) -> Network:
    """The network in a file of any known format, gzipped or not, whatever the file is called.

    `output` names the one to take from an ONNX, Keras or PyTorch file that has several. `activations`
    are for a file that does not name its own. `vecnormalize` is the file of an agent's statistics, or False
    for none; by default they are looked for where the RL Zoo puts them.
    """
    data = read_bytes(path, MAX_FILE_BYTES, NetworkError)
    with located(file=path):
        return _parse(data, Path(path).name, Path(path).parent, output, activations, vecnormalize)


def parse_network(
    data: bytes,
    name: str,
    output: str | None = None,
    folder: PathName | None = None,
    *,
    activations: Activations | None = None,
    vecnormalize: StatisticsSource = None,
) -> Network:
    """The network in a file's bytes. No other file is read without `folder`, which is where it lies."""
    with located(file=name):
        return _parse(data, name, None if folder is None else Path(folder), output, activations, vecnormalize)


def read_networks(
    path: PathName,
    output: str | None = None,
    *,
    activations: Activations | None = None,
    vecnormalize: PathName | Literal[False] | None = None,
) -> tuple[Network, ...]:
    """The network in a file, or those in a folder in the order of their names."""
    return tuple(
        read_network(file, output, activations=activations, vecnormalize=vecnormalize)
        for file in network_files(path)
    )


def network_files(path: PathName) -> tuple[Path, ...]:
    """A file itself, or a folder's files without the hidden ones, licences, notes and the like.

    Only the name can excuse a file. If content could, a damaged network would drop out unseen, and each one
    after it would take its neighbour's place.
    """
    try:
        if not Path(path).is_dir():
            return (Path(path),)
        entries = sorted(Path(path).iterdir(), key=_name_order)
        files = tuple(entry for entry in entries if not _is_companion(entry.name) and not entry.is_dir())
    except OSError as cause:
        raise NetworkError(f"it cannot be read: {cause.strerror}", path, remedy="Check the path.") from None
    if not files:
        raise NetworkError(
            "the folder holds no network", path, remedy="Name the folder that holds the files."
        )
    return files


def _name_order(path: Path) -> tuple[list[str | int], str]:
    """Digits count as numbers, so that net2 comes before net10."""
    parts = re.split(r"([0-9]+)", path.name)
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], path.name


def _is_companion(name: str) -> bool:
    if name.startswith((".", "~$")):
        return True
    return not _NETWORK_NAME.fullmatch(name) and bool(_COMPANION_NAME.fullmatch(name))


@strict_floats()
def _parse(
    data: bytes,
    name: str,
    folder: Path | None,
    output: str | None,
    activations: Activations | None,
    vecnormalize: StatisticsSource,
) -> Network:
    """Readers that need a large library are imported when a file calls for them."""
    data = _decompressed(data)
    kind = identify(data)
    if output is not None and kind not in (Format.ONNX, Format.TORCH, Format.KERAS):
        raise NetworkError(
            f"the output {quoted(output)} was asked for, but a {kind.value} file has no named outputs",
            remedy="Leave out --output-name, or 'output' under [controller].",
        )
    if vecnormalize and kind is not Format.AGENT:
        raise NetworkError(
            f"VecNormalize's statistics were given, but this is a {kind.value} file",
            remedy="Give the Stable-Baselines3 zip, or normalise in the problem's inputs.",
        )
    if kind in (Format.ONNX, Format.VERISIG, Format.AGENT, Format.KERAS):
        refuse_activations(activations)
    match kind:
        case Format.NUMBERS:
            text = decode_text(data, None, NetworkError, comment="//")
            if is_sherlock(text):
                return parse_sherlock(text, name, activations)
            refuse_activations(activations)
            return parse_nnet(text, name)
        case Format.ONNX:
            from reach.networks.onnx.reader import parse_onnx

            return parse_onnx(data, name, output, folder)
        case Format.VERISIG:
            from reach.networks.text.verisig import parse_verisig

            return parse_verisig(decode_text(data, None, NetworkError), name)
        case Format.AGENT:
            from reach.networks.agents.saved import parse_agent

            return parse_agent(data, name, vecnormalize, folder / name if folder else None)
        case Format.TORCH:
            return parse_state_dict(data, name, output, activations)
        case Format.SAFETENSORS:
            return dense_network(parse_safetensors(data), name, activations, in_order=False)
        case Format.KERAS | Format.MATLAB:
            from reach.networks.isolated import parse_apart

            return parse_apart(kind, data, name, output, activations)


def _decompressed(data: bytes) -> bytes:
    # Twice, because a web server may compress a .gz file again on the way.
    for _ in range(2):
        if len(data) > MAX_FILE_BYTES or not data.startswith(_GZIP):
            break
        data = _gunzip(data, MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise NetworkError(
            f"decompressed, the network is larger than the limit of {format_size(MAX_FILE_BYTES)}",
            remedy="Check that it is the right file.",
        )
    return data


def _gunzip(data: bytes, limit: int) -> bytes:
    """At most `limit` bytes. The gzip module would spend many seconds on millions of empty members."""
    parts = []
    with suppress(zlib.error):
        for _ in range(_MAX_GZIP_MEMBERS):
            member = zlib.decompressobj(wbits=31)
            parts.append(member.decompress(data, limit))
            limit -= len(parts[-1])
            data = member.unused_data.lstrip(b"\0")
            if limit == 0 or (member.eof and not data):
                return b"".join(parts)
            if not member.eof:
                break
    raise NetworkError(
        f"the gzip data is truncated, damaged, or in more than {_MAX_GZIP_MEMBERS} parts",
        remedy="Copy the file again, or decompress it.",
    )
