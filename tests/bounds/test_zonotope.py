"""Bounds on networks hold the exact outputs, and never rule out the best one."""

import numpy as np
import pytest

from reach.bounds.affine import FORM_CENTRE, FORM_ERROR, Boxes, BoxFunction
from reach.bounds.zonotope import NetworkBounds
from reach.model.expr import var
from reach.networks import Layer, Network
from tests.bounds.exact import (
    ACTIVATIONS,
    exact_outputs,
    form_holds,
    noise_of,
    points_in,
    random_boxes,
    random_network,
)


def forms_of(lower, upper):
    names = [f"x{i}" for i in range(np.shape(lower)[1])]
    return BoxFunction([*map(var, names)], names, names, len(names))(Boxes.of(lower, upper)).forms


def outputs(network, lower, upper, precise=False):
    forms = forms_of(lower, upper)
    return NetworkBounds([network], precise).outputs(np.zeros(len(forms), np.int64), forms, forms.shape[1])


def best(network, lower, upper, sign=1.0, tolerance=0.0):
    forms, size = forms_of(lower, upper), network.output_size
    every = np.full(len(forms), 2**size - 1, np.uint64)
    which = np.zeros(len(forms), np.int64)
    return NetworkBounds([network]).best(which, forms, every, sign, np.full(size, tolerance)).tolist()


def linear(weights, bias):
    return Network((Layer(np.array(weights, float), np.array(bias, float)),))


def assert_sound(random, network, lower, upper, precise=False):
    """Returns how many boxes had finite bounds."""
    own, forms = forms_of(lower, upper), outputs(network, lower, upper, precise)
    highest, lowest = best(network, lower, upper), best(network, lower, upper, -1.0)
    for n in range(len(lower)):
        for point in points_in(random, lower[n], upper[n], 2):
            values, noise = exact_outputs(network, point), noise_of(own[n], point)
            for k, value in enumerate(values):
                assert form_holds(forms[n, k], noise, value), (network, point)
                assert value < max(values) or highest[n] >> k & 1
                assert value > min(values) or lowest[n] >> k & 1
    return np.isfinite(forms).all(axis=(1, 2)).sum()


@pytest.mark.parametrize("activations", [*([name] for name in ACTIVATIONS), ACTIVATIONS], ids="+".join)
@pytest.mark.parametrize("decades", [0, 7, 150])
def test_bounds_hold_the_exact_outputs_of_random_networks(activations, decades):
    random, finite = np.random.default_rng(decades), 0
    for turn in range(8):
        sizes = [random.integers(1, 4), *random.integers(1, 7, random.integers(3)), random.integers(1, 5)]
        network = random_network(random, sizes, activations, decades)
        finite += assert_sound(random, network, *random_boxes(random, 6, sizes[0], decades), turn % 2 == 1)
    assert finite > 24


def test_bounds_hold_past_one_block_of_neurons_and_past_the_room_for_generators():
    random = np.random.default_rng(9)
    network = random_network(random, [18, 70, 33, 70, 3], ["relu", "leaky_relu", "clip"])
    centres = random.normal(size=(4, 18))
    radii = np.array([[0], [1e-3], [0.3], [3]])
    assert assert_sound(random, network, centres - radii, centres + radii) == 4


def test_a_sum_that_cancels_keeps_its_rounding_error():
    random, point = np.random.default_rng(10), np.array([[1e16, 1.0, 1e16]])
    assert assert_sound(random, linear([[1, 1, -1], [0, 0, 0]], [0, 0.5]), point, point) == 1


def test_a_sum_that_overflows_on_its_way_bounds_nothing():
    network, point = linear([[2, -1.5, -1.5], [0, 0, 0]], [0, 0]), np.full((1, 3), 1e308)
    assert_sound(np.random.default_rng(11), network, point, point)


def test_rounding_counts_where_a_huge_weight_meets_a_subnormal_input():
    point = np.array([[3e-310]])
    assert assert_sound(np.random.default_rng(12), linear([[1e300 / 3]], [0]), point, point) == 1


def test_each_box_meets_its_own_network():
    random = np.random.default_rng(13)
    networks = [random_network(random, sizes) for sizes in ([2, 20, 3], [2, 3], [2, 4, 5, 3])]
    which, (lower, upper) = random.integers(3, size=30), random_boxes(random, 30, 2)
    found = NetworkBounds(networks).outputs(which, forms_of(lower, upper), 2)
    for k, network in enumerate(networks):
        assert np.array_equal(found[which == k], outputs(network, lower, upper)[which == k])


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_bounds_on_a_point_are_tight(name):
    random = np.random.default_rng(14)
    network, points = random_network(random, [3, 20, 20, 4], [name]), random.normal(size=(20, 3))
    forms = outputs(network, points, points)
    assert forms[..., FORM_ERROR].max() < 1e-11
    assert forms[..., FORM_CENTRE] == pytest.approx(network.evaluate(points), abs=1e-12)


def test_the_error_of_a_smooth_network_falls_with_the_square_of_the_width():
    network = random_network(np.random.default_rng(15), [2, 10, 10, 1], ["tanh", "sigmoid"])
    radii = np.array([[1e-2, 1e-2], [1e-3, 1e-3], [1e-4, 1e-4]])
    errors = outputs(network, 0.3 - radii, 0.3 + radii)[:, 0, FORM_ERROR]
    assert (errors[1:] < errors[:-1] / 50).all()


def test_scores_are_compared_by_their_difference():
    assert best(linear([[1000], [1000]], [0, 1e-6]), [[-1]], [[1]]) == [0b10]


def test_a_tie_keeps_both_outputs():
    network = linear([[1], [-1], [0]], [0, 0, -1])
    assert best(network, [[0], [0], [1e-9]], [[0], [1], [1]]) == [0b011, 0b011, 0b001]


def test_each_score_may_be_off_by_its_tolerance():
    network = linear([[0], [0]], [0, 1])
    assert [best(network, [[0]], [[1]], tolerance=t)[0] for t in (0.499, 0.5)] == [0b10, 0b11]


@pytest.mark.parametrize("name", ACTIVATIONS)
@pytest.mark.parametrize("end", [np.nan, np.inf])
def test_an_input_with_no_bound_rules_nothing_out(name, end):
    network = random_network(np.random.default_rng(16), [1, 5, 3], [name])
    assert best(network, [[0]], [[end]]) == [0b111]
