import itertools
import math
import operator
from fractions import Fraction

import mpmath
import numpy as np
import pytest

from reach.checker.arithmetic import intervals, network
from reach.checker.arithmetic.affine import Affine
from reach.checker.arithmetic.intervals import Interval
from reach.checker.arithmetic.scope import Scope, variables
from reach.checker.arithmetic.series import Series
from reach.checker.step.system import System
from reach.checker.witnesses.precise import PreciseReplay
from reach.model.expr import Expr, apply, const, var
from reach.networks.activations import ACTIVATIONS
from reach.networks.network import Layer, Network
from tests.bounds.exact import boxes_around_the_origin, exact_outputs
from tests.checker.by_hand import problem

mp = mpmath.MPContext()
mp.prec = 400
UNARY = ["neg", "abs", "sin", "cos", "tan", "exp", "log", "sqrt", "tanh", "floor"]
UNARY += ["atan", "asin", "acos", "sinh", "cosh"]
BINARY = ["add", "sub", "mul", "div", "min", "max", "pow", "atan2"]


@pytest.fixture(autouse=True)
def quiet():
    with np.errstate(all="ignore"):
        yield


def floats(rng, count, spread):
    mixed = rng.normal(size=count) * 10.0 ** rng.uniform(-spread, spread, count)
    return np.where(rng.random(count) < 0.3, rng.integers(-8, 9, count) / 4, mixed)


@pytest.mark.parametrize("operation", [operator.add, operator.sub, operator.mul, operator.truediv])
@pytest.mark.parametrize("spread", [3, 307])
def test_basic_operations_give_the_nearest_floats_on_each_side(operation, spread):
    rng = np.random.default_rng(spread)
    a, b = floats(rng, 2000, spread), floats(rng, 2000, spread)
    result = operation(Interval(a), Interval(b))
    assert np.isfinite(result.lo).mean() > 0.8
    for x, y, lo, hi in zip(a, b, result.lo, result.hi, strict=True):
        if not math.isnan(lo):
            exact = operation(Fraction(x), Fraction(y))
            assert Fraction(lo) <= exact <= Fraction(hi)
            if spread == 3:
                assert hi == (lo if Fraction(float(exact)) == exact else math.nextafter(lo, math.inf))


def test_square_roots_are_tight():
    a = np.append(np.abs(floats(np.random.default_rng(0), 1000, 100)), [0, 4, 2.25])
    result = intervals.sqrt(Interval(a))
    assert all(
        Fraction(lo) ** 2 <= x <= Fraction(hi) ** 2 for x, lo, hi in zip(a, result.lo, result.hi, strict=True)
    )
    assert (result.hi <= np.nextafter(result.lo, np.inf)).all()
    assert result.lo[-3:].tolist() == result.hi[-3:].tolist() == [0, 2, 1.5]


@pytest.mark.parametrize("name", sorted({*UNARY} - {"neg", "abs", "sqrt"}))
def test_library_functions_are_padded_enough(name):
    a = floats(np.random.default_rng(1), 1500, 2.5 if name in ("exp", "sinh", "cosh") else 12)
    result = getattr(intervals, name)(Interval(a))
    defined = np.flatnonzero(result.lo <= result.hi)
    assert len(defined) > 500
    assert all(result.lo[i] <= getattr(mp, name)(a[i]) <= result.hi[i] for i in defined)


def test_waves_reach_their_extremes_between_the_ends():
    assert intervals.cos(Interval(-0.1, 0.2)).hi == 1
    assert intervals.cos(Interval(3.0, 3.2)).lo == -1
    wide = intervals.sin(Interval(1e6, 1e6 + 7))
    assert (wide.lo, wide.hi) == (-1, 1)


