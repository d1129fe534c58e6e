import subprocess
import sys

import mpmath
import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from reach.errors import NetworkError
from reach.networks import ACTIVATIONS, Layer, Network
from reach.networks.chain import Chain
from reach.networks.exact import exact_product, exact_sum
from reach.networks.limits import MAX_DEPTH, MAX_WIDTH
from tests.networks.samples import exactly, fractions, random_network

MIXED = random_network(0, [("leaky_relu", 0.1), "tanh", ("clip", -1, np.inf)], input_range=[2, 3, 4])


def test_activation_codes_are_positions():
    assert list(ACTIVATIONS)[:6] == ["linear", "relu", "leaky_relu", "tanh", "sigmoid", "clip"]
    assert [each.code for each in ACTIVATIONS.values()] == list(range(len(ACTIVATIONS)))


@pytest.mark.parametrize(
    ("activation", "function"),
    [
        ("linear", lambda x: x),
        ("relu", lambda x: max(x, 0)),
        (("leaky_relu", 0.25), lambda x: max(x, x / 4)),
        (("leaky_relu", 3), lambda x: min(x, 3 * x)),
        ("tanh", mpmath.tanh),
        ("sigmoid", lambda x: 1 / (1 + mpmath.exp(-x))),
        (("clip", -1, 2), lambda x: sorted([-1, x, 2])[1]),
    ],
)
def test_activations(activation, function):
    network = Network.from_arrays([[[1]]], [[0]], [activation])
    for x in [-1000, -40, -0.3, 0, 1e-20, 1.7, 1000]:
        assert network.evaluate([x])[0] == pytest.approx(float(function(x)), rel=1e-14, abs=0)


def test_a_batch_is_its_points():
    points = np.random.default_rng(0).normal(size=(9000, 3))
    outputs = MIXED.evaluate(points)
    for index in [0, 4095, 4096, 8999]:
        assert outputs[index] == pytest.approx(MIXED.evaluate(points[index]), abs=1e-13)
    assert MIXED.evaluate(points[:0]).shape == (0, 2)
    with pytest.raises(NetworkError, match="takes 3 inputs, but was given 2"):
        MIXED.evaluate([1, 2])


def test_a_layer_owns_its_arrays():
    weights = np.asfortranarray(np.ones((2, 3)))
    layer = Layer(weights, [1, 2], "clip", [[0, 0], [1, 1]], np.float32([2, 2]))
    weights[0, 0] = 5
    assert layer.weights[0, 0] == 1
    for array in (layer.weights, layer.bias, layer.parameters, layer.divisor):
        assert array.dtype == np.float64 and array.flags.c_contiguous and not array.flags.writeable


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weights": [[1, np.nan]]}, r"\[0, 1\] of the weights is NaN"),
        ({"weights": [1]}, "Give a matrix"),
        ({"weights": [[1], [1, 2]]}, "rectangular"),
        ({"weights": [[1j]]}, "real numbers"),
        ({"weights": np.ones((1, 0))}, "0 neurons"),
        ({"weights": np.ones((1, MAX_WIDTH + 1))}, f"limit of {MAX_WIDTH}"),
        ({"bias": [np.inf]}, "bias is infinite"),
        ({"bias": [1, 2]}, "shape of the bias"),
        ({"divisor": [0]}, "divides by zero"),
        ({"activation": "glu"}, "'glu' is not supported"),
        ({"activation": "clip"}, "lacks its parameters"),
        ({"activation": "leaky_relu", "parameters": [[np.inf], [0]]}, "infinite"),
        ({"activation": "clip", "parameters": [[1], [0]]}, "holds no number"),
        ({"activation": "clip", "parameters": [[np.nan], [0]]}, "holds no number"),
        ({"activation": "clip", "parameters": [[np.inf], [np.inf]]}, "holds no number"),
    ],
)
def test_bad_layers(changes, message):
    with pytest.raises(NetworkError, match=message):
        Layer(**{"weights": [[1]], "bias": [0], **changes})


def test_bad_networks():
    layer = Layer([[1, 2]], [0])
    for build, message in [
        (lambda: Network(()), "one Layer or more"),
        (lambda: Network((layer, layer)), "layer 2: it takes 2 inputs"),
        (lambda: Network((Layer([[1]], [0]),) * (MAX_DEPTH + 1)), f"limit of {MAX_DEPTH}"),
        (lambda: Network.from_arrays([], []), "no list of weights"),
        (lambda: Network.from_arrays([[[1, 2]]] * 2, [[0]] * 2), "layer 2: the weights take 2"),
        (lambda: random_network(0, ["relu", "relu"]), "the last one too"),
        (lambda: random_network(0, "leaky_relu"), r"\('leaky_relu', slope\)"),
        (lambda: random_network(0, input_mean=[1, 2]), "input normalisation: the shape of the mean"),
    ]:
        with pytest.raises(NetworkError, match=message):
            build()


