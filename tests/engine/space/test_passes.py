"""The graph passes against SciPy's, on random graphs."""

import threading

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, shortest_path

from reach.engine.cells import tighten
from reach.engine.space import passes
from reach.engine.space.passes import Mark
from reach.engine.step.stepper import Flag


def random_graph(seed):
    random = np.random.default_rng(seed)
    count = int(random.integers(1, 60))
    dense = np.triu(random.random((count, count)) < 0.08, 1) | (random.random((count, count)) < 0.006)
    matrix = csr_array(dense)
    start, degree = matrix.indptr[:-1].astype(np.uint32), np.diff(matrix.indptr).astype(np.int32)
    return dense, passes.Rows(start, degree, matrix.indices.astype(np.int32)), random.random(count) < 0.05


@pytest.mark.parametrize("head_start", [0, 3, 99], ids="path of {}".format)
@pytest.mark.parametrize("ranked", [False, True])
@pytest.mark.parametrize("seed", range(40))
def test_classify(seed, ranked, head_start):
    dense, rows, failing = random_graph(seed)
    count = len(dense)
    labels, marks = np.full(count, -1, np.int32), np.zeros(count, np.uint8)
    work = np.zeros(count, np.int32), np.empty(count, np.int32), np.empty((count, 3), np.int32)
    flags = (failing * int(Flag.BAD)).astype(np.uint8)
    if head_start:
        order, path = np.arange(count, dtype=np.int32), np.empty((head_start, 3), np.int32)
        passes.settle(rows, flags, order, ranked, labels, np.zeros(count, bool), path)
        assert head_start < 99 or failing.any() or np.tril(dense).any() or (labels >= 0).all()
    passes.classify(rows, flags, np.arange(count, dtype=np.int32), ranked, labels, marks, work)

    component = connected_components(csr_array(dense), connection="strong")[1]
    cyclic = (np.bincount(component)[component] > 1) | dense.diagonal()
    leads_to = np.isfinite(shortest_path(csr_array(dense), unweighted=True))
    assert np.array_equal(marks & Mark.ON_CYCLE != 0, cyclic)
    assert np.array_equal(marks & Mark.SELF_LOOP != 0, dense.diagonal())
    assert np.array_equal(labels < 0, leads_to[:, failing | (cyclic & ranked)].any(axis=1))
    for node in np.flatnonzero(labels >= 0):
        assert labels[node] == (1 + labels[dense[node]].max(initial=0) if ranked else 0)


@pytest.mark.parametrize("seed", range(20))
def test_distances_along_reversed_edges(seed):
    dense, rows, _ = random_graph(seed)
    count = len(dense)
    back = passes.Rows(
        np.zeros(count, np.uint32), np.zeros(count, np.int32), np.empty(len(rows[2]), np.int32)
    )
    passes.reverse(rows, np.arange(count, dtype=np.int32), back)
    distance, work = np.full(count, -1, np.int32), np.empty((2, count), np.int32)
    passes.distances(back, np.array([count - 1], np.int32), distance, *work)
    expected = shortest_path(csr_array(dense), unweighted=True)[:, -1]
    assert np.array_equal(distance, np.where(np.isfinite(expected), expected, -1))


def test_threads_that_settle_the_same_nodes_at_once_agree():
    random, count = np.random.default_rng(0), 100_000
    edges = np.minimum(np.arange(count).repeat(3) + random.integers(1, 2000, 3 * count), count - 1)
    degree = np.where(np.arange(count) < count - 1, 3, 0).astype(np.int32)
    rows = passes.Rows(3 * np.arange(count, dtype=np.uint32), degree, edges.astype(np.int32))
    flags, labels = np.zeros(count, np.uint8), np.full(count, -1, np.int32)
    flags[500] = Flag.BAD

    def settle(order):
        passes.settle(rows, flags, order, True, labels, np.zeros(count, bool), np.empty((4096, 3), np.int32))

    settle(np.empty(0, np.int32))
    threads = [threading.Thread(target=settle, args=[np.arange(count, dtype=np.int32)]) for _ in range(4)]
    for action in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            action(thread)
    expected = [1] * count
    for node, row in reversed(list(enumerate(edges.reshape(-1, 3).tolist()[:-1]))):
        ranks = [expected[after] for after in row]
        expected[node] = -1 if node == 500 or min(ranks) < 0 else max(ranks) + 1
    assert labels.tolist() == expected


@pytest.mark.parametrize("top", [1, 50, 2**31 - 1])
def test_cells_are_sorted_by_rank_and_equals_keep_their_order(top):
    random = np.random.default_rng(1)
    labels, cells = random.integers(-1, top, 500, np.int32), random.permutation(500)[:300].astype(np.int32)
    assert tighten._by_rank(labels, cells).tolist() == sorted(cells.tolist(), key=lambda cell: labels[cell])
