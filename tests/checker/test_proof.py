import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

from reach.checker import check
from reach.checker.arithmetic.affine import combine
from reach.checker.arithmetic.scope import variables
from reach.checker.cells.cover import Cover
from reach.checker.cells.tiling import FORBIDDEN, LabelIndex, Tiling
from reach.checker.step.system import System
from reach.model.expr import FALSE, TRUE
from reach.model.reader import with_parameters
from reach.networks.network import Network
from tests.checker.by_hand import (
    accepted,
    grid,
    linear,
    problem,
    proof,
    rejected,
    strip,
    with_entry,
    with_result,
    witness,
)

STEER = {"inputs": ["x"], "choose": "argmax", "actions": {"u": [-1, 1]}}
RANKS = strip(4, 1, 3, 2, 2, 3, 1, 4, 0)


def walker(network=None, controller=STEER, **rest):
    """Moves right by at least 1 - w a step, as long as the network prefers its second output."""
    return problem(
        {"x": [0, 5]},
        {"x": "min(x + u * (1.25 + d), 5)"},
        network or linear([[0], [0.01]], [0, 0.1]),
        controller=controller,
        parameters={"w": 0.25},
        disturbance={"d": ["-w", "w"]},
        reach="x >= 4",
        **rest,
    )


@pytest.fixture
def run():
    return proof(walker(), RANKS, 4)


def test_ranks_are_accepted_where_images_only_touch_higher_cells(run):
    result = accepted(run)
    assert result.has_verdict and "4 steps" in result.claim
    assert result.to_json()["network_hashes"] == [run.problem.networks[0].digest]


def test_progress_ends_at_the_total(run):
    calls = []
    check(run, lambda done, total: calls.append((done, total)))
    assert calls[-1] == (4, 4)


def test_a_run_without_a_verdict_is_not_valid(run):
    result = check(with_result(run, verdict="unknown"))
    assert not result.valid and not result.has_verdict


def test_each_lowered_rank_and_each_missing_cell_is_rejected(run):
    for cell in np.flatnonzero(run.grid.labels > 0):
        rejected(with_entry(run, "labels", cell, run.grid.labels[cell] - 1), "cell")
        rejected(with_entry(run, "labels", cell, -1), "cell")


def test_the_step_bound_must_cover_the_ranks_and_fit_the_horizon(run):
    rejected(with_result(run, steps=3), "rank 3 or less")
    rejected(with_result(run, steps=None), "no bound")
    accepted(replace(run, problem=walker(within=4)))
    rejected(replace(run, problem=walker(within=3)), "horizon")


def test_cells_must_tile_the_domain(run):
    rejected(with_entry(run, "cut", 1, 3.5), "overlap")
    rejected(with_entry(run, "child", 1, run.grid.child[2]), "cells")
    rejected(with_entry(run, "child", 1, -1), "tile")
    assert "missing" in check(with_entry(run, "child", 1, len(run.grid.child))).reason


def test_a_disturbance_larger_by_one_rounding_is_rejected(run):
    rejected(replace(run, problem=with_parameters(run.problem, {"w": 0.25 + 2**-50})), "cell")


def test_a_network_that_turns_back_on_a_sliver_is_rejected(run):
    def spiked(height):
        first, second = np.ones((3, 1)), np.array([[1, -2, 1], [0, 0, 0]]) * height * 1e7
        return Network.from_arrays([first, second], [-1.3 + np.array([1e-7, 0, -1e-7]), np.array([0, 1.0])])

    accepted(replace(run, problem=walker(spiked(0.5))))
    rejected(replace(run, problem=walker(spiked(2))), "cell")


def test_a_tie_allows_both_actions(run):
    rejected(replace(run, problem=walker(linear([[0], [1]], [0, 0]))), "cell")


@pytest.mark.parametrize(("key", "small", "large"), [("tolerance", 0.049, 0.051), ("input_tolerance", 9, 11)])
def test_a_proof_covers_the_tolerances(run, key, small, large):
    accepted(replace(run, problem=walker(controller=STEER | {key: small})))
    rejected(replace(run, problem=walker(controller=STEER | {key: large})), "cell")


