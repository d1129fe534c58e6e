import itertools

import numpy as np
import onnx
import pytest

from reach.errors import NetworkError
from reach.networks import Layer, Network, read_network, write_nnet, write_onnx
from tests.networks.samples import random_network

NORMALISATION = {
    "input_lower": [-0.1, -np.inf, -2],
    "input_upper": 1 / 3,
    "input_mean": [0.1, 0, 0.3],
    "input_range": [0.7, 1, -3],
    "output_mean": 0.1,
    "output_range": 1.3,
}
SMOOTH = [
    random_network(0, ["tanh", ("clip", [0, -np.inf, -1, 0], 0.7), "sigmoid"], **NORMALISATION),
    random_network(1, ["linear", ("leaky_relu", [0.1, 2, -1, 0]), "relu"], output_range=[0.1, 0.2]),
    Network.from_arrays([np.eye(3)], [np.zeros(3)]),
]


@pytest.mark.parametrize("write", [write_nnet, write_onnx])
@pytest.mark.parametrize("last", ["linear", "relu"])
def test_any_normalisation_reads_back_to_the_same_numbers(tmp_path, write, last):
    for used in itertools.product((False, True), repeat=6):
        options = dict(itertools.compress(NORMALISATION.items(), used))
        network = random_network(0, ["relu", "relu", last], **options)
        write(network, tmp_path / "net")
        assert read_network(tmp_path / "net").digest == network.digest, options


@pytest.mark.parametrize("write", [write_nnet, write_onnx])
@pytest.mark.parametrize(
    "layers",
    [
        [Layer(np.eye(2), [0, 0])],
        [Layer(np.eye(2), [0.1, 0], "relu", divisor=[3, 3])],
        [Layer(np.eye(2), [0, 0], "clip", [[0, 0], [1, 1]])],
        [Layer(np.eye(2), [0.1, 0]), Layer(3 * np.eye(2), [1, 1])],
        [Layer([[1, 2]], [0.1]), Layer([[0]], [0.3])],
    ],
)
def test_degenerate_networks_read_back_or_are_refused(tmp_path, write, layers):
    network = Network(tuple(layers))
    if write is write_nnet and not layers[-1].weights.any():
        with pytest.raises(NetworkError, match="cannot hold"):
            write(network, tmp_path / "net.gz")
        return
    write(network, tmp_path / "net.gz")
    assert (tmp_path / "net.gz").read_bytes()[:2] == b"\x1f\x8b"
    assert read_network(tmp_path / "net.gz").digest == network.digest


@pytest.mark.parametrize("network", SMOOTH)
def test_written_onnx_is_valid_and_the_same_to_onnxruntime(tmp_path, network):
    write_onnx(network, tmp_path / "net")
    assert read_network(tmp_path / "net").digest == network.digest
    onnx.checker.check_model(data := (tmp_path / "net").read_bytes(), full_check=True)
    session = pytest.importorskip("onnxruntime").InferenceSession(data)
    points = np.random.default_rng(0).normal(size=(50, 3))
    assert session.run(None, {"input": points})[0] == pytest.approx(network.evaluate(points), abs=1e-7)


@pytest.mark.parametrize(
    ("network", "message"),
    [
        (random_network(0, "tanh"), "layer 1: .nnet cannot hold the activation 'tanh'"),
        (random_network(0, "linear"), "hidden layer without ReLU"),
        (random_network(0, output_range=[2, 3]), "scaled differently"),
        (Network((Layer([[2]], [0], divisor=[3]),)), "a division"),
    ],
)
def test_nnet_refuses_what_it_cannot_hold(tmp_path, network, message):
    (tmp_path / "net").write_text("earlier")
    with pytest.raises(NetworkError, match=message):
        write_nnet(network, tmp_path / "net")
    assert (tmp_path / "net").read_text() == "earlier"
