"""Each activation lies within its line's error, and that error is near the least possible."""

import math

import numba
import numpy as np
import pytest

from reach.bounds.activations import relax
from reach.model.dense import ACTIVATIONS
from reach.networks import activations
from tests.bounds.exact import MP, exact_activation, random_boxes


@numba.njit
def _relax(code, lo, hi, first, second):
    return relax(code, lo, hi, first, second)


def line(name, lo, hi, first=0.0, second=0.0):
    return _relax(ACTIVATIONS.index(name), float(lo), float(hi), float(first), float(second))


@pytest.mark.parametrize("name", activations.ACTIVATIONS)
@pytest.mark.parametrize("decades", [1, 12, 300])
def test_the_line_holds_the_activation(name, decades):
    random = np.random.default_rng(decades)
    for lo, hi in np.hstack(random_boxes(random, 80, 1, decades)).tolist():
        first, second = np.sort(random.normal(size=2)) * (abs(lo) if name == "clip" else 1)
        slope, offset, error = line(name, lo, hi, first, second)
        for x in map(MP.mpf, np.clip([*np.linspace(lo, hi, 7), 0, first, second], lo, hi)):
            assert abs(exact_activation(name, x, first, second) - slope * x - offset) <= error, (lo, hi)


@pytest.mark.parametrize("name", ["tanh", "sigmoid"])
@pytest.mark.parametrize(
    ("lo", "hi"), [(-0.1, 0.1), (0.5, 0.51), (0, 1), (-1, 1), (-1, 3), (2, 5), (-4, 4), (-9, -1), (-30, 50)]
)
def test_an_s_shaped_line_holds_everywhere_and_is_near_the_best(name, lo, hi):
    x = np.linspace(lo, hi, 2001)
    y = activations.ACTIVATIONS[name].function(x, None)
    slope, offset, error = line(name, lo, hi)
    slopes = np.linspace(np.diff(y).min(), np.diff(y).max(), 501) / (x[1] - x[0])
    best = np.ptp(y - slopes[:, None] * x, axis=1).min() / 2
    assert np.abs(y - slope * x - offset).max() <= error
    assert error <= (1.15 if lo * hi >= 0 else 3.1) * best


def test_a_relu_across_zero_gets_the_best_line():
    assert line("relu", -1, 3) == pytest.approx((0.75, 0.375, 0.375), rel=1e-13)


def test_a_straight_piece_has_no_error():
    assert line("relu", 0, 3) == line("clip", -1, 1, -1, math.inf) == (1, 0, 0)
    assert line("relu", -3, 0) == (0, 0, 0)
    assert line("leaky_relu", -3, 0, 0.1) == (0.1, 0, 0)
    assert line("clip", 2, 3, -1, 2) == (0, 2, 0)


@pytest.mark.parametrize("name", ACTIVATIONS[1:])
def test_an_interval_that_is_not_finite_has_no_line(name):
    for lo, hi in ((math.nan, 1), (0, math.nan), (-math.inf, 0), (0, math.inf)):
        assert np.isnan(line(name, lo, hi, 0, 1)).all()


def test_an_activation_with_no_rule_is_not_the_identity():
    assert np.isnan(_relax(len(ACTIVATIONS), 0.0, 1.0, 0.0, 0.0)).all()
