"""One exact run, enclosed step by step: in affine forms, or in intervals of many digits."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from reach.checker.arithmetic import network
from reach.checker.arithmetic.affine import Affine, form
from reach.checker.arithmetic.intervals import Interval
from reach.checker.arithmetic.scope import Scope
from reach.checker.step.flow import integrate
from reach.checker.step.system import System
from reach.model.expr import Expr, var


class Replay(Protocol):
    """The current state of a run, and the step that is being taken from it."""

    def bounds(self, node: Expr) -> tuple[float, float]:
        """Floats on both sides of a node's exact value; NaN if it may be undefined."""

    def give(self, values: Mapping[str, float]) -> None:
        """Gives the step its output, choices and disturbances, and works out a continuous controller."""

    def is_best(self, output: int) -> bool | None:
        """Whether an output has a best score; None if the bounds cannot tell."""

    def following(self, share: float = 1.0) -> Sequence[Expr]:
        """Nodes that hold the continuous state after this share of the step, before wrapping."""

    def at(self, state: Mapping[str, Expr]) -> Replay:
        """A replay whose state has the values of these nodes."""


class AffineReplay:
    """Each step's rounding becomes a symbol, so the enclosure grows only as true runs drift apart."""

    def __init__(self, system: System, state: Mapping[str, Any], effort: int, symbols: int = 0) -> None:
        self.system, self.effort = system, effort
        values = {name: x if isinstance(x, Interval) else Interval([x]) for name, x in state.items()}
        self.scope = Scope(values, symbols=symbols)
        for name in system.state_names:
            x = values[name]
            x = x if isinstance(x, Affine) else Affine(x, *form(x, 0, (1,)))
            self.scope.bind(name, self.scope.named(x, 0))

    def bounds(self, node: Expr) -> tuple[float, float]:
        x = self.scope(node)
        return x.lo.item(), x.hi.item()

    def give(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self.scope.bind(name, Interval([value]))
        self.system.bind_outputs(self.scope, 1)

    def is_best(self, output: int) -> bool | None:
        assert self.system.controller is not None
        return only_possible(network.possible(self.system.controller, self.scope, 1)[:, 0], output)

    def following(self, share: float = 1.0) -> Sequence[Expr]:
        problem, names = self.system.problem, self.system.state_names
        if not problem.flow:
            return problem.next
        # The one row is taken as scalars, on which NumPy is several times quicker.
        row = Scope({}, self.scope, 0)
        row.symbols, unwatched = self.scope.symbols, replace(problem, flow=replace(problem.flow, avoid=None))
        state, _ = integrate(unwatched, row, [row(var(name)) for name in names], 1, self.effort, share)
        for name, x in zip(names, state, strict=True):
            self.scope.bind(f"@{name} at {share}", x.take(np.newaxis))
        return [var(f"@{name} at {share}") for name in names]

    def at(self, state: Mapping[str, Expr]) -> Replay:
        values = {name: self.scope(node) for name, node in state.items()}
        assert self.scope.symbols is not None
        return AffineReplay(self.system, values, self.effort, next(self.scope.symbols))


def only_possible(possible: Any, output: int) -> bool | None:
    """True if an output is the only one that may be best, False if it cannot be, and else None."""
    return False if not possible[output] else True if np.count_nonzero(possible) == 1 else None
