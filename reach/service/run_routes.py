"""The routes that start, watch, refine and remove runs."""

import asyncio
import time
from collections.abc import AsyncIterator
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
import pydantic_core
from fastapi import Query, Request, Response
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.responses import FileResponse, StreamingResponse

from partition import PartitionError
from partition.arrays import Ints
from reach.model.simulator import state_names
from reach.queries.values import find_name
from reach.runs.certificate import stored
from reach.runs.format import decode_run
from reach.runs.frames import Framed
from reach.service import answers, schemas
from reach.service.camera import TreeScene
from reach.service.descriptions import describe
from reach.service.folder import Folder
from reach.service.limits import Limits
from reach.service.replies import (
    BINARY,
    JSON,
    Refusal,
    attachment,
    blaming,
    decoded,
    refuse_query,
    reply,
    validated,
)
from reach.service.routing import Opened, answering, new_router, sending
from reach.service.state import Service, service_of
from reach.service.store import UNFINISHED, Record
from reach.service.submissions import Submission, Upload

router = new_router()

_FORM, _EVENTS, _HTML = "multipart/form-data", "text/event-stream", "text/html"
_EVENT_SECONDS = 0.05
_SILENT_SECONDS = 15
"""A stream that says nothing for longer may be cut by a proxy or a client."""
_FILE = {"type": "string", "format": "binary"}
_FORM_SCHEMA = {
    "type": "object",
    "required": ["problem"],
    "properties": schemas.NewRun.model_json_schema()["properties"]
    | {
        "problem": _FILE | {"description": "A problem file; or, as text, a name from GET /problems."},
        "network": {"type": "array", "items": _FILE, "description": "The problem's networks, in order."},
        "vecnormalize": _FILE | {"description": "An agent's VecNormalize statistics; or, as text, none."},
        "activations": {"type": "string", "description": "A,B,... for files that do not name their own."},
        "set": {"type": "array", "items": {"type": "string"}, "description": "Each as NAME=VALUE."},
    },
}


def _taking(bodies: dict[str, Any]) -> dict[str, Any]:
    """Keywords for a route that starts a run from a body of several kinds, and tells them apart itself."""
    content = {kind: {"schema": schema} for kind, schema in bodies.items()}
    return answering(answers.RunInfo, 202) | {
        "openapi_extra": {"requestBody": {"required": True, "content": content}}
    }


@router.get("/problems", **answering(list[answers.ProblemInfo]))
def list_problems(request: Request) -> Response:
    """The problems that can be started by name. Some need a network, which goes with the name in a form."""
    return reply(request.scope, service_of(request).listed)


@router.post("/runs", **_taking({JSON: schemas.NewRun.model_json_schema(), _FORM: _FORM_SCHEMA}))
async def start_run(request: Request) -> Response:
    """Queue a run of a built-in problem, or of an uploaded one with its networks."""
    service = service_of(request)
    if _is_form(request):
        submission = Submission.from_form(await _form(request))
    else:
        submission = Submission(validated(schemas.NewRun, await decoded(request)))

    def submit() -> Record:
        options = _options(submission.request, service.limits)
        service.store.require_room()
        problem = submission.problem(service.documents, service.problems)
        return service.submit(problem, origin="problem", options=options)

    return _accepted(request, await run_in_threadpool(submit))


@router.get("/runs", **answering(list[answers.RunInfo]))
def list_runs(request: Request, query: Annotated[schemas.RunList, Query()]) -> Response:
    """The runs, newest first."""
    service = service_of(request)
    records = service.store.newest(query.offset, query.limit)
    return reply(request.scope, [_shown(service, record, query.witness) for record in records])


@router.post("/runs/upload", **_taking({BINARY: _FILE}))
async def upload_run(request: Request) -> Response:
    """Take in a saved run. It is done once the checker has confirmed its verdict, and fails otherwise."""
    service = service_of(request)
    if _is_form(request):
        files = [item for _, item in await _form(request) if isinstance(item, Upload)]
        if len(files) != 1:
            raise Refusal(422, "body", "send one saved run, as the body or as a form's only file.")
        data = files[0].data
    else:
        refuse_query(request)
        data = await request.body()

    def submit() -> Record:
        service.store.require_room()
        with blaming("body"):
            run = decode_run(data)
        if stored(run.certificate).cell_count > (most := service.limits.max_cells):
            raise Refusal(413, "body", f"the run has more than the limit of {most:,} cells.")
        return service.submit(
            run.problem, lambda folder: folder.write_start(data), origin="upload", options={}
        )

    return _accepted(request, await run_in_threadpool(submit))


