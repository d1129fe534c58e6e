"""One step from cells: their images, what may befall a run there, and the cells that cover the images."""

from __future__ import annotations

from enum import IntEnum
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from partition import Images, Partition
from partition.descent import cover
from partition.jit import lean_kernel
from reach.bounds.affine import Bounds, Boxes, BoxFunction
from reach.bounds.control import ControlBounds
from reach.bounds.images import images_of, wrap
from reach.engine.cases import CaseFunction
from reach.engine.modes import Modes, discrete_names, hoist
from reach.model import taylor
from reach.model.expr import FALSE, TRUE, Expr, apply, const, substitute, var, walk
from reach.model.problem import Problem, Variable
from reach.model.simulator import state_names

Floats = NDArray[np.float64]
Ids = NDArray[np.int32]
Flags = NDArray[np.uint8]

_PARTIAL = ("div", "pow", "log", "sqrt", "tan")


class Flag(IntEnum):
    """What may happen on the step from a cell; the last two describe the cell itself."""

    BAD = 1
    LEAVES = 2
    ENDS = 4
    UNDEFINED = 8
    ARRIVES = 16
    MEETS_GOAL = 32
    IN_GOAL = 64


FAILS = Flag.BAD | Flag.LEAVES | Flag.ENDS | Flag.UNDEFINED
_IN_GOAL, _MEETS_GOAL, _ENDS = map(np.uint8, (Flag.IN_GOAL, Flag.MEETS_GOAL, Flag.ENDS))


class Steps(NamedTuple):
    """The images of a batch of cells. All but `flags` have an entry for each image."""

    images: Images
    owner: Ids
    """The cell's place in the batch."""
    branch: Ids
    tree: Ids
    """The tree that the image lies in, or -1 if it needs no successors."""
    flags: Flags


class MissingModes(NamedTuple):
    """The step cannot be taken until these rows of discrete values have trees."""

    rows: Floats


def must_be_defined(problem: Problem) -> Expr:
    """0, or undefined wherever a controller's input or cost is."""
    wired = (*problem.controller.inputs, *problem.controller.costs) if problem.controller else ()
    risky = [e for e in wired if any(node.op in _PARTIAL for node in walk([e]))]
    return reduce(lambda total, e: apply("mul", total, e), risky, const(0))


def _goal_beyond(problem: Problem, variable: Variable, above: bool) -> BoxFunction:
    """The test of the goal on boxes past one end of a variable's range, the end itself left out."""
    edge, x = const(variable.upper if above else variable.lower), var(variable.name)
    inner, outer = (edge, x) if above else (x, edge)
    new = {apply("lt", inner, outer): TRUE, apply("le", outer, inner): FALSE}
    for node in walk([goal := problem.reach or FALSE]):
        new.setdefault(node, Expr(node.op, tuple(new[arg] for arg in node.args), node.value))
    return BoxFunction([new[goal]], state_names(problem), [v.name for v in problem.state])


