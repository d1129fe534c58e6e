"""The ways in which verifiers have come to prove what is false, each from problem to verdict."""

import math

import numpy as np
import pytest

import reach
from reach.errors import InputError, NetworkError
from reach.networks import Network
from reach.queries import Atlas
from tests.engine.plain import Plain, judged, system

CHOOSER = {"controller": {"inputs": ["x"], "choose": "argmax", "actions": {"u": [0, 1]}}}
"""With the step x = u and the bad set x > 0.9, the second output is fatal."""


def verdict(document, networks=None, **options):
    """Without plain simulation, whose floats cannot see these cases."""
    run = Plain(document, networks).verify(**{"max_cells": 500} | options)
    assert run.verdict == "unknown" or reach.check(run).valid
    return run.verdict


@pytest.mark.parametrize(
    ("step", "start", "avoid"),
    [
        ("x + 1e-17", 1, "x > 1"),
        ("x * 0.1", 5 / 4, "0.125 < x < 1"),
        ("x / 3", 1, "x < 0.34 and x > 0.3333333333333333"),
        ("sqrt(x)", 2, "x < 1.4142135623730951"),
        ("cos(x)", 1e-9, "0.5 < x < 1"),
        ("exp(x)", 1e-17, "x > 1"),
        ("tanh(20 * x)", 2, "x < 1"),
        ("x * x", 1e-200, "0 < x < 1e-300"),
    ],
)
def test_rounding_does_not_hide_a_breach(step, start, avoid):
    document = system(step, (0, 2), start, avoid=avoid, within=1)
    plain = Plain(document)
    assert plain.outcome(plain.simulate(np.random.default_rng(0), 1))[0] == "horizon"
    assert verdict(document) != "proved"


def test_rounding_does_not_invent_a_breach():
    assert 0.1 * 3 / 3 > 0.1
    assert verdict(system("x * 3 / 3", initial=0.1, avoid="x > 0.1", within=1)) != "refuted"


@pytest.mark.parametrize(("second", "wrong"), [(0.25, "refuted"), (0.75, "proved")])
def test_rounding_in_the_network_decides_nothing(second, wrong):
    """The first score is x + 1e16 - 1e16, which is 0.5; floats make it 0."""
    network = Network.from_arrays([[[1]], [[1], [0]]], [[1e16], [-1e16, second]], "linear")
    assert verdict(system("u", initial=0.5, tables=CHOOSER, avoid="x > 0.9", within=1), network) != wrong


@pytest.mark.parametrize("step", ["x", "min(x, 0.7)", "max(x, 0.1)", "clip(x, 0.25, 0.3)", "abs(x)"])
def test_touching_does_not_make_sets_creep(step):
    run = judged(system(step, initial=[0.1, 0.3], avoid="x > 0.3 or x < 0.1"))
    assert run.verdict == "proved" and run.cells <= 4
    table = Atlas(run).table(20)
    assert table.lower.min() >= 0.1 and table.upper.max() <= 0.3


def test_touching_the_bad_set_counts():
    assert judged(system("min(x + 0.25, 0.5)", initial=[0, 0.25], avoid="x >= 0.5")).verdict == "refuted"


def test_touching_with_an_image_of_zero_width_keeps_a_cell():
    document = system("0.5 if x < 0.4 else 1", initial=[0, 0.25], avoid="x > 0.9")
    assert judged(document, cuts={"x": [0.25, 0.5, 0.75]}).verdict == "refuted"


@pytest.mark.parametrize("step", ["x + 0.3", "x - 0.3", "x * 1.001", "5", "1.01 - abs(x - 0.3)"])
def test_leaving_the_domain_is_reported(step):
    run = judged(system(step, avoid="x > 9"))
    assert (run.verdict, run.witness.outcome) == ("refuted", "domain")


@pytest.mark.parametrize("step", ["1 + 1e-13 - abs(x - 0.3)", "abs(x - 0.3) - 1e-13"])
def test_leaving_the_domain_counts_though_no_search_would_find_the_run(step):
    assert verdict(system(step, avoid="x > 9", within=1)) != "proved"


def test_leaving_the_domain_beside_the_goal_is_reported():
    document = {"state": {"x": [0, 1], "y": [0, 1]}, "next": {"x": "x + 0.5", "y": "y * 1.01"}}
    assert judged(document | {"property": {"reach": "x >= 1 and y <= 1"}}).witness.outcome == "domain"


def bump(height):
    """The second score is `height` at x = 0.3, and falls away with slope 1; the first is 0."""
    return Network.from_arrays([[[1], [-1]], [[0, 0], [-1, -1]]], [[-0.3, 0.3], [0, height]])


