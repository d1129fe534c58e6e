"""A verdict, with its witness or its obstacle, and their form in a saved run."""

from dataclasses import dataclass
from typing import Any, Literal

from reach.model.problem import Problem
from reach.runs.records import read, require

Outcome = Literal["goal", "bad", "between", "domain", "ended", "horizon", "never", "open"]
"""How a witness finishes: in the goal; in the bad set at its last state, or between its last two; outside
the domain; at an `end` state; at step `within`; provably never; or not known (a long run)."""


@dataclass(frozen=True)
class Enclosure:
    """Boxes that hold an exact loop. Row i is for step i; the state after the last step is the state of row
    `loop_start`. An entry of zero width is fixed, and the others are the unknowns of the existence test."""

    state_lower: list[list[float]]
    state_upper: list[list[float]]
    disturbance_lower: list[list[float]]
    disturbance_upper: list[list[float]]


@dataclass(frozen=True)
class Witness:
    """A trajectory. A finite one or a trap is the exact one from the first state under these disturbances;
    the later states are its nearest floats. A trap's last state lies in cells that carry a label."""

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

    @property
    def steps(self) -> int:
        return len(self.states) - 1

    def to_json(self) -> dict[str, Any]:
        names = ("kind", "states", "actions", "disturbances", "loop_start", "outcome", "outputs", "moment")
        return {name: getattr(self, name) for name in names}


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
class Verdict:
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

    def to_json(self) -> dict[str, Any]:
        return vars(self) | {
            "witness": self.witness and self.witness.to_json(),
            "obstacle": self.obstacle and dict(vars(self.obstacle)),
        }


def verdict_to_plain(result: Verdict) -> dict[str, Any]:
    plain = result.to_json()
    if result.witness is not None:
        plain["witness"]["enclosure"] = result.witness.enclosure and vars(result.witness.enclosure)
    return plain


def verdict_from_plain(plain: dict[str, Any], problem: Problem) -> Verdict:
    result: Verdict = read(plain, Verdict, "")
    if (witness := result.witness) is None:
        return result
    fits = len(witness.actions) == len(witness.disturbances) == len(witness.outputs) == witness.steps
    require(fits, "witness", "expected a first state, then an action and a disturbance for each later one")
    names = {v.name for v in problem.state} | {v.name for v in problem.discrete}
    require(all(names <= state.keys() for state in witness.states), "witness.states", "a variable is missing")
    in_range = all(0 <= output < problem.action_count for output in witness.outputs)
    require(in_range, "witness.outputs", "the network has no such output")
    require(0 <= (witness.loop_start or 0) <= witness.steps, "witness.loop_start", "there is no such state")
    return result
