"""The compiled parts of a beam's step: the cell of each run, and what each run is worth."""

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Floats, Ids, Ints
from partition.descent import locate_unchecked
from partition.jit import device, kernel, lean_kernel
from reach.engine.space.space import Space

Statuses = NDArray[np.int8]


class Locator:
    """`Space.locate` for running states, in one call. It holds until the space changes."""

    def __init__(self, space: Space) -> None:
        partition, modes = space.partition, space.modes
        rows = modes.table.rows[modes.of_tree[: modes.trees]]
        order = np.lexsort(rows.T[::-1]) if rows.shape[1] else np.arange(len(rows))
        self._partition, self._modes, self._roots = partition, rows[order], partition.roots[order]

    def __call__(self, states: Floats, status: Statuses) -> Ids:
        """The cell of the state at the front of each row; -1 if it has stopped, or its mode has no tree."""
        roots = np.empty(len(states), np.int32)
        _find_roots(self._modes, self._roots, self._partition.dims, states, status, roots)
        return locate_unchecked(self._partition, states, roots)


@lean_kernel
def _find_roots(modes: Floats, roots: Ids, dims: int, states: Floats, status: Statuses, found: Ids) -> None:
    place = 0
    for i in range(len(states)):
        order, low, high = _compare(states[i, dims:], modes[place]), 0, len(modes)
        while order and low < high:  # Neighbours often share a mode, so the last one was tried first.
            place = (low + high) // 2
            order = _compare(states[i, dims:], modes[place])
            low, high = (place + 1, high) if order > 0 else (low, place)
        found[i] = -1 if order or status[i] else roots[place]


@device
def _compare(values: Floats, mode: Floats) -> int:
    for k in range(len(mode)):
        if values[k] != mode[k]:
            return 1 if values[k] > mode[k] else -1
    return 0


@kernel
def best_of_each(promise: Floats, status: Statuses, each: int, noise: Floats) -> NDArray[np.intp]:
    """The most promising run that goes on, of every `each` in a row. Noise in [0, 1) breaks ties."""
    kept, count = np.empty(len(status) // each, np.intp), 0
    for first in range(0, len(status), each):
        best, most = first, -np.inf
        for i in range(first, first + each):
            if status[i] == 0 and promise[i] + noise[i] > most:
                best, most = i, promise[i] + noise[i]
        kept[count] = best
        count += most > -np.inf
    return kept[:count]


def best_spread(promise: Floats, status: Statuses, cells: Ids, width: int, noise: Floats) -> NDArray[np.intp]:
    """At most `width` runs that go on. Each further one in a cell is worth one step less than the last."""
    alive, cost = _costs(promise, status, cells, noise, 2 << len(status).bit_length())
    return alive if len(alive) <= width else alive.take(cost.argpartition(width)[:width])


@kernel
def _costs(promise: Floats, status: Statuses, cells: Ids, noise: Floats, slots: int) -> tuple[Ints, Floats]:
    """The runs that go on, in a random order, and a cost for each. `crowds` is a hash table of cells."""
    alive, cost = np.empty(len(status), np.intp), np.empty(len(status))
    crowds, count, mask = np.zeros((slots, 2), np.int32), 0, slots - 1
    for i in range(len(status)):
        if status[i] == 0 and promise[i] > -np.inf:
            place = min(int(noise[i] * (count + 1)), count)
            alive[count], alive[place] = alive[place], i
            count += 1
    for k in range(count):
        cell = cells[alive[k]]
        slot = (cell * 0x9E3779B1 >> 12) & mask
        while crowds[slot, 1] and crowds[slot, 0] != cell:
            slot = (slot + 1) & mask
        # The later digits of the noise are free of the order.
        jitter = noise[alive[k]] * 2.0**26
        cost[k] = crowds[slot, 1] - promise[alive[k]] + (jitter - np.floor(jitter))
        crowds[slot, 0], crowds[slot, 1] = cell, crowds[slot, 1] + 1
    return alive[:count], cost[:count]
