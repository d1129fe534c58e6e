"""Sherlock, POLAR, PyTorch, safetensors, MATLAB and Keras files, and the activations that they leave out."""

import json
import struct
import zlib

import numpy as np
import pytest

import cli
import reach
from reach.errors import NetworkError
from reach.networks import Network, parse_network
from reach.networks.formats import Format
from reach.networks.isolated import parse_here
from tests.networks import saved_models
from tests.networks.samples import NNET
from tests.networks.saved_agents import safetensors, state_dict
from tests.networks.saved_models import (
    BIASES,
    POLAR,
    SHERLOCK,
    TENSORS,
    WEIGHTS,
    description,
    keras,
    layer,
    matlab,
)

NETWORK = Network.from_arrays(WEIGHTS, BIASES, "relu")
POINTS = np.random.default_rng(0).normal(size=(20, 2))
UNNAMED = {
    "sherlock": SHERLOCK.encode(),
    "torch": state_dict(TENSORS),
    "safetensors": safetensors(dict(reversed(TENSORS.items()))),
    "matlab": matlab(),
}


@pytest.fixture
def h5py():
    return pytest.importorskip("h5py", reason="the optional extra 'hdf5' is not installed")


@pytest.mark.parametrize("kind", UNNAMED)
def test_activations_are_given_and_never_guessed(kind):
    assert parse_network(UNNAMED[kind], "a", activations="ReLU, purelin").digest == NETWORK.digest
    with pytest.raises(NetworkError, match=r"does not name the activations of its 2 layers.*--activations"):
        parse_network(UNNAMED[kind], "a")


@pytest.mark.parametrize(
    ("data", "given", "message"),
    [
        (SHERLOCK, "relu", "2 layers, but 1 activation"),
        (SHERLOCK, "relu,linaer", "Did you mean 'linear'"),
        (SHERLOCK, "leaky_relu,linear", "leaky_relu:SLOPE"),
        (SHERLOCK[:-5], "relu,linear", "as Sherlock or POLAR text.*ends after 12 numbers"),
        (POLAR, "relu,linear", "names its own"),
        (NNET, "relu,linear", "names its own"),
    ],
    ids=range(6),
)
def test_wrong_activations_and_short_files(data, given, message):
    with pytest.raises(NetworkError, match=message):
        parse_network(data.encode(), "a", activations=given)


def test_polar_ends_with_an_offset_and_a_scale():
    assert parse_network(POLAR.encode(), "a").evaluate(POINTS) == pytest.approx(
        (NETWORK.evaluate(POINTS) - 1) * 2
    )


