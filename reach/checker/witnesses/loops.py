"""A loop: an exact trajectory that returns to one of its own states exists inside the witness's enclosure.

Every step is an equation, and every entry of the enclosure that has width is an unknown. With the unknowns
scaled to symbols e in [-1, 1], the equations are F(e) = A e + b + r(e) = 0, where r is continuous and
|r| <= s. If e - C F(e) maps a cube into itself, Brouwer's theorem gives it a fixed point, and that is a
solution when the matrix C is regular.

A finite witness with an enclosure is confirmed in the same way, with no equation for its last step.
"""

import numpy as np

from reach.checker.arithmetic import network
from reach.checker.arithmetic.affine import FLOOR, form, symbols_in
from reach.checker.arithmetic.intervals import UNIT, Array, Interval
from reach.checker.arithmetic.scope import COMPARISONS, Scope, variables
from reach.checker.step.modes import exact_modes, in_range
from reach.checker.step.periodic import turned
from reach.checker.step.system import System, negation
from reach.checker.witnesses.trajectory import CLOSENESS, near, scale_of
from reach.checker.work import RejectedError, require
from reach.model.expr import TRUE, walk
from reach.model.problem import ELAPSED, OUTPUT
from reach.runs.run import Witness

_MOST_UNKNOWNS = 5000


def confirm_enclosed(system: System, witness: Witness) -> None:
    problem, steps, start = system.problem, witness.steps, witness.loop_start
    if finite := witness.kind == "finite":
        late = start is None and witness.outcome == "horizon" and 0 < steps == problem.within
        require(
            late and problem.reach is not None, "a finite witness with an enclosure must miss the horizon"
        )
    else:
        require(start is not None and 0 <= start < steps, "the loop does not return to an earlier state")
    require(not witness.signals, "the disturbances on a loop must be held for each period")
    rates = problem.flow.derivatives if problem.flow else ()
    require([ELAPSED not in rate.reads for rate in rates], "a flow that reads the time has no loop")
    lo, hi = _boxes(system, witness)
    after = np.array([*range(1, steps), *[start] * (not finite)], int)
    modes = np.array([[state[v.name] for state in witness.states] for v in problem.discrete], float)
    modes = modes.reshape(len(problem.discrete), steps + 1)
    scope = system.scope(variables(lo, hi), modes[:, :-1], symbols=len(lo), continuous=True)
    scope.bind(OUTPUT, Interval(witness.outputs))
    for item in problem.choices:
        scope.bind(item.name, Interval([row[item.name] for row in witness.disturbances]))
    require(system.bind_outputs(scope, steps), "the controller may be undefined on the loop")
    _confirm_rows(system, witness, scope, lo, hi, after)
    following = exact_modes([scope(value) for value in problem.next_discrete], steps)
    as_listed = (following == modes[:, 1:]).all() and (following[:, : len(after)] == modes[:, after]).all()
    require(as_listed and in_range(problem, modes).all(), "the loop's modes do not follow one another")
    for effort in (1, 4, 16) if problem.flow else (1,):
        images = system.advance(scope, steps, effort)[0]
        for axis, v in enumerate(problem.state):
            if v.periodic:
                listed = [state[v.name] for state in witness.states[1:]]
                targets = np.append(lo[axis, after], listed[len(after) :])
                turns = np.round((images[axis].lo - targets) / (v.upper - v.lower))
                images[axis] = turned(v, images[axis], turns)
        if _has_solution(images, lo, hi, after):
            return _confirm_last(system, witness, images, modes[:, -1:]) if finite else None
    raise RejectedError("the existence test finds no exact loop in the witness's enclosure")


def _confirm_last(system: System, witness: Witness, images: list[Interval], mode: Array) -> None:
    """The state after the last step is as listed, needs no wrapping, and is short of the goal."""
    lo, hi = np.array(
        [[np.broadcast_to(end, witness.steps)[-1:] for end in (x.lo, x.hi)] for x in images]
    ).swapaxes(0, 1)
    for v, low, high in zip(system.problem.state, lo[:, 0], hi[:, 0], strict=True):
        listed = witness.states[-1][v.name]
        require(bool(near(listed, high, low, scale_of(v, listed))), f"at the end, {v.name} is not as listed")
        require(not v.periodic or v.lower <= low <= high < v.upper, f"at the end, {v.name} may wrap")
    last = system.scope(variables(lo, hi), mode, symbols=len(lo))
    require(last.holds(negation(system.goal)), "the last state may be in the goal")


def _boxes(system: System, witness: Witness) -> tuple[Array, Array]:
    """The enclosure as two arrays (state and disturbances, steps)."""
    boxes, problem = witness.enclosure, system.problem
    if boxes is None:
        raise RejectedError("the loop has no enclosure")
    parts = (boxes.state_lower, boxes.disturbance_lower, boxes.state_upper, boxes.disturbance_upper)
    for rows, width in zip(parts, [len(problem.state), len(problem.disturbances)] * 2, strict=True):
        require([len(row) for row in rows] == [width] * witness.steps, "the enclosure does not fit the loop")
    lo, hi = np.split(np.hstack([np.array(rows, float) for rows in parts]).T, 2)
    require((lo <= hi) & np.isfinite(hi - lo), "the enclosure has a range that is reversed or not finite")
    return lo, hi


