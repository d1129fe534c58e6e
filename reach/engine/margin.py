"""Bracket the value of a parameter at which the verdict flips."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from reach.engine.budget import Budget
from reach.engine.driver import Driver
from reach.engine.options import OnProgress, Options
from reach.engine.verify import working
from reach.errors import InputError, suggestion
from reach.floats import shielded, strict_floats
from reach.manners import AlwaysTrue, Displayed, Tabular, one_line
from reach.model.problem import Problem
from reach.model.reader import with_parameters
from reach.runs.run import NO_LABEL, Grid, Run

_FIRST_WORK = 1_000_000
"""The least work, in cells, that a value gets. Near the flip a verdict can cost any amount, so a value
that needs more is left for others, and the allowance grows only when none of them closes the bracket."""

_GROWTH = 4


@dataclass(frozen=True)
class Probe:
    value: float
    verdict: str
    cells: int
    seconds: float


@dataclass(frozen=True)
class Margin(AlwaysTrue, Displayed, Tabular):
    """The nearest values found on each side of the flip. That the verdict flips just once is assumed."""

    _test = "margin.closed"

    parameter: str
    proved: float | None
    refuted: float | None
    closed: bool
    reason: str
    probes: tuple[Probe, ...]
    seconds: float
    proof: Run | None = field(repr=False)
    counterexample: Run | None = field(repr=False)

    @property
    def nearest(self) -> Run | None:
        """The proof, or else the counterexample."""
        return self.proof or self.counterexample

    def __repr__(self) -> str:
        ends = f"proved={self.proved}, refuted={self.refuted}"
        return one_line("Margin", f"of {self.parameter}: {ends}, {'closed' if self.closed else 'not closed'}")

    def to_json(self) -> dict[str, Any]:
        names = ("parameter", "proved", "refuted", "closed", "reason", "seconds")
        return {name: getattr(self, name) for name in names} | {"probes": [vars(p) for p in self.probes]}


@strict_floats()
def margin(
    problem: Problem,
    parameter: str,
    low: float,
    high: float,
    tolerance: float | None = None,
    options: Options | None = None,
    *,
    progress: OnProgress | None = None,
    on_probe: Callable[[Probe], None] | None = None,
    **changes: Any,
) -> Margin:
    """Narrow [low, high] until a proved and a refuted value are within the tolerance (by default, a hundredth
    of the range). The time limit covers the whole search; it and Ctrl-C give the bracket so far."""
    if parameter not in problem.parameters:
        raise InputError(
            f"there is no parameter '{parameter}'", remedy=suggestion(parameter, problem.parameters)
        )
    if not -math.inf < low < high < math.inf:
        raise InputError(
            f"the range {low:g} to {high:g} is empty or infinite", remedy="Give the lower end first."
        )
    tolerance = (high - low) / 100 if tolerance is None else tolerance
    if not 0 < tolerance < math.inf:
        raise InputError(f"the tolerance is {tolerance:g}", remedy="Give a number above 0.")
    progress, on_probe = shielded(progress), shielded(on_probe)
    search = _Search(problem, parameter, replace(options or Options(), **changes), progress, on_probe)
    for end in (low, high):
        with_parameters(problem, {parameter: end})  # A value that the problem refuses should fail at once.
    try:
        reason = search.bracket(float(low), float(high), tolerance)
    except KeyboardInterrupt:
        reason = "It was interrupted."
    return search.result(tolerance, reason)


@dataclass
class _Search:
    _problem: Problem
    _parameter: str
    _options: Options
    _progress: OnProgress | None
    _on_probe: Callable[[Probe], None] | None

    def __post_init__(self) -> None:
        self._budget = Budget(self._options)
        self._probes: list[Probe] = []
        self._nearest: dict[str, tuple[float, Run]] = {}
        self._whole = _needs_whole_numbers(self._problem, self._parameter)

    def bracket(self, low: float, high: float, tolerance: float) -> str:
        """Probe until the bracket closes. Returns why it did not, or ""."""
        work = _FIRST_WORK
        while self._budget.seconds < self._options.time_limit:
            undecided: list[float] = []
            cut_short = False
            while values := self._next_values(low, high, tolerance, undecided):
                proof = self._nearest.get("proved")
                allowed = max(work, 2 * proof[1].counters.get("work", 0)) if proof else _GROWTH**2 * work
                for value, (run, stop) in zip(values, self._judge(values, allowed), strict=False):
                    self._record(value, run)
                    if stop == "interrupted":
                        return "It was interrupted."
                    undecided += [value] * (run.verdict == "unknown")
                    cut_short |= stop == "work"
                if self._budget.seconds >= self._options.time_limit:
                    break
            if self._is_closed(tolerance):
                return ""
            decided = [p for p in self._probes if p.verdict != "unknown"]
            if len(self._nearest) == 1 and {low, high} <= {p.value for p in decided}:
                return f"It is {decided[0].verdict} at both ends, so the range holds no flip. Widen it."
            if not undecided:
                return "The parameter takes no value between these."
            if not cut_short and self._budget.seconds < self._options.time_limit:
                values_left = ", ".join(f"{value:g}" for value in sorted(undecided))
                return f"The verdict is unknown at {values_left}. Raise the limits or the tolerance."
            work *= _GROWTH
        return (
            f"The time limit of {self._options.time_limit:g} s was met. Raise --time-limit or the tolerance."
        )

    def result(self, tolerance: float, reason: str) -> Margin:
        (proved, proof), (refuted, counterexample) = (
            self._nearest.get(v, (None, None)) for v in ("proved", "refuted")
        )
        closed = self._is_closed(tolerance)
        found = [
            f"{verdict} at {self._parameter} = {value:g}"
            for verdict, (value, _) in sorted(self._nearest.items())
        ]
        sentences = [f"The property is {' and '.join(found)}." if found else "No value has a verdict."]
        sentences.append(reason if not closed else "")
        if found:
            sentences.append(
                f"For other values, this assumes that the property is monotone in {self._parameter}."
            )
        text = " ".join(filter(None, sentences))
        probes = tuple(self._probes)
        return Margin(
            self._parameter,
            proved,
            refuted,
            closed,
            text,
            probes,
            self._budget.seconds,
            proof,
            counterexample,
        )

    def _next_values(self, low: float, high: float, tolerance: float, undecided: list[float]) -> list[float]:
        """The ends, then the middle of the widest stretch that borders on a verdict."""
        known = {p.value for p in self._probes if p.verdict != "unknown"}
        ends = [end for end in (low, high) if end not in known and end not in undecided]
        if ends and len(self._nearest) < 2:
            return ends
        if len(self._nearest) == 2:
            low, high = sorted(value for value, _ in self._nearest.values())
        elif {low, high} <= known:
            return []
        elif self._nearest:
            value = next(iter(self._nearest.values()))[0]
            low, high = (value, high) if low in known else (low, value) if high in known else (low, high)
        inside = sorted({low, high, *(value for value in undecided if low < value < high)})
        if (
            high - low <= tolerance
            or len(inside) > 8
            or (len(inside) > 3 and inside[-2] - inside[1] >= tolerance)
        ):
            return []
        stretches = [(b - a, a, b) for a, b in pairwise(inside) if a in known or b in known or not known]
        width, first, last = max(stretches)
        if width < tolerance / 4:
            return []
        parts = self._options.scheduler and len(inside) == 2 and width > 3 * tolerance
        values = [first + width * share for share in ((1 / 3, 2 / 3) if parts else (0.5,))]
        digits = 0 if self._whole else 2 - math.floor(math.log10(min(width, tolerance)))
        return sorted({x for value in values if first < (x := float(round(value, digits))) < last})

    def _judge(self, values: Sequence[float], work: int) -> Iterator[tuple[Run, str]]:
        left = max(self._options.time_limit - self._budget.seconds, 1e-3)
        jobs = []
        for value in values:
            problem = with_parameters(self._problem, {self._parameter: value})
            jobs.append((problem, *self._start_from(problem, replace(self._options, time_limit=left)), work))
        if self._options.scheduler and len(jobs) > 1:
            from reach.parallel.dask_client import Connection  # An optional extra.

            local = [(p, replace(o, scheduler=None, threads=1), *rest) for p, o, *rest in jobs]
            with closing(Connection(self._options.scheduler)) as connection:
                yield from connection.each(judge, local)
        else:
            yield from (judge(*job, self._progress) for job in jobs)

    def _start_from(self, problem: Problem, options: Options) -> tuple[Options, Run | None]:
        """The partition of the nearest proof, and its action sets if the controller is the same."""
        options = replace(options, checkpoint=None, resume=None)
        run = self._nearest.get("proved", (0.0, None))[1]
        of_cells = run and isinstance(run.certificate, Grid) and options.method in ("auto", "cells")
        if run is None or not of_cells or _space_of(run.problem) != _space_of(problem):
            return options, None
        if run.problem.controller != problem.controller:
            return replace(options, grid=run.grid), None
        unlabelled = np.full_like(run.grid.labels, NO_LABEL)
        grid = replace(run.grid, labels=unlabelled, blocking=np.zeros_like(run.grid.blocking))
        return replace(options, grid=None), Run(problem, grid, replace(run.result, seconds=0.0, witness=None))

    def _record(self, value: float, run: Run) -> None:
        self._probes.append(probe := Probe(value, run.verdict, run.cells, run.seconds))
        if run.verdict != "unknown":
            other = self._nearest.get("refuted" if run.verdict == "proved" else "proved")
            earlier = self._nearest.get(run.verdict)
            if not (earlier and other) or abs(value - other[0]) < abs(earlier[0] - other[0]):
                self._nearest[run.verdict] = (value, run)
        if self._on_probe:
            self._on_probe(probe)

    def _is_closed(self, tolerance: float) -> bool:
        values = [value for value, _ in self._nearest.values()]
        return len(values) == 2 and max(values) - min(values) <= tolerance


def judge(
    problem: Problem, options: Options, earlier: Run | None, work: float, progress: OnProgress | None = None
) -> tuple[Run, str]:
    """A verdict with no tightening, and "interrupted" or "work" if one of those cut it short."""
    with working(problem, replace(options, resume=earlier or options.resume), work) as task:
        run = Driver(replace(task, tighten=False), progress).run()
        return run, "interrupted" if task.budget.interrupted else "work" if task.budget.out_of_work else ""


def _space_of(problem: Problem) -> object:
    return [(v.lower, v.upper) for v in problem.state], [(v.name, v.lower, v.upper) for v in problem.discrete]


def _needs_whole_numbers(problem: Problem, parameter: str) -> bool:
    """Whether the problem refuses fractions of this parameter, as it does for a delay or a horizon."""
    value = problem.parameters[parameter]
    for nudged in (value + 2**-20, value - 2**-20) if float(value).is_integer() else (value,):
        try:
            with_parameters(problem, {parameter: nudged})
            return False
        except InputError:
            continue
    return True
