"""The simulator's flows against closed forms and SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from reach.model.reader import build_problem
from reach.model.simulator import Simulator, Status

INF = [-np.inf, np.inf]


def flow(period, claim=None, more=None, **derivatives):
    document = {
        "state": dict.fromkeys(derivatives, INF),
        "initial": dict.fromkeys(derivatives, 0),
        "time": {"period": period},
        "derivative": derivatives,
        "property": claim or {"avoid": "x > 1e9", "within": 9},
    }
    return Simulator(build_problem(document | (more or {})))


def move(simulator, states, signals=None):
    states = np.array(states, float)
    nothing = np.empty((len(states), 0))
    drawn = nothing if signals is None else np.array(signals, float)
    return simulator.move(states, simulator.control(states), nothing, drawn, path=True)


def test_a_nonlinear_flow_and_its_path_agree_with_scipy():
    simulator = flow(3, x="y", y="5 * (1 - x**2) * y - x + sin(2 * t)")
    starts = np.column_stack([np.random.default_rng(0).uniform(-2, 2, (70, 2)), np.full(70, 2)])
    after, _, path = move(simulator, starts)
    for k in (0, 1, 63, 64, 69):
        expected = solve_ivp(
            lambda t, s: [s[1], 5 * (1 - s[0] ** 2) * s[1] - s[0] + np.sin(2 * t)],
            (6, 9), starts[k, :2], "DOP853", np.linspace(6, 9, 9)[1:], rtol=1e-13, atol=1e-13,
        ).y.T  # fmt: skip
        assert np.vstack([path[k], after[k, :2]]) == pytest.approx(expected, abs=1e-6)
        assert np.array_equal(move(simulator, starts[k : k + 1])[0][0], after[k])
    assert (after[:, 2] == 3).all()


@pytest.mark.parametrize("rate", [500, 50_000])
def test_a_stiff_flow_needs_no_substeps(rate):
    after = move(flow(0.1, x=f"-{rate} * (x - y)", y="-y"), [[0, 1]])[0]
    assert after[0] == pytest.approx(np.exp(-0.1) * np.array([rate / (rate - 1), 1]), rel=1e-8)


def test_a_flow_that_is_too_stiff_is_undefined_until_it_has_more_substeps():
    assert np.isnan(move(flow(1, x="-1e5 * x"), [[1]])[0]).all()
    assert abs(move(flow(1, more={"time": {"period": 1, "substeps": 30}}, x="-1e5 * x"), [[1]])[0]) < 1e-8


def test_a_fast_excursion_early_in_the_period_is_seen():
    simulator = flow(1, {"avoid": "x > 0.3"}, x="1000 * (y - x)", y="-1000 * y")
    moments = move(simulator, [[0, 1], [0, 0.8]])[1]  # x peaks at y / e, at time 0.001.
    assert 0.0004 < moments[0] < 0.0018 and moments[1] == 0


@pytest.mark.parametrize(("text", "start"), [("x * x", 2), ("-1 + 0 * sqrt(x)", 0.5), ("log(x)", -1)])
def test_a_flow_that_blows_up_or_leaves_a_domain_is_undefined(text, start):
    simulator = flow(1, x=text)
    assert simulator.status(move(simulator, [[start], [np.nan]])[0]).tolist() == [Status.UNDEFINED] * 2


def test_dry_friction_stops_the_motion_and_a_tank_runs_empty():
    after = move(flow(1, x="0.5 - sign(x)"), [[0.2], [-0.2], [2]])[0]
    assert after[:, 0] == pytest.approx([0, 0, 1.5], abs=3e-3)
    assert move(flow(3, x="-sqrt(max(x, 0))"), [[1], [4]])[0][:, 0] == pytest.approx([0, 0.25], abs=1e-6)


def test_a_signal_varies_within_the_period_and_another_disturbance_is_held():
    pushes = {"disturbance": {"d": {"range": [-1, 1], "varies": "always"}, "e": [-1, 1]}}
    simulator = flow("2 * pi", more=pushes, x="v", v="d - x", z="e")
    after = move(simulator, [[0, 0, 0]] * 2, [[[1, 1], [-1, -1]], [[1, 0.5], [1, 0]]])[0]
    assert after == pytest.approx(np.array([[-4, 0, 2 * np.pi], [0, 0, np.pi]]), abs=1e-7)


@pytest.mark.parametrize(
    ("during", "avoid", "bad"),
    [
        ([0, 2.45], "x > 2.449", True),
        ([0, 2.45], "x > 2.451", False),
        ([2.3, 2.31], "x > 0", True),
        ([2.3, 3], "x < 2.301", True),
        ([2.3, 3], "x < 2.299", False),
    ],
)
def test_a_window_is_watched_to_its_very_ends(during, avoid, bad):
    assert (move(flow(1, {"avoid": avoid, "during": during}, x="1"), [[2, 2]])[1] > 0) == bad


@pytest.mark.parametrize("text", ["1", "1 + 0 * sqrt(2.7 - x)"])
def test_nothing_counts_after_a_window(text):
    simulator = flow(1, {"avoid": "x > 2.6", "during": [0, 2.5]}, {"state": {"x": [0, 2.6]}}, x=text)
    after, moments, _ = move(simulator, [[2, 2], [2, 1]])
    assert simulator.status(after)[0] == Status.ENDED != simulator.status(after)[1] and moments[0] == 0
