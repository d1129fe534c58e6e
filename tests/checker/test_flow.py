import math

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from reach.checker.arithmetic.scope import Scope, variables
from reach.checker.step.flow import integrate
from tests.checker.by_hand import accepted, problem, proof, refutation, rejected, strip, with_witness, witness
from tests.checker.test_witness import looping

FUNCTIONS = {name: getattr(math, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "tanh")}
FUNCTIONS |= {
    name: getattr(math, name) for name in ("atan", "atan2", "asin", "acos", "sinh", "cosh", "floor")
}


@pytest.mark.parametrize(
    ("slope", "width"),
    [
        ("2 * sin(x) - y * cos(x)", 1e-8),
        ("exp(-x * y) / (2 + y) - tan(x / 2)", 1e-8),
        ("log(2 + x) * sqrt(2 + y) - tanh(y) ** 3", 1e-8),
        ("(2 + x) ** 1.5 - (2 + y) ** x", 1e-8),
        ("atan(x) * asin(y / 2) - acos(x / 2) + sinh(y) * cosh(x) + atan2(y, x + 2)", 1e-8),
        ("floor(x + y) - x", 0.2),
        ("min(x, y) - abs(y) + max(x, 0.1)", 1e-2),
    ],
)
def test_a_step_holds_the_solution_and_is_narrow_on_a_point(slope, width):
    flow = problem({"x": [-3, 3], "y": [-3, 3]}, {"x": "y", "y": slope}, time={"period": 0.1}, avoid="x > 3")
    rng = np.random.default_rng(0)
    lo = rng.uniform(-0.3, 0.3, (2, 24))
    hi = lo + np.repeat([0, 0.02, 0.2], 8)
    with np.errstate(all="ignore"):
        state, clear = integrate(flow, Scope({}, symbols=2), variables(lo, hi), 24, 4)
    assert clear.all() and all((x.hi - x.lo)[:8].max() < width for x in state)

    def derivative(t, at):
        return at[1], eval(slope, FUNCTIONS | {"x": at[0], "y": at[1]})

    for row in range(24):
        for start in (lo[:, row], hi[:, row], [lo[0, row], hi[1, row]]):
            end = solve_ivp(derivative, (0, 0.1), start, "DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
            assert all(
                x.lo[row] - 1e-12 <= value <= x.hi[row] + 1e-12 for x, value in zip(state, end, strict=True)
            )


def test_a_solution_that_escapes_is_undefined():
    flow = problem({"x": [0, 9]}, {"x": "x * x"}, time={"period": 1}, avoid="x < 0")
    with np.errstate(all="ignore"):
        (x,), clear = integrate(flow, Scope({}, symbols=1), variables(*np.array([[[0.1, 2.0]]] * 2)), 2, 1)
    assert x.lo[0] <= 1 / 9 <= x.hi[0] and np.isnan(x.lo[1]) and clear.tolist() == [True, False]


def thrown(ceiling):
    """From y = 1 it rises to x = 0.25 and is back at x = 0 by the first sample."""
    box, start = {"x": [-1, 1], "y": [-2, 2]}, {"x": 0, "y": 1}
    return problem(
        box, {"x": "y", "y": "-2"}, initial=start, time={"period": 1}, avoid=f"x > {ceiling}", within=1
    )


def test_a_proof_covers_the_path_between_samples():
    trees = strip(1, 0.99, strip(1, -0.01, 0, 0.01, 1), 1.01, 1, axis=1)
    accepted(proof(thrown(0.27), trees))
    rejected(proof(thrown(0.24), trees), "cell")


def test_a_witness_may_be_bad_between_samples():
    flight = witness("between", [{"x": 0, "y": 1}, {"x": 0, "y": -1}], moment=0.5)
    accepted(refutation(thrown(0.24), flight))
    rejected(refutation(thrown(0.26), flight), "bad at 0.5")
    rejected(with_witness(refutation(thrown(0.24), flight), moment=0.25), "bad at 0.25")
    rejected(with_witness(refutation(thrown(0.24), flight), moment=None), "moment")


def test_a_flow_can_rest():
    def settle(level):
        return problem({"x": [0, 2]}, {"x": f"{level} - x * x"}, time={"period": 0.25}, reach="x >= 2")

    rest = looping([[math.sqrt(2)]], [[1e-10]])
    accepted(refutation(settle(2), rest))
    rejected(refutation(settle(2.00001), rest), "existence")


def test_a_step_across_a_kink_holds_the_solution():
    flow = problem(
        {"x": [-1, 1], "y": [-1, 1]}, {"x": "abs(y)", "y": "1"}, time={"period": 0.1}, avoid="x > 1"
    )
    start = np.array([np.zeros(9), np.linspace(-0.09, -0.01, 9)])
    with np.errstate(all="ignore"):
        (x, _), _ = integrate(flow, Scope({}, symbols=2), variables(start, start), 9, 1)
    exact = (start[1] ** 2 + (start[1] + 0.1) ** 2) / 2
    assert ((x.lo - 1e-15 <= exact) & (exact <= x.hi + 1e-15) & (x.hi - x.lo < 0.011)).all()
