"""From a cell's network outputs to the actions that may be issued in it, with the problem's rules applied."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Floats, Ids
from reach.bounds.affine import Boxes, BoxFunction
from reach.bounds.control import ControlBounds
from reach.bounds.rounding import UNIT
from reach.engine.space.space import Space
from reach.engine.step.modes import distinct_rows
from reach.errors import InputError
from reach.model.expr import Expr, var, walk
from reach.model.problem import OUTPUT, Problem
from reach.model.simulator import named, state_names
from reach.queries.results import Named

ByOutput = dict[int, tuple[Named, ...]]

_MAX_CASES = 1 << 14


class ActionBounds:
    """What needs only the problem."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self.continuous = problem, bool(problem.controller and problem.controller.outputs)
        self._roots, self._tests = _without_tests(
            [*problem.actions.values()], {v.name for v in problem.state}
        )

    def of_box(
        self, lower: Sequence[float], upper: Sequence[float], mode: Sequence[float]
    ) -> tuple[Named, ...]:
        """Every action that may be issued in one box. For a continuous one, the least and the greatest."""
        problem, boxes = self._problem, Boxes.of(np.array([lower]), np.array([upper]))
        modes = Boxes.of(np.array([mode], np.float64))
        if problem.controller is None:
            return ()
        if self.continuous:
            return tuple(named(list(problem.actions), np.vstack(self._ranges(boxes, modes)), set()))
        mask = int(self._control.actions(boxes, modes, np.array([2**problem.action_count - 1], np.uint64))[0])
        found: ByOutput = {}
        for output in (output for output in range(problem.action_count) if mask >> output & 1):
            tests = self._test_bounds(boxes, Boxes.of(np.array([[*mode, output]], np.float64)))
            found[output] = self._issued([*mode, output], np.vstack([tests.lower == 1, tests.upper != 0]))
        return distinct(found)

    def _ranges(self, boxes: Boxes, modes: Boxes) -> tuple[Floats, Floats]:
        count, dims = len(self._problem.actions), len(self._problem.state)
        lower, upper = self._control.outputs(boxes, modes)
        spread = np.abs(lower[:, count:]).reshape(len(lower), count, dims).sum(axis=2) * (1 + 4 * dims * UNIT)
        return np.nextafter(lower[:, :count] - spread, -np.inf), np.nextafter(
            upper[:, :count] + spread, np.inf
        )

    def _issued(self, values: list[float], tests: Floats) -> tuple[Named, ...]:
        """Take both sides of each test that the cell leaves open, for as long as the action is in doubt."""
        lower, upper = (np.array([[*values, *side]], np.float64) for side in tests)
        found = []
        for column in [*(len(values) + np.flatnonzero(tests[0] != tests[1])), -1]:
            bounds = self._action_bounds(Boxes.of(lower, upper))
            sure = (bounds.lower == bounds.upper).all(axis=1)
            found.append(bounds.lower[sure])
            lower, upper = lower[~sure].repeat(2, axis=0), upper[~sure].repeat(2, axis=0)
            if not len(lower):
                problem = self._problem
                rows = np.unique(np.concatenate(found), axis=0)
                return tuple(named(list(problem.actions), rows, set(problem.labels)))
            if len(lower) > _MAX_CASES:
                break
            upper[0::2, column], lower[1::2, column] = 0, 1
        raise InputError(
            "the rules leave too many cases open in one cell to list its actions",
            remedy="Start the run from smaller cells, with --cuts.",
        )

    @cached_property
    def _action_bounds(self) -> BoxFunction:
        discrete = [v.name for v in self._problem.discrete]
        return BoxFunction(self._roots, [*discrete, OUTPUT, *(f"@{k}" for k in range(len(self._tests)))])

    @cached_property
    def _test_bounds(self) -> BoxFunction:
        problem = self._problem
        return BoxFunction(self._tests, [*state_names(problem), OUTPUT], [v.name for v in problem.state])

    @cached_property
    def _control(self) -> ControlBounds:
        return ControlBounds(self._problem)


class ActionReader(ActionBounds):
    def __init__(self, space: Space) -> None:
        super().__init__(space.problem)
        self._space = space
        self._known: dict[tuple[float, ...], ByOutput] = {}

    def by_output(self, cell: int) -> ByOutput:
        """For each output that may score best in a narrowed cell, the actions that it may lead to."""
        space = self._space
        key: tuple[float, ...] = (space.partition.tree.item(cell), *divmod(space.actions.item(cell), 2**32))
        if self._tests:
            key = tuple(self._keys(np.array([cell], np.int32))[0].tolist())
        return self._work_out(key)

    def sets(self, cells: Ids) -> tuple[NDArray[np.intp], list[tuple[Named, ...]]]:
        """The place of each narrowed cell's actions in a list of sets of actions."""
        keys, places = distinct_rows(self._keys(cells))
        return places, [distinct(self._work_out(tuple(key))) for key in keys.tolist()]

    def ranges(self, cells: Ids) -> tuple[Floats, Floats]:
        """For a continuous controller: bounds (cells, outputs) on its actions, tolerances included."""
        return self._ranges(*self._space.boxes(cells))

    def _keys(self, cells: Ids) -> Floats:
        """All that a cell's actions depend on: its tree, its mask in halves, and its rules' tests."""
        space = self._space
        columns = [space.partition.tree[cells], *np.divmod(space.actions[cells].astype(np.uint64), 2**32)]
        if self._tests:
            boxes, modes = space.boxes(cells)
            for output in range(space.problem.action_count):
                values = np.column_stack([modes.lower[modes.rows], np.full(len(cells), output)])
                bounds = self._test_bounds(boxes, Boxes.of(values))
                columns += [bounds.lower == 1, bounds.upper != 0]
        return np.column_stack(columns).astype(np.float64)

    def _work_out(self, key: tuple[float, ...]) -> ByOutput:
        if key not in self._known:
            problem, modes = self._space.problem, self._space.modes
            mode, mask = modes.of_tree[int(key[0])], int(key[1]) << 32 | int(key[2])
            tests = np.reshape(key[3:], (problem.action_count, 2, len(self._tests)))
            self._known[key] = {
                output: self._issued([*modes.table.rows[mode], output], tests[output])
                for output in range(problem.action_count)
                if mask >> output & 1 and self._roots and not self.continuous and not modes.ends[mode]
            }
        return self._known[key]


def distinct(by_output: ByOutput) -> tuple[Named, ...]:
    """Each action once, in the order of the outputs."""
    return tuple({tuple(a.values()): a for actions in by_output.values() for a in actions}.values())


def _without_tests(roots: list[Expr], continuous: set[str]) -> tuple[list[Expr], list[Expr]]:
    """The roots with a variable, "@0", "@1" and so on, for each comparison of continuous state; and those."""
    new: dict[Expr, Expr] = {}
    tests: list[Expr] = []
    for node in walk(roots):
        new[node] = Expr(node.op, tuple(new[arg] for arg in node.args), node.value)
        if node.op in ("lt", "le", "eq") and new[node].reads & continuous:
            new[node] = var(f"@{len(tests)}")
            tests.append(node)
    return [new[root] for root in roots], tests
