import contextlib
import os
import signal
import subprocess
import sys
from dataclasses import replace

import numpy as np
import psutil
import pytest

import systems
from reach.checker import check
from reach.engine import plan
from reach.engine.backward import sweep
from reach.engine.margin import margin
from reach.engine.verify import verify
from reach.errors import InputError, MissingExtraError, ProblemError, RunFileError
from reach.model.expr import apply, const, var
from reach.model.reader import build_problem
from reach.networks.network import Network
from reach.parallel import cluster, dask_client
from reach.parallel.dask_client import Connection, dumps, loads
from reach.runs.format import load_run
from reach.runs.run import Run, Verdict
from tests.checker import by_hand
from tests.engine.backward.test_sweeps import SPIRAL


@contextlib.contextmanager
def local_cluster(workers, **options):
    distributed = pytest.importorskip("distributed", reason="the optional extra 'dask' is not installed")
    settings = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1, "memory_limit": 0}
    # Without a dashboard, the scheduler still serves its health page: on a free port of loopback, too.
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    # By default, Dask keeps calling a killed worker for half a minute.
    with (
        pytest.importorskip("dask").config.set({"distributed.comm.timeouts.connect": "2s"}),
        distributed.LocalCluster(n_workers=workers, scheduler_kwargs=http, **settings | options) as made,
    ):
        yield made


@pytest.fixture(scope="module")
def scheduler():
    """The address of two worker processes."""
    with local_cluster(2) as made:
        yield made.scheduler_address


@pytest.fixture
def connections(monkeypatch):
    """Every connection that the test makes. Small batches travel too, and a slow worker is waited for."""
    made, connect = [], Connection.__init__

    def recorded(self, address):
        connect(self, address)
        made.append(self)

    monkeypatch.setattr(Connection, "__init__", recorded)
    monkeypatch.setattr(cluster, "SMALLEST_PIECE", 512)
    monkeypatch.setattr(dask_client, "_PATIENCE_SECONDS", 120)
    return made


def car(w=0.0):
    return systems.load("mountain-car", parameters={"w": w})


@pytest.fixture(scope="module")
def threaded():
    return verify(car(), threads=2)


def assert_same(run, other):
    assert replace(run.result, seconds=0) == replace(other.result, seconds=0)
    for name, array in vars(run.grid).items():
        assert np.array_equal(array, getattr(other.grid, name)), name


def ran_remotely(connections):
    return sum(c.remote_calls for c in connections) > 0 and not any(c.local_calls for c in connections)


def test_a_proof_is_the_threaded_one(scheduler, connections, threaded):
    run = verify(car(), scheduler=scheduler)
    assert run.verdict == "proved" and ran_remotely(connections)
    assert_same(run, threaded)


def test_modes_that_appear_midway_give_the_threaded_result(scheduler, connections, monkeypatch):
    monkeypatch.setattr(cluster, "SMALLEST_PIECE", 100)
    problem = systems.load("vertical-cas")
    options = {"max_rounds": 0, "cuts": {"h": np.linspace(-3000, 3000, 31), "rate": np.linspace(-40, 40, 9)}}
    run = verify(problem, scheduler=scheduler, **options)
    assert len(run.grid.roots) > 100 and ran_remotely(connections)
    assert_same(run, verify(problem, threads=2, **options))


def test_a_proof_by_a_sweep_is_the_threaded_one(scheduler, connections, monkeypatch):
    monkeypatch.setattr(plan, "FIRST_SWEEP", -(10**9))
    monkeypatch.setattr(sweep, "_SMALL_LEVEL", 256)
    monkeypatch.setattr(cluster, "SMALLEST_PIECE", 200)
    problem = build_problem(SPIRAL)
    run = verify(problem, scheduler=scheduler)
    assert run.verdict == "proved" and run.counters["sweep_work"] and ran_remotely(connections)
    assert_same(run, verify(problem, threads=2))


def test_a_worker_killed_midway_changes_nothing(scheduler, connections, monkeypatch, threaded):
    killed, result = [], Connection._result

    def killing(self, *arguments):
        if self.remote_calls == 10 and not killed:  # Other pieces of this batch are on their way.
            killed.append(min(self._client.run(os.getpid).values()))
            os.kill(killed[0], signal.SIGKILL)
        return result(self, *arguments)

    monkeypatch.setattr(Connection, "_result", killing)
    run = verify(car(), scheduler=scheduler)
    assert killed and ran_remotely(connections) and connections[0].remote_calls > 20
    assert_same(run, threaded)


