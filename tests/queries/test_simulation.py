import json
import math
from dataclasses import replace

import numpy as np
import pytest

import reach
import systems
from reach.queries import simulation
from tests.conftest import CASES
from tests.queries import samples


def counter(claim, **more):
    document = {"state": {"x": [0, 10]}, "next": {"x": "x + 1"}, "initial": {"x": 0}, "property": claim}
    return reach.build_problem(document | more)


@pytest.mark.parametrize(("kind", "w"), [("none", 0), ("opposing", 0.3)])
def test_the_car_follows_the_papers_equations_and_disturbance(kind, w):
    problem = systems.load("mountain-car", parameters={"w": 0.3})
    found = reach.simulate(problem, 30, disturbance=kind, keep=30)
    for run in found.trajectories:
        for (p, v), after in zip(run.states[:-1], run.states[1:], strict=True):
            u = problem.networks[0].evaluate([p, v]).argmax() - 1
            speed = v + 0.0015 * (u - np.sign(u) * w) - 0.0025 * math.cos(3 * p)
            assert np.allclose(after, [np.clip(p + v, -1.2, 0.6), np.clip(speed, -0.07, 0.07)], 0, 1e-15)
    lengths = [run.steps for run in found.trajectories]
    assert (found.outcomes, found.broken) == ({"goal": 30}, 0)
    assert (found.longest, found.mean_steps) == (max(lengths), np.mean(lengths))


def test_opposing_goes_by_a_disturbances_effect_and_not_its_sign():
    for run in reach.simulate(samples.problem("steered"), 20, disturbance="opposing", keep=20).trajectories:
        assert run.disturbances[:, 0].tolist() == [0.02 if u > 0 else -0.01 for u in run.controls[:, 0]]


def test_none_is_the_value_nearest_to_zero_and_random_fills_the_range():
    problem = counter(
        {"avoid": "x < 0"}, disturbance={"d": [2, 3]}, choice={"c": [4, 5, 6]}, next={"x": "c + d"}
    )
    calm, wild = (
        reach.simulate(problem, 200, 20, kind, keep=200).trajectories for kind in ("none", "random")
    )
    assert {d for run in calm for d in run.disturbances[:, 0]} == {2}
    drawn, chosen = np.hstack(
        [np.vstack([getattr(r, a) for r in wild]) for a in ("disturbances", "choices")]
    ).T
    assert len(set(drawn)) == 4000 and abs(np.histogram(drawn, 4, (2, 3))[0] - 1000).max() < 120
    assert abs(np.unique(chosen, return_counts=True)[1] - 4000 / 3).max() < 120
    assert (
        abs(np.corrcoef(drawn, chosen)[0, 1]) < 0.06 and abs(np.corrcoef(drawn[1:], drawn[:-1])[0, 1]) < 0.06
    )


def test_runs_are_seeded_and_the_worst_is_one_of_them(monkeypatch):
    monkeypatch.setattr(simulation, "_RUNS_AT_ONCE", 16)
    first, same, other = (
        reach.simulate(samples.problem("car"), 40, None, "random", s, keep=40) for s in (1, 1, 2)
    )
    assert first.to_json() == same.to_json() != other.to_json()
    slowest = max(first.trajectories, key=lambda run: run.steps)
    assert np.array_equal(first.worst.states, slowest.states) and len(first.trajectories) == 40


@pytest.mark.parametrize(
    ("problem", "steps", "outcome", "length", "broken"),
    [
        (counter({"reach": "x >= 0"}), None, "goal", 0, False),
        (counter({"reach": "x >= 3", "within": 3}), None, "goal", 3, False),
        (counter({"reach": "x >= 3", "within": 2}), 99, "horizon", 2, True),
        (counter({"reach": "x >= 3", "within": 2}), 1, "open", 1, False),
        (counter({"reach": "x >= 3", "avoid": "x >= 3"}), None, "bad", 3, True),
        (counter({"reach": "x > 10"}), None, "goal", 11, False),
        (counter({"avoid": "x < 0"}), None, "domain", 11, True),
        (counter({"avoid": "x < 0", "within": 0}), None, "horizon", 0, False),
        (counter({"avoid": "x < 0", "during": [0, 2]}), None, "ended", 2, False),
        (counter({"reach": "x < 0", "during": [0, 2]}), None, "ended", 2, True),
        (counter({"avoid": "x < 0"}, next={"x": "log(x - 1)"}), None, "undefined", 1, True),
    ],
)
def test_outcomes_follow_the_contracts_order_of_tests(problem, steps, outcome, length, broken):
    found = reach.simulate(problem, 3, steps)
    assert (found.outcomes, found.worst.steps, found.broken) == ({outcome: 3}, length, 3 * broken)
    assert len(found.worst_table.rows) == length + 1
    json.dumps(found.to_json(), allow_nan=False)


