"""Forged certificates of the kind "frames", and forged counterexamples to `stay`."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest

from reach.checker.frames.rewriting import _exactly
from reach.errors import RunFileError
from reach.model.expr import walk
from reach.runs.format import decode_run
from tests.checker.by_hand import rejected, with_result, with_witness
from tests.engine.frames.cases import decided, line, proved_in_a_fitted_frame, relay, spiral
from tests.engine.frames.test_stay import circling


@pytest.fixture(scope="module")
def fitted():
    return with_result(proved_in_a_fitted_frame(relay(avoid="abs(x) > 1")), witness=None)


@pytest.fixture(scope="module")
def settling():
    return decided(spiral(stay="abs(x) <= 0.5", within=15), "proved")


@pytest.fixture(scope="module")
def trapped():
    return decided(circling(stay="x <= 0.5"), "refuted")


def with_frame(run, **changes):
    return replace(run, certificate=replace(run.certificate, frame=replace(run.certificate.frame, **changes)))


def with_labels(run, labels):
    grid = replace(run.certificate.grid, labels=labels.astype(np.int32))
    return replace(run, certificate=replace(run.certificate, grid=grid))


def test_another_matrix(fitted):
    matrix = fitted.certificate.frame.matrix
    rejected(with_frame(fitted, matrix=matrix[::-1].copy()))
    rejected(with_frame(fitted, matrix=matrix * 100), "first state")
    rejected(with_frame(fitted, matrix=matrix[[0, 1, 1]]), "singular")


def test_a_set_that_is_not_closed(fitted):
    labels = fitted.certificate.grid.labels
    rejected(with_labels(fitted, np.where(np.arange(len(labels)) % 50, labels, -1)))
    rejected(with_labels(fitted, np.zeros(len(labels))), "a step is bad or leaves it")


def test_the_bad_set_and_the_domain_are_read_in_the_users_coordinates(fitted):
    rejected(replace(fitted, problem=relay(avoid="abs(x) > 0.12")), "bad")
    document = fitted.problem.document | {"state": {"x": [-0.12, 0.12], "v": [-9, 9], "a": [-9, 9]}}
    rejected(replace(fitted, problem=replace(fitted.problem, document=document)), "bad")


def test_another_claim_about_stay(settling):
    rejected(replace(settling, problem=spiral(stay="abs(x) <= 0.5", within=12)), "comes after step 12")
    rejected(replace(settling, problem=spiral(stay="abs(x) <= 0.3", within=15)), "bad")
    rejected(replace(settling, problem=spiral(stay="abs(x) <= 0.5", avoid="y > 0.85")), "bad")
    rejected(replace(settling, problem=spiral(reach="x > 2")), "goal")
    rejected(with_result(settling, steps=3), "bound")


def test_a_last_stage_that_is_left_out_or_never_reached(settling):
    labels, stages = settling.certificate.grid.labels, settling.certificate.frame.stages
    rejected(with_labels(settling, np.where(labels == stages, -1, labels)), "leaves it")
    rejected(replace(with_frame(settling, stages=stages + 1), problem=spiral(stay="x > 2")), "leaves it")


def test_a_horizon_is_not_for_ever():
    run = with_result(decided(line("x + 0.01", [0, 0.1], avoid="x > 1", within=20), "proved"), witness=None)
    rejected(replace(run, problem=line("x + 0.01", [0, 0.1], avoid="x > 1", within=21)), "leaves it")
    rejected(replace(run, problem=line("x + 0.01", [0, 0.1], avoid="x > 1")), "leaves it")


def test_a_trap_is_no_proof_and_a_proof_no_trap(trapped, settling):
    rejected(with_result(trapped, verdict="proved", witness=None), "a trap is no proof")
    rejected(with_frame(trapped, trap=False), "no trap")
    rejected(replace(trapped, problem=circling(stay="x <= 1.5")))


def test_leaving_before_the_deadline_or_with_none_breaks_nothing():
    run = decided(spiral(stay="abs(x) <= 0.5", within=5), "refuted")
    for claim in ({"within": run.witness.steps + 1}, {}):
        rejected(replace(run, problem=spiral(stay="abs(x) <= 0.5", **claim)), "outcome 'left'")
    rejected(replace(run, problem=spiral(stay="abs(x) <= 2", within=5)), "outcome 'left'")
    rejected(with_witness(run, outcome="horizon"), "breaks nothing")


def test_a_loop_inside_the_set_breaks_nothing():
    step = "x + 0.3 * (x - 0.1) * (1 - x * x)"
    run = decided(line(step, [-0.5, 0.5], stay="abs(x) > 0.8"), "refuted")
    rejected(replace(run, problem=line(step, [-0.5, 0.5], stay="abs(x) > 0.05")), "may remain")


@pytest.mark.parametrize(
    "change",
    [{"matrix": np.eye(2)}, {"matrix": np.full((3, 3), np.nan)}, {"lower": np.full(3, 1e9)}, {"stages": -1},
     {"stages": 2}, {"trap": True}],
)  # fmt: skip
def test_a_malformed_frame_is_refused_on_reading(fitted, change):
    with pytest.raises(RunFileError, match="malformed"):
        decode_run(with_frame(fitted, **change).to_bytes())


@pytest.mark.parametrize(
    "value", [Fraction(1, 3), Fraction(-(7**90), 11**70), Fraction(2**200 + 1), Fraction(3, 8)]
)
def test_a_fraction_is_written_exactly(value):
    known = {}
    rules = {
        "add": lambda a, b: a + b,
        "mul": lambda a, b: a * b,
        "div": lambda a, b: a / b,
        "neg": lambda a: -a,
    }
    for node in walk([root := _exactly(value)]):
        known[node] = rules[node.op](*map(known.get, node.args)) if node.args else Fraction(node.value)
    assert known[root] == value