def _confirm_rows(system: System, witness: Witness, scope: Scope, lo: Array, hi: Array, after: Array) -> None:
    """Every trajectory inside the enclosure is allowed, is the one listed, and is short of the goal."""
    problem, steps = system.problem, witness.steps
    for axis, v in enumerate(problem.state):
        require(
            v.initial[0] <= lo[axis, 0] and hi[axis, 0] <= v.initial[1],
            "the loop does not start in the initial set",
        )
        inside = (v.lower <= lo[axis]) & (hi[axis] <= v.upper)
        require(
            inside.all() and not (v.periodic and v.upper in hi[axis, after]), "the loop leaves the domain"
        )
        rows, listed = np.array([0, *after]), np.array([state[v.name] for state in witness.states])
        listed = listed[: len(rows)]
        error = np.maximum(listed - lo[axis, rows], hi[axis, rows] - listed)
        require(error <= CLOSENESS * scale_of(v, listed), f"on the loop, {v.name} is not as listed")
    for axis, item in enumerate(problem.disturbances, len(problem.state)):
        least, most = scope(item.lower).hi, scope(item.upper).lo
        require((least <= lo[axis]) & (hi[axis] <= most), f"on the loop, {item.name} leaves its range")
        listed = np.array([row[item.name] for row in witness.disturbances])
        margin = CLOSENESS * (most - least)
        require(
            (lo[axis] - margin <= listed) & (listed <= hi[axis] + margin),
            f"on the loop, {item.name} is not as listed",
        )
    for table, nodes in ((witness.actions, problem.actions), (witness.disturbances, problem.reported)):
        for name, node in nodes.items():
            ends = zip(
                table, *(np.broadcast_to(end, steps) for end in (scope(node).lo, scope(node).hi)), strict=True
            )
            close = [
                near(row[name], low, high, max(abs(row[name]), 1)) for row, low, high in ends if name in row
            ]
            require(all(close), f"on the loop, {name} is not as listed")
    starts = np.broadcast_to(scope.holds(problem.where or TRUE), steps)[0]
    require(starts, "the loop does not start in the initial set")
    require(scope.holds(negation(system.goal)), "the loop may meet the goal")
    require(scope.holds(negation(system.end)), "the trajectory ends on the loop")
    if problem.stay is not None:
        outside = np.broadcast_to(scope.holds(negation(problem.stay)), steps)[witness.loop_start :]
        require(outside.any(), "the loop may remain in the set of 'stay'")
    switches = [x for x in walk(problem.flow.derivatives if problem.flow else ()) if x.op in COMPARISONS]
    require([np.all(x.lo == x.hi) for x in map(scope, switches)], "the flow may switch on the loop")
    if system.controller and system.controller.choose:
        only = np.arange(problem.action_count + 1)[:, None] == np.array(witness.outputs)
        require(
            network.possible(system.controller, scope, steps) == only,
            "the network may not choose as listed on the loop",
        )
    elif system.controller:
        require(
            [np.all(x.lo <= x.hi) for x in map(scope.steady, system.controller.inputs)],
            "an input may jump on the loop",
        )


def _has_solution(images: list[Interval], lo: Array, hi: Array, after: Array) -> bool:
    free = hi > lo
    unknowns, steps, tied = int(free.sum()), lo.shape[1], slice(len(after))
    require(unknowns <= _MOST_UNKNOWNS, f"the loop has more than {_MOST_UNKNOWNS:,} unknowns")
    column = np.where(free, np.cumsum(free).reshape(free.shape) - 1, unknowns)  # Fixed entries go to a spare.
    middle, radius = Interval(lo, hi).ball()
    blocks = []
    for axis, x in enumerate(images):
        centre, terms, slack = form(x, max(symbols_in(x), len(lo)), (steps,))
        least, most = (np.broadcast_to(end, steps)[tied] for end in (x.lo, x.hi))
        exact = ~free[axis, after] & (least == lo[axis, after]) & (most == lo[axis, after])
        kept = np.flatnonzero(~exact)
        if len(kept) > unknowns or not np.all(x.lo <= x.hi):
            return False
        a, rows, target = np.zeros((len(kept), unknowns + 1)), np.arange(len(kept)), after[kept]
        a[rows, column[:, kept]] = terms[: len(lo), kept]
        a[rows, column[axis, target]] -= radius[axis, target]
        b = centre[kept] - middle[axis, target]
        s = (slack + np.abs(terms[len(lo) :]).sum(axis=0) + np.abs(terms[: len(lo)] * ~free).sum(axis=0))[
            kept
        ]
        blocks.append((a[:, :-1], b, s + 2 * UNIT * (np.abs(b) + np.abs(a).sum(axis=1))))
    a, b, s = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
    if len(b) != unknowns or not np.isfinite(a).all():
        return False
    try:
        c = np.linalg.inv(a)
    except np.linalg.LinAlgError:
        return False
    doubt = 2 * (unknowns + symbols_in(*images) + 8) * UNIT
    rest = np.abs(c) @ (s + doubt * (np.abs(b) + np.abs(a).sum(axis=1)) + FLOOR)
    moved = (np.abs(np.eye(unknowns) - c @ a).sum(axis=1) + np.abs(c @ b) + rest) * (1 + doubt)
    # The symbols that keep a value inside its range. A sum below 1 also shows that C A, and so C, is regular.
    room = (np.minimum(hi - middle, middle - lo) / radius)[free] * (1 - 4 * UNIT)
    return bool((moved < room).all())
