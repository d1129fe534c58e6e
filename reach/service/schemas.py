"""What clients may send. The same models validate requests and describe them in the OpenAPI document."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from reach.engine.plan import METHODS
from reach.service.limits import MAX_PAGE, MAX_PIXELS, MAX_POINTS, MAX_STEP

Name = Annotated[str, Field(max_length=200)]
Values = Annotated[str, Field(max_length=4000)]
Count = Annotated[int, Field(ge=0, lt=2**31)]
Range = Annotated[list[float], Field(min_length=2, max_length=2)]


class Strict(BaseModel):
    """A misspelt field is refused, since to ignore it would answer another question than was asked."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, frozen=True)


class Body(Strict):
    """Unlike a query, a body has types of its own, so text does not pass for a number."""

    model_config = ConfigDict(strict=True)


class Budgeted(Body):
    gap: float | None = Field(None, ge=0, le=1e6, description="Tighten a step bound to within this share.")
    time_limit: float | None = Field(None, gt=0, description="Seconds; at most the service's limit.")
    max_cells: int | None = Field(None, gt=0, description="At most the service's limit.")
    undecided: float | None = Field(
        None,
        ge=0,
        le=1,
        description="Go on past a counterexample until at most this share of starts is open.",
    )


class NewRun(Budgeted):
    problem: Name = Field(description="A name from GET /problems.")
    set: dict[Name, float] = Field({}, max_length=1000, description="Values for the problem's parameters.")
    method: Literal[("verify", "refine", *METHODS)] = Field(  # type: ignore[valid-type]
        "verify", description="A proof method. `verify` is `auto`, and `refine` is the self-loop rule alone."
    )
    min_width: float | None = Field(
        None, gt=0, le=1, description="The narrowest cell, as a share of the domain."
    )


class Refinement(Budgeted):
    cells: list[Count] = Field([], max_length=MAX_POINTS, fail_fast=True, description="Cells to split first.")
    region: dict[Name, Range] | None = Field(
        None, max_length=1000, description="Split the cells that meet this box: [low, high] by variable."
    )


class Page(Strict):
    offset: Count = Field(0, description="How many to skip.")
    limit: int = Field(10_000, ge=0, le=MAX_PAGE, description="How many to give at most.")


class Shown(Strict):
    witness: bool = Field(True, description="Whether a result includes its witness.")


class RunList(Shown):
    offset: Count = Field(0, description="How many to skip, from the newest.")
    limit: int = Field(100, ge=0, le=1000, description="How many to give at most.")


class OneCell(Strict):
    at: Values | None = Field(None, description="A point, as in p=0.2,v=0.02.")
    cell: Count | None = Field(None, description="A cell's id, in place of a point.")


class Points(Body):
    points: list[Annotated[list[float], Field(fail_fast=True)]] = Field(
        max_length=MAX_POINTS,
        fail_fast=True,
        description="Rows of the continuous variables, followed by all the discrete ones or by none.",
    )


class Shape(Page, Body):
    polygon: str = Field(max_length=1_000_000, description="Well-known text (WKT).")
    mode: dict[Name, int | Name] | None = Field(
        None, description="Values of discrete variables; else all modes."
    )
    axes: list[Name] | None = Field(None, max_length=2, description="The polygon's axes; else the first two.")


class SetPage(Page):
    step: int = Field(ge=0, le=MAX_STEP, description="The t of R_t.")


class Sizes(Strict):
    last: int = Field(1000, ge=0, le=MAX_STEP, description="Stop at this step, if the sets go on so long.")


class Export(Strict):
    format: Literal["csv", "geojson", "msgpack", "npz", "graph", "tube"] = "csv"
    step: int | None = Field(None, ge=0, le=MAX_STEP, description="Only the cells of R_step.")
    proved: bool = Field(False, description="Only the initial cells that are proved.")


class Window(Strict):
    window: Values | None = Field(None, description="left,right,bottom,top; by default all that there is.")
    width: int = Field(512, ge=1, le=MAX_PIXELS)
    height: int = Field(512, ge=1, le=MAX_PIXELS)


class PipeView(Window):
    x: Name | None = Field(None, description="The variable across; by default the time, t.")
    y: Name | None = Field(None, description="The variable up; by default the first.")
    step: int | None = Field(None, ge=0, le=MAX_STEP, description="Mark the sets at this step.")
    cell: Count | None = Field(
        None, description="Mark this starting cell's pipe, and only its set at `step`."
    )


class View(Window):
    x: Name | None = Field(None, description="The variable across; by default the first.")
    y: Name | None = Field(None, description="The variable up; by default the first other one.")
    at: Values = Field("", description="The slice and the mode; the nearest mode that the run met is taken.")
    keep: Name | None = Field(None, description="The discrete variable that counts most in 'nearest'.")


class SetView(View):
    step: int = Field(ge=0, le=MAX_STEP, description="The t of R_t.")
    follow: bool = Field(False, description="Take the nearest mode that R_t reaches.")