def test_the_command_and_the_problem_file_give_activations(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.txt").write_text(SHERLOCK)
    assert cli.main(["network", "eval", "a.txt", "--at=1,-1", "--activations", "relu,linear", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == {"outputs": [4.25]}
    assert cli.main(["init", "a.txt", "--activations", "relu,linear"]) == 0
    assert reach.load_problem("problem.toml").networks[0].digest == NETWORK.digest
    text = (tmp_path / "problem.toml").read_text().replace('"relu,linear"', '["elu:0.5", "tanh"]')
    (tmp_path / "problem.toml").write_text(text)
    for given, names in ((None, ["elu", "tanh"]), ("gelu,silu", ["gelu", "silu"])):
        [network] = reach.load_problem("problem.toml", activations=given).networks
        assert [each.activation for each in network.layers] == names


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "sep=,\n" + text,
        lambda text: "My controller\n\n" + text.partition("\n")[2],
        lambda text: text.replace("//", "#").replace("0.125,", "0.125,  # the last bias"),
        lambda text: text.replace(",", ",\N{NO-BREAK SPACE}"),
        lambda text: "\r\n".join(",".join(f'"{x}"' for x in line.split(",")) for line in text.splitlines()),
    ],
)
def test_a_nnet_that_has_been_through_a_spreadsheet(change):
    assert parse_network(change(NNET).encode(), "a").digest == parse_network(NNET.encode(), "a").digest


@pytest.mark.parametrize("word", ["NaN", "n/a", "about 2"])
def test_a_word_among_commas_is_not_blamed_on_a_decimal_comma(word):
    with pytest.raises(NetworkError, match=rf"line 2: '{word}' is (NaN|not a)"):
        parse_network(NNET.replace("2,2,1,2,", f"2,{word},1,2,").encode(), "a")


def test_a_state_dict_that_is_no_plain_chain():
    for tensors, message in (
        ({**TENSORS, "1.running_mean": [0.0]}, "'1.running_mean' is not the weight or the bias"),
        ({**TENSORS, "value.weight": np.ones((1, 3))}, "no single chain"),
        ({"0.weight": np.ones((2, 2, 3))}, "not dense"),
    ):
        with pytest.raises(NetworkError, match=message):
            parse_network(state_dict(tensors), "a", activations="relu,linear")


@pytest.mark.parametrize("names", [np.array(["poslin ", "purelin"]), saved_models.cells(["relu", "linear"])])
def test_matlab_names_its_activations(names):
    assert parse_here(Format.MATLAB, matlab(act_fcns=names), None, None).digest == NETWORK.digest


def test_matlab_73(h5py):
    assert parse_here(Format.MATLAB, saved_models.matlab_73(), None, "relu,linear").digest == NETWORK.digest


def test_a_matlab_bomb_is_refused():
    packed = zlib.compress(struct.pack("<II", 14, 2**27) + bytes(2**27), 1)
    with pytest.raises(NetworkError, match="limit of 64 MiB"):
        parse_here(Format.MATLAB, matlab() + struct.pack("<II", 15, len(packed)) + packed, None, None)


def test_a_keras_graph_and_its_softmax(h5py):
    assert parse_here(Format.KERAS, keras(description()), None, None).digest == NETWORK.digest
    more = [layer("Concatenate", "c", "b", "x"), layer("Activation", "d", "c", activation="hard_sigmoid")]
    network = parse_network(
        keras(description(*more, layer("Add", "e", "d", "a"), layer("Softmax", "f", "e"))), "a"
    )
    hidden = np.maximum(POINTS @ WEIGHTS[0].T + BIASES[0], 0)
    scores = np.clip(0.2 * np.hstack([NETWORK.evaluate(POINTS), POINTS]) + 0.5, 0, 1) + hidden
    assert network.scores.evaluate(POINTS) == pytest.approx(scores)
    assert network.evaluate(POINTS) == pytest.approx(
        np.exp(scores) / np.exp(scores).sum(axis=1, keepdims=True)
    )


@pytest.mark.parametrize(
    ("more", "message"),
    [
        (layer("Lambda", "c", "b", function="..."), "layer 'c': a 'Lambda' layer holds code"),
        ({**layer("Dense", "c", "b"), "module": "mine"}, "holds code"),
        (layer("LSTM", "c", "b"), "'LSTM' layer is not supported"),
        (layer("Add", "c", "b", "c"), "layer 'c'.*cycle"),
        (layer("Softmax", "c", "a", axis=0), "another axis"),
        (layer("Activation", "c", "b", activation="glu"), "'glu' is not supported"),
    ],
    ids=range(6),
)
def test_a_keras_layer_that_cannot_be_read_is_named(more, message, h5py):
    with pytest.raises(NetworkError, match=message):
        parse_here(Format.KERAS, keras(description(more)), None, None)


def test_nothing_outside_an_hdf5_file_is_read(h5py, tmp_path):
    with h5py.File(other := str(tmp_path / "other.h5"), "w") as file:
        file["bias"] = BIASES[0]
    BIASES[0].tofile(raw := str(tmp_path / "raw"))
    (layout := h5py.VirtualLayout((3,), float))[:] = h5py.VirtualSource(other, "bias", (3,))
    for put in (
        lambda group: group.__setitem__("bias", h5py.ExternalLink(other, "bias")),
        lambda group: group.create_dataset("bias", (3,), float, external=[(raw, 0, 24)]),
        lambda group: group.create_virtual_dataset("bias", layout),
    ):
        data = keras(description(), lambda group, put=put: (group.pop("bias"), put(group)))
        with pytest.raises(NetworkError, match=r"never (followed|opened)"):
            parse_here(Format.KERAS, data, None, None)
