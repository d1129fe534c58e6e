"""Closed sets against simulation, in fitted frames and in the identity."""

from fractions import Fraction

import numpy as np
import pytest

import reach
from partition import Partition
from reach.bounds.affine import Boxes, BoxFunction
from reach.engine.frames import hulls
from reach.engine.options import Options
from reach.engine.plan import plan
from reach.engine.space.framed import unturned
from reach.errors import InputError
from reach.runs.format import decode_run
from tests.engine.frames.cases import (
    SURFACE,
    decided,
    line,
    proved_in_a_fitted_frame,
    relay,
    relay_runs,
    spiral,
    spiral_extremes,
)
from tests.engine.random_systems import random_system

RUNS = relay_runs()
WORST = np.abs(RUNS[..., 0]).max()


def holds(run, states, step):
    """Whether each state is in a cell with a label, at that step's stage."""
    frame, grid = run.certificate.frame, run.certificate.grid
    partition = Partition.from_arrays(frame.lower, frame.upper, grid.roots, grid.child, grid.axis, grid.cut)
    tree = grid.modes[:, -1].tolist().index(min(step, frame.stages)) if frame.stages else 0
    cells = partition.locate(states @ frame.matrix.T, tree)
    return (cells >= 0) & (grid.labels[cells] >= 0)


@pytest.fixture(scope="module")
def chattering():
    return proved_in_a_fitted_frame(relay(avoid=f"abs(x) > {1.3 * WORST}"))


def test_a_chattering_loop_is_proved_for_ever_along_its_surface(chattering):
    matrix = chattering.certificate.frame.matrix
    assert matrix[0] == pytest.approx(SURFACE / 2, abs=1e-6) and np.abs(matrix[1:, 2]).max() < 1e-6
    assert all(holds(chattering, states, step).all() for step, states in enumerate(RUNS))
    assert not holds(chattering, np.array([[1.3 * WORST, 0, 0]]), 0).any()


def test_a_limit_just_inside_the_worst_trajectory_is_refuted():
    assert decided(relay(avoid=f"abs(x) > {0.99 * WORST}"), "refuted").witness.outcome == "bad"


def test_stay_in_a_fitted_frame_holds_each_step_in_its_own_stage():
    run = proved_in_a_fitted_frame(relay(stay="abs(x + 2 * v + a) <= 0.15"))
    assert all(holds(run, states, step).all() for step, states in enumerate(RUNS))


@pytest.mark.parametrize(("within", "verdict"), [(89, "proved"), (90, "refuted")])
def test_a_drift_is_proved_up_to_the_last_safe_step(within, verdict):
    decided(line("x + 0.01", [0, 0.105], avoid="x > 1", within=within), verdict)


def test_a_drift_that_fails_late_is_refuted_for_ever():
    assert decided(line("x + 0.001", [0, 0.1], avoid="x > 1.5"), "refuted").witness.steps > 1399


@pytest.mark.parametrize(("factor", "verdict"), [(1.03, "proved"), (0.99, "refuted")])
def test_disturbances_at_their_worst(factor, verdict):
    limit = factor * spiral_extremes(0.15).max()
    assert limit > 1.5
    decided(spiral(0.15, domain=4, avoid=f"abs(x) > {limit}"), verdict)


def test_only_the_starts_that_meet_where_count():
    decided(spiral(avoid="x > 1.02"), "refuted")
    decided(spiral(where="x + y <= 0.9", avoid="x > 1.02"), "proved")


def test_limits_leave_a_run_that_resumes_to_the_same_verdict():
    problem = spiral(stay=f"abs(x) <= {1.005 * spiral_extremes()[10:].max()}", within=10)
    seen = []
    first = decided(problem, "unknown", max_rounds=1, progress=lambda now: seen.append(now.round))
    assert seen and "1 rounds" in first.reason and first.result.obstacle.region.keys() == {"x", "y"}
    assert first.certificate.grid.blocking.any() and (first.certificate.grid.labels < 0).all()
    second = decided(problem, "proved", resume=decode_run(first.to_bytes()))
    assert second.counters["frames_round"] > 1
    assert decided(problem, "proved", resume=second).cells == second.cells
    assert "limit of 40 cells" in decided(problem, "unknown", max_cells=40).reason


