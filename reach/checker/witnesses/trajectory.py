"""A witness is replayed with outward rounding, and must be the run that it says it is."""

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from reach.checker.arithmetic.intervals import Array
from reach.checker.step.periodic import wrapped
from reach.checker.step.system import System, negation
from reach.checker.witnesses.precise import PreciseReplay
from reach.checker.witnesses.replay import AffineReplay, Replay, Signals
from reach.checker.work import OnCount, RejectedError, require
from reach.model.expr import FALSE, TRUE, Expr, apply, const, substitute, var
from reach.model.problem import ELAPSED, OUTPUT, Problem, Variable
from reach.runs.run import Witness

CLOSENESS = 1e-6
"""How far a listed number may be from the true one, as a share of the variable's range or of its size."""


class UndecidedError(RejectedError):
    """These bounds cannot tell, and tighter ones might."""


def confirm_listing(problem: Problem, witness: Witness) -> None:
    """The witness lists all that a replay needs, starts in the initial set, and makes allowed choices."""
    lengths = {len(rows) for rows in (witness.actions, witness.disturbances, witness.outputs)}
    require(lengths == {witness.steps}, "the witness does not list one action for each step")
    drawn = [item.name for item in problem.choices] + [item.name for item in problem.disturbances]
    names = [item.name for item in problem.state] + [item.name for item in problem.discrete]
    for rows, keys in (
        (witness.states, names),
        (witness.disturbances, drawn),
        (witness.actions, problem.actions),
    ):
        complete = all(math.isfinite(row.get(key, math.nan)) for row in rows for key in keys)
        require(complete, "the witness leaves out a value, or lists one that is not finite")
    first = witness.states[0]
    starts = [v.initial[0] <= first[v.name] <= v.initial[1] for v in problem.state]
    starts += [first[v.name] in v.initial for v in problem.discrete]
    require(starts, "the witness does not start in the initial set")
    require(
        [output in range(problem.action_count) for output in witness.outputs],
        "the witness has no such output",
    )
    allowed = [row[item.name] in item.values for row in witness.disturbances for item in problem.choices]
    require(allowed, "the witness makes a choice that the problem does not allow")
    if witness.signals is not None:
        always = {item.name for item in problem.disturbances if item.always}
        require(len(witness.signals) == witness.steps, "the witness does not list signals for each step")
        for signals, drawn_then in zip(witness.signals, witness.disturbances, strict=True):
            fits = signals.keys() == always and len({*map(len, signals.values())}) == 1
            require(fits, "the witness's signals are not the disturbances that vary, in equal parts")
            listed = [x[:1] == [drawn_then[name]] and np.isfinite(x).all() for name, x in signals.items()]
            require(listed, "a signal is not finite, or does not begin as listed")


def confirm_run(system: System, witness: Witness, progress: OnCount) -> Replay:
    """Confirms the listed run and its outcome, in ever tighter arithmetic. Returns its last state."""
    problem = system.problem
    past = problem.within is not None and witness.steps > problem.within
    require(not past or witness.outcome in ("never", "open"), "the witness goes on past the horizon")
    for replay in _replays(system, witness.states[0]):
        try:
            return _follow(system, witness, replay, progress)
        except UndecidedError as error:
            doubt = error
    raise doubt


def _replays(system: System, first: Mapping[str, float]) -> Iterator[Replay]:
    problem = system.problem
    state = {name: first[name] for name in [*system.state_names, *(v.name for v in problem.discrete)]}
    if problem.flow:
        yield from (AffineReplay(system, state, effort) for effort in (0, 3, 7))
        return
    if problem.controller and not problem.controller.choose:
        yield AffineReplay(system, state, 1)  # Far quicker than a whole network in mpmath.
    yield from (PreciseReplay(system, state, bits) for bits in (256, 2048, 16384))


def _follow(system: System, witness: Witness, replay: Replay, progress: OnCount) -> Replay:
    problem, outside = system.problem, negation(system.inside)
    _certain(replay, problem.where or TRUE, "the witness starts in the initial set")
    for i, output in enumerate(witness.outputs):
        progress(i, witness.steps)
        _certain(replay, negation(system.goal), f"state {i} of the witness is short of the goal")
        _certain(replay, negation(system.end), f"the trajectory goes on after state {i}")
        # Where rounding leaves this open, the property is broken either way.
        least = replay.bounds(apply("or", system.bad, outside))[0]
        _decide(None if math.isnan(least) else least == 0, f"state {i} is in the domain and not bad")
        drawn, signals = witness.disturbances[i], witness.signals[i] if witness.signals else {}
        names = [item.name for item in problem.choices] + [item.name for item in problem.disturbances]
        replay.give({OUTPUT: output} | {name: drawn[name] for name in names})
        if problem.controller and problem.controller.choose:
            _decide(replay.is_best(output), f"output {output} has the best score at step {i}")
        for item in problem.disturbances:
            values = signals.get(item.name, [drawn[item.name]])
            for value in {min(values), max(values)}:
                allowed = _between(item.lower, const(value), item.upper)
                _certain(replay, allowed, f"{item.name} is in its range at step {i}")
        for listed, nodes in ((witness.actions[i], problem.actions), (drawn, problem.reported)):
            for name in listed.keys() & nodes.keys():
                scale = max(abs(listed[name]), 1)
                _decide(
                    near(listed[name], *replay.bounds(nodes[name]), scale), f"{name} is as listed at step {i}"
                )
        if broken := witness.outcome == "between" and i == witness.steps - 1:
            _confirm_between(system, replay, witness.moment, signals)
        following = replay.following(1.0, signals)
        if broken and any(math.isnan(replay.bounds(node)[0]) for node in following):
            break  # A flow may blow up after it has been bad.
        replay = _moved(system, replay, following, problem.next_discrete)
        _confirm_state(problem, replay, witness.states[i + 1], i + 1)
    _certain(replay, _outcome(system, witness, outside), f"the witness has the outcome '{witness.outcome}'")
    progress(witness.steps, witness.steps)
    return replay


