"""The flowpipe method as a user meets it: cases, limits, resuming, shares and bad flows."""

import math

import numpy as np
import pytest

import reach
from reach.engine.flowpipes.starts import partition_of
from reach.runs.format import decode_run
from tests.conftest import CASES
from tests.engine.flowpipes.flows import flow

SWING = {"x": "v", "v": "-sin(x) - 0.1 * v"}, {"x": [0.2, 1.6], "v": [-0.5, 0.5]}, 0.5, 20


def same(run, other):
    return run.certificate.to_plain() == other.certificate.to_plain() and run.reason == other.reason


@pytest.mark.parametrize("path", sorted(CASES.glob("**/*.toml")), ids=lambda p: p.stem)
def test_each_case_gets_its_verdict_and_passes_check(path):
    if (
        not (first := path.read_text().split("\n")[0]).startswith("# expect: ")
        or "network" in path.read_text()
    ):
        pytest.skip("it is a case for a reader")
    run = reach.verify(reach.load_problem(path), method="flowpipes")
    assert first == f"# expect: {run.verdict}" and reach.check(decode_run(run.to_bytes())).valid


def test_auto_turns_to_flowpipes_where_cells_lose_a_correlation():
    run = reach.verify(reach.load_problem(next(CASES.glob("**/shared-disturbance.toml"))))
    assert (run.verdict, run.result.method, run.result.share.proved) == ("proved", "flowpipes", 1)


def test_a_held_disturbance_cannot_resonate_and_a_signal_can():
    def verdict(varies, limit):
        push = {"d": {"range": [-1, 1], "varies": varies}}
        return reach.verify(
            flow({"x": "v", "v": "d - x"}, {"x": 0, "v": 0}, 2 * math.pi, 2, f"x > {limit}", disturbance=push)
        ).verdict

    assert [verdict("each_step", 2.1), verdict("each_step", 1.9)] == ["proved", "refuted"]
    assert [verdict("always", 8.6), verdict("always", 7.0)] == ["proved", "refuted"]


@pytest.mark.parametrize(("limit", "verdict"), [(1.09, "proved"), (1.08, "refuted")])
def test_a_fast_excursion_early_in_a_period_is_seen(limit, verdict):
    rates, initial = {"x": "-500 * (x - y)", "y": "-y"}, {"x": [0, 0.1], "y": [0.9, 1.1]}
    run = reach.verify(flow(rates, initial, 0.1, 10, f"x > {limit}"))
    assert run.verdict == verdict and (verdict == "proved" or run.witness.moment < 0.2)


def test_dry_friction_brings_a_flow_to_rest():
    claim = {"reach": "abs(v) <= 0.05", "within": 12}
    run = reach.verify(flow({"v": "-sign(v)"}, {"v": [-1, 1]}, 0.1, 12, property=claim))
    assert run.verdict == "proved" and 10 <= run.steps <= 12


def test_threads_and_resuming_change_nothing():
    problem = flow(*SWING, "x < -1.4")
    whole = reach.verify(problem, threads=1)
    assert whole.verdict == "proved" and whole.cells > 8
    assert same(whole, reach.verify(problem, threads=2))
    part = reach.verify(problem, max_rounds=3, method="flowpipes")
    assert part.verdict == "unknown"
    resumed = reach.verify(problem, resume=decode_run(part.to_bytes()))
    assert (resumed.verdict, resumed.cells) == ("proved", whole.cells)


def test_unknown_names_the_cells_the_time_and_the_blame():
    run = reach.verify(flow(*SWING, "x < -1.4"), max_cells=4, method="flowpipes")
    obstacle = run.result.obstacle
    assert (run.verdict, run.cells, obstacle.cause) == ("unknown", 4, "dynamics")
    assert obstacle.cells == run.certificate.blocking.sum() and obstacle.region["x"][1] == 1.6
    for words in ("limit of 4 cells", "cells of starts", "at step", "(time ", "to blame for 0%"):
        assert words in run.reason


