"""Threads give every result once and in order, whichever of them takes a piece."""

import contextlib
import threading
import time

import pytest

from reach.parallel.workers import Threads


@pytest.fixture(params=[1, 2, 5])
def threads(request):
    with contextlib.closing(Threads(request.param)) as made:
        yield made


@pytest.mark.parametrize("count", [0, 1, 1535, 1536, 8193, 40_961, 1_000_003])
def test_the_pieces_tile_the_work(threads, count):
    pieces = threads.pieces(count)
    assert [0, *(piece.stop for piece in pieces)] == [*(piece.start for piece in pieces), count]
    assert all(0 < piece.stop - piece.start <= 8192 for piece in pieces)


def test_each_piece_is_done_once_and_comes_in_its_turn(threads):
    done = []

    def work(factor, k):
        time.sleep(k * 7 % 3 * 1e-4)
        done.append(k)
        return factor * k

    assert list(threads.map(work, 3, [(k,) for k in range(200)])) == list(range(0, 600, 3))
    assert sorted(done) == list(range(200)) and threads.each(work, []) == []


def test_all_the_threads_work_at_once_and_the_caller_is_one_of_them(threads):
    barrier = threading.Barrier(threads.count, timeout=60)
    names = threads.each(lambda: (barrier.wait(), threading.get_ident())[1], [()] * threads.count)
    assert len(set(names)) == threads.count and threading.get_ident() in names


def test_the_first_error_in_order_is_raised_and_no_piece_outlives_it(threads):
    running = set()

    def work(k):
        running.add(k)
        time.sleep(0.02 if k == 3 else 0.001)
        running.remove(k)
        if k >= 3:
            raise ValueError(k)

    with pytest.raises(ValueError, match=r"^3$"):
        threads.each(work, [(k,) for k in range(99)])
    assert not running