def test_threads_change_nothing(chattering):
    again = proved_in_a_fitted_frame(chattering.problem, threads=1)
    assert np.array_equal(again.certificate.grid.cut, chattering.certificate.grid.cut)


def test_an_unsound_verifier_proves_nothing():
    assert "unsound" in decided(relay(avoid="abs(x) > 5"), "unknown", verifier="sampling").reason


def test_auto_puts_frames_first_only_where_cells_and_pipes_are_at_a_loss():
    def first(problem):
        """The method with the largest share."""
        return max(plan(problem, Options()), key=lambda turn: turn.share).method().kind

    assert first(relay(avoid="x > 1")) == first(relay(avoid="x > 1", within=500)) == "frames"
    assert first(relay(avoid="x > 1", within=20)) == first(relay(reach="x > 1")) == "flowpipes"
    assert first(spiral(avoid="x > 2")) == "cells"


def test_a_goal_is_declined():
    with pytest.raises(InputError, match="not 'reach'"):
        reach.verify(spiral(reach="x < 0"), method="frames")


def test_no_verdict_on_random_systems_is_contradicted():
    verdicts = []
    for seed in range(40):
        plain, traces = random_system(seed)
        if "reach" not in plain.document["property"]:
            run = plain.verify(method="frames", max_cells=3000, max_rounds=6)
            plain.confirm(run, traces)
            verdicts.append(run.verdict)
    assert min(verdicts.count("proved"), verdicts.count("refuted")) >= 5, verdicts


@pytest.mark.parametrize("seed", range(5))
def test_the_inverse_is_enclosed(seed):
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(3, 3)) * 10.0 ** random.integers(-3, 4, (3, 1))
    matrix[0, seed % 3] = 0
    y = random.normal(size=(1, 3))
    lower, upper, _ = BoxFunction(unturned(relay(avoid="x > 1"), matrix), [*"xva"])(Boxes.of(y))
    exact = np.vectorize(Fraction)(matrix)

    def determinant(m):
        return m[0] @ np.cross(m[1], m[2])

    for k in range(3):  # Cramer's rule.
        x = determinant(np.where(np.arange(3) == k, np.vectorize(Fraction)(y.T), exact)) / determinant(exact)
        assert Fraction(lower[0, k]) <= x <= Fraction(upper[0, k]) and upper[0, k] - lower[0, k] < 1e-9 * abs(
            x
        )


@pytest.mark.parametrize(("age", "ticks"), [(0, 1), (6, 4), (255, 16)])
def test_a_hull_holds_its_images_and_at_most_a_few_ticks_more(age, ticks):
    random = np.random.default_rng(0)
    partition = Partition([0.1, -7e5], [0.7, 1e-3], trees=200)
    cells, span = np.arange(200, dtype=np.int32), np.array([0.6, 7e5 + 1e-3])
    shares = np.sort(random.uniform(-0.2, 1.2, (2, 600, 2)), axis=0).clip(0, 1)
    shares[:, ::2] = np.round(shares[:, ::2] * 8) / 8
    lower, upper = np.minimum(partition.domain_lower + shares * span, partition.domain_upper)
    insets, causes = np.full((200, 4), hulls.EMPTY, np.uint8), np.zeros((200, 4), np.int32)
    images = lower, upper, np.arange(600, dtype=np.int32), np.arange(601), cells.repeat(3)
    state = (
        np.ones(200, bool),
        insets,
        causes,
        np.zeros(200, bool),
        np.empty(600, np.int32),
        np.zeros(600, bool),
        np.full(200, age, np.uint8),
    )
    assert hulls.absorb(*images, partition.lower, partition.upper, *state) == 200
    low, high = hulls.boxes_of(partition, cells, insets)
    for room in (lower.reshape(200, 3, 2).min(axis=1) - low, high - upper.reshape(200, 3, 2).max(axis=1)):
        assert (room >= 0).all() and (room <= 1.001 * ticks * span / hulls.TICKS).all()
    assert (low < high).all() and (causes // 3 == cells[:, None]).all()
