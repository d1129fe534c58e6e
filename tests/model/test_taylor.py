"""The validated Taylor step holds the true solutions, at the samples and between them."""

import mpmath
import numpy as np
import pytest
from scipy.integrate import solve_ivp

from reach.bounds.affine import Boxes, BoxFunction
from reach.model import taylor
from reach.model.expr import apply, const
from reach.model.reader import build_problem
from tests.bounds.exact import points_in
from tests.model.stepping import value

M = mpmath
SOLVED = {
    "-x": lambda x, t: x * M.exp(-t),
    "x * x": lambda x, t: x / (1 - x * t),
    "-x ** 3": lambda x, t: x / M.sqrt(1 + 2 * x * x * t),
    "x ** 1.5": lambda x, t: (x**-0.5 - t / 2) ** -2,
    "2 ** -x": lambda x, t: M.log(2**x + t * M.log(2), 2),
    "1 / x": lambda x, t: M.sqrt(x * x + 2 * t),
    "sqrt(x)": lambda x, t: (M.sqrt(x) + t / 2) ** 2,
    "exp(-x)": lambda x, t: M.log(M.exp(x) + t),
    "x * log(x)": lambda x, t: x ** M.exp(t),
    "sin(x)": lambda x, t: 2 * M.atan(M.tan(x / 2) * M.exp(t)),
    "cos(x) ** 2": lambda x, t: M.atan(M.tan(x) + t),
    "-tan(x)": lambda x, t: M.asin(M.sin(x) * M.exp(-t)),
    "tanh(x)": lambda x, t: M.asinh(M.sinh(x) * M.exp(t)),
    "sinh(x)": lambda x, t: 2 * M.atanh(M.tanh(x / 2) * M.exp(t)),
    "1 / cosh(x)": lambda x, t: M.asinh(M.sinh(x) + t),
    "(1 + x * x) * atan(x)": lambda x, t: M.tan(M.atan(x) * M.exp(t)),
    "(4 + x * x) * atan2(x, 2) / 2": lambda x, t: 2 * M.tan(M.atan(x / 2) * M.exp(t)),
    "-sqrt(4 - x * x) * asin(x / 2)": lambda x, t: 2 * M.sin(M.asin(x / 2) * M.exp(-t)),
    "-sqrt(4 - x * x) * acos(x / 2) / 4": lambda x, t: 2 * M.cos(M.acos(x / 2) * M.exp(t / 4)),
    "-3 * sign(x - 0.5)": lambda x, t: max(x - 3 * t, 0.5),
    "1 + floor(x + 0.25)": lambda x, t: x + t + max(t - max(0.75 - x, 0), 0),
    "-abs(x)": lambda x, t: x * M.exp(-t),
    "sqrt(max(x, 0))": lambda x, t: (M.sqrt(x) + t / 2) ** 2,
    "1 + abs(x - 0.75)": lambda x, t: across(x, t, lambda x, t: (x + 0.25) * M.exp(t) - 0.25),
    "max(1.75 - x, 1)": lambda x, t: across(x, t, lambda x, t: x + t),
    "-min(x - 1.75, -1)": lambda x, t: across(x, t, lambda x, t: x + t),
}


def across(x, t, beyond):
    """x' = 1.75 - x up to a kink at 0.75, and then as `beyond` says."""
    arrival = max(M.log(1.75 - x), 0)
    return 1.75 - (1.75 - x) * M.exp(-t) if t < arrival else beyond(max(x, M.mpf(0.75)), t - arrival)


def flow_of(period, avoid="x > 9", state=None, **derivatives):
    document = {"state": state or {name: [-9, 9] for name in derivatives}, "derivative": derivatives}
    problem = build_problem(document | {"time": {"period": period}, "property": {"avoid": avoid}})
    return problem.flow, problem.state


def enclose(flow, state, substeps, lower, upper):
    """Lower and upper bounds, each (boxes, samples or paths, substeps, variables)."""
    period, names = taylor.enclose_period(flow, state, substeps), [v.name for v in state]
    roots = [root for part in period for row in part for root in row]
    bounds = BoxFunction(roots, names, names)(Boxes.of(lower, upper))
    return (side.reshape(-1, 2, substeps, len(names)) for side in bounds[:2])


