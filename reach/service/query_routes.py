"""The routes that ask about a finished run."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Sequence
from typing import TYPE_CHECKING, Any

from fastapi import APIRouter, Request, Response
from starlette.responses import StreamingResponse

from reach.queries import Atlas, Cell, Overlap
from reach.queries.exports import EXTENSIONS, MEDIA_TYPES, export_chunks
from reach.service import answers, schemas
from reach.service.limits import MAX_SUCCESSORS
from reach.service.replies import attachment, blaming, body_of, query_of, reply
from reach.service.routing import DirectRoute, documented
from reach.service.state import OpenRun, service_of

if TYPE_CHECKING:
    from reach.queries import PipeAtlas

router = APIRouter(route_class=DirectRoute)


@router.get("/runs/{id}/successors", **documented(answers.Successors, query=schemas.OneCell))
async def successors(request: Request, id: str) -> Response:
    """A cell's actions, images and successors, or its pipe's sets: the JSON of `cellreach successors`."""
    opened, query = await service_of(request).open(id), query_of(request, schemas.OneCell)
    with blaming("at" if query.cell is None else "cell"):
        answer = await opened.ask_briefly(lambda: opened.atlas.successors(query.at, query.cell))
    return reply(request.scope, answer.to_json())


@router.post("/runs/{id}/successors", **documented(answers.PointSuccessors, body=schemas.Points))
async def successors_of_points(request: Request, id: str) -> Response:
    """The cell of each of many points, and the ids of its successors."""
    opened, body = await service_of(request).open(id), await body_of(request, schemas.Points)
    return await _reply(
        request,
        opened,
        lambda atlas: atlas.successors_of_points(body.points, MAX_SUCCESSORS).to_json(),
        "points",
    )


@router.get("/runs/{id}/predecessors", **documented(answers.Predecessors, query=schemas.OneCell))
async def predecessors(request: Request, id: str) -> Response:
    """The cells that have a cell among their successors. The first call works out the whole graph."""
    opened, query = await service_of(request).open(id), query_of(request, schemas.OneCell)
    field = "at" if query.cell is None else "cell"
    return await _reply(
        request, opened, lambda atlas: atlas.predecessors(query.at, query.cell).to_json(), field
    )


@router.post("/runs/{id}/overlap", **documented(answers.CellPage, body=schemas.Shape))
async def overlap(request: Request, id: str) -> Response:
    """A page of the cells that a polygon meets or touches, or whose pipes it does, by ascending id."""
    opened, body = await service_of(request).open(id), await body_of(request, schemas.Shape)

    def page(atlas: Atlas | PipeAtlas) -> dict[str, Any]:
        found = atlas.overlap(body.polygon, body.mode, body.axes, body.offset, body.limit)
        return _page(found.cells, found.total, body)

    return await _reply(request, opened, page, "polygon", "mode", "axes")


@router.get("/runs/{id}/reachable", **documented(answers.CellPage, query=schemas.SetPage))
async def reachable(request: Request, id: str) -> Response:
    """A page of the cells in the set R_t, by ascending id."""
    opened, query = await service_of(request).open(id), query_of(request, schemas.SetPage)

    def page(atlas: Atlas | PipeAtlas) -> dict[str, Any]:
        ids = atlas.reachable(query.step)
        return _page([atlas.cell(id) for id in ids[query.offset :][: query.limit].tolist()], len(ids), query)

    return await _reply(request, opened, page, "step")


@router.get("/runs/{id}/reachable/sizes", **documented(answers.SetSizes, query=schemas.Sizes))
async def reachable_sizes(request: Request, id: str) -> Response:
    """How many cells each of the sets R_t has."""
    opened, query = await service_of(request).open(id), query_of(request, schemas.Sizes)
    return await _reply(request, opened, lambda atlas: {"sizes": atlas.reachable_sizes(query.last)}, "last")


@router.get(
    "/runs/{id}/export", **documented(tuple(dict.fromkeys(MEDIA_TYPES.values())), query=schemas.Export)
)
async def export(request: Request, id: str) -> Response:
    """The refined grid, a set R_t, the successor graph or the pipes, streamed, as by `cellreach export`."""
    opened, query = await service_of(request).open(id), query_of(request, schemas.Export)
    with blaming("format"):
        chunks = await opened.ask(lambda: export_chunks(opened.atlas, query.format, query.step, query.proved))

    async def stream() -> AsyncIterator[bytes]:
        while (chunk := await opened.ask(lambda: next(chunks, None))) is not None:
            yield chunk

    suffix = ("" if query.step is None else f"-step-{query.step}") + EXTENSIONS[query.format]
    headers = attachment(opened.run.problem.name, suffix)
    return StreamingResponse(stream(), headers=headers, media_type=MEDIA_TYPES[query.format])


async def _reply(
    request: Request, opened: OpenRun, question: Callable[[Atlas | PipeAtlas], Any], *fields: str
) -> Response:
    """Asks and encodes on one of the run's threads. A complaint is laid to these fields, as by `blaming`."""
    with blaming(*fields):
        return await opened.ask(lambda: reply(request.scope, question(opened.atlas)))


def _page(cells: Sequence[Cell], total: int, page: schemas.Page) -> dict[str, Any]:
    end = page.offset + len(cells)
    listed = Overlap(tuple(cells), total, page.offset).to_json()
    return listed | {"next": end if cells and end < total else None}
