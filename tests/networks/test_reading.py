import gzip
import io
import pickle
import zipfile

import pytest

from reach.errors import NetworkError
from reach.networks import parse_network, read_network, read_networks
from reach.networks.limits import MAX_FILE_BYTES
from tests.networks.samples import NNET, YAML, model, node

ONNX = model([node("Relu", "x")]).SerializeToString()


def zipped(member):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr(member, b"x")
    return stream.getvalue()


@pytest.mark.parametrize("data", [NNET.encode(), YAML.encode(), ONNX], ids=["nnet", "yaml", "onnx"])
@pytest.mark.parametrize("name", ["a.nnet", "côte d'or.onnx", "a.gz", "a"])
def test_content_decides_the_format(tmp_path, data, name):
    for stored in (data, gzip.compress(data)):
        (tmp_path / name).write_bytes(stored)
        network = read_network(tmp_path / name)
        assert (network.name, network.digest) == (name, parse_network(data, "").digest)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"\n\n<!DOCTYPE html>\n<html>", "web page.*Raw"),
        ("<html>".encode("utf-16"), "web page"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n", "git lfs pull"),
        (pickle.dumps({"a": 1}), "pickle of a dict.*ONNX"),
        (pickle.dumps({"a": 1}, 0), "pickle"),
        (gzip.compress(pickle.dumps([1], 2)), "pickle"),
        (zipped("a/policy.pth"), "Stable-Baselines3 model's folder"),
        (zipped("parameter_list"), "the first Stable Baselines"),
        (zipped("a.nnet"), "zip archive"),
        (b"\x89HDF\r\n", "Keras"),
        (b"Not Found", "text that begins 'Not Found'"),
        (b"\x1b[31mred", r"begins '\\x1b"),
        (bytes(range(1, 200)), "binary data"),
        (gzip.compress(NNET.encode())[:-5], "gzip data is truncated"),
    ],
    ids=range(15),
)
def test_what_is_not_a_network_is_named(data, message):
    with pytest.raises(NetworkError, match=f"^a.onnx: .*{message}"):
        parse_network(data, "a.onnx")


def test_size_limits(tmp_path):
    with open(tmp_path / "large", "wb") as stream:
        stream.truncate(MAX_FILE_BYTES + 1)
    with pytest.raises(NetworkError, match="limit of 64 MiB"):
        read_network(tmp_path / "large")
    with pytest.raises(NetworkError, match=r"decompressed.*limit of 64 MiB"):
        parse_network(gzip.compress(bytes(2**20)) * 4096, "four gigabytes")


def test_only_onnx_has_named_outputs():
    with pytest.raises(NetworkError, match="no named outputs"):
        parse_network(NNET.encode(), "a", output="actor")


def test_a_folder(tmp_path):
    for name in ["LICENSE", "LICENSE.Other", "readme.txt", "notes.md", ".hidden.nnet", "a.onnx.data"]:
        (tmp_path / name).write_text("words")
    (tmp_path / "old").mkdir()
    with pytest.raises(NetworkError, match="holds no network"):
        read_networks(tmp_path)
    names = ["net2.nnet", "net10.txt", "notice.nnet"]
    for name in names:
        (tmp_path / name).write_text(NNET)
    assert [network.name for network in read_networks(tmp_path)] == names
    assert len(read_networks(tmp_path / names[0])) == 1
    for damage in ["", "<html>", NNET[:50]]:
        (tmp_path / "net10.txt").write_text(damage)
        with pytest.raises(NetworkError, match=r"net10\.txt"):
            read_networks(tmp_path)
    with pytest.raises(NetworkError, match="no such file"):
        read_networks(tmp_path / "absent")


def test_gzip_in_parts():
    parts = gzip.compress(NNET[:50].encode()) + gzip.compress(NNET[50:].encode()) + bytes(9)
    assert parse_network(parts, "a").digest == parse_network(NNET.encode(), "a").digest


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (gzip.compress(b"") * 1000, "more than 100 parts"),
        (b"\x08\x08\x3a\x80\x80\x40" + b"\x0a\x00" * 2**19, "more fields than the limit"),
        (b"//\xe9\n" * 2**19, "code page"),
    ],
    ids=["gzip members", "onnx nodes", "comments"],
)
def test_a_flood_of_empty_parts_is_refused(data, message):
    with pytest.raises(NetworkError, match=message):
        parse_network(data, "a")
