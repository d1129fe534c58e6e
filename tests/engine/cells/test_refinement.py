"""Limits, threads, jumps, margins and the self-loop rule, on systems whose truth is known by hand."""

from dataclasses import replace

import numpy as np
import pytest

import reach
import systems
from reach.engine.step.modes import distinct_rows
from reach.errors import InputError
from reach.runs.format import decode_run, encode_run


def problem(update, property_, initial=(0, 1), domain=(0, 1), **rest):
    document = {"state": {"x": list(domain)}, "next": {"x": update}, "initial": {"x": list(initial)}}
    return reach.build_problem(document | {"property": property_} | rest)


def drift(**parameters):
    """x settles at up to 2 w, so it stays below 0.6 just if w <= 0.3."""
    rest = {"parameters": {"w": 0.1} | parameters, "disturbance": {"d": [0, "w"]}}
    return problem("x / 2 + d", {"avoid": "x > 0.6"}, initial=(0, 0.1), domain=(0, 2), **rest)


@pytest.mark.parametrize("name", ["mountain-car", "vertical-cas"])
def test_the_threads_do_not_change_the_run(name):
    one, three = (reach.verify(systems.load(name), threads=count, max_cells=40_000) for count in (1, 3))
    for part in ("modes", "child", "axis", "cut", "actions", "labels"):
        assert np.array_equal(getattr(one.grid, part), getattr(three.grid, part))
    assert (one.reason, one.witness) == (three.reason, three.witness)


@pytest.mark.parametrize(
    ("limit", "named"),
    [
        ({"max_cells": 500}, "500 cells"),
        ({"time_limit": 1e-9}, "time limit"),
        ({"max_memory": 1}, "memory limit"),
        ({"max_rounds": 2}, "2 rounds"),
    ],
)
def test_a_limit_gives_unknown_and_a_run_that_can_be_taken_up(limit, named):
    car = systems.load("mountain-car")
    run = decode_run(encode_run(reach.verify(car, **limit)))
    assert run.verdict == "unknown"
    assert named in run.reason
    assert run.cells <= limit.get("max_cells", 1000)
    assert reach.verify(car, resume=run, max_cells=60_000).verdict == "proved"


def test_another_verifier_s_work_does_not_pass_for_ours():
    run = replace(reach.verify(systems.load("mountain-car"), max_cells=100), verifier="marabou")
    with pytest.raises(InputError, match="verifier 'marabou'"):
        reach.verify(run.problem, resume=run)


def test_a_limit_met_while_tightening_leaves_the_proof():
    run = reach.verify(systems.load("mountain-car"), gap=0, max_cells=60_000)
    assert (run.verdict, run.gap_met) == ("proved", False)
    assert reach.check(run).valid


def test_splitting_chosen_cells_at_the_limit_is_no_crash():
    first = reach.verify(systems.load("mountain-car"), max_cells=100)
    cell = int(np.flatnonzero(first.grid.child < 0)[0])
    assert reach.verify(first.problem, resume=first, split=[cell], max_cells=100).verdict == "unknown"


def test_a_time_limit_met_while_a_grid_is_laid_gives_unknown():
    cuts = {"p": np.linspace(-1.2, 0.6, 101), "v": np.linspace(-0.07, 0.07, 101)}
    run = reach.verify(systems.load("mountain-car"), cuts=cuts, time_limit=1e-9)
    assert (run.verdict, run.cells) == ("unknown", 10_000)


@pytest.mark.parametrize(("bad", "verdict"), [("-0.1 < x < -0.05", "proved"), ("x < -0.99", "refuted")])
def test_a_jump_does_not_pass_through_what_lies_between(bad, verdict):
    run = reach.verify(problem("-1 if x > 0.5 else 1", {"avoid": bad}, domain=(-2, 2)))
    assert run.verdict == verdict
    assert reach.check(run).valid


def test_every_combination_of_open_conditions_has_an_image():
    update = "(1 if x > 0.3 else 0) + (2 if x < 0.3 + 1e-9 else 0) + 10"
    run = reach.verify(problem(update, {"avoid": "x > 12.5", "within": 1}, domain=(0, 20)), max_cells=2000)
    assert run.verdict != "proved"


@pytest.mark.parametrize(("goal", "verdict"), [("x > 1", "proved"), ("x > 1.001", "refuted")])
def test_a_strict_goal_may_begin_at_the_edge_of_the_domain(goal, verdict):
    run = reach.verify(problem("x + 0.25", {"reach": goal}))
    assert run.verdict == verdict
    assert reach.check(run).valid


def test_the_proved_share_is_no_more_than_the_truth():
    """Runs from x > 0.5 arrive. Below it they creep toward a rest point that no test can certify."""
    run = reach.verify(problem("x + (x - 0.5) ** 2", {"reach": "x >= 1", "within": 10**6}), max_cells=300)
    assert run.verdict == "unknown"
    assert 0.45 < run.result.obstacle.proved_share <= 0.5
    low, high = run.result.obstacle.region["x"]
    assert low <= 0.5 <= high


def test_a_margin_brackets_the_flip():
    found = reach.margin(drift(), "w", 0, 0.9, 0.01)
    assert found.closed
    assert found.proved <= 0.3 < found.refuted <= found.proved + 0.01
    assert "monotone" in found.reason
    assert reach.check(found.proof).valid
    assert reach.check(found.counterexample).valid


def test_a_margin_may_flip_from_refuted_to_proved_in_whole_numbers():
    steps = problem("x + 0.125", {"reach": "x >= 1", "within": "n"}, domain=(0, 2), parameters={"n": 1})
    found = reach.margin(steps, "n", 1, 30, 1)
    assert (found.closed, found.refuted, found.proved) == (True, 7, 8)


def test_a_range_with_no_flip_does_not_close():
    found = reach.margin(drift(), "w", 0, 0.2)
    assert (found.closed, found.refuted, found.proved) == (False, None, 0.2)
    assert "no flip" in found.reason


def test_an_interrupted_margin_keeps_its_bracket():
    seen = []

    def stop_after_three(probe):
        seen.append(probe)
        if len(seen) == 3:
            raise KeyboardInterrupt

    found = reach.margin(drift(), "w", 0, 0.9, 0.001, on_probe=stop_after_three)
    assert (found.closed, found.proved, found.refuted) == (False, 0, 0.45)


def test_a_margin_names_the_near_parameter():
    with pytest.raises(InputError, match="Did you mean 'wind'"):
        reach.margin(drift(wind=0), "wnd", 0, 1)


def test_the_self_loop_rule_stops_at_the_step_length():
    run = reach.refine(problem("x + 0.1", {"reach": "x >= 1"}))
    assert (run.cells, run.result.self_loops) == (16, 0)


def test_the_self_loop_rule_leaves_a_rest_point():
    run = reach.refine(problem("x / 2", {"reach": "x >= 2"}), min_width=1e-3)
    assert (run.cells, run.result.self_loops) == (11, 1)


def test_distinct_rows_equal_numpy_s():
    rows = np.random.default_rng(0).choice([-0.0, 0.0, 1.0, 2.5], (500, 3))
    distinct, inverse = distinct_rows(rows)
    assert np.array_equal(distinct[inverse], rows)
    assert len(distinct) == len(np.unique(rows + 0.0, axis=0))