@router.get("/runs/{id}", **answering(answers.RunInfo))
def get_run(request: Request, id: str, query: Annotated[schemas.Shown, Query()]) -> Response:
    """A run's status and, once it is done, its result."""
    service = service_of(request)
    return reply(request.scope, _shown(service, service.record(id), query.witness))


@router.delete("/runs/{id}", status_code=204)
def delete_run(request: Request, id: str) -> Response:
    """Cancel a run if it is unfinished, and remove it with its files."""
    service_of(request).remove(id)
    return Response(status_code=204)


@router.post("/runs/{id}/cancel", **answering(answers.RunInfo))
def cancel_run(request: Request, id: str) -> Response:
    """Stop a run, or its check. The record stays, with any verdict that the run had reached."""
    service = service_of(request)
    service.jobs.cancel(service.record(id).id)
    return reply(request.scope, _shown(service, service.record(id)))


@router.get("/runs/{id}/events", **sending(_EVENTS))
def watch_run(request: Request, id: str) -> Response:
    """Server-sent events: `status` with the run as its status changes, `progress` with its latest round.

    The stream ends after the status of a finished run.
    """
    service = service_of(request)
    return StreamingResponse(_events(service, service.record(id)), media_type=_EVENTS)


@router.get("/runs/{id}/history", **answering(list[answers.Progress]))
def get_history(request: Request, id: str) -> Response:
    """The run's progress over time, oldest first. Of rounds that follow closely, only some are listed."""
    service = service_of(request)
    return reply(request.scope, service.store.folder(service.record(id).id).read_history())


@router.post("/runs/{id}/check", **answering(answers.Checking, 202))
def start_check(request: Request, id: str, _: Opened) -> Response:
    """Have a worker run the independent checker on the run's result, unless that is done or in hand."""
    jobs = service_of(request).jobs
    jobs.check(id)
    return reply(request.scope, jobs.check_of(id), 202)


@router.get("/runs/{id}/check", **answering(answers.Checking))
def get_check(request: Request, id: str) -> Response:
    """Where the run's check stands and, once it is done, the JSON of `cellreach check`."""
    service = service_of(request)
    return reply(request.scope, service.jobs.check_of(service.record(id).id))


@router.get("/runs/{id}/report", **sending(_HTML))
async def download_report(opened: Opened) -> Response:
    """The page of `cellreach report`."""
    page = await opened.ask(lambda: opened.report)
    return Response(page, media_type=_HTML, headers=attachment(opened.run.problem.name, ".html"))


@router.get("/runs/{id}/problem", **answering(answers.ProblemInfo))
def get_problem(request: Request, id: str) -> Response:
    """The run's claim, assumptions, variables, actions and networks."""
    return reply(request.scope, describe(service_of(request).problem(id)))


@router.get("/runs/{id}/download", **sending(BINARY))
async def download_run(opened: Opened) -> Response:
    """The saved run, for `cellreach check` and the other commands."""
    name = await opened.ask(lambda: opened.run.problem.name)
    return FileResponse(opened.file, media_type=BINARY, headers=attachment(name, ".run"))


