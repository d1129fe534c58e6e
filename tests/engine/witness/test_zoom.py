from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

import reach
from reach.engine.budget import Budget
from reach.engine.options import Options
from reach.engine.verify import working
from reach.engine.witness.zoom import outlasting
from reach.model.reader import build_problem
from reach.model.simulator import Simulator
from tests.checker.by_hand import accepted, refutation, rejected, with_witness
from tests.engine.frames.cases import line


def search(initial):
    """Only the starts within 1e-9 of the rest point take more than 200 steps."""
    problem = line("x + 0.105 * (x - 0.123)", initial, reach="abs(x - 0.123) >= 0.5", within=200)
    return outlasting(Simulator(problem), 200, Budget(Options()), np.random.default_rng(0))


def test_it_finds_the_few_starts_that_linger_at_a_rest_point():
    run = search([0, 0.4])
    assert (
        run.steps == 200 and abs(run.states[0, 0] - 0.123) < 1.1e-9 and abs(run.states[-1, 0] - 0.123) < 0.5
    )


def test_it_keeps_to_the_starts():
    assert search([0.124, 0.4]) is None


def repelling(goal="abs(x - 0.3) >= 0.5", within=120):
    """Only the starts within 2.5 ** -120 of one number are still going at the horizon, and no float is."""
    state, step = {"x": [-2, 2], "c": [0, 200]}, {"x": "2.5 * x - 0.5 + c / 1024", "c": "c + 1"}
    claim = {"reach": goal, "within": within}
    return build_problem(
        {"state": state, "next": step, "initial": {"x": [0, 0.4], "c": 0}, "property": claim}
    )


@pytest.fixture(scope="module")
def between_floats():
    problem = repelling()
    with working(problem, Options()) as task:
        return refutation(problem, task.witnesses.outlasting())


def test_a_start_between_floats_refutes(between_floats):
    witness = between_floats.witness
    assert (witness.kind, witness.outcome, witness.steps) == ("finite", "horizon", 120)
    accepted(between_floats)
    lower, upper = witness.enclosure.state_lower, witness.enclosure.state_upper
    fixed = next(k for k in range(120) if lower[k][0] == upper[k][0])
    x = Fraction(lower[fixed][0])
    for c in reversed(range(fixed)):
        x = (x + Fraction(1, 2) - Fraction(c, 1024)) / Fraction(5, 2)
    for c in range(120):
        assert lower[c][0] <= x <= upper[c][0]
        x = Fraction(5, 2) * x - Fraction(1, 2) + Fraction(c, 1024)
    assert abs(x - Fraction(witness.states[-1]["x"])) < 1e-9


def test_the_checker_needs_every_part_of_such_a_witness(between_floats):
    run, witness = between_floats, between_floats.witness
    rejected(with_witness(run, enclosure=None), "as listed")
    rejected(with_witness(run, outcome="domain"), "must miss the horizon")
    rejected(with_witness(run, states=[*witness.states[:-1], {"x": 0.7, "c": 120}]), "at the end")
    ends = {
        name: [[x + 1e-8 * (k == 60), c] for k, (x, c) in enumerate(getattr(witness.enclosure, name))]
        for name in ("state_lower", "state_upper")
    }
    rejected(with_witness(run, enclosure=replace(witness.enclosure, **ends)), "existence test")
    rejected(replace(run, problem=repelling(within=121)), "must miss the horizon")
    rejected(replace(run, problem=repelling("abs(x - 0.3) >= 0.5 or c > 119.5")), "last state")


def test_the_verdict_says_that_floats_may_not_follow_it():
    run = reach.verify(line("x + 0.5 * (3 * x - 1)", [0, 0.4], reach="abs(x - 0.3) >= 0.5", within=120))
    assert run.verdict == "refuted" and "nearest float" in run.reason
    accepted(run)
