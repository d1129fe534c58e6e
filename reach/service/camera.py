"""What the scenes of every kind of run share: a window on two axes, and the cells of a partition in it."""

from __future__ import annotations

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from partition import Partition
from partition.arrays import Floats, Ids
from reach.model.problem import Problem
from reach.runs.trees import Trees
from reach.views.pixels import Frame


@dataclass(frozen=True)
class Camera:
    axes: tuple[int, ...]
    """The variable across and, unless the problem has only one, the variable up."""
    window: tuple[float, float, float, float]
    """Left, right, bottom, top."""
    pixels: tuple[int, int]
    point: tuple[float, ...]
    """A value for each continuous variable; those off the axes fix the slice."""
    tree: int

    @property
    def frame(self) -> Frame:
        return Frame(self.window, self.pixels)

    def centres(self, side: int, pitch: int = 1) -> Floats:
        """The middle of each run of `pitch` pixels along a side, ascending."""
        low, high = self.window[2 * side : 2 * side + 2]
        starts = np.arange(0, self.pixels[side], pitch)
        middles = (starts + np.minimum(starts + pitch, self.pixels[side])) / 2
        return low + (high - low) * (middles / self.pixels[side])


class TreeScene(ABC):
    """`interest` says, by tree, how much its mode is worth a look."""

    def __init__(self, problem: Problem, trees: Trees, partition: Partition, interest: NDArray[Any]) -> None:
        self.problem, self.trees, self.partition, self._interest = problem, trees, partition, interest
        self.kind = trees.kind

    @abstractmethod
    def view(self, camera: Camera) -> bytes:
        """The cells that `visible` finds, with what is known of each."""

    def summary(self) -> dict[str, Any]:
        """What the explorer needs before it can ask for a view."""
        return {"kind": self.kind}

    def nearest_tree(
        self, wanted: Mapping[str, float], keep: str | None, among: NDArray[np.intp] | None = None
    ) -> int:
        """The mode most like the wanted one, above all in `keep`; of equals, the richest."""
        trees = np.arange(self.trees.mode_count) if among is None else among
        distance = np.zeros(len(trees))
        for variable, values in zip(self.problem.discrete, self.trees.modes[trees].T, strict=True):
            if variable.name in wanted:
                apart = np.abs(values - np.clip(wanted[variable.name], variable.lower, variable.upper))
                distance += 1e6 * apart if variable.name == keep else apart / (1 + apart)
        return int(trees[np.lexsort((-self._interest[trees], distance))[0]])

    def meeting(self, cells: Ids, variable: int, low: float, high: float) -> Ids:
        """Those of the cells in which a variable, continuous or discrete, can be in a range."""
        partition = self.partition
        if variable < partition.dims:
            lower, upper = partition.lower[cells, variable], partition.upper[cells, variable]
        else:
            lower = upper = self.trees.modes[partition.tree[cells], variable - partition.dims]
        return cells[(lower <= high) & (upper >= low)]

    def mode(self, tree: int) -> dict[str, int]:
        return {
            v.name: x for v, x in zip(self.problem.discrete, self.trees.modes[tree].tolist(), strict=True)
        }

    def visible(self, camera: Camera) -> tuple[Ids, NDArray[np.int32]]:
        """The cells that hold a pixel's centre, and each one's pixels as [left, right) and [bottom, top)."""
        partition, sides = self.partition, range(len(camera.axes))
        centres = [camera.centres(side) for side in sides]
        box = [0, camera.pixels[0], 0, camera.pixels[1]]
        for side, axis in enumerate(camera.axes):
            low, high = partition.domain_lower[axis], partition.domain_upper[axis]
            if low < high:
                box[2 * side] = int(np.searchsorted(centres[side], low))
                box[2 * side + 1] = int(np.searchsorted(centres[side], high, "right"))
        nodes, boxes = partition.roots[[camera.tree]], np.array([box], np.int32)
        point, found = np.array(camera.point), []
        while len(nodes):
            seen = (boxes[:, 0] < boxes[:, 1]) & (boxes[:, 2] < boxes[:, 3])
            leaf = partition.child[nodes] < 0
            found.append((nodes[seen & leaf], boxes.compress(seen & leaf, axis=0)))
            nodes, below = nodes[seen & ~leaf], boxes.compress(seen & ~leaf, axis=0)
            above, axes, cuts = below.copy(), partition.axis[nodes], partition.cut[nodes]
            for side, axis in enumerate(camera.axes):
                rows = np.flatnonzero(axes == axis)
                edges = np.searchsorted(centres[side], cuts[rows])
                below[rows, 2 * side + 1] = above[rows, 2 * side] = edges
            if partition.dims > 2:  # The half that misses the slice gets no pixels.
                sliced, upper = ~np.isin(axes, camera.axes), point[axes] >= cuts
                below[sliced & upper], above[sliced & ~upper] = 0, 0
            halves = partition.child[nodes]
            nodes, boxes = np.concatenate([halves, halves + 1]), np.concatenate([below, above])
        return np.concatenate([cells for cells, _ in found]), np.concatenate([each for _, each in found])

    @property
    def _mode_values(self) -> dict[str, list[int]]:
        columns = zip(self.problem.discrete, self.trees.modes.T, strict=True)
        return {variable.name: np.unique(values).tolist() for variable, values in columns}

    def _packed(self, camera: Camera, header: dict[str, Any], **arrays: NDArray[Any]) -> bytes:
        return packed(camera.frame, header | {"kind": self.kind, "mode": self.mode(camera.tree)}, **arrays)


def packed(frame: Frame, header: dict[str, Any], **arrays: NDArray[Any]) -> bytes:
    """The length of a JSON header, the header, then the arrays, each aligned so a browser can map it."""
    parts, places, offset = [], {}, 0
    for name, array in arrays.items():
        data = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
        places[name] = {"type": array.dtype.name, "offset": offset, "size": array.size}
        parts += [data, bytes(-len(data) % 4)]
        offset += len(data) + -len(data) % 4
    header |= {"window": frame.window, "width": frame.pixels[0], "height": frame.pixels[1]}
    text = json.dumps(header | {"arrays": places}).encode()
    text += b" " * (-len(text) % 4)
    return b"".join([len(text).to_bytes(4, "little"), text, *parts])