class Stepper:
    """Its methods change nothing, so any number of threads may call them between changes to the modes."""

    def __init__(self, problem: Problem, partition: Partition, max_modes: int) -> None:
        self.problem, self.partition = problem, partition
        names = [v.name for v in problem.state]
        after, between = problem.next, FALSE
        if flow := problem.flow:
            period = taylor.enclose_period(flow, problem.state, flow.substeps)
            after, between = tuple(period.states[-1]), taylor.bad_on(flow, problem.state, period.paths)
        discrete = set(discrete_names(problem))
        updates = () if all(u.reads <= discrete for u in problem.next_discrete) else problem.next_discrete
        defined = must_be_defined(problem)
        mishap = between if defined is FALSE else apply("add", between, defined)
        drawn = {d.name: Expr("range", (d.lower, d.upper), d.name) for d in problem.disturbances}
        roots, setting = hoist(substitute([*after, mishap, *updates], drawn), discrete)
        self.modes = Modes(problem, setting, max_modes)
        inputs, varying = [*names, *(f"@{k}" for k in range(len(setting)))], names
        self._control = None
        if problem.controller and problem.controller.outputs:
            self._control = ControlBounds(problem)
            roots, inputs = self._control.close_loop(roots), inputs + self._control.columns
            varying = [*names, *problem.controller.outputs]
        self._step = CaseFunction(roots, inputs, varying, len(names), split=problem.flow is None)
        self._domain = partition.domain_lower.copy(), partition.domain_upper.copy()
        self._goal_beyond = [
            [_goal_beyond(problem, v, above) for above in (False, True)] for v in problem.state
        ]
        self.tests = BoxFunction(
            [problem.avoid or FALSE, problem.reach or FALSE], state_names(problem), names
        )
        """Whether boxes are in the bad set, and in the goal."""

    def successors(
        self, cells: Ids, actions: NDArray[np.uint64], skip: NDArray[np.bool_] | None
    ) -> tuple[Flags, NDArray[np.int64], Ids] | MissingModes:
        """Each cell's flags, and its successors as offsets into a list. Subtrees in `skip` are left out."""
        steps = self.steps(cells, actions)
        if isinstance(steps, MissingModes):
            return steps
        return steps.flags, *cover(self.partition, steps.images, steps.tree, steps.owner, len(cells), skip)

    def steps(self, cells: Ids, actions: NDArray[np.uint64]) -> Steps | MissingModes:
        """The images of cells under the actions whose bits are set."""
        partition, modes = self.partition, self.modes
        trees = partition.tree[cells]
        flags, stepping = self._standing(cells, trees)
        owner, branch, setting, target = self._branches(trees, np.where(stepping, actions, np.uint64(0)))
        if modes.fixed and len(missing := target[modes.in_domain[target] & (modes.tree[target] < 0)]):
            return MissingModes(modes.table.rows[np.unique(missing)])
        bounds, case = self._bound(cells[owner], trees[owner], setting)
        if len(case) > len(owner):
            owner, branch, target = owner[case], branch[case], target[case]
        images, source = images_of(bounds), np.arange(len(owner))
        # A discrete update that is undefined spoils the step even if the image is in the goal.
        mishap = bounds.upper[:, partition.dims]
        if self.problem.discrete:
            undefined = modes.undefined[target] if modes.fixed else np.isnan(bounds.upper).any(axis=1)
            mishap = np.where(undefined, np.nan, mishap)
        if not modes.fixed:
            source, rows = self._next_modes(bounds)
            images, target = images.take(source), modes.table.find(rows)
            known = (target >= 0) & (~modes.in_domain[target] | (modes.tree[target] >= 0))
            if not known.all():
                return MissingModes(rows[~known])
        for axis, variable in enumerate(self.problem.state):
            if variable.periodic:
                images, copied = wrap(images, axis, variable.lower, variable.upper)
                source, target = source[copied], target[copied]
        owner, mishap = owner[source], mishap[source]
        return Steps(images, owner, branch[source], self._judge(images, owner, target, mishap, flags), flags)

    def _standing(self, cells: Ids, trees: Ids) -> tuple[Flags, NDArray[np.bool_]]:
        """The flags that describe the cells themselves, and whether runs go on from them."""
        ends = self.modes.ends[self.modes.of_tree[trees]]
        if self.problem.reach is None:
            return np.zeros(len(cells), np.uint8), ~ends
        tests = self.tests(Boxes(self.partition.lower, self.partition.upper, cells), self.modes.values(trees))
        inside, meets = tests.lower[:, 1] == 1, tests.upper[:, 1] != 0
        return inside * _IN_GOAL | meets * _MEETS_GOAL | (ends & ~inside) * _ENDS, ~(ends | inside)

    def _branches(self, trees: Ids, actions: NDArray[np.uint64]) -> Ids:
        modes = self.modes
        out = np.empty((4, int(np.bitwise_count(actions).sum()) * modes.choices), np.int32)
        seen = np.full(modes.setting.shape[1], -1, np.int32)
        count = _list_branches(
            trees, actions, modes.choices, modes.setting, modes.target, modes.first_alike, seen, out
        )
        return out[:, :count]

    def _bound(self, cells: Ids, trees: Ids, setting: Ids) -> tuple[Bounds, NDArray[np.intp]]:
        boxes = Boxes(self.partition.lower, self.partition.upper, cells)
        lower, upper = self.modes.setting_bounds
        if self._control is None:
            return self._step(boxes, Boxes(lower, upper, setting))
        low, high = self._control.outputs(boxes, self.modes.values(trees))
        return self._step(
            boxes, Boxes.of(np.hstack([lower[setting], low]), np.hstack([upper[setting], high]))
        )

    def _next_modes(self, bounds: Bounds) -> tuple[NDArray[np.intp], Floats]:
        """Every row of whole numbers that the bounds on the discrete updates allow, and the image of each."""
        first = self.partition.dims + 1
        source, rows = np.arange(len(bounds.lower)), np.empty((len(bounds.lower), 0))
        for k, variable in enumerate(self.problem.discrete, first):
            lower, upper = bounds.lower[source, k], bounds.upper[source, k]
            exact = lower == upper
            low = np.where(exact, lower, np.fmax(np.ceil(lower), variable.lower))
            whole = np.where(exact, 1, np.fmin(np.floor(upper), variable.upper) - low + 1).clip(0)
            # One more row, with NaN, stands for any value that the variable cannot take.
            stray = ~exact & ~((variable.lower <= lower) & (upper <= variable.upper) & (whole > 0))
            counts = whole.astype(np.intp) + stray
            pick = np.repeat(np.arange(len(source)), counts)
            offset = np.arange(len(pick)) - np.repeat(np.cumsum(counts) - counts, counts)
            values = np.where(offset < whole[pick], low[pick] + offset, np.nan)
            source, rows = source[pick], np.column_stack([rows[pick], values])
        return source, rows

    def _judge(self, images: Images, owner: Ids, target: Ids, mishap: Floats, flags: Flags) -> Ids:
        """Add each image's flags to its owner's, and return the images' trees."""
        modes, domain = self.modes, self._domain
        values = Boxes(modes.table.rows, modes.table.rows, target)
        tests = self.tests(Boxes.of(images.lower, images.upper), values)
        trees, pokes = np.empty(len(owner), np.int32), np.empty(len(owner), np.bool_)
        ends = modes.ends if self.problem.reach is not None else np.zeros_like(modes.ends)
        _judge(*images[:2], *domain, *tests[:2], mishap, target, modes.tree, ends, owner, flags, trees, pokes)
        if pokes.any():
            poking = np.flatnonzero(pokes)
            leaves = self._leaves(images.lower[poking], images.upper[poking], target[poking])
            flags[owner[poking[leaves]]] |= np.uint8(Flag.LEAVES)
        return trees

    def _leaves(self, lower: Floats, upper: Floats, target: Ids) -> NDArray[np.bool_]:
        """Whether some part of each box may be outside both the domain and the goal."""
        leaves, rows = np.zeros(len(lower), np.bool_), self.modes.table.rows
        for axis, variable in enumerate(self.problem.state):
            for above, edge in ((False, variable.lower), (True, variable.upper)):
                past = np.flatnonzero(upper[:, axis] > edge if above else lower[:, axis] < edge)
                low, high = lower[past], upper[past]
                near = (low if above else high)[:, axis]
                near[:] = np.maximum(near, edge) if above else np.minimum(near, edge)
                goal = self._goal_beyond[axis][above](
                    Boxes.of(low, high), Boxes(rows, rows, target[past])
                ).lower[:, 0]
                leaves[past[goal != 1]] = True
        return leaves


