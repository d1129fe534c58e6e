"""The modes met so far, and what each action and choice does in them.

Whatever a step computes from discrete values alone is worked out here, once for each mode. It leaves a
*setting*: the few numbers that the continuous equations still need. Branches with the same setting and the
same next mode are one branch.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Floats, Ids, Ints
from reach.bounds.affine import Boxes, BoxFunction
from reach.errors import ProblemError
from reach.model.expr import FALSE, Expr, var, walk
from reach.model.problem import OUTPUT, Problem
from reach.model.simulator import choice_rows
from reach.parallel.workers import grown

_MAX_BRANCHES = 100_000
_MAX_TABLE = 100_000_000
_ROWS_AT_ONCE = 200_000
_PLAIN = ("const", "range")


class RowTable:
    """Distinct rows of floats, numbered as they are first added."""

    def __init__(self, width: int) -> None:
        self.rows = np.empty((0, width))
        """May be longer than the table."""
        self._ids: dict[bytes, int] = {}

    def __len__(self) -> int:
        return len(self._ids)

    def find(self, rows: Floats) -> Ids:
        """Each row's id, or -1."""
        distinct, inverse = distinct_rows(rows)
        return np.array([self._ids.get(row.tobytes(), -1) for row in distinct], np.int32)[inverse]

    def add(self, rows: Floats) -> Ids:
        distinct, inverse = distinct_rows(rows)
        ids = np.array([self._ids.setdefault(row.tobytes(), len(self._ids)) for row in distinct], np.int32)
        self.rows = grown(self.rows, len(self._ids), 0)
        self.rows[ids] = distinct
        return ids[inverse]


def distinct_rows(rows: Floats) -> tuple[Floats, NDArray[np.intp]]:
    """The distinct rows, in an order that depends on their values alone, and each row's place among them."""
    bits = np.ascontiguousarray(rows + 0.0).view(np.uint64)  # Adding zero makes -0.0 into 0.0.
    if not rows.shape[1]:
        return rows[:1], np.zeros(len(rows), np.intp)
    odd = np.full(rows.shape[1], 0x9E3779B97F4A7C15, np.uint64).cumprod()  # In no simple relation.
    key = (bits ^ bits >> np.uint64(32)) @ odd
    keys, inverse = np.unique(key, return_inverse=True)
    distinct = np.empty((len(keys), rows.shape[1]), np.uint64)
    distinct[inverse] = bits
    if not np.array_equal(distinct[inverse], bits):  # Two rows share a hash.
        distinct, inverse = np.unique(bits, axis=0, return_inverse=True)
    return distinct.view(np.float64), inverse.ravel()


def hoist(roots: Sequence[Expr], discrete: set[str]) -> tuple[list[Expr], list[Expr]]:
    """Replace each largest part that reads discrete values alone by a variable: "@0", "@1" and so on.

    Returns the new roots and those parts.
    """
    parts: dict[Expr, Expr] = {}
    new: dict[Expr, Expr] = {}

    def replaced(node: Expr) -> Expr:
        return new[node] if node in new else parts.setdefault(node, var(f"@{len(parts)}"))

    for node in walk(roots):
        if (
            node.op in _PLAIN
            or not node.reads <= discrete
            or any(a in new and a.op != "const" for a in node.args)
        ):
            new[node] = Expr(node.op, tuple(map(replaced, node.args)), node.value)
    return [replaced(root) for root in roots], list(parts)


def discrete_names(problem: Problem) -> list[str]:
    return [*(v.name for v in problem.discrete), OUTPUT, *(choice.name for choice in problem.choices)]


