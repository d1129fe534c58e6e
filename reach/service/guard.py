"""Who may ask, and how much they may send. Plain ASGI, since it stands before every request."""

import hmac
import ipaddress
import re

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from reach.io.files import format_size
from reach.service.replies import Refusal

_HOST = re.compile(r"(?:\[(?P<six>[0-9a-f:.]+)\]|(?P<name>[a-z0-9.-]+))(?::[0-9]{1,5})?")
_OPEN_PATHS = ("/", "/health", "/docs", "/openapi.json")
"""These and the static files hold nothing of any run. The page must load before it can ask for the token."""
_POLICY = (
    b"default-src 'self'; object-src 'none'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
)
_HEADERS = [
    (b"content-security-policy", _POLICY),
    (b"x-content-type-options", b"nosniff"),
    (b"cache-control", b"no-cache"),
]


def is_loopback(host: str) -> bool:
    """Other names are not looked up: what they stand for can change."""
    try:
        return host.lower() == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False


class Guard:
    def __init__(self, app: ASGIApp, *, loopback: bool, token: str | None, max_upload: int) -> None:
        self._app, self._loopback, self._max_upload = app, loopback, max_upload
        self._token = token.encode() if token else None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        received = 0

        async def counting() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > self._max_upload:  # A chunked body declares no length.
                raise self._too_large()
            return message

        async def marking(message: Message) -> None:
            if message["type"] == "http.response.start":
                message["headers"] = [*message["headers"], *_HEADERS]
            await send(message)

        try:
            self._admit(scope)
        except Refusal as refusal:
            return await refusal.response(scope)(scope, receive, marking)
        await self._app(scope, counting, marking)

    def _admit(self, scope: Scope) -> None:
        headers: dict[bytes, bytes] = dict(scope["headers"])
        is_open = scope["path"] in _OPEN_PATHS or scope["path"].startswith("/static/")
        host = headers.get(b"host", b"").lower()
        if self._loopback:
            # A page elsewhere can point its own name at 127.0.0.1, but it cannot hide that name.
            named = _HOST.fullmatch(host.decode("latin-1"))
            if not named or not is_loopback(named["six"] or named["name"]):
                raise Refusal(403, "Host", "the service answers only to localhost and loopback addresses.")
            foreign = headers.get(b"origin", b"http://" + host).lower() != b"http://" + host
            if foreign or (not is_open and headers.get(b"sec-fetch-site") in (b"cross-site", b"same-site")):
                raise Refusal(403, "Origin", "pages of other origins may not use the service.")
        if self._token and not is_open:
            scheme, _, given = headers.get(b"authorization", b"").partition(b" ")
            if scheme.lower() != b"bearer" or not hmac.compare_digest(given.strip(), self._token):
                message = "the token is missing or wrong. Send the header 'Authorization: Bearer TOKEN'."
                raise Refusal(401, "Authorization", message, {"WWW-Authenticate": "Bearer"})
        length = headers.get(b"content-length", b"0")
        if length.isdigit() and (len(length) > 20 or int(length) > self._max_upload):
            raise self._too_large()

    def _too_large(self) -> Refusal:
        limit = format_size(self._max_upload)
        return Refusal(413, "body", f"it is larger than the limit of {limit}. Send less, or raise the limit.")
