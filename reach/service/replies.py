"""Bodies in and out, as JSON or msgpack, and errors that name the field."""

import contextlib
import re
import unicodedata
from codecs import BOM_UTF8
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import msgpack
import pydantic_core
from pydantic import BaseModel, ValidationError
from starlette.requests import Request
from starlette.responses import Response
from starlette.types import Scope

from reach.errors import InputError, suggestion

JSON, MSGPACK, BINARY = "application/json", "application/msgpack", "application/octet-stream"
Model = TypeVar("Model", bound=BaseModel)

_MSGPACK_TYPE = re.compile(r"application/(x-|vnd\.)?msgpack")
_QUALITY = re.compile(r";\s*q=([01](?:\.[0-9]*)?)")
_MAX_MESSAGE = 2000


class Refusal(Exception):
    """A 4xx: which field of the request is at fault, and what to do."""

    def __init__(
        self, status: int, field: str, message: str, headers: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(status, field, message)
        self.status, self.field, self.message, self.headers = status, field, message, headers

    def response(self, scope: Scope) -> Response:
        field = _plain_text(self.field)[:200]
        error = {"error": f"{field}: {_plain_text(self.message)}", "field": field}
        return reply(scope, error, self.status, self.headers)


@contextlib.contextmanager
def blaming(field: str, *others: str) -> Iterator[None]:
    """Lay the library's complaints about input to a field of the request, or to another that they name."""
    try:
        yield
    except InputError as error:
        field = next((other for other in others if other == error.where), field)
        where = None if error.where == field else error.where
        file = None if error.file == field else error.file
        raise Refusal(422, field, str(InputError(error.message, file, where, error.remedy))) from None


def reply(
    scope: Scope, content: Any, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    headers = {"vary": "Accept", **(headers or {})}
    if _wants_msgpack(scope):
        return Response(msgpack.packb(content), status, headers, MSGPACK)
    return Response(pydantic_core.to_json(content, inf_nan_mode="null"), status, headers, JSON)


def refuse_repeats(request: Request) -> None:
    names = [name for name, _ in request.query_params.multi_items()]
    if len(set(names)) < len(names):
        raise Refusal(422, Counter(names).most_common(1)[0][0], "it is given twice. Give it once.")


async def decoded(request: Request) -> dict[Any, Any]:
    """A body is JSON unless it says that it is msgpack, so that `curl -d` works without a header."""
    refuse_query(request)
    body = await request.body()
    packed = _MSGPACK_TYPE.match(request.headers.get("content-type", "").lower())
    try:
        plain = (
            msgpack.unpackb(body) if packed else pydantic_core.from_json(body.removeprefix(BOM_UTF8) or b"{}")
        )
    except (ValueError, msgpack.UnpackException) as error:
        reason = str(error) or "it is malformed"
        raise Refusal(
            400, "body", f"it cannot be read ({reason}). Send one JSON or msgpack object."
        ) from None
    if not isinstance(plain, dict):
        raise Refusal(422, "body", "it should be an object.")
    return plain


def refuse_query(request: Request) -> None:
    for name in request.query_params:
        raise Refusal(422, name, "this route takes no query. Its fields go in the body.")


def validated(model: type[Model], plain: Any, strict: bool = True) -> Model:
    try:
        return model.model_validate(plain, strict=strict)
    except ValidationError as errors:
        raise invalid(model, errors.errors(include_input=False)) from None


def invalid(model: type[BaseModel], errors: Sequence[Mapping[str, Any]]) -> Refusal:
    """The refusal for Pydantic's findings about the fields of this model."""
    # A misspelt field is also a missing one, and the spelling is what to mention.
    error = min(errors, key=lambda each: each["type"] != "extra_forbidden")
    field = ".".join(map(str, error["loc"])) or "body"
    if error["type"] == "extra_forbidden":
        return Refusal(422, field, f"there is no such field. {suggestion(field[:100], model.model_fields)}")
    return Refusal(422, field, f"{error['msg'][0].lower()}{error['msg'][1:]}.")


def attachment(name: str, suffix: str) -> dict[str, str]:
    """The header that names a download."""
    return {"content-disposition": f'attachment; filename="{file_name(name, suffix)}"'}


def file_name(name: str, suffix: str) -> str:
    """Of a problem's name, only letters, digits and hyphens get into it."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    return ("-".join(re.findall(r"[A-Za-z0-9]+", letters))[:60] or "run") + suffix


def _wants_msgpack(scope: Scope) -> bool:
    accept = next((value for name, value in scope["headers"] if name == b"accept"), b"").lower()
    if b"msgpack" not in accept:
        return False
    best = {JSON: 0.0, MSGPACK: 0.0}
    for entry in accept.decode("latin-1").split(","):
        kind = MSGPACK if _MSGPACK_TYPE.search(entry) else JSON if JSON in entry else None
        if kind:
            quality = _QUALITY.search(entry)
            best[kind] = max(best[kind], float(quality[1]) if quality else 1.0)
    return best[MSGPACK] > 0 and best[MSGPACK] >= best[JSON]


def _plain_text(text: str) -> str:
    """Messages quote the request, which may be long, or not be Unicode."""
    text = (
        text if len(text) <= _MAX_MESSAGE else f"{text[: _MAX_MESSAGE // 2]} ... {text[-_MAX_MESSAGE // 2 :]}"
    )
    return text.encode(errors="replace").decode()
