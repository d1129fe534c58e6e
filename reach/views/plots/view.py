"""Which part of the state space a plot shows: its axes, their ranges, and the values held off the axes."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import XAxis
from matplotlib.ticker import MaxNLocator

from partition.arrays import Floats
from reach.errors import InputError
from reach.model.problem import Discrete, Problem
from reach.model.simulator import state_names
from reach.queries.values import find_name, read_values
from reach.views.plots.options import PlotOptions
from reach.views.plots.style import plain
from reach.views.plots.subject import Subject

PIXELS = 512
"""A power of two, so that pixels line up with cells made by halving."""
_MAX_NAMED_TICKS = 20


class _RoomyLocator(MaxNLocator):
    """Matplotlib expects labels of four characters or so, and a close view has longer ones."""

    def __init__(self, whole: bool) -> None:
        super().__init__(steps=[1, 2, 5, 10], integer=whole, min_n_ticks=1)

    def tick_values(self, vmin: float, vmax: float) -> Sequence[float]:
        room = self.axis.get_tick_space() if self.axis else 9
        for count in range(min(max(room, 2), 9), 1, -1):
            self.set_params(nbins=count)
            ticks = super().tick_values(vmin, vmax)
            longest = max(len(f"{tick:.12g}") for tick in np.round(ticks, 14))
            needed = (vmax - vmin) / (ticks[1] - ticks[0]) * (longest + 2.5) if len(ticks) > 1 else 0
            if not isinstance(self.axis, XAxis) or needed <= 4.8 * room:
                break
        return ticks


@dataclass(frozen=True)
class Axis:
    name: str
    column: int
    """The variable's place in a state row."""
    lower: float
    upper: float
    """The edges of the picture. Those of a discrete variable lie half-way between its values."""
    unit: str = ""
    discrete: bool = False
    labels: Mapping[int, str] | None = None
    chosen: bool = False
    """Whether the user gave the range."""
    unbounded: bool = False
    """Whether the range is a guess, since the variable's own is infinite."""

    @property
    def title(self) -> str:
        return plain(f"{self.name} ({self.unit})" if self.unit else self.name)

    @property
    def pixels(self) -> int:
        return min(PIXELS, round(self.upper - self.lower)) if self.discrete else PIXELS

    def centres(self) -> Floats:
        centres = self.lower + (np.arange(self.pixels) + 0.5) / self.pixels * (self.upper - self.lower)
        return np.round(centres) if self.discrete else centres

    def in_pixels(self, values: Floats) -> Floats:
        return (values - self.lower) / (self.upper - self.lower) * self.pixels

    def around(self, low: float, high: float, margin: float = 0.1) -> Axis:
        """Narrowed to these values, unless the range is the user's or little would be gained."""
        whole = self.upper - self.lower
        room = margin * (high - low) if high - low > 1e-12 * max(abs(low), abs(high)) else whole
        if self.unbounded and not self.chosen:
            return replace(self, lower=low - room, upper=high + room)
        low, high = max(self.lower, low - room), min(self.upper, high + room)
        if self.chosen or self.discrete or not 0 < high - low < 0.7 * whole:
            return self
        return replace(self, lower=low, upper=high)

    def mark(self, panel: Axes, side: str) -> None:
        """Set the range, the title and the ticks of a panel's "x" or "y" side."""
        panel.set(**{f"{side}lim": (self.lower, self.upper), f"{side}label": self.title})
        ticks = panel.xaxis if side == "x" else panel.yaxis
        if self.labels and self.pixels <= _MAX_NAMED_TICKS:
            values = self.centres()
            names = [plain(self.labels.get(int(value), f"{value:g}"), 14) for value in values]
            is_crowded = side == "x" and sum(map(len, names)) > 24
            slant: dict[str, Any] = {"rotation": 40, "ha": "right"} if is_crowded else {}
            ticks.set_ticks(values, names, **slant)
        else:
            ticks.set_major_locator(_RoomyLocator(self.discrete))


