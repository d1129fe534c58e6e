"""A run as the explorer sees it: a window on two axes, a slice through the rest, and no detail below a pixel.

These are pictures. Nothing here bears on a verdict.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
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
from reach.service.camera import Camera, TreeScene
from reach.views.pixels import covered

SEVERAL = 255
"""In place of an action's index, for a cell that has more than one."""
_MAX_SAMPLES = 100_000
_SAMPLE_WORK = 300_000_000
"""Multiplications that one view may spend on the network."""


class Scene(TreeScene):
    """`result` is None for a run that is still going."""

    def __init__(self, problem: Problem, grid: Grid, result: Verdict | None) -> None:
        self.grid, self.labels = grid, _meaning_of_labels(problem, result)
        partition = partition_of(problem, grid)
        # A mode is worth a look for its cells, and far more for those in which the controller switches.
        interest = np.bincount(partition.tree, 1 + 100 * (np.bitwise_count(grid.actions) > 1))
        super().__init__(problem, grid, partition, interest)
        self._simulator = Simulator(problem)

    def following(self, camera: Camera, cells: Ids) -> Camera:
        """The camera, moved to the nearest mode that has one of these cells, if the run met any."""
        # An atlas numbers the cells of modes that the run never met after the run's own.
        trees = np.flatnonzero(np.bincount(self.partition.tree[cells[cells < self.partition.node_count]]))
        tree = self.nearest_tree(self.mode(camera.tree), None, trees) if len(trees) else camera.tree
        return replace(camera, tree=tree)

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
            "mode_values": self._mode_values,
        }


def _pipe_scene(problem: Problem, pipes: Any, result: Verdict | None) -> TreeScene:
    from reach.service.pipe_scene import PipeScene  # A run of cells has no use for its kernels.

    return PipeScene(problem, pipes, result)


def _frame_scene(problem: Problem, certificate: Any, result: Verdict | None) -> TreeScene:
    from reach.service.frame_scene import FrameScene  # It builds on this module.

    return FrameScene(problem, certificate, result)


SCENES: dict[str, Callable[[Problem, Any, Verdict | None], TreeScene]] = {
    "cells": Scene,
    "flowpipes": _pipe_scene,
    "frames": _frame_scene,
}


def scene_of(problem: Problem, certificate: Certificate, result: Verdict | None) -> TreeScene:
    return by_kind(SCENES, certificate, "drawn")(problem, certificate, result)


def _meaning_of_labels(problem: Problem, result: Verdict | None) -> str | None:
    if result and result.witness and result.witness.kind == "trap":
        return "trap"
    if problem.reach is not None:
        return "ranks"
    # Under a horizon, a time on a cell says nothing until the whole proof stands.
    return "invariant" if problem.within is None or (result and result.verdict == "proved") else None


def _bitmap(camera: Camera, lower: Floats, upper: Floats) -> NDArray[np.uint8]:
    return np.packbits(covered(camera.frame, lower[:, camera.axes], upper[:, camera.axes]))
