"""The C library's accuracy, and the ranges and lines of the elementary functions, against mpmath."""

import itertools
import math

import mpmath
import numba
import numpy as np
import pytest

from partition.vectors import WIDTH, load, store
from reach.bounds.affine import FORM_ERROR, FORM_SYMBOLS, Boxes, BoxFunction
from reach.bounds.elementary import LIBM, _by_series
from reach.model.expr import apply, const, var
from reach.model.points import PointFunction
from tests.bounds.exact import (
    MP,
    SMOOTH,
    boxes_around_the_origin,
    exact_values,
    expression,
    form_holds,
    noise_of,
)

FUNCTIONS = [f"{name}(x)" for name in SMOOTH] + ["x ** 2", "x ** -1", "x ** 1.7", "abs(x)"]


def bounds(text, lower, upper):
    function = BoxFunction([var("x"), expression(text)], ["x"], ["x"], forms=2)
    return function(Boxes.of(np.reshape(lower, (-1, 1)), np.reshape(upper, (-1, 1))))


@pytest.mark.parametrize("name", [*SMOOTH, "pow"])
def test_the_c_library_is_within_half_its_allowance(name):
    random = np.random.default_rng(2)
    quarter_turns = np.arange(1, 400) * (math.pi / 2)  # Where the reduction of the argument cancels most.
    hardest = 6381956970095103 * 2.0**797
    x = np.concatenate([
        random.normal(size=800) * 3, random.uniform(-700, 700, 400), 10 ** random.uniform(-300, 300, 400),
        1 + random.normal(size=200) * 1e-9, quarter_turns, [hardest],
    ])  # fmt: skip
    x = np.abs(x) if name in ("log", "sqrt", "pow") else x
    x = x[np.abs(x) < 700] if name in ("exp", "tanh", "sinh", "cosh") else x
    x = np.where(np.abs(x) > 1, 1 / x, x) if name in ("asin", "acos") else x
    y = random.uniform(-1, 1, len(x)) * np.minimum(600 / np.abs(np.log(np.abs(x))), 1e6)
    function = PointFunction([expression("x ** y" if name == "pow" else f"{name}(x)")], ["x", "y"])
    with mpmath.workprec(120):
        for a, b, got in zip(x, y, function(np.column_stack([x, y]))[:, 0], strict=True):
            exact = mpmath.power(a, b) if name == "pow" else getattr(mpmath, name)(a)
            assert abs(got - exact) <= abs(exact) * LIBM / 2, (a, b)


@numba.njit
def by_series(x, shift):
    out = np.empty_like(x)
    for i in range(0, len(x), WIDTH):
        store(out, i, _by_series(load(x, i), shift))
    return out


@pytest.mark.parametrize(("name", "shift"), [("sin", 0.0), ("cos", 0.5)])
def test_the_series_is_within_its_proven_error_or_declines(name, shift):
    random = np.random.default_rng(5)
    quarters = np.concatenate([np.arange(-100, 100), np.round(10 ** random.uniform(2, 9, 600))])
    zeros = np.array([float(int(k) * MP.pi / 2) for k in quarters])
    # Floats that lie far nearer to a multiple of pi / 2 than their spacing suggests.
    hardest = [45.553093477052, 91.106186954104, 642615.9188844458, 14461176.67027838, 28922353.34055676]
    easy = np.concatenate([random.uniform(-20, 20, 2000), 10 ** random.uniform(-323, 9, 800), [0.0] * 3])
    x = np.concatenate([
        easy, zeros, *(zeros * (1 + scale * random.normal(size=800)) for scale in (4e-15, 1e-9)),
        hardest, random.uniform(1e15, 3e15, 800), 10 ** random.uniform(9, 300, 400),
        [np.inf, -np.inf, np.nan] * 8,
    ])  # fmt: skip
    assert len(x) % WIDTH == 0
    found = by_series(x, shift)
    assert not np.isnan(found[: len(easy)]).any() and np.isnan(found[-24:]).all()
    with mpmath.workprec(120):
        for a, got in zip(x[found == found], found[found == found], strict=True):
            exact = getattr(mpmath, name)(a)
            assert abs(got - exact) <= abs(exact) * 7 * 2.0**-53 * (a != 0), a


