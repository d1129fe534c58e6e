"""One step from cells: their images, what may befall a run there, and the cells that cover the images."""

from enum import IntEnum
from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy import uint64 as u64
from numpy.typing import NDArray

from partition import Images, Partition
from partition.arrays import Bools, Floats, Ids, Ints
from partition.blocks import Int
from partition.descent import cover_unchecked
from partition.jit import kernel, lean_kernel, routine
from partition.vectors import WIDTH, bits, count_bits, load, lowest_bit, store
from reach.bounds.affine import Bounds, Boxes, BoxFunction
from reach.bounds.control import ControlBounds
from reach.bounds.images import wrap
from reach.engine.step.cases import CaseFunction
from reach.engine.step.modes import Modes, discrete_names, hoist
from reach.model import taylor
from reach.model.expr import FALSE, TRUE, Expr, apply, const, substitute, var, walk
from reach.model.functions import PARTIAL
from reach.model.problem import Problem, Variable
from reach.model.simulator import state_names

Flags = NDArray[np.uint8]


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

# The rows of a table of branches, which has a column for each image.
_OWNER, _BRANCH, _CELL, _SETTING, _TARGET = range(5)
_INSIDE, _POKING, _NOWHERE = range(3)
_NO_TESTS = (np.empty((0, 2)),) * 2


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
    risky = [e for e in wired if any(node.op in PARTIAL for node in walk([e]))]
    return reduce(lambda total, e: apply("mul", total, e), risky, const(0))


