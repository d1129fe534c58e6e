"""The service with a Dask cluster, and with several jobs at once."""

import numpy as np
import pytest

import reach
import systems
from reach.errors import InputError
from reach.service import serve
from tests.parallel.test_cluster import local_cluster
from tests.service.running import HALVING, Running, until


def test_a_job_on_a_cluster_is_the_threaded_one_and_jobs_outlive_the_cluster(tmp_path, capfd):
    with (
        local_cluster(1) as cluster,
        Running(tmp_path / "data", scheduler=cluster.scheduler_address) as service,
    ):
        id = service.http.post("/runs", json={"problem": "mountain-car"}).json()["id"]
        service.done(id)
        assert "call" in {task.strip("_") for task in cluster.scheduler.task_prefixes}
        service.client.download(id, tmp_path / "car.run")
        cluster.close()
        assert service.done(service.start(HALVING)).result.verdict == "proved"
    assert "computed on this machine: no Dask scheduler answers" in capfd.readouterr().err
    found, threaded = (
        reach.load_run(tmp_path / "car.run"),
        reach.verify(systems.load("mountain-car")),
    )
    assert (found.verdict, found.steps) == ("proved", threaded.steps)
    assert np.array_equal(found.grid.labels, threaded.grid.labels)


def test_an_unreachable_scheduler_is_refused_before_the_data_is_touched(tmp_path, no_scheduler):
    with pytest.raises(InputError, match=f"no Dask scheduler answers at {no_scheduler}"):
        serve(port=0, data=tmp_path / "data", scheduler=no_scheduler, on_ready=pytest.fail)
    assert not (tmp_path / "data").exists()


def test_two_jobs_run_at_once(tmp_path):
    with Running(tmp_path, jobs=2) as service:
        until(lambda: len(service.workers()) == 2)
        for worker in service.workers():
            worker.suspend()
        ids = [service.start(HALVING) for _ in range(3)]
        until(lambda: [service.client.run(id).status for id in ids] == ["running", "running", "queued"])
        for worker in service.workers():
            worker.resume()
        assert [service.done(id).result.verdict for id in ids] == ["proved"] * 3
