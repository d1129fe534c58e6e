"""Directed rounding against fractions."""

import math
import operator
from fractions import Fraction

import numba
import numpy as np
import pytest

from reach.bounds import rounding as r


@numba.njit(error_model="numpy")
def directed(a, b):
    return (
        (r.add_down(a, b), r.add_up(a, b)),
        (r.mul_down(a, b), r.mul_up(a, b)),
        (r.div_down(a, b), r.div_up(a, b)),
        r.sqrt_bounds(abs(a)),
        (r.down(a), r.up(a)),
        r.middle_radius(r.least(a, b), r.greatest(a, b)),
    )


@pytest.fixture(scope="module")
def pairs():
    """Floats of every size, with their neighbours, small whole numbers, and the ends of the format."""
    random = np.random.default_rng(1)
    edges = [0.0, 5e-324, 2.0**-1022, 2.0**-960, 2.0**-537, 0.1, 1.0, 3.0, 2.0**53, 1.7976931348623157e308]
    edges += [-x for x in edges]
    wild = np.ldexp(random.uniform(-1, 1, (2000, 2)), random.integers(-1074, 1024, (2000, 2)))
    near = np.column_stack([wild[:, 0], wild[:, 0] * random.uniform(-1, 1, 2000)])
    plain = np.vstack([random.normal(size=(1000, 2)), random.integers(-50, 50, (500, 2)) / 8])
    return [(a, b) for a in edges for b in edges] + np.vstack([wild, near, plain]).tolist()


@pytest.mark.parametrize(("row", "operation"), [(0, operator.add), (1, operator.mul), (2, operator.truediv)])
def test_an_operation_gives_the_floats_on_each_side_of_the_exact_result(pairs, row, operation):
    for a, b in pairs:
        if operation is operator.truediv and b == 0:
            continue
        lo, hi = directed(a, b)[row]
        exact = operation(Fraction(a), Fraction(b))
        assert not lo > exact and not hi < exact, (a, b)
        if 1e-280 < abs(exact) < 1e300 and 1e-280 < abs(a) < 1e300:
            assert hi == (lo if Fraction(float(exact)) == exact else math.nextafter(lo, math.inf)), (a, b)


def test_square_roots(pairs):
    for a, b in pairs:
        lo, hi = directed(a, b)[3]
        assert Fraction(lo) ** 2 <= abs(a) <= Fraction(hi) ** 2
    assert directed(6.25, 0.0)[3] == (2.5, 2.5)


def test_a_step_always_moves(pairs):
    for a, b in pairs:
        lo, hi = directed(a, b)[4]
        assert lo < a < hi


def test_a_middle_and_radius_hold_their_interval(pairs):
    for a, b in pairs:
        middle, radius = directed(a, b)[5]
        if abs(a - b) < 1e308:
            assert abs(Fraction(a) - Fraction(middle)) <= radius >= abs(Fraction(b) - Fraction(middle))
            assert (radius == 0) == (a == b)


@pytest.mark.parametrize("other", [0.0, 1.0, -math.inf])
def test_nan_passes_through(other):
    assert np.isnan(directed(math.nan, other)).all()
    assert np.isnan(np.array(directed(other, math.nan))[[0, 1, 2, 5]]).all()