@lean_kernel
def _list_branches(
    trees: Ids,
    actions: NDArray[np.uint64],
    choices: int,
    setting: Ids,
    target: Ids,
    first_alike: Ids,
    seen: Ids,
    out: Ids,
) -> int:
    """Fill out (4, room) with the owner, branch, setting and next mode of each cell's distinct branches."""
    count = 0
    for owner in range(len(trees)):
        tree, rest, action = trees[owner], actions[owner], 0
        while rest:
            for branch in range(action * choices, (action + 1) * choices if rest & np.uint64(1) else 0):
                if seen[first_alike[tree, branch]] != owner:
                    seen[first_alike[tree, branch]] = owner
                    out[0, count], out[1, count] = owner, branch
                    out[2, count], out[3, count] = setting[tree, branch], target[tree, branch]
                    count += 1
            rest, action = rest >> np.uint64(1), action + 1
    return count


@lean_kernel
def _judge(
    lower: Floats,
    upper: Floats,
    domain_lower: Floats,
    domain_upper: Floats,
    surely: Floats,
    maybe: Floats,
    mishap: Floats,
    target: Ids,
    tree_of_mode: Ids,
    ends: NDArray[np.bool_],
    owner: Ids,
    flags: Flags,
    trees: Ids,
    pokes: NDArray[np.bool_],
) -> None:
    """`surely` and `maybe` (images, 2) bound the tests of the bad set and the goal. Every test here is
    written so that NaN sets a flag."""
    for n in range(len(lower)):
        defined, inside = mishap[n] >= 0 and maybe[n, 0] >= 0 and maybe[n, 1] >= 0, True
        for i in range(lower.shape[1]):
            defined &= lower[n, i] <= upper[n, i]
            inside &= (domain_lower[i] <= lower[n, i]) & (upper[n, i] <= domain_upper[i])
        going, tree = defined and surely[n, 1] != 1, tree_of_mode[target[n]]
        flag = (not defined) * Flag.UNDEFINED.value | (maybe[n, 1] != 0) * Flag.ARRIVES.value
        flag |= (mishap[n] > 0 or maybe[n, 0] > 0) * Flag.BAD.value
        flag |= (going and tree < 0) * Flag.LEAVES.value | (going and ends[target[n]]) * Flag.ENDS.value
        flags[owner[n]] |= flag
        trees[n], pokes[n] = (tree if going else -1), going and not inside
