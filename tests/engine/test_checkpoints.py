"""A run that resumes from a checkpoint ends as it would have, and does little of its work again."""

from dataclasses import replace

import pytest

import reach
from reach.engine.cells.method import Cells
from reach.engine.flowpipes.method import Flowpipes
from reach.engine.frames.method import Frames
from reach.engine.method import Turn
from reach.engine.space.space import Space
from reach.runs.format import decode_run
from tests.engine.flowpipes.flows import flow
from tests.engine.flowpipes.test_method import SWING
from tests.engine.frames.cases import spiral, spiral_extremes

STEADY = f"abs(x) <= {1.005 * spiral_extremes()[10:].max()}"
SLOW_SPIRAL = """
[state]
x = [-2, 2]
y = [-2, 2]
[initial]
x = [0.5, 1]
y = [0, 0.5]
[next]
x = "0.9 * x - 0.3 * y"
y = "0.3 * x + 0.9 * y"
[property]
reach = "x * x + y * y < 0.05"
"""


def recorded(problem, **options):
    """The run, and its checkpoint after each round."""
    saved = []
    run = reach.verify(problem, threads=1, progress=lambda now: saved.append(now.snapshot()), **options)
    return run, saved


def work(run):
    return run.counters["attempt_work"]


def half_way(whole, saved):
    return decode_run(next(run for run in saved if 2 * work(run) >= work(whole)).to_bytes())


def outcome(run):
    return run.verdict, run.result.method, run.steps, run.cells


@pytest.mark.parametrize(
    ("problem", "options", "most"),
    [
        (reach.parse_problem(SLOW_SPIRAL), {"method": "cells"}, 0.6),
        (flow(*SWING, "x < -1.3"), {"undecided": 0.02}, 0.6),
        (spiral(stay=STEADY, within=10), {"method": "frames"}, 0.7),  # They begin the try under way again.
    ],
    ids=["cells", "flowpipes", "frames"],
)
def test_from_half_way_little_more_than_half_of_the_work_is_left(problem, options, most, monkeypatch):
    # As in a long run, no round of pipes may be most of the work.
    monkeypatch.setattr("reach.engine.flowpipes.method._LARGEST_QUOTA", 100)
    whole, saved = recorded(problem, **options)
    resumed = reach.verify(problem, resume=half_way(whole, saved), **options)
    assert whole.verdict != "unknown" and outcome(resumed) == outcome(whole)
    assert 0 < work(resumed) <= most * work(whole)


def test_cells_end_the_same_from_any_round_and_only_that_round_s_edges_are_found_again(monkeypatch):
    problem, stepped, successors, saved = reach.parse_problem(SLOW_SPIRAL), [], Space.successors, []
    monkeypatch.setattr(Space, "successors", lambda *a: stepped.append(len(a[1])) or successors(*a))
    whole = reach.verify(
        problem, method="cells", progress=lambda p: saved.append((sum(stepped), p.snapshot()))
    )
    total = sum(stepped)
    for done, earlier in saved[::-4]:
        stepped.clear()
        resumed = reach.verify(problem, resume=earlier, method="cells", threads=1)
        assert resumed.grid.to_plain() == whole.grid.to_plain() and resumed.witness == whole.witness
        assert sum(stepped) <= total - done + earlier.cells


def test_a_checkpoint_holds_the_work_of_every_method():
    problem, method = (
        spiral(0.15, 4, avoid=f"abs(x) > {1.3 * spiral_extremes(0.15).max()}"),
        ["frames", "cells"],
    )
    whole, saved = recorded(problem, method=method)
    last = decode_run(saved[-1].to_bytes())
    assert [each.kind for each in (last.certificate, *last.others)] == method and not whole.others
    resumed, alone = (
        reach.verify(problem, method=method, resume=x) for x in (last, replace(last, others=()))
    )
    assert outcome(resumed) == outcome(whole) and work(resumed) < work(alone)


def test_a_leader_that_had_yet_to_start_is_not_dropped():
    def stop(_):
        raise KeyboardInterrupt

    problem, method = spiral(avoid="abs(x) > 1.2"), [Turn(Frames), Turn(Cells, head_start=1)]
    saved = reach.verify(problem, progress=stop, method=method)
    assert (saved.verdict, saved.result.method) == ("unknown", "cells")
    method[1] = Turn(Cells, head_start=-1e9)
    assert reach.verify(problem, resume=saved, method=method).result.method == "frames"


def test_a_resumed_proof_is_not_overtaken_by_a_method_that_starts_afresh():
    problem, method = reach.parse_problem(SLOW_SPIRAL), [Turn(Cells), Turn(Flowpipes, head_start=1e9)]
    proof = reach.verify(problem, method="cells")
    assert reach.verify(problem, resume=proof, method=method).result.method == "cells"


def test_the_time_of_an_earlier_attempt_counts():
    run = reach.verify(reach.parse_problem(SLOW_SPIRAL), time_limit=500, time_spent=500)
    assert "the time limit of 500 s was met" in run.reason