@pytest.mark.parametrize(("height", "expected"), [(5e-8, "refuted"), (-5e-8, "proved")])
def test_a_thin_region_counts(height, expected):
    assert (
        judged(system("u", initial=[0, 0.8], tables=CHOOSER, avoid="x > 0.9"), bump(height)).verdict
        == expected
    )


@pytest.mark.parametrize("height", [0, 1e-300, 1e-17])
def test_a_near_tie_counts(height):
    assert verdict(system("u", initial=[0, 0.8], tables=CHOOSER, avoid="x > 0.9"), bump(height)) != "proved"


@pytest.mark.parametrize(("limit", "expected"), [(0.5, "proved"), (0.7, "refuted")])
def test_normalisation_is_part_of_the_network(limit, expected):
    """The second score is 10 * (min(x, limit) - 0.4) / 0.1 - 20, which passes 0 at 0.6."""
    scaling = {"input_mean": [0.4], "input_range": [0.1], "output_range": [1, 10], "output_mean": [0, -20]}
    network = Network.from_arrays([[[0], [1]]], [[0, 0]], input_lower=[0], input_upper=[limit], **scaling)
    assert judged(system("u", initial=[0, 0.8], tables=CHOOSER, avoid="x > 0.9"), network).verdict == expected


@pytest.mark.parametrize(("avoid", "expected"), [("x > 0.8", "proved"), ("x > 0.7", "refuted")])
@pytest.mark.parametrize(("y", "start"), [([1, 1], [0, 0.5]), ([0, 1], 0.5), ([1, 1], 0.5)])
def test_degenerate_boxes(y, start, avoid, expected):
    document = {"state": {"x": [0, 1], "y": y}, "next": {"x": "x / 2 + 0.375 * y", "y": "y"}}
    document |= {"initial": {"x": start, "y": 1}, "property": {"avoid": avoid}}
    assert judged(document).verdict == expected


@pytest.mark.parametrize(("threshold", "expected"), [(10.01, "proved"), (9.99, "refuted")])
def test_a_degenerate_range_with_huge_weights(threshold, expected):
    network = Network.from_arrays([[[1e7]], [[0], [1]]], [[-1e7], [threshold, 0]])
    document = system("x / 2 + 0.50000025 + u", (1, 1 + 1e-6), tables=CHOOSER, avoid="x > 1.5")
    assert judged(document, network).verdict == expected


@pytest.mark.parametrize(
    ("wave", "domain"),
    [
        ("sin(x)", (-1, 2 * math.pi - 1)),
        ("cos(x)", (-1, 1)),
        ("-cos(50 * x)", (-1, 1)),
        ("sin(x + 1e6)", (-3, 4)),
    ],
)
@pytest.mark.parametrize(("limit", "expected"), [(0.9999, "refuted"), (1, "proved")])
def test_trigonometry_over_a_period_and_across_an_extremum(wave, domain, limit, expected):
    document = {
        "state": {"x": list(domain), "y": [-2, 2]},
        "next": {"x": "x", "y": wave},
        "initial": {"y": 0},
    }
    assert judged(document | {"property": {"avoid": f"y > {limit}"}}).verdict == expected


UNDEFINED = ["1 / x", "log(x)", "sqrt(x)", "x ** 0.3", "tan(2 * x)"]


@pytest.mark.parametrize("value", UNDEFINED)
@pytest.mark.parametrize("step", ["clip(@, 0, 0.5)", "0 * @", "0.5 if @ > 0 else 0", "tanh(@) / 2"])
def test_nan_and_infinity_in_a_step_prove_nothing(value, step):
    step = step.replace("@", f"({value})")
    assert verdict(system(step, (-1, 1), [-0.9, 0.9], avoid="x > 0.95"), max_cells=40) == "unknown"


def test_nan_in_a_step_that_would_reach_the_goal_proves_nothing():
    document = {"state": {"x": [-1, 1], "y": [0, 1]}, "next": {"x": "log(x)", "y": "1"}}
    document |= {"initial": {"x": -0.5, "y": 0}, "property": {"reach": "y > 0.5"}}
    assert verdict(document) == "unknown"


@pytest.mark.parametrize("claim", [{"avoid": "log(x) > 5"}, {"reach": "log(x) > -5"}])
@pytest.mark.parametrize(("start", "step"), [(-0.5, "0.5"), (0.001, "-0.5")])
def test_nan_in_the_property_proves_nothing(claim, start, step):
    assert verdict(system(step, (-1, 1), start, **claim)) == "unknown"