def where_function(problem: Problem) -> BoxFunction:
    """Whether boxes of the initial box, each in a mode, hold starts."""
    return BoxFunction([problem.where or TRUE], state_names(problem), [v.name for v in problem.state])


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
        drawn = {  # A disturbance that is switched off is a plain value, which `hoist` can then fold away.
            d.name: d.lower if d.lower is d.upper else Expr("range", (d.lower, d.upper), d.name)
            for d in problem.disturbances
        }
        roots, setting = hoist(substitute([*after, mishap, *updates], drawn), discrete)
        self.modes = Modes(problem, setting, max_modes)
        inputs, varying = [*names, *(f"@{k}" for k in range(len(setting)))], names
        self._control = None
        if problem.controller and problem.controller.outputs:
            self._control = ControlBounds(problem)
            roots, inputs = self._control.close_loop(roots), inputs + self._control.columns
            varying = [*names, *problem.controller.outputs]
        self._step = CaseFunction(roots, inputs, varying, len(names), split=problem.flow is None)
        self._domain = np.tile(partition.domain_lower, WIDTH), np.tile(partition.domain_upper, WIDTH)
        self._goal_beyond = [
            [_goal_beyond(problem, v, above) for above in (False, True)] for v in problem.state
        ]
        self.tests = BoxFunction(
            [problem.avoid or FALSE, problem.reach or FALSE], state_names(problem), names
        )
        """Whether boxes are in the bad set, and in the goal."""

    def successors(
        self, cells: Ids, actions: NDArray[np.uint64], skip: Bools | None
    ) -> tuple[Flags, Ints, Ids] | MissingModes:
        """Each cell's flags, and its successors as offsets into a list. Subtrees in `skip` are left out."""
        steps = self.steps(cells, actions)
        if isinstance(steps, MissingModes):
            return steps
        rows = cover_unchecked(self.partition, steps.images, steps.tree, steps.owner, len(cells), skip)
        return steps.flags, *rows

    def steps(self, cells: Ids, actions: NDArray[np.uint64]) -> Steps | MissingModes:
        """The images of cells under the actions whose bits are set."""
        partition, cells = self.partition, np.ascontiguousarray(cells, np.int32)
        trees = partition.tree.take(cells)
        return self.steps_from(Boxes(partition.lower, partition.upper, cells), trees, actions)

    def steps_from(
        self, boxes: Boxes, trees: Ids, actions: NDArray[np.uint64], strips: bool = True
    ) -> Steps | MissingModes:
        """`steps` for any boxes, each in the mode of a tree. Without `strips`, the images are plain boxes."""
        modes, trees = self.modes, np.ascontiguousarray(trees, np.int32)
        flags, branches, planted = self._branches(boxes, trees, actions)
        if not planted:
            target = branches[_TARGET]
            missing = target[modes.in_domain[target] & (modes.tree[target] < 0)]
            return MissingModes(modes.table.rows[np.unique(missing)])
        images, others, case = self._bound(boxes, trees, branches, strips)
        if len(case) > branches.shape[1]:
            branches = branches.take(case, axis=1)
        mishap = others.upper[:, 0]
        if not modes.fixed:
            # A discrete update that is undefined spoils the step even if the image is in the goal.
            mishap = np.where(np.isnan(others.upper).any(axis=1), np.nan, mishap)
            source, rows = self._next_modes(others)
            images, branches, mishap = images.take(source), branches.take(source, axis=1), mishap[source]
            branches[_TARGET] = target = modes.table.find(rows)
            known = (target >= 0) & (~modes.in_domain[target] | (modes.tree[target] >= 0))
            if not known.all():
                return MissingModes(rows[~known])
        for axis, variable in enumerate(self.problem.state):
            if variable.periodic:
                images, source = wrap(images, axis, variable.lower, variable.upper)
                branches, mishap = branches.take(source, axis=1), mishap.take(source)
        trees = self._judge(images, branches[_OWNER], branches[_TARGET], mishap, flags)
        return Steps(images, branches[_OWNER], branches[_BRANCH], trees, flags)

    def _branches(self, boxes: Boxes, trees: Ids, actions: NDArray[np.uint64]) -> tuple[Flags, Ids, bool]:
        """The flags that describe the boxes themselves, their branches, and whether those have trees."""
        modes, actions = self.modes, np.ascontiguousarray(actions, np.uint64)
        if not boxes.rows.shape == trees.shape == actions.shape:
            raise ValueError(f"each of the {len(boxes.rows)} boxes needs a tree and a set of actions")
        surely, maybe = (
            _NO_TESTS if self.problem.reach is None else self.tests(boxes, modes.values(trees))[:2]
        )
        by_branch = (modes.choices, modes.setting, modes.target, modes.first_alike)
        by_mode = (modes.of_tree, modes.ends, modes.in_domain, modes.tree)
        flags, branches, count, planted = _list_branches(
            boxes.rows, trees, actions, surely, maybe, *by_branch, *by_mode
        )
        return flags, branches[:, :count], planted

    def _bound(
        self, boxes: Boxes, trees: Ids, branches: Ids, strips: bool
    ) -> tuple[Images, Bounds, NDArray[np.intp]]:
        boxes, setting = Boxes(boxes.lower, boxes.upper, branches[_CELL]), branches[_SETTING]
        lower, upper = self.modes.setting_bounds
        given = Boxes(lower, upper, setting)
        if self._control is not None:
            low, high = self._control.outputs(boxes, self.modes.values(trees[branches[_OWNER]]))
            given = Boxes.of(np.hstack([lower[setting], low]), np.hstack([upper[setting], high]))
        return self._step.images(boxes, given, strips)

    def _next_modes(self, bounds: Bounds) -> tuple[NDArray[np.intp], Floats]:
        """Every row of whole numbers that the bounds on the discrete updates allow, and the image of each."""
        source, rows = np.arange(len(bounds.lower)), np.empty((len(bounds.lower), 0))
        for k, variable in enumerate(self.problem.discrete, 1):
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
        modes, corners = self.modes, (images.lower, images.upper)
        surely, maybe, _ = self.tests(Boxes.of(*corners), Boxes(modes.table.rows, modes.table.rows, target))
        trees, poking = np.empty(len(owner), np.int32), np.empty(len(owner), np.intp)
        # If the next mode is not fixed, a NaN in it only stands for a value out of range.
        undefined = modes.undefined if modes.fixed else np.zeros_like(modes.undefined)
        count = _judge(
            *corners, *self._domain, surely, maybe, np.ascontiguousarray(mishap), target,
            modes.tree, modes.ends, undefined, self.problem.reach is not None,
            owner, flags, trees, poking,
        )  # fmt: skip
        if count:
            poking = poking[:count]
            leaves = self._leaves(images.lower[poking], images.upper[poking], target[poking])
            flags[owner[poking[leaves]]] |= np.uint8(Flag.LEAVES)
        return trees

    def _leaves(self, lower: Floats, upper: Floats, target: Ids) -> Bools:
        """Whether some part of each box may be outside both the domain and the goal."""
        leaves, rows = np.zeros(len(lower), np.bool_), self.modes.table.rows
        for axis, variable in enumerate(self.problem.state):
            for above, edge in ((False, variable.lower), (True, variable.upper)):
                past = np.flatnonzero(upper[:, axis] > edge if above else lower[:, axis] < edge)
                if not len(past):
                    continue
                low, high = lower[past], upper[past]
                near = (low if above else high)[:, axis]
                near[:] = np.maximum(near, edge) if above else np.minimum(near, edge)
                goal = self._goal_beyond[axis][above](
                    Boxes.of(low, high), Boxes(rows, rows, target[past])
                ).lower[:, 0]
                leaves[past[goal != 1]] = True
        return leaves