@pytest.mark.parametrize(
    ("op", "lo", "hi"),
    [("log", 0, 1), ("sqrt", -1e-9, 1), ("tan", 1.5, 1.6), ("exp", 0, 800), ("div", -1, 1),
     ("asin", 0.5, 1 + 1e-15), ("acos", -2, 0), ("sinh", -1, 720), ("cosh", -1, 720)],
)  # fmt: skip
def test_what_may_be_undefined_makes_no_comparison_true(op, lo, hi):
    scope = Scope({"x": variables(np.array([[lo]], float), np.array([[hi]], float))[0]})
    value = apply(op, const(1), var("x")) if op == "div" else apply(op, var("x"))
    for wrapped in (
        value,
        apply("min", value, const(0)),
        apply("mul", value, const(0)),
        apply("pow", value, const(0)),
    ):
        test = apply("le", wrapped, const(5))
        assert not scope.holds(test) and not scope.holds(apply("not", test))
    assert scope(apply("if", apply("lt", var("x"), const(-5)), value, const(3))).lo == 3


def random_expression(rng, depth):
    if depth == 0:
        return const(rng.integers(-6, 7) / 2) if rng.random() < 0.3 else var(str(rng.choice(["x", "y"])))
    a, b, c = (random_expression(rng, rng.integers(depth)) for _ in range(3))
    kind = rng.random()
    if kind < 0.35:
        return apply(str(rng.choice(UNARY)), a)
    if kind < 0.85:
        return apply(str(rng.choice(BINARY)), a, b)
    test = apply(str(rng.choice(["lt", "le", "eq"])), a, b)
    test = apply(str(rng.choice(["and", "or"])), apply("not", test), apply("lt", c, a))
    return Expr("table", (test,), (2.5, -1.0)) if kind < 0.89 else apply("if", test, b, c)


def exact(node, values):
    """Raises, or gives a complex number, where the node is undefined."""
    if node.op in ("const", "var"):
        return mp.mpf(node.value if node.op == "const" else values[node.value])
    a = exact(node.args[0], values)
    if node.op == "if":
        return exact(node.args[1 if a else 2], values)
    if node.op in ("and", "or"):
        return a if bool(a) == (node.op == "or") else exact(node.args[1], values)
    if node.op == "table":
        return mp.mpf(node.value[int(a)])
    special = {"div": operator.truediv, "min": min, "max": max, "not": operator.not_}
    function = special.get(node.op) or getattr(operator, node.op, None) or getattr(mp, node.op)
    return mp.mpf(function(a, *(exact(arg, values) for arg in node.args[1:])))


@pytest.mark.parametrize("symbols", [None, 2])
def test_intervals_and_forms_hold_the_exact_value_of_random_expressions(symbols):
    rng, compared = np.random.default_rng(2), 0
    for _ in range(300):
        node = random_expression(rng, 4)
        lo = np.round(rng.uniform(-2, 3, (2, 8)), 1)
        hi = lo + rng.choice([0, 1e-9, 1e-3, 0.3, 2], (2, 8))
        x, y = variables(lo, hi)
        result = Scope({"x": x, "y": y}, symbols=symbols)(node)
        for row in np.flatnonzero(np.broadcast_to(result.lo <= result.hi, 8)):
            for share in (rng.integers(2, size=2), rng.random(2)):
                point = np.clip(lo[:, row] + share * (hi - lo)[:, row], lo[:, row], hi[:, row])
                value = exact(node, dict(zip("xy", point, strict=True)))
                assert np.broadcast_to(result.lo, 8)[row] <= value <= np.broadcast_to(result.hi, 8)[row]
                if isinstance(result, Affine) and np.isfinite(result.size[row]):
                    noise = [
                        (mp.mpf(p) - v.centre[row]) / (v.terms[-1, row] or 1)
                        for p, v in zip(point, (x, y), strict=True)
                    ]
                    line = result.centre[row] + mp.fdot(noise, result.terms[:2, row].tolist())
                    assert abs(value - line) <= mp.fsum([result.slack[row], *np.abs(result.terms[2:, row])])
                compared += 1
    assert compared > 3000