@router.post("/runs/{id}/refine", **answering(answers.RunInfo, 202))
async def refine_run(request: Request, id: str, opened: Opened, wanted: schemas.Refinement) -> Response:
    """Go on from a finished run as a new one: split chosen cells or a region, or tighten to a smaller gap."""
    service = service_of(request)

    def submit() -> Record:
        problem, options = opened.run.problem, _options(wanted, service.limits)
        if wanted.gap is not None and problem.reach is None:
            raise Refusal(422, "gap", "the problem has no goal, so there is no step bound to tighten.")
        cells, most = _cells_to_split(opened.scene, wanted), wanted.max_cells or service.limits.max_cells
        if (needed := opened.cells + len(cells)) > most:
            message = f"the run would start with {needed:,} cells, and the limit is {most:,}."
            raise Refusal(422, "max_cells", f"{message} Raise it, or split fewer cells.")
        # Nothing is resumed from an upload: of such a run, only the cells are used.
        options["start"] = "grid" if service.record(id).origin == "upload" else "resume"

        def write(folder: Folder) -> None:
            folder.write_start(opened.file)
            folder.write_split(cells)

        return service.submit(problem, write, origin="refinement", parent=id, options=options)

    return _accepted(request, await opened.ask(submit))


def _is_form(request: Request) -> bool:
    return request.headers.get("content-type", "").lower().startswith(_FORM)


async def _form(request: Request) -> list[tuple[str, str | Upload]]:
    refuse_query(request)
    try:
        async with request.form() as form:
            return [
                (
                    name,
                    item if isinstance(item, str) else Upload.named(item.filename or name, await item.read()),
                )
                for name, item in form.multi_items()
            ]
    except (HTTPException, ValueError, LookupError) as error:
        raise Refusal(400, "body", f"the form cannot be read: {getattr(error, 'detail', error)}") from None


def _options(wanted: schemas.Budgeted, limits: Limits) -> dict[str, Any]:
    options = wanted.model_dump(exclude={"problem", "set", "cells", "region"}, exclude_none=True)
    for name in ("time_limit", "max_cells"):
        if options.get(name, 0) > getattr(limits, name):
            raise Refusal(
                422, name, f"it is above this service's limit. Give at most {getattr(limits, name):,}."
            )
    return options


def _cells_to_split(scene: TreeScene, wanted: schemas.Refinement) -> Ints:
    partition = scene.partition
    if scene.kind == Framed.kind and (wanted.cells or wanted.region is not None):
        field = "cells" if wanted.cells else "region"
        raise Refusal(422, field, "a run in a frame chooses its own cells. Leave this out.")
    try:
        chosen = partition.checked_ids(np.unique(np.array(wanted.cells, np.int64)), distinct_cells=True)
    except PartitionError as error:
        raise Refusal(422, "cells", f"{error}.") from None
    if wanted.region is None:
        return chosen
    cells = partition.cells()
    for name, (low, high) in wanted.region.items():
        with blaming("region"):
            k = find_name(name, state_names(scene.problem), "region")
        if low > high:
            raise Refusal(422, f"region.{name}", "the range is reversed. Give its lower end first.")
        cells = scene.meeting(cells, k, low, high)
    if not len(cells):
        raise Refusal(422, "region", "it meets no cell of the run. Give ranges inside its partition.")
    return np.union1d(chosen, cells)


def _shown(service: Service, record: Record, witness: bool = True) -> dict[str, Any]:
    shown = vars(record) | {"progress": record.progress or service.jobs.progress(record.id)}
    return shown if witness or not record.result else shown | {"result": record.result | {"witness": None}}


def _accepted(request: Request, record: Record) -> Response:
    return reply(request.scope, vars(record), 202, {"location": f"/runs/{record.id}"})


async def _events(service: Service, record: Record) -> AsyncIterator[bytes]:
    """A slow reader misses rounds, and so never makes the service hold any back."""

    def event(kind: str, data: Any) -> bytes:
        return b"event: %s\ndata: %s\n\n" % (kind.encode(), pydantic_core.to_json(data, inf_nan_mode="null"))

    status, progress, spoke = None, None, time.monotonic()
    while not service.jobs.is_leaving():
        shown = _shown(service, record)
        if shown["progress"] not in (progress, None):
            progress, spoke = shown["progress"], time.monotonic()
            yield event("progress", progress)
        if record.status != status:
            status = record.status
            yield event("status", shown)
        if status not in UNFINISHED:
            return
        if time.monotonic() - spoke > _SILENT_SECONDS:
            spoke = time.monotonic()
            yield b": still here\n\n"
        await asyncio.sleep(_EVENT_SECONDS)
        latest = await run_in_threadpool(service.store.get, record.id)
        record = latest or replace(record, status="cancelled")
