"""The JSON inside a network's file."""

from __future__ import annotations

import json
from typing import Any

from reach.errors import NetworkError
from reach.io.files import format_size
from reach.networks.limits import MAX_JSON_BYTES
from reach.networks.messages import damaged


def json_object(text: str | bytes, what: str) -> dict[str, Any]:
    if len(text) > MAX_JSON_BYTES:
        raise NetworkError(
            f"{what} is larger than the limit of {format_size(MAX_JSON_BYTES)}",
            remedy="Check that it is the right file.",
        )
    try:
        value = json.loads(text)
    except (ValueError, RecursionError):
        value = None
    if not isinstance(value, dict):
        raise damaged(what, "it is not a JSON object")
    return value
