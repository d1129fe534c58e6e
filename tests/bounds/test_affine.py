"""Bounds on expressions hold the exact values, and are as tight as the method allows."""

import numpy as np
import pytest

from reach.bounds.affine import FORM_ERROR, FORM_SYMBOLS, Boxes, BoxFunction
from reach.model.expr import Expr, apply, const, var
from reach.model.tape import LANES, MAX_SYMBOLS
from tests.bounds.exact import (
    MP,
    TooLargeError,
    exact_values,
    expression,
    form_holds,
    noise_of,
    points_in,
    random_boxes,
    random_expressions,
)

NAMES = ["x", "y", "z"]


def interval(text, x, y=(0, 0)):
    function = BoxFunction([expression(text)], ["x", "y"], ["x", "y"])
    lower, upper, _ = function(Boxes.of(*np.array([x, y], float).T[:, None]))
    return lower[0, 0], upper[0, 0]


def count_held(random, roots, names, lower, upper, points=3):
    """Asserts that intervals and forms hold the roots at points of each box; returns how many they held."""
    roots, held = [*map(var, names), *roots], 0
    low, high, forms = BoxFunction(roots, names, names, len(roots))(Boxes.of(lower, upper))
    assert np.array_equal(np.isnan(low), np.isnan(high))
    for box in range(len(lower)):
        for point in points_in(random, lower[box], upper[box], points):
            try:
                values = exact_values(roots, dict(zip(names, point, strict=True)))
            except TooLargeError:
                continue
            noise = noise_of(forms[box, : len(names)], point)
            for k in np.flatnonzero(~np.isnan(low[box]))[len(names) :]:
                assert values[k] is not None, "an undefined value has bounds"
                assert low[box, k] <= values[k] <= high[box, k], (roots[k], point)
                assert form_holds(forms[box, k], noise, values[k]), (roots[k], point)
                held += 1
    return held


@pytest.mark.parametrize("decades", [0, 8, 100, 305])
def test_bounds_hold_the_exact_values_of_random_expressions(decades):
    random, held = np.random.default_rng(decades), 0
    for _ in range(50):
        roots = random_expressions(random, NAMES, 14, decades)[1::2]  # The rest share registers.
        held += count_held(random, roots, NAMES, *random_boxes(random, 6, 3, decades), points=2)
    assert held > 1500


@pytest.mark.parametrize(
    "text",
    [
        *("x + y", "x - y", "x * y", "x / y", "0.1 * x + 0.7 * y", "x / 3", "x ** 3", "x ** y", "abs(x - y)"),
        *("min(x, y)", "max(x, y)", "max(x, 0.3)", "x if x < y else -y", "(x + 1e16) - 1e16 + y"),
    ],
)
def test_each_operation_alone_holds_its_exact_values(text):
    random = np.random.default_rng(4)
    assert count_held(random, [expression(text)], NAMES[:2], *random_boxes(random, 150, 2), points=4) > 150


def test_bounds_hold_once_the_symbols_run_out():
    random, x, y = np.random.default_rng(5), var("x"), var("y")
    for _ in range(MAX_SYMBOLS):
        x, y = apply("sin", apply("add", x, y)), apply("mul", const(0.3), apply("mul", x, y))
    assert count_held(random, [x, y], NAMES[:2], *random_boxes(random, 8, 2)) == 48


def test_there_may_be_more_varying_inputs_than_bits_in_a_word():
    names = [f"x{i}" for i in range(130)]
    total = const(0)
    for name in names:
        total = apply("add", total, var(name))
    lower, upper, forms = BoxFunction([total], names, names, 1)(
        Boxes.of(-np.ones((1, 130)), np.ones((1, 130)))
    )
    assert (lower[0, 0], upper[0, 0]) == (-130, 130)
    assert 130 <= np.abs(forms[0, 0, FORM_ERROR:]).sum() < 130.001