@pytest.mark.parametrize("wiring", [{"inputs": ["log(x)"]}, {"costs": ["sqrt(x)", "0"]}])
def test_nan_in_the_controller_proves_nothing(wiring):
    tables = {"controller": CHOOSER["controller"] | wiring}
    assert verdict(system("0.1 * u", (-1, 1), -0.5, tables, avoid="x > 0.9"), bump(-1)) == "unknown"


def test_nan_in_a_discrete_update_proves_nothing():
    step = {"x": "1", "k": "1 if log(x) > 0 else 0"}
    assert verdict(system(step, (-1, 1), -0.5, {"discrete": {"k": [0, 1]}}, reach="x > 0.5")) == "unknown"


def test_infinity_in_the_network_proves_nothing():
    """The first score is -1e308, though its sum passes through infinity."""
    weights = [[[0], [0], [0]], [[2, -1.5, -1.5], [0, 0, 0]]]
    network = Network.from_arrays(weights, [[1e308] * 3, [0, 0]], "linear")
    assert verdict(system("u", initial=0, tables=CHOOSER, avoid="x > 0.9"), network) != "proved"


def test_an_initial_mode_is_never_dropped():
    """Rounding leaves it open whether k = 1 is an end. It is not, and that run turns bad."""
    document = system(
        "x + 0.5 * k", initial=0.4, tables={"discrete": {"k": [0, 1]}}, avoid="x > 0.7", end="k / 3 * 3 > 1"
    )
    try:
        assert verdict(document) != "proved"
    except InputError as error:
        assert "end" in str(error)


def test_an_unsupported_activation_is_refused_by_name():
    with pytest.raises(NetworkError, match="maxout"):
        Network.from_arrays([[[1]], [[1]]], [[0], [0]], "maxout")


@pytest.mark.parametrize(
    ("activation", "most"),
    [
        ("relu", 0),
        (("leaky_relu", 0.25), 0.5),
        ("tanh", 0.964),
        ("sigmoid", -0.1192),
        (("clip", -0.7, 1), 0.7),
    ],
)
def test_no_activation_is_read_as_the_identity(activation, most):
    network = Network.from_arrays([[[1]]], [[-2]], [activation])
    tables = {"controller": {"inputs": ["y"], "outputs": ["u"]}, "state": {"x": [-3, 3], "y": [0, 1]}}
    for margin, expected in ((0.01, "proved"), (-0.01, "refuted")):
        document = system({"x": "-u", "y": "y"}, initial=-2, tables=tables, avoid=f"x > {most + margin}")
        assert judged(document, network).verdict == expected


def test_simulation_lies_inside_the_reachable_sets_where_the_bounds_fail():
    """The divisor is never zero, but its bounds on a large cell hold zero."""
    plain = Plain(system("x + 0.5 + 0.001 / (x * x - x * x / 2 + 0.01)", (-4, 4), [-1, 0], avoid="x > 9"))
    traces = [plain.simulate(np.random.default_rng(seed), 3) for seed in range(4)]
    assert plain.confirm_reachable_sets(plain.verify(max_rounds=0), traces, 3) == 12


@pytest.mark.parametrize("max_cells", [16, 3000])
@pytest.mark.parametrize("flows", [False, True])
def test_simulation_lies_inside_the_reachable_sets(max_cells, flows):
    random = np.random.default_rng(26)
    network = Network.from_arrays(
        [random.normal(size=(8, 2)), random.normal(size=(2, 8))], [np.zeros(8), [0, 0]]
    )
    rates = {"x": "v + 0.5", "v": "2 * u - 1 + d - v - sin(x)"}
    document = {
        "state": {"x": {"range": [-math.pi, math.pi], "periodic": True}, "v": [-3, 3]},
        "disturbance": {"d": [-0.2, 0.2]},
        "controller": CHOOSER["controller"] | {"inputs": ["cos(x)", "v"], "tolerance": 0.01},
        "initial": {"x": [2, 3], "v": [0, 0.5]},
        "property": {"avoid": "v > 2.9"},
    }
    steps = {"next": {name: f"{name} + 0.3 * ({rate})" for name, rate in rates.items()}}
    plain = Plain(document | ({"derivative": rates, "time": {"period": 0.3}} if flows else steps), network)
    side = math.isqrt(max_cells)
    run = plain.verify(
        max_rounds=0, cuts={name: np.linspace(*ends, side + 1) for name, ends in plain.domain.items()}
    )
    assert plain.confirm_reachable_sets(run, [plain.simulate(random, 25) for _ in range(20)], 25) == 500
    assert max_cells < 100 or len(Atlas(run).reachable(5)) < max_cells / 4
