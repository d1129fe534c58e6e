"""No floating-point mode changes a verdict, a bound or a number read, and a poor library is refused."""

import math
import os
import subprocess
import sys
import threading
from pathlib import Path

import mpmath
import numpy as np
import pytest

import reach
from reach import floats
from reach.bounds import machine
from reach.checker.arithmetic import intervals
from reach.checker.work import in_chunks
from reach.floats import strict_floats
from reach.parallel import cluster, dask_client
from reach.parallel.workers import Threads
from tests.float_modes import AVAILABLE, MODES, in_mode, mode, set_mode
from tests.networks.samples import model, node
from tests.parallel.test_cluster import local_cluster
from tests.service.running import Running

pytestmark = pytest.mark.skipif(
    not AVAILABLE, reason="the tests know how to set the mode on x86-64 Linux only"
)
every_mode = pytest.mark.parametrize("name", MODES)

ROOT = Path(__file__).resolve().parents[1]
# The product is subnormal on its way to x * x. If it is flushed, every next state is 1.25.
FALSE = """
[parameters]
gain = 1
[state]
x = [1, 3]
[next]
x = "1.25 + min((x * 1e-155) * (x * 1e-155) * 1e155 * 1e155, 1.5) * gain"
[initial]
x = [1, 1.5]
[property]
avoid = "x > 2"
"""
HALVING = {"state": {"x": [0, 1]}, "next": {"x": "x / 2"}, "property": {"reach": "x < 0.001"}}


@pytest.fixture(autouse=True)
def standard_mode():
    yield
    set_mode(None)


@pytest.fixture(scope="module")
def false():
    return reach.parse_problem(FALSE)


@pytest.fixture(scope="module")
def forged(false):
    """The proof that flushing would give, under the problem of which it is untrue."""
    proof = reach.verify(reach.with_parameters(false, {"gain": 0}))
    assert proof.verdict == "proved"
    return reach.Run(false, proof.grid, proof.result)


@every_mode
def test_a_false_property_is_refuted_in_any_mode(name, false, forged):
    with in_mode(name):
        run = reach.verify(reach.parse_problem(FALSE), threads=2)
        assert run.verdict == "refuted" and reach.check(run).valid and not reach.check(forged).valid


def test_so_is_the_same_property_under_a_network(shared):
    with in_mode("both"):
        run = reach.verify(reach.load_problem(shared / "cases/false-proofs/flush-to-zero.toml"))
        assert run.verdict == "refuted" and reach.check(run).valid


@pytest.mark.parametrize("name", ["both", "up"])
def test_the_other_entry_points_answer_as_in_the_standard_mode(name, false, forged, tmp_path):
    network = reach.Network.from_arrays([[[1e-300]], [[1e300]]], [[0], [0]])

    def answers():
        atlas, refined = reach.Atlas(forged), reach.refine(false, max_cells=4096)
        refined.save(tmp_path / "saved.run")
        found = reach.margin(false, "gain", 0, 1, 0.25)
        bounds = reach.network_bounds(network, [1e-10], [2e-10])
        return [
            atlas.successors("x=1.2"),
            atlas.successors_of_points([[1.4]]).successors.tobytes(),
            reach.load_run(tmp_path / "saved.run").grid.cut.tobytes(),
            (found.proved, found.refuted),
            np.array([bounds.lower, bounds.upper]).tobytes(),
            reach.simulate(false, runs=10, steps=2).outcomes,
        ]

    with in_mode(name):
        found = answers()
    assert found == answers()


@every_mode
def test_numbers_are_read_alike_in_any_mode(name, tmp_path):
    weights, text = np.array([[1e-40], [0.1], [1]], np.float32), FALSE.replace("* gain", "* (1e-310 * 0.3)")
    (tmp_path / "faint.onnx").write_bytes(model([node("MatMul", "x w")], w=weights).SerializeToString())

    def read():
        networks = (
            reach.read_network(tmp_path / "faint.onnx"),
            reach.Network.from_arrays([weights], [[0] * 3]),
        )
        return [network.digest for network in networks], reach.parse_problem(text).next

    with in_mode(name):
        found = read()
    assert found == read()


@pytest.mark.parametrize("name", ["both", "down"])
def test_a_process_that_starts_in_the_mode_reads_our_own_constants_rightly(name, tmp_path):
    """With no bytecode to go by, Python has to read each literal again."""
    code = f"""
import sys, numpy, numba
from tests.float_modes import *
sys.pycache_prefix, sys.dont_write_bytecode = {str(tmp_path)!r}, True
set_mode({name!r})
from reach.bounds.rounding import _SMALLEST, TINY
assert mode() == {name!r}
set_mode(None)
assert (_SMALLEST, TINY) == (float("5e-324"), float.fromhex("0x1p-500"))
"""
    subprocess.run([sys.executable, "-c", code], cwd=ROOT, check=True)


