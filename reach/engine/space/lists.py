"""Lists of nodes, picked and measured in one pass that the threads share.

Between the kernels of a round, NumPy would do this on one thread and with 64-bit copies of the ids.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy import uint32 as u32
from numpy import uint64 as u64
from numpy.typing import NDArray

from partition import Partition
from partition.arrays import Bools, Ids
from partition.jit import lean_kernel
from reach.parallel.workers import Threads


def marked(threads: Threads, marks: Bools) -> Ids:
    """The marked nodes, ascending."""
    return _picked(threads, len(marks), lambda part, out: _marked(marks[part], part.start, out))


def cells_of(threads: Threads, partition: Partition, trees: Bools) -> Ids:
    """The cells of the marked trees, ascending."""
    child, tree = partition.child, partition.tree
    return _picked(
        threads, len(child), lambda part, out: _cells(child[part], tree[part], trees, part.start, out)
    )


def lacking(threads: Threads, values: Ids, nodes: Ids) -> Ids:
    """Those of the nodes whose value is negative."""
    return _picked(threads, len(nodes), lambda part, out: _lacking(values, nodes[part], out))


def in_doubt(threads: Threads, actions: NDArray[Any], asked: Bools, nodes: Ids) -> Ids:
    """Those of the nodes that have several actions and are not marked as asked about."""
    return _picked(threads, len(nodes), lambda part, out: _in_doubt(actions, asked, nodes[part], out))


def total(threads: Threads, values: Ids, nodes: Ids) -> int:
    """The sum of the nodes' positive values."""
    return sum(each[0] for each in threads.share(len(nodes), lambda part: _tally(values, nodes[part])))


def greatest(threads: Threads, values: Ids, nodes: Ids) -> int:
    """The greatest of the nodes' values, or 0 if that is more."""
    return max(each[1] for each in threads.share(len(nodes), lambda part: _tally(values, nodes[part])))


def _picked(threads: Threads, count: int, pick: Callable[[slice, Ids], int]) -> Ids:
    """`pick` lists what it keeps of a part in an array of the part's length, and returns how many."""
    out = np.empty(count, np.int32)
    found = threads.share(count, lambda part: out[part][: pick(part, out[part])])
    return out if sum(map(len, found)) == count else np.concatenate(found)


@lean_kernel
def _marked(marks: Bools, first: int, out: Ids) -> int:
    count = 0
    for k in range(len(marks)):
        out[u64(count)] = first + k
        count += marks[k]
    return count


@lean_kernel
def _cells(child: Ids, tree: Ids, wanted: Bools, first: int, out: Ids) -> int:
    count = 0
    for k in range(len(child)):
        out[u64(count)] = first + k
        count += (child[k] < 0) & wanted[u32(tree[k])]
    return count


@lean_kernel
def _lacking(values: Ids, nodes: Ids, out: Ids) -> int:
    count = 0
    for k in range(len(nodes)):
        out[u64(count)] = nodes[k]
        count += values[u32(nodes[k])] < 0
    return count


@lean_kernel
def _in_doubt(actions: NDArray[Any], asked: Bools, nodes: Ids, out: Ids) -> int:
    count = 0
    for k in range(len(nodes)):
        node = out[u64(count)] = nodes[k]
        mask = u64(actions[u32(node)])
        count += (mask & (mask - u64(1)) != 0) & ~asked[u32(node)]
    return count


@lean_kernel
def _tally(values: Ids, nodes: Ids) -> tuple[int, int]:
    whole, most = 0, 0
    for k in range(len(nodes)):
        value = max(values[u32(nodes[k])], 0)
        whole, most = whole + value, max(most, value)
    return whole, most
