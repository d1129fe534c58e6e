"""Confirms a claim about many cells. Where our pipes are too loose, it halves them or works harder."""

from __future__ import annotations

import numpy as np

from reach.checker.arithmetic.intervals import Array
from reach.checker.pipes.pipe import FAULTS, Findings, Starts, follow
from reach.checker.spread import chunks, in_pieces
from reach.checker.step.system import System
from reach.checker.work import OnCount, RejectedError

TOP_EFFORT = 5
_CHUNK = 128
WAVE = 64 * _CHUNK
_SPARE_PIECES, _PIECES_PER_CELL = 1 << 13, 64
_MOST_ROUNDS = 48


def confirm(
    system: System, cells: Array, starts: Starts, efforts: Array, breaking: bool, progress: OnCount
) -> None:
    """`cells` has the id of each row. Any cover of a cell will do, so nothing rests on how it is halved."""
    spare = _SPARE_PIECES
    for wave in chunks(len(cells), WAVE):
        progress(wave.start, len(cells))
        spare += _PIECES_PER_CELL * len(cells[wave])
        spare = _settle(system, cells[wave], starts.take(wave), efforts[wave].astype(int), breaking, spare)
    progress(len(cells), len(cells))


def _settle(system: System, cells: Array, starts: Starts, efforts: Array, breaking: bool, spare: int) -> int:
    """Returns how many pieces may still be tried. The efforts that the run states are reached by degrees."""
    stated, efforts = efforts, np.minimum(efforts, 1)
    for round_ in range(_MOST_ROUNDS):
        found = findings(system, starts, efforts, breaking)
        if not len(failed := np.flatnonzero(found.fault)):
            return spare
        cells, starts, stated = cells[failed], starts.take(failed), stated[failed]
        efforts = efforts[failed] + (efforts[failed] < stated)
        found = Findings(*(array[..., failed] for array in found))
        middle = np.clip(starts.lo / 2 + starts.hi / 2, starts.lo, starts.hi)
        whole = ~((starts.lo < middle) & (middle < starts.hi)).any(axis=0)
        if round_ % 3 == 2 or whole.any():  # Where a single start fails, halving cannot help.
            efforts = _raised(system, cells, starts._replace(lo=middle, hi=middle), efforts, breaking)
        if round_ in (1, 5):
            efforts = np.maximum(efforts, (round_ + 3) // 4)
        # A pipe more in a batch costs little, and a round more costs much.
        blame, last = found.blame, (int(cells[0]), starts.take(0), int(found.fault[0]), int(found.when[0]))
        for _ in range(1 + (len(cells) <= 16) + (len(cells) <= 4)):
            source, starts, blame = _halved(system, starts, blame)
            cells, efforts, stated = cells[source], efforts[source], stated[source]
        if (spare := spare - len(cells)) < 0:
            break
    raise RejectedError(_complaint(system, *last) + ", as far as subdivision can tell")


def _raised(system: System, cells: Array, points: Starts, efforts: Array, breaking: bool) -> Array:
    """The least efforts, from these up, at which each of these starts is confirmed."""
    rows, efforts = np.arange(len(cells)), efforts.copy()
    while len(rows):
        # A few rows go ahead of the rest, so that a false claim is rejected early.
        some = rows[:4] if efforts[rows[0]] > 1 else rows
        found = findings(system, points.take(some), efforts[some], breaking)
        for at in np.flatnonzero((found.fault > 0) & (efforts[some] >= TOP_EFFORT)):
            row = some[at]
            raise RejectedError(
                _complaint(system, cells[row], points.take(row), found.fault[at], found.when[at])
            )
        efforts[some] += found.fault > 0
        rows = np.append(some[found.fault > 0], rows[len(some) :])
    return efforts


def findings(system: System, starts: Starts, efforts: Array, breaking: bool) -> Findings:
    kinds = efforts + starts.needs
    groups = [np.flatnonzero(kinds == kind) for kind in np.unique(kinds)]
    parts = [part for rows in groups for part in np.array_split(rows, -(-len(rows) // _CHUNK))]
    found = in_pieces(
        follow, system, [(starts.take(rows), int(efforts[rows[0]]), breaking) for rows in parts]
    )
    order = np.argsort(np.concatenate(parts))
    return Findings(*(np.concatenate(arrays, axis=-1)[..., order] for arrays in zip(*found, strict=True)))


def _halved(system: System, starts: Starts, blame: Array) -> tuple[Array, Starts, Array]:
    """Each box in two across the side that is most to blame, with the row that each half is from."""
    middle = starts.lo / 2 + starts.hi / 2
    divisible = (starts.lo < middle) & (middle < starts.hi)
    first, last = np.array([variable.initial for variable in system.problem.state]).T[:, :, None]
    # A side that is never blamed is still halved in the end.
    score = blame / (blame.sum(axis=0) + 1e-100) + np.nan_to_num(_relative(starts, last - first)) / 16
    axis, split = (
        np.where(divisible, np.nan_to_num(score), -1).argmax(axis=0),
        np.flatnonzero(divisible.any(axis=0)),
    )
    source = np.append(np.arange(len(axis)), split)
    halves, blame, upper = starts.take(source), blame[:, source], np.arange(len(axis), len(source))
    halves.hi[axis[split], split] = halves.lo[axis[split], upper] = middle[axis[split], split]
    blame[axis[source], np.arange(len(source))] /= 2.5
    return source, halves, blame


def _relative(starts: Starts, whole: Array) -> Array:
    """Grows, without a bound, with how much longer each side is than the shortest, as shares of the whole."""
    sides = np.where(starts.hi > starts.lo, (starts.hi - starts.lo) / whole, np.nan)
    return np.log2(sides / np.fmin.reduce(sides, axis=0))


def _complaint(system: System, cell: int, start: Starts, fault: int, when: int) -> str:
    problem = system.problem
    place = [f"{v.name} = {x:.9g}" for v, x in zip(problem.state, start.lo / 2 + start.hi / 2, strict=True)]
    place += [f"{v.name} = {x:.0f}" for v, x in zip(problem.discrete, start.modes, strict=True)]
    near = "from" if (start.lo == start.hi).all() else "from near"
    return f"in cell {cell}, {FAULTS[fault]} at step {when:,} {near} {', '.join(place)}"
