"""The verifiers that `--verifier` chooses among."""

import numpy as np

from partition.arrays import Masks
from reach.bounds.affine import Boxes
from reach.engine.actions.native import NativeVerifier, Verifier
from reach.errors import InputError, suggestion
from reach.model.problem import Problem
from reach.model.simulator import Simulator

NAMES = ("native", "sampling", "marabou")


class SamplingVerifier:
    """The actions seen at some points of each box. It misses thin regions, so it proves nothing."""

    sound = False
    largest_piece = 8192

    def __init__(self, problem: Problem, samples: int = 100) -> None:
        self._simulator = Simulator(problem)
        self._shares = np.random.default_rng(0).random((samples, len(problem.state)))

    def actions(self, boxes: Boxes, modes: Boxes, candidates: Masks) -> Masks:
        lower, upper, values = boxes.lower[boxes.rows], boxes.upper[boxes.rows], modes.lower[modes.rows]
        masks = np.zeros(len(lower), np.uint64)
        for share in self._shares:
            best = self._simulator.control(np.hstack([lower + share * (upper - lower), values]))
            masks |= np.uint64(1) << best[:, 0].astype(np.uint64)
        return masks


def make_verifier(name: str, problem: Problem, exact_depth: int = 0) -> Verifier | None:
    """The named verifier for a problem, or None if its controller chooses among no scores."""
    if name not in NAMES:
        raise InputError(f"there is no verifier '{name}'", remedy=suggestion(name, NAMES))
    if problem.controller is None or problem.controller.choose is None:
        if name != "native":
            raise InputError(
                f"the verifier '{name}' finds action sets, and this problem has no controller that chooses",
                remedy="Leave out --verifier.",
            )
        return None
    if name == "marabou":
        from reach.engine.actions.marabou import MarabouVerifier  # An optional extra.

        return MarabouVerifier(problem)
    return NativeVerifier(problem, exact_depth) if name == "native" else SamplingVerifier(problem)
