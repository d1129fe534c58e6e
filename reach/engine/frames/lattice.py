"""A space whose cells are made only where an image lands, each with the hull of what has landed."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from partition import Images
from partition.arrays import Floats, Ids
from partition.descent import cover_unchecked
from reach.bounds.affine import Boxes
from reach.engine.actions.native import NativeVerifier
from reach.engine.frames import hulls
from reach.engine.space.space import Space
from reach.engine.step.stepper import MissingModes, Steps
from reach.parallel.workers import even_slices, grown

_SLACK = 1.001
_ASK_EVERY = 2
"""On the way down to a cell, the network is bounded at one level in this many."""
_NARROWEST = 2.0**-36
"""As a share of a cell's distance from zero: this leaves its ticks distinct."""
_QUESTIONS_AT_ONCE = 2048


class Lattice:
    """Where an image first lands, cells are cut to at most `scale` times `widths`. Arrays are by node."""

    def __init__(self, space: Space, widths: Floats) -> None:
        self.space, self.widths, self.scale = space, widths, 1.0
        faces = 2 * len(widths)
        self.insets, self.causes = np.empty((0, faces), np.uint8), np.empty((0, faces), np.int32)
        """The hulls, and for each face the source of the image that last moved it."""
        self._ready, self._grew = np.empty(0, np.bool_), np.empty(0, np.bool_)
        self._actions, self._ages = np.empty(0, space.actions.dtype), np.empty(0, np.uint8)
        self._changed: list[Ids] = []
        self._make_room()

    def land(self, images: Images, trees: Ids, sources: Ids) -> None:
        """Make the hulls hold every point of the images that is in the domain."""
        partition = self.space.partition
        while count := len(trees):
            self._make_room()
            offsets, hits = cover_unchecked(
                partition, images, trees, np.arange(count, dtype="i4"), count, None
            )
            self._prepare(np.unique(hits[~self._ready[hits]]))
            changed, waiting = np.empty(len(hits), np.int32), np.zeros(count, np.bool_)
            cells = partition.lower, partition.upper, self._ready, self.insets, self.causes, self._grew
            found = hulls.absorb(
                images.lower, images.upper, sources, offsets, hits, *cells, changed, waiting, self._ages
            )
            self._changed.append(changed[:found].copy())
            images, trees, sources = images.take(waiting), trees[waiting], sources[waiting]

    def changed(self) -> Ids:
        """The cells whose hulls have grown since the last call, ascending."""
        cells, self._changed = np.sort(np.concatenate([np.empty(0, np.int32), *self._changed])), []
        self._grew[cells], self._ages[cells] = False, np.minimum(self._ages[cells], 254) + 1
        return cells

    def limit(self, scale: float) -> None:
        """From now on, no image lands in a larger cell than this. All cells must be empty."""
        if scale < self.scale:
            self.scale, self._ready[:] = scale, False

    def held(self) -> Ids:
        """The cells that hold anything."""
        return np.flatnonzero(self.insets[:, 0] != hulls.EMPTY).astype(np.int32)

    def empty(self, cells: Ids) -> None:
        self.insets[cells], self._actions[cells], self._ages[cells] = hulls.EMPTY, 0, 0

    def steps(self, cells: Ids, lower: Floats, upper: Floats, growing: bool) -> Steps:
        """The images of boxes in the cells. A `growing` hull that had all its cell's actions keeps them."""
        space, boxes, trees = self.space, Boxes.of(lower, upper), self.space.partition.tree[cells]
        actions = space.actions[cells].astype(np.uint64)
        doubtful = np.flatnonzero((self._actions[cells] != actions) & (np.bitwise_count(actions) > 1))
        if (verifier := space.verifier) and len(doubtful):
            find = verifier.actions_nearby if isinstance(verifier, NativeVerifier) else verifier.actions

            def ask(rows: Ids) -> None:
                modes = space.modes.values(trees[rows])
                actions[rows] = find(boxes._replace(rows=rows), modes, actions[rows])

            parts = even_slices(len(doubtful), -(-len(doubtful) // _QUESTIONS_AT_ONCE))
            space.threads.each(ask, [(doubtful[part].astype(np.int32),) for part in parts])
        self._actions[cells] = actions * growing
        while isinstance(steps := space.stepper.steps_from(boxes, trees, actions), MissingModes):
            space.plant(steps.rows)
        return steps

    def sizes(self, cells: Ids) -> tuple[NDArray[np.int8], Floats]:
        """Each cell's longest side that can be halved, and its length in units of the widths; or 0."""
        lower, upper = self.space.partition.lower[cells], self.space.partition.upper[cells]
        sides = (upper - lower) / self.widths
        sides[(sides < _NARROWEST) | (upper - lower < _NARROWEST * np.abs(upper))] = 0.0
        return sides.argmax(axis=1).astype(np.int8), sides.max(axis=1, initial=0.0)

    def halve(self, cells: Ids, times: int, down_to: float = 0.0) -> None:
        """Halve the cells, which must be empty, then their halves, and so on."""
        space = self.space
        for _ in range(times):
            axes, sizes = self.sizes(cells)
            if len(cells := cells[sizes > down_to]):
                space.budget.room(len(space.partition) + len(cells) - 1)
                space.budget.check_memory(2 * len(cells) * 5 * self.insets.shape[1])
                cells = space.split(cells, axes[sizes > down_to])
        self._make_room()

    def _prepare(self, cells: Ids) -> None:
        if len(cells):
            self.space.narrow(cells)
            small = self.sizes(cells)[1] <= _SLACK * self.scale
            self._ready[cells[small]] = True
            self.halve(cells[~small], _ASK_EVERY, _SLACK * self.scale)

    def _make_room(self) -> None:
        nodes = self.space.partition.node_count
        self.insets, self.causes = grown(self.insets, nodes, hulls.EMPTY), grown(self.causes, nodes, -1)
        self._ready, self._grew = grown(self._ready, nodes, False), grown(self._grew, nodes, False)
        self._actions, self._ages = grown(self._actions, nodes, 0), grown(self._ages, nodes, 0)
