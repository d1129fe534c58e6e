"""The shortcuts in the tape: each line holds by itself, and no lane's result depends on its neighbours."""

from fractions import Fraction
from itertools import product as corners_of

import numba
import numpy as np
import pytest

from reach.bounds import instructions as ins
from reach.bounds.affine import FORM_ERROR, FORM_SYMBOLS, Boxes, BoxFunction
from reach.bounds.schedule import FORM, INTERVAL, NARROWED, NEED, schedule
from reach.model.expr import apply, const, var
from reach.model.tape import LANES, OP, OPCODES, record
from tests.bounds.exact import expression, random_boxes, random_expressions
from tests.bounds.test_affine import count_held

NAMES = ["x", "y"]
ODD = [0.0, -0.0, 1.0, -1.0, 0.5, 5e-324, 1e-200, 1e200, 1.7e308, -1.7e308, np.inf, -np.inf, np.nan]


@numba.njit
def lines(a, b):
    """The lines of a * b, a / b and max(a, b)."""
    out, line = np.empty(2 * LANES), np.empty((3, 4 * LANES))
    ins.product(out, a, b, line[0])
    ins.quotient(out, a, b, line[1])
    ins.extremum(out, a, b, a, len(a) < 0, len(a) > 0, line[2])
    return line.reshape(3, 4, LANES)


@pytest.mark.parametrize("decades", [0, 3, 20])
def test_a_line_allows_for_the_rounding_of_its_own_distances(decades):
    """Inside a tape, the spare rounding of `combine` would hide an error here."""
    random = np.random.default_rng(decades)
    for _ in range(12):
        a, b = np.sort(
            random.normal(size=(2, 2, LANES)) * 10 ** random.uniform(-decades, decades, (2, 2, LANES)), 1
        )
        for i, (times, over, larger) in enumerate(lines(a.ravel(), b.ravel()).transpose(2, 0, 1)):
            for x, y in corners_of(map(Fraction, a[:, i]), map(Fraction, b[:, i])):
                alpha, beta, _, delta = map(Fraction, times)
                assert abs(x * y - alpha * x - beta * y + alpha * beta) <= delta
                alpha, beta, gamma, delta = map(Fraction, larger)
                assert abs(max(x, y) - alpha * x - beta * y - gamma) <= delta
                if b[0, i] * b[1, i] > 0:
                    middle, q = Fraction(b[0, i] + 0.5 * (b[1, i] - b[0, i])), Fraction(over[2])
                    assert abs(x / y - q - (x - q * y) / middle) <= Fraction(over[3])


def odd_boxes(random, count):
    """Ordinary boxes and points, among ends that are huge, tiny, infinite or undefined."""
    lower, upper = random_boxes(random, count, 2)
    ends = np.sort(random.choice(ODD, (2, count, 2)), axis=0)
    odd, flat = random.random((2, count, 2)) < 0.3
    lower, upper = np.where(odd, ends[0], lower), np.where(odd, ends[1], upper)
    return lower, np.where(flat, lower, upper)


SHORTCUTS = [
    *(
        "clip(x + y, -0.5, 0.5) - x",
        "max(x, y) - y",
        "min(x, y) - x",
        "min(x - x + 1, y) * y",
        "x * y - 3 * x",
    ),
    *("max(x, -1.7e308) - x", "max(x + y, x) - min(0, y)", "sin(x) + cos(x * y)", "exp(x) - tanh(x) / y"),
    *("(x if x < y else log(y)) + x", "max(x, 0) * (x * y) + x", "abs(x) - sqrt(x)"),
]


@pytest.mark.parametrize("seed", range(6))
def test_a_box_gets_the_same_bounds_in_a_mixed_block_as_in_one_of_its_own(seed):
    random = np.random.default_rng(seed)
    roots = random_expressions(random, NAMES, 30) if seed else [*map(expression, SHORTCUTS)]
    lower, upper = odd_boxes(random, 8 * LANES + 3)
    function, pair = BoxFunction(roots, NAMES, NAMES, len(roots)), BoxFunction(roots[-3:], NAMES, NAMES, 3)

    def results(boxes):
        return *function(boxes), *pair.images(boxes)[0]

    together = results(Boxes.of(lower, upper))
    for row in range(len(lower)):
        alone = results(Boxes(lower, upper, np.array([row], np.int32)))
        for part, whole in zip(alone, together, strict=True):
            assert np.array_equal(part[0], whole[row], equal_nan=True), (lower[row], upper[row])


@pytest.mark.parametrize("text", SHORTCUTS)
def test_mixed_blocks_hold_the_exact_values(text):
    random = np.random.default_rng(9)
    lower, upper = odd_boxes(random, 400)
    with np.errstate(all="ignore"):
        finite = np.isfinite(upper - lower).all(axis=1)
    assert count_held(random, [expression(text)], NAMES, lower[finite], upper[finite], points=2) > 60


def test_a_clip_that_is_not_met_changes_nothing_even_beside_one_that_is():
    roots = [expression("x + 0.1 * y"), expression("clip(x + 0.1 * y, -5, 5)")]
    lower, upper, forms = BoxFunction(roots, NAMES, NAMES, 2)(Boxes.of([[0, 0], [4, 0]], [[1, 2], [6, 2]]))
    assert (lower[0, 0], upper[0, 0]) == (lower[0, 1], upper[0, 1])
    assert np.array_equal(forms[0, 0], forms[0, 1])
    assert upper[1, 1] == 5 and forms[1, 1, FORM_SYMBOLS + 2 :].any()


@pytest.mark.parametrize(
    ("text", "lower", "upper"),
    [("x * 1e300 + y", 1e10, 1e10), ("x", 0, np.inf), ("x if y < 0.5 else -x", 0, 1e308)],
)
def test_a_form_that_overflows_claims_nothing(text, lower, upper):
    forms = BoxFunction([expression(text)], NAMES, NAMES, 1)(Boxes.of([[lower, 0]], [[upper, 1]])).forms
    assert np.isnan(forms).all()


def test_forms_are_made_only_where_they_can_matter():
    def needs(text, forms):
        code = schedule(record([expression(text)], NAMES, NAMES), forms).code
        return {list(OPCODES)[row[OP]].upper(): row[NEED] for row in code}

    assert set(needs("x * x + y < 3", 0).values()) == {INTERVAL}
    assert needs("exp(sin(x) + x)", 0) == {"INPUT": FORM, "SIN": FORM, "ADD": NARROWED, "EXP": INTERVAL}
    assert needs("exp(x + y)", 1) == {"INPUT": FORM, "ADD": FORM, "EXP": FORM}


def test_constants_hold_in_every_block_however_many_there_are():
    total = var("x")
    for k in range(1, 60):
        total = apply("add", apply("mul", apply("sub", const(k), const(0.25)), var("y")), total)
    x, y = np.arange(2.0 * (3 * LANES + 1)).reshape(2, -1)
    lower, upper, forms = BoxFunction([total], NAMES, NAMES, 1)(Boxes.of(np.column_stack([x, y])))
    expected = x + (59 * 30 - 59 / 4) * y
    assert np.array_equal(lower[:, 0], expected) and np.array_equal(upper[:, 0], expected)
    assert (np.abs(forms[:, 0, 0] - expected) <= forms[:, 0, FORM_ERROR]).all()