@pytest.mark.parametrize("text", SOLVED)
@pytest.mark.parametrize(("period", "width"), [(0.25, 0), (0.25, 0.05), (0.002, 0)])
def test_the_step_holds_solutions_known_in_closed_form(text, period, width):
    starts = np.array([[0.6], [0.9]])
    low, high = enclose(*flow_of(period, x=text), 2, starts, starts + width)
    with mpmath.workprec(150):
        for n, k, share in np.ndindex(2, 2, 5):
            for x in (starts[n, 0], starts[n, 0] + width):
                exact = SOLVED[text](M.mpf(x), M.mpf(period) * (4 * k + share) / 8) if k or share else x
                assert low[n, 1, k, 0] <= exact <= high[n, 1, k, 0]
                assert share < 4 or low[n, 0, k, 0] <= exact <= high[n, 0, k, 0]
    if period < 0.01:
        assert (high - low)[:, 0].max() < (1e-5 if text == "sqrt(max(x, 0))" else 1e-11)


def test_a_sign_of_a_held_zero_may_change_within_the_step():
    """Pushed one way and then the other, x' = y, y' = sign(0) ends at (1 / 4, 0)."""
    document = {"state": {"x": [-9, 9], "y": [-9, 9]}, "discrete": {"k": [0, 0]}, "time": {"period": 1}}
    problem = build_problem(
        document | {"derivative": {"x": "y", "y": "sign(k)"}, "property": {"avoid": "x > 9"}}
    )
    x, y = taylor.enclose_period(problem.flow, problem.state, 1).states[-1]
    apart = BoxFunction([apply("sub", x, apply("mul", const(0.5), y))], ["x", "y", "k"], ["x", "y"])
    assert apart(Boxes.of(np.zeros((1, 3)))).upper[0, 0] >= 0.25


@pytest.mark.parametrize(
    "derivatives",
    [
        {"x": "y", "y": "-4 * x"},
        {"x": "y", "y": "2 * sin(x) - 0.3 * y"},
        {"x": "y", "y": "(1 - x * x) * y - x"},
        {"x": "clip(3 * y, -0.5, 0.5)", "y": "-max(x, y)"},
        {"x": "cos(z)", "y": "sin(z)", "z": "1 - x * y"},
    ],
)
def test_the_step_holds_numerical_solutions_between_samples_too(derivatives):
    random, (flow, state) = np.random.default_rng(24), flow_of(0.3, **derivatives)
    lower = random.uniform(-1, 1, (8, len(state)))
    lower[0, :2] = 1, 0.1  # The first variable turns round within the first substep of the spring.
    upper = lower + np.array([0, 0, 0, 1e-3, 1e-3, 0.1, 0.1, 0.3])[:, None]
    low, high = enclose(flow, state, 3, lower, upper)

    def rates(_, x):
        return [value(f, dict(zip(derivatives, x, strict=True))) for f in flow.derivatives]

    for n in range(8):
        for start in points_in(random, lower[n], upper[n], 2):
            solution = solve_ivp(rates, (0, 0.3), start, "DOP853", dense_output=True, rtol=1e-12, atol=1e-13)
            for k in range(3):
                path = solution.sol(np.linspace(k, k + 1, 21) / 10).T
                assert (low[n, 1, k] - 1e-10 <= path).all() and (path <= high[n, 1, k] + 1e-10).all()
                assert (low[n, 0, k] - 1e-10 <= path[-1]).all() and (path[-1] <= high[n, 0, k] + 1e-10).all()


def test_a_root_of_a_kink_is_bounded_where_it_has_no_slope():
    low, high = enclose(*flow_of(0.1, x="1 - sqrt(max(x, 0))"), 2, [[0]], [[0]])
    assert 0.05 < low[0, 0, 1, 0] < high[0, 0, 1, 0] < 0.101


@pytest.mark.parametrize("text", ["-x", "-clip(x, -2, 2)"])
def test_a_stable_flow_contracts_a_box(text):
    low, high = enclose(*flow_of(0.2, x=text), 2, [[1]], [[1.1]])
    assert (high - low)[0, 0, 1, 0] == pytest.approx(0.1 * np.exp(-0.2), rel=1e-3)


@pytest.mark.parametrize(
    ("text", "start"), [("x * x", 1.5), ("1 + x * abs(x)", 1.5), ("-1 / x", 0.5), ("sqrt(x)", 0)]
)
def test_a_solution_that_blows_up_or_is_not_unique_gets_no_bounds(text, start):
    low, _ = enclose(*flow_of(1, x=text), 1, [[start]], [[start]])
    assert np.isnan(low[0, 0, 0, 0])


def test_the_bad_set_between_samples_is_tested_on_the_wrapped_state():
    flow, state = flow_of(1, "0.05 < x < 0.1", {"x": {"range": [0, 1], "periodic": True}}, x="0.25")
    bad = taylor.bad_on(flow, state, taylor.enclose_period(flow, state, 8).paths)
    starts = Boxes.of([[0.5], [0.9], [0.0], [7.9]])
    assert BoxFunction([bad], ["x"], ["x"])(starts).upper[:, 0].tolist() == [0, 1, 1, 1]