@pytest.mark.parametrize("text", FUNCTIONS)
def test_the_range_and_the_line_hold_the_function_at_every_scale(text):
    random, root = np.random.default_rng(3), expression(text)
    sizes = np.concatenate([10.0 ** np.arange(-320, 305, 8), random.uniform(0, 8, 60)])
    if text.startswith(("asin", "acos")):
        sizes = np.concatenate([sizes[sizes < 1.5], random.random(60), 1 - 2.0 ** -np.arange(3, 55, 3)])
    if text.startswith(("exp", "tanh", "sinh", "cosh")):
        sizes = np.append(sizes[sizes < 1e4], [700, 720])
    lower = np.concatenate([sizes, -sizes])
    upper = lower + np.abs(lower) * random.choice([0, 1e-15, 1e-6, 0.1, 0.5, 0.9, 3], len(lower))
    low, high, forms = bounds(text, lower, upper)
    defined = np.flatnonzero(~np.isnan(low[:, 1]))
    assert len(defined) > len(lower) / 3
    for k in defined:
        for x in (lower[k], lower[k] + (upper[k] - lower[k]) / 2, upper[k]):
            (value,) = exact_values([root], {"x": x})
            assert low[k, 1] <= value <= high[k, 1], (lower[k], upper[k])
            assert form_holds(forms[k, 1], noise_of(forms[k, :1], [x]), value), (lower[k], upper[k])


def test_a_bend_counts_where_the_square_of_the_width_underflows():
    forms = bounds("sqrt(x)", 1e-200, 4e-200).forms[0]
    assert form_holds(forms[1], noise_of(forms[:1], [2.25e-200]), MP.sqrt(2.25e-200))


@pytest.mark.parametrize(("name", "shift"), [("cos", 0), ("sin", 0.5)])
@pytest.mark.parametrize("k", [-1001, -4, -1, 0, 1, 2, 7, 10**6, 10**9 + 1, 10**14])
def test_an_extremum_inside_the_interval_is_found(name, shift, k):
    place = float((k + MP.mpf(shift)) * MP.pi)
    for width in np.array([0, 1e-3, 1]) + 2 * math.ulp(place):
        low, high, _ = bounds(f"{name}(x)", place - width, place + width)
        assert low[0, 1] == -1 if k % 2 else high[0, 1] == 1


@pytest.mark.parametrize("k", [-3, 0, 1, 12, 10**9])
def test_the_tangent_is_undefined_between_the_two_floats_around_a_pole(k):
    pole = (k + MP.mpf(0.5)) * MP.pi
    near = float(pole)
    ends = sorted([near, math.nextafter(near, math.inf if near < pole else -math.inf)])
    assert np.isnan(bounds("tan(x)", *ends).lower[0, 1])


@pytest.mark.parametrize("text", FUNCTIONS[:-2])
def test_the_error_of_the_line_falls_with_the_square_of_the_width(text):
    widths = np.array([1e-2, 1e-3, 1e-4])
    forms = bounds(text, 0.7 - widths, 0.7 + widths).forms[:, 1]
    error = forms[:, FORM_ERROR] + np.abs(forms[:, FORM_SYMBOLS + 1 :]).sum(axis=1)
    below, middle, above = (exact_values([expression(text)], {"x": 0.7 + k * 1e-4})[0] for k in (-1, 0, 1))
    best = float(abs(below - 2 * middle + above)) / 1e-8 * widths**2 / 4
    assert (0.95 * best < error).all() and (error < 1.1 * best).all()


def test_the_angle_holds_on_boxes_at_the_origin_and_across_the_cut():
    root = expression("atan2(y, x)")
    function = BoxFunction([var("x"), var("y"), root], ["x", "y"], ["x", "y"], forms=3)
    lower, upper = boxes_around_the_origin()
    low, high, forms = function(Boxes.of(lower, upper))
    for k, sides in enumerate(np.stack([lower, upper], axis=2)):
        values = []
        for point in itertools.product(*({a, b, (a + b) / 2, min(max(0.0, a), b)} for a, b in sides)):
            with mpmath.workprec(200):
                values.append(MP.mpf(mpmath.atan2(point[1], point[0])))
            assert low[k, 2] <= values[-1] <= high[k, 2], sides
            assert form_holds(forms[k, 2], noise_of(forms[k, :2], point), values[-1]), sides
        jumps = sides[0, 0] < 0 and sides[1, 0] < 0 <= sides[1, 1]
        assert jumps or high[k, 2] - low[k, 2] <= max(values) - min(values) + 1e-13, sides


@pytest.mark.parametrize(
    ("op", "lower", "upper", "expected"),
    [
        ("floor", -0.5, 2.0, [-1, 2]),
        ("floor", 3.0, 3.999, [3, 3]),
        ("floor", -1e300, -5e-324, [-1e300, -1]),
        ("sign", 0.0, 0.0, [-1, 1]),
        ("sign", 0.0, 1.0, [-1, 1]),
        ("sign", 5e-324, 1.0, [1, 1]),
        ("sign", -2.0, -1.0, [-1, -1]),
    ],
)
def test_floor_is_exact_and_a_sliding_sign_is_anything_at_zero(op, lower, upper, expected):
    function = BoxFunction(
        [apply(op, var("x")), apply(op, apply("log", apply("mul", var("x"), const(0))))], ["x"], ["x"]
    )
    low, high, _ = function(Boxes.of(np.array([[lower]]), np.array([[upper]])))
    assert [low[0, 0], high[0, 0]] == expected and not low[0, 1] <= high[0, 1]