def test_shared_state_outlives_every_worker_that_held_it(scheduler, connections):
    table = np.arange(100_000.0)
    with contextlib.closing(Connection(scheduler)) as connection:
        assert list(connection.map(np.take, table, [(1,), (2,)])) == [1, 2]
        sent, pids = connection.bytes_shared, connection._client.run(os.getpid).values()
        for pid in pids:
            os.kill(pid, signal.SIGKILL)
        assert list(connection.map(np.take, table, [(3,), (4,)])) == [3, 4]
        assert connection.bytes_shared == sent and ran_remotely(connections)


def test_only_what_changed_is_sent_again(scheduler, connections):
    table = np.arange(3_000_000.0)
    with contextlib.closing(Connection(scheduler)) as connection:
        assert list(connection.map(np.take, table, [(5,), (-1,)])) == [5, 2_999_999]
        whole = connection.bytes_shared
        assert list(connection.map(np.take, table, [(6,)])) == [6] and connection.bytes_shared == whole
        table[5] = -1
        assert list(connection.map(np.take, table, [(5,), (-1,)])) == [-1, 2_999_999]
        assert 0 < connection.bytes_shared - whole < whole / 5 and ran_remotely(connections)


def test_small_batches_stay_here(scheduler):
    with contextlib.closing(cluster.Cluster(scheduler)) as workers:
        assert list(workers.map(lambda *_: os.getpid(), None, [(p,) for p in workers.pieces(1000)])) == [
            os.getpid()
        ]
        sizes = [piece.stop - piece.start for piece in workers.pieces(1_000_003)]
        assert sum(sizes) == 1_000_003 and min(sizes) >= cluster.SMALLEST_PIECE


def test_limits_and_ctrl_c_stop_a_run(scheduler, connections, monkeypatch, interruptible):
    cuts = {"p": np.linspace(-1.2, 0.6, 65), "v": np.linspace(-0.07, 0.07, 65)}
    run = verify(car(0.3), scheduler=scheduler, cuts=cuts, max_cells=4500)
    assert run.verdict == "unknown" and "4,500 cells" in run.reason and ran_remotely(connections)
    arrives = dask_client._arrives

    def interrupted(future, seconds):
        if len(connections) == 2 and connections[1].remote_calls == 4:
            signal.raise_signal(signal.SIGINT)
        return arrives(future, seconds)

    cuts = {name: points[::2] for name, points in cuts.items()}
    monkeypatch.setattr(dask_client, "_arrives", interrupted)
    run = verify(car(0.3), scheduler=scheduler, cuts=cuts)
    assert run.verdict == "unknown" and "interrupted" in run.reason


def test_jobs_side_by_side_keep_their_order_and_raise_our_errors(scheduler, connections):
    with contextlib.closing(Connection(scheduler)) as connection:
        assert list(connection.each(pow, [(2, k) for k in range(5)])) == [1, 2, 4, 8, 16]
        assert ran_remotely(connections)
        with pytest.raises(ProblemError, match="no built-in problem"):
            list(connection.each(systems.path, [("none",)]))


def test_a_margin_closes_on_a_cluster(scheduler, connections):
    """x settles at 2 d, so it stays below 1 up to d = 0.5."""
    document = {
        "parameters": {"d": 0},
        "state": {"x": [0, 4]},
        "next": {"x": "x / 2 + d"},
        "initial": {"x": [0, 0.1]},
        "property": {"avoid": "x > 1"},
    }
    found = margin(build_problem(document), "d", 0.1, 1.2, 0.05, scheduler=scheduler)
    assert found.closed and found.proved <= 0.5 < found.refuted and ran_remotely(connections)


def test_workers_check_flowpipes(scheduler, connections):
    halving = by_hand.problem({"x": [0, 300]}, {"x": "x / 512"}, reach="x <= 1")
    for last in (1, 0):
        labels = [item for cut in range(1, 300) for item in (1 + cut % 2, float(cut))]
        run = Run(halving, by_hand.pipes(by_hand.strip(*labels, last)), Verdict("proved", "", 300, 2))
        assert check(run, scheduler=scheduler).valid == bool(last)
    assert ran_remotely(connections)


def test_a_check_gives_the_threaded_answer(scheduler, connections, threaded):
    run = threaded
    labels = run.grid.labels.copy()
    labels[np.flatnonzero((run.grid.child < 0) & (labels > 50))[-1]] = 1
    for case, valid in ((run, True), (replace(run, grid=replace(run.grid, labels=labels)), False)):
        found = check(case, scheduler=scheduler)
        assert found.valid == valid and replace(found, seconds=0) == replace(check(case), seconds=0)
    assert ran_remotely(connections)


