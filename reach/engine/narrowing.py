"""Action sets for whole trees, with the subtrees spread over the workers."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from partition import Partition
from partition.jit import lean_kernel
from reach.bounds.affine import Boxes
from reach.bounds.descents import Trees
from reach.engine.actions import NativeVerifier
from reach.engine.workers import Workers, even_slices

Ids = NDArray[np.int32]
Masks = NDArray[np.uint64]

_NODES_PER_CELL = 16
"""About this many nodes of a descent take as long as one cell of other work, as most are never visited."""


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
def hand_down(child: Ids, actions: NDArray[Any], first: int) -> None:
    """Keep in each half only the actions of its parent, for the parents from `first` on."""
    for node in range(first, len(child)):
        if child[node] >= 0:
            half = np.uint32(child[node])
            actions[half] &= actions[node]
            actions[half + np.uint32(1)] &= actions[node]
