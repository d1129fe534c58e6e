"""Splitting every cell that is its own successor."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from partition.errors import PartitionError, as_count
from partition.images import Images, covers
from partition.queue import RefinementQueue
from partition.tree import Partition

ImageFunction = Callable[[np.ndarray, np.ndarray], Any]

_BATCH = 65_536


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
    queue, left, fresh = RefinementQueue(), [np.empty(0, np.int32)], partition.cells()
    spans = partition.domain_upper - partition.domain_lower
    spans[spans == 0] = 1
    while True:
        for start in range(0, len(fresh), _BATCH):
            cells = fresh[start : start + _BATCH]
            cells = cells[self_loops(partition, image_function, cells)]
            axes = partition.widest_axes(cells)
            share = (partition.upper[cells, axes] - partition.lower[cells, axes]) / spans[axes]
            wide = partition.can_split(cells, axes) & (share >= min_width)
            left.append(cells[~wide])
            queue.push(cells[wide], np.frexp(share[wide])[1])
        room = max_cells - len(partition)
        if room <= 0 or not len(queue):
            return np.sort(np.concatenate([*left, queue.pop()]))
        fresh = partition.split(queue.pop(min(room, _BATCH))).ravel()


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