class Modes:
    """A mode gets an id when some branch may lead to it, and a tree when an image does."""

    def __init__(self, problem: Problem, setting: Sequence[Expr], limit: int) -> None:
        names = [v.name for v in problem.discrete]
        self.choices = int(np.prod([len(choice.values) for choice in problem.choices], dtype=object))
        branches = problem.action_count * self.choices
        if branches > _MAX_BRANCHES:
            raise ProblemError(
                f"a step has {branches:,} combinations of action and choices; the limit is {_MAX_BRANCHES:,}",
                problem.name,
                remedy="Use fewer choices, or a disturbance in place of one.",
            )
        self._name, self._limit = problem.name, min(limit, _MAX_TABLE // branches)
        rows = [(action, *row) for action in range(problem.action_count) for row in choice_rows(problem)]
        self._branches = np.array(rows, np.float64)
        self.fixed = all(update.reads <= set(discrete_names(problem)) for update in problem.next_discrete)
        """Whether the next mode follows from discrete values alone."""
        updates = problem.next_discrete if self.fixed else ()
        self._setting = BoxFunction([*setting, *updates], discrete_names(problem))
        self._setting_size = len(setting)
        self._end = BoxFunction([problem.end or FALSE], names)
        self._range = np.array([(v.lower, v.upper) for v in problem.discrete], np.float64).reshape(-1, 2).T

        self.table = RowTable(len(names))
        self.in_domain = np.empty(0, np.bool_)
        self.ends = np.empty(0, np.bool_)
        self.undefined = np.empty(0, np.bool_)
        self.tree = np.empty(0, np.int32)
        """By mode: its tree, or -1."""
        self.trees = 0
        self.of_tree = np.empty(0, np.int32)
        self._settings = RowTable(2 * len(setting))
        self.setting_bounds = [np.empty((0, len(setting)))] * 2
        """By setting: the lower values, and the upper ones."""
        # By tree and branch: the setting, the next mode if it is fixed, and the first branch alike in both.
        self.setting, self.target, self.first_alike = (np.empty((0, branches), np.int32) for _ in range(3))

    def values(self, trees: Ids) -> Boxes:
        """The discrete values of these trees."""
        return Boxes(self.table.rows, self.table.rows, self.of_tree[trees])

    def planted(self) -> Ints:
        """(trees, discrete variables): the mode of each tree."""
        return self.table.rows[self.of_tree[: self.trees]].astype(np.int64)

    def trees_of(self, rows: Floats) -> Ids:
        """The tree for each row of discrete values, or -1."""
        ids = self.table.find(rows)
        return np.where(ids >= 0, self.tree[ids], -1).astype(np.int32) if len(self.tree) else ids

    def add(self, rows: Floats) -> Ids:
        known = len(self.table)
        ids = self.table.add(rows)
        new, size = self.table.rows[known : len(self.table)], len(self.table)
        self.in_domain, self.ends = grown(self.in_domain, size, 0), grown(self.ends, size, 0)
        self.tree, self.undefined = grown(self.tree, size, -1), grown(self.undefined, size, 0)
        self.undefined[known:size] = np.isnan(new).any(axis=1)
        whole = (self._range[0] <= new) & (new <= self._range[1]) & (new == np.floor(new))
        end = self._end(Boxes.of(new))
        self.ends[known:size] = end.lower[:, 0] == 1
        # A mode in which `end` is undefined is no better than one outside the domain.
        self.in_domain[known:size] = whole.all(axis=1) & (end.lower[:, 0] == end.upper[:, 0])
        return ids

    def plant(self, ids: Ids) -> None:
        """Give these modes the next trees, in order."""
        first, stop = self.trees, self.trees + len(ids)
        if stop > self._limit:
            raise ProblemError(
                f"more than {self._limit:,} modes can be reached",
                self._name,
                remedy="Shorten the delay or the discrete ranges, or raise --max-modes.",
            )
        self.tree[ids], self.trees = np.arange(first, stop), stop
        self.of_tree = grown(self.of_tree, stop, -1)
        self.of_tree[first:stop] = ids
        self.setting, self.target = grown(self.setting, stop, -1), grown(self.target, stop, -1)
        self.first_alike = grown(self.first_alike, stop, -1)
        step = max(_ROWS_AT_ONCE // len(self._branches), 1)
        for start in range(first, stop, step):
            self._work_out(np.arange(start, min(start + step, stop), dtype=np.int32))

    def _work_out(self, trees: Ids) -> None:
        branches, size = len(self._branches), self._setting_size
        every = np.tile(np.arange(branches, dtype=np.int32), len(trees))
        lower, upper, _ = self._setting(
            self.values(np.repeat(trees, branches)), Boxes(self._branches, self._branches, every)
        )
        setting = self._settings.add(np.hstack([lower[:, :size], upper[:, :size]]))
        self.setting_bounds = [np.ascontiguousarray(half) for half in np.hsplit(self._settings.rows, 2)]
        target = np.full(len(every), -1, np.int32)
        if self.fixed:  # An update that is not exactly one number is undefined.
            target = self.add(np.where(lower[:, size:] == upper[:, size:], lower[:, size:], np.nan))
        pairs = (setting.astype(np.int64) << 32 | target.astype(np.uint32)).reshape(-1, branches)
        order = np.argsort(pairs, axis=1, kind="stable")
        opens = np.diff(np.take_along_axis(pairs, order, axis=1), axis=1, prepend=-1) != 0
        opener = np.maximum.accumulate(np.where(opens, np.arange(branches), 0), axis=1)
        alike = np.empty_like(order)
        np.put_along_axis(alike, order, np.take_along_axis(order, opener, axis=1), axis=1)
        self.setting[trees], self.target[trees] = setting.reshape(-1, branches), target.reshape(-1, branches)
        self.first_alike[trees] = alike
