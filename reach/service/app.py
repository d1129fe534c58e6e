"""The application: its routes, its pages, and the answer to each kind of error."""

import logging
import sqlite3
from importlib import metadata
from pathlib import Path

from fastapi import FastAPI, Request, Response
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.responses import FileResponse
from starlette.types import ASGIApp

from reach.errors import InputError
from reach.service import answers, query_routes, run_routes, view_routes
from reach.service.guard import Guard
from reach.service.replies import Refusal, reply
from reach.service.routing import answering, new_router
from reach.service.state import Service

_ROUTER = new_router()
_STATIC = {file.name: file for file in (Path(__file__).parent / "static").iterdir()}
# Not left to the system's table, which on some machines calls a script plain text.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_ABOUT = (
    "Start runs, query their cells and export their grids. Replies are JSON, or msgpack with the header "
    "'Accept: application/msgpack'. If the service has a token, send 'Authorization: Bearer TOKEN'."
)


def create_app(service: Service, *, loopback: bool = True, token: str | None = None) -> ASGIApp:
    app = FastAPI(
        title="cellreach",
        version=metadata.version("cellreach"),
        description=_ABOUT,
        docs_url=None,
        redoc_url=None,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.service = service
    for router in (_ROUTER, query_routes.router, run_routes.router, view_routes.router):
        app.include_router(router)
    for path in ("/", "/docs", "/static/{name}"):
        app.add_route(path, _page, include_in_schema=False)
    for kind in (Refusal, HTTPException, ClientDisconnect, InputError, OSError, sqlite3.Error):
        app.add_exception_handler(kind, _refused)
    return Guard(app, loopback=loopback, token=token, max_upload=service.limits.max_upload)


@_ROUTER.get("/health", **answering(answers.Health))
async def health(request: Request) -> Response:
    """Answers for as long as the service does. It needs no token."""
    return reply(request.scope, {"status": "ok"})


async def _page(request: Request) -> Response:
    name = request.path_params.get("name") or (
        "docs.html" if request.scope["path"] == "/docs" else "index.html"
    )
    if name not in _STATIC:
        raise HTTPException(404)
    return FileResponse(_STATIC[name], media_type=_MEDIA_TYPES[_STATIC[name].suffix])


async def _refused(request: Request, error: Exception) -> Response:
    if isinstance(error, Refusal):
        refusal = error
    elif isinstance(error, HTTPException):
        field = {404: "path", 405: "method"}.get(error.status_code, "request")
        refusal = Refusal(error.status_code, field, f"{error.detail.lower()}. See /docs.", error.headers)
    elif isinstance(error, ClientDisconnect):
        refusal = Refusal(400, "body", "it was cut short.")
    else:
        # The routes answer for bad input themselves, so this is about the service's own files.
        logging.getLogger("cellreach.service").error("The data folder cannot be used", exc_info=error)
        refusal = Refusal(
            507, "data", "the service cannot use its data folder. Is the disk full? See its log."
        )
    return refusal.response(request.scope)
