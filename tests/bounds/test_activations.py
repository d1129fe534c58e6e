"""Each activation lies within its line's error, and that error is near the least possible."""

import math
import runpy
import sys
from math import inf, nan

import numba
import numpy as np
import pytest

from reach.bounds.activations import relax
from reach.bounds.elementary import LIBM
from reach.bounds.rounding import TINY
from reach.model import dense
from reach.networks import activations
from tests.bounds.exact import MP, exact_activation, random_boxes

ACTIVATIONS = list(activations.ACTIVATIONS)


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


@pytest.mark.parametrize("name", ACTIVATIONS)
def test_the_value_at_a_point_is_as_accurate_as_the_bounds_assume(name):
    random = np.random.default_rng(3)
    for x in (random.uniform(-1, 1, 300) * 10 ** random.uniform(-6, 2.8, 300)).tolist():
        exact = exact_activation(name, MP.mpf(x), -0.3, 1.7)
        assert abs(activations.ACTIVATIONS[name].point(x, (-0.3, 1.7)) - exact) <= LIBM * abs(exact) + TINY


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


def test_an_entry_alone_bounds_an_activation_that_dips_and_has_kinks(monkeypatch):
    swish = activations.Activation(
        "hard_swish",
        0,
        lambda x, _: x * np.clip(x + 3, 0, 6) / 6,
        "HardSwish",
        (),
        point=lambda x, p: x * min(max(x + 3, 0.0), 6.0) / 6,
        piece=lambda x, p: (-3.0, 0.0, 0.0) if x < -3 else (3.0, nan, nan) if x < 3 else (inf, 1.0, 0.0),
        bend=lambda span, p: (0.0, 0.334),
    )
    for module in (activations, dense):
        monkeypatch.setattr(module, "BY_CODE", (swish,))
    monkeypatch.setattr(dense, "LINEAR", -1)
    monkeypatch.setattr(dense, "activate", dense.by_code("point"))
    fresh = runpy.run_path(sys.modules[relax.__module__].__file__)["relax"]
    enclose = numba.njit(lambda lo, hi: fresh(0, lo, hi, 0.0, 0.0))
    for lo, hi in np.sort(np.random.default_rng(0).uniform(-6, 6, (300, 2))):
        slope, offset, error = enclose(lo, hi)
        x = np.append(np.linspace(lo, hi, 501), np.clip([-3, 3], lo, hi))
        worst = np.abs(swish.function(x, None) - slope * x - offset).max()
        assert worst - 1e-15 <= error <= worst + 0.01
