"""Compiled evaluation of networks against NumPy's."""

import numpy as np
import pytest

from reach.errors import NetworkError
from reach.model import dense
from reach.networks import Layer, Network, activations
from tests.bounds.exact import random_network


def test_the_kernels_know_every_activation_by_its_code():
    assert [each.code for each in activations.BY_CODE] == list(range(len(activations.ACTIVATIONS)))


@pytest.mark.parametrize("sizes", [[1, 1], [2, 15, 3], [3, 16, 17, 2], [40, 33, 5, 20]])
@pytest.mark.parametrize("name", activations.ACTIVATIONS)
def test_compiled_evaluation_equals_numpy(sizes, name):
    random = np.random.default_rng(22)
    network, points = random_network(random, sizes, [name]), random.normal(size=(23, sizes[0])) * 3
    network = Network(network.layers[:1]) if name == "exp" else network  # A tower of them overflows.
    values = dense.forward(dense.pack([network]), np.zeros(23, np.int64), points)
    assert values == pytest.approx(network.evaluate(points), abs=1e-12, rel=1e-12)


def test_each_point_meets_its_own_network_whatever_the_batch():
    random = np.random.default_rng(23)
    networks = [random_network(random, sizes) for sizes in ([2, 40, 3], [2, 3], [2, 4, 5, 3])]
    packed, which, points = dense.pack(networks), random.integers(3, size=50), random.normal(size=(50, 2))
    points[7] = np.nan
    values = dense.forward(packed, which, points)
    for k in range(50):
        assert values[k] == pytest.approx(networks[which[k]].evaluate(points[k]), abs=1e-12, nan_ok=True)
        assert np.array_equal(values[k], dense.forward(packed, which[[k]], points[[k]])[0], equal_nan=True)


def test_a_weight_that_its_divisor_would_wipe_out_is_refused():
    layer = Layer(np.array([[1e-200]]), np.zeros(1), divisor=np.array([1e200]))
    with pytest.raises(NetworkError, match="underflows"):
        dense.pack([Network((layer,))])
