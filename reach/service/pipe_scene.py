"""A run of flowpipes as the explorer sees it: the map of its starts, and its pipes on any two axes."""

from __future__ import annotations

import threading
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from partition.arrays import Floats
from reach.floats import strict_floats
from reach.model.problem import Problem
from reach.queries.pipes.starts import Starts
from reach.queries.pipes.tubes import Tubes
from reach.queries.results import as_json
from reach.runs.pipes import Pipes
from reach.runs.run import Verdict
from reach.service.camera import Camera, TreeScene, packed
from reach.views.pipes.paths import line
from reach.views.pipes.portrait import Portrait
from reach.views.pipes.sketch import Sketch
from reach.views.pixels import Frame
from reach.views.wording import percents

_RUNS = 15
_REGION_PIXELS = 100_000
_AT_STEP, _PICKED, _GOAL = 3, 4, 5
"""Bits of a pixel. Those below are for the statuses, and those above for the bad set and its shadow."""


class PipeScene(TreeScene):
    def __init__(self, problem: Problem, pipes: Pipes, result: Verdict | None) -> None:
        self._starts, self._finished, self._lock = (
            Starts(problem, pipes),
            result is not None,
            threading.Lock(),
        )
        partition = self._starts.partition
        super().__init__(problem, pipes, partition, np.bincount(partition.tree))
        self._portrait = Portrait(self._starts, Tubes(self._starts), result)
        self._backdrop = lru_cache(maxsize=4)(self._paint)

    @strict_floats()
    def summary(self) -> dict[str, Any]:
        """The pipes are left out until the run is over, as each snapshot would have to work them out anew."""
        portrait, names = self._portrait, self._portrait.names
        axes = self._starts.busiest_axes()
        found = {"shares": self._shares, "start_axes": [names[k] for k in sorted(axes[:2]) + axes[2:]]}
        if not self._finished:
            return super().summary() | found
        with self._lock:
            ranges = portrait.ranges(portrait.sketch, self._runs).tolist()
        columns = [
            {"name": name, "unit": unit, "lower": low, "upper": high}
            for name, unit, (low, high) in zip(names, portrait.units, ranges, strict=True)
        ]
        period = self.problem.flow.period if self.problem.flow else 1
        about = {"columns": columns, "first": names[portrait.notable[0]], "steps": portrait.sketch.last_step}
        return (
            super().summary()
            | found
            | about
            | {"thinning": portrait.sketch.thinning, "period": period, "window": portrait.regions.window}
        )

    @strict_floats()
    def view(self, camera: Camera) -> bytes:
        cells, boxes = self.visible(camera)
        held = {v.name: x for v, x in zip(self.problem.state, camera.point, strict=True)} | self.mode(
            camera.tree
        )
        frame, pitch = _coarse(camera.frame)
        return self._packed(
            camera,
            {"pitch": pitch, "mode_values": self._mode_values, "shares": self._shares},
            boxes=boxes.astype(np.uint16),
            id=cells.astype(np.int32),
            status=self._starts.status[cells],
            start=self._portrait.regions.starts(frame, camera.axes, held).astype(np.uint8),
        )

    @property
    def columns(self) -> list[str]:
        return self._portrait.names

    def default_window(self, columns: tuple[int, int]) -> list[float]:
        with self._lock:
            return self._portrait.ranges(self._portrait.sketch, self._runs)[list(columns)].ravel().tolist()

    @strict_floats()
    def pipe_view(self, frame: Frame, columns: tuple[int, int], step: int | None, cell: int | None) -> bytes:
        """A byte of flags for each pixel, and the lines of some runs."""
        portrait, starts = self._portrait, self._starts
        with self._lock:
            flags, sketch, runs = self._backdrop(frame, columns).copy(), portrait.sketch, self._runs
        if cell is not None:
            sketch = Sketch(starts, portrait.tubes, np.intersect1d(starts.cells, [starts.checked(cell)]))
            flags |= sketch.mask(frame, columns).astype(np.uint8) << _PICKED
        if step is not None:
            flags |= sketch.mask(frame, columns, step=step).astype(np.uint8) << _AT_STEP
        lines = {"runs": [line(self.problem, run, columns).tolist() for run in runs]}
        lines["witness"] = [
            line(self.problem, run, columns).tolist() for run in [portrait.witness] if run is not None
        ]
        return packed(frame, as_json(lines), flags=flags)

    @property
    def _shares(self) -> tuple[str, str, str]:
        return percents(self._portrait.share.proved, self._portrait.share.refuted)

    @cached_property
    def _runs(self) -> list[Floats]:
        return self._portrait.runs(_RUNS)

    def _paint(self, frame: Frame, columns: tuple[int, int]) -> Any:
        flags, (coarse, pitch) = np.zeros(frame.pixels[::-1], np.uint8), _coarse(frame)
        for status in range(_AT_STEP):
            flags |= self._portrait.sketch.mask(frame, columns, status).astype(np.uint8) << status
        for bit, mask in enumerate(self._portrait.regions.masks(coarse, columns), _GOAL):
            fine = mask.repeat(pitch, axis=0).repeat(pitch, axis=1)[: len(flags), : flags.shape[1]]
            flags |= fine.astype(np.uint8) << bit
        return flags


def _coarse(frame: Frame) -> tuple[Frame, int]:
    """A frame from the same corner, whose pixels are squares of this one's; and their side."""
    pitch = int(np.ceil(np.sqrt(frame.pixels[0] * frame.pixels[1] / _REGION_PIXELS)))
    (left, right, bottom, top), (width, height) = frame
    across, up = -(-width // pitch), -(-height // pitch)
    right, top = (
        left + (right - left) * (across * pitch / width),
        bottom + (top - bottom) * (up * pitch / height),
    )
    return Frame((left, right, bottom, top), (across, up)), pitch