def test_many_digit_intervals_hold_the_exact_value_and_are_narrow():
    rng, system = np.random.default_rng(3), System(problem({"x": [0, 1]}, {"x": "x"}, reach="x > 2"), False)
    narrow = 0
    for _ in range(500):
        node, point = random_expression(rng, 4), dict(zip("xy", rng.uniform(-2, 3, 2).tolist(), strict=True))
        lo, hi = PreciseReplay(system, point, 128).bounds(node)
        if not math.isnan(lo):
            assert lo <= exact(node, point) <= hi
            narrow += hi - lo <= 1e-15 * (1 + abs(lo))
    assert narrow > 350


def test_the_angle_holds_on_boxes_at_the_origin_and_across_the_cut():
    lo, hi = (ends.T for ends in boxes_around_the_origin())
    node, (x, y) = apply("atan2", var("y"), var("x")), variables(lo, hi)
    result = Scope({"x": x, "y": y})(node)
    system = System(problem({"x": [0, 1]}, {"x": "x"}, reach="x > 2"), False)
    for row, sides in enumerate(np.stack([lo.T, hi.T], axis=2).tolist()):
        low, high = PreciseReplay(system, dict(zip("xy", sides, strict=True)), 128).bounds(node)
        assert abs(low - result.lo[row]) + abs(high - result.hi[row]) < 1e-13
        for point in itertools.product(*({a, b, (a + b) / 2, min(max(0.0, a), b)} for a, b in sides)):
            value = mp.atan2(point[1], point[0])
            assert max(low, result.lo[row]) <= value <= min(high, result.hi[row])
            noise = [
                (mp.mpf(p) - v.centre[row]) / (v.terms[-1, row] or 1)
                for p, v in zip(point, (x, y), strict=True)
            ]
            line = result.centre[row] + mp.fdot(noise, result.terms[:, row].tolist())
            assert abs(value - line) <= result.slack[row]


CURVED = [*sorted({*UNARY} - {"neg", "abs", "floor"}), "atan2"]


def curved(op):
    return apply(op, var("x"), apply("sub", var("x"), const(1))) if op == "atan2" else apply(op, var("x"))


@pytest.mark.parametrize("op", CURVED)
def test_a_form_errs_by_the_square_of_the_width(op):
    (x,) = variables(np.array([[0.7 - 1e-4]]), np.array([[0.7 + 1e-4]]))
    best = abs(mp.diff(lambda at: exact(curved(op), {"x": at}), 0.7, 2)) * 1e-8 / 4
    assert best * 0.99 < Scope({"x": x})(curved(op)).slack[0] < best * (8 if op == "atan2" else 1.01)


@pytest.mark.parametrize("op", CURVED)
def test_series_are_the_taylor_coefficients(op):
    series, scope = Series({"x": const(1)}), Scope({"x": Interval(0.7)})
    for k, value in enumerate(mp.taylor(lambda at: exact(curved(op), {"x": at}), 0.7, 5)):
        found = scope(series.coefficient(curved(op), k))
        assert found.lo <= value <= found.hi <= found.lo + 1e-9


@pytest.mark.parametrize(
    ("node", "lo", "hi"),
    [
        (apply("sign", var("x")), [-1, 0, 0.5], [1, 0, 1]),
        (apply("floor", var("x")), [0.5, 0.5, 1], [1.5, 1, 1.9]),
        (apply("atan2", var("x"), const(-1)), [-1, -1, 0.5], [1, 0, 1]),
    ],
)
def test_a_jump_has_no_slope_and_is_not_continuous(node, lo, hi):
    values = {"x": variables(np.array([lo], float), np.array([hi], float))[0]}
    assert not np.isnan(Scope(values)(node).lo).any()
    slope = Scope(values)(Series({"x": const(1)}).coefficient(node, 1))
    for found in (slope, Scope(values, continuous=True)(node)):
        assert np.isnan(found.lo).tolist() == [True, True, False]


def test_forms_cancel():
    (x,) = variables(np.array([[1.0]]), np.array([[1.01]]))
    sine = apply("sin", var("x"))
    result = Scope({"x": x}, symbols=1)(apply("sub", apply("add", sine, var("x")), sine))
    assert result.hi - result.lo < 0.01 + 1e-13


