import contextlib

import psutil
import pytest

import reach
from reach.errors import InputError
from reach.service.client import ServiceError
from reach.service.folder import Folder
from reach.service.store import Store
from reach.service.worker import work as work_on
from tests.engine.test_checkpoints import SLOW_SPIRAL, half_way, recorded, work
from tests.service.running import ENDLESS, HALVING, NEVER_TIGHT, Running, refused, until


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def test_every_accepted_run_survives_kill_9(tmp_path):
    with Running(tmp_path / "data") as first:
        finished = first.done(first.start(HALVING))
        interrupted, waiting = first.start(ENDLESS), first.start(HALVING)
        refining = first.client.refine(finished.id, gap=0).id
        first.under_way(interrupted)
        (worker,) = first.workers()
        first.process.kill()
        until(lambda: has_ended(worker))
        with pytest.raises(ServiceError, match="does not answer"):
            first.client.runs()
    runs = tmp_path / "data/runs"
    (runs / interrupted / ".cellreach-0.tmp").write_bytes(b"half a result")
    assert reach.load_run(runs / interrupted / "checkpoint.run").verdict == "unknown"
    (runs / ("0" * 16)).mkdir()  # As if the kill had come between a run's files and its record.

    with Running(tmp_path / "data", max_cells=2000) as second:
        assert second.client.run(finished.id) == finished
        again = second.done(interrupted)
        assert (again.attempts, again.result.cells) == (2, 2000)
        for id in (finished.id, waiting, refining):
            assert second.done(id).result.verdict == "proved"
            second.client.download(id, tmp_path / "a.run")
            assert reach.check(reach.load_run(tmp_path / "a.run")).valid
    assert second.process.returncode == 0
    files = {folder.name: sorted(file.name for file in folder.iterdir()) for folder in runs.iterdir()}
    assert {id: [name for name in names if name != "history.jsonl"] for id, names in files.items()} == {
        id: ["problem.msgpack", "result.run"] for id in (finished.id, interrupted, waiting, refining)
    }


def test_a_shutdown_that_signals_the_worker_too_fails_no_run(tmp_path):
    with Running(tmp_path) as service:
        id = service.start(ENDLESS)
        until(lambda: service.client.run(id).status == "running")
        service.process.terminate()
        for worker in service.workers():
            with contextlib.suppress(psutil.NoSuchProcess):
                worker.terminate()
    with contextlib.closing(Store(tmp_path, 1)) as store:
        assert store.get(id).status == "queued"


@pytest.mark.parametrize(("lost_bytes", "most_work"), [(0, 0.6), (9, 1)])
def test_a_job_killed_at_half_way_does_only_the_rest(tmp_path, lost_bytes, most_work):
    """The folder is as kill -9 leaves it. With a damaged checkpoint, the job starts afresh."""
    problem, folder = reach.parse_problem(SLOW_SPIRAL), Folder(tmp_path)
    whole, saved = recorded(problem, method="cells")
    folder.write_problem(problem)
    folder.checkpoint.write_bytes(half_way(whole, saved).to_bytes()[: -lost_bytes or None])
    folder.clear_output()
    work_on({"folder": tmp_path, "task": "problem", "jobs": 9, "options": {"method": "cells"}}, print)
    run = reach.load_run(folder.result)
    assert run.grid.to_plain() == whole.grid.to_plain() and run.reason == whole.reason
    assert work(run) <= most_work * work(whole)


def test_a_job_whose_time_is_up_when_it_resumes_keeps_its_proof(tmp_path):
    folder, run = Folder(tmp_path), reach.verify(reach.parse_problem(SLOW_SPIRAL), method="flowpipes")
    run.save(folder.checkpoint)
    folder.add_to_history({"seconds": 500.0, "work": 1, "snapshot": 1, "steps": run.steps})
    job = {"folder": tmp_path, "task": "problem", "jobs": 9, "options": {"time_limit": 500}}
    assert work_on(job, print)["result"]["verdict"] == "proved"


def test_a_run_resumes_on_a_new_worker_and_the_third_death_fails_it_alone(service):
    id, waiting = service.start(NEVER_TIGHT, method="cells", gap="0"), service.start(HALVING)
    until(lambda: (now := service.client.run(id).progress) and now.decided)
    service.workers()[0].kill()
    until(lambda: service.client.run(id).attempts == 2)
    before = service.client.history(id)
    after = until(lambda: service.client.history(id)[len(before) :])
    assert after[0].decided and after[0].work >= before[-1].work
    (second,) = service.workers()
    second.kill()
    until(lambda: [other for other in service.workers() if other != second])[0].kill()
    failed = service.finished(id)
    assert (failed.status, failed.attempts, failed.result.verdict) == ("failed", 3, "proved")
    assert "signal 9" in failed.error and service.done(waiting).result.verdict == "proved"


def test_a_full_queue_is_429_and_a_hung_worker_is_stopped(tmp_path):
    with Running(tmp_path, max_queue=1, grace=0.01) as service:
        (worker,) = until(service.workers)
        worker.suspend()
        hung = service.start(ENDLESS)
        until(lambda: service.client.run(hung).status == "running")
        waiting = service.start(ENDLESS, time_limit=0.01)
        reply = service.submit(HALVING)
        refused(reply, 429, "queue")
        assert reply.headers["retry-after"] and len(list((tmp_path / "runs").iterdir())) == 2
        service.client.cancel(hung)
        assert "ran past the time limit" in service.finished(waiting).error
        assert service.submit(HALVING).status_code == 202
        left = until(service.workers)
    assert all(map(has_ended, [worker, *left]))


def test_a_worker_past_the_memory_limit_is_stopped(tmp_path):
    with Running(tmp_path, max_memory=2**20) as service:
        assert "memory limit of 1 MiB" in service.finished(service.start(ENDLESS)).error


def test_a_data_folder_serves_one_service(service):
    with pytest.raises(InputError, match="another service uses this folder"):
        Store(service.data, 1)


def test_an_unusable_data_folder_is_refused_and_left_alone(tmp_path):
    (tmp_path / "runs.sqlite").write_text("my notes, and no database" * 9)
    with pytest.raises(InputError, match="the records cannot be opened"):
        Store(tmp_path, 1)
    with pytest.raises(InputError, match="cannot be used as the data folder"):
        Store(tmp_path / "runs.sqlite", 1)
    assert (tmp_path / "runs.sqlite").read_text().startswith("my notes")


def test_files_that_are_not_the_service_s_are_kept(tmp_path):
    kept = [tmp_path / "runs/mine/a.txt", tmp_path / "runs" / ("a" * 16) / "result.run"]
    for file in kept:
        file.parent.mkdir(parents=True)
        file.write_text("?")
    Store(tmp_path, 1).close()
    assert all(file.exists() for file in kept)


def test_an_old_sqlite_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setattr("sqlite3.sqlite_version_info", (3, 34, 1))
    monkeypatch.setattr("sqlite3.sqlite_version", "3.34.1")
    with pytest.raises(InputError, match=r"needs SQLite 3\.35 or later, and this Python has 3\.34\.1"):
        Store(tmp_path, 1)
    assert not (tmp_path / "runs.sqlite").exists()
