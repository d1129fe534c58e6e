"""The checker on what the engine makes: it accepts each verdict, and rejects it once it is tampered with."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import reach
import systems
from reach.model.reader import build_problem, with_parameters
from tests.checker.by_hand import accepted, rejected, with_entry, with_result, with_witness

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def car():
    run = reach.verify(systems.load("mountain-car"), max_cells=30_000)
    assert run.verdict == "proved"
    return run


@pytest.fixture(scope="module")
def bare(car):
    """Without its witness, so that each rejection is the certificate's own."""
    return with_result(car, witness=None)


def slow_cell(run):
    return int(np.argmax(np.where(run.grid.child < 0, run.grid.labels, -1)))


def test_the_mountain_car_is_accepted(car):
    assert f"{car.steps} steps" in accepted(car).reason


def test_a_lowered_rank_is_rejected(bare):
    rejected(with_entry(bare, "labels", slow_cell(bare), bare.steps // 2), f"cell {slow_cell(bare)}")


def test_a_lowered_step_bound_is_rejected(bare):
    rejected(with_result(bare, steps=bare.steps - 1), "initial")


def test_a_missing_cell_is_rejected(bare):
    rejected(with_entry(bare, "labels", slow_cell(bare), -1), "initial")
    rejected(with_entry(bare, "child", np.flatnonzero(bare.grid.child >= 0)[-1], -1), "tile")


def test_overlapping_cells_are_rejected(bare):
    last = np.flatnonzero(bare.grid.child >= 0)[-1]
    rejected(with_entry(bare, "cut", last, 0.7), "overlap")


def test_a_larger_disturbance_is_rejected(bare):
    rejected(replace(bare, problem=with_parameters(bare.problem, {"w": 0.05})), "cell")


def test_a_changed_network_is_rejected(bare):
    *hidden, last = bare.problem.networks[0].layers
    network = reach.Network((*hidden, replace(last, bias=last.bias + np.array([5, 0, 0]))))
    rejected(replace(bare, problem=build_problem(bare.problem.document, networks=network)), "cell")


def test_a_changed_witness_is_rejected(car):
    first, *rest = car.witness.states
    rejected(with_witness(car, states=[first | {"p": first["p"] * 0.999}, *rest]), "replay")


def test_the_engines_action_sets_play_no_part(bare):
    accepted(replace(bare, grid=replace(bare.grid, actions=np.zeros_like(bare.grid.actions))))


def test_a_rest_point_of_the_published_network(shared):
    network = shared / "networks/mountain-car/MountainCar.nnet"
    run = reach.verify(systems.load("mountain-car", network=network, parameters={"w": 0.35}))
    assert run.verdict == "refuted"
    accepted(run)
    rejected(replace(run, problem=with_parameters(run.problem, {"w": 0.33})), "range")


def test_an_invariant_with_modes_choices_and_a_delay():
    run = with_result(reach.verify(reach.load_problem(EXAMPLES / "thermostat.toml")), witness=None)
    assert run.verdict == "proved"
    accepted(run)
    rejected(replace(run, problem=with_parameters(run.problem, {"warmest": 21.5})), "cell")
    labels = np.where(run.grid.child < 0, run.grid.labels, -1)
    rejected(with_entry(run, "labels", np.flatnonzero(labels >= 0)[::2], -1))


def test_a_counterexample_under_a_flow(shared):
    network = shared / "networks/pendulum/controller_single_pendulum.nnet"
    wide = reach.load_problem(EXAMPLES / "pendulum.toml", network=network, parameters={"x1_high": 1.2})
    run = reach.verify(wide)
    assert run.verdict == "refuted"
    accepted(run)
    rejected(replace(run, problem=with_parameters(wide, {"x1_high": 1.175})), "initial set")
