"""Bounds on what a problem's controller does over boxes of states."""

import functools
from collections.abc import Sequence

import numpy as np

from partition.arrays import Floats, Ints, Masks
from reach.bounds.affine import FORM_CENTRE, FORM_ERROR, FORM_SYMBOLS, Boxes, BoxFunction
from reach.bounds.descents import Roots
from reach.bounds.folding import Plain, plain_folds
from reach.bounds.rounding import UNIT
from reach.bounds.zonotope import NetworkBounds
from reach.model.dense import pack
from reach.model.expr import Expr, apply, substitute, var, walk
from reach.model.problem import Problem
from reach.model.simulator import state_names
from reach.networks.activations import ACTIVATIONS

_MOST_NEURONS = 640
"""A fold takes memory and time by the square of this."""


class ControlBounds:
    """Each method takes boxes of the continuous state and, for each, a row of discrete values.

    Without `tolerant`, the controller's tolerances are taken as zero, as a counterexample needs.
    """

    def __init__(self, problem: Problem, tolerant: bool = True, precise: bool = False) -> None:
        controller = problem.controller
        assert controller is not None
        self._controller = controller
        self._state = [variable.name for variable in problem.state]
        wired = [*controller.inputs, *controller.costs]
        self._wiring = BoxFunction([*wired, controller.select], state_names(problem), self._state, len(wired))
        self._variables = BoxFunction([*map(var, self._state)], self._state, self._state, len(self._state))
        self._sign = 1.0 if controller.choose == "argmax" else -1.0
        self._networks = NetworkBounds(controller.networks, precise)
        self._tolerance = np.array(controller.tolerance, np.float64) * tolerant
        self._input_tolerance = np.array(controller.input_tolerance, np.float64) * tolerant

    def actions(self, boxes: Boxes, modes: Boxes, candidates: Masks) -> Masks:
        """The candidates that may have the best score somewhere in each box."""
        return self._networks.best(*self._inputs(boxes, modes), candidates, self._sign, self._tolerance)

    @functools.cached_property
    def plain(self) -> Plain | None:
        """The networks as descents take them, or None where a descent would be looser or slower."""
        controller = self._controller
        if (
            self._input_tolerance.any()
            or not _affine([*controller.inputs, *controller.costs], set(self._state))
            or any(ACTIVATIONS[layer.activation].curves for n in controller.networks for layer in n.layers)
            or any(sum(layer.output_size for layer in n.layers) > _MOST_NEURONS for n in controller.networks)
        ):
            return None
        packed = pack(controller.networks)
        return plain_folds(packed, len(self._state), bool(controller.costs), self._sign, self._tolerance)

    def roots(self, boxes: Boxes, modes: Boxes) -> Roots:
        """What a descent needs to start from each of the boxes."""
        return Roots(*self._inputs(boxes, modes), self._variables(boxes).forms)

    @property
    def columns(self) -> list[str]:
        """The variables that stand for the outputs in `close_loop`: a base for each, then its slopes."""
        outputs = self._controller.outputs
        return [*outputs, *(f"@{output}/{name}" for output in outputs for name in self._state)]

    def close_loop(self, roots: Sequence[Expr]) -> list[Expr]:
        """The roots with each continuous output affine in the state, so that feedback keeps its effect."""
        affine = {}
        for output in self._controller.outputs:
            total = var(output)
            for name in self._state:
                total = apply("add", total, apply("mul", var(f"@{output}/{name}"), apply("unit", var(name))))
            affine[output] = total
        return substitute(roots, affine)

    def outputs(self, boxes: Boxes, modes: Boxes) -> tuple[Floats, Floats]:
        """Lower and upper values of `columns` that make `close_loop` hold every output on each box."""
        forms = self._networks.outputs(*self._inputs(boxes, modes), len(self._state))
        centre, error = forms[:, :, FORM_CENTRE], (forms[:, :, FORM_ERROR] + self._tolerance) * (1 + 4 * UNIT)
        slopes = forms[:, :, FORM_SYMBOLS:].reshape(len(forms), forms.shape[1] * len(self._state))
        lower, upper = np.nextafter(centre - error, -np.inf), np.nextafter(centre + error, np.inf)
        return np.hstack([lower, slopes]), np.hstack([upper, slopes])

    def _inputs(self, boxes: Boxes, modes: Boxes) -> tuple[Ints, Floats]:
        lower, upper, forms = self._wiring(boxes, modes)
        if self._input_tolerance.any():
            errors = forms[:, : len(self._input_tolerance), FORM_ERROR]
            errors[:] = (errors + self._input_tolerance) * (1 + 4 * UNIT)
        which = lower[:, -1]
        known = (which == upper[:, -1]) & (which >= 0) & (which < len(self._controller.networks))
        known &= which == np.floor(which)
        if not known.all() or np.isnan(lower).any():
            forms[~known | np.isnan(lower).any(axis=1)] = np.nan
        return np.where(known, which, 0).astype(np.int64), forms


def _affine(roots: Sequence[Expr], state: set[str]) -> bool:
    """Whether the expressions are affine in these variables, whatever the values of the others."""
    for node in walk(roots):
        moves = [bool(arg.reads & state) for arg in node.args]
        if any(moves) and not (
            node.op in ("add", "sub", "neg")
            or (node.op == "mul" and not all(moves))
            or (node.op == "div" and not moves[1])
            or (node.op == "if" and not moves[0])
        ):
            return False
    return True