def test_undefined_scores_prove_nothing(run):
    blind = linear([[0], [0]], [0, 1])
    accepted(replace(run, problem=walker(blind, STEER | {"inputs": ["log(x + 1)"]})))
    rejected(replace(run, problem=walker(blind, STEER | {"inputs": ["log(x)"]})), "cell")


def test_bad_comes_before_the_goal_and_the_goal_before_the_domain():
    line = {"state": {"x": [0, 2]}, "next": {"x": "x + 2"}}
    accepted(proof(problem(**line, reach="x >= 2"), 1, 1))
    rejected(proof(problem(**line, reach="x >= 2", avoid="x >= 4"), 1, 1), "cell")
    rejected(proof(problem(**line, reach="2 <= x <= 3"), 1, 1), "cell")
    rejected(proof(problem(**line, reach="x >= 2", avoid="x <= 0"), 1, 1), "initial")
    accepted(proof(problem(**line, reach="x >= 1", initial={"x": [1, 2]}), -1, 0))


def test_the_part_of_a_cell_that_is_in_the_goal_needs_no_rank():
    jump = problem({"x": [0, 4]}, {"x": "x + 3"}, initial={"x": [0, 1]}, reach="x >= 3")
    accepted(proof(jump, strip(1, 1, -1), 1))


def test_an_undefined_goal_proves_nothing():
    def leap(start):
        return problem({"x": [-2, 2]}, {"x": "2"}, initial={"x": start}, reach="log(x) > 0")

    accepted(proof(leap(0.5), 1, 1))
    rejected(proof(leap(-1), 1, 1), "initial")


def test_a_strict_goal_holds_past_the_edge_of_the_domain_but_not_on_it():
    creep = problem({"x": [0, 1]}, {"x": "x + 0.5"}, initial={"x": [0.5, 0.75]}, reach="x > 1")
    accepted(proof(creep, strip(-1, 0.5, 2, 0.75, 1), 2))
    rejected(proof(creep, strip(-1, 0.5, 1), 1), "x = 0.5")


def test_a_jump_has_an_image_on_each_side():
    def jump(rule, avoid):
        return problem({"x": [-2, 2]}, {"x": rule}, initial={"x": 0.3}, avoid=avoid)

    accepted(proof(jump("-1 if x > 0.3 else 1", "-0.1 < x < -0.05"), 0))
    accepted(proof(jump("sqrt(x) if x >= 0 else 0", "x < 0"), 0))
    accepted(proof(jump("x if x < 0.3 else -1", "x > 0.3"), 0))
    rejected(proof(jump("x if x < 0.31 else -1", "x > 0.3"), 0), "cell")
    rejected(proof(jump("-1 if x == 0.7 else 1", "x < 0"), 0), "cell")
    rejected(proof(jump("0 if x == 2 else x", "x < -1"), 0), "cell")


def test_loose_bounds_are_subdivided():
    def logistic(rate):
        return problem(
            {"x": [0, 1]},
            {"x": f"{rate} * sin(3 * x) * cos(x) * (1 + d * d - d)"},
            disturbance={"d": [0, 1]},
            avoid="x > 1",
        )

    # sin(3 x) cos(x) is at most 0.880086...
    accepted(proof(logistic(1.136), 0))
    rejected(proof(logistic(1.137), 0), "cell")


def test_a_slanted_image_misses_the_corner_of_its_box():
    def slanted(offset):
        box = {"x": [0, 2], "y": [0, 2]}
        return problem(box, {"x": "x", "y": f"x / 2 + {offset}"}, initial={"x": 0.5, "y": 0.5}, avoid="x > 3")

    trees = (1, 0.9, 0, strip(-1, 1.0, 0))
    accepted(proof(slanted(0.39), trees))
    rejected(proof(slanted(0.41), trees), "cell")


@pytest.mark.parametrize("trees", [strip(0, 1, -1), strip(-1, 1, 0)])
def test_a_flat_image_on_a_face_is_covered_from_either_side(trees):
    rest = problem({"x": [0, 2]}, {"x": "1"}, initial={"x": 1}, avoid="x > 2")
    accepted(proof(rest, trees))
    rejected(proof(rest, strip(-1, 1, -1)), "initial")


