"""`stay`, with thresholds just either side of the truth. The checker confirms every verdict."""

import math

import numpy as np
import pytest

import reach
from reach.errors import InputError
from reach.model.reader import build_problem
from tests.engine.frames.cases import decided, line, spiral, spiral_extremes

LAST_OUTSIDE = int(np.flatnonzero(spiral_extremes() > 0.5).max())


def test_the_earliest_deadline_is_proved_and_the_one_before_refuted():
    run = decided(spiral(stay="abs(x) <= 0.5", within=LAST_OUTSIDE + 1), "proved", method="auto")
    assert run.steps is None and run.certificate.frame.stages == LAST_OUTSIDE + 1
    witness = decided(spiral(stay="abs(x) <= 0.5", within=LAST_OUTSIDE), "refuted", method="auto").witness
    assert (witness.outcome, witness.steps) == ("left", LAST_OUTSIDE) and abs(witness.states[-1]["x"]) > 0.5


def test_being_inside_at_the_deadline_is_not_enough():
    assert spiral_extremes()[3] < 0.5
    assert decided(spiral(stay="abs(x) <= 0.5", within=3), "refuted").witness.steps > 3


@pytest.mark.parametrize("noise", [0.0, 0.01])
@pytest.mark.parametrize(("factor", "verdict"), [(1.02, "proved"), (0.995, "refuted")])
def test_a_band_just_either_side_of_the_worst_state_after_the_deadline(noise, factor, verdict):
    limit = factor * spiral_extremes(noise)[10:].max()
    decided(spiral(noise, stay=f"abs(x) <= {limit}", within=10), verdict)


def test_without_a_deadline_the_step_is_found_and_stated():
    run = decided(spiral(domain=math.inf, stay="abs(x) <= 0.05"), "proved", method="auto")
    stages = run.certificate.frame.stages
    assert spiral_extremes()[stages:].max() <= 0.05 and f"after at most {stages} steps" in run.reason


@pytest.mark.parametrize(("factor", "verdict"), [(1.01, "proved"), (0.999, "refuted")])
def test_avoid_holds_from_the_start(factor, verdict):
    limit = factor * spiral_extremes().max()
    run = decided(spiral(stay="abs(x) <= 0.5", avoid=f"abs(x) > {limit}"), verdict)
    assert verdict == "proved" or run.witness.outcome == "bad"


def test_leaving_the_domain_breaks_it():
    assert decided(line("1.1 * x", [0.1, 0.2], stay="x > 0"), "refuted").witness.outcome == "domain"


@pytest.mark.parametrize(("upper", "verdict"), [(0.5, "proved"), (0.5001, "refuted")])
def test_a_deadline_of_zero_covers_the_starts(upper, verdict):
    decided(line("x / 2", [0, upper], stay="x <= 0.5", within=0), verdict)


def test_a_start_at_rest_outside_is_a_loop_though_it_repels():
    run = decided(line("x + 0.3 * (x - 0.1) * (1 - x * x)", [-0.5, 0.5], stay="abs(x) > 0.8"), "refuted")
    assert run.witness.kind == "loop" and run.witness.states[0]["x"] == pytest.approx(0.1)
    assert "again and again" in run.reason


def test_a_rest_point_that_is_no_start_does_no_harm():
    decided(line("x + 0.3 * (x - 0.1) * (1 - x * x)", [0.11, 0.5], stay="abs(x) > 0.8"), "proved")


def circling(**claim):
    """Every trajectory tends to the unit circle, round which it turns by an irrational angle."""
    document = {
        "state": {"x": [-2, 2], "y": [-2, 2]},
        "let": {"gain": "1.25 - 0.25 * (x * x + y * y)"},
        "next": {"x": "gain * (cos(1) * x - sin(1) * y)", "y": "gain * (sin(1) * x + cos(1) * y)"},
        "initial": {"x": [0.5, 0.6], "y": [0, 0.1]},
        "property": claim,
    }
    return build_problem(document)


def test_a_cycle_that_passes_in_and_out_is_a_trap():
    run = decided(circling(stay="x <= 0.5"), "refuted")
    assert run.witness.kind == "trap" and run.certificate.frame.trap and run.certificate.frame.stages >= 4


def test_a_cycle_inside_the_set_is_no_obstacle():
    decided(circling(stay="0.9 <= x * x + y * y <= 1.1"), "proved")


def test_a_periodic_variable_and_a_flow():
    document = {
        "state": {"a": {"range": ["-pi", "pi"], "periodic": True}},
        "time": {"period": 0.5},
        "derivative": {"a": "-sin(a + 2.5)"},
        "initial": {"a": [1.5, 3]},
    }
    decided(build_problem(document | {"property": {"stay": "abs(a + 2.5) < 0.1"}}), "proved")
    decided(build_problem(document | {"property": {"stay": "abs(a + 2.5) < 0.1", "within": 5}}), "refuted")


def test_discrete_state_counts_and_may_be_called_stage():
    document = {
        "state": {"x": [-2, 2]},
        "discrete": {"stage": [0, 3]},
        "next": {"x": "x / 2", "stage": "min(stage + 1, 3) if x < 0.3 else 0"},
        "initial": {"x": [0, 1], "stage": 0},
    }
    decided(build_problem(document | {"property": {"stay": "stage == 3", "within": 5}}), "proved")
    decided(build_problem(document | {"property": {"stay": "stage == 3", "within": 4}}), "refuted")


def test_the_cell_method_declines_it_by_name():
    with pytest.raises(InputError, match="--method frames"):
        reach.verify(spiral(stay="abs(x) <= 0.5"), method="cells")