def _outcome(system: System, witness: Witness, outside: Expr) -> Expr:
    """What must hold of the last state. A bad state breaks the property whatever else is true of it."""
    short, stay, since = negation(system.goal), system.problem.stay, system.problem.stay_from
    return {
        "left": negation(stay) if stay and since is not None and witness.steps >= since else FALSE,
        "goal": apply("and", negation(system.bad), system.goal),
        "bad": system.bad,
        "between": TRUE if witness.steps else FALSE,
        "domain": apply("and", short, outside),
        "ended": apply("and", short, system.end),
        "horizon": short if witness.steps == system.problem.within else FALSE,
    }.get(witness.outcome, TRUE)


def _confirm_between(system: System, replay: Replay, moment: float | None, signals: Signals) -> None:
    flow = system.problem.flow
    if flow is None or flow.avoid is None or moment is None or not 0 <= moment <= 1:
        raise RejectedError("the witness names no moment between samples at which a state can be bad")
    mode = [var(v.name) for v in system.problem.discrete]
    statement = f"the state is bad at {moment:g} of the last period"
    # On the very edge of the bad set rounding leaves a doubt, and a moment beside it serves as well.
    for share in (moment, min(moment + CLOSENESS, 1.0), max(moment - CLOSENESS, 0.0)):
        inside = _moved(system, replay, replay.following(share, signals), mode)
        bad = substitute([flow.avoid], {ELAPSED: apply("mul", const(share), const(flow.period))})[0]
        low, high = inside.bounds(bad)
        if low == 1:
            return
        require(share != moment or high != 0, f"on replay, it is not true that {statement}")
    _decide(None, statement)


def _moved(system: System, replay: Replay, state: Sequence[Expr], mode: Sequence[Expr]) -> Replay:
    values = {variable.name: node for variable, node in zip(system.problem.discrete, mode, strict=True)}
    for variable, node in zip(system.problem.state, state, strict=True):
        if variable.periodic:
            lower, upper = const(variable.lower), const(variable.upper)
            guess = np.floor((replay.bounds(node)[0] - variable.lower) / (variable.upper - variable.lower))
            options = [
                wrapped(variable, node, const(guess + more)) for more in (0, -1, 1) if abs(guess) < 2**50
            ]
            inside = (
                x
                for x in options
                if replay.bounds(apply("and", apply("le", lower, x), apply("lt", x, upper)))[0] == 1
            )
            node = next(inside, FALSE)
            _decide(node is not FALSE or None, f"{variable.name} wraps to one side")
        values[variable.name] = node
    return replay.at(values)


def _confirm_state(problem: Problem, replay: Replay, listed: Mapping[str, float], i: int) -> None:
    for v in problem.state:
        lo, hi = replay.bounds(var(v.name))
        # A float at one end of a period may be the nearest to an exact value at the other.
        shifts = (0, v.upper - v.lower, v.lower - v.upper) if v.periodic else (0,)
        value = min((listed[v.name] + shift for shift in shifts), key=lambda x: abs(x - lo))
        close = near(value, lo, hi, scale_of(v, value))
        if close and not problem.flow:
            # Both ends must be close, or more digits are needed. A flow's remainder does not yield to digits.
            close = near(value, hi, lo, scale_of(v, value)) or None
        _decide(close, f"{v.name} is as listed in state {i}")
    for item in problem.discrete:
        _certain(
            replay,
            apply("eq", var(item.name), const(listed[item.name])),
            f"{item.name} is as listed in state {i}",
        )


def scale_of(variable: Variable, value: Array) -> Array:
    """The width of a variable's range; if that is infinite, the size of this value, or 1."""
    width = variable.upper - variable.lower
    return width if math.isfinite(width) else np.maximum(np.abs(value), 1)


def near(listed: float, lo: float, hi: float, scale: float) -> bool | None:
    """Whether a listed number is close to bounds on the true one; None if those may be undefined."""
    margin = CLOSENESS * scale + 1e-12 * abs(listed)
    return None if math.isnan(lo) else lo - margin <= listed <= hi + margin


def _between(lower: Expr, x: Expr, upper: Expr) -> Expr:
    return apply("and", apply("le", lower, x), apply("le", x, upper))


def _certain(replay: Replay, condition: Expr, statement: str) -> None:
    lo, hi = replay.bounds(condition)
    _decide(True if lo == 1 else False if hi == 0 else None, statement)


def _decide(answer: bool | None, statement: str) -> None:
    if answer is None:
        raise UndecidedError(f"replay cannot tell whether {statement}")
    require(answer, f"on replay, it is not true that {statement}")
