"""The heart of a certificate: every next state of a labelled cell is covered."""

from collections.abc import Callable

import numpy as np

from reach.checker.arithmetic.intervals import Array
from reach.checker.arithmetic.scope import Scope, variables
from reach.checker.cells.cover import Cover
from reach.checker.cells.subdivision import Pieces, subdivide
from reach.checker.spread import chunks, in_pieces
from reach.checker.step.modes import alike, case_scope, choice_count, mode_values
from reach.checker.step.system import System
from reach.checker.work import OnCount, distinct
from reach.model.expr import FALSE, Expr

_CELLS_AT_ONCE = 1 << 20
_CHUNK = 1 << 14


class Closure:
    """Confirms steps from cells. `limits` holds, by node, the highest label allowed to a next state's cell.

    No step is taken from a state of which `done` holds. With `watched`, a flow must be safe between samples.
    """

    def __init__(self, cover: Cover, limits: Array, done: Expr, watched: bool) -> None:
        self.cover, self.limits, self.done, self.watched = cover, limits, done, watched
        self.system, self.tiling, self.problem = cover.system, cover.index.tiling, cover.system.problem
        self.modes = self.tiling.grid.modes.T.astype(float)
        self.controller = (
            self.system.controller if self.system.controller and self.system.controller.choose else None
        )
        self.chunk = _CHUNK // (8 if self.problem.flow else 1)
        if self.controller:
            read = [self.controller.select, *self.controller.inputs, *self.controller.costs]
            self.like = alike(Scope(mode_values(self.problem, self.modes)), read, self.modes.shape[1])

    def confirm(self, moving: Array, explain: Callable[[int, str], str], progress: OnCount) -> None:
        """Returns if every step from the cells marked in `moving` is covered."""
        cells = np.flatnonzero(moving)
        cells = cells[np.argsort(self.tiling.tree[cells], kind="stable")]
        actions = self._action_sets(moving)
        for start in range(0, len(cells), _CELLS_AT_ONCE):
            progress(start, len(cells))
            subdivide(
                self.system,
                self._failures(cells[start : start + _CELLS_AT_ONCE], actions),
                self._test,
                explain,
            )
        progress(len(cells), len(cells))

    def _action_sets(self, moving: Array) -> Array:
        """(outputs + 1, nodes), as `network.possible`. Halves inherit, so one output needs no more bounds."""
        tiling, child = self.tiling, self.tiling.grid.child
        actions = np.ones((self.problem.action_count + 1, len(child)), bool)
        if not self.controller:
            return actions[:1]
        wanted, errors = tiling.fold(moving, np.logical_or), self.system.input_errors
        for depth, parents in enumerate([tiling.grid.roots, *tiling.levels]):
            nodes = parents
            if depth:
                nodes = np.concatenate([child[parents], child[parents] + 1])
                actions[:, nodes] = np.tile(actions[:, parents], 2)
            nodes = nodes[wanted[nodes] & (actions[:, nodes].sum(axis=0) > 1)]
            margin = errors.repeat(len(nodes), 1)
            lo, hi = np.vstack([tiling.lo[:, nodes], -margin]), np.vstack([tiling.hi[:, nodes], margin])
            actions[:, nodes] &= self._possible(nodes, lo, hi)
        return actions

    def _possible(self, nodes: Array, lo: Array, hi: Array) -> Array:
        """Bounds the network once for each box, however many modes give it the same inputs."""
        examples, kind = self.like[0], self.like[1][self.tiling.tree[nodes]]
        first, place = distinct([kind, *lo, *hi], len(nodes))
        modes, lo, hi = self.modes[:, examples[kind[first]]], lo[:, first], hi[:, first]
        boxes = [(modes[:, at], lo[:, at], hi[:, at]) for at in chunks(len(first), 2048)]
        parts = in_pieces(System.possible, self.system, boxes)
        return np.hstack([np.zeros((self.problem.action_count + 1, 0), bool), *parts])[:, place]

    def _failures(self, cells: Array, actions: Array) -> Pieces:
        parts = [cells[at] for at in chunks(len(cells), max(self.chunk // choice_count(self.problem), 1))]
        return Pieces.join(in_pieces(Closure._failing, self, [(part, actions[:, part]) for part in parts]))

    def _failing(self, cells: Array, actions: Array) -> Pieces:
        pieces = self._branches(cells, actions)
        passed = [self._steps(pieces.take(at), 1) for at in chunks(len(pieces.owner), self.chunk)]
        return pieces.take(~np.hstack(passed))

    def _branches(self, cells: Array, actions: Array) -> Pieces:
        """A piece for each cell, possible output and choice. Choices with the same effect count once."""
        problem, choices = self.problem, choice_count(self.problem)
        output, row = np.nonzero(actions)
        tree = self.tiling.tree[cells[row]]
        first, place = distinct([tree, output], len(row))
        pair, choice = np.divmod(np.arange(len(first) * choices), choices)
        cases = case_scope(problem, self.modes[:, tree[first[pair]]], output[first[pair]], choice)
        ranges = [end for extra in self.system.extras for end in (extra.lower, extra.upper)]
        kept = np.full(len(pair), choices == 1)
        if choices > 1:
            flow = [*problem.flow.derivatives, problem.flow.avoid or FALSE] if problem.flow else []
            kept[
                alike(cases, [*problem.next, *flow, *problem.next_discrete, *ranges], len(pair), pair)[0]
            ] = True
        branch, choice = np.nonzero(kept.reshape(-1, choices)[place])
        owner, case = cells[row[branch]], place[branch] * choices + choice
        sides = [cases(extra.lower).hull(cases(extra.upper)).take(case) for extra in self.system.extras]
        lo = np.vstack([self.tiling.lo[:, owner], *(side.lo + np.zeros(len(case)) for side in sides)])
        hi = np.vstack([self.tiling.hi[:, owner], *(side.hi + np.zeros(len(case)) for side in sides)])
        return Pieces(owner, output[branch], choice, lo, hi)

    def _test(self, pieces: Pieces, effort: int) -> Array:
        """A piece passes if its step is covered, or if its output is nowhere the best."""
        parts = [(pieces.take(at), effort) for at in chunks(len(pieces.owner), self.chunk)]
        passed = np.hstack(in_pieces(Closure._steps, self, parts))
        if self.controller:
            rest, seen = pieces.take(~passed), len(self.problem.state) + len(self.system.input_errors)
            possible = self._possible(rest.owner, rest.lo[:seen], rest.hi[:seen])
            passed[~passed] = ~possible[rest.output, np.arange(len(rest.owner))]
        return passed

    def _steps(self, pieces: Pieces, effort: int) -> Array:
        rows, tree = len(pieces.owner), self.tiling.tree[pieces.owner]
        first, case = distinct([tree, pieces.output, pieces.choice], rows)
        cases = case_scope(
            self.problem, self.modes[:, tree[first]], pieces.output[first], pieces.choice[first]
        )
        values = dict(zip(self.system.axes, variables(pieces.lo, pieces.hi), strict=True))
        scope = Scope(values, cases, case, len(values))
        done = scope.holds(self.done)
        source, state, modes, defined, clear = self.system.image(scope, rows, effort)
        covered = defined & (clear | (not self.watched))
        covered &= self.cover.after_step(state, modes, self.limits[pieces.owner[source]])
        # One past the last output stands for scores that may be undefined.
        sound = (pieces.output < self.problem.action_count) & (pieces.lo <= pieces.hi).all(axis=0)
        return done | (sound & (np.bincount(source[~covered], minlength=rows) == 0))