@kernel
def _list_branches(
    cells: Ids, trees: Ids, actions: NDArray[np.uint64], surely: Floats, maybe: Floats,
    choices: int, setting: Ids, target: Ids, first_alike: Ids,
    mode_of_tree: Ids, ends: Bools, in_domain: Bools, tree_of_mode: Ids,
) -> tuple[Flags, Ids, Int, bool]:  # fmt: skip
    """The cells' own flags, a table of their distinct branches, its length, and whether each has a tree.

    `surely` and `maybe` bound the cells' tests, as in `_judge`. They are empty if there is no goal.
    """
    room: Int = 0
    for owner in range(len(cells)):
        room += np.int64(count_bits(actions[owner])) * choices
    flags, out = np.empty(len(cells), np.uint8), np.empty((5, room), np.int32)
    seen, count, planted = np.empty(setting.shape[1], np.int64), u64(0), True
    seen[:] = -1
    for owner in range(len(cells)):
        tree = u64(trees[owner])
        over, flag = ends[u64(mode_of_tree[tree])], 0
        if len(surely):
            inside = surely[owner, 1] == 1
            flag = inside * Flag.IN_GOAL.value | (maybe[owner, 1] != 0) * Flag.MEETS_GOAL.value
            flag |= (over and not inside) * Flag.ENDS.value
            over |= inside
        flags[owner], rest = flag, u64(0) if over else actions[owner]
        if choices == 1 and count_bits(rest) == 1:  # Most cells: one branch, which can repeat no other.
            branch = lowest_bit(rest)
            out[_OWNER, count], out[_BRANCH, count], out[_CELL, count] = owner, branch, cells[owner]
            mode = target[tree, branch]
            out[_SETTING, count], out[_TARGET, count] = setting[tree, branch], mode
            planted &= mode < 0 or tree_of_mode[u64(mode)] >= 0 or not in_domain[u64(mode)]
            count += u64(1)
            continue
        while rest:
            first = lowest_bit(rest) * u64(choices)
            for branch in range(first, first + u64(choices)):
                alike, mode = u64(first_alike[tree, branch]), target[tree, branch]
                if seen[alike] != owner:
                    seen[alike] = owner
                    out[_OWNER, count], out[_BRANCH, count], out[_CELL, count] = owner, branch, cells[owner]
                    out[_SETTING, count], out[_TARGET, count] = setting[tree, branch], mode
                    planted &= mode < 0 or tree_of_mode[u64(mode)] >= 0 or not in_domain[u64(mode)]
                    count += u64(1)
            rest &= rest - u64(1)
    return flags, out, np.int64(count), planted


@lean_kernel
def _judge(
    lower: Floats, upper: Floats, domain_lower: Floats, domain_upper: Floats,
    surely: Floats, maybe: Floats, mishap: Floats, target: Ids,
    tree_of_mode: Ids, ends: Bools, undefined: Bools, has_goal: bool,
    owner: Ids, flags: Flags, trees: Ids, poking: NDArray[np.intp],
) -> int:  # fmt: skip
    """List the images that poke out of the domain, perhaps into the goal, and return how many there are.

    `surely` and `maybe` (images, 2) bound the tests of the bad set and the goal. Every test here is
    written so that NaN sets a flag.
    """
    _place(lower, upper, domain_lower, domain_upper, trees)
    count = 0
    for n in range(u64(len(lower))):
        mode, place = u64(target[n]), trees[n]
        tree, flag, going = tree_of_mode[mode], 0, True
        if place != _INSIDE or undefined[mode] or mishap[n] != 0 or maybe[n, 0] != 0 or maybe[n, 1] != 0:
            happens = np.nan if undefined[mode] else mishap[n]
            defined = place != _NOWHERE and happens >= 0 and maybe[n, 0] >= 0 and maybe[n, 1] >= 0
            going = defined and surely[n, 1] != 1
            flag = (not defined) * Flag.UNDEFINED.value | (maybe[n, 1] != 0) * Flag.ARRIVES.value
            flag |= (happens > 0 or maybe[n, 0] > 0) * Flag.BAD.value
            if going and place == _POKING and has_goal:
                poking[count], count = n, count + 1
            flag |= (going and place == _POKING and not has_goal) * Flag.LEAVES.value
        if going and tree < 0:
            flag |= Flag.LEAVES.value
        if going and has_goal and ends[mode]:
            flag |= Flag.ENDS.value
        if flag:
            flags[owner[n]] |= flag
        trees[n] = tree if going else -1
    return count


@routine
def _place(lower: Floats, upper: Floats, bottom: Floats, top: Floats, places: Ids) -> None:
    """Where each box lies. `bottom` and `top` repeat the domain's corners WIDTH times."""
    dims, start = lower.shape[1], 0
    while start < len(lower):
        inside = start + WIDTH <= len(lower)
        for k in range(0, dims * WIDTH if inside else 0, WIDTH):
            low, high = load(lower, start * dims + k), load(upper, start * dims + k)
            if bits(~((load(bottom, k) <= low) & (low <= high) & (high <= load(top, k)))):
                inside = False
                break
        if inside:
            store(places, start, _INSIDE)
        for n in range(start, start if inside else min(start + WIDTH, len(lower))):
            places[n] = _INSIDE
            for i in range(dims):
                if not lower[n, i] <= upper[n, i]:
                    places[n] = _NOWHERE
                    break
                if lower[n, i] < bottom[i] or upper[n, i] > top[i]:
                    places[n] = _POKING
        start += WIDTH
