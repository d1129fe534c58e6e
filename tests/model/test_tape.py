"""Tapes, run on points, against exact evaluation of the expressions that they were recorded from."""

import numpy as np
import pytest

from reach.bounds.affine import Boxes, BoxFunction
from reach.model.expr import Expr, apply, const, var
from reach.model.points import PointFunction
from reach.model.tape import DEST, LANES, MAX_SYMBOLS, SYMBOL, A, B, C, record
from tests.bounds.exact import TooLargeError, exact_values, expression, random_expressions

NAMES = ["x", "y", "z"]


def test_a_tape_computes_random_expressions():
    random, compared = np.random.default_rng(20), 0
    for _ in range(80):
        roots = random_expressions(random, NAMES, 16)[1::2]
        points = random.normal(size=(3, 3))
        lower, upper, _ = BoxFunction(roots, NAMES)(Boxes.of(points))
        # Where rounding decides a comparison or is magnified, plain floats owe nothing.
        steady = upper - lower < 1e-10
        for point, row, wanted in zip(points, PointFunction(roots, NAMES)(points), steady, strict=True):
            try:
                exact = exact_values(roots, dict(zip(NAMES, point, strict=True)))
            except TooLargeError:
                continue
            assert row[wanted] == pytest.approx([float(exact[k]) for k in np.flatnonzero(wanted)], abs=1e-9)
            compared += wanted.sum()
    assert compared > 1200


@pytest.mark.parametrize("count", [0, 1, LANES, 2 * LANES + 3])
def test_compiled_evaluation_equals_numpy(count):
    x, y = np.random.default_rng(count).normal(size=(2, count, 1))
    function = PointFunction(
        [expression("clip(x * y - 0.1 / y, -1, 2) if x < y else -abs(x) ** 2")], ["x", "y"]
    )
    assert np.array_equal(function(x, y), np.where(x < y, np.clip(x * y - 0.1 / y, -1, 2), -(x * x)))


@pytest.mark.parametrize(
    "text",
    [
        *(
            "1 / y",
            "y ** -1",
            "y ** -1.5",
            "log(y)",
            "log(x)",
            "sqrt(x)",
            "x ** 1.5",
            "log(x) ** 0",
            "1 ** log(x)",
        ),
        *("min(0, log(x))", "max(log(x), 0)", "log(x) < 0", "1 if log(x) > 0 else 2", "x < 0 and log(x) > 0"),
    ],
)
def test_an_undefined_value_is_nan(text):
    assert np.isnan(PointFunction([expression(text)], ["x", "y"])(np.array([[-1.0, 0.0]])))


@pytest.mark.parametrize(
    "text", ["1 if x < 0 else log(x)", "x < 0 or log(x) > 0", "not (x > 0 and 1 / y > 0)"]
)
def test_what_is_not_read_may_be_undefined(text):
    assert PointFunction([expression(text)], ["x", "y"])(np.array([[-1.0, 0.0]])) == 1


def test_a_table_has_no_entry_outside_its_range():
    table = PointFunction([Expr("table", (var("k"),), (5.0, 7.0))], ["k"])
    values = table(np.array([[0], [1], [2], [-1], [0.5], [np.nan]]))[:, 0]
    assert values[:2].tolist() == [5, 7] and np.isnan(values[2:]).all()


def test_registers_are_reused_but_never_written_while_they_are_read():
    tape = record(random_expressions(np.random.default_rng(21), NAMES, 300)[-20:], NAMES, NAMES)
    assert tape.registers < len(tape.code) / 2
    assert (tape.code[:, [A, B, C]] != tape.code[:, [DEST]]).all()


def test_no_two_operations_share_a_symbol_and_linear_ones_need_none():
    x = var("x")
    assert (
        record([apply("sub", apply("mul", const(3), x), apply("div", x, const(7)))], ["x"], ["x"]).symbols
        == 1
    )
    for _ in range(2 * MAX_SYMBOLS):
        x = apply("sin", x)
    symbols = record([x], ["x"], ["x"]).code[:, SYMBOL]
    assert symbols[symbols >= 0].tolist() == list(range(MAX_SYMBOLS))
