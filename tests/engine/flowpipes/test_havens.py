"""Properties with no end, by pipes that finish in a box that every trajectory keeps coming back to."""

from dataclasses import replace

import numpy as np
import pytest

import reach
from reach.runs.format import decode_run
from tests.engine.flowpipes.flows import flow

TURN = np.array([[0.8, -0.5], [0.5, 0.8]])


def spiral(**claim):
    document = {"state": {"x": [-3, 3], "y": [-3, 3]}, "initial": {"x": [0.9, 1.1], "y": [-0.1, 0.1]}}
    return reach.build_problem(
        document | {"next": {"x": "0.8 * x - 0.5 * y", "y": "0.5 * x + 0.8 * y"}, "property": claim}
    )


def piped(problem, **options):
    return decode_run(reach.verify(problem, method="flowpipes", **options).to_bytes())


def test_stay_flips_at_the_last_step_at_which_a_corner_is_outside():
    corners = np.array([[x, y] for x in (0.9, 1.1) for y in (-0.1, 0.1)]).T
    last = max(k for k in range(99) if abs(np.linalg.matrix_power(TURN, k) @ corners)[0].max() > 0.5)
    early, late = (piped(spiral(stay="abs(x) <= 0.5", within=step)) for step in (last, last + 1))
    assert (early.verdict, early.witness.outcome, early.witness.steps) == ("refuted", "left", last)
    assert late.verdict == "proved" and len(late.certificate.havens) == 1
    assert reach.check(early).valid and reach.check(late).valid


@pytest.mark.parametrize(("wall", "verdict"), [(0.83, "proved"), (0.8, "refuted")])
def test_a_disturbed_flow_avoids_a_set_for_ever(wall, verdict):
    rates, push = {"x": "v", "v": "-x - v + d"}, {"d": [-0.1, 0.1]}
    claim = {"avoid": f"v < -{wall}"}
    run = piped(flow(rates, {"x": [1, 1.4], "v": 0}, 0.5, 0, property=claim, disturbance=push))
    assert run.verdict == verdict and reach.check(run).valid


@pytest.mark.parametrize(
    "haven",
    [[-0.6, -0.6, 0.6, 0.6, 50], [0.2, 0.2, 0.4, 0.4, 50], [-0.1, -0.1, 0.1, 0.1, 1]],
    ids=["outside", "left", "slow"],
)
def test_a_forged_haven_is_rejected(haven):
    run = piped(spiral(stay="abs(x) <= 0.5", within=15))
    forged = replace(run.certificate, havens=np.vstack([run.certificate.havens, haven]))
    assert "a haven is not confirmed" in reach.check(replace(run, certificate=forged)).reason.lower()


def test_a_proof_without_its_haven_is_rejected():
    run = piped(spiral(stay="abs(x) <= 0.5", within=15))
    assert not reach.check(replace(run, certificate=replace(run.certificate, havens=np.empty((0, 1))))).valid


def test_the_starts_of_two_wells_are_divided_between_them():
    document = {
        "state": {"x": [-2, 2]},
        "initial": {"x": [-0.5, 1.5]},
        "next": {"x": "x + 0.2 * x * (1 - x * x)"},
    }
    run = piped(
        reach.build_problem(document | {"property": {"stay": "x >= 0.5", "within": 80}}), undecided=0.001
    )
    assert run.verdict == "refuted" and reach.check(run).valid
    assert 0.749 <= run.result.share.proved <= 0.75 and 0.249 <= run.result.share.refuted <= 0.2501
