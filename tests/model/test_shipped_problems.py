"""The built-in problems and the examples, against their equations written out a second time."""

import itertools
import json
import math
import random
import shutil
from pathlib import Path

import pytest

import systems
from reach.model.expr import FALSE
from reach.model.problem import OUTPUT
from reach.model.reader import load_problem, problem_warnings, with_parameters
from tests.model.stepping import advance, decide, first_mode, linear, refusal, value

EXAMPLES = Path(__file__).parents[2] / "examples"
TOP = 2500 / 60
SENSE = [0, -1, 1, -1, 1, -1, 1, -1, 1]
TARGET = [None, 0, 0, -25, 25, -25, 25, -TOP, TOP]


@pytest.fixture(scope="module")
def cas():
    return systems.load("vertical-cas", [linear(3, 9)] * 9)


def steps_to_goal(problem, state, disturbances=None):
    for step in range(1000):
        if value(problem.reach, state):
            return step
        disturbance = {"d": disturbances[step]} if disturbances else {}
        state = advance(problem, {**state, **decide(problem, state), **disturbance})
    return None


@pytest.mark.parametrize("name", ["mountain-car", "vertical-cas"])
def test_built_in_problems_load_with_their_own_networks(name):
    assert name in systems.names()
    assert systems.load(name).name == systems.load(systems.path(name)).name == name


def test_an_unknown_problem_gets_the_near_name():
    assert "Did you mean 'mountain-car'?" in refusal(systems.load, "mountaincar")
    assert "Did you mean 'pendulum.toml'?" in refusal(systems.load, EXAMPLES / "pendulum")
    assert "mountain-car, vertical-cas" in refusal(systems.path, "../pyproject")


def test_the_mountain_car_replays_the_reference_runs(shared):
    problem = systems.load("mountain-car", shared / "networks/mountain-car/MountainCar.nnet")
    assert problem_warnings(problem) == []
    for run in json.loads((shared / "reference/mountain-car-runs.json").read_text()):
        windy = with_parameters(problem, {"w": run["w"]})
        assert windy.disturbances[0].upper.value == -windy.disturbances[0].lower.value == run["w"]
        assert steps_to_goal(windy, {"p": run["p"], "v": run["v"]}, run["d"]) == run["steps"]


def test_vertical_cas_replays_the_reference_runs(shared):
    published = systems.load("vertical-cas", shared / "networks/vertical-cas")
    for run in json.loads((shared / "reference/vertical-cas-runs.json").read_text()):
        problem = with_parameters(published, run["set"])
        state = {"h": run["h"], "rate": run["rates"][0], **first_mode(problem)}
        for issued, followed, rate in zip(run["advisories"], run["followed"], run["rates"][1:], strict=True):
            assert not value(problem.end, state)
            point = {**state, **decide(problem, state)}
            assert value(problem.actions["issued"], point) == issued
            points = [
                {**point, "lag": lag} for lag in (problem.choices[0].values if problem.choices else [0])
            ]
            point = next(at for at in points if value(problem.reported["followed"], at) == followed)
            a = (rate - state["rate"]) * (SENSE[followed] or 1)
            lower, upper = (
                value(end, point) for end in (problem.disturbances[0].lower, problem.disturbances[0].upper)
            )
            state = advance(problem, {**point, "a": min(max(a, lower), upper)})
            assert state["rate"] == pytest.approx(rate, abs=1e-9)
        assert value(problem.end, state)
        assert abs(state["h"]) == pytest.approx(run["separation"], abs=1e-8)
        assert value(problem.avoid, state) == (run["separation"] < 100)


def test_the_pilot_model(cas):
    for followed, rate in itertools.product(range(9), (-TOP, -40, -25, -20, -3, 0, 3, 20, 25, 40, TOP)):
        point = {**first_mode(cas), "h": 2990, "rate": rate, OUTPUT: followed}
        ends = [value(end, point) for end in (cas.disturbances[0].lower, cas.disturbances[0].upper)]
        assert ends == ([32.2 / (4 if followed < 5 else 3), 32.2 / 3] if followed else [-32.2 / 8, 32.2 / 8])
        for a in ends:
            sense = SENSE[followed]
            expected = min(max(rate + a, -TOP), TOP)
            if sense:
                expected = sense * max(sense * rate, min(sense * rate + a, sense * TARGET[followed]))
            after = advance(cas, {**point, "a": a})
            assert (after["rate"], after["h"]) == (expected, min(2990 - (rate + expected) / 2, 3000))


@pytest.mark.parametrize(("one_reversal", "hold_alert", "cost"), list(itertools.product((0, 1), repeat=3)))
def test_the_advisory_logic_agrees_with_a_full_memory(cas, one_reversal, hold_alert, cost):
    problem = with_parameters(
        cas, {"one_reversal": one_reversal, "hold_alert": hold_alert, "reversal_cost": cost}
    )
    assert bool(problem.controller.costs) == bool(cost)
    generator = random.Random(0)
    for _ in range(60):
        state, previous, latest, reversals = {"h": 0, "rate": 0, **first_mode(problem)}, 0, 0, 0
        for _ in range(8):
            second = [reversals > 0 and SENSE[k] * SENSE[latest] < 0 for k in range(9)]
            if cost:
                assert [value(node, state) for node in problem.controller.costs] == [-flag for flag in second]
            issued = proposed = generator.choice([0, 0, *range(9)])
            if hold_alert and issued == 0:
                issued = previous
            if one_reversal and second[issued]:
                issued = latest
            reversals += SENSE[issued] * SENSE[latest] < 0
            previous, latest = issued, issued or latest
            state = advance(problem, {**state, OUTPUT: proposed, "a": 0})
            assert state["advisory"] == issued
            assert state["latest"] <= 2 or (one_reversal and reversals)


