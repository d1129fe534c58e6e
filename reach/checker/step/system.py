"""One step of a problem, over boxes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from reach.checker.arithmetic import network
from reach.checker.arithmetic.affine import add
from reach.checker.arithmetic.intervals import Array, Interval
from reach.checker.arithmetic.scope import Scope, variables
from reach.checker.step.flow import integrate
from reach.checker.step.modes import exact_modes, fork, mode_values
from reach.model.expr import FALSE, TRUE, Expr, apply, const, var
from reach.model.problem import Disturbance, Problem


def negation(condition: Expr) -> Expr:
    return apply("not", condition)


class System:
    """A problem whose every uncertainty is an axis of one box, so that each can be subdivided.

    The axes are the state, the errors of the inputs, the disturbances and the errors of continuous outputs.
    The errors are left out unless `tolerant`: they count against a proof, and never toward a counterexample.
    """

    def __init__(self, problem: Problem, tolerant: bool) -> None:
        self.problem, self.controller = problem, problem.controller
        self.goal, self.bad, self.end = (
            part or FALSE for part in (problem.reach, problem.avoid, problem.end)
        )
        self.inside = apply("or", problem.past or FALSE, _domain(problem))
        """Where a state is in the domain, or need not be."""
        before: dict[str, float] = {}
        after: dict[str, float] = {}
        if self.controller and tolerant:
            before = {
                f"@input {i}": error for i, error in enumerate(self.controller.input_tolerance) if error
            }
            errors = zip(self.controller.outputs, self.controller.tolerance, strict=False)
            after = {f"@error {name}": error for name, error in errors if error}
            inputs = (
                apply("add", value, var(f"@input {i}")) if f"@input {i}" in before else value
                for i, value in enumerate(self.controller.inputs)
            )
            self.controller = replace(self.controller, inputs=tuple(inputs))
        elif self.controller:
            self.controller = replace(self.controller, tolerance=())
        self.input_errors = np.array(list(before.values())).reshape(-1, 1)
        self.extras = [*map(_error, before.items()), *problem.disturbances, *map(_error, after.items())]
        self.state_names = [variable.name for variable in problem.state]
        self.axes = self.state_names + [extra.name for extra in self.extras]

    def scope(self, values: Sequence[Interval], modes: Array, **options: int) -> Scope:
        """A scope with modes (variables, rows) and values for the first few axes."""
        named = dict(zip(self.axes, values, strict=False))
        return Scope(named | mode_values(self.problem, modes), **options)  # type: ignore[arg-type]

    def possible(self, modes: Array, lo: Array, hi: Array) -> Array:
        """As `network.possible`, over boxes of the state and the inputs' errors."""
        assert self.controller is not None
        return network.possible(
            self.controller, self.scope(variables(lo, hi), modes, symbols=len(lo)), lo.shape[1]
        )

    def bind_outputs(self, scope: Scope, rows: int) -> Array:
        """Adds a continuous controller's outputs to a scope, and says in which rows they are defined."""
        defined = np.ones(rows, bool)
        if self.controller and not self.controller.choose:
            for name, y in zip(
                self.controller.outputs, network.outputs(self.controller, scope, rows), strict=True
            ):
                scope.bind(name, add(y, scope(var(f"@error {name}"))) if f"@error {name}" in self.axes else y)
                defined &= y.lo <= y.hi
        return defined

    def advance(self, scope: Scope, rows: int, effort: int) -> tuple[list[Interval], Array]:
        """The next state before wrapping, and the rows that are certainly not bad on the way to it."""
        if self.problem.flow:
            return integrate(
                self.problem, scope, [scope(var(name)) for name in self.state_names], rows, effort
            )
        return [scope.steady(x) if scope.continuous else scope(x) for x in self.problem.next], np.ones(
            rows, bool
        )

    def image(
        self, scope: Scope, rows: int, effort: int
    ) -> tuple[Array, list[Interval], Array, Array, Array]:
        """Every next state, in rows of its own: the row it came from, its bounds, its mode, whether the step
        is defined, and whether it is certainly not bad on the way."""
        defined = self.bind_outputs(scope, rows)
        scope, source = fork(self.problem, scope, rows)
        state, clear = self.advance(scope, len(source), effort)
        modes = exact_modes([scope(value) for value in self.problem.next_discrete], len(source))
        return source, state, modes, defined[source], clear


def _domain(problem: Problem) -> Expr:
    sides = []
    for v in problem.state + problem.discrete:
        sides += [apply("le", const(v.lower), var(v.name))] if np.isfinite(v.lower) else []
        sides += [apply("le", var(v.name), const(v.upper))] if np.isfinite(v.upper) else []
    return reduce(lambda a, b: apply("and", a, b), sides) if sides else TRUE


def _error(item: tuple[str, float]) -> Disturbance:
    return Disturbance(item[0], const(-item[1]), const(item[1]))
