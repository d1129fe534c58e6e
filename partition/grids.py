"""Growing trees to a given shape: a product grid, or a list of boxes."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from partition.arrays import Spread
from partition.errors import PartitionError, as_boxes, as_floats, as_integers, one_each
from partition.forest import MAX_NODES, Forest

_MAX_CELLS = 2**30
_COMPILED_FROM = 50_000  # Fewer splits than this do not repay loading a kernel.
_TOP_CELLS = 64  # Enough subtrees to share out evenly.
_OVERLAP_SEARCH = 50_000_000  # Pairs of boxes compared in order to name two that overlap.


def even_cuts(partition: Forest, counts: ArrayLike) -> list[np.ndarray]:
    """The points that cut each axis of the domain into `counts` equal parts."""
    parts = one_each(as_integers(counts, "counts", 1, _MAX_CELLS), partition.dims, "counts")
    parts = np.where(partition.domain_lower < partition.domain_upper, parts, 1)
    if math.prod(parts.tolist()) > _MAX_CELLS:
        raise PartitionError(f"a grid of {parts.tolist()} has over {_MAX_CELLS:,} cells; use a coarser one")
    cuts = []
    for axis, count in enumerate(parts):
        edges = np.linspace(partition.domain_lower[axis], partition.domain_upper[axis], count + 1)
        if count > 1 and not (edges[1:] > edges[:-1]).all():
            raise PartitionError(f"axis {axis} holds too few floats for {count} cells; use fewer")
        cuts.append(edges[1:-1])
    return cuts


def split_at(
    partition: Forest, cut_points: Sequence[ArrayLike], cells: np.ndarray, spread: Spread | None = None
) -> np.ndarray:
    """Halve `cells` at their median cut point until none has one inside."""
    if len(cut_points) != partition.dims:
        raise PartitionError(f"give {partition.dims} lists of cut points, one an axis, not {len(cut_points)}")
    points = [np.unique(as_floats(values, "cut points")) for values in cut_points]
    table = np.concatenate(points)
    if np.isnan(table).any():
        raise PartitionError("a cut point is NaN; give numbers")
    # Cell k has the points table[first[a, k] : first[a, k] + inside[a, k]] strictly inside it on axis a.
    first, inside = np.empty((2, partition.dims, len(cells)), np.int32)
    offset = 0
    for axis, values in enumerate(points):
        start = np.searchsorted(values, partition.lower[cells, axis], "right")
        stop = np.searchsorted(values, partition.upper[cells, axis], "left")
        first[axis], inside[axis] = offset + start, np.maximum(stop - start, 0)
        offset += len(values)
    total = (inside + 1.0).prod(axis=0).sum()
    if total - len(cells) > (MAX_NODES - partition.node_count) // 2:
        raise PartitionError(f"these cut points would make {total:.3g} cells, too many to number; use fewer")

    splits = int(total) - len(cells)
    partition.make_room(2 * splits, spread)
    done = []
    while True:
        busy = inside.any(axis=0)
        done.append(cells[~busy])
        if not busy.any():
            return np.sort(np.concatenate(done).astype(np.int32))
        cells, first, inside = cells[busy], first.compress(busy, axis=1), inside.compress(busy, axis=1)
        if splits >= _COMPILED_FROM and len(cells) >= _TOP_CELLS:
            from partition.growth import grow  # Here, so that small grids need no Numba.

            used = partition.node_count
            spread = spread or (lambda function, pieces: [function(*piece) for piece in pieces])
            with partition._adding(cells, 2 * splits) as nodes:
                new = grow(nodes, used, cells, first, inside, table, spread)
            return np.concatenate([np.sort(np.concatenate(done)), *new], dtype=np.int32)
        splits -= len(cells)
        axes, k = inside.argmax(axis=0), np.arange(len(cells))
        count = inside[axes, k]
        median = first[axes, k] + count // 2
        cells = partition.split(cells, axes, table[median]).ravel()
        first, inside = first.repeat(2, axis=1), inside.repeat(2, axis=1)
        inside[axes, 2 * k], inside[axes, 2 * k + 1] = count // 2, (count - 1) // 2
        first[axes, 2 * k + 1] = median + 1


def grow_to_boxes(partition: Forest, lower: ArrayLike, upper: ArrayLike, trees: ArrayLike | None) -> None:
    """Add trees to an empty partition, and split them until their cells are the given boxes.

    Any plane that passes through no box will do as a cut: what lies on either side can still be taken apart
    by planes if the whole could. So each node takes the most even one, and no choice is ever undone.
    """
    lower, upper = as_boxes(lower, upper, partition.dims)
    _check_boxes(partition, lower, upper)
    numbers = as_integers(0 if trees is None else trees, "trees", 0, len(lower), np.int64)
    group = one_each(numbers, len(lower), "trees")
    if not (sizes := np.bincount(group)).all():
        raise PartitionError(f"the boxes leave a gap: tree {sizes.argmin()} has none")
    nodes = partition.add_trees(len(sizes))
    rows = np.arange(len(lower))
    axes = np.flatnonzero(partition.domain_lower < partition.domain_upper)
    # Ranks stand in for coordinates, so that one integer sorts by node and then by position.
    ranks = [
        np.unique(np.stack([lower[:, a], upper[:, a]]), return_inverse=True)[1].reshape(2, -1) for a in axes
    ]

    while True:
        sizes = np.bincount(group, minlength=len(nodes))
        alone = sizes[group] == 1
        _check_filled(partition, nodes[group[alone]], rows[alone], lower, upper)
        if alone.all():
            return
        busy = sizes > 1
        rows, group = rows[~alone], (np.cumsum(busy) - 1)[group[~alone]]
        nodes, sizes = nodes[busy], sizes[busy]

        best = np.zeros(len(nodes), np.int64)
        best_axis, best_cut = np.zeros(len(nodes), np.intp), np.zeros(len(nodes))
        for axis, rank in zip(axes, ranks, strict=True):
            smaller_side, box = _evenest_cuts(group, sizes, rank[0][rows], rank[1][rows], 2 * len(lower))
            better = smaller_side > best
            best[better], best_axis[better] = smaller_side[better], axis
            best_cut[better] = lower[rows[box[better]], axis]
        if not best.all():
            raise _inseparable(rows[group == best.argmin()], lower, upper)
        nodes = partition.split(nodes, best_axis, best_cut).ravel()
        group = 2 * group + (lower.take(rows * partition.dims + best_axis[group]) >= best_cut[group])


def _evenest_cuts(
    group: np.ndarray, sizes: np.ndarray, low: np.ndarray, high: np.ndarray, stride: int
) -> tuple[np.ndarray, np.ndarray]:
    """Each group's most even clean cut: the count on its smaller side (0: no cut), and a box just above."""
    count, starts = len(group), np.cumsum(sizes) - sizes
    low, high = group * stride + low, group * stride + high
    order = np.argsort(low)
    clean = np.zeros(count, bool)
    clean[1:] = np.maximum.accumulate(high[order])[:-1] <= low[order[1:]]
    position = np.arange(count)
    below = position - starts.repeat(sizes)
    score = np.minimum(below, sizes.repeat(sizes) - below) * clean
    smaller_side, at = np.divmod(np.maximum.reduceat(score * count + position, starts), count)
    return smaller_side, order[at]


