"""Each activation lies within its line's error, and that error is near the least possible."""

import math

import numba
import numpy as np
import pytest

from reach.bounds.activations import relax
from reach.bounds.elementary import LIBM
from reach.bounds.rounding import TINY
from reach.checker.arithmetic.activations import strip
from reach.model import dense
from reach.networks import activations
from tests.bounds.exact import FORMULAS, MP, exact_activation, random_boxes

ACTIVATIONS = list(activations.ACTIVATIONS)


@numba.njit
def _relax(code, lo, hi, first, second):
    return relax(code, lo, hi, first, second)


@numba.njit
def _value(code, x, first):
    return dense.activate(code, x, (first, 0.0))


def line(name, lo, hi, first=0.0, second=0.0):
    return _relax(ACTIVATIONS.index(name), float(lo), float(hi), float(first), float(second))


@pytest.mark.parametrize("name", activations.ACTIVATIONS)
@pytest.mark.parametrize("decades", [1, 12, 300])
def test_the_line_holds_the_activation(name, decades):
    random = np.random.default_rng(decades)
    for lo, hi in np.hstack(random_boxes(random, 80, 1, decades)).tolist():
        first, second = np.sort(random.normal(size=2)) * (abs(lo) if name == "clip" else 1)
        first, second = (abs(first), 0) if name == "rsqrt" else (first, second)
        if name == "mixed":
            first, second = float(random.choice(activations.MIXABLE)), abs(second)
        slope, offset, error = line(name, lo, hi, first, second)
        if error == math.inf and (hi > 700 or lo < -1e150) and name in ("exp", "square", "mixed"):
            continue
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


@pytest.mark.parametrize("name", [each.name for each in activations.BY_CODE if each.point])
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
        assert np.isnan(line(name, lo, hi, 3, 4)).all()


def test_an_activation_with_no_rule_is_not_the_identity():
    assert np.isnan(_relax(len(ACTIVATIONS), 0.0, 1.0, 0.0, 0.0)).all()


@pytest.mark.parametrize("name", FORMULAS)
def test_a_formula_is_as_accurate_as_the_bounds_assume(name):
    random = np.random.default_rng(4)
    points = random.uniform(-1, 1, 300) * 10 ** random.uniform(-6, 2.8, 300)
    in_arrays = activations.ACTIVATIONS[name].function(points, np.full((2, 300), 0.3))
    for x, other in zip(points.tolist(), in_arrays.tolist(), strict=True):
        exact, value = exact_activation(name, x, 0.3), _value(ACTIVATIONS.index(name), x, 0.3)
        assert max(abs(value - exact), abs(other - exact)) <= activations.FORMULA_ERROR / 4 * (1 + abs(exact))


@pytest.mark.parametrize("name", FORMULAS)
def test_a_formula_keeps_its_curvature_between_its_turns(name):
    x, turn = -12.0, activations.ACTIVATIONS[name].turn
    while x < 12:
        stop = min(float(turn(x, 0.3, activations.ON_ARRAYS)), 12.0)
        signs = set()
        for middle in map(MP.mpf, [x + 1e-12, *np.linspace(x, stop, 30)[1:-1], stop - 1e-12]):
            a, b, c = (exact_activation(name, middle + k * MP.mpf(2) ** -45, 0.3) for k in (-1, 0, 1))
            signs.add(MP.sign(MP.chop(a - 2 * b + c, 1e-80)))
        assert not {-1, 1} <= signs, (x, stop)
        x = stop


@pytest.mark.parametrize("enclose", ["engine", "checker"])
@pytest.mark.parametrize("name", FORMULAS)
def test_a_formulas_line_holds_everywhere_and_is_near_the_best(name, enclose):
    random = np.random.default_rng(5)
    for centre, radius in zip(random.uniform(-4, 4, 150), 10 ** random.uniform(-3, 1, 150), strict=True):
        x = np.linspace(centre - radius, centre + radius, 1001)
        y = activations.ACTIVATIONS[name].function(x, np.full((2, 1001), 0.3))
        slope, offset, error = line(name, x[0], x[-1], 0.3)
        if enclose == "checker":
            with np.errstate(all="ignore"):
                slope, below, above = strip(name, x[:1], x[-1:], 0.3)
            offset, error = (above + below) / 2, (above - below) / 2
        assert np.abs(y - slope * x - offset).max() <= error
        if radius < 1.5:
            slopes = np.linspace(np.diff(y).min(), np.diff(y).max(), 101) / (x[1] - x[0])
            assert error <= 2 * np.ptp(y - slopes[:, None] * x, axis=1).min() / 2 + 1e-11


@pytest.mark.parametrize("name", FORMULAS)
@pytest.mark.parametrize("decades", [1, 12, 300])
def test_the_checkers_strip_holds_the_activation(name, decades):
    lo, hi = (ends.ravel() for ends in random_boxes(np.random.default_rng(decades), 40, 1, decades))
    with np.errstate(all="ignore"):
        found = np.column_stack([lo, hi, *strip(name, lo, hi, 0.3)])
    finite = found[np.isfinite(found).all(axis=1)]
    assert len(finite) >= 20
    for low, high, slope, below, above in finite.tolist():
        for x in map(MP.mpf, np.clip([*np.linspace(low, high, 7), 0, 0.3], low, high)):
            assert below <= exact_activation(name, x, 0.3) - slope * x <= above, (low, high)


@pytest.mark.parametrize("below", [0, 2.0**-48, 1e-12, 1e-6, 1])
@pytest.mark.parametrize("above", [0, 2.0**-48, 2.0**-47, 1e-12, 1e-6, 1])
def test_a_line_holds_both_sides_of_the_jump_in_pytorchs_softplus(below, above):
    lo, hi = 20.0 - below, 20.0 + above
    slope, offset, error = line("softplus20", lo, hi)
    with np.errstate(all="ignore"):
        tilt, least, most = (x.item() for x in strip("softplus20", np.array([lo]), np.array([hi]), 0.0))
    for x in [MP.mpf(lo), MP.mpf(20), 20 + MP.mpf(above) / 2**60, MP.mpf(hi)]:
        y = exact_activation("softplus20", x)
        assert abs(y - slope * x - offset) <= error and least <= y - tilt * x <= most
