"""Fits FastAPI's routes to the service: bodies in either encoding, and refusals that name the field."""

from collections.abc import Callable, Coroutine
from typing import Annotated, Any, get_type_hints

from fastapi import APIRouter, Depends, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.routing import APIRoute
from starlette.datastructures import Headers

from reach.service.answers import Error
from reach.service.replies import JSON, MSGPACK, decoded, invalid, refuse_repeats
from reach.service.schemas import Strict
from reach.service.state import OpenRun, service_of

_AS_MSGPACK: dict[str, Any] = {"content": {MSGPACK: {}}}


class _Decoded(Request):
    """A request whose body has been read as JSON or msgpack. FastAPI validates only what is called JSON."""

    headers = Headers({"content-type": JSON})
    plain: Any

    async def body(self) -> bytes:
        return b"{}"

    async def json(self) -> Any:
        return self.plain


class _Route(APIRoute):
    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        handle, hints = super().get_route_handler(), get_type_hints(self.endpoint).values()
        model = next((hint for hint in hints if Strict in getattr(hint, "__mro__", ())), None)
        if model is None:
            return handle

        async def refusing(request: Request) -> Response:
            if self.body_field:
                plain, request = await decoded(request), _Decoded(request.scope)
                request.plain = plain
            refuse_repeats(request)
            try:
                return await handle(request)
            except RequestValidationError as error:
                raise invalid(model, [each | {"loc": each["loc"][1:]} for each in error.errors()]) from None

        return refusing


def new_router() -> APIRouter:
    refused = {"model": Error, "description": "Refused", **_AS_MSGPACK}
    return APIRouter(route_class=_Route, responses={"4XX": refused})


def answering(model: Any, status: int = 200) -> dict[str, Any]:
    """Keywords for a route that replies with this model, in either encoding."""
    return {"response_model": model, "status_code": status, "responses": {status: _AS_MSGPACK}}


def sending(*media_types: str) -> dict[str, Any]:
    """Keywords for a route that replies with a file or a stream."""
    return {"response_class": Response, "responses": {200: {"content": {kind: {} for kind in media_types}}}}


async def _open(request: Request, id: str) -> OpenRun:
    return await service_of(request).open(id)


Opened = Annotated[OpenRun, Depends(_open)]
"""The run that the path names, which must have a result."""
