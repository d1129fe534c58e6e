"""The routes that ask about a finished run."""

from __future__ import annotations

from collections.abc import AsyncIterator
from typing import Any

from fastapi import APIRouter, Request, Response
from starlette.responses import StreamingResponse

from reach.queries.exports import EXTENSIONS, MEDIA_TYPES, export_chunks
from reach.service import answers, schemas
from reach.service.limits import MAX_SUCCESSORS
from reach.service.replies import attachment, blaming, body_of, query_of, reply
from reach.service.routing import DirectRoute, documented
from reach.service.state import service_of

router = APIRouter(route_class=DirectRoute)


@router.get("/runs/{id}/successors", **documented(answers.Successors, query=schemas.OneCell))
async def successors(request: Request, id: str) -> Response:
    """A cell's actions, images and successors: the JSON of `cellreach successors`."""
    opened, query = await service_of(request).open(id), query_of(request, schemas.OneCell)
    with blaming("at" if query.cell is None else "cell"):
        answer = await opened.ask_briefly(lambda: opened.atlas.successors(query.at, query.cell))
    return reply(request.scope, answer.to_json())


@router.post("/runs/{id}/successors", **documented(answers.PointSuccessors, body=schemas.Points))
async def successors_of_points(request: Request, id: str) -> Response:
    """The cell of each of many points, and the ids of its successors."""
    opened, body = await service_of(request).open(id), await body_of(request, schemas.Points)

    def answer() -> Response:
        with blaming("points"):
            found = opened.atlas.successors_of_points(body.points, limit=MAX_SUCCESSORS)
        return reply(request.scope, found.to_json())

    return await opened.ask(answer)


@router.get("/runs/{id}/predecessors", **documented(answers.Predecessors, query=schemas.OneCell))
async def predecessors(request: Request, id: str) -> Response:
    """The cells that have a cell among their successors. The first call works out the whole graph."""
    opened, query = await service_of(request).open(id), query_of(request, schemas.OneCell)
    with blaming("at" if query.cell is None else "cell"):
        answer = await opened.ask(lambda: opened.atlas.predecessors(query.at, query.cell).to_json())
    return reply(request.scope, answer)


@router.post("/runs/{id}/overlap", **documented(answers.CellPage, body=schemas.Shape))
async def overlap(request: Request, id: str) -> Response:
    """A page of the cells that a polygon meets, touching included, by ascending id."""
    opened, body = await service_of(request).open(id), await body_of(request, schemas.Shape)

    def answer() -> Response:
        with blaming("polygon", "mode", "axes"):
            found = opened.atlas.overlap(body.polygon, body.mode, body.axes, body.offset, body.limit)
        return reply(request.scope, _page([cell.to_json() for cell in found.cells], found.total, body))

    return await opened.ask(answer)


@router.get("/runs/{id}/reachable", **documented(answers.CellPage, query=schemas.SetPage))
async def reachable(request: Request, id: str) -> Response:
    """A page of the cells in the set R_t, by ascending id."""
    opened, query = await service_of(request).open(id), query_of(request, schemas.SetPage)

    def answer() -> Response:
        with blaming("step"):
            ids = opened.atlas.reachable(query.step)
        cells = [opened.atlas.cell(id).to_json() for id in ids[query.offset :][: query.limit].tolist()]
        return reply(request.scope, _page(cells, len(ids), query))

    return await opened.ask(answer)


@router.get("/runs/{id}/reachable/sizes", **documented(answers.SetSizes, query=schemas.Sizes))
async def reachable_sizes(request: Request, id: str) -> Response:
    """How many cells each of the sets R_t has."""
    opened, query = await service_of(request).open(id), query_of(request, schemas.Sizes)
    with blaming("last"):
        return reply(
            request.scope, {"sizes": await opened.ask(lambda: opened.atlas.reachable_sizes(query.last))}
        )


@router.get(
    "/runs/{id}/export", **documented(tuple(dict.fromkeys(MEDIA_TYPES.values())), query=schemas.Export)
)
async def export(request: Request, id: str) -> Response:
    """The refined grid, a set R_t or the successor graph, streamed: the files of `cellreach export`."""
    opened, query = await service_of(request).open(id), query_of(request, schemas.Export)
    with blaming("format"):
        chunks = await opened.ask(lambda: export_chunks(opened.atlas, query.format, query.step, query.proved))

    async def stream() -> AsyncIterator[bytes]:
        while (chunk := await opened.ask(lambda: next(chunks, None))) is not None:
            yield chunk

    suffix = ("" if query.step is None else f"-step-{query.step}") + EXTENSIONS[query.format]
    headers = attachment(opened.run.problem.name, suffix)
    return StreamingResponse(stream(), headers=headers, media_type=MEDIA_TYPES[query.format])


def _page(cells: list[dict[str, Any]], total: int, page: schemas.Page) -> dict[str, Any]:
    end = page.offset + len(cells)
    return {
        "cells": cells,
        "total": total,
        "offset": page.offset,
        "next": end if cells and end < total else None,
    }
