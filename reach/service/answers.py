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


class Progress(Answer, options.Progress):  # type: ignore[misc]
    snapshot: int = Field(description="Goes up whenever the run's view has changed.")  # type: ignore[assignment]


class RunInfo(Answer):
    id: str
    status: Literal["queued", "running", "done", "failed", "cancelled"]
    result: Result | None = Field(description="Once it is done: the JSON of `cellreach verify`.")
    error: str | None = Field(description="Why it failed.")
    progress: Progress | None = Field(description="Its latest round.")
    problem: str
    parameters: dict[str, float]
    options: dict[str, Any]
    origin: Literal["problem", "refinement", "upload"]
    parent: str | None = Field(description="The run that this one refines.")
    created: float = Field(description="Seconds since 1970, UTC.")
    attempts: int = Field(description="More than 1 if the service was restarted while it ran.")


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


class Cell(Answer, results.Cell):  # type: ignore[misc]
    lower: list[float]  # type: ignore[assignment]
    upper: list[float]  # type: ignore[assignment]


class Image(Answer):
    lower: list[float | None]
    upper: list[float | None]
    polygon: list[list[float]]
    mode: dict[str, int] | None
    action: Named


class Successors(Answer):
    cell: Cell
    actions: list[Named]
    successors: list[Cell]
    reaches_goal: bool
    images: list[Image]
    steps: int | None
    failures: list[str]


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