@pytest.mark.parametrize(
    ("rate", "start", "cause"),
    [
        ("x * x", [0.9, 1], "ever smaller time steps"),
        ("-1 + 0 * x + log(x) / 100", [1, 1.05], "x = 1"),
        ("-1 / x", [1, 1.1], "time 0."),
    ],
)
def test_a_flow_that_cannot_go_on_is_unknown_with_its_time(rate, start, cause):
    run = reach.verify(flow({"x": rate}, {"x": start}, 0.3, 10, "x < -5"), time_limit=60)
    assert (
        run.verdict == "unknown"
        and cause in run.reason
        and "(time " in run.reason
        and "limit" not in run.reason
    )


def test_a_step_bound_is_tightened_to_the_slowest_trajectory():
    document = {"state": {"x": [-math.inf, math.inf]}, "initial": {"x": [0.1, 2]}}
    document |= {"next": {"x": "x + 0.05 + 0.04 * sin(3 * x)"}, "property": {"reach": "x >= 4"}}
    run = reach.verify(reach.build_problem(document), gap=0)
    assert run.gap_met and run.steps == run.witness.steps and reach.check(run).valid


def test_the_shares_of_the_starts_bracket_the_true_ones():
    problem = flow({"x": "v", "v": "-x"}, {"x": [0.8, 1.3], "v": [0, 0.6]}, 0.5, 8, "x < -1.2")
    run = reach.verify(problem, undecided=0.02)
    true = (np.sqrt(1.2**2 - np.linspace(0, 0.6, 10_001) ** 2).mean() - 0.8) / 0.5
    share = run.result.share
    assert run.verdict == "refuted" and share.proved <= true <= 1 - share.refuted <= share.proved + 0.02
    grid, pipes = partition_of(run.certificate, problem), run.certificate
    assert (np.hypot(*grid.upper[pipes.labels >= 0].T) <= 1.2).all()
    assert (np.hypot(*grid.lower[pipes.broken >= 0].T) > 1.2).all()
    assert reach.check(run).valid


def test_a_limit_met_while_dividing_leaves_it_refuted():
    run = reach.verify(flow(*SWING, "x < -1"), undecided=0, max_cells=50)
    assert run.verdict == "refuted" and 0 < run.result.share.proved < 1


def test_margin_brackets_the_flip():
    rates, initial = {"x": "v", "v": "-x"}, {"x": [0.8, 1.2], "v": [0, 0.5]}
    found = reach.margin(
        flow(rates, initial, 0.5, 8, "x < -wall", parameters={"wall": 2}), "wall", 1, 2, 0.01
    )
    assert found.closed and found.refuted < 1.3 < found.proved


@pytest.mark.parametrize(
    ("changes", "options", "words"),
    [
        ({"property": {"avoid": "x > 2", "within": 2_000_000}}, {}, "1,000,000 steps"),
        ({}, {"cuts": {"x": [0.5]}}, "no grid, cuts or verifier"),
        ({}, {"undecided": 2}, "from 0 to 1"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(changes, options, words):
    with pytest.raises(reach.InputError, match=words):
        reach.verify(flow(*SWING, **changes), method="flowpipes", **options)


def test_dask_gives_the_result_of_threads():
    distributed = pytest.importorskip("distributed", reason="the optional extra 'dask' is not installed")
    problem, http = flow(*SWING, "x < -1.4"), {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    settings = {"processes": False, "protocol": "tcp", "host": "127.0.0.1", "dashboard_address": None}
    with distributed.LocalCluster(n_workers=2, scheduler_kwargs=http, **settings) as cluster:
        assert same(reach.verify(problem, scheduler=cluster.scheduler_address), reach.verify(problem))


def test_a_goal_that_cells_prove_in_two_variables_is_left_to_them(shared):
    network = shared / "networks" / "verisig-mountain-car" / "sig16x16.yml"
    problem = reach.load_problem(
        CASES.parents[1] / "examples/published/verisig-mountain-car.toml", network=network
    )
    run = reach.verify(problem)
    assert (run.verdict, run.steps, run.grid.cell_count) == ("proved", 115, 1_150_208)
