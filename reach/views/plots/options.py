"""The kinds of plot, and what a caller may ask of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from reach.errors import InputError, suggestion

KINDS = {
    "policy": "the controller's action at each state",
    "density": "where the cells are, and which of them block a proof",
    "steps": "the proved bound on the steps to the goal from each state",
    "reachable": "the reachable set at several steps, with simulated trajectories",
    "pipe": "a flowpipe run's pipes over time or on two axes, with simulated trajectories",
    "starts": "which starts of a flowpipe run are proved, refuted and undecided",
    "animation": "the reachable set step by step, as a GIF",
    "cell": "one cell, its image, sampled next states and its successors",
    "witness": "the counterexample or the most extreme trajectory, over the policy",
    "parameter": "proved steps against a parameter, beside simulation, from several runs",
    "compare": "two to four runs side by side",
}
COMPARABLE = ("policy", "density", "steps", "reachable", "witness", "pipe", "starts")
MAX_SAMPLES = 100_000
MAX_STEP = 100_000


@dataclass(frozen=True)
class PlotOptions:
    axes: tuple[str, ...] = ()
    """One or two variables, continuous or discrete. By default the first two. For `pipe`, one may be `t`."""
    at: Mapping[str, float | str] = field(default_factory=dict)
    """Values, or their names, for variables off the axes. For `cell`, a point in the cell."""
    window: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    """The range to show of a variable on an axis."""
    cell: int | None = None
    times: tuple[int, ...] = ()
    """The steps at which reachable sets are shown."""
    action: str | None = None
    """The action that colours a policy map. By default all the discrete ones, or the first continuous one."""
    parameter: str | None = None
    """For `parameter`. By default the one that differs among the runs."""
    show: str = "reachable"
    """The kind that `compare` draws."""
    names: tuple[str, ...] = ()
    """A name for each run, used where their parameters do not tell them apart."""
    samples: int = 500
    """Simulated trajectories or points."""
    seed: int = 0
    dpi: int = 150
    title: str | None = None
    ax: Any = field(default=None, compare=False, repr=False)
    """Matplotlib Axes to draw in: one, or one for each panel. By default there is a new figure."""

    def __post_init__(self) -> None:
        _require_between("--samples", self.samples, 0, MAX_SAMPLES)
        _require_between("--dpi", self.dpi, 30, 600)
        _require_between("--seed", self.seed, 0, 2**63 - 1)
        for time in self.times:
            _require_between("--times", time, 0, MAX_STEP)
        if len(self.axes) > 2 or len(set(self.axes)) < len(self.axes):
            raise InputError(
                f"'{','.join(self.axes)}' is not a pair of axes",
                where="--axes",
                remedy="Name one variable, or two different ones.",
            )
        for name, (low, high) in self.window.items():
            if not -math.inf < low < high < math.inf:
                raise InputError(
                    f"{low:g}:{high:g} is no range for '{name}'",
                    where="--window",
                    remedy="Give two finite numbers, the lower one first.",
                )
        if self.show not in COMPARABLE:
            raise InputError(
                f"'{self.show}' cannot be compared", where="--show", remedy=suggestion(self.show, COMPARABLE)
            )


def _require_between(flag: str, value: int, low: int, high: int) -> None:
    if not low <= value <= high or value != int(value):
        raise InputError(
            f"{value} cannot be used", where=flag, remedy=f"Give a whole number from {low} to {high:,}."
        )
