"""A problem in its plain form: parameters, named values, rules, delays and time windows are worked into
the expressions, so the engine and the checker need to know none of them."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Literal

from reach.manners import Displayed, one_line
from reach.model.expr import Expr
from reach.networks.network import Network
from reach.networks.spaces import Ranges

OUTPUT = "@output"
"""The variable that holds the index of the network output with the best score."""

ELAPSED = "@elapsed"
"""The variable that holds the time since the last sample, from 0 to the period. Only a Flow reads it."""


@dataclass(frozen=True)
class Variable:
    """A continuous state variable. A periodic one is wrapped into [lower, upper) after every step.

    The ends of any other may be infinite. The initial range is always finite.
    """

    name: str
    lower: float
    upper: float
    initial: tuple[float, float]
    periodic: bool = False
    unit: str = ""
    also: tuple[str, float] | None = None
    """A second unit for printed output, and the factor that converts to it."""
    role: Literal["state", "constant", "time"] = "state"
    """The reader adds the others after the file's own: an unknown constant, which never moves, and the time
    of a problem that has no horizon. Their equations are among the rest."""


@dataclass(frozen=True)
class Discrete:
    """A whole-number state variable. A value outside its range is outside the domain."""

    name: str
    lower: int
    upper: int
    initial: tuple[int, ...]
    """Every value that a trajectory may start with."""


@dataclass(frozen=True)
class Choice:
    """Any one of these values, chosen anew at each step."""

    name: str
    values: tuple[float, ...]


@dataclass(frozen=True)
class Disturbance:
    """Any value in a range, chosen anew at each step. The ends read discrete state, OUTPUT and choices."""

    name: str
    lower: Expr
    upper: Expr
    always: bool = False
    """Under a flow: it is not held for the period, and may be any measurable signal within the range."""


@dataclass(frozen=True)
class Controller:
    """Networks and their wiring. Every expression here reads the state alone."""

    networks: tuple[Network, ...]
    select: Expr
    """The index of the network in use; reads discrete state only."""
    inputs: tuple[Expr, ...]
    choose: Literal["argmax", "argmin"] | None
    """None for a continuous controller."""
    outputs: tuple[str, ...]
    """For a continuous controller, the variable that holds each network output; otherwise empty."""
    costs: tuple[Expr, ...]
    """Added to the scores before the best is chosen: one for each output, or empty."""
    tolerance: tuple[float, ...]
    """How far each output may be off."""
    input_tolerance: tuple[float, ...]
    """How far each input may be off."""


@dataclass(frozen=True)
class Flow:
    """Differential equations. Actions and discrete state are held for one period, and so is a disturbance
    unless it varies `always`."""

    period: float
    substeps: int
    """The Taylor steps in one period."""
    derivatives: tuple[Expr, ...]
    """One for each continuous variable. They may read ELAPSED. No condition in them reads that, or
    continuous state. They alone may hold a `sign`."""
    avoid: Expr | None
    """The bad set between two samples, over the moving continuous state, ELAPSED, and the discrete state
    of the earlier sample."""
    substeps_given: bool = False
    """Whether the file set `substeps`."""
    watch: tuple[Expr, Expr] | None = None
    """For a window with an end between samples: `avoid` is false unless ELAPSED is from the first of these to
    the second. They read the clock, and may lie outside the period."""


@dataclass(frozen=True)
class Environment:
    """The Gymnasium environment that a problem models. No verdict rests on it."""

    id: str
    observations: Ranges | None
    actions: Ranges | None
    attributes: Mapping[str, float]
    """What to set on the environment, so that its physics are the problem's."""


@dataclass(frozen=True)
class Problem(Displayed):
    """A system, its initial states and a property.

    A state is tested in this order: `avoid` breaks the property; `reach` completes the run; being outside
    the domain breaks the property; `end` stops the run, which breaks `reach` if there is one.
    """

    name: str
    parameters: Mapping[str, float]
    """The values in force, overrides included."""
    state: tuple[Variable, ...]
    discrete: tuple[Discrete, ...]
    choices: tuple[Choice, ...]
    disturbances: tuple[Disturbance, ...]
    controller: Controller | None
    next: tuple[Expr, ...]
    """One for each continuous variable; empty under a flow."""
    flow: Flow | None
    next_discrete: tuple[Expr, ...]
    """One for each discrete variable. Each may read all that `next` reads, continuous state too."""
    reach: Expr | None
    avoid: Expr | None
    end: Expr | None
    """Reads discrete state only."""
    within: int | None
    actions: Mapping[str, Expr]
    """What a witness reports as the action of a step; reads the state and OUTPUT, or a continuous output."""
    reported: Mapping[str, Expr]
    """What a witness reports beside the disturbances and choices, such as the delayed action followed."""
    labels: Mapping[str, Mapping[int, str]]
    """Names for the values of discrete variables, actions and reported values, for printed output."""
    claim: str
    """The property in a sentence, in the user's own terms."""
    document: Mapping[str, Any] = field(repr=False)
    """The problem file as plain data. With `parameters` and the networks it rebuilds this problem."""
    where: Expr | None = None
    """Only the states of the initial box that meet this are starts. Reads continuous and discrete state."""
    stay: Expr | None = None
    """Every trajectory is in this set from some step on, for ever. There is then no `reach`, `end` or
    `within`."""
    stay_from: int | None = None
    """The step from which `stay` holds at the latest."""
    past: Expr | None = None
    """True at the sample that follows a window which ends between samples. The run ends there, and it is no
    fault to be outside the domain. Reads the clock only."""
    clock: Discrete | None = None
    """The discrete variable that the reader added to count the steps. Its upper end is an `end`."""
    environment: Environment | None = None

    def __repr__(self) -> str:
        values = "".join(f" {name}={value:g}" for name, value in self.parameters.items())
        return one_line("Problem", f"{self.name[:40]!r}{values if len(values) < 30 else ''}: {self.claim}")

    @property
    def is_bounded(self) -> bool:
        """Whether the domain is a finite box."""
        return all(math.isfinite(v.lower) and math.isfinite(v.upper) for v in self.state)

    @property
    def networks(self) -> tuple[Network, ...]:
        return self.controller.networks if self.controller else ()

    @property
    def action_count(self) -> int:
        """How many values OUTPUT takes: one unless the controller chooses among scores."""
        return self.networks[0].output_size if self.controller and self.controller.choose else 1
