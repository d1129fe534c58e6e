"""The methods that divide the domain take each part of the language soundly, or decline it by name."""

from dataclasses import replace

import numpy as np
import pytest

import reach
from reach.engine.witness.replay import Replayer
from reach.model.simulator import Simulator
from reach.model.trajectory import Trajectory
from tests.conftest import CASES

DECAY = {
    "state": {"x": [-2, 2]},
    "time": {"period": 0.25},
    "disturbance": {"d": [-0.1, 0.1]},
    "derivative": {"x": "d - x"},
    "initial": {"x": [0.9, 1]},
    "property": {"avoid": "x > 1.5"},
}


def case(name, **changes):
    return reach.build_problem({**reach.load_problem(CASES / f"{name}.toml").document, **changes})


def verdict(problem, **options):
    run = reach.verify(problem, method="cells", max_cells=20_000, **options)
    assert run.verdict == "unknown" or (found := reach.check(run)).valid, found.reason
    return run


@pytest.mark.parametrize("name", ["bearing", "dry-friction", "slanted-start"])
def test_cells_prove_these_cases(name):
    assert verdict(case(name)).verdict == "proved"


def test_cells_know_that_a_constant_is_fixed():
    claim = {"avoid": "t >= 2 and abs(change) > 0.3", "within": 5}
    assert verdict(case("uncertain-constant", property=claim)).verdict == "proved"


@pytest.mark.parametrize(
    ("name", "claim"),
    [
        ("bearing", {"avoid": "atan2(y, x) > 0.78", "within": 5}),
        ("dry-friction", {"reach": "abs(v) <= 0.11", "within": 9}),
        ("slanted-start", {"avoid": "x > 0.95 and y == 0 and t > 0", "within": 3}),
        ("uncertain-constant", {"avoid": "t >= 1 and abs(change) > 1.4", "within": 5}),
    ],
)
def test_cells_refute_their_false_neighbours(name, claim):
    run = verdict(case(name, property=claim))
    assert run.verdict == "refuted"
    assert name != "slanted-start" or run.witness.states[0]["x"] + run.witness.states[0]["y"] <= 1


def test_a_proof_for_the_starts_of_one_where_is_no_proof_for_more():
    run = verdict(case("slanted-start"))
    wider = case("slanted-start", initial={"x": [0, 1], "y": [0, 1], "where": "x + y <= 1.2"})
    assert not reach.check(replace(run, problem=wider, result=replace(run.result, witness=None))).valid


def test_a_strict_where_on_a_cut_is_checked():
    starts = {"x": [0, 1.3], "y": 0, "where": "x < 1"}
    problem = case("slanted-start", initial=starts, next={"x": "x", "y": "y"}, property={"avoid": "x > 1"})
    assert verdict(problem).verdict == "proved"


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"state": {"x": [-2, np.inf]}}, "bounded domain"),
        ({"disturbance": {"d": {"range": [-9, 9], "varies": "always"}}}, "always"),
        ({"derivative": {"x": "t"}}, "time 't' for ever"),
        ({"derivative": {"x": "t"}, "property": {"avoid": "x > 1.5", "within": 9}}, "time.* between"),
        ({"property": {"avoid": "x > 1.5", "during": [0, 0.3]}}, "window"),
        ({"property": {"avoid": "x > 1.5", "stay": "x > 0.5"}}, "'stay'"),
    ],
)
def test_the_rest_is_declined_by_name_and_the_checker_takes_no_cells_for_it(changes, words):
    problem, run = reach.build_problem(DECAY | changes), verdict(reach.build_problem(DECAY))
    assert run.verdict == "proved"
    for method in ("cells", "backward"):
        with pytest.raises(reach.InputError, match=words):
            reach.verify(problem, method=method)
    found = reach.check(replace(run, problem=problem, result=replace(run.result, witness=None)))
    assert not found.valid and "Cells are no evidence" in found.reason


@pytest.mark.parametrize(
    ("rate", "avoid", "true"),
    [
        ("d - 0.5 * sign(x) - x", "x < -0.5", True),
        ("sign(x - 0.95)", "x < 0", False),
        ("0.5 - floor(x) - x", "x < 0.2", True),
        ("-atan2(x, 1)", "x < -0.2", True),
    ],
)
def test_a_derivative_may_jump(rate, avoid, true):
    problem = reach.build_problem(
        DECAY | {"derivative": {"x": rate}, "property": {"avoid": avoid, "within": 12}}
    )
    assert verdict(problem).verdict == ("proved" if true else "refuted")


@pytest.mark.parametrize("text", ["floor(x + 0.5) / 9", "atan2(x - 0.5, -1) / 9"])
def test_a_step_that_jumps_in_a_box_is_not_continuous(text):
    problem = reach.build_problem(
        {"state": {"x": [0, 1]}, "next": {"x": text}, "property": {"reach": "x > 2"}}
    )
    replayer, fixed = Replayer(problem, Simulator(problem)), np.zeros((1, 1))
    assert replayer.is_continuous(np.array([[0.6]]), np.array([[0.7]]), fixed)
    assert not replayer.is_continuous(np.array([[0.4]]), np.array([[0.6]]), fixed)


@pytest.mark.parametrize(
    ("avoid", "outcome"), [("x > 0.95 and t < 1.4", "between"), ("x > 0.99 and t < 1.4", "ended")]
)
def test_a_replay_knows_the_time(avoid, outcome):
    problem = case("time-and-no-domain", property={"avoid": avoid, "within": 3})
    states = np.column_stack([np.sin(np.arange(4) / 2), np.arange(4)])
    run = Trajectory(states, np.zeros((3, 1)), np.empty((3, 0)), np.empty((3, 0)))
    confirmed = Replayer(problem, Simulator(problem)).confirm(run)
    assert confirmed.witness.outcome == outcome
    assert confirmed.last[0] <= np.sin(1.5) <= confirmed.last[1] < confirmed.last[0] + 1e-5
