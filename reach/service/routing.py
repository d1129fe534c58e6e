"""Routes whose handlers read their own query and body, in either encoding, and their OpenAPI entries."""

import inspect
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

from fastapi.routing import APIRoute
from pydantic import BaseModel
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response

from reach.service.answers import Error
from reach.service.replies import JSON, MSGPACK

FILE = {"type": "string", "format": "binary"}
_AS_MSGPACK: dict[str, Any] = {"content": {MSGPACK: {}}}


class DirectRoute(APIRoute):
    """Calls its handler with the request and the path's parts. FastAPI would first parse the query again."""

    def get_route_handler(self) -> Callable[[Request], Coroutine[Any, Any, Response]]:
        waits = inspect.iscoroutinefunction(self.endpoint)

        async def handle(request: Request) -> Response:
            if waits:
                return await self.endpoint(request, **request.path_params)
            return await run_in_threadpool(self.endpoint, request, **request.path_params)

        return handle


def documented(
    returns: Any,
    status: int = 200,
    *,
    query: type[BaseModel] | None = None,
    body: type[BaseModel] | None = None,
    other_bodies: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Keywords for a route's decorator. `returns` is a model, a tuple of media types, or None for no body."""
    extra: dict[str, Any] = {}
    if query:
        schema = query.model_json_schema()
        extra["parameters"] = [
            {
                "name": name,
                "in": "query",
                "required": name in schema.get("required", ()),
                "schema": _not_null(item),
            }
            for name, item in schema["properties"].items()
        ]
    bodies = ({JSON: body.model_json_schema()} if body else {}) | dict(other_bodies or {})
    if bodies:
        content = {kind: {"schema": schema} for kind, schema in bodies.items()}
        extra["requestBody"] = {"required": True, "content": content}
    success: dict[str, Any] = {"model": returns, **_AS_MSGPACK} if returns else {}
    if isinstance(returns, tuple):
        success = {"content": {kind: {} for kind in returns}}
    keywords = {
        "status_code": status,
        "response_model": None,
        "responses": {status: success, "4XX": {"model": Error, "description": "Refused", **_AS_MSGPACK}},
        "openapi_extra": extra,
    }
    return keywords | ({} if "model" in success else {"response_class": Response})


def _not_null(schema: dict[str, Any]) -> dict[str, Any]:
    """A query has no way to say null: it leaves the parameter out."""
    if "anyOf" not in schema:
        return schema
    return {key: item for key, item in schema.items() if key not in ("anyOf", "default")} | schema["anyOf"][0]
