"""A run as the explorer sees it: a window on two axes, a slice through the rest, and no detail below a pixel.

These are pictures. Nothing here bears on a verdict.
"""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Floats, Ids, Ints
from reach.model.expr import FALSE
from reach.model.points import PointFunction
from reach.model.problem import Problem
from reach.model.simulator import Simulator
from reach.queries.grids import partition_of
from reach.runs.certificate import Certificate, by_kind
from reach.runs.run import NO_LABEL, Grid, Verdict

SEVERAL = 255
"""In place of an action's index, for a cell that has more than one."""
_MAX_SAMPLES = 100_000
_SAMPLE_WORK = 300_000_000
"""Multiplications that one view may spend on the network."""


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

    def centres(self, side: int, pitch: int = 1) -> Floats:
        """The middle of each run of `pitch` pixels along a side, ascending."""
        low, high = self.window[2 * side : 2 * side + 2]
        starts = np.arange(0, self.pixels[side], pitch)
        middles = (starts + np.minimum(starts + pitch, self.pixels[side])) / 2
        return low + (high - low) * (middles / self.pixels[side])


class Scene:
    """`result` is None for a run that is still going."""

    def __init__(self, problem: Problem, grid: Grid, result: Verdict | None) -> None:
        self.problem, self.grid, self.partition = problem, grid, partition_of(problem, grid)
        self.labels = _meaning_of_labels(problem, result)
        # A mode is worth a look for its cells, and far more for those in which the controller switches.
        self._interest = np.bincount(self.partition.tree, 1 + 100 * (np.bitwise_count(grid.actions) > 1))
        self._simulator = Simulator(problem)

    def nearest_tree(
        self, wanted: Mapping[str, float], keep: str | None, among: NDArray[np.intp] | None = None
    ) -> int:
        """The mode most like the wanted one, above all in `keep`; of equals, the richest."""
        trees = np.arange(self.grid.mode_count) if among is None else among
        distance = np.zeros(len(trees))
        for variable, values in zip(self.problem.discrete, self.grid.modes[trees].T, strict=True):
            if variable.name in wanted:
                apart = np.abs(values - np.clip(wanted[variable.name], variable.lower, variable.upper))
                distance += 1e6 * apart if variable.name == keep else apart / (1 + apart)
        return int(trees[np.lexsort((-self._interest[trees], distance))[0]])

    def following(self, camera: Camera, cells: Ids) -> Camera:
        """The camera, moved to the nearest mode that has one of these cells, if the run met any."""
        # An atlas numbers the cells of modes that the run never met after the run's own.
        trees = np.flatnonzero(np.bincount(self.partition.tree[cells[cells < self.partition.node_count]]))
        tree = self.nearest_tree(self.mode(camera.tree), None, trees) if len(trees) else camera.tree
        return replace(camera, tree=tree)

    def meeting(self, cells: Ids, variable: int, low: float, high: float) -> Ids:
        """Those of the cells in which a variable, continuous or discrete, can be in a range."""
        partition = self.partition
        if variable < partition.dims:
            lower, upper = partition.lower[cells, variable], partition.upper[cells, variable]
        else:
            lower = upper = self.grid.modes[partition.tree[cells], variable - partition.dims]
        return cells[(lower <= high) & (upper >= low)]

    def mode(self, tree: int) -> dict[str, int]:
        return {v.name: x for v, x in zip(self.problem.discrete, self.grid.modes[tree].tolist(), strict=True)}

    def view(self, camera: Camera) -> bytes:
        cells, boxes = self.visible(camera)
        masks, labels = self.grid.actions[cells], self.grid.labels[cells]
        single = np.bitwise_count(masks) == 1
        if self.labels in (None, "trap"):
            labels = np.where((labels == 0) & (self.labels == "trap"), 0, NO_LABEL)
        pitch, region, control = self._samples(camera)
        return self._packed(
            camera,
            {"pitch": pitch, "labels": self.labels, "ends": self._ends(camera), **self._ranges},
            boxes=boxes.astype(np.uint16),
            id=cells.astype(np.int32),
            action=np.where(single, np.bitwise_count(masks - single), SEVERAL).astype(np.uint8),
            size=self._sizes(cells).astype(np.float32),
            label=labels.astype(np.int32),
            blocking=self.grid.blocking[cells].astype(np.uint8),
            region=region.astype(np.uint8),
            control=control,
        )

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

    def set_view(self, camera: Camera, lower: Floats, upper: Floats, modes: Ints) -> bytes:
        """Two bitmaps of some cells: those in the camera's mode and slice, and the shadow of them all."""
        here = (modes == self.grid.modes[camera.tree]).all(axis=1)
        for axis, value in enumerate(camera.point):
            if axis not in camera.axes:
                top = upper[:, axis] == self.partition.domain_upper[axis]
                here &= (lower[:, axis] <= value) & ((value < upper[:, axis]) | top)
        anywhere = _bitmap(camera, lower, upper)
        counts = {"cells": len(lower), "cells_here": int(here.sum())}
        inside = anywhere if here.all() else _bitmap(camera, lower[here], upper[here])
        return self._packed(camera, counts, here=inside, anywhere=anywhere)

    def _ends(self, camera: Camera) -> bool:
        """Whether runs stop in the camera's mode."""
        ends = PointFunction([self.problem.end or FALSE], self._simulator.names)
        return bool(ends(np.array([[*camera.point, *self.grid.modes[camera.tree]]], np.float64))[0, 0] == 1)

    def _sizes(self, cells: Ids) -> Floats:
        """The base 2 logarithm of each cell's share of the domain."""
        partition, sizes = self.partition, np.zeros(len(cells))
        for axis, span in enumerate(partition.domain_upper - partition.domain_lower):
            if span > 0:
                sizes += np.log2(partition.upper[cells, axis] - partition.lower[cells, axis]) - np.log2(span)
        return sizes

    def _samples(self, camera: Camera) -> tuple[int, NDArray[np.int8], NDArray[np.float32]]:
        """A lattice every few pixels: its pitch, each point's status, and what the network does there."""
        pitch = max(int(np.ceil(np.sqrt(camera.pixels[0] * camera.pixels[1] / self._sample_count))), 1)
        lattice = np.meshgrid(camera.centres(0, pitch), camera.centres(1, pitch))
        states = np.tile(np.array([*camera.point, *self.grid.modes[camera.tree]]), (lattice[0].size, 1))
        for axis, values in zip(camera.axes, lattice, strict=False):
            states[:, axis] = values.ravel().clip(
                self.partition.domain_lower[axis], self.partition.domain_upper[axis]
            )
        with np.errstate(over="ignore"):
            control = self._simulator.control(states)[:, 0].astype(np.float32)
        return pitch, self._simulator.status(states), control

    @cached_property
    def _sample_count(self) -> int:
        weights = [sum(layer.weights.size for layer in network.layers) for network in self.problem.networks]
        return min(_MAX_SAMPLES, _SAMPLE_WORK // max(weights, default=1))

    @cached_property
    def _ranges(self) -> dict[str, Any]:
        """The ends of the colour scales. They are the whole run's, so that a pan changes no colour."""
        cells, random = self.partition.cells(), np.random.default_rng(0)
        sizes, states = self._sizes(cells), self._simulator.starts(min(self._sample_count, 4096), random)
        domain = self.partition.domain_lower, self.partition.domain_upper
        states[:, : self.partition.dims] = random.uniform(*domain, (len(states), self.partition.dims))
        control = self._simulator.control(states)[:, 0]
        control = control[np.isfinite(control)]
        return {
            "size_range": [float(sizes.min()), float(sizes.max())],
            "most_steps": int(self.grid.labels[cells].max(initial=0)),
            "control_range": [float(control.min()), float(control.max())] if len(control) else [0, 1],
            "mode_values": {
                v.name: np.unique(values).tolist()
                for v, values in zip(self.problem.discrete, self.grid.modes.T, strict=True)
            },
        }

    def _packed(self, camera: Camera, header: dict[str, Any], **arrays: NDArray[Any]) -> bytes:
        """The length of a JSON header, the header, then the arrays, each aligned so a browser can map it."""
        parts, places, offset = [], {}, 0
        for name, array in arrays.items():
            data = array.astype(array.dtype.newbyteorder("<"), copy=False).tobytes()
            places[name] = {"type": array.dtype.name, "offset": offset, "size": array.size}
            parts += [data, bytes(-len(data) % 4)]
            offset += len(data) + -len(data) % 4
        header |= {"window": camera.window, "width": camera.pixels[0], "height": camera.pixels[1]}
        text = json.dumps(header | {"mode": self.mode(camera.tree), "arrays": places}).encode()
        text += b" " * (-len(text) % 4)
        return b"".join([len(text).to_bytes(4, "little"), text, *parts])


SCENES: dict[str, Callable[[Problem, Any, Verdict | None], Scene]] = {"cells": Scene}


def scene_of(problem: Problem, certificate: Certificate, result: Verdict | None) -> Scene:
    return by_kind(SCENES, certificate, "drawn")(problem, certificate, result)


def _meaning_of_labels(problem: Problem, result: Verdict | None) -> str | None:
    if result and result.witness and result.witness.kind == "trap":
        return "trap"
    if problem.reach is not None:
        return "ranks"
    # Under a horizon, a time on a cell says nothing until the whole proof stands.
    return "invariant" if problem.within is None or (result and result.verdict == "proved") else None


def _bitmap(camera: Camera, lower: Floats, upper: Floats) -> NDArray[np.uint8]:
    """The pixels that the boxes reach into, from the bottom row up. No box is too small to show."""
    width, height = camera.pixels
    ends = [np.full(len(lower), end) for end in (0, width, 0, height)]
    seen = np.ones(len(lower), np.bool_)
    for side, axis in enumerate(camera.axes):
        (low, high), size = camera.window[2 * side : 2 * side + 2], camera.pixels[side]
        seen &= (upper[:, axis] >= low) & (lower[:, axis] <= high)
        start, stop = ((x[:, axis].clip(low, high) - low) / (high - low) * size for x in (lower, upper))
        ends[2 * side] = np.minimum(np.floor(start), size - 1).astype(np.intp)
        ends[2 * side + 1] = np.maximum(np.ceil(stop).astype(np.intp), ends[2 * side] + 1)
    left, right, bottom, top = (end[seen] for end in ends)
    # Each box marks its four corners, and running sums along both sides fill it in.
    stride, size = width + 1, (width + 1) * (height + 1)
    corners = np.bincount(np.concatenate([bottom * stride + left, top * stride + right]), minlength=size)
    corners -= np.bincount(np.concatenate([bottom * stride + right, top * stride + left]), minlength=size)
    depth = corners.reshape(height + 1, stride).cumsum(axis=0, dtype=np.int32).cumsum(axis=1, dtype=np.int32)
    return np.packbits(depth[:height, :width] > 0)
