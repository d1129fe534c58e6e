"""Rest points and periodic orbits: find one near a guess by Newton's method, then prove that it exists.

A loop of k steps is a zero of the k equations next(x_i, d_i) = x_(i+1), in which the state after the last
step is the one at `loop_start`. With no `loop_start` the last equation is left out, which gives a finite
trajectory that may be too sensitive for any float to be its start.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache

import numpy as np
from threadpoolctl import ThreadpoolController

from partition.arrays import Bools, Floats
from reach.bounds.affine import FORM_CENTRE, FORM_ERROR, FORM_SYMBOLS, Bounds
from reach.bounds.rounding import TINY, UNIT
from reach.engine.witness.replay import Replayer
from reach.model.problem import Problem
from reach.model.simulator import Status
from reach.model.trajectory import Trajectory
from reach.runs.run import Enclosure, Witness

MAX_STEPS = 200
MAX_UNKNOWNS = 4096
_NEWTON_STEPS = 12
_DIFFERENCE = 1e-7
_RADII = (1e-10, 1e-12, 1e-8)
_TRIES = 3


class Shooting:
    """The equations of several guesses of the same length.

    A point z has the shape (guesses, steps, variables + disturbances). The modes, the choices and any
    chosen outputs stay as they are in the guesses.
    """

    def __init__(self, replayer: Replayer, guesses: list[Trajectory], loop_start: int | None) -> None:
        self.replayer, self.guesses, self.loop_start = replayer, guesses, loop_start
        self.dims, self.steps = replayer.dims, guesses[0].steps
        self.following = np.append(np.arange(1, self.steps), loop_start or 0)
        self.tied = np.ones((self.steps, self.dims), np.bool_)
        """The equations that must hold."""
        self.tied[-1] = loop_start is not None
        states = np.stack([guess.states[:-1] for guess in guesses])
        self.start = np.concatenate([states[..., : self.dims], [g.disturbances for g in guesses]], axis=2)
        self._given = [states[..., self.dims :], *np.array([[g.controls for g in guesses]])]
        self._given.append(np.stack([guess.choices for guess in guesses]))
        state = replayer.problem.state
        least, most = replayer.ranges(np.vstack([replayer.fixed_values(guess) for guess in guesses]))
        self.lower, self.upper = np.empty_like(self.start), np.empty_like(self.start)
        for limit, k, ends in ((self.lower, 0, least), (self.upper, 1, most)):
            limit[..., : self.dims] = [(v.lower, v.upper)[k] for v in state]
            limit[:, 0, : self.dims] = [v.initial[k] for v in state]
            limit[..., self.dims :] = ends.reshape(limit[..., self.dims :].shape)
        self.scale = self.upper - self.lower
        self.scale[..., : self.dims] = [v.upper - v.lower or 1.0 for v in state]
        self.scale = np.where(self.scale > 0, self.scale, 1.0)

    def control(self, z: Floats) -> Floats:
        """What the controller does at these points."""
        modes = np.broadcast_to(self._given[0], (*z.shape[:-1], self._given[0].shape[-1]))
        control = self.replayer.simulator.control(
            _rows(np.concatenate([z[..., : self.dims], modes], axis=-1))
        )
        return control.reshape(*z.shape[:-1], -1)

    def keeps_outputs(self, z: Floats) -> Bools:
        """For each guess, whether the network chooses at z what it chose in the guess."""
        return (self.control(z) == self._given[1]).all(axis=(1, 2)) | (
            self.replayer.problem.action_count == 1
        )

    def residual(self, z: Floats, targets: Floats) -> Floats:
        """next(z) less the following state of `targets`, as a share of the domain. z may be a stack."""
        given = [np.broadcast_to(part, (*z.shape[:-1], part.shape[-1])) for part in self._given]
        controller = self.replayer.problem.controller
        control = self.control(z) if controller and controller.outputs else given[1]
        states = np.concatenate([z[..., : self.dims], given[0]], axis=-1)
        parts = (states, control, given[2], z[..., self.dims :])
        after = self.replayer.simulator.step(*map(_rows, parts))[0][:, : self.dims]
        after, wanted = after.reshape(*z.shape[:-1], self.dims), targets[:, self.following, : self.dims]
        miss = (after - self.replayer.turns(after, wanted) - wanted) / self.scale[..., : self.dims]
        return np.where(self.tied, miss, 0.0)

    def linearise(self, z: Floats) -> tuple[Floats, Floats]:
        """The residuals (guesses, equations), and their derivatives by z / scale, by finite differences."""
        guesses, steps, size = z.shape
        nudge = np.where(z + _DIFFERENCE * self.scale <= self.upper, _DIFFERENCE, -_DIFFERENCE)
        probes = z + np.eye(size + 1, size, -1)[:, None, None, :] * nudge * self.scale
        values = np.nan_to_num(self.residual(probes, z), nan=1.0, posinf=1.0, neginf=1.0)
        jacobian = np.zeros((guesses, steps, self.dims, steps, size))
        slopes = (values[1:] - values[0]).transpose(1, 2, 3, 0) / nudge[:, :, None]
        each = np.arange(steps)  # NumPy puts the axis of these indices first.
        jacobian[:, each, :, each] = slopes.swapaxes(0, 1)
        jacobian[:, each, :, self.following, : self.dims] -= np.eye(self.dims) * self.tied[:, None, None]
        return values[0].reshape(guesses, -1), jacobian.reshape(guesses, steps * self.dims, -1)

    def solve(self, z: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """Move z, by as little as the weights allow, to a zero within the limits. Also gives the misses."""
        inset = 1e-6 * (self.upper - self.lower)
        for turn in range(_NEWTON_STEPS):
            residual, jacobian = self.linearise(z)
            miss = np.abs(residual).max(axis=1)
            if miss.max() < 1e-16 or (turn > 4 and not (miss > 1e-16)[miss < 1e-4].any()):
                break
            weighted = jacobian * weights.reshape(len(z), 1, -1)
            normal = weighted @ weighted.transpose(0, 2, 1)
            normal += np.eye(normal.shape[1]) * (1e-13 * normal.diagonal(axis1=1, axis2=2)[:, None] + 1e-200)
            move = weighted.transpose(0, 2, 1) @ np.linalg.solve(normal, residual[..., None])
            moved = z - np.nan_to_num(move.reshape(z.shape)) * weights * self.scale
            past = (moved < self.lower) | (moved > self.upper)
            # A variable that meets a limit stays there: a state on it, and a disturbance just inside.
            z = np.clip(moved, self.lower, self.upper)
            z[..., self.dims :] = np.where(past, z.clip(self.lower + inset, self.upper - inset), z)[
                ..., self.dims :
            ]
            weights = np.where(past, 0.0, weights)
        return z, np.nan_to_num(np.abs(self.residual(z, z)).reshape(len(z), -1).max(axis=1), nan=1.0)

    def trajectory(self, guess: int, z: Floats) -> Trajectory:
        """One guess, moved to its part of z."""
        states = np.hstack([z[guess, :, : self.dims], self._given[0][guess]])
        simulator = self.replayer.simulator
        decided = simulator.control(states), self._given[2][guess], z[guess, :, self.dims :]
        if self.loop_start is None:
            last = simulator.step(states[-1:], *(part[-1:] for part in decided))[0]
        else:
            last = states[self.loop_start]
        return Trajectory(np.vstack([states, last]), *decided)


def find_loop(
    replayer: Replayer, guesses: list[Trajectory], loop_start: int | None, freedom: float
) -> Witness | None:
    """A certified loop near a guess; or, with no `loop_start`, a trajectory that is still going at the
    horizon. States move about `freedom` times as readily as disturbances."""
    # One thread: more would cost time on systems this small, and could change the last digits.
    with np.errstate(all="ignore"), _blas().limit(limits=1):
        shooting = Shooting(replayer, guesses, loop_start)
        weights = (shooting.lower < shooting.upper).astype(np.float64)
        weights[..., : shooting.dims] *= freedom
        try:
            z, miss = shooting.solve(np.clip(shooting.start, shooting.lower, shooting.upper), weights)
            z[np.abs(z) < 1e-14 * shooting.scale] = 0.0
            solved = np.flatnonzero((miss < 1e-12) & shooting.keeps_outputs(z))
            runs = (shooting.trajectory(k, z) for k in solved.tolist())
            plausible = (run for run in runs if _closes(replayer, run))
            for _, run in zip(range(_TRIES), plausible, strict=False):
                if witness := _certify(Shooting(replayer, [run], loop_start)):
                    return witness
        except np.linalg.LinAlgError:
            pass
    return None


def nearest_return(problem: Problem, run: Trajectory) -> tuple[int, int]:
    """The two steps between which the run comes back nearest to itself, for their distance in time."""
    dims, spans = len(problem.state), np.array([v.upper - v.lower or 1.0 for v in problem.state])
    apart = np.abs(run.states[:, None] - run.states[None])
    apart = (apart[..., :dims] / spans).max(axis=2) + 1e9 * apart[..., dims:].any(axis=2)
    length = np.arange(len(apart))[None] - np.arange(len(apart))[:, None]
    cost = np.where(length > 0, (apart + 1e-9) * length, np.inf)
    return divmod(int(cost.argmin()), len(cost))


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController()


def _closes(replayer: Replayer, run: Trajectory) -> bool:
    """Whether the loop is one in plain floats, under the actions that the network really takes."""
    simulator, states = replayer.simulator, run.states
    after, crossed = simulator.step(states[:-1], run.controls, run.choices, run.disturbances)
    after[:, : replayer.dims] -= replayer.turns(after[:, : replayer.dims], states[1:, : replayer.dims])
    running = (simulator.status(states) == Status.RUNNING).all() and not crossed.any()
    if replayer.problem.stay is not None:
        points, modes = np.hsplit(states[:-1], [replayer.dims])
        running &= replayer.astray(points, points, modes).any()
    return bool(running and np.allclose(after, states[1:], rtol=1e-10, atol=1e-10))


def _certify(shooting: Shooting) -> Witness | None:
    for equations, unknowns in _square_systems(shooting):
        z, _ = shooting.solve(shooting.start, unknowns[None].astype(np.float64))
        run = shooting.trajectory(0, z)
        for radius in _RADII:
            reach = radius * shooting.scale[0] * unknowns
            lower, upper = z[0] - reach, z[0] + reach
            if _holds_a_loop(shooting, run, lower, upper, equations):
                dims = shooting.dims
                parts = (lower[:, :dims], upper[:, :dims], lower[:, dims:], upper[:, dims:])
                enclosure = Enclosure(*(part.tolist() for part in parts))
                if shooting.loop_start is None:
                    return replace(shooting.replayer.witness(run, "horizon"), enclosure=enclosure)
                witness = shooting.replayer.witness(run, "never")
                return replace(witness, kind="loop", loop_start=shooting.loop_start, enclosure=enclosure)
    return None


def _square_systems(shooting: Shooting) -> Iterator[tuple[Bools, Bools]]:
    """Ways to pick the equations (steps, variables) to solve, and as many unknowns (steps, z) for them.

    An equation that holds exactly in floats, such as one at a wall, is left out, and what it reads is fixed.
    """
    from scipy.linalg import qr  # Slow to import, and seldom needed.

    z, dims = shooting.start[0], shooting.dims
    bounds = shooting.replayer.step(z, z, shooting.replayer.fixed_values(shooting.guesses[0]))
    wanted = z[shooting.following, :dims]
    tied = shooting.tied.ravel()
    exact = ((bounds.lower[:, :dims] == wanted) & (bounds.upper[:, :dims] == wanted)).ravel() & tied
    jacobian = shooting.linearise(shooting.start)[1][0]
    targets = (shooting.following[:, None] * z.shape[1] + np.arange(dims)).ravel()
    reads = jacobian.copy()
    reads[np.arange(len(targets)), targets] += 1
    inset = 2 * max(_RADII) * shooting.scale[0]
    inside = ((shooting.lower[0] + inset < z) & (z < shooting.upper[0] - inset)).ravel()
    constant = exact & (np.abs(reads) < 1e-9).all(axis=1)
    for dropped in [exact] if (exact == constant).all() else [exact, constant]:
        free = inside & ~(np.abs(reads[dropped]) >= 1e-9).any(axis=0)
        free[targets[dropped]] = False
        kept = tied & ~dropped
        unknowns, needed = np.zeros(z.size, np.bool_), int(kept.sum())
        if needed <= free.sum():
            if needed:
                pivots = qr(jacobian[kept][:, free], mode="r", pivoting=True)[1]
                unknowns[np.flatnonzero(free)[pivots[:needed]]] = True
            yield kept.reshape(-1, dims), unknowns.reshape(z.shape)


def _holds_a_loop(
    shooting: Shooting, run: Trajectory, lower: Floats, upper: Floats, equations: Bools
) -> bool:
    """Whether an exact trajectory that never arrives lies in these boxes of z."""
    replayer, dims = shooting.replayer, shooting.dims
    fixed, modes = replayer.fixed_values(run), run.states[:, dims:]
    low, high = lower[:, :dims], upper[:, :dims]
    least, most = replayer.ranges(fixed)
    bounds = replayer.step(lower, upper, fixed)
    rest = slice(2 * dims, 2 * dims + modes.shape[1] + 1)
    expected = np.hstack([modes[1:], np.zeros((run.steps, 1))])
    wanted = low[shooting.following]
    exact = (
        (bounds.lower[:, :dims] == wanted)
        & (bounds.upper[:, :dims] == wanted)
        & (low == high)[shooting.following]
    )
    return bool(
        replayer.is_initial(low[0], high[0], modes[0])
        and ((least <= lower[:, dims:]) & (upper[:, dims:] <= most)).all()
        and (replayer.statuses(low, high, modes[:-1]) == Status.RUNNING).all()
        and (
            replayer.problem.stay is None
            or replayer.astray(low, high, modes[:-1])[shooting.loop_start :].any()
        )
        and replayer.within_periods(low[shooting.following], high[shooting.following])
        and replayer.outputs_are_certain(low, high, run)
        and replayer.is_continuous(lower, upper, fixed)
        and (bounds.lower[:, rest] == expected).all()
        and (bounds.upper[:, rest] == expected).all()
        and (bounds.lower[:, :dims] <= bounds.upper[:, :dims]).all()
        and (equations == shooting.tied & ~exact).all()
        and (shooting.loop_start is not None or _ends_late(replayer, run, bounds))
        and _has_zero(shooting, bounds.forms, equations.ravel(), (lower < upper).ravel())
    )


def _ends_late(replayer: Replayer, run: Trajectory, steps: Bounds) -> bool:
    lower, upper = steps.lower[-1:, : replayer.dims], steps.upper[-1:, : replayer.dims]
    going = replayer.statuses(lower, upper, run.states[-1:, replayer.dims :])[0] == Status.RUNNING
    return bool(going and run.steps == replayer.problem.within and replayer.within_periods(lower, upper))


def _has_zero(shooting: Shooting, forms: Floats, equations: Bools, unknowns: Bools) -> bool:
    """Brouwer's theorem. The equations are F(e) = c + A e, give or take an error, in the unknowns' symbols e.

    If e - Y F(e) maps the cube |e| <= 1/2 into its own interior, then Y is regular and F has a zero there.
    """
    steps, dims, size = shooting.steps, shooting.dims, shooting.start.shape[2]
    if equations.sum() != unknowns.sum():
        return False
    after, target = forms[:, :dims], forms[shooting.following, dims:]
    slopes = np.zeros((steps, dims, steps, size))
    for t in range(steps):
        slopes[t, :, t] = after[t, :, FORM_SYMBOLS : FORM_SYMBOLS + size]
        slopes[t, :, shooting.following[t]] -= target[t, :, FORM_SYMBOLS : FORM_SYMBOLS + size]
    turns = shooting.replayer.turns(after[..., FORM_CENTRE], target[..., FORM_CENTRE])
    error = after[..., FORM_ERROR] + np.abs(after[..., FORM_SYMBOLS + size :]).sum(axis=2)
    error += np.abs(after[..., FORM_CENTRE] - turns - target[..., FORM_CENTRE]) + TINY
    error += 4 * UNIT * (np.abs(after[..., FORM_CENTRE]) + np.abs(turns))
    matrix = slopes.reshape(steps * dims, -1)[equations][:, unknowns]
    inverse = np.linalg.inv(matrix)
    rounding = 4 * (len(matrix) + 2) * UNIT * np.abs(inverse) @ np.abs(matrix).sum(axis=1)
    left = np.abs(np.eye(len(matrix)) - inverse @ matrix).sum(axis=1) + rounding
    return bool((0.5 * left + np.abs(inverse) @ error.ravel()[equations] < 0.499).all())


def _rows(array: Floats) -> Floats:
    return array.reshape(int(np.prod(array.shape[:-1])), array.shape[-1])
