"""Pipes against exact arithmetic, with no allowance for rounding."""

import math
from fractions import Fraction

import mpmath
import numpy as np
import pytest

import reach
from tests.bounds.exact import random_network
from tests.engine.flowpipes.flows import flow, root_tube


def rows_of(matrix, names, extra=None):
    sums = [
        " + ".join(f"{float(a)!r} * {name}" for a, name in zip(row, names, strict=True)) for row in matrix
    ]
    return {name: text + (extra or {}).get(name, "") for name, text in zip(names, sums, strict=True)}


def support(tube, row, direction):
    """The exact greatest value of a linear function on a row's zonotope."""
    exact = np.vectorize(Fraction, otypes=[object])
    d, terms = exact(direction), exact(tube.generators[row])
    spread = sum(abs(d @ terms)) if terms.size else 0
    return d @ exact(tube.centres[row]) + spread + abs(d) @ exact(tube.errors[row])


@pytest.mark.parametrize(
    ("dims", "period", "radius"), [(2, 1.0, 0.1), (3, 0.3, 0.0), (6, 2.0, 0.05), (12, 0.2, 0.1)]
)
def test_a_linear_flow_agrees_with_the_matrix_exponential(dims, period, radius):
    random, names = np.random.default_rng(dims), ["x", *(f"x{i}" for i in range(1, dims))]
    matrix = random.normal(size=(dims, dims))
    matrix = matrix - matrix.T - 0.1 * np.eye(dims)
    lower = random.normal(size=dims)
    upper = lower + 2 * radius
    initial = {name: [a, b] for name, a, b in zip(names, lower.tolist(), upper.tolist(), strict=True)}
    tube = root_tube(flow(rows_of(matrix, names), initial, period, 8))
    with mpmath.workprec(200):
        step, power = mpmath.expm(mpmath.matrix(matrix.tolist()) * period), mpmath.eye(dims)
        for row in np.flatnonzero(tube.sampled)[1:]:
            power = step * power
            for direction in [*np.eye(dims)[:2], *-np.eye(dims)[:2], *random.normal(size=(3, dims))]:
                slopes = mpmath.matrix([direction.tolist()]) * power
                true = sum(max(s * a, s * b) for s, a, b in zip(slopes, lower, upper, strict=True))
                bound = support(tube, row, direction)
                gap = mpmath.mpf(bound.numerator) / bound.denominator - true
                assert 0 <= gap <= 0.2 * radius * abs(direction).sum() + 1e-8


