"""When to sweep, and with cells of what shape. Sweeps take turns with refinement, and can only prove."""

from __future__ import annotations

import contextlib
from collections.abc import Generator, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from partition import PartitionError
from partition.arrays import Ints
from reach.engine.options import Options
from reach.engine.space.space import Space
from reach.errors import ProblemError
from reach.runs.run import Grid

if TYPE_CHECKING:
    from reach.engine.backward.stages import Ground
    from reach.engine.backward.sweep import Sweep

FIRST_TURN = 2_000_000
"""Refinement has this much work to itself, which settles most problems."""
_SHARES = (1, 32)
"""Boxes swept for a cell of refinement, when the initial set is a point and when it is the whole domain.
Sweeps know nothing of what can be reached, which matters less the more states are initial."""
_FIRST_DEPTH = 12
_FIRST_HORIZON = 16
_RUNAWAY = 1.25
"""A sweep goes on past the horizon until its region is this many times as large as it was there."""
_GAIN = 0.9
"""Finer cells are worth their cost if they shrink the region to this share."""
_TIE = 1.02


class _TooLargeError(Exception):
    """A sweep has met the limit on cells, and any finer one would too."""


class Sweeps:
    """A search for a grid on which a sweep proves the property.

    Snapping to cells widens the region at every pass. If the cells are too large it runs away, and which
    axis is to blame depends on the region's shape. So a sweep that fails or keeps growing meets rivals, each
    with the cells halved on one axis, and the one with the smallest region after `horizon` passes takes its
    place. If none is much smaller, the growth is real so far, and the horizon doubles instead.

    Its place in the search is kept in the run's counters, so a resumed run starts from the latest grid.
    """

    def __init__(self, space: Space, options: Options, counters: dict[str, int]) -> None:
        problem, (lower, upper) = space.problem, space.initial_box
        self._space, self._options, self._counters = space, options, counters
        spans = space.partition.domain_upper - space.partition.domain_lower
        wide = spans > 0
        self._share = float(np.interp(np.prod((upper - lower)[wide] / spans[wide]), (0, 1), _SHARES))
        self._names = [f"sweep_halvings_{axis}" for axis in range(len(spans))]
        self._search: Iterator[Grid | None] | None = None
        self._running: list[Sweep] = []
        if problem.reach is None and problem.within is None and space.modes.fixed:
            first = _FIRST_DEPTH // max(int(wide.sum()), 1) * wide
            counters |= dict(zip(self._names, first.tolist(), strict=True))
            counters |= {"sweep_work": 0, "sweep_horizon": _FIRST_HORIZON, "sweeps_allowed": 1}
        # A sweep's cells would take the place of those that the user chose.
        self._wanted = options.cuts is None and options.grid is None and not len(options.split)

    @property
    def work(self) -> int:
        return self._counters.get("sweep_work", 0) + sum(sweep.work for sweep in self._running)

    @property
    def cells(self) -> int:
        return max((sweep.cells for sweep in self._running), default=0)

    @property
    def position(self) -> dict[str, int]:
        return {name: value for name, value in self._counters.items() if name.startswith("sweep")}

    def are_due(self) -> bool:
        counters = self._counters
        if not self._wanted and "sweeps_allowed" in counters:
            counters["sweeps_allowed"] = 0
        allowed = counters.get("sweeps_allowed") and self._options.verifier == "native"
        return bool(allowed) and self.work < self._share * (counters["work"] - FIRST_TURN)

    def advance(self) -> Iterator[Grid | None]:
        """Sweep while it is due. Yields None after each pass, or the cells of a proof."""
        self._search = self._search or self._proofs()
        while self.are_due():
            yield next(self._search, None)

    def _proofs(self) -> Iterator[Grid | None]:
        from reach.engine.backward.stages import Ground  # Few runs get this far, and it is slow to load.

        # A ProblemError says that too many modes lie beyond those that can be reached.
        with contextlib.suppress(_TooLargeError, ProblemError):
            ground = Ground(self._space, self._options.max_modes, self._options.exact_depth)
            halvings = np.array([self._counters[name] for name in self._names])
            self._keep(self._start(ground, [halvings]))
            if self._running and (proof := (yield from self._find(ground))):
                yield proof.invariant()
        self._keep([])
        self._counters["sweeps_allowed"] = 0

    def _find(self, ground: Ground) -> Generator[None, None, Sweep | None]:
        counters, (base,) = self._counters, self._running
        while True:
            horizon = counters["sweep_horizon"]
            while base.spares_the_start and not base.finished and not _runs_away(base, horizon):
                yield from self._pass(base)
            if base.proves:
                return base
            if len(self._running) == 1:
                self._running += self._start(ground, _finer(base.regions.grid.halvings))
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
                return None

    def _start(self, ground: Ground, choices: Iterable[Ints]) -> list[Sweep]:
        """A sweep for each choice of halvings that the domain and the limit on widths allow."""
        from partition.dyadic import DyadicGrid
        from reach.engine.backward.sweep import Sweep

        partition, sweeps = self._space.partition, []
        for halvings in choices:
            if 2.0 ** (1 - np.max(halvings)) >= (self._options.min_width or 0):
                with contextlib.suppress(PartitionError):
                    grid = DyadicGrid(partition.domain_lower, partition.domain_upper, halvings)
                    sweeps.append(Sweep(ground, grid))
        return sweeps

    def _keep(self, sweeps: list[Sweep]) -> None:
        self._counters["sweep_work"] += sum(sweep.work for sweep in self._running if sweep not in sweeps)
        self._running = sweeps

    def _pass(self, sweep: Sweep) -> Iterator[None]:
        sweep.advance()
        if sweep.cells > self._options.max_cells:
            raise _TooLargeError
        yield


def _runs_away(sweep: Sweep, horizon: int) -> bool:
    return len(sweep.volumes) > horizon and sweep.volumes[-1] > _RUNAWAY * sweep.volume_after(horizon)


def _finer(halvings: Ints) -> Ints:
    """A row for each axis, with one more halving on it. The least halved comes first, and so wins a tie."""
    return halvings + np.eye(len(halvings), dtype=np.int64)[np.argsort(halvings, kind="stable")]