def test_normalisation_is_layers_and_idle_ones_are_left_out():
    network = random_network(
        0, input_lower=-1, input_upper=[1, 2, 3], input_mean=0.1, input_range=3, output_mean=5, output_range=7
    )
    clip, scale, *_, last = network.layers
    assert (clip.activation, clip.weights.tolist()) == ("clip", np.eye(3).tolist())
    assert (scale.bias.tolist(), scale.divisor.tolist()) == ([-0.1] * 3, [3] * 3)
    assert (last.weights.tolist(), last.bias.tolist()) == ([[7, 0], [0, 7]], [5, 5])
    assert np.array_equal(network.input_limits, [[-1, -1, -1], [1, 2, 3]])
    idle = random_network(0, input_lower=-np.inf, input_mean=0, input_range=1, output_mean=0, output_range=1)
    assert (len(idle.layers), idle.input_limits) == (3, None)


def test_a_clip_after_scaling_is_told_in_raw_units():
    scale = Layer(np.eye(2), [-1, 0], "clip", [[-10, -np.inf], [10, 1]], [2, -4])
    assert np.array_equal(Network((scale,)).input_limits, [[-19, -4], [21, np.inf]])


@pytest.mark.parametrize("seed", range(60))
def test_a_chain_never_rounds(seed):
    rng = np.random.default_rng(seed)
    chain, point = Chain(2), rng.normal(size=2)
    values = fractions(point)
    for operation in rng.choice(["matmul", "add", "multiply", "divide", "relu", "clip"], 8):
        vector = rng.choice([0.0, 1.0, 0.1, -1 / 3, 7.3], 2)
        if operation == "matmul":
            chain.matmul(matrix := rng.normal(size=(2, 2)))
            values = fractions(matrix) @ values
        elif operation == "add":
            chain.add(vector)
            values = values + fractions(vector)
        elif operation == "multiply":
            chain.multiply(vector)
            values = values * fractions(vector)
        elif operation == "divide":
            chain.divide(vector + 2)
            values = values / fractions(vector + 2)
        elif operation == "relu":
            chain.activate("relu")
            values = np.maximum(values, 0)
        else:
            chain.activate("clip", vector - 4, vector + 1)
            values = np.minimum(np.maximum(values, fractions(vector - 4)), fractions(vector + 1))
        assert exactly(Network(chain.layers()), point) == list(values)


@given(*[st.floats(allow_nan=False, allow_infinity=False) | st.floats(-9, 9, width=32)] * 2)
def test_constants_are_folded_exactly_when_float64_holds_the_result(a, b):
    x, y = fractions([a, b])
    for found, rounded, true in [(exact_sum(a, b), a + b, x + y), (exact_product(a, b), a * b, x * y)]:
        assert found == (rounded if rounded == true else None)


def test_the_digest_sees_every_number_and_no_name():
    base = {"weights": [[1.0, 0.0]], "bias": [0.0], "activation": "clip", "parameters": [[0], [1]]}
    digest = Network((Layer(**base),), "a").digest
    assert Network((Layer(**{**base, "bias": [-0.0], "divisor": [1]}),), "b").digest == digest
    changes = [
        {"weights": [[1, 5e-324]]},
        {"bias": [1]},
        {"divisor": [2]},
        {"parameters": [[0], [2]]},
        {"activation": "relu"},
        {"activation": "tanh"},
    ]
    assert len({digest, *(Network((Layer(**base | change),)).digest for change in changes)}) == 7


def test_plain_data_survives_msgpack():
    copy = Network.from_plain(msgpack.unpackb(msgpack.packb(Network(MIXED.layers, "côte").to_plain())))
    assert (copy.name, copy.digest) == ("côte", MIXED.digest)


ANYTHING = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=5) | st.binary(max_size=32),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=5), inner, max_size=3),
    max_leaves=4,
)


@given(st.data(), ANYTHING)
def test_damaged_plain_data_raises_only_our_error(data, junk):
    plain = MIXED.to_plain()
    record = data.draw(st.sampled_from([plain, *plain["layers"]]))
    record[data.draw(st.sampled_from([*record, "extra"]))] = junk
    with pytest.raises(NetworkError):
        Network.from_plain(junk)
    try:
        assert Network.from_plain(plain).evaluate([0, 0, 0]).shape == (2,)
    except NetworkError as error:
        assert error.remedy


def test_importing_is_light():
    code = "import sys, reach.networks; print({'numba', 'onnx', 'yaml', 'torch'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
