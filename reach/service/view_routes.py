"""The routes that draw a run for the explorer. docs/explorer.md has the layout of their replies."""

import math

from fastapi import APIRouter, Request, Response
from starlette.concurrency import run_in_threadpool

from reach.model.simulator import state_names
from reach.queries.values import find_name, parse_number, parse_numbers, parse_pairs
from reach.service import schemas
from reach.service.replies import BINARY, Refusal, blaming, query_of
from reach.service.routing import DirectRoute, documented
from reach.service.scene import Camera, Scene
from reach.service.state import service_of

router = APIRouter(route_class=DirectRoute)


@router.get("/runs/{id}/view", **documented((BINARY,), query=schemas.View))
async def view_cells(request: Request, id: str) -> Response:
    """The cells that hold a pixel's centre in a window, as arrays. A running run gives a snapshot."""
    service, query = service_of(request), query_of(request, schemas.View)

    def draw(scene: Scene) -> Response:
        return Response(scene.view(_camera(scene, query)), media_type=BINARY)

    if snapshot := await run_in_threadpool(service.snapshot, id):
        return await run_in_threadpool(draw, snapshot)
    opened = await service.open(id)
    return await opened.ask(lambda: draw(opened.scene))


@router.get("/runs/{id}/view/reachable", **documented((BINARY,), query=schemas.SetView))
async def view_reachable(request: Request, id: str) -> Response:
    """The set R_t in a window, as bitmaps."""
    opened, query = await service_of(request).open(id), query_of(request, schemas.SetView)

    def draw() -> Response:
        scene, camera = opened.scene, _camera(opened.scene, query)
        with blaming("step"):
            table = opened.atlas.table(query.step)
        camera = scene.following(camera, table.ids) if query.follow else camera
        return Response(scene.set_view(camera, table.lower, table.upper, table.modes), media_type=BINARY)

    return await opened.ask(draw)


def _camera(scene: Scene, query: schemas.View) -> Camera:
    state, names = scene.problem.state, state_names(scene.problem)
    axes: list[int] = []
    for field, name in (("x", query.x), ("y", query.y)):
        if name is not None:
            with blaming(field):
                axes.append(find_name(name, names[: len(state)], field, "continuous"))
        else:
            axes += [k for k, v in enumerate(state) if k not in axes and v.name != query.y][:1]
    if len(set(axes)) < len(axes):
        raise Refusal(422, "y", "it is the variable across as well. Give another.")
    with blaming("at"):
        pairs = parse_pairs(query.at, "at").items()
        at = {names[find_name(name, names, "at")]: parse_number(text, "at") for name, text in pairs}
    point = tuple(
        min(max(at.get(v.name, v.initial[0] / 2 + v.initial[1] / 2), v.lower), v.upper) for v in state
    )
    ranges = [(state[k].lower, state[k].upper) for k in axes] + [(0.0, 1.0)]
    window = [end for low, high in ranges[:2] for end in ((low, high) if low < high else (low - 1, high + 1))]
    if query.window is not None:
        with blaming("window"):
            window = parse_numbers(query.window, "window")
    if len(window) != 4 or not all(0 < window[k + 1] - window[k] < math.inf for k in (0, 2)):
        raise Refusal(422, "window", "it should be four numbers, left < right and bottom < top.")
    left, right, bottom, top = window
    pixels = query.width, query.height
    return Camera(tuple(axes), (left, right, bottom, top), pixels, point, scene.nearest_tree(at, query.keep))
