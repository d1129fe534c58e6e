"""The routes that start, watch, refine and remove runs."""

import asyncio
import time
from collections.abc import AsyncIterator
from dataclasses import replace
from typing import Any

import numpy as np
import pydantic_core
from fastapi import APIRouter, Request, Response
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.responses import FileResponse, StreamingResponse

from partition import PartitionError
from partition.arrays import Ints
from reach.model.simulator import state_names
from reach.queries.values import find_name
from reach.runs.certificate import stored
from reach.runs.format import decode_run
from reach.service import answers, schemas
from reach.service.camera import TreeScene
from reach.service.descriptions import describe
from reach.service.folder import Folder
from reach.service.limits import Limits
from reach.service.replies import BINARY, Refusal, attachment, blaming, body_of, query_of, refuse_query, reply
from reach.service.routing import FILE, DirectRoute, documented
from reach.service.state import Service, service_of
from reach.service.store import UNFINISHED, Record
from reach.service.submissions import Submission, Upload

router = APIRouter(route_class=DirectRoute)

_FORM, _EVENTS = "multipart/form-data", "text/event-stream"
_EVENT_SECONDS = 0.05
_SILENT_SECONDS = 15
"""A stream that says nothing for longer may be cut by a proxy or a client."""
_FORM_SCHEMA = {
    "type": "object",
    "required": ["problem"],
    "properties": schemas.NewRun.model_json_schema()["properties"]
    | {
        "problem": FILE | {"description": "A problem file; or, as text, a name from GET /problems."},
        "network": {"type": "array", "items": FILE, "description": "The problem's networks, in order."},
        "vecnormalize": FILE | {"description": "An agent's VecNormalize statistics; or, as text, none."},
        "activations": {"type": "string", "description": "A,B,... for files that do not name their own."},
        "set": {"type": "array", "items": {"type": "string"}, "description": "Each as NAME=VALUE."},
    },
}


@router.get("/problems", **documented(list[answers.ProblemInfo]))
def list_problems(request: Request) -> Response:
    """The problems that can be started by name."""
    problems = service_of(request).problems.items()
    return reply(request.scope, [{"key": key, **describe(problem)} for key, problem in problems])


@router.post(
    "/runs", **documented(answers.RunInfo, 202, body=schemas.NewRun, other_bodies={_FORM: _FORM_SCHEMA})
)
async def start_run(request: Request) -> Response:
    """Queue a run of a built-in problem, or of an uploaded one with its networks."""
    service = service_of(request)
    if _is_form(request):
        submission = Submission.from_form(await _form(request))
    else:
        submission = Submission(await body_of(request, schemas.NewRun))

    def submit() -> Record:
        options = _options(submission.request, service.limits)
        service.store.require_room()
        problem = submission.problem(service.documents, service.problems)
        return service.submit(problem, origin="problem", options=options)

    return _accepted(request, await run_in_threadpool(submit))


@router.get("/runs", **documented(list[answers.RunInfo], query=schemas.RunList))
def list_runs(request: Request) -> Response:
    """The runs, newest first."""
    service, query = service_of(request), query_of(request, schemas.RunList)
    records = service.store.newest(query.offset, query.limit)
    return reply(request.scope, [_shown(service, record, query.witness) for record in records])


@router.post("/runs/upload", **documented(answers.RunInfo, 202, other_bodies={BINARY: FILE}))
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


@router.get("/runs/{id}", **documented(answers.RunInfo, query=schemas.Shown))
def get_run(request: Request, id: str) -> Response:
    """A run's status and, once it is done, its result."""
    service = service_of(request)
    return reply(request.scope, _shown(service, service.record(id), query_of(request, schemas.Shown).witness))


@router.delete("/runs/{id}", **documented(None, 204))
def delete_run(request: Request, id: str) -> Response:
    """Cancel a run if it is unfinished, and remove it with its files."""
    service_of(request).remove(id)
    return Response(status_code=204)


@router.post("/runs/{id}/cancel", **documented(answers.RunInfo))
def cancel_run(request: Request, id: str) -> Response:
    """Stop an unfinished run and keep its record. A finished run stays as it is."""
    service = service_of(request)
    service.jobs.cancel(service.record(id).id)
    return reply(request.scope, _shown(service, service.record(id)))


@router.get("/runs/{id}/events", **documented((_EVENTS,)))
def watch_run(request: Request, id: str) -> Response:
    """Server-sent events: `status` with the run as its status changes, `progress` with its latest round.

    The stream ends after the status of a finished run.
    """
    service = service_of(request)
    return StreamingResponse(_events(service, service.record(id)), media_type=_EVENTS)


@router.get("/runs/{id}/problem", **documented(answers.ProblemInfo))
def get_problem(request: Request, id: str) -> Response:
    """The run's claim, variables, actions and networks."""
    return reply(request.scope, describe(service_of(request).problem(id)))


@router.get("/runs/{id}/download", **documented((BINARY,)))
async def download_run(request: Request, id: str) -> Response:
    """The saved run, for `cellreach check` and the other commands."""
    opened = await service_of(request).open(id)
    name = await opened.ask(lambda: opened.run.problem.name)
    return FileResponse(opened.file, media_type=BINARY, headers=attachment(name, ".run"))


@router.post("/runs/{id}/refine", **documented(answers.RunInfo, 202, body=schemas.Refinement))
async def refine_run(request: Request, id: str) -> Response:
    """Go on from a finished run as a new one: split chosen cells or a region, or tighten to a smaller gap."""
    service, wanted = service_of(request), await body_of(request, schemas.Refinement)
    opened = await service.open(id)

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
