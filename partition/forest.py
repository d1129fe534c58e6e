"""A forest of k-d trees over one box, kept in flat arrays."""

import contextlib
import copy
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from partition.arrays import Spread
from partition.errors import PartitionError, as_count, as_floats, as_integers, one_each
from partition.memory import empty_rows

MAX_NODES = 2**31 - 1
MAX_DIMS = 127
_GROWTH = 2  # A row takes no memory until it is written.
_SMALL = 2**20  # Up to this many rows, arrays grow fourfold.
_COPIED_AT_ONCE = 2**17
_COMPILED_FROM = 256
_NODE_ARRAYS = ("_lower", "_upper", "_child", "_axis", "_cut", "_tree")
# Widths that differ only by the rounding of earlier midpoints count as equal, so that grids stay regular.
_TIE = 1 + 1e-6


@dataclass(frozen=True)
class Cell:
    """One box of a partition."""

    id: int
    lower: tuple[float, ...]
    upper: tuple[float, ...]


def _by_node(name: str, doc: str) -> np.ndarray:
    """A property for the rows in use of a node array. It is typed as what an instance gives."""
    return cast(np.ndarray, property(lambda self: getattr(self, name)[: self.node_count], doc=doc))


class Forest:
    """The nodes of a `Partition`, and the splitting of cells. `grids` and `descent` need no more."""

    lower = _by_node("_lower", "Each node's lower corner: (nodes, dims) float64.")
    upper = _by_node("_upper", "Each node's upper corner: (nodes, dims) float64.")
    child = _by_node("_child", "Each node's lower half, or -1 for a cell: int32. The upper is the next id.")
    axis = _by_node("_axis", "The axis on which each node was split, or 0 for a cell: int8.")
    cut = _by_node("_cut", "Where each node was split, or 0 for a cell: float64.")
    tree = _by_node("_tree", "The index of each node's tree: int32.")

    def __init__(self, lower: ArrayLike, upper: ArrayLike, trees: int = 1) -> None:
        self.domain_lower, self.domain_upper = _domain(lower, upper)
        self.dims = len(self.domain_lower)
        self.node_count = 0
        self.roots = np.empty(0, np.int32)
        """Each tree's root: int32."""
        self._lower = np.empty((0, self.dims))
        self._upper = np.empty((0, self.dims))
        self._child = np.empty(0, np.int32)
        self._axis = np.empty(0, np.int8)
        self._cut = np.empty(0)
        self._tree = np.empty(0, np.int32)
        self.add_trees(trees)

    def __len__(self) -> int:
        return (self.node_count + len(self.roots)) // 2

    def __repr__(self) -> str:
        domain = f"{self.domain_lower.tolist()} to {self.domain_upper.tolist()}"
        return f"<Partition of {domain}: cells={len(self)}, trees={len(self.roots)}>"

    def __getstate__(self) -> dict[str, Any]:
        """Without the spare rows, which a cluster's workers need not be sent."""
        return vars(self) | {name: getattr(self, name)[: self.node_count] for name in _NODE_ARRAYS}

    def cells(self) -> np.ndarray:
        """The ids of the cells, ascending."""
        return np.flatnonzero(self.child < 0).astype(np.int32)

    def cell(self, id: int) -> Cell:
        """The box with this id. A cell keeps its box after it is split."""
        id = as_count(id, "the cell id", 0, self.node_count)
        return Cell(id, tuple(self._lower[id].tolist()), tuple(self._upper[id].tolist()))

    def copy(self) -> Self:
        """An independent partition with the same ids."""
        return copy.deepcopy(self)

    def add_trees(self, count: int) -> np.ndarray:
        """Add trees of one cell each, and return their roots."""
        count = as_count(count, "the number of trees")
        new = self._reserve(count)
        self._lower[new], self._upper[new] = self.domain_lower, self.domain_upper
        self._tree[new] = len(self.roots) + np.arange(count)
        roots = np.arange(new.start, new.stop, dtype=np.int32)
        self.node_count, self.roots = new.stop, np.concatenate([self.roots, roots])
        return roots

    def can_split(self, ids: ArrayLike, axes: ArrayLike | None = None) -> np.ndarray:
        """Whether each box has a midpoint strictly inside it on its axis (by default, on any axis)."""
        nodes = self.checked_ids(ids)
        low, high = self._extent(nodes, self._axes(nodes, axes))
        middle = _midpoint(low, high)
        return (low < middle) & (middle < high)

    def widest_axes(self, ids: ArrayLike) -> np.ndarray:
        """Each box's widest axis relative to the domain, of those that can be split; the first in a tie."""
        nodes = self.checked_ids(ids)
        lower, upper = self._lower.take(nodes, axis=0), self._upper.take(nodes, axis=0)
        axes, best = np.zeros(len(nodes), np.int8), np.full(len(nodes), -1.0)
        spans = self.domain_upper - self.domain_lower
        for axis in np.flatnonzero(spans):
            low, high = lower[:, axis], upper[:, axis]
            middle, share = _midpoint(low, high), (high - low) / spans[axis]
            wider = (low < middle) & (middle < high) & (share > best * _TIE)
            axes, best = np.where(wider, np.int8(axis), axes), np.where(wider, share, best)
        return axes

    def split(
        self,
        ids: ArrayLike,
        axes: ArrayLike | None = None,
        cuts: ArrayLike | None = None,
        spread: Spread | None = None,
    ) -> np.ndarray:
        """Split cells in two, and return the halves: (len(ids), 2) int32, numbered in the order of `ids`.

        The default axis is the widest relative to the domain, and the default cut is the midpoint.
        If any cell is refused, none is split. For `spread`, see `Partition.split_at`.
        """
        nodes = self.checked_ids(ids, distinct_cells=True)
        along = self._axes(nodes, axes)
        low, high = self._extent(nodes, along)
        at = _midpoint(low, high) if cuts is None else one_each(as_floats(cuts, "cuts"), len(nodes), "cuts")
        check_cuts(nodes, along, low, at, high)

        self.make_room(2 * len(nodes), spread)
        used = self.node_count
        halves = np.arange(used, used + 2 * len(nodes), dtype=np.int32).reshape(-1, 2)
        if spread and len(nodes) >= _COMPILED_FROM:
            from partition.growth import halve

            with self._adding(nodes, halves.size) as arrays:
                halve(arrays, used, nodes, along, at, spread)
            return halves
        new = self._reserve(halves.size)
        twice = np.repeat(nodes, 2)
        for array in (self._lower, self._upper, self._tree):
            # The ids are in range already, and "clip" lets NumPy write straight into the new rows.
            array[: new.start].take(twice, axis=0, out=array[new], mode="clip")
        self._move_faces(halves[:, 0], along, at)
        with self._adding(nodes, halves.size):
            self._axis[nodes], self._cut[nodes], self._child[nodes] = along, at, halves[:, 0]
        return halves

    def checked_ids(self, ids: ArrayLike, distinct_cells: bool = False) -> np.ndarray:
        """`ids` as a flat index array, refused unless they are nodes or, if asked, distinct cells."""
        nodes = np.atleast_1d(as_integers(ids, "cell ids", 0, self.node_count, np.intp))
        if nodes.ndim != 1:
            raise PartitionError(f"cell ids must be a flat array, not one of shape {nodes.shape}")
        if distinct_cells:
            inner = self._child[nodes] >= 0
            if inner.any():
                raise PartitionError(f"cell {nodes[inner][0]} is split already; use its halves")
            if not (nodes[1:] > nodes[:-1]).all():
                ordered = np.sort(nodes.astype(np.int32))
                repeated = ordered[1:][ordered[1:] == ordered[:-1]]
                if len(repeated):
                    raise PartitionError(f"cell {repeated[0]} is listed twice; list each cell once")
        return nodes

    def _axes(self, nodes: np.ndarray, axes: ArrayLike | None) -> np.ndarray:
        if axes is None:
            return self.widest_axes(nodes)
        return one_each(as_integers(axes, "axes", 0, self.dims, np.int8), len(nodes), "axes")

    def _extent(self, nodes: np.ndarray, axes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flat = nodes * self.dims + axes
        return self._lower.take(flat), self._upper.take(flat)

    def _move_faces(self, lower_halves: np.ndarray, axes: np.ndarray, cuts: np.ndarray) -> None:
        """Turn pairs of copies of a parent's box into its halves."""
        flat = lower_halves.astype(np.intp) * self.dims + axes
        self._upper.reshape(-1)[flat] = cuts
        self._lower.reshape(-1)[flat + self.dims] = cuts

    def make_room(self, count: int, spread: Spread | None = None) -> None:
        """Allocate for this many more nodes at once, which saves copying as a series of splits adds them."""
        if (needed := self.node_count + count) > MAX_NODES:
            raise PartitionError(f"a partition holds at most {MAX_NODES:,} nodes; use a coarser one")
        for name in _NODE_ARRAYS:  # One at a time, so that only one array is ever held twice.
            if needed > len(getattr(self, name)):
                setattr(self, name, _grown(getattr(self, name), self.node_count, needed, spread))

    def _reserve(self, count: int) -> slice:
        """The rows of the next `count` nodes, marked as cells. They exist once `node_count` is raised."""
        new = slice(self.node_count, self.node_count + count)
        self.make_room(count)
        self._child[new], self._axis[new], self._cut[new] = -1, 0, 0.0
        return new

    @contextlib.contextmanager
    def _adding(self, parents: np.ndarray, count: int) -> Iterator[tuple[np.ndarray, ...]]:
        """The node arrays, for a block that hangs `count` new nodes below these cells. There must be room."""
        used = self.node_count
        try:
            yield tuple(getattr(self, name) for name in _NODE_ARRAYS)
            self.node_count = used + count
        except BaseException:  # Ctrl-C must not leave children that do not exist.
            self._child[parents], self._axis[parents], self._cut[parents] = -1, 0, 0.0
            self.node_count = used
            raise


def _domain(lower: ArrayLike, upper: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    low, high = (np.array(as_floats(corner, "the domain"), ndmin=1) for corner in (lower, upper))
    if low.ndim != 1 or low.shape != high.shape or not 1 <= len(low) <= MAX_DIMS:
        raise PartitionError(
            f"the domain needs two corners of 1 to {MAX_DIMS} numbers each; "
            f"got shapes {low.shape}, {high.shape}"
        )
    for axis, (start, stop) in enumerate(zip(low.tolist(), high.tolist(), strict=True)):
        if not 0 <= stop - start < np.inf:
            raise PartitionError(
                f"axis {axis} of the domain is [{start}, {stop}]; give a finite range, lower end first"
            )
    return low, high


def _midpoint(low: np.ndarray, high: np.ndarray) -> np.ndarray:
    return 0.5 * low + 0.5 * high  # Halved first, so that the sum cannot overflow.


def _grown(array: np.ndarray, used: int, needed: int, spread: Spread | None) -> np.ndarray:
    grown = empty_rows(max(needed * _GROWTH, min(4 * needed, _SMALL)), array)
    if spread and used > _COPIED_AT_ONCE:
        parts = [slice(k, min(k + _COPIED_AT_ONCE, used)) for k in range(0, used, _COPIED_AT_ONCE)]
        spread(np.copyto, [(grown[part], array[part]) for part in parts])
    else:
        grown[:used] = array[:used]
    return grown


def check_cuts(
    ids: np.ndarray, axes: np.ndarray, low: np.ndarray, cuts: np.ndarray, high: np.ndarray
) -> None:
    inside = (low < cuts) & (cuts < high)
    if not inside.all():
        k = inside.argmin()
        raise PartitionError(
            f"cell {ids[k]} cannot be split at {cuts[k]} on axis {axes[k]}: "
            f"the cut must be strictly between {low[k]} and {high[k]}"
        )
