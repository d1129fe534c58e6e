"""Which side of a cell to split, and which cells first."""

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Floats, Ids
from partition.jit import lean_kernel
from reach.engine.space.space import Space
from reach.model.simulator import Simulator, Status
from reach.parallel.workers import even_slices

_Pair = tuple[Floats, Floats]

_SAMPLES = 256
_NUDGE = 1e-6
_TOP = 999
_CELLS_AT_ONCE = 32_768


class Splitter:
    """Splits the side that adds the most to a cell's image, measured against how far a step moves.

    An image snaps outward to whole cells, so a cell's width is an error added at every step. It matters
    in proportion to the true motion along that axis, whatever the units or the size of the domain.
    """

    def __init__(self, space: Space, simulator: Simulator, min_width: float) -> None:
        self._space = space
        spans = space.partition.domain_upper - space.partition.domain_lower
        self._narrowest = spans * min_width
        self._weights = _weights(simulator, np.where(spans > 0, spans, 1.0))

    def sizes(self, cells: Ids) -> tuple[NDArray[np.int8], Floats]:
        """The side to split in each cell, and its weighted width; 0 if the cell cannot be split."""
        partition = self._space.partition
        axes, sizes = np.empty(len(cells), np.int8), np.empty(len(cells))
        corners, scales = (partition.lower, partition.upper), (self._weights, self._narrowest)
        self._space.threads.share(
            len(cells), lambda part: _widest(corners, cells[part], scales, axes[part], sizes[part])
        )
        return axes, sizes

    def largest(self, cells: Ids, count: int, factors: Floats | None = None) -> Ids:
        """At most this many of the cells, the largest first. Sizes are multiplied by the factors."""
        if len(cells) <= count:
            return cells[self.sizes(cells)[1] * (1.0 if factors is None else factors) > 0]

        def levels_of(part: slice) -> NDArray[np.int16]:
            """A level is a quarter of a doubling. The top one is 0, and the last is for a size of 0."""
            sizes = self.sizes(cells[part])[1] * (1.0 if factors is None else factors[part])
            with np.errstate(all="ignore"):
                levels = _TOP - np.floor(4 * np.log2(sizes)).clip(-_TOP, _TOP)
            return np.where(sizes > 0, levels, 2 * _TOP + 1).astype(np.int16)

        parts = even_slices(len(cells), -(-len(cells) // _CELLS_AT_ONCE))
        levels = np.concatenate(self._space.threads.each(levels_of, [(part,) for part in parts]))
        last = min(int(np.searchsorted(np.bincount(levels).cumsum(), count)), 2 * _TOP)
        chosen = levels < last
        chosen[np.flatnonzero(levels == last)[: count - np.count_nonzero(chosen)]] = True
        return np.sort(cells.compress(chosen))

    def share_out(self, cells: Ids, layers: Ids, new_cells: int, handicap: Floats | float = 1.0) -> Ids:
        """How often to halve each of the cells, so as to make about this many new ones.

        A run crosses every layer, and each adds its cells' width to the error. So a split goes where it buys
        the most width for its cost: to the cells that are widest for the number in their layer. Where the
        cells in the way form a thin tube, it is refined far ahead of the broad regions that lead to it.
        A handicap counts a cell's layer as that many times larger.
        """
        dims, sizes = self._space.partition.dims, self.sizes(cells)[1]
        # Each halving doubles the cost and narrows the cell a little; a level is a quarter of that change.
        worth = np.log2(sizes.clip(1e-300) / (np.bincount(layers)[layers] * handicap)) * (4 / (1 + 1 / dims))
        levels = (worth.max() - worth).clip(0, 999).astype(np.int32)
        counts = np.bincount(levels)
        for last in range(len(counts) + 4 * 2 * dims):
            times = ((last - np.arange(len(counts))) // 4 + 1).clip(0, 2 * dims).astype(np.int32)
            if counts @ (2.0**times - 1) >= new_cells:
                break
        return times[levels]

    def split(self, cells: Ids, times: int | Ids = 1) -> Ids:
        """Halve the cells, then their halves, and so on, within the limit on cells. Returns the new cells."""
        space, first = self._space, self._space.partition.node_count
        left = np.broadcast_to(times, len(cells))
        while len(cells := cells[wanted := left > 0]):
            if (
                space.partition.node_count > first
                and len(space.partition) + len(cells) > space.budget.max_cells
            ):
                break
            if len(cells) > (room := space.budget.room(len(space.partition))):
                cells = self.largest(cells, room)
                left, wanted = np.ones(len(cells), np.int32), np.ones(len(cells), np.bool_)
            axes, sizes = self.sizes(cells)
            left = left[wanted]
            if not sizes.all():
                cells, axes, left = cells[sizes > 0], axes[sizes > 0], left[sizes > 0]
            cells, left = space.split(cells, axes), (left - 1).repeat(2)
        return (np.flatnonzero(space.partition.child[first:] < 0) + first).astype(np.int32)


def _weights(simulator: Simulator, spans: Floats) -> Floats:
    """For each axis, the effect of a unit of width on the image, from a sample of steps across the domain."""
    problem, dims, random = simulator.problem, simulator.dims, np.random.default_rng(0)
    states = simulator.starts(_SAMPLES, random)
    states[:, :dims] = [v.lower for v in problem.state] + random.random((_SAMPLES, dims)) * spans
    states = states[simulator.status(states) != Status.ENDED]
    control = simulator.control(states)
    if problem.action_count > 1:
        control = random.integers(problem.action_count, size=control.shape).astype(np.float64)
    choices = simulator.choices[random.integers(len(simulator.choices), size=len(states))]
    drawn = simulator.disturbances(
        states, control, choices, random.random((len(states), len(problem.disturbances)))
    )
    nudged = [states + _NUDGE * spans[k] * (np.arange(states.shape[1]) == k) for k in range(dims)]
    after, *moved = (simulator.step(x, control, choices, drawn)[0][:, :dims] for x in (states, *nudged))
    with np.errstate(all="ignore"):
        motion = _typical(after - states[:, :dims])
        motion = np.where(motion > 0, motion, spans / 16).clip(spans * 1e-4, spans)
        slopes = np.array([_typical(x - after) for x in moved]) / (_NUDGE * spans[:, None])
        return (np.maximum(slopes, np.eye(dims)) / motion).sum(axis=1).clip(0, 1e6 / spans)


def _typical(values: Floats) -> Floats:
    """The mean size of each column, less its largest tenth: a wrap or a jump is not typical."""
    sizes = np.sort(np.nan_to_num(np.abs(values), nan=0.0, posinf=0.0), axis=0)
    return sizes[: len(sizes) - len(sizes) // 10].sum(axis=0) / max(len(sizes), 1)


@lean_kernel
def _widest(corners: _Pair, cells: Ids, scales: _Pair, axes: NDArray[np.int8], sizes: Floats) -> None:
    (lower, upper), (weights, narrowest) = corners, scales
    for k in range(len(cells)):
        axes[k], sizes[k] = 0, 0.0
        for axis in range(len(weights)):
            low, high = lower[cells[k], axis], upper[cells[k], axis]
            size = (high - low) * weights[axis]
            if size > sizes[k] and high - low >= narrowest[axis] and low < 0.5 * low + 0.5 * high < high:
                axes[k], sizes[k] = axis, size