def _describe(lower: np.ndarray, upper: np.ndarray) -> str:
    return " x ".join(f"[{low}, {high}]" for low, high in zip(lower, upper, strict=True))


def _check_boxes(partition: Forest, lower: np.ndarray, upper: np.ndarray) -> None:
    if not len(lower):
        raise PartitionError("there are no boxes; give boxes that tile the domain")
    bottom, top = partition.domain_lower, partition.domain_upper
    for good, fault in (
        ((bottom <= lower) & (upper <= top), f"is not inside the domain {_describe(bottom, top)}"),
        (
            np.where(bottom < top, lower < upper, lower == upper),
            "is empty; each lower end must be below the upper",
        ),
    ):
        if not good.all():
            row = good.all(axis=1).argmin()
            raise PartitionError(f"box {row}, {_describe(lower[row], upper[row])}, {fault}")


def _check_filled(
    partition: Forest, nodes: np.ndarray, rows: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> None:
    short = ((partition.lower[nodes] != lower[rows]) | (partition.upper[nodes] != upper[rows])).any(axis=1)
    if short.any():
        node, row = nodes[short][0], rows[short][0]
        raise PartitionError(
            f"the boxes leave a gap: box {row}, {_describe(lower[row], upper[row])}, is alone in "
            f"{_describe(partition.lower[node], partition.upper[node])} of tree {partition.tree[node]}; "
            "give every cell, with all the digits of its edges"
        )


def _inseparable(rows: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> PartitionError:
    low, high = lower[rows], upper[rows]
    searched = min(len(rows), _OVERLAP_SEARCH // len(rows) + 1)
    # A box that blocks every plane tends to be a large one.
    for k in np.argsort(-np.where(low < high, high - low, 1.0).prod(axis=1), kind="stable")[:searched]:
        meets = (((low < high[k]) & (high > low[k])) | (low == high)).all(axis=1)
        meets[k] = False
        if meets.any():
            other = meets.argmax()
            return PartitionError(
                f"boxes {rows[k]} and {rows[other]} overlap: {_describe(low[k], high[k])} and "
                f"{_describe(low[other], high[other])}; give each cell once, with all the digits of its edges"
            )
    return PartitionError(
        f"no straight cut separates the {len(rows)} boxes in {_describe(low.min(axis=0), high.max(axis=0))}: "
        f"they {'interlock' if searched == len(rows) else 'overlap or interlock'}; "
        "give cells that come from splitting the domain in two, again and again"
    )
