"""A verdict, with its witness or its obstacle, and their form in a saved run."""

from dataclasses import dataclass
from typing import Any, Literal

from reach.manners import AlwaysTrue, Tabular, one_line
from reach.model.problem import Problem
from reach.runs.records import read, require

Outcome = Literal["goal", "bad", "between", "domain", "ended", "horizon", "never", "open", "left"]
"""How a witness finishes: in the goal; in the bad set at its last state, or between its last two; outside
the domain; at an `end` state; at step `within`; provably never; not known (a long run); or outside the set of
`stay`, at a step from which it must be inside."""


@dataclass(frozen=True)
class Enclosure:
    """Boxes that hold an exact trajectory. Row i is for step i; a loop's last step leads to the state of row
    `loop_start`. An entry of zero width is fixed, and the others are the unknowns of the existence test."""

    state_lower: list[list[float]]
    state_upper: list[list[float]]
    disturbance_lower: list[list[float]]
    disturbance_upper: list[list[float]]


@dataclass(frozen=True)
class Witness(Tabular):
    """A trajectory. A finite one or a trap is the exact one from the first state under these disturbances;
    the later states are its nearest floats. A trap's last state lies in cells that carry a label. With an
    enclosure, the exact trajectory lies in that, and its first state need not be a float either."""

    kind: Literal["finite", "loop", "trap"]
    states: list[dict[str, float]]
    actions: list[dict[str, float]]
    disturbances: list[dict[str, float]]
    outputs: list[int]
    """The network output with the best score at each step; 0 where nothing is chosen."""
    outcome: Outcome
    loop_start: int | None = None
    enclosure: Enclosure | None = None
    moment: float | None = None
    """For the outcome `between`: the share of the last period at which the state is bad."""
    signals: list[dict[str, list[float]]] | None = None
    """For each step, the values that each disturbance which varies `always` takes in equal parts of the
    period. `disturbances` lists the first. Without this, each is held for the period."""

    def __repr__(self) -> str:
        return one_line("Witness", f"{self.kind}, steps={self.steps}, outcome={self.outcome}")

    @property
    def steps(self) -> int:
        return len(self.states) - 1

    def to_json(self) -> dict[str, Any]:
        names = ("kind", "states", "actions", "disturbances", "loop_start", "outcome", "outputs", "moment")
        return {name: getattr(self, name) for name in names + ("signals",) * bool(self.signals)}


@dataclass(frozen=True)
class Obstacle:
    """What stands in the way of a verdict."""

    cause: Literal["network", "dynamics", "limits"]
    region: dict[str, tuple[float, float]]
    """The range of each variable over the cells that block the proof."""
    cells: int
    proved_share: float
    """The share of the initial set, by volume, that is proved all the same."""
    advice: str


@dataclass(frozen=True)
class Share:
    """Lower bounds on the shares of the starts, by volume, that keep the property and that break it."""

    proved: float
    refuted: float


@dataclass(frozen=True)
class Verdict(AlwaysTrue):
    _test = 'result.verdict == "proved"'

    verdict: Literal["proved", "refuted", "unknown"]
    reason: str
    cells: int
    steps: int | None = None
    gap_met: bool | None = None
    witness: Witness | None = None
    seconds: float = 0.0
    obstacle: Obstacle | None = None
    self_loops: int | None = None
    """After the self-loop rule alone: how many cells are still their own successor."""
    method: str | None = None
    """The method that decided, or came closest. The first release did not store it, nor `share`."""
    share: Share | None = None

    def __repr__(self) -> str:
        return one_line("Verdict", self.summary)

    @property
    def summary(self) -> str:
        steps, method = (
            f", steps<={self.steps}" * (self.steps is not None),
            f" by {self.method}" * bool(self.method),
        )
        return f"{self.verdict}{method}{steps}, cells={self.cells}, {self.seconds:.2f} s"

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {
            "witness": self.witness and self.witness.to_json(),
            "obstacle": self.obstacle and dict(vars(self.obstacle)),
            "share": self.share and dict(vars(self.share)),
        }


def verdict_to_plain(result: Verdict) -> dict[str, Any]:
    plain = {k: x for k, x in result.to_json().items() if x is not None or k not in ("method", "share")}
    if result.witness is not None:
        plain["witness"]["enclosure"] = result.witness.enclosure and vars(result.witness.enclosure)
    return plain


def verdict_from_plain(plain: dict[str, Any], problem: Problem) -> Verdict:
    result: Verdict = read(plain, Verdict, "")
    if (witness := result.witness) is None:
        return result
    fits = len(witness.actions) == len(witness.disturbances) == len(witness.outputs) == witness.steps
    require(fits, "witness", "expected a first state, then an action and a disturbance for each later one")
    if witness.signals is not None:
        always = {item.name for item in problem.disturbances if item.always}
        whole = all(
            step.keys() == always and len({*map(len, step.values())} - {0}) == 1 and all(step.values())
            for step in witness.signals
        )
        require(
            whole and len(witness.signals) == witness.steps, "witness.signals", "expected lists of one length"
        )
    names = {v.name for v in problem.state} | {v.name for v in problem.discrete}
    require(all(names <= state.keys() for state in witness.states), "witness.states", "a variable is missing")
    in_range = all(0 <= output < problem.action_count for output in witness.outputs)
    require(in_range, "witness.outputs", "the network has no such output")
    require(0 <= (witness.loop_start or 0) <= witness.steps, "witness.loop_start", "there is no such state")
    return result
