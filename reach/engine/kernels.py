"""The kernels that a method is expected to call on a problem, so that they can be compiled side by side.

`python -m benchmarks.kernels` records them in kernels.json, each with the traits of its callers.
"""

import json
from pathlib import Path
from typing import Any

from reach.model.problem import Problem

RECORD = Path(__file__).with_suffix(".json")


def traits(kind: str, problem: Problem) -> set[str]:
    """What decides which kernels are called, and with which types."""
    controller = problem.controller
    return {
        kind,
        "map" if problem.flow is None else "flow",
        "safety" if problem.reach is None else "goal",
        *(("network", "choice" if controller.choose else "control") if controller else ("no network",)),
    }


def expected(kind: str, problem: Problem) -> list[Any]:
    """Plain variants, the largest first."""
    own = traits(kind, problem)
    return [variant for needs, variant in json.loads(RECORD.read_bytes()) if own.issuperset(needs)]
