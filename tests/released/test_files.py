"""Files that the first release wrote keep opening. Never make them again: they stand for users' own."""

import shutil
from pathlib import Path

import pytest

import partition
import reach
from reach.runs.format import encode_run
from tests.service.running import Running

DATA = Path(__file__).parent / "data"


@pytest.mark.parametrize(
    ("name", "verdict", "witness"),
    [
        ("ranks", "proved", ("finite", "goal")),
        ("finite", "refuted", ("finite", "bad")),
        ("between", "refuted", ("finite", "between")),
        ("loop", "refuted", ("loop", "never")),
        ("trap", "refuted", ("trap", "never")),
        ("unknown", "unknown", None),
        ("self-loops", "unknown", None),
        ("checkpoint", "unknown", None),
    ],
)
def test_a_run_opens_checks_and_is_saved_as_it_was(name, verdict, witness):
    run = reach.load_run(DATA / f"{name}.run")
    assert (run.verdict, run.witness and (run.witness.kind, run.witness.outcome)) == (verdict, witness)
    assert (run.result.obstacle is not None) == (name == "unknown")
    checked = reach.check(run)
    assert checked.valid == checked.has_verdict == (verdict != "unknown"), checked.reason
    assert encode_run(run) == (DATA / f"{name}.run").read_bytes()


def test_a_checkpoint_resumes_where_it_stood():
    earlier, rounds = reach.load_run(DATA / "checkpoint.run"), []
    run = reach.verify(earlier.problem, resume=earlier, threads=1, progress=rounds.append)
    assert rounds[0].round >= earlier.counters["round"] == 1 and rounds[0].cells >= earlier.cells == 64
    assert (run.verdict, run.steps) == ("proved", 8) and reach.check(run).valid


def test_an_encoded_partition_keeps_its_cells():
    found = partition.decode((DATA / "partition.msgpack").read_bytes())
    assert [found.cell(id) for id in found.cells()] == [
        partition.Cell(1, (0, -1), (4, 1)),
        partition.Cell(2, (0, -1), (1, 1)),
        partition.Cell(4, (1, -1), (4, 0.5)),
        partition.Cell(5, (1, 0.5), (4, 1)),
    ]


def test_a_service_folder_serves_its_results_and_finishes_its_queue(tmp_path):
    """The folder holds a result, a cancelled run, and a queued run of each origin."""
    with Running(shutil.copytree(DATA / "service", tmp_path / "data")) as service:
        cancelled, *others, first = service.client.runs()
        assert (cancelled.status, first.status, first.result.cells) == ("cancelled", "done", 31)
        assert service.client.successors(first.id, {"x": 0.9, "y": 0.9}).steps == first.result.steps == 5
        verdicts = {}
        for info in (first, *others):
            service.client.download(service.done(info.id).id, tmp_path / "saved.run")
            run = reach.load_run(tmp_path / "saved.run")
            assert reach.check(run).valid
            verdicts[info.origin] = run.verdict
        assert verdicts == {"problem": "proved", "refinement": "proved", "upload": "refuted"}
