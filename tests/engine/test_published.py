"""The paper's two systems under their published networks."""

import json
from dataclasses import replace

import pytest

import reach
import systems
from benchmarks.plain import mountain_car_replays, vertical_cas_replays


def car(shared, w):
    network = shared / "networks/mountain-car/MountainCar.nnet"
    return systems.load("mountain-car", network=network, parameters={"w": w})


def aircraft(shared, **parameters):
    return systems.load("vertical-cas", network=shared / "networks/vertical-cas", parameters=parameters)


def longest_known(shared, w):
    runs = json.loads((shared / "reference/mountain-car-runs.json").read_text())
    return max(run["steps"] for run in runs if run["w"] <= w)


@pytest.mark.parametrize(
    ("w", "paper"), [(0, 127), (0.05, 149), (0.1, 165), (0.15, 216), (0.2, 237), (0.25, 352)]
)
def test_the_car_is_proved_in_fewer_steps_and_cells_than_in_the_paper(shared, w, paper):
    run = reach.verify(car(shared, w))
    assert run.verdict == "proved"
    assert longest_known(shared, w) <= run.steps < paper
    assert run.cells < 341_523
    assert run.witness.steps <= run.steps
    assert mountain_car_replays(run)


def test_the_car_is_proved_where_the_paper_has_no_proof(shared):
    run = reach.verify(car(shared, 0.33))
    assert run.verdict == "proved"
    assert run.steps >= longest_known(shared, 0.33)


@pytest.mark.parametrize("w", [0.3437, 0.35, 0.5])
def test_a_strong_disturbance_holds_the_car_at_rest(shared, w):
    run = reach.verify(car(shared, w))
    assert (run.verdict, run.witness.kind) == ("refuted", "loop")
    assert mountain_car_replays(run)
    assert reach.check(run).valid


def test_a_gap_is_met_with_a_run_as_slow_as_any_known(shared):
    run = reach.verify(car(shared, 0.05), gap=0.03)
    assert run.gap_met
    assert longest_known(shared, 0.05) <= run.witness.steps <= run.steps <= 1.03 * run.witness.steps


def test_the_margin_of_the_car_brackets_the_rest_point(shared):
    found = reach.margin(car(shared, 0), "w", 0, 0.5, 0.005)
    assert found.closed
    assert 0.33 <= found.proved < 0.34368
    assert found.proved < found.refuted <= found.proved + 0.005
    assert reach.check(found.proof).valid


@pytest.mark.parametrize(
    ("parameters", "verdict"),
    [
        ({}, "proved"),
        ({"coc_accel": 16.1}, "proved"),
        ({"delay": 1}, "proved"),
        ({"separation": 430}, "refuted"),
    ],
)
def test_vertical_cas(shared, parameters, verdict):
    run = reach.verify(aircraft(shared, **parameters))
    assert run.verdict == verdict
    assert vertical_cas_replays(run)
    assert reach.check(run).valid


def test_a_late_pilot_can_collide(shared):
    run = reach.verify(aircraft(shared, delay=3))
    assert run.verdict == "refuted"
    assert vertical_cas_replays(run)
    assert reach.check(run).valid

    idle = [drawn | {"a": 0.0, "followed": 0} for drawn in run.witness.disturbances]
    changed = replace(run.result, witness=replace(run.witness, disturbances=idle))
    assert not vertical_cas_replays(replace(run, result=changed))
