import json
from fractions import Fraction

import numpy as np
import pytest

import reach
from reach.errors import NetworkError
from tests.queries import samples


def test_every_published_network_is_bounded_tightly_on_points_and_soundly_on_boxes(shared):
    random, loose = np.random.default_rng(0), []
    for entry in json.loads((shared / "networks/expected.json").read_text()):
        network = reach.read_network(shared / "networks" / entry["file"])
        for case in entry["cases"]:
            point = np.array(case["input"])
            found, outputs = reach.network_bounds(network, point, point), network.evaluate(point)
            assert (found.lower <= outputs).all() and (outputs <= found.upper).all()
            if (np.subtract(found.upper, found.lower) > 1e-9 * abs(outputs) + 1e-300).any():
                loose.append((entry["file"], np.subtract(found.upper, found.lower).max(), abs(outputs).min()))
        for share in (1e-6, 0.1):
            radius = share * (abs(point) + 1e-3)
            found = reach.network_bounds(network, point - radius, point + radius)
            outputs = network.evaluate(point + radius * random.uniform(-1, 1, (300, len(point))))
            assert (found.lower <= outputs).all() and (outputs <= found.upper).all()
            assert set(outputs.argmax(axis=1)) <= set(found.argmax)
    assert not loose


def test_bounds_hold_the_exact_outputs_at_a_boxs_corners():
    random = np.random.default_rng(1)
    for scale in (1e-300, 1e-8, 1, 1e12):
        weights, corners = random.normal(size=(3, 2)), np.sort(random.normal(size=(2, 2)) * scale, axis=0)
        found = reach.network_bounds(reach.Network.from_arrays([weights], [np.zeros(3)]), *corners)
        for row, lower, upper in zip(weights, found.lower, found.upper, strict=True):
            terms = [
                [Fraction(w) * Fraction(x) for x in ends] for w, ends in zip(row, corners.T, strict=True)
            ]
            assert lower <= sum(map(min, terms)) and sum(map(max, terms)) <= upper


def test_ties_and_slivers_count_and_exact_mode_finds_witnesses():
    assert reach.network_bounds(samples.constant_network(1, [1.0, 0.0, 1.0]), [0], [1]).argmax == (0, 2)
    sliver = reach.Network.from_arrays([[[0.0], [1.0]]], [[1 - 1e-7, 0.0]])
    assert reach.network_bounds(sliver, [0], [1], exact_depth=3).to_json()["exact"] is False
    found = reach.network_bounds(sliver, [0], [1], exact_depth=40)
    assert found.argmax == (0, 1) and found.exact and found.witnesses[1][0] > 1 - 1e-7


def test_exact_mode_drops_outputs_that_never_win():
    network, box = samples.problem("cas").networks[0], ([0, 0, 10], [300, 10, 10])
    rough, exact = reach.network_bounds(network, *box), reach.network_bounds(network, *box, exact_depth=14)
    seen = set(network.evaluate(np.random.default_rng(2).uniform(*box, (5000, 3))).argmax(axis=1))
    assert seen <= set(exact.argmax) < set(rough.argmax)
    assert all(network.evaluate(point).argmax() == output for output, point in exact.witnesses.items())


def test_more_outputs_than_a_mask_holds():
    network = samples.constant_network(1, np.arange(70.0))
    assert reach.network_bounds(network, [0], [1]).argmax == (69,)
    with pytest.raises(NetworkError, match="at most 64"):
        reach.network_bounds(network, [0], [1], exact_depth=1)


@pytest.mark.parametrize(
    ("lower", "upper", "words"),
    [
        ([0], [1, 1], "takes 2 inputs"),
        ([0, 2], [1, 1], "input 2"),
        ([0, np.nan], [1, 1], "finite"),
        ([-1e308] * 2, [1e308] * 2, "overflow"),
    ],
)
def test_a_bad_box_is_refused(lower, upper, words):
    with pytest.raises(NetworkError, match=words):
        reach.network_bounds(reach.Network.from_arrays([[[9.0, 9.0]]], [[0.0]]), lower, upper)
