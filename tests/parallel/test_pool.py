"""Helpers come when there is work and leave when there is none, whether they poll or sleep."""

import contextlib
import threading
import weakref

import numpy as np
import pytest

from reach.parallel import pool
from reach.parallel.workers import Threads, default_threads


@pytest.fixture(params=[1, 64], ids=["sleeping", "polling"])
def threads(request, monkeypatch):
    monkeypatch.setattr(pool, "usable_cores", lambda: request.param)
    with contextlib.closing(Threads(3)) as made:
        yield made


def helpers_of(threads):
    """It returns only if all the threads work at once."""
    barrier = threading.Barrier(threads.count, timeout=60)
    met = threads.each(lambda: (barrier.wait(), threading.current_thread())[1], [()] * threads.count)
    return set(met) - {threading.current_thread()}


def test_idle_helpers_leave_and_new_ones_come(threads):
    first = helpers_of(threads)
    for helper in first:
        helper.join(60)
    assert len(first) == 2 and not any(helper.is_alive() for helper in first)
    assert len(helpers_of(threads) - first) == 2


def test_no_call_is_lost_to_a_helper_that_is_just_leaving(threads, monkeypatch):
    monkeypatch.setattr(pool, "_IDLE_SECONDS", 1e-5)
    threads._pool.polls = min(threads._pool.polls, 20)
    assert all(len(helpers_of(threads)) == 2 for _ in range(300))


def test_closing_ends_the_helpers(threads, monkeypatch):
    monkeypatch.setattr(pool, "_IDLE_SECONDS", 600)
    helpers = helpers_of(threads)
    threads.close()
    assert not any(helper.is_alive() for helper in helpers)


def test_a_piece_may_share_out_work_of_its_own(threads):
    def row(k):
        return sum(threads.each(lambda j: j * k, [(j,) for j in range(10)]))

    assert threads.each(row, [(k,) for k in range(30)]) == [45 * k for k in range(30)]


def test_neither_arguments_nor_results_are_kept(threads):
    pieces = [(np.zeros(3),) for _ in range(20)]
    results = threads.each(np.copy, pieces)
    watched = [weakref.ref(array) for array in (*results, *(piece[0] for piece in pieces))]
    del pieces, results
    assert not any(array() is not None for array in watched)


def test_an_interrupt_in_any_thread_reaches_the_caller(threads):
    barrier = threading.Barrier(threads.count, timeout=60)

    def interrupted():
        barrier.wait()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        threads.each(interrupted, [()] * threads.count)
    assert len(helpers_of(threads)) == 2


@pytest.mark.parametrize(
    ("text", "cores"),
    [("150000 100000\n", 2), ("50000 100000", 1), ("900 10", 8), ("max 100000\n", 8), (None, 8)],
)
def test_a_quota_limits_the_threads_and_their_polling(text, cores, tmp_path, monkeypatch):
    monkeypatch.delenv("NUMBA_NUM_THREADS", raising=False)
    monkeypatch.setattr(pool.os, "sched_getaffinity", lambda _: range(8), raising=False)
    monkeypatch.setattr(pool, "_QUOTA", tmp_path / "cpu.max")
    if text:
        pool._QUOTA.write_text(text)
    assert default_threads() == cores
    assert pool.Pool(cores - 1).polls and not pool.Pool(cores).polls