def test_free_reversals_add_no_modes(cas):
    assert cas.next_discrete[2:] == (FALSE, FALSE)
    added = with_parameters(cas, {"delay": 3}).discrete[len(cas.discrete) :]
    assert [variable.name for variable in added] == ["issued_2", "issued_3"]


def test_vertical_cas_refuses_bad_settings(cas, shared, tmp_path):
    assert "delay = 1, min_delay = 2" in refusal(with_parameters, cas, {"delay": 1, "min_delay": 2})
    assert "100,000 modes" in refusal(with_parameters, cas, {"delay": 6})
    assert "max_accel = 9" in refusal(with_parameters, cas, {"max_accel": 9})
    for file in sorted((shared / "networks/vertical-cas").iterdir())[:8]:
        shutil.copy(file, tmp_path)
    assert f"needs 9 networks, but {tmp_path} holds 8" in refusal(systems.load, "vertical-cas", tmp_path)


@pytest.mark.parametrize("name", ["gym-mountain-car", "gym-mountain-car-anywhere"])
def test_the_gymnasium_examples_step_like_gymnasium(name):
    environment = pytest.importorskip("gymnasium").make("MountainCar-v0").unwrapped
    problem = load_problem(EXAMPLES / f"{name}.toml", network=linear(2, 3))
    for p, v, action in itertools.product((-1.2, -1.19, -0.5, 0.49, 0.6), (-0.07, -0.001, 0, 0.03), range(3)):
        environment.state = (p, v)
        done = environment.step(action)[2]
        after = advance(problem, {"p": p, "v": v, OUTPUT: action})
        assert (after["p"], after["v"]) == pytest.approx(tuple(environment.state), abs=1e-15)
        assert value(problem.reach, after) == done


def test_the_verisig_example_has_the_known_longest_run(shared):
    network = shared / "networks/verisig-mountain-car/sig16x16.yml"
    problem = load_problem(EXAMPLES / "published/verisig-mountain-car.toml", network=network)
    assert max(steps_to_goal(problem, {"p": -0.59 + k * 0.19 / 40, "v": 0}) for k in range(41)) == 107


@pytest.mark.parametrize(("top", "expected"), [(1.175, 0.989), (1.2, 1.008)])
def test_the_pendulum_has_the_known_angle_when_the_window_opens(shared, top, expected):
    network = shared / "networks/pendulum/controller_single_pendulum.nnet"
    problem = load_problem(EXAMPLES / "pendulum.toml", network=network, parameters={"x1_high": top})
    state = {variable.name: variable.initial[1] for variable in problem.state}
    for _ in range(10):
        action = decide(problem, state)
        for _ in range(200):
            slopes = [value(node, {**state, **action}) for node in problem.flow.derivatives]
            state = {
                n: x + problem.flow.period / 200 * d for (n, x), d in zip(state.items(), slopes, strict=True)
            }
    assert state["x1"] == pytest.approx(expected, abs=1e-3)
    assert value(problem.avoid, {**state, "step": 10}) == (expected > 1)


def test_horizontal_cas_has_the_known_closest_approach(shared):
    problem = load_problem(
        EXAMPLES / "published/horizontal-cas.toml", network=shared / "networks/horizontal-cas"
    )
    for advisory, tau in itertools.product(range(5), range(81)):
        band = max(start for start in (0, 5, 10, 15, 20, 30, 40, 60) if start <= tau)
        index = value(problem.controller.select, {"advisory": advisory, "tau": tau})
        assert f"pra{advisory}_tau{band:02}" in problem.networks[int(index)].name
    state, closest = {"x": -2968.38, "y": 1092.22, "psi": -0.0574, **first_mode(problem)}, math.inf
    for _ in range(200):
        state = advance(problem, {**state, **decide(problem, state)})
        state["psi"] = math.remainder(state["psi"], math.tau)
        if state["tau"] == 0:
            closest = min(closest, math.hypot(state["x"], state["y"]))
    assert closest == pytest.approx(4528, abs=2)


def test_the_thermostat_keeps_the_room_comfortable():
    problem = load_problem(EXAMPLES / "thermostat.toml")
    generator = random.Random(0)
    state, switches = {"temperature": 19, **first_mode(problem)}, 0
    for _ in range(2000):
        chosen = {choice.name: generator.choice(choice.values) for choice in problem.choices}
        after = advance(
            problem, {**state, **decide(problem, state), **chosen, "outside": generator.choice((0, 10))}
        )
        assert not value(problem.avoid, after)
        assert after["heater"] == state["heater"] or state["age"] == 2
        switches += after["heater"] != state["heater"]
        state = after
    assert switches > 100
