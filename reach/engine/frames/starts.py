"""The starts as images in a frame. A box is slanted there, so it is cut into pieces as fine as the cells."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from partition import Images
from partition.arrays import Floats, Ids
from reach.bounds.affine import Boxes, BoxFunction
from reach.engine.frames.lattice import Lattice
from reach.engine.space.framed import turned
from reach.model.expr import TRUE, var
from reach.model.problem import Problem
from reach.model.simulator import initial_modes, state_names
from reach.runs.frames import Frame

_MOST_HALVINGS = 40
_MOST_PIECES = (1 << 12, 1 << 20)
"""In between, there may be as many as there are cells so far."""


@dataclass(frozen=True)
class Starts:
    """The initial set of a problem, in its own coordinates."""

    problem: Problem
    frame: Frame

    def images(self, lattice: Lattice) -> Iterator[tuple[Images, Ids]]:
        """Batches of images that together hold every start, and the tree of each."""
        problem, frame, space = self.problem, self.frame, lattice.space
        names = [v.name for v in problem.state]
        roots = [*turned(frame.matrix, [*map(var, names)]), problem.where or TRUE]
        function = BoxFunction(roots, state_names(problem), names, len(names))
        trees = space.modes.trees_of(initial_modes(problem))
        lower, upper = np.array([v.initial for v in problem.state]).T[:, None].repeat(len(trees), axis=1)
        first, last = lower[0].copy(), upper[0].copy()
        # A piece need not be cut if even the box around its image, turned back, holds nothing but starts.
        slanting = np.abs(frame.matrix.T) @ np.abs(np.linalg.inv(frame.matrix).T)
        most = np.clip(len(space.partition), *_MOST_PIECES)
        for left in reversed(range(_MOST_HALVINGS + 1)):
            images, where = function.images(Boxes.of(lower, upper), space.modes.values(trees))
            excess = (images.upper - images.lower) / _cell_widths(lattice, images, trees)
            exact = frame.is_identity & (where.lower[:, 0] == 1)
            slant = (upper - lower) / 2 @ slanting
            middle = (lower + upper) / 2
            exact |= (where.lower[:, 0] == 1) & ((first <= middle - slant) & (middle + slant <= last)).all(
                axis=1
            )
            wanted = where.upper[:, 0] != 0
            whole = exact | ~(excess.max(axis=1) > 1) | (not left or len(trees) > most)
            yield images.take(wanted & whole), trees[wanted & whole]
            if not (cut := wanted & ~whole).any():
                return
            axes = (np.abs(frame.matrix[excess[cut].argmax(axis=1)]) * (upper - lower)[cut]).argmax(axis=1)
            lower, upper, trees = (array[cut].repeat(2, axis=0) for array in (lower, upper, trees))
            rows = 2 * np.arange(len(axes))
            middle = lower[rows, axes] + (upper[rows, axes] - lower[rows, axes]) / 2
            upper[rows, axes] = lower[rows + 1, axes] = middle


def _cell_widths(lattice: Lattice, images: Images, trees: Ids) -> Floats:
    """Those of the cell at each image's centre, or of the cell that will be made there."""
    partition = lattice.space.partition
    cells = partition.locate((images.lower + images.upper) / 2, trees).clip(0)
    return np.minimum(partition.upper[cells] - partition.lower[cells], lattice.widths).clip(1e-300)
