"""The HTTP service, its jobs, its client and the explorer page.

`serve` is imported on first use, so that the client and the workers do not load FastAPI.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from reach.service.limits import Limits

if TYPE_CHECKING:
    from reach.service.server import serve

__all__ = ["Limits", "serve"]


def __getattr__(name: str) -> Any:
    if name != "serve":
        raise AttributeError(f"module 'reach.service' has no attribute '{name}'")
    from reach.service.server import serve

    return serve
