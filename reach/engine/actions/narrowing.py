"""Ways to ask the network less: down whole trees, and once for cells that ask the same."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from partition import Partition
from partition.arrays import Bools, Ids, Masks
from partition.jit import lean_kernel
from reach.bounds.affine import Boxes
from reach.bounds.descents import Trees
from reach.engine.actions.native import NativeVerifier
from reach.parallel.workers import Workers, even_slices

_NODES_PER_CELL = 64
"""About this many nodes of a descent take as long as one cell of other work, as most are never visited."""

_SCRAMBLE = np.uint64(0x9E3779B97F4A7C15)


def descend(
    verifier: NativeVerifier, workers: Workers, partition: Partition, roots: Ids, modes: Boxes
) -> Iterator[tuple[Ids, Masks]]:
    """In pieces: the nodes, from the roots down, at which an action is ruled out; and the actions left."""
    pieces = len(workers.pieces((partition.node_count - int(roots.min())) // _NODES_PER_CELL + 1))
    parts = 1 << ((pieces - 1) // len(roots)).bit_length()
    work = [
        (roots[some], modes._replace(rows=modes.rows[some]), part, parts)
        for some in even_slices(len(roots), min(pieces, len(roots)))
        for part in range(parts)
    ]
    return workers.map(_down, (verifier, Trees(partition.lower, partition.upper, partition.child)), work)


def _down(shared: tuple[NativeVerifier, Trees], *piece: Any) -> tuple[Ids, Masks]:
    return shared[0].down_trees(shared[1], *piece)


@lean_kernel
def hand_down(child: Ids, actions: NDArray[Any], reached: Bools, first: int) -> None:
    """Below the nodes marked as reached, from `first` on, keep only the actions of each half's parent."""
    for node in range(first, len(child)):
        if child[node] >= 0 and reached[node]:
            half = np.uint32(child[node])
            actions[half] &= actions[node]
            actions[half + np.uint32(1)] &= actions[node]
            reached[half] = reached[half + np.uint32(1)] = True


def first_alike(partition: Partition, nodes: Ids, kinds: NDArray[Any], actions: NDArray[Any]) -> Ids:
    """For each of the nodes, the place of the first with the same box, kind and actions."""
    corners = partition.lower.view(np.uint64), partition.upper.view(np.uint64)
    places, table = np.empty(len(nodes), np.int32), np.full(2 << len(nodes).bit_length(), -1, np.int32)
    _first_alike(*corners, nodes, kinds.astype(np.uint64), actions.astype(np.uint64), table, places)
    return places


@lean_kernel
def _first_alike(
    lower: Masks, upper: Masks, nodes: Ids, kinds: Masks, actions: Masks, table: Ids, places: Ids
) -> None:
    mask, half = len(table) - 1, np.uint64(32)
    for k, node in enumerate(nodes):
        key = kinds[k] * _SCRAMBLE + actions[k]
        for axis in range(lower.shape[1]):
            key = (key ^ key >> half ^ lower[node, axis]) * _SCRAMBLE
            key = (key ^ key >> half ^ upper[node, axis]) * _SCRAMBLE
        slot = np.int64((key ^ key >> half) * _SCRAMBLE >> half) & mask
        while table[slot] >= 0:
            other = table[slot]
            same = kinds[other] == kinds[k] and actions[other] == actions[k]
            for axis in range(lower.shape[1] if same else 0):
                same &= lower[nodes[other], axis] == lower[node, axis]
                same &= upper[nodes[other], axis] == upper[node, axis]
            if same:
                break
            slot = (slot + 1) & mask
        if table[slot] < 0:
            table[slot] = k
        places[k] = table[slot]
