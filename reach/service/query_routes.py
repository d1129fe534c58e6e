"""The routes that ask about a finished run."""

from __future__ import annotations

from collections.abc import AsyncIterator, Callable, Sequence
from typing import TYPE_CHECKING, Annotated, Any

from fastapi import Query, Request, Response
from starlette.responses import StreamingResponse

from reach.queries import Atlas, Cell, Overlap
from reach.queries.exports import EXTENSIONS, MEDIA_TYPES, export_chunks
from reach.service import answers, schemas
from reach.service.limits import MAX_SUCCESSORS
from reach.service.replies import attachment, blaming, reply
from reach.service.routing import Opened, answering, new_router, sending
from reach.service.state import OpenRun

if TYPE_CHECKING:
    from reach.queries import PipeAtlas

router = new_router()


@router.get("/runs/{id}/successors", **answering(answers.Successors))
async def successors(
    request: Request, opened: Opened, query: Annotated[schemas.OneCell, Query()]
) -> Response:
    """A cell's actions, images and successors, or its pipe's sets: the JSON of `cellreach successors`."""
    with blaming("at" if query.cell is None else "cell"):
        answer = await opened.ask_briefly(lambda: opened.atlas.successors(query.at, query.cell))
    return reply(request.scope, answer.to_json())


@router.post("/runs/{id}/successors", **answering(answers.PointSuccessors))
async def successors_of_points(request: Request, opened: Opened, body: schemas.Points) -> Response:
    """The cell of each of many points, and the ids of its successors."""
    return await _reply(
        request,
        opened,
        lambda atlas: atlas.successors_of_points(body.points, MAX_SUCCESSORS).to_json(),
        "points",
    )


@router.get("/runs/{id}/predecessors", **answering(answers.Predecessors))
async def predecessors(
    request: Request, opened: Opened, query: Annotated[schemas.OneCell, Query()]
) -> Response:
    """The cells that have a cell among their successors. The first call works out the whole graph."""
    field = "at" if query.cell is None else "cell"
    return await _reply(
        request, opened, lambda atlas: atlas.predecessors(query.at, query.cell).to_json(), field
    )


@router.post("/runs/{id}/overlap", **answering(answers.CellPage))
async def overlap(request: Request, opened: Opened, body: schemas.Shape) -> Response:
    """A page of the cells that a polygon meets or touches, or whose pipes it does, by ascending id."""

    def page(atlas: Atlas | PipeAtlas) -> dict[str, Any]:
        found = atlas.overlap(body.polygon, body.mode, body.axes, body.offset, body.limit)
        return _page(found.cells, found.total, body)

    return await _reply(request, opened, page, "polygon", "mode", "axes")


@router.get("/runs/{id}/reachable", **answering(answers.CellPage))
async def reachable(request: Request, opened: Opened, query: Annotated[schemas.SetPage, Query()]) -> Response:
    """A page of the cells in the set R_t, by ascending id."""

    def page(atlas: Atlas | PipeAtlas) -> dict[str, Any]:
        ids = atlas.reachable(query.step)
        return _page([atlas.cell(id) for id in ids[query.offset :][: query.limit].tolist()], len(ids), query)

    return await _reply(request, opened, page, "step")


@router.get("/runs/{id}/reachable/sizes", **answering(answers.SetSizes))
async def reachable_sizes(
    request: Request, opened: Opened, query: Annotated[schemas.Sizes, Query()]
) -> Response:
    """How many cells each of the sets R_t has."""
    return await _reply(request, opened, lambda atlas: {"sizes": atlas.reachable_sizes(query.last)}, "last")


@router.get("/runs/{id}/export", **sending(*MEDIA_TYPES.values()))
async def export(opened: Opened, query: Annotated[schemas.Export, Query()]) -> Response:
    """The refined grid, a set R_t, the successor graph or the pipes, streamed, as by `cellreach export`."""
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
