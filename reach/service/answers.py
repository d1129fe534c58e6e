"""What the service answers, as types. The OpenAPI document describes them, and the client returns them.

They are the JSON of the library's own results. A client reads them without loading Numba.
"""

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from reach.engine import options
from reach.queries import results

Named = dict[str, float | None]


class Answer(BaseModel):
    model_config = ConfigDict(frozen=True)


class Error(Answer):
    error: str
    field: str = Field(description="The part of the request that is at fault.")


class Health(Answer):
    status: Literal["ok"]


class Witness(Answer):
    kind: Literal["finite", "loop", "trap"]
    states: list[Named]
    actions: list[Named]
    disturbances: list[Named]
    loop_start: int | None
    outcome: str
    signals: list[dict[str, list[float]]] | None = None


class Result(Answer):
    verdict: Literal["proved", "refuted", "unknown"]
    reason: str
    cells: int
    steps: int | None
    gap_met: bool | None
    witness: Witness | None
    seconds: float
    obstacle: dict[str, Any] | None
    self_loops: int | None
    method: str | None = None
    share: dict[str, float] | None = None


class Progress(Answer, options.Progress):  # type: ignore[misc]
    snapshot: int = Field(description="Goes up whenever the run's view has changed.")  # type: ignore[assignment]


class RunInfo(Answer):
    id: str
    status: Literal["queued", "running", "done", "failed", "cancelled"]
    result: Result | None = Field(
        description="The JSON of `cellreach verify`, if it is done or kept a verdict."
    )
    error: str | None = Field(description="Why it failed.")
    progress: Progress | None = Field(description="Its latest round.")
    problem: str
    parameters: dict[str, float]
    options: dict[str, Any]
    origin: Literal["problem", "refinement", "upload"]
    parent: str | None = Field(description="The run that this one refines.")
    created: float = Field(description="Seconds since 1970, UTC.")
    attempts: int = Field(description="More than 1 if it was resumed after its worker or the service died.")


class ProblemInfo(Answer):
    key: str | None = Field(None, description="For a built-in problem, the name that starts it.")
    name: str
    claim: str
    parameters: dict[str, float]
    state: list[dict[str, Any]]
    discrete: list[dict[str, Any]]
    labels: dict[str, dict[str, str]]
    control: Literal["none", "choice", "continuous"]
    outputs: list[str]
    networks: list[dict[str, str]] = Field(description="Each one's name and SHA-256, in the order of use.")
    has_goal: bool
    within: int | None
    assumptions: list[str] = Field([], description="Under which a verdict holds, a sentence each.")
    needs_network: bool = Field(False, description="Whether a run must bring one, such as a trained agent.")


class Check(Answer):
    valid: bool
    reason: str
    claim: str
    problem_hash: str
    network_hashes: list[str]
    has_verdict: bool
    seconds: float


class Checking(Answer):
    status: Literal["unchecked", "queued", "running", "done", "failed"]
    result: Check | None = Field(description="Once it is done: the JSON of `cellreach check`.")
    error: str | None = Field(description="Why the checker could not finish.")


class Cell(Answer, results.Cell):  # type: ignore[misc]
    lower: list[float]  # type: ignore[assignment]
    upper: list[float]  # type: ignore[assignment]


class Image(Answer):
    lower: list[float | None]
    upper: list[float | None]
    polygon: list[list[float]]
    mode: dict[str, int] | None
    action: Named


class StepSet(Answer):
    """What a flowpipe run lists in place of a successor. Its id is that of the starting cell."""

    id: int
    lower: list[float | None]
    upper: list[float | None]
    mode: dict[str, int]
    step: int
    time: float


class Successors(Answer):
    cell: Cell
    actions: list[Named]
    successors: list[StepSet] | list[Cell] = Field(union_mode="left_to_right")
    reaches_goal: bool
    images: list[Image]
    steps: int | None
    failures: list[str]
    status: str | None = Field(None, description="Of a starting cell: proved, refuted, undecided or empty.")
    outcome: str | None = Field(None, description="A clause that follows 'its pipe'.")


class SceneSummary(Answer):
    kind: str = Field(description="The kind of certificate.")
    ranges: list[dict[str, Any]] | None = Field(
        None,
        description="Of frames: each variable's `domain`, made finite, and the closed set's `focus`. "
        "The rest is for flowpipes.",
    )
    shares: list[str] | None = Field(None, description="Of the starts: proved, refuted, undecided; as text.")
    start_axes: list[str] | None = Field(
        None, description="Those with a range of starts, the most cut first."
    )
    columns: list[dict[str, Any]] | None = Field(None, description="Each variable's range, then the time's.")
    first: str | None = Field(None, description="The variable that is most worth a look.")
    steps: int | None = Field(None, description="The last step of the longest pipe.")
    period: float | None = Field(None, description="The time that a step takes.")
    window: str | None = Field(None, description="When the goal and the bad set count, if not always.")
    thinning: str | None = Field(None, description="Says so if not every pipe is drawn.")


class Course(Answer):
    """One variable against the time. A line is rows of the time and the value, with nulls where it breaks."""

    name: str
    unit: str
    simulated: list[list[list[float | None]]]
    witness: list[list[float | None]]


class Trajectories(Answer):
    time: str = Field(description="The title of the time axis.")
    period: float = Field(description="The time that a step takes.")
    variables: list[Course]


class Predecessors(Answer):
    cell: Cell
    predecessors: list[Cell]


class PointSuccessors(Answer):
    cells: list[int] = Field(description="Each point's cell; -1 outside the domain.")
    offsets: list[int] = Field(description="Point k has successors[offsets[k]:offsets[k + 1]].")
    successors: list[int]
    reaches_goal: list[bool]


class CellPage(Answer):
    cells: list[Cell]
    total: int
    offset: int
    next: int | None = Field(description="The offset of the next page, if there is one.")


class SetSizes(Answer):
    sizes: list[int] = Field(description="The cells in R_0, R_1, ... until a set is empty or would repeat.")
