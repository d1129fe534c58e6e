"""The derived bound, against networks that are really run in float32."""

import numpy as np
import pytest

from reach.errors import NetworkError
from reach.networks import ACTIVATIONS, Network
from reach.networks.float32 import _STEEPEST, rounding_error
from tests.model.stepping import refusal, steered
from tests.networks.samples import random_network


def in_float32(network, values, order):
    """Every operation is rounded, and each sum is taken one term at a time."""
    for layer in network.layers:
        total = np.zeros((len(values), layer.output_size), np.float32)
        for k in range(layer.input_size)[::order]:
            total += values[:, k, None] * np.float32(layer.weights[:, k])
        total = (total + np.float32(layer.bias)) / np.float32(1 if layer.divisor is None else layer.divisor)
        parameters = None if layer.parameters is None else np.float32(layer.parameters)
        values = np.float32(ACTIVATIONS[layer.activation].function(total, parameters))
    return values


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(
    "hidden",
    ["relu", "tanh", "sigmoid", ("leaky_relu", 0.3), ("clip", -0.7, 0.3), "selu", "gelu", "silu", "mish"],
)
def test_the_bound_holds_and_is_not_absurd(hidden, order):
    network = random_network(
        3, [hidden, hidden, "linear"], input_mean=[100, 0, 0.1], input_range=[3, 0.07, 1]
    )
    lower, upper = np.array([97, -0.1, -2]), np.array([103, 0.1, 2])
    points = np.float32(np.random.default_rng(0).uniform(lower, upper, (20_000, 3)))
    met = np.abs(in_float32(network, points, order) - network.evaluate(points)).max(axis=0)
    bound = rounding_error(network, lower, upper)
    assert (met <= bound).all() and (bound < 1e4 * met).all()


@pytest.mark.parametrize("name", _STEEPEST)
def test_no_slope_is_steeper_than_is_assumed(name):
    x = np.linspace(-20, 20, 40_001)
    slopes = np.diff(ACTIVATIONS[name].function(x, np.ones((2, len(x))))) / np.diff(x)
    assert np.abs(slopes).max() <= _STEEPEST[name] + 1e-9


def test_a_network_that_may_overflow_is_refused():
    with pytest.raises(NetworkError, match="overflow float32"):
        rounding_error(Network.from_arrays([[[1e30]]], [[0]]), np.zeros(1), np.array([1e10]))


def test_the_key_adds_to_the_stated_tolerances():
    plain, covered = (steered({"tolerance": 0.5, "float32": on}).controller for on in (False, True))
    assert plain.tolerance == (0.5,) * 3 and plain.input_tolerance == (0,)
    assert all(0.5 < x < 0.50001 for x in covered.tolerance) and 2**-24 <= covered.input_tolerance[0] < 1e-6
    assert "no range is known" in refusal(steered, {"inputs": ["1 / x"], "float32": True})
