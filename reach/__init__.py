"""Prove what a system under a neural-network controller will do.

Names are imported on first use, so that `import reach` is quick and the checker runs without Numba.
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from reach.engine.margin import margin as margin
    from reach.engine.verify import verify as verify

_HOMES = {
    "reach.checker": ("check",),
    "reach.engine.margin": ("Margin", "margin"),
    "reach.engine.options": ("Options", "Progress"),
    "reach.engine.verify": ("refine", "verify"),
    "reach.errors": ("InputError",),
    "reach.model.problem": ("Problem",),
    "reach.model.reader": ("build_problem", "load_problem", "parse_problem", "with_parameters"),
    "reach.networks": ("Network", "read_network"),
    "reach.runs.format": ("load_run",),
    "reach.runs.run": ("Run", "Verdict", "Witness"),
}
_HOME = {name: module for module, names in _HOMES.items() for name in names}
__all__ = sorted(_HOME)


def __getattr__(name: str) -> Any:
    if name not in _HOME:
        raise AttributeError(f"module 'reach' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOME[name]), name)