@pytest.mark.parametrize(
    ("period", "substeps"), [(2 * math.pi, None), (2 * math.pi, 1), (1.0, None), (0.4, 3)]
)
def test_a_signal_that_follows_the_swing_is_covered(period, substeps):
    push, time = {"d": {"range": [-1, 1], "varies": "always"}}, {"period": period}
    time |= {"substeps": substeps} if substeps else {}
    tube = root_tube(flow({"x": "v", "v": "d - x"}, {"x": 0, "v": 0}, period, 3, disturbance=push, time=time))
    assert tube.step[-1] == 3
    for row in np.flatnonzero(tube.sampled)[1:]:
        for angle in np.linspace(0, math.pi, 7):
            # The greatest x cos a + v sin a is the integral of |sin(s + a)|.
            ends = [2 * (s // math.pi) - math.cos(s % math.pi) for s in (angle, angle + tube.times[row, 0])]
            true, bound = ends[1] - ends[0], support(tube, row, [math.cos(angle), math.sin(angle)])
            assert true <= bound and (substeps or bound <= 1.5 * true)


def test_a_blow_up_is_followed_closely_from_a_point():
    tube = root_tube(flow({"x": "x * x"}, {"x": 1}, 0.125, 7, time={"period": 0.125, "substeps": 1}))
    for row in range(len(tube.step)):
        low, high = (1 / (1 - Fraction(t)) for t in tube.times[row])
        assert tube.lower[row, 0] <= low and high <= tube.upper[row, 0]
    assert tube.step[-1] == 7


@pytest.mark.parametrize("seed", range(6))
def test_rounding_is_covered_where_it_is_the_only_error(seed):
    random, names = np.random.default_rng(seed), ["x", "y", "z"]
    matrix, start = np.linalg.qr(random.normal(size=(3, 3)))[0], random.normal(size=3).tolist()
    document = {"state": {name: [-9, 9] for name in names}, "initial": dict(zip(names, start, strict=True))}
    document |= {"next": rows_of(matrix, names), "property": {"avoid": "x > 8", "within": 60}}
    tube, x = root_tube(reach.build_problem(document)), np.array([*map(Fraction, start)])
    exact = np.vectorize(Fraction, otypes=[object])(matrix)
    assert len(tube.step) == 61
    for row in range(61):
        for direction in (*np.eye(3), *-np.eye(3)):
            assert direction.astype(int) @ x <= support(tube, row, direction)
        assert (tube.lower[row] <= x).all() and (x <= tube.upper[row]).all()
        x = exact @ x
    assert (tube.upper - tube.lower).max() < 1e-9


@pytest.mark.parametrize(("effort", "excess"), [(0, 3), (2, 1.2)])
def test_merged_symbols_still_cover_the_worst_disturbances(effort, excess):
    random, names, steps = np.random.default_rng(0), ["x", "y", "z"], 120
    matrix, push = np.linalg.qr(random.normal(size=(3, 3)))[0] * 0.99, random.normal(size=3)
    extra = {name: f" + {float(b)!r} * d" for name, b in zip(names, push, strict=True)}
    document = {"state": {name: [-1e4, 1e4] for name in names}, "initial": dict.fromkeys(names, 0)}
    document |= {"next": rows_of(matrix, names, extra), "disturbance": {"d": [-1, 1]}}
    tube = root_tube(
        reach.build_problem(document | {"property": {"avoid": "x > 1e3", "within": steps}}), effort
    )
    assert tube.generators.shape[2] <= 3 + (24 << effort) < steps
    effects = np.array([np.linalg.matrix_power(matrix, k) @ push for k in range(steps)])
    for step in range(1, steps + 1):
        directions = random.normal(size=(200, 3))
        true = abs(directions @ effects[:step].T).sum(axis=1)
        bound = abs(directions @ tube.generators[step]).sum(axis=1) + abs(directions) @ tube.errors[step]
        assert (true <= bound * (1 + 1e-12)).all() and (bound <= excess * true + 1e-9).all()


def network_tube(network, lower, upper):
    """One step that puts the outputs into the state, beside the inputs."""
    inputs, outputs = (
        [f"{letter}{i}" for i in range(n)] for letter, n in (("x", len(lower)), ("y", network.output_size))
    )
    document = {
        "state": {name: [-np.inf, np.inf] for name in inputs + outputs},
        "initial": dict(zip(inputs, np.c_[lower, upper].tolist(), strict=True)) | dict.fromkeys(outputs, 0),
        "controller": {"inputs": inputs, "outputs": [f"u{name}" for name in outputs]},
        "next": {name: name for name in inputs} | {name: f"u{name}" for name in outputs},
        "property": {"avoid": "x0 > 1e100", "within": 1},
    }
    return root_tube(reach.build_problem(document, networks=[network]))


@pytest.mark.parametrize("seed", range(40))
def test_a_network_is_within_its_error_of_its_line(seed):
    random = np.random.default_rng(seed)
    n, hidden = int(random.integers(1, 8)), random.choice([3, 9, 20, 50], random.integers(4))
    network = random_network(random, [n, *hidden, int(random.integers(1, 4))])
    middle, radius = random.normal(size=n), random.random(n) * random.choice([0, 1e-6, 0.03, 0.3, 3])
    tube, shares = (
        network_tube(network, middle - radius, middle + radius),
        random.uniform(-1.5, 1.5, (500, n)).clip(-1, 1),
    )
    outputs, terms = network.evaluate(middle + shares * radius), tube.generators[1, n:]
    terms = np.pad(terms, [(0, 0), (0, n)])
    missed = abs(outputs - tube.centres[1, n:] - shares @ terms[:, :n].T)
    allowed = abs(terms[:, n:]).sum(axis=1) + tube.errors[1, n:]
    assert (missed <= allowed + 1e-12 * (1 + abs(outputs))).all()
    assert radius.max() > 1e-5 or allowed.max() < 1e-7


@pytest.mark.parametrize("activation", ["tanh", "sigmoid"])
def test_the_vector_activations_hold_in_many_digits(activation):
    random, count = np.random.default_rng(1), 48
    scales = random.choice([-1, 1], count) * 10 ** random.uniform(-6, 1.6, count)
    shifts = random.normal(size=count) * random.choice([0, 0.1, 2, 15], count)
    weights, biases = [scales[:, None], np.eye(count)[::-1]], [shifts, np.zeros(count)]
    tube = network_tube(reach.Network.from_arrays(weights, biases, activation), [-1.0], [1.0])
    with mpmath.workprec(120):
        for j, (scale, shift) in enumerate(zip(scales[::-1].tolist(), shifts[::-1].tolist(), strict=True), 1):
            points = np.clip([*np.linspace(-1, 1, 81), *(np.linspace(-4, 4, 81) - shift) / scale], -1, 1)
            terms, centre = tube.generators[1, j].tolist(), mpmath.mpf(tube.centres[1, j])
            allowed = sum(map(abs, terms[1:])) + tube.errors[1, j]
            misses = [
                getattr(mpmath, activation)(mpmath.mpf(scale) * x + shift) - centre - mpmath.mpf(terms[0]) * x
                for x in points
            ]
            assert (
                max(map(abs, misses))
                <= allowed
                <= 1.3 * max(map(abs, misses)) + 0.06 * min(scale**2, 1e-6) + 1e-11
            )
