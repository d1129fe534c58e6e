"""Splitting every cell that is its own successor."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from partition.arrays import Ids
from partition.errors import PartitionError, as_count
from partition.images import Images, covers
from partition.queue import RefinementQueue
from partition.tree import Partition

ImageFunction = Callable[[np.ndarray, np.ndarray], Any]

_BATCH = 65_536


class SelfLoopRule:
    """A split shrinks images, so only new cells need a look. Trees may be added while it works."""

    def __init__(self, partition: Partition) -> None:
        self._partition, self._looping, self._judged = partition, np.empty(0, np.int32), 0

    def rounds(self, find: Callable[[Ids], Ids]) -> Iterator[Ids]:
        """Yields those new cells that `find` says are their own successors, for the caller to split. It ends
        when no cell is new."""
        while self._judged < (nodes := self._partition.node_count):
            found = find(self._unjudged())
            self._looping, self._judged = np.concatenate([self._still_looping(), found]), nodes
            yield found

    def left(self) -> Ids:
        """The cells that are their own successors or have not had their look, ascending."""
        return np.sort(np.concatenate([self._still_looping(), self._unjudged()]))

    def _still_looping(self) -> Ids:
        return self._looping[self._partition.child[self._looping] < 0]

    def _unjudged(self) -> Ids:
        return (np.flatnonzero(self._partition.child[self._judged :] < 0) + self._judged).astype(np.int32)


def refine_self_loops(
    partition: Partition, image_function: ImageFunction, min_width: float = 1e-4, max_cells: int = 1_000_000
) -> np.ndarray:
    """Split, in place and largest first, the cells that are among their own successors; return those left.

    `image_function(lower, upper)` gets boxes as two (N, dims) arrays. It returns their images as `Images`, as
    a pair (lower, upper), or as a list of `Images`, one for each action. A cell is left once it is narrower
    than `min_width` times the domain on every axis, or when the partition has `max_cells` cells.

    >>> line = Partition([0], [1])
    >>> refine_self_loops(line, lambda lower, upper: (lower / 2, upper / 2), min_width=0.1).tolist()
    [7]
    >>> line.cell(7)
    Cell(id=7, lower=(0.0,), upper=(0.0625,))
    """
    if not 0 <= min_width <= 1:
        raise PartitionError(f"min_width is {min_width}; give a share of the domain's width, from 0 to 1")
    max_cells = as_count(max_cells, "max_cells", 1, 2**63)
    rule, queue = SelfLoopRule(partition), RefinementQueue()
    spans = partition.domain_upper - partition.domain_lower
    spans[spans == 0] = 1

    def find(cells: Ids) -> Ids:
        batches = np.array_split(cells, -(-len(cells) // _BATCH))
        return np.concatenate([batch[self_loops(partition, image_function, batch)] for batch in batches])

    for cells in rule.rounds(find):
        axes = partition.widest_axes(cells)
        share = (partition.upper[cells, axes] - partition.lower[cells, axes]) / spans[axes]
        wide = partition.can_split(cells, axes) & (share >= min_width)
        queue.push(cells[wide], np.frexp(share[wide])[1])
        if len(queue) and (room := max_cells - len(partition)) > 0:
            partition.split(queue.pop(min(room, _BATCH)))
    return rule.left()


def self_loops(partition: Partition, image_function: ImageFunction, cells: np.ndarray) -> np.ndarray:
    """Whether each cell helps to cover one of its own images."""
    cells = partition.checked_ids(cells)
    result = image_function(partition.lower[cells], partition.upper[cells])
    lower, upper = partition.lower[cells], partition.upper[cells]  # The function may have written to its own.
    looping = np.zeros(len(cells), bool)
    for images in _as_images(result):
        images = images.checked(partition.dims)
        if len(images.lower) != len(cells):
            raise PartitionError(f"the image function gave {len(images.lower)} images for {len(cells)} boxes")
        # No cell covers a NaN box, so passing over one would report a failed bound as progress.
        failed = (np.isnan(images.lower) | np.isnan(images.upper)).any(axis=1)
        if failed.any():
            raise PartitionError(
                f"the image function gave NaN for {partition.cell(cells[failed][0])}; "
                "return infinite bounds where nothing is known"
            )
        looping |= covers(images, lower, upper, partition.domain_lower, partition.domain_upper)
    return looping


def _as_images(result: Any) -> list[Images]:
    if isinstance(result, Images):
        return [result]
    if isinstance(result, list | tuple):
        if result and all(isinstance(item, Images) for item in result):
            return list(result)
        if len(result) == 2:
            return [Images.boxes(*result)]
    raise PartitionError(
        f"the image function must return Images, a list of them, or (lower, upper), "
        f"not this {type(result).__name__}"
    )
