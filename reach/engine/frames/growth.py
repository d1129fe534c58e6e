"""One try at a closed set: step the hulls from the starts until none grows, or one escapes."""

from __future__ import annotations

from collections.abc import Generator
from typing import Any

import numpy as np

from partition import Images
from partition.arrays import Bools, Floats, Ids
from reach.bounds.affine import Boxes, BoxFunction
from reach.engine.frames.hulls import Insets, boxes_of
from reach.engine.frames.lattice import Lattice
from reach.engine.frames.starts import Starts
from reach.engine.step.stepper import FAILS
from reach.model.expr import Expr
from reach.model.simulator import state_names
from reach.parallel.workers import even_slices

_HITS_AT_ONCE = 1 << 19
_STEP_COST = 300
"""What a step costs however few its hulls, in hulls."""
_WORK_PER_TURN = 100_000
_BEYOND = 0.03
"""This share of the visits may be past the fence, as a thin tail may yet turn back."""
_START = -1


class Growth:
    """A visit is one step from one hull. Visits are numbered in order, and each notes those that caused it.

    Before the last stage, each step has hulls of its own. From then on they only grow.
    """

    def __init__(
        self, lattice: Lattice, starts: Starts, stages: int, stay: Expr | None, fence: tuple[Floats, Floats]
    ) -> None:
        self.lattice, self.stages, self._starts, self._fence = lattice, stages, starts, fence
        problem = lattice.space.problem
        self._stay = (
            None
            if stay is None
            else BoxFunction([stay], state_names(problem), [v.name for v in problem.state])
        )
        self.layers: list[tuple[Ids, Insets]] = []
        """The hulls of each stage."""
        self.work = self.visits = self.step = self._beyond = 0
        self.escapes: set[str] = set()
        """What went wrong: a hull may fail ("bad"), leave `stay` ("astray") or go far afield ("fence")."""
        self._cells: list[Ids] = []
        self._causes: list[Ids] = []
        self._escaped: list[Ids] = []
        self._bad_starts: list[Ids] = []

    def run(self) -> Generator[None, None, bool]:
        """Yields now and then. Returns whether the set has closed, or has lasted until the horizon."""
        lattice, horizon = self.lattice, self.lattice.space.problem.within
        horizon = horizon if horizon == self.stages else None  # Hulls that only grow tell no time.
        self._begin()
        paused, give_up = 0, np.inf
        while self.step != horizon and self.work < give_up:
            if not len(cells := lattice.changed()):
                break
            self._visit(cells)
            if self.escapes:  # Go on a little, to find the other weak places in the same try.
                give_up = min(give_up, 1.5 * self.work)
            if self.work >= paused + _WORK_PER_TURN:
                paused = self.work
                yield
        self.layers.append((held := lattice.held(), lattice.insets[held]))
        lattice.changed()
        lattice.empty(held)
        return not self.escapes

    def culprits(self) -> Ids:
        """The cells whose hulls, by moving one another's faces, led to an escape."""
        none = np.empty(0, np.int32)
        blamed, ends = np.zeros(self.visits, np.bool_), np.cumsum([len(cells) for cells in self._cells])
        blamed[np.concatenate([none, *self._escaped])] = True
        for stop, causes in zip(ends[::-1], self._causes[::-1], strict=True):
            found = causes[blamed[stop - len(causes) : stop]]
            blamed[found[found != _START]] = True
        return np.unique(
            np.concatenate([none, np.concatenate([none, *self._cells])[blamed], *self._bad_starts])
        )

    def visited(self) -> int:
        """How many cells took a step."""
        return int(np.count_nonzero(np.bincount(np.concatenate([np.empty(0, np.int32), *self._cells]))))

    def _begin(self) -> None:
        space = self.lattice.space
        partition = space.partition
        for batch, batch_trees in self._starts.images(self.lattice):
            for part in self._pieces(len(batch_trees)):
                images, trees = batch.take(part), batch_trees[part]
                self.lattice.land(images, trees, np.full(len(trees), _START, np.int32))
                may = space.stepper.tests(
                    Boxes.of(images.lower, images.upper), space.modes.values(trees)
                ).upper
                inside = (partition.domain_lower <= images.lower) & (images.upper <= partition.domain_upper)
                bad = self._noted("bad", (may[:, 0] != 0) | ~inside.all(axis=1)) | self._astray(images, trees)
                cells = partition.locate((images.lower[bad] + images.upper[bad]) / 2, trees[bad])
                self._bad_starts.append(cells[cells >= 0])
                self.work += len(trees) // 4
                space.budget.check()

    def _visit(self, cells: Ids) -> None:
        """Step from these hulls. Images land only after all are read, so that the order does not matter."""
        lattice, space = self.lattice, self.lattice.space
        space.budget.check_memory(len(cells) * (14 * lattice.insets.shape[1] + 8))
        insets, first = lattice.insets[cells], self.visits
        self._cells.append(cells)
        self._causes.append(lattice.causes[cells])
        self.visits, self.work = first + len(cells), self.work + len(cells) + _STEP_COST
        if passing := self.step < self.stages:
            self.layers.append((cells, insets))
            lattice.empty(cells)
        self.step += 1
        for part in self._pieces(len(cells)):
            lower, upper = boxes_of(space.partition, cells[part], insets[part])
            images, owner, _, trees, flags = lattice.steps(cells[part], lower, upper, growing=not passing)
            escaped = self._noted("bad", flags & FAILS != 0)
            escaped[owner[self._astray(images, trees)]] = True
            if not passing:
                beyond = ((lower < self._fence[0]) | (upper > self._fence[1])).any(axis=1)
                self._beyond += int(beyond.sum())
                escaped |= self._noted("fence", beyond & (self._beyond > _BEYOND * self.visits))
            self._escaped.append((first + part.start + np.flatnonzero(escaped)).astype(np.int32))
            lattice.land(
                images, np.where(escaped[owner], np.int32(-1), trees), owner + np.int32(first + part.start)
            )
            space.budget.check()

    def _astray(self, images: Images, trees: Ids) -> Bools:
        """Whether each image, which lands at this step, must be in the set of `stay` and may not be."""
        space = self.lattice.space
        if self._stay is None or self.step < self.stages:
            return np.zeros(len(trees), np.bool_)
        inside = self._stay(Boxes.of(images.lower, images.upper), space.modes.values(trees.clip(0))).lower
        return self._noted("astray", inside[:, 0] != 1)

    def _noted(self, escape: str, marks: Any) -> Bools:
        if marks.any():
            self.escapes.add(escape)
        return marks

    def _pieces(self, count: int) -> list[slice]:
        """An image meets about two cells along each axis."""
        return even_slices(count, -(-count // max(_HITS_AT_ONCE >> len(self.lattice.widths), 16)))
