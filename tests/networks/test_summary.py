import json

import numpy as np
import pytest

from reach.networks import Network, parse_network
from reach.networks.chain import Chain
from reach.networks.summary import describe
from tests.networks.samples import NNET, random_network


def test_the_summary_gives_back_the_files_own_numbers():
    network = parse_network(NNET.encode(), "net")
    assert describe(network).to_json() == {
        "name": "net",
        "inputs": 2,
        "outputs": 1,
        "layers": [
            {"inputs": 2, "outputs": 2, "activation": "relu", "parameters": 6},
            {"inputs": 2, "outputs": 1, "activation": "linear", "parameters": 3},
        ],
        "input_scaling": {
            "lower": [-1.5, -0.07],
            "upper": [2.5, 0.07],
            "mean": [0.1, 0],
            "range": [0.7, 0.14],
        },
        "output_scaling": {"lower": [None], "upper": [None], "mean": [-3.3], "range": [1.1]},
        "activations": ["relu", "linear"],
        "parameters": 9,
        "digest": network.digest,
    }


def test_no_normalisation():
    summary = describe(random_network(0, "tanh"))
    assert (summary.input_scaling, summary.output_scaling, summary.parameters) == (None, None, 54)
    assert json.loads(json.dumps(summary.to_json(), allow_nan=False))["activations"] == ["tanh", "linear"]


def test_several_layers_are_told_as_one_scaling():
    chain = Chain(2)
    for side in range(2):
        chain.multiply([-2, 3])
        chain.add([0.5, 1])
        chain.divide([4, -5])
        chain.activate("clip", -0.4, [0.3, np.inf])
        chain.add(0.2)
        if side == 0:
            chain.activate("tanh")
    network = Network(chain.layers())
    summary = describe(network)
    before, after = summary.input_scaling, summary.output_scaling
    points = 2 * np.random.default_rng(0).normal(size=(200, 2))
    middle = np.tanh((np.clip(points, before.lower, before.upper) - before.mean) / before.range + 0.2)
    told = np.clip(middle * after.range + after.mean, after.lower, after.upper)
    assert told == pytest.approx(network.evaluate(points), abs=1e-12)
