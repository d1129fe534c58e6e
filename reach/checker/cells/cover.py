"""Whether sets of states lie where a certificate says that they do."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, product

import numpy as np

from reach.checker.arithmetic.affine import FLOOR, Affine, combine, form, symbols_in
from reach.checker.arithmetic.intervals import ONE, UNIT, ZERO, Array, Interval
from reach.checker.cells.tiling import LabelIndex
from reach.checker.step.modes import in_range
from reach.checker.step.periodic import wrapped_copies
from reach.checker.step.system import System
from reach.model.expr import FALSE, Expr, apply, const, var

_STRIPS = 4


@dataclass(frozen=True)
class Cover:
    """A state is covered if `needed` holds of it, and it is either in a cell whose label is within a limit
    or excused from that: by `inside` if it is in the domain, and by `outside` if it is not."""

    system: System
    index: LabelIndex
    needed: Expr
    inside: Expr
    outside: Expr

    def after_step(self, state: Sequence[Interval], modes: Array, limit: Array) -> Array:
        """The same as `covers`, once periodic variables are wrapped."""
        covered = np.ones(len(limit), bool)
        for rows, copy in wrapped_copies(self.system.problem, state, len(limit)):
            covered[rows] &= self.covers(copy, modes[:, rows], limit[rows])
        return covered

    def covers(self, state: Sequence[Interval], modes: Array, limit: Array) -> Array:
        """For each row, whether every state within these bounds is certainly covered."""
        tiling = self.index.tiling
        lo = np.array([np.broadcast_to(x.lo, len(limit)) for x in state])
        hi = np.array([np.broadcast_to(x.hi, len(limit)) for x in state])
        scope, tree = self.system.scope(state, modes), tiling.find(modes)
        sound = (lo <= hi).all(axis=0) & ~np.isnan(modes).any(axis=0) & scope.holds(self.needed)
        covered = sound & self._excused_outside(lo, hi, modes)
        lo, hi = np.maximum(lo, tiling.floor), np.minimum(hi, tiling.ceiling)
        placed = (
            sound & (lo <= hi).all(axis=0) & in_range(self.system.problem, modes) & ~scope.holds(self.inside)
        )
        covered &= ~placed | (tree >= 0)
        asked = np.flatnonzero(placed & covered)
        pair, node = self.index.above(limit[asked], tree[asked], lo[:, asked], hi[:, asked])
        row = asked[pair]
        low, high = np.maximum(lo[:, row], tiling.lo[:, node]), np.minimum(hi[:, row], tiling.hi[:, node])
        # A cell that only touches a box is not needed to cover it, unless the box is flat.
        kept = ((low < high) | (lo == hi)[:, row]).all(axis=0)
        kept[kept] = ~_apart(state, row[kept], low[:, kept], high[:, kept])
        kept[kept] = ~self._holds(self.inside, low[:, kept], high[:, kept], modes[:, row[kept]], {})
        return covered & self._clear_on_one_side(lo, hi, row[kept], node[kept])

    def _excused_outside(self, lo: Array, hi: Array, modes: Array) -> Array:
        """The rows whose every part outside the domain is excused."""
        excused, strange = np.ones(lo.shape[1], bool), ~in_range(self.system.problem, modes)
        excused[strange] = self._holds(self.outside, lo[:, strange], hi[:, strange], modes[:, strange], {})
        for axis, v in enumerate(self.system.problem.state):
            below = (lo[axis] < v.lower, -np.inf, v.lower, var(v.name), const(v.lower))
            above = (hi[axis] > v.upper, v.upper, np.inf, const(v.upper), var(v.name))
            for rows, least, most, smaller, larger in (below, above):
                low, high = lo[:, rows], hi[:, rows]
                low[axis], high[axis] = np.maximum(low[axis], least), np.minimum(high[axis], most)
                # The box is closed, but the part that it stands for leaves out the domain's face.
                facts = {apply("lt", smaller, larger): ONE, apply("le", larger, smaller): ZERO}
                excused[rows] &= self._holds(self.outside, low, high, modes[:, rows], facts)
        return excused

    def _holds(self, excuse: Expr, lo: Array, hi: Array, modes: Array, facts: dict[Expr, Interval]) -> Array:
        nowhere = np.zeros(lo.shape[1], bool)
        if excuse is FALSE or not len(nowhere):
            return nowhere
        scope = self.system.scope(list(map(Interval, lo, hi)), modes)
        scope.known |= facts
        return nowhere | scope.holds(excuse)

    def _clear_on_one_side(self, lo: Array, hi: Array, row: Array, node: Array) -> Array:
        """The rows that no node offends. A flat box on a face needs the cells of one side only."""
        tiling = self.index.tiling
        flat, at = (lo == hi)[:, row], lo[:, row]
        # Whether the node is on the upper and on the lower side. The domain's own faces have only one.
        upper = ~flat | (at < tiling.hi[:, node]) | (at == tiling.ceiling)
        lower = ~flat | (at > tiling.lo[:, node]) | (at == tiling.floor)
        clear = np.zeros(lo.shape[1], bool)
        for sides in product(
            *([a] if np.array_equal(a, b) else [a, b] for a, b in zip(upper, lower, strict=True))
        ):
            clear |= np.bincount(row[np.all(sides, axis=0)], minlength=len(clear)) == 0
        return clear


def _apart(state: Sequence[Interval], row: Array, lo: Array, hi: Array) -> Array:
    """Whether each box misses its row's zonotope, as seen across the zonotope's longest slanted edges."""
    apart = np.zeros(len(row), bool)
    if not len(row):
        return apart
    rows, place = np.unique(row, return_inverse=True)
    moving = {axis: x.take(rows) for axis, x in enumerate(state) if isinstance(x, Affine)}
    for (i, x), (j, y) in combinations(moving.items(), 2):
        gx, gy = (form(value, symbols_in(x, y), rows.shape)[1] for value in (x, y))
        for edge in np.argsort(-np.abs(gx * gy), axis=0)[:_STRIPS]:
            a, b = gy[edge, np.arange(len(rows))], -gx[edge, np.arange(len(rows))]
            strip = combine(None, (a, x), (b, y))
            across = a[place] * np.array([lo[i], hi[i]]), b[place] * np.array([lo[j], hi[j]])
            doubt = sum(np.abs(part).max(axis=0) for part in across) * 4 * UNIT + FLOOR
            apart |= sum(part.min(axis=0) for part in across) - doubt > strip.hi[place]
            apart |= sum(part.max(axis=0) for part in across) + doubt < strip.lo[place]
    return apart