@pytest.mark.parametrize(("edge", "trees"), [(0, strip(-1, 0.5, 0)), (2, strip(0, 1.5, -1))])
def test_a_flat_image_on_the_edge_of_the_domain_has_one_side(edge, trees):
    rejected(proof(problem({"x": [0, 2]}, {"x": f"{edge}"}, initial={"x": 1}, avoid="x > 2"), trees), "cell")


def test_times_bound_a_horizon():
    def drift(within):
        return problem({"x": [0, 4]}, {"x": "x + 1"}, initial={"x": [0, 1]}, avoid="x > 3", within=within)

    times = strip(0, 1, 1, 2, 2, 3, -1)
    accepted(proof(drift(2), times))
    rejected(proof(drift(3), times), "cell")
    rejected(proof(drift(3), strip(0, 1, 1, 2, 3, 3, -1)), "cell")
    rejected(proof(drift(3), strip(1, 1, 2, 2, 3, 3, -1)), "time 0")
    rejected(proof(drift(2), times, steps=2), "no goal")


@pytest.mark.parametrize(("tolerance", "judge"), [(0.09, accepted), (0.11, rejected)])
def test_feedback_keeps_its_contraction(tolerance, judge):
    wiring = {"inputs": ["x"], "outputs": ["u"], "tolerance": tolerance}
    held = problem(
        {"x": [-1, 1]}, {"x": "2 * x + u"}, linear([[-1.1]], [0]), controller=wiring, avoid="x > 1"
    )
    judge(proof(held, 0))


def modal(**claim):
    return problem(
        {"x": [0, 4]},
        {"x": "x + c", "m": "3 if x > 1.3 else 0"},
        discrete={"m": [0, 3]},
        choice={"c": [0.5, 1]},
        initial={"x": [0, 1], "m": 0},
        end="m == 3",
        **claim,
    )


def test_the_next_mode_may_depend_on_the_state():
    trees = {(0,): strip(0, 2.5, -1), (3,): strip(-1, 1.5, 0, 3.5, -1)}
    accepted(proof(modal(avoid="x > 3.5"), trees))
    rejected(proof(modal(avoid="x > 3.4 and m == 3"), trees), "m = 0")
    rejected(proof(modal(avoid="x > 3.5"), {(0,): trees[0,]}), "cell")
    rejected(proof(modal(avoid="x > 3.5"), {(3,): trees[3,]}), "initial")
    rejected(proof(modal(avoid="x > 3.5"), trees | {(0,): strip(0, 2.2, -1)}), "cell")
    rejected(with_entry(proof(modal(avoid="x > 3.5"), trees), "modes", 1, 0), "same mode")


def test_an_end_short_of_the_goal_breaks_reach():
    ranks = {(0,): strip(5, 0.5, 4, 1, 3, 1.5, 2, 2.5, -1), (3,): 1}
    accepted(proof(modal(reach="m == 3"), ranks, 5))
    rejected(proof(modal(reach="m == 3 and x > 3"), ranks, 5), "takes no step")


def test_a_mode_out_of_range_is_outside_the_domain():
    count = {
        "state": {"x": [0, 1]},
        "next": {"x": "x", "n": "n + 1"},
        "discrete": {"n": [0, 1]},
        "initial": {"n": 0},
    }
    accepted(proof(problem(**count, reach="n == 2"), {(0,): 2, (1,): 1}, 2))
    rejected(proof(problem(**count, avoid="x > 1"), {(0,): 0, (1,): 0}), "n = 1")


@pytest.mark.parametrize("turn", ["x + 2", "x - 2", "x + 42"])
def test_periodic_variables_wrap(turn):
    def wheel(avoid):
        circle = {"x": {"range": [0, 4], "periodic": True}}
        return problem(circle, {"x": turn}, initial={"x": [0.5, 1]}, avoid=avoid)

    trees = strip(-1, 0.5, 0, 1, -1, 2.5, 0, 3, -1)
    accepted(proof(wheel("x > 3 or x < 0"), trees))
    rejected(proof(wheel("x > 2.9"), trees), "cell")


def test_the_upper_end_of_a_period_is_its_lower_end():
    circle = {"x": {"range": [0, 4], "periodic": True}}
    top = problem(circle, {"x": "min(x + 1, 4)"}, initial={"x": 3}, avoid="x < 1")
    rejected(proof(top, strip(-1, 2, 0)), "cell")


