"""Sets that are split where a condition changes, so that each part has one value of it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from reach.checker.arithmetic.affine import Affine, subtract, symbols_in, where
from reach.checker.arithmetic.intervals import Array, Interval
from reach.checker.arithmetic.polynomials import Polynomials
from reach.checker.arithmetic.scope import COMPARISONS, Scope
from reach.checker.arithmetic.zonotopes import Zonotopes
from reach.model.expr import Expr, apply, var, walk

_MOST_SPLITS = 24
_ROWS_PER_ROW, _SPARE_ROWS = 8, 256


class Cases(Scope):
    """A scope in which some nodes are known to be within limits. Row i is a part of the row `source[i]`.

    `limits` has (2, rows) for each such node, and NaN where nothing is known.
    """

    def __init__(
        self,
        values: Mapping[str, Interval],
        source: Array,
        limits: Mapping[Expr, Array] | None = None,
        curves: Polynomials | None = None,
    ) -> None:
        super().__init__(values, symbols=max(symbols_in(*values.values()), curves.count if curves else 0))
        self.source, self.limits, self.curves = source, limits or {}, curves
        self.empty = np.zeros(len(source), bool)
        """The rows in which the limits cannot all hold. Their values mean nothing."""
        for node in self.limits:
            self.known[node] = self._limited(node, self(node))

    def compute(self, node: Expr) -> Interval:
        values = [self.known[arg] for arg in node.args] if self.curves else []
        curved = self.curves.operation(node.op, values) if self.curves and values else None
        return self._limited(node, super().compute(node) if curved is None else self.named(curved))

    def _limited(self, node: Expr, x: Interval) -> Interval:
        if node not in self.limits:
            return x
        lo, hi = self.limits[node]
        cut = Interval(np.where(lo > x.lo, lo, x.lo), np.where(hi < x.hi, hi, x.hi))
        self.empty |= cut.lo > cut.hi
        return Affine(cut, x.centre, x.terms, x.slack) if isinstance(x, Affine) else cut

    def variables(self) -> dict[str, Interval]:
        return {name: self(var(name)) for name in sorted(self.names)}

    def take(self, rows: Array) -> Cases:
        values = {name: x.take(rows) for name, x in self.variables().items()}
        limits = {node: ends[:, rows] for node, ends in self.limits.items()}
        return Cases(values, self.source[rows], limits, self.curves)

    def within(self, cuts: Zonotopes, rows: Array, limits: Mapping[Expr, Array] | None = None) -> Cases:
        """The parts of these rows in which some values are in their intervals, less those that are empty.

        `cuts` and `limits` have one row for each of `rows`.
        """
        values = {name: x.take(rows) for name, x in self.variables().items()}
        moving = [name for name, x in values.items() if isinstance(x, Affine)]
        whole = Zonotopes.together([cuts, Zonotopes.of([values[name] for name in moving], len(rows))], 0)
        whole = whole if self.curves else whole.restricted(len(cuts.body))
        values |= zip(moving, whole.pick(slice(len(cuts.body), None)).values(), strict=True)
        known = {node: ends[:, rows] for node, ends in self.limits.items()}
        for node, (lo, hi) in (limits or {}).items():
            low, high = known.get(node, (lo, hi))
            known[node] = np.array([np.fmax(lo, low), np.fmin(hi, high)])
        cases = Cases(values, self.source[rows], known, self.curves)
        empty = cases.empty | whole.empty()
        return cases.take(np.flatnonzero(~empty)) if empty.any() else cases

    def split(self, roots: Sequence[Expr]) -> Cases:
        """Parts that cover these sets, in each of which the roots do not jump; unless that takes too many."""
        most, cases = _ROWS_PER_ROW * len(self.source) + _SPARE_ROWS, self
        nodes = [x for x in walk(roots) if x.op in (*COMPARISONS, "floor")]
        for _ in range(_MOST_SPLITS if nodes else 0):
            if not 0 < len(cases.source) <= most or not (doubts := cases._doubts(roots, nodes)):
                break
            cases = cases._forked(doubts)
        return cases

    def _doubts(self, roots: Sequence[Expr], jumps: Sequence[Expr]) -> dict[Expr, Array]:
        """For each row, the first jump that is open and that a root depends on."""
        needed = {root: np.ones(len(self.source), bool) for root in roots}
        for node in reversed(walk(roots)):
            rows = needed[node] = needed[node] & (self(node).lo != self(node).hi)
            wanted = [rows] * len(node.args)
            if node.op == "if":
                test = self(node.args[0])
                wanted[1:] = rows & (test.lo == 1), rows & (test.hi == 0)
            for arg, part in zip(node.args, wanted, strict=True):
                needed[arg] = needed.get(arg, False) | part
        free, doubts = np.ones(len(self.source), bool), {}
        for node in jumps:
            if (rows := needed[node] & free & (self(node).lo < self(node).hi)).any():
                doubts[node], free = rows, free & ~rows
        return doubts

    def _forked(self, doubts: Mapping[Expr, Array]) -> Cases:
        """Each row in doubt takes the lower values of its jump, and a copy of it the upper ones."""
        count = len(self.source)
        rows = np.append(np.arange(count), np.flatnonzero(np.any(list(doubts.values()), axis=0)))
        upper = np.arange(len(rows)) >= count
        limits: dict[Expr, Array] = {}
        cut, ends = Interval(np.zeros(len(rows))), np.full((2, len(rows)), np.nan)

        def limit(node: Expr, lo: Array, hi: Array) -> None:
            limits[node] = np.where(here, np.broadcast_arrays(lo, hi, here)[:2], limits.get(node, np.nan))

        for node, doubtful in doubts.items():
            here, (x, *args) = doubtful[rows], (self(part).take(rows) for part in (node, *node.args))
            if node.op == "floor":
                lead, edge = args[0], np.floor(x.lo / 2 + x.hi / 2) + 1
                here = here & (np.abs(edge) < 2.0**50)
                least, most = np.where(upper, edge, np.nan), np.where(upper, np.nan, edge)
                limit(node, least, most - 1)
                limit(node.args[0], least, most)
            else:
                (a, b), (left, right) = args, node.args
                at_most, at_least = (
                    np.where(side, 0, np.nan) for side in (upper, upper == (node.op == "eq"))
                )
                lead, least, most = subtract(a, b), at_least, at_most
                limit(node, upper, upper)
                if node.op != "eq":
                    limit(apply("lt" if node.op == "le" else "le", right, left), ~upper, ~upper)
                limit(left, b.lo + at_least, b.hi + at_most)
                limit(right, a.lo + at_most, a.hi + at_least)
            cut, ends = where(here, lead, cut), np.where(here, [least, most], ends)
        limits = {node: known for node, known in limits.items() if node.op != "const"}
        return self.within(Zonotopes.of([cut], len(rows)).cut(ends[:1], ends[1:]), rows, limits)
