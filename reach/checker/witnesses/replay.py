"""One exact trajectory, enclosed step by step: in affine forms, or in intervals of many digits."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction
from itertools import count
from typing import Any, Protocol

import numpy as np

from reach.checker.arithmetic import network
from reach.checker.arithmetic.affine import Affine, form, symbols_in
from reach.checker.arithmetic.intervals import Interval
from reach.checker.arithmetic.scope import COMPARISONS, Scope
from reach.checker.arithmetic.zonotopes import Zonotopes
from reach.checker.step.adaptive import carry
from reach.checker.step.system import System
from reach.model.expr import Expr, var
from reach.model.problem import ELAPSED

_CONDITIONS = (*COMPARISONS, "and", "or", "not")
Signals = Mapping[str, Sequence[float]] | None
"""The values of some disturbances in equal parts of a period."""


class Replay(Protocol):
    """The current state of a run, and the step that is being taken from it."""

    def bounds(self, node: Expr) -> tuple[float, float]:
        """Floats on both sides of a node's exact value; NaN if it may be undefined."""

    def give(self, values: Mapping[str, float]) -> None:
        """Gives the step its output, choices and disturbances, and works out a continuous controller."""

    def is_best(self, output: int) -> bool | None:
        """Whether an output has a best score; None if the bounds cannot tell."""

    def following(self, share: float = 1.0, signals: Signals = None) -> Sequence[Expr]:
        """Nodes that hold the continuous state after this share of the step, before wrapping."""

    def at(self, state: Mapping[str, Expr]) -> Replay:
        """A replay whose state has the values of these nodes."""


class AffineReplay:
    """Each step's rounding becomes a symbol, so the enclosure grows only as true runs drift apart."""

    def __init__(self, system: System, state: Mapping[str, Any], effort: int, symbols: int = 0) -> None:
        self.system, self.effort = system, effort
        values = {name: x if isinstance(x, Interval) else Interval([x]) for name, x in state.items()}
        self.scope = Scope(values, symbols=symbols)
        self.box = Scope({name: Interval(x.lo.item(), x.hi.item()) for name, x in values.items()})
        """Settles most conditions, for far less."""
        for name in system.state_names:
            x = values[name]
            x = x if isinstance(x, Affine) else Affine(x, *form(x, 0, (1,)))
            self.scope.bind(name, self.scope.named(x, 0))

    def bounds(self, node: Expr) -> tuple[float, float]:
        x = self.box(node) if node.op in _CONDITIONS and node.reads <= self.box.names else None
        x = x if x is not None and x.lo == x.hi else self.scope(node)
        return x.lo.item(), x.hi.item()

    def give(self, values: Mapping[str, float]) -> None:
        for name, value in values.items():
            self.scope.bind(name, Interval([value]))
        self.system.bind_outputs(self.scope, 1)

    def is_best(self, output: int) -> bool | None:
        assert self.system.controller is not None
        return only_possible(network.possible(self.system.controller, self.scope, 1)[:, 0], output)

    def following(self, share: float = 1.0, signals: Signals = None) -> Sequence[Expr]:
        problem, names = self.system.problem, self.system.state_names
        if not problem.flow:
            return problem.next
        assert self.scope.symbols is not None
        parts = max(map(len, signals.values())) if signals else 1
        kept, values = next(self.scope.symbols), {name: self.scope(var(name)) for name in self.scope.names}
        for part in range(math.ceil(Fraction(share) * parts)):
            begun = Interval(problem.flow.period) * Interval(part) / Interval(parts)
            values |= {name: Interval(listed[part]) for name, listed in (signals or {}).items()}
            length = min(Fraction(share) * parts - part, Fraction(1)) * Fraction(problem.flow.period) / parts
            scope = Scope(values | {ELAPSED: begun}, symbols=max(kept, symbols_in(*values.values())))
            state = carry(problem, scope, np.array([float(length)]), self.effort).state
            values |= zip(names, state.named(kept).merged(kept, self._symbols).values(), strict=True)
        # The flow's symbols are taken, so the scope may not give them out again.
        self.scope.symbols = count(max(kept, symbols_in(*values.values())))
        for name in names:
            self.scope.bind(f"@{name} at {share}", values[name])
        return [var(f"@{name} at {share}") for name in names]

    def at(self, state: Mapping[str, Expr]) -> Replay:
        values, names = {name: self.scope(node) for name, node in state.items()}, self.system.state_names
        moved = Zonotopes.of([values[name] for name in names], 1).named().merged(0, self._symbols)
        values |= zip(names, moved.values(), strict=True)
        values |= {name: Interval(x.lo, x.hi) for name, x in values.items() if name not in names}
        return AffineReplay(self.system, values, self.effort, moved.symbols)

    @property
    def _symbols(self) -> int:
        return 32 + 8 * len(self.system.state_names)


def only_possible(possible: Any, output: int) -> bool | None:
    """True if an output is the only one that may be best, False if it cannot be, and else None."""
    return False if not possible[output] else True if np.count_nonzero(possible) == 1 else None