def test_a_service_whose_every_process_flushes_gives_no_false_proof(tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text("from tests.float_modes import *; set_mode('both')")
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(map(str, [tmp_path, ROOT])))
    with Running(tmp_path / "data") as service:
        assert service.done(service.start(FALSE)).result.verdict == "refuted"


def test_a_callback_may_change_the_mode_and_call_the_library(false):
    seen, problem = [], reach.build_problem(HALVING)

    def meddle(*_):
        seen.append(mode())
        set_mode("both")
        assert reach.verify(false).verdict == "refuted"

    for work in (
        lambda: reach.check(reach.verify(problem, progress=meddle), meddle),
        lambda: reach.refine(problem, progress=meddle),
        lambda: reach.margin(false, "gain", 0, 1, 0.5, progress=meddle, on_probe=meddle),
    ):
        seen.clear()
        work()
        assert set(seen) == {None} and mode() is None


@pytest.mark.parametrize(
    ("name", "words"),
    [("flush", "^flush-to-zero"), ("denormals", "^denormals-are-zero"), ("up", "rounding mode")],
)
@pytest.mark.parametrize("then", [lambda: None, floats.shielded(print), lambda: reach.build_problem(HALVING)])
def test_work_in_which_the_mode_changes_is_refused(name, words, then):
    with pytest.raises(reach.InputError, match=f"{words}.* during the work"), strict_floats():
        set_mode(name)
        then()


@every_mode
def test_a_mode_that_cannot_be_reset_is_refused(name, false, monkeypatch):
    monkeypatch.setattr(floats, "_c_library", lambda: None)
    with in_mode(name), pytest.raises(reach.InputError, match="cannot be switched off"):
        reach.verify(false)


def test_threads_that_are_born_in_the_mode_work_without_it():
    threads, both_at_work = Threads(2), threading.Barrier(2)

    def report(*_):
        both_at_work.wait(60)
        return mode()

    with in_mode("both"):
        assert threads.each(report, [(), ()]) == [None, None]
        assert in_chunks(lambda _: mode(), 2, 1) == [None, None]
    threads.close()


def test_so_do_the_workers_of_a_cluster(monkeypatch):
    monkeypatch.setattr(dask_client, "_PATIENCE_SECONDS", 120)
    with local_cluster(1, processes=False, protocol="tcp://") as made, made.get_client() as client:
        client.submit(set_mode, "both").result()
        workers = cluster.Cluster(made.scheduler_address)
        assert list(workers.map(lambda _: mode(), None, [(), ()])) == [None, None]
        assert workers.connection.remote_calls == 2 and client.submit(mode).result() == "both"
        workers.close()


def test_the_samples_are_correctly_rounded():
    with mpmath.workprec(300):
        values = {"pow": mpmath.power} | vars(mpmath)
        for sample in floats.SAMPLES.split():
            name, arguments, true = sample.replace(")=", "(").split("(")
            assert float(values[name](*map(float, arguments.split(",")))) == float(true)


@pytest.mark.parametrize("name", ["sin", "cos", "tan", "exp", "log", "tanh", "power", "cosh", "arctan2"])
def test_the_checker_refuses_a_poor_numpy(name, forged, monkeypatch):
    good = getattr(np, name)
    monkeypatch.setattr(np, name, lambda *x: np.where(np.isin(y := good(*x), [0, 1]), y, y * (1 + 2.0**-48)))
    intervals.require_accurate_numpy.cache_clear()
    with pytest.raises(
        reach.InputError, match=f"NumPy is too inaccurate for a proof: {name.replace('arc', 'a')[:3]}"
    ):
        reach.check(forged)


@pytest.mark.parametrize(
    ("place", "spoil", "words"),
    [
        (1, lambda y: math.nextafter(y, 0), r"the C library .* cos\(0\)=1"),
        (3, lambda y: float(np.float32(min(y, 1e30))), "the C library .* exp"),
        (10, lambda y: y * (1 + 2.0**-48), "the C library .* sinh"),
        (13, lambda y: y * (1 + 2.0**-48), "the C library .* erfc"),
        (14, lambda y: 0.0, "fused multiply-add"),
        (15, lambda y: 2.0**-60, "order of operations"),
        (16, lambda y: 1.0, "order of operations"),
    ],
)
def test_the_engine_refuses_poor_kernels(place, spoil, words, false, monkeypatch):
    good = machine._results
    monkeypatch.setattr(
        machine, "_results", lambda *x: [spoil(y) if k == place else y for k, y in enumerate(good(*x))]
    )
    machine.require_sound_kernels.cache_clear()
    network = reach.Network.from_arrays([[[1.0]]], [[0]])
    for work in (lambda: reach.verify(false), lambda: reach.network_bounds(network, [0], [1])):
        with pytest.raises(reach.InputError, match=words):
            work()