def test_a_box_gets_the_same_bounds_whatever_else_is_in_the_batch():
    random = np.random.default_rng(6)
    function = BoxFunction(random_expressions(random, NAMES, 40), NAMES, NAMES, forms=40)
    lower, upper = random_boxes(random, 2 * LANES + 5, 3)
    together = function(Boxes.of(lower, upper))
    for row in range(0, len(lower), 7):
        alone = function(Boxes(lower, upper, np.array([row], np.int32)))
        assert all(np.array_equal(a[0], b[row], equal_nan=True) for a, b in zip(alone, together, strict=True))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("x", (0.1, 0.7)),
        ("-x", (-0.7, -0.1)),
        ("abs(y)", (0, 0.3)),
        ("min(x, 0.3)", (0.1, 0.3)),
        ("max(x, y)", (0.1, 0.7)),
        ("clip(x + y, 0.2, 0.6)", (0.2, 0.6)),
        ("clip(x, -1, 1)", (0.1, 0.7)),
        ("x / 2", (0.05, 0.35)),
        ("4 * x", (0.4, 2.8)),
        ("x if x > 0 else log(y)", (0.1, 0.7)),
        ("x >= 0.1", (1, 1)),
        ("x > 0.7", (0, 0)),
        ("x > 0.1", (0, 1)),
        ("x == 0.7", (0, 1)),
        ("x < 0 and log(y) > 0", (0, 0)),
        ("x > 0 or log(y) > 0", (1, 1)),
    ],
)
def test_exact_operations_do_not_widen(text, expected):
    assert interval(text, (0.1, 0.7), (-0.3, 0.2)) == expected


@pytest.mark.parametrize(
    "undefined", ["1 / x", "y / x", "log(x)", "sqrt(x)", "x ** -2", "x ** 1.5", "x ** y", "tan(2 * x)"]
)
@pytest.mark.parametrize(
    "around",
    [
        *("@", "0 * @", "@ ** 0", "min(@, 0)", "max(0, @)", "clip(@, 0, 1)", "tanh(@)", "cos(@)", "abs(@)"),
        *("@ < 1e300", "not @ < 0", "@ == 1", "1 if @ > 0 else 2", "@ if x > 0 else 0", "@ > 0 or y < 9"),
        *("x > 0 and @ > 0", "1 ** @", "0 / (1 + @ ** 2)"),
    ],
)
def test_what_may_be_undefined_stays_undefined(undefined, around):
    assert np.isnan(interval(around.replace("@", f"({undefined})"), (-1, 1), (1, 2))).all()


def test_an_overflow_never_gives_a_finite_bound_that_is_wrong():
    for text in ("x * x - x * x * 0.5", "exp(x) / exp(x)", "(x * 1e200) * 1e-200 - x", "1 / (x * x)"):
        lo, hi = interval(text, (1e200, 2e200))
        value = 1 if text.startswith("exp") else exact_values([expression(text)], {"x": 1.5e200})[0]
        assert not lo > value and not hi < value


def test_the_same_value_cancels_and_two_disturbances_do_not():
    assert max(map(abs, interval("sin(x) + x - sin(x) - x", (0, 1)))) < 1e-14
    d, e = (Expr("range", (const(-1), const(1)), name) for name in "de")
    anywhere = apply("hull", const(-1), const(1))
    roots = [apply("sub", d, d), apply("sub", d, e), apply("mul", d, e), apply("sub", anywhere, anywhere)]
    lower, upper, _ = BoxFunction(roots, [])(Boxes.of(np.empty((1, 0))))
    assert -1e-14 < lower[0, 0] <= 0 <= upper[0, 0] < 1e-14
    assert lower[0, 1:].tolist() == [-2, -1, -2]


def test_a_unit_is_the_symbol_of_its_input():
    root = apply("sub", var("y"), apply("mul", const(2), apply("unit", var("y"))))
    lower, upper, _ = BoxFunction([root], NAMES, NAMES)(Boxes.of([[0, 1, 0]], [[1, 5, 1]]))
    assert 3 - 1e-13 < lower[0, 0] <= 3 <= upper[0, 0] < 3 + 1e-13


@pytest.mark.parametrize(
    "text", ["x * (1 - x) + y", "x / (x + y)", "sin(x * y) - exp(x - y)", "x ** 3 - x * y"]
)
def test_the_excess_over_the_true_range_falls_with_the_square_of_the_width(text):
    for radius in (1e-2, 1e-3, 1e-4):
        x, y = (0.3 - radius, 0.3 + radius), (0.8 - radius, 0.8 + radius)
        corners = [exact_values([expression(text)], {"x": a, "y": b})[0] for a in x for b in y]
        lo, hi = interval(text, x, y)
        assert 0 <= (MP.mpf(hi) - lo) - (max(corners) - min(corners)) < 10 * radius**2


def test_a_clip_that_is_not_met_keeps_the_form():
    function = BoxFunction([expression("clip(x + y, -5, 5)")], NAMES[:2], NAMES[:2], forms=1)
    form = function(Boxes.of([[0, 0]], [[1, 2]])).forms[0, 0]
    assert form[FORM_SYMBOLS:].tolist() == [0.5, 1, 0, 0] and form[FORM_ERROR] < 1e-13


def test_boxes_of_the_wrong_width_are_refused():
    with pytest.raises(ValueError, match="3 variables"):
        BoxFunction([var("x")], NAMES)(Boxes.of(np.zeros((1, 2))))