def random_network(rng, activation, outputs=3):
    layers = []
    for width, before in ((7, 2), (6, 7)):
        parameters = {
            "leaky_relu": np.array([rng.uniform(-1, 2, width), np.zeros(width)]),
            "clip": np.array([rng.choice([-np.inf, -0.5], width), rng.choice([np.inf, 0.7], width)]),
            "elu": np.array([rng.uniform(-1, 2, width), np.zeros(width)]),
            "rsqrt": np.array([rng.uniform(0.1, 1, width), np.zeros(width)]),
            "mixed": np.array([rng.permutation([0, 3, 4, 7, 8, 18, 19])[:width], rng.uniform(0.3, 1, width)]),
        }.get(activation)
        weights, bias = rng.normal(size=(width, before)), rng.normal(size=width)
        layers.append(Layer(weights, bias, activation, parameters, rng.uniform(0.5, 3, width)))
    return Network((*layers, Layer(rng.normal(size=(outputs, 6)), rng.normal(size=outputs) / 4)))


@pytest.mark.parametrize("activation", [name for name in ACTIVATIONS if name != "exp"])
def test_network_bounds_hold_the_exact_outputs(activation):
    rng = np.random.default_rng(4)
    net = random_network(rng, activation)
    wiring = {"inputs": ["x", "y"], "outputs": ["a", "b", "c"]}
    made = problem(
        {"x": [-9, 9], "y": [-9, 9]}, {"x": "a + b", "y": "c"}, net, controller=wiring, reach="x > 8"
    )
    lo = rng.uniform(-2, 2, (2, 60))
    hi = lo + np.repeat([0, 1e-6, 0.05, 0.5, 3], 12)
    bounds = network.outputs(
        made.controller, Scope(dict(zip("xy", variables(lo, hi), strict=True)), symbols=2), 60
    )
    assert all((y.hi - y.lo)[:12].max() < (1e-11 if ACTIVATIONS[activation].point else 1e-9) for y in bounds)
    for row in range(60):
        for point in (lo[:, row], hi[:, row], rng.uniform(lo[:, row], hi[:, row])):
            assert all(
                y.lo[row] <= value <= y.hi[row]
                for y, value in zip(bounds, exact_outputs(net, point), strict=True)
            )
    replay = PreciseReplay(System(made, False), {"x": lo[0, 0], "y": lo[1, 0]}, 200)
    replay.give({})
    for name, value in zip("abc", exact_outputs(net, lo[:, 0]), strict=True):
        low, high = replay.bounds(var(name))
        assert low <= value <= high <= low + 1e-14 * max(1, abs(low))


@pytest.mark.parametrize("choose", ["argmax", "argmin"])
def test_possible_outputs_include_every_sampled_winner(choose):
    rng = np.random.default_rng(5)
    net = random_network(rng, "relu")
    wiring = {"inputs": ["x", "y"], "choose": choose, "actions": {"u": [0, 1, 2]}, "costs": "3 * x * u"}
    made = problem({"x": [-9, 9], "y": [-9, 9]}, {"x": "u", "y": "y"}, net, controller=wiring, reach="x > 8")
    lo = rng.uniform(-2, 2, (2, 3000))
    possible = System(made, True).possible(np.zeros((0, 3000)), lo, lo + 0.1)
    assert not possible[-1].any() and 0.7 < (possible.sum(axis=0) == 1).mean() < 0.995
    for _ in range(40):
        points = lo + 0.1 * rng.random(lo.shape)
        scores = net.evaluate(points.T) + 3 * points[0][:, None] * np.arange(3)
        assert possible[getattr(scores, choose)(axis=1), np.arange(3000)].all()


def test_a_layer_allows_for_cancellation():
    net = Network((Layer(np.array([[1e7 / 3, -1e7 / 3]]), np.zeros(1)),))
    points = np.random.default_rng(6).uniform(1, 1 + 1e-6, (50, 2))
    y = network.propagate(net, Affine(None, points, np.zeros((0, 50, 2)), np.zeros((50, 2))))
    assert all(y.lo[row, 0] <= exact_outputs(net, points[row])[0] <= y.hi[row, 0] for row in range(50))
