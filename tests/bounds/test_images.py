"""Strips and wrapped images hold the exact next states."""

from fractions import Fraction

import numpy as np
import pytest

from reach.bounds.affine import Boxes, BoxFunction
from reach.bounds.images import wrap
from reach.model.expr import apply, const, var
from tests.bounds.exact import (
    MP,
    TooLargeError,
    exact_values,
    expression,
    points_in,
    random_boxes,
    random_expressions,
)
from tests.bounds.forms import images_of


def holds(images, n, point):
    in_box = all(a <= x <= b for a, x, b in zip(images.lower[n], point, images.upper[n], strict=True))
    return in_box and all(
        low <= point[i] * a + point[j] * b <= high
        for (i, j), (a, b, low, high) in zip(images.strip_axes[n], images.strips[n].tolist(), strict=True)
        if a or b
    )


def images(roots, names, lower, upper):
    return BoxFunction(roots, names, names, len(roots)).images(Boxes.of(lower, upper))[0]


def mixed(random, terms):
    total = const(random.normal())
    for term in terms:
        total = apply("add", total, apply("mul", const(random.normal()), term))
    return total


@pytest.mark.parametrize(("dims", "decades"), [(1, 0), (2, 0), (2, 6), (2, 100), (3, 0), (5, 0)])
def test_an_image_holds_every_exact_next_state(dims, decades):
    random, names, strips = np.random.default_rng(dims + decades), [f"x{i}" for i in range(dims)], 0
    for turn in range(20):
        terms = [*map(var, names), *random_expressions(random, names, 3 * (turn % 2))]
        roots = [mixed(random, terms) for _ in names]
        lower, upper = random_boxes(random, 8, dims, decades)
        found = images(roots, names, lower, upper)
        for n in np.flatnonzero(~np.isnan(found.lower).any(axis=1)):
            strips += found.strips[n].any()
            for point in points_in(random, lower[n], upper[n], 4):
                try:
                    assert holds(found, n, exact_values(roots, dict(zip(names, point, strict=True))))
                except TooLargeError:
                    continue
    assert strips > 40 or dims == 1


@pytest.mark.parametrize("dims", [2, 3, 5])
def test_images_from_bounds_are_those_from_the_registers(dims):
    random, names = np.random.default_rng(dims), [f"x{i}" for i in range(dims)]
    roots = [mixed(random, [*map(var, names), apply("sin", var(name))]) for name in names]
    function, boxes = (
        BoxFunction([*roots, var("x0")], names, names, dims),
        Boxes.of(*random_boxes(random, 150, dims)),
    )
    (direct, others), later = function.images(boxes), images_of(function(boxes))
    assert np.array_equal(others.lower[:, 0], boxes.lower[:, 0]) and direct.strips[:, -1].any()
    assert all(map(np.array_equal, direct[:3], later))
    np.testing.assert_allclose(direct.strips, later.strips, rtol=1e-12)


def test_a_full_image_keeps_the_strips_that_cut_the_most():
    """Five axes make ten planes. The last four axes move together, and the first only loosely with them."""
    names = ["t", "s"]
    roots = [apply("add", var("t"), apply("box", var("s"))), *[var("t")] * 4]
    found = images(roots, names, [[0, 0]], [[1, 1]])
    assert sorted(found.strip_axes[0].tolist()) == [[1, 2], [1, 3], [1, 4], [2, 3], [2, 4], [3, 4]]


@pytest.mark.parametrize("centre", [100, 0])
def test_a_strip_allows_for_its_own_rounding(centre):
    """The forms are exact here, so their error terms hide nothing. Their generators are all but parallel."""
    random = np.random.default_rng(7)
    bounds = BoxFunction([var("x")] * 2, ["x", "y"], ["x", "y"], 2)(Boxes.of(np.zeros((200, 2))))
    bounds.forms[:] = random.normal(size=(200, 2, 4)) * [centre, 0, 1, 0]
    bounds.forms[:, :, 3] = 0.3 * bounds.forms[:, :, 2]
    bounds.lower[:], bounds.upper[:] = -1e4, 1e4
    found = images_of(bounds)
    for n, forms in enumerate(bounds.forms):
        assert found.strips[n].any()
        assert holds(found, n, [MP.mpf(middle) + first + second for middle, _, first, second in forms])


def test_the_image_of_a_linear_map_is_its_parallelogram():
    roots = [expression("x + 0.5 * y"), expression("y - 0.25 * x")]
    x, y = images(roots, ["x", "y"], [[0, 0]], [[1, 1]]).polygon(0).T
    assert 0.5 * abs(x @ np.roll(y, 1) - y @ np.roll(x, 1)) == pytest.approx(1.125, rel=1e-12)


@pytest.mark.parametrize(("start", "stop"), [(-np.pi, np.pi), (0, 1), (0.1, 0.4), (1000.1, 1000.7)])
@pytest.mark.parametrize("far", [1, 30, 1e5, 1e9])
def test_wrapped_images_hold_every_wrapped_state(start, stop, far):
    random, period = np.random.default_rng(8), MP.mpf(stop) - start
    roots = [expression("x + 0.125 * y"), expression("y - x")]
    lower = np.column_stack([start + random.normal(size=60) * far * float(period), np.zeros(60)])
    lower[:10, 0] = [float(start + k * period) for k in range(-4, 6)]
    upper = lower + random.choice([0, 1e-12, 0.1, 0.8, 2], (60, 1)) * float(period)
    wrapped, source = wrap(images(roots, ["x", "y"], lower, upper), 0, start, stop)
    assert (wrapped.lower[:, 0] >= start).all() and (wrapped.upper[:, 0] <= stop).all()
    assert (np.diff(source) >= 0).all()
    for n in range(60):
        for x, y in points_in(random, lower[n], upper[n], 5):
            angle, other = exact_values(roots, {"x": x, "y": y})
            point = [angle - MP.floor((angle - start) / period) * period, other]
            assert any(holds(wrapped, k, point) for k in np.flatnonzero(source == n)), (x, y)


def test_wrapping_cuts_an_image_in_two_and_adds_next_to_nothing():
    wrapped, source = wrap(images([var("x")], ["x"], [[0.25], [0.875]], [[0.5], [1.25]]), 0, 0.0, 1.0)
    assert source.tolist() == [0, 1, 1]
    assert wrapped.lower[:, 0].tolist() == [0.25, 0.875, 0]
    assert 0 <= Fraction(wrapped.upper[2, 0]) - Fraction(1, 4) < 1e-14


def test_wrapping_keeps_an_undefined_image():
    wrapped, source = wrap(images([expression("log(x)")], ["x"], [[-1], [9]], [[1], [10]]), 0, 0.0, 1.0)
    assert source[0] == 0 and np.isnan(wrapped.lower[0, 0])