def test_other_code_on_the_workers_is_refused(scheduler, monkeypatch):
    monkeypatch.setattr(dask_client, "code_digest", lambda: "another release")
    with pytest.raises(InputError, match="does not run this release"):
        Connection(scheduler)


def test_work_goes_on_here_when_the_cluster_stalls_or_ends(monkeypatch, caplog):
    monkeypatch.setattr(dask_client, "_PATIENCE_SECONDS", 0.2)
    pieces = [(k,) for k in range(4)]
    with local_cluster(1, processes=False, protocol="tcp://") as made:
        connection = Connection(made.scheduler_address)
        made.sync(made.workers[0].close)
        assert list(connection.map(pow, 2, pieces)) == [1, 2, 4, 8]
        assert list(connection.each(pow, [(3, 2)])) == [9]
        monkeypatch.setattr(dask_client, "_CONNECT_SECONDS", 1)
        with pytest.raises(InputError, match="has no workers"):
            Connection(made.scheduler_address)
    assert list(connection.map(pow, 3, pieces)) == [1, 3, 9, 27]
    connection.close()
    assert connection.local_calls == 9 and "is gone" in caplog.text


def test_an_unreachable_scheduler_is_bad_input_and_loses_nothing(tmp_path, no_scheduler):
    (earlier := tmp_path / "earlier.run").write_bytes(b"kept")
    with pytest.raises(InputError, match=f"no Dask scheduler answers at {no_scheduler}"):
        verify(car(), scheduler=no_scheduler, checkpoint=earlier)
    assert earlier.read_bytes() == b"kept"


@pytest.mark.parametrize("address", ["", "tcp://", "no port", "tcp://127.0.0.1:99999"])
def test_a_malformed_address_is_refused_before_any_connection(address, monkeypatch):
    distributed = pytest.importorskip("distributed", reason="the optional extra 'dask' is not installed")
    monkeypatch.setattr(distributed, "Client", lambda *_, **__: pytest.fail("it tried to connect"))
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        Connection(address)


def test_a_missing_extra_names_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(MissingExtraError, match=r'pip install "\.\[dask\]"'):
        verify(car(), scheduler="unused")


def test_expressions_of_any_depth_travel():
    pytest.importorskip("cloudpickle", reason="the optional extra 'dask' is not installed")
    deep = var("x")
    for k in range(5000):
        deep = apply("add", deep, const(k))
    back = loads(dumps({"deep": deep, "part": deep.args[0]}))
    assert back["deep"] is deep and back["part"] is deep.args[0]


_STALLING_RUN = """
import sys, time, systems
from reach.engine.verify import verify

def stall(progress):
    if progress.phase == sys.argv[2] and (seen.append(1) or len(seen) == 3):
        print("stalled", flush=True)
        time.sleep(600)

seen = []
problem = systems.load("mountain-car", parameters={"w": 0})
verify(problem, checkpoint=sys.argv[1], checkpoint_seconds=0, progress=stall)
"""


@pytest.mark.parametrize("phase", ["proving", "tightening"])
def test_a_run_killed_and_resumed_gives_the_same_verdict_and_bound(tmp_path, threaded, phase):
    whole, file = threaded, tmp_path / "car.run"
    with subprocess.Popen(
        [sys.executable, "-c", _STALLING_RUN, file, phase], stdout=subprocess.PIPE
    ) as child:
        try:
            assert child.stdout.readline() == b"stalled\n"
        finally:
            child.kill()
    saved = load_run(file)
    assert child.returncode == -signal.SIGKILL and saved.cells < whole.cells
    resumed = verify(car(), resume=saved)
    assert (resumed.verdict, resumed.steps, resumed.cells) == ("proved", whole.steps, whole.cells)
    network = Network.from_arrays([np.ones((3, 2))], [np.zeros(3)])
    for other in (car(0.2), systems.load("mountain-car", network=network)):
        with pytest.raises(RunFileError, match="another problem"):
            verify(other, resume=saved, max_rounds=0)


def test_the_memory_limit_leaves_a_run_that_resumes(tmp_path, threaded):
    def shrink(progress):
        if progress.round == 3:
            taken.append(np.ones(2**25))

    taken, limit = [], psutil.Process().memory_info().rss + 2**27
    run = verify(car(), max_memory=limit, progress=shrink)
    assert run.verdict == "unknown" and "memory limit" in run.reason
    run.save(tmp_path / "car.run")
    assert verify(car(), resume=load_run(tmp_path / "car.run")).verdict == threaded.verdict == "proved"
