"""The routes that draw a run for the explorer. `camera.packed` has the layout of their replies."""

import math
from collections.abc import Callable
from typing import Annotated

from fastapi import Query, Request, Response
from starlette.concurrency import run_in_threadpool

from reach.model.simulator import state_names
from reach.queries import Atlas
from reach.queries.values import find_name, parse_number, parse_numbers, parse_pairs
from reach.service import answers, schemas
from reach.service.camera import Camera, TreeScene
from reach.service.replies import BINARY, Refusal, blaming, refuse_query, reply
from reach.service.routing import Opened, answering, new_router, sending
from reach.service.scene import Scene
from reach.service.state import service_of
from reach.views.pixels import Frame

router = new_router()


@router.get("/runs/{id}/view", **sending(BINARY))
async def view_cells(request: Request, id: str, query: Annotated[schemas.View, Query()]) -> Response:
    """The cells that hold a pixel's centre in a window, as arrays. A running run gives a snapshot."""
    return await _drawn(
        request, id, lambda scene: Response(scene.view(_camera(scene, query)), media_type=BINARY)
    )


@router.get("/runs/{id}/view/summary", **answering(answers.SceneSummary))
async def view_summary(request: Request, id: str) -> Response:
    """The kind of the run's evidence and, for flowpipes, what to draw. A running run gives a snapshot."""
    refuse_query(request)
    return await _drawn(request, id, lambda scene: reply(request.scope, scene.summary()))


@router.get("/runs/{id}/view/pipe", **sending(BINARY))
async def view_pipe(opened: Opened, query: Annotated[schemas.PipeView, Query()]) -> Response:
    """A flowpipe run's pipes in a window, with the goal, the bad set and some simulated runs."""

    def draw() -> Response:
        from reach.service.pipe_scene import PipeScene

        if not isinstance(scene := opened.scene, PipeScene):
            raise Refusal(422, "id", "the run has no flowpipes. Ask for /view.")
        columns = []
        for field, name, usual in (("x", query.x, -1), ("y", query.y, 0)):
            with blaming(field):
                columns.append(find_name(name or scene.columns[usual], scene.columns, field, "continuous"))
        across, up = columns
        if across == up:
            raise Refusal(422, "y", "it is the variable across as well. Give another.")
        frame = Frame(_window(query, lambda: scene.default_window((across, up))), (query.width, query.height))
        with blaming("cell"):
            return Response(scene.pipe_view(frame, (across, up), query.step, query.cell), media_type=BINARY)

    return await opened.ask(draw)


@router.get("/runs/{id}/view/reachable", **sending(BINARY))
async def view_reachable(opened: Opened, query: Annotated[schemas.SetView, Query()]) -> Response:
    """The set R_t in a window, as bitmaps."""

    def draw() -> Response:
        scene, atlas, camera = opened.scene, opened.atlas, _camera(opened.scene, query)
        if not (isinstance(scene, Scene) and isinstance(atlas, Atlas)):
            raise Refusal(422, "id", "the run's sets are no cells. Ask for /view/pipe with a step.")
        with blaming("step"):
            table = atlas.table(query.step)
        camera = scene.following(camera, table.ids) if query.follow else camera
        return Response(scene.set_view(camera, table.lower, table.upper, table.modes), media_type=BINARY)

    return await opened.ask(draw)


@router.get("/runs/{id}/view/trajectories", **answering(answers.Trajectories))
async def view_trajectories(request: Request, opened: Opened) -> Response:
    """The witness and a few simulated trajectories, each variable against the time."""
    refuse_query(request)
    with blaming("id"):
        return await opened.ask(lambda: reply(request.scope, opened.trajectories))


async def _drawn(request: Request, id: str, draw: Callable[[TreeScene], Response]) -> Response:
    service = service_of(request)
    if snapshot := await run_in_threadpool(service.snapshot, id):
        return await run_in_threadpool(draw, snapshot)
    opened = await service.open(id)
    return await opened.ask(lambda: draw(opened.scene))


def _camera(scene: TreeScene, query: schemas.View) -> Camera:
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
    domain = list(
        zip(scene.partition.domain_lower.tolist(), scene.partition.domain_upper.tolist(), strict=True)
    )
    point = tuple(
        min(max(at.get(v.name, v.initial[0] / 2 + v.initial[1] / 2), low), high)
        for v, (low, high) in zip(state, domain, strict=True)
    )
    ranges = [domain[k] for k in axes] + [(0.0, 1.0)]
    whole = [end for low, high in ranges[:2] for end in ((low, high) if low < high else (low - 1, high + 1))]
    window, pixels = _window(query, lambda: whole), (query.width, query.height)
    return Camera(tuple(axes), window, pixels, point, scene.nearest_tree(at, query.keep))


def _window(query: schemas.Window, usual: Callable[[], list[float]]) -> tuple[float, float, float, float]:
    with blaming("window"):
        window = usual() if query.window is None else parse_numbers(query.window, "window")
    if len(window) != 4 or not all(0 < window[k + 1] - window[k] < math.inf for k in (0, 2)):
        raise Refusal(422, "window", "it should be four numbers, left < right and bottom < top.")
    return window[0], window[1], window[2], window[3]
