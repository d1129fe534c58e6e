"""Backward sweeps as a method: the search for the shape of their cells. It can only prove."""

import contextlib
from collections.abc import Generator, Iterable, Iterator

import numpy as np

from partition import PartitionError
from partition.arrays import Ints
from partition.dyadic import DyadicGrid
from reach.engine.backward.stages import OTHER_METHOD, Ground
from reach.engine.backward.sweep import Sweep
from reach.engine.budget import Stopped
from reach.engine.method import Method, Standing, Task
from reach.engine.space.applicable import require_applicable
from reach.errors import ProblemError
from reach.runs.run import NO_LABEL, Grid, Witness

_FIRST_DEPTH = 12
_FIRST_HORIZON = 16
_RUNAWAY = 1.25
"""A sweep goes on past the horizon until its region is this many times as large as it was there."""
_GAIN = 0.9
"""Finer cells are worth their cost if they shrink the region to this share."""
_TIE = 1.02
_TOO_FINE = "a backward sweep's cells cannot be split further", OTHER_METHOD


class Backward(Method):
    """A search for a grid on which a sweep proves the property.

    Snapping to cells widens the region at every pass. If the cells are too large it runs away, and which
    axis is to blame depends on the region's shape. So a sweep that fails or keeps growing meets rivals, each
    with the cells halved on one axis, and the one with the smallest region after `horizon` passes takes its
    place. If none is much smaller, the growth is real so far, and the horizon doubles instead.

    Its place in the search is kept in the run's counters, so a resumed run starts from the latest grid.
    """

    kind = Grid.kind

    def start(self, task: Task) -> None:
        problem, options = task.problem, task.options
        earlier = options.resume.counters if options.resume else {}
        require_applicable(problem)
        if problem.reach is not None or problem.within is not None:
            raise Stopped("a backward sweep proves only `avoid`, with no `reach` or horizon", OTHER_METHOD)
        if options.chooses_cells or options.verifier != "native":
            raise Stopped("a backward sweep would replace the cells or the verifier given", OTHER_METHOD)
        if not earlier.get("sweeps_allowed", 1):
            raise Stopped("the run to resume has ruled out backward sweeps", OTHER_METHOD)
        try:
            self._task, self._ground = task, Ground(task)
        except ProblemError as error:  # Too many modes may lie beyond those that can be reached.
            raise Stopped(error.message, OTHER_METHOD) from None
        wide = self._ground.domain[1] > self._ground.domain[0]
        first = _FIRST_DEPTH // max(int(wide.sum()), 1) * wide
        self._names = [f"sweep_halvings_{axis}" for axis in range(len(wide))]
        counters = dict(zip(self._names, first.tolist(), strict=True))
        counters |= {"sweep_work": 0, "sweep_horizon": _FIRST_HORIZON, "sweeps_allowed": 1}
        self._counters = {name: earlier.get(name, value) for name, value in counters.items()}
        self._running = self._sweeps([np.array([self._counters[name] for name in self._names])])
        self._search = self._find()
        self._invariant: Grid | None = None

    def advance(self) -> Witness | bool:
        """One pass of one sweep."""
        try:
            next(self._search)
        except StopIteration as end:
            self._invariant = end.value.invariant()
            return (self._task.tighten and self._task.witnesses.closest_under_proof()) or True
        return False

    def progress(self) -> Standing:
        work = self._counters["sweep_work"] + sum(sweep.work for sweep in self._running)
        cells = max((sweep.cells for sweep in self._running), default=self._ground.stepper.modes.trees)
        if self._invariant:
            cells = int((self._invariant.child < 0).sum())
        return Standing(work, cells, holds=self._invariant is not None, counters=self._counters)

    def checkpoint(self) -> Grid:
        """Short of a proof, one cell for each mode: a region is not kept."""
        modes = self._ground.stepper.modes.planted()
        nodes = np.arange(len(modes), dtype=np.int32)
        plain = np.int32(-1), np.int8(0), 0.0, self._ground.every_action, np.int32(NO_LABEL), False
        return self._invariant or Grid(modes, nodes, *(np.full(len(nodes), value) for value in plain))

    def close(self) -> None:
        self._search.close()
        self._running = []

    def _find(self) -> Generator[None, None, Sweep]:
        if not self._running:
            raise self._give_up(*_TOO_FINE)
        counters, (base,) = self._counters, self._running
        while True:
            horizon = counters["sweep_horizon"]
            while base.spares_the_start and not base.finished and not _runs_away(base, horizon):
                yield from self._pass(base)
            if base.proves:
                return base
            if len(self._running) == 1:
                self._running += self._sweeps(_finer(base.regions.grid.halvings))
            rivals = self._running[1:]
            for sweep in rivals:
                while not sweep.finished and len(sweep.volumes) < horizon:
                    yield from self._pass(sweep)
                if sweep.proves:
                    return sweep
            least = min((sweep.volume_after(horizon) for sweep in rivals), default=np.inf)
            if base.spares_the_start and least > _GAIN * base.volume_after(horizon):
                counters["sweep_horizon"] *= 2
            elif rivals:
                base = next(sweep for sweep in rivals if sweep.volume_after(horizon) <= _TIE * least)
                counters |= dict(zip(self._names, base.regions.grid.halvings.tolist(), strict=True))
                self._keep([base])
            else:
                raise self._give_up(*_TOO_FINE)

    def _sweeps(self, choices: Iterable[Ints]) -> list[Sweep]:
        """A sweep for each choice of halvings that the domain and the limit on widths allow."""
        sweeps, (lower, upper) = [], self._ground.domain
        for halvings in choices:
            if 2.0 ** (1 - np.max(halvings)) >= (self._task.options.min_width or 0):
                with contextlib.suppress(PartitionError):
                    sweeps.append(Sweep(self._ground, DyadicGrid(lower, upper, halvings)))
        return sweeps

    def _keep(self, sweeps: list[Sweep]) -> None:
        self._counters["sweep_work"] += sum(sweep.work for sweep in self._running if sweep not in sweeps)
        self._running = sweeps

    def _pass(self, sweep: Sweep) -> Iterator[None]:
        sweep.advance()
        if sweep.cells > (limit := self._task.budget.max_cells):  # Any finer one would be too.
            raise self._give_up(f"the limit of {limit:,} cells was met", "Raise --max-cells.")
        yield

    def _give_up(self, reason: str, remedy: str) -> Stopped:
        self._keep([])
        self._counters["sweeps_allowed"] = 0
        return Stopped(reason, remedy)


def _runs_away(sweep: Sweep, horizon: int) -> bool:
    return len(sweep.volumes) > horizon and sweep.volumes[-1] > _RUNAWAY * sweep.volume_after(horizon)


def _finer(halvings: Ints) -> Ints:
    """A row for each axis, with one more halving on it. The least halved comes first, and so wins a tie."""
    return halvings + np.eye(len(halvings), dtype=np.int64)[np.argsort(halvings, kind="stable")]