def test_the_bad_set_is_seen_between_samples():
    document = {"state": {"x": [0, 9]}, "time": {"period": 2}, "derivative": {"x": "1"}, "initial": {"x": 0}}
    problem = reach.build_problem(document | {"property": {"avoid": "0.5 < x < 1.5"}})
    assert reach.simulate(problem, 2).outcomes == {"between": 2}


def test_the_worst_run_is_the_quickest_to_break_the_property():
    found = reach.simulate(counter({"reach": "x >= 9", "avoid": "5 <= x < 6"}, initial={"x": [0, 9]}), 200)
    assert (found.worst.outcome, found.worst.steps) == ("bad", 0) and 0 < found.broken < 200


def test_start_fixes_some_variables():
    runs = reach.simulate(samples.problem("cas"), 5, start="h=10,tau=3,advisory=DNC", keep=9).trajectories
    starts = np.array([run.states[0] for run in runs])
    assert (starts[:, [0, 2, 3]] == [10, 3, 1]).all() and len(set(starts[:, 1])) == 5


@pytest.mark.parametrize(
    "bad",
    [{"runs": 0}, {"steps": -1}, {"seed": -1}, {"seed": 2**64}, {"disturbance": "worst"}, {"start": "x=11"}],
)
def test_bad_options_are_refused(bad):
    with pytest.raises(reach.InputError, match=next(iter(bad))):
        reach.simulate(counter({"reach": "x > 3"}), **bad)


def test_replay_confirms_a_witness_and_notices_a_changed_one():
    run = reach.verify(reach.with_parameters(samples.problem("thermostat"), {"warmest": 21.2}))
    found, witness = reach.replay(run), run.witness
    assert run.verdict == "refuted" and found.error <= 1e-9 and found.follows_controller
    header, *lines = found.table.to_csv().splitlines()
    assert header.startswith("step,temperature,heater,age,setting,")
    assert [float(line.split(",")[1]) for line in lines] == [state["temperature"] for state in witness.states]

    def changed(**parts):
        return reach.replay(replace(run, result=replace(run.result, witness=replace(witness, **parts))))

    moved = [
        *witness.states[:-1],
        witness.states[-1] | {"temperature": witness.states[-1]["temperature"] + 1},
    ]
    assert changed(states=moved).error == pytest.approx(1)
    assert not changed(outputs=[1 - output for output in witness.outputs]).follows_controller
    with pytest.raises(reach.InputError, match="no witness"):
        reach.replay(samples.run("car"))


@pytest.mark.parametrize("path", sorted(CASES.glob("*.toml")), ids=lambda path: path.stem)
def test_no_run_breaks_a_case_that_is_true(path):
    found = reach.simulate(reach.load_problem(path), runs=300, disturbance="random", steps=40)
    assert (found.broken == 0) == path.read_text().startswith("# expect: proved"), found.outcomes


def test_starts_meet_where_and_are_uniform_in_it():
    problem = reach.load_problem(CASES / "slanted-start.toml")
    x, y = np.array([run.states[0] for run in reach.simulate(problem, runs=2000, keep=2000).trajectories]).T
    assert (x + y <= 1).all() and len(set(x)) == 2000 and x.mean() == pytest.approx(1 / 3, abs=0.02)
    assert reach.simulate(problem, runs=500, start="x=0.9").broken == 0
    line = reach.build_problem({**problem.document, "initial": {"where": "x == y"}})
    with pytest.raises(reach.InputError, match="meets its 'where'"):
        reach.simulate(line)
    assert reach.simulate(line, runs=1, start="x=1,y=1").broken == 1


def test_the_worst_run_lists_its_signals():
    problem = reach.load_problem(CASES / "resonance.toml")
    found = reach.simulate(problem, runs=300, disturbance="random")
    signals, states = found.to_json()["worst"]["signals"], found.worst.states
    edges, pushes = np.linspace(0, 2 * np.pi, 9), np.array(signals[0]["d"])
    assert states[1, 0] == pytest.approx(pushes @ np.diff(np.cos(edges)), abs=1e-7)
    assert reach.simulate(problem, runs=10, disturbance="opposing").broken == 0


def test_a_run_that_is_outside_the_set_of_stay_too_late_breaks_it():
    document = reach.load_problem(CASES / "reach-and-stay.toml").document
    early = reach.build_problem({**document, "property": {"stay": "abs(x) <= 0.5", "within": 3}})
    assert reach.simulate(early, runs=50).outcomes == {"left": 50}