def test_the_run_attached_to_a_proof_must_be_real():
    steps = {"actions": [{"u": 1}] * 4, "disturbances": [{"d": -0.25}] * 4, "outputs": [1] * 4}
    accepted(proof(walker(), RANKS, 4, witness("goal", [0, 1, 2, 3, 4], **steps)))
    rejected(proof(walker(), RANKS, 4, witness("goal", [0, 1, 2.1, 3, 4], **steps)), "state 2")
    rejected(proof(walker(), RANKS, 4, witness("goal", [0])), "outcome")


def test_the_index_agrees_with_brute_force():
    rng = np.random.default_rng(0)

    def tree(lo, hi, depth):
        if depth == 0:
            return int(rng.choice([0, 0, 0, 1, 2]))
        axis = np.arange(2) == rng.integers(2)
        cut = rng.uniform(lo, hi)
        return (
            axis.argmax(),
            cut[axis][0],
            tree(lo, np.where(axis, cut, hi), depth - 1),
            tree(np.where(axis, cut, lo), hi, depth - 1),
        )

    plane = problem(
        {"x": [0, 1], "y": [0, 1]}, {"x": "x", "y": "y", "m": "m"}, discrete={"m": [0, 11]}, avoid="x > 1"
    )
    cells = grid({(m,): tree(np.zeros(2), np.ones(2), 10) for m in range(12)})
    tiling = Tiling(plane, cells)
    index = LabelIndex(tiling, np.where(cells.labels < 0, FORBIDDEN, cells.labels))
    lo = rng.uniform(0, 0.9, (2, 400))
    hi, trees, limits = (
        lo + rng.uniform(0, 0.03, lo.shape),
        rng.integers(12, size=400),
        rng.integers(3, size=400),
    )
    rows, _ = index.above(limits, trees, lo, hi)
    meets = ((tiling.lo[:, None] <= hi[..., None]) & (lo[..., None] <= tiling.hi[:, None])).all(axis=0)
    offends = (meets & (tiling.tree == trees[:, None]) & (cells.labels > limits[:, None])).any(axis=1)
    assert len(index.locks) > 1 and 50 < offends.sum() < 350
    assert set(rows) == set(np.flatnonzero(offends))


def test_the_checker_loads_neither_the_engine_nor_numba():
    code = "import sys, reach.checker; print([*{'numba', 'reach.engine', 'reach.bounds'} & {*sys.modules}])"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout.strip() == "[]"


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize(("noise", "clear"), [(0.09, True), (0.11, False)])
def test_a_thick_slanted_image_may_not_clip_a_corner(sign, noise, clear):
    band = problem({"x": [-2, 2], "y": [-2, 2]}, {"x": "x", "y": "y"}, avoid="x > 2")
    left = strip(0, 0.1, -1, axis=1) if sign > 0 else strip(-1, -0.1, 0, axis=1)
    cells = grid(strip(left, 0, 0))
    tiling = Tiling(band, cells)
    system = System(band, True)
    cover = Cover(system, LabelIndex(tiling, np.where(cells.labels < 0, FORBIDDEN, 0)), TRUE, FALSE, FALSE)
    x, d = variables(np.array([[-1], [-noise]]), np.array([[1], [noise]]))
    image = [x, combine(None, (sign / 2, x), (1.0, d))]
    assert cover.covers(image, np.zeros((0, 1)), np.zeros(1, int)).tolist() == [clear]


def test_each_mode_meets_its_own_network_and_each_choice_its_own_effect():
    def steered(second, choices):
        return problem(
            {"x": [0, 1]},
            {"x": "u * c", "m": "m"},
            [linear([[0], [0]], [0, 1]), linear([[0], [0]], [0, second])],
            controller=STEER | {"select": "m"},
            discrete={"m": [0, 1]},
            choice={"c": choices},
            avoid="x > 1",
        )

    trees = {(0,): 0, (1,): 0}
    accepted(proof(steered(1, [0.5, 1]), trees))
    rejected(proof(steered(-1, [0.5, 1]), trees), "m = 1")
    rejected(proof(steered(1, [0.5, 2]), trees), "cell")
