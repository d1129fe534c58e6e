"""Which cells meet a shape: candidates from an R-tree, then the exact test."""

import threading
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from partition.errors import PartitionError, as_boxes, as_count
from partition.images import Images, covers, plane
from partition.tree import Partition

# Past this, the R-tree holds ancestors of the cells: its loader would otherwise sort through temporary files.
_MAX_ENTRIES = 2**19
_SPARE_SPLITS = 256
_QUERY_CHUNK = 4096


class OverlapIndex:
    """An R-tree over the cells of one tree, loaded at the first query.

    It follows the partition by itself. An entry that has been split since the load stands for the cells below
    it, and the R-tree is loaded again only when the cells have doubled in number.
    """

    def __init__(self, partition: Partition, tree: int = 0) -> None:
        self.partition = partition
        self.tree = as_count(tree, "tree", 0, len(partition.roots))
        self.loads = 0
        self._rtree: Any = None
        self._entries = 0
        self._nodes = 0  # The nodes of this tree among the first `_seen` of the partition.
        self._seen = 0
        self._lock = threading.Lock()  # libspatialindex writes to the R-tree even in a query.

    def cover(self, images: Images) -> tuple[np.ndarray, np.ndarray]:
        """The rows of `descent.cover` for this tree, as (offsets, cells), each row ascending."""
        partition = self.partition
        images = images.checked(partition.dims)
        offsets, parts = np.zeros(len(images.lower) + 1, np.int64), [np.empty(0, np.int32)]
        for start in range(0, len(images.lower), _QUERY_CHUNK):
            chunk = images.take(slice(start, start + _QUERY_CHUNK))
            rows, cells = self._touching(chunk.lower, chunk.upper)
            boxes = partition.lower[cells], partition.upper[cells]
            keep = covers(chunk.take(rows), *boxes, partition.domain_lower, partition.domain_upper)
            rows, cells = rows[keep], cells[keep]
            parts.append(cells[np.lexsort((cells, rows))])
            offsets[start + 1 :][:_QUERY_CHUNK] = np.bincount(rows, minlength=len(chunk.lower))
        return offsets.cumsum(), np.concatenate(parts)

    def box(self, lower: ArrayLike, upper: ArrayLike) -> np.ndarray:
        """The cells that meet a closed box, touching included, ascending. Its ends may be infinite."""
        low, high = as_boxes(lower, upper, self.partition.dims)
        if len(low) != 1:
            raise PartitionError(f"give one box, not {len(low)}; `cover` takes many")
        if not (low <= high).all():
            raise PartitionError(
                f"the box from {low[0].tolist()} to {high[0].tolist()} is not valid; "
                "give numbers, lower end first"
            )
        return np.sort(self._touching(low, high)[1])

    def overlap(self, geometry: Any, axes: tuple[int, int] = (0, 1)) -> np.ndarray:
        """The cells whose projection on two axes meets a shapely geometry, touching included, ascending."""
        import shapely

        partition = self.partition
        if partition.dims < 2:
            raise PartitionError("a geometry needs two axes and this partition has one; use `box`")
        shown = list(plane(axes, partition.dims))
        if not isinstance(geometry, shapely.Geometry):
            raise PartitionError(f"give a shapely geometry, such as a Polygon, not {type(geometry).__name__}")
        if geometry.is_empty:
            raise PartitionError(f"the {geometry.geom_type} is empty; give one with at least a point in it")
        if not geometry.is_valid:
            raise PartitionError(
                f"the {geometry.geom_type} is not valid: {shapely.is_valid_reason(geometry)}; "
                "give finite coordinates, and outlines that do not cross themselves"
            )
        low, high = partition.domain_lower.copy(), partition.domain_upper.copy()
        low[shown], high[shown] = geometry.bounds[:2], geometry.bounds[2:]
        cells = self.box(low, high)
        low, high = partition.lower[cells][:, shown], partition.upper[cells][:, shown]
        # A rectangle without area is not a valid polygon, and GEOS promises nothing for those.
        wide_axes = np.count_nonzero(partition.domain_lower[shown] < partition.domain_upper[shown])
        if wide_axes == 2:
            shapes = shapely.box(*low.T, *high.T)
        else:
            shapes = shapely.linestrings(np.stack([low, high], axis=1)) if wide_axes else shapely.points(low)
        # Preparing changes a geometry in place, and the caller may share theirs between threads.
        prepared = shapely.from_wkb(geometry.wkb)
        shapely.prepare(prepared)
        return cells[shapely.intersects(prepared, shapes)]

    def _touching(self, lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Every pair of a box's row and a cell that meets it, both taken as closed."""
        partition = self.partition
        lower, upper = np.maximum(lower, partition.domain_lower), np.minimum(upper, partition.domain_upper)
        rows = np.flatnonzero((lower <= upper).all(axis=1))
        if not len(rows):
            return rows, np.empty(0, np.int32)
        with self._lock:
            nodes, counts = self._current().intersection_v(_padded(lower[rows]), _padded(upper[rows]))
        rows, found = rows.repeat(counts.astype(np.intp)), []
        while True:
            leaf = partition.child[nodes] < 0
            found.append((rows[leaf], nodes[leaf]))
            if leaf.all():
                row_parts, cell_parts = zip(*found, strict=True)
                return np.concatenate(row_parts), np.concatenate(cell_parts).astype(np.int32)
            rows, nodes = rows[~leaf], nodes[~leaf]
            half, axis, cut = partition.child[nodes], partition.axis[nodes], partition.cut[nodes]
            down, up = lower[rows, axis] <= cut, upper[rows, axis] >= cut
            rows, nodes = np.concatenate([rows[down], rows[up]]), np.concatenate([half[down], half[up] + 1])

    def _current(self) -> Any:
        partition = self.partition
        self._nodes += int(np.count_nonzero(partition.tree[self._seen :] == self.tree))
        self._seen = partition.node_count
        wanted = min((self._nodes + 1) // 2, _MAX_ENTRIES)
        if self._rtree is None or wanted > 2 * self._entries + _SPARE_SPLITS:
            from rtree import index

            # Halves come in pairs after their parent, so any odd number of first nodes is a whole tree.
            nodes = np.flatnonzero(partition.tree == self.tree)[: 2 * wanted - 1]
            child = partition.child[nodes]
            ids = nodes[(child < 0) | (child > nodes[-1])].astype(np.int64)
            lower, upper = _padded(partition.lower[ids]), _padded(partition.upper[ids])
            options = index.Property(dimension=lower.shape[1], fill_factor=0.9)
            self._rtree, self._entries = index.Index((ids, lower, upper), properties=options), len(ids)
            self.loads += 1
        return self._rtree


def _padded(corners: np.ndarray) -> np.ndarray:
    """Corners with at least the two axes that an R-tree needs."""
    return corners if corners.shape[1] > 1 else np.column_stack([corners, np.zeros(len(corners))])
