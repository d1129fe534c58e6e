"""The names that are the same objects here as in `reach`, each still imported on first use."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from reach import *  # noqa: F403
else:
    from reach import __getattr__  # noqa: F401