@dataclass(frozen=True)
class View:
    problem: Problem
    axes: tuple[Axis, ...]
    """The horizontal axis, and the vertical one if there is one."""
    fixed: Mapping[str, float]
    """The variables off the axes that are held at a value. Cells are projected along the others."""

    @property
    def shape(self) -> tuple[int, int]:
        """Rows and columns of a picture."""
        return (self.axes[1].pixels if len(self.axes) > 1 else 1, self.axes[0].pixels)

    @property
    def extent(self) -> tuple[float, float, float, float]:
        x, *rest = self.axes
        return (x.lower, x.upper, rest[0].lower, rest[0].upper) if rest else (x.lower, x.upper, 0, 1)

    @property
    def free(self) -> list[str]:
        taken = {axis.name for axis in self.axes} | set(self.fixed)
        return [name for name in state_names(self.problem) if name not in taken]

    def holding(self, values: Mapping[str, float]) -> View:
        """This view with more variables held. What it holds already stays as it is."""
        return replace(self, fixed={**{k: values[k] for k in self.free if k in values}, **self.fixed})

    def around(self, lower: Floats, upper: Floats, margin: float = 0.1) -> View:
        """Narrowed to the box between two state rows."""
        axes = (axis.around(lower[axis.column], upper[axis.column], margin) for axis in self.axes)
        return replace(self, axes=tuple(axes))

    def states(self, samples: Iterable[Floats] | None = None) -> Floats:
        """A state for each pixel, row by row, or for each pair of these values. Free variables are 0."""
        mesh = np.meshgrid(*(samples or [axis.centres() for axis in self.axes]))
        row = [self.fixed.get(name, 0.0) for name in state_names(self.problem)]
        states = np.tile(np.array(row, np.float64), (mesh[0].size, 1))
        for axis, values in zip(self.axes, mesh, strict=True):
            states[:, axis.column] = values.ravel()
        return states

    def place(self, states: Floats) -> tuple[Floats, Floats]:
        """Where states lie in a panel."""
        x, *rest = (states[:, axis.column] for axis in self.axes)
        return x, rest[0] if rest else np.full(len(states), 0.5)

    def mark(self, panel: Axes) -> None:
        self.axes[0].mark(panel, "x")
        if len(self.axes) > 1:
            self.axes[1].mark(panel, "y")
        else:
            panel.set(ylim=(0, 1), yticks=[])

    def caption(self, names: Iterable[str] | None = None) -> str:
        """The held values in words; with `names`, only those."""
        wanted = set(self.fixed if names is None else names) & set(self.fixed)
        held = (name for name in state_names(self.problem) if name in wanted)
        return ", ".join(assignment(self.problem, name, self.fixed[name]) for name in held)


def make_view(problem: Problem, options: PlotOptions, *, point: bool = False) -> View:
    """The view that the options ask for. With `point`, `at` is a state and holds nothing."""
    known = state_names(problem)
    names = list(dict.fromkeys(known[find_name(name.strip(), known, "--axes")] for name in options.axes))
    fixed = {} if point else read_values(problem, options.at, "--at")
    if not names:
        wide = [v.name for v in problem.state + problem.discrete if v.lower < v.upper]
        names = [name for name in wide if name not in fixed][:2] or known[:1]
    for name in set(names) & set(fixed):
        raise InputError(
            f"'{name}' is on an axis, so it cannot be held at one value",
            where="--at",
            remedy="Leave it out, or choose other --axes.",
        )
    windows = {names[find_name(name, names, "--window", "plotted")]: w for name, w in options.window.items()}
    return View(problem, tuple(make_axis(problem, name, windows.get(name)) for name in names), fixed)


def make_axis(problem: Problem, name: str, window: tuple[float, float] | None = None) -> Axis:
    column = state_names(problem).index(name)
    variable = (problem.state + problem.discrete)[column]
    low, high = window or (variable.lower, variable.upper)
    low, high = max(low, variable.lower), min(high, variable.upper)
    if unbounded := math.isinf(high - low):
        first, last = variable.initial
        room = max(2 * (last - first), abs(first), abs(last)) or 1.0
        low, high = max(low, first - room), min(high, last + room)
    if isinstance(variable, Discrete):
        low, high = math.ceil(low) - 0.5, math.floor(high) + 0.5
    elif variable.lower == variable.upper:
        low, high = variable.lower - 0.5, variable.upper + 0.5
    if low >= high:
        remedy = f"Give a range between {variable.lower:g} and {variable.upper:g}."
        raise InputError(f"it shows no value of '{name}'", where="--window", remedy=remedy)
    if window and high - low < 1e-12 * max(abs(low), abs(high), 1e-200):
        raise InputError(f"the range of '{name}' is too narrow to draw", where="--window", remedy="Widen it.")
    if isinstance(variable, Discrete):
        return Axis(name, column, low, high, "", True, problem.labels.get(name), window is not None)
    return Axis(name, column, low, high, variable.unit, chosen=window is not None, unbounded=unbounded)


def counters(problem: Problem) -> list[str]:
    """The user's discrete variables that move by themselves, as a countdown does."""
    declared = problem.document.get("discrete", {})
    updates = zip(problem.discrete, problem.next_discrete, strict=True)
    return [v.name for v, new in updates if v.name in declared and new.reads == {v.name} and new.op != "var"]


def starting_values(problem: Problem) -> dict[str, float]:
    """The middle of the initial set, in its first mode."""
    middle = {v.name: v.initial[0] / 2 + v.initial[1] / 2 for v in problem.state}
    return middle | {v.name: float(v.initial[0]) for v in problem.discrete}


def value_text(problem: Problem, name: str, value: float) -> str:
    label = problem.labels.get(name, {}).get(int(value)) if float(value).is_integer() else None
    unit = next((f" {v.unit}" for v in problem.state if v.name == name and v.unit), "")
    return label or f"{value + 0.0:.6g}{unit}"


def assignment(problem: Problem, name: str, value: float) -> str:
    return f"{name} = {value_text(problem, name, value)}"


def make_views(subjects: Sequence[Subject], options: PlotOptions) -> list[View]:
    """A view of each run, all with the first one's axes."""
    first = make_view(subjects[0].problem, options)
    options = replace(options, axes=tuple(axis.name for axis in first.axes))
    return [first, *(make_view(subject.problem, options) for subject in subjects[1:])]
