"""Rewrite reach/engine/kernels.json: `python -m benchmarks.kernels`, after a kernel's arguments change."""

from __future__ import annotations

import functools
import json
import sys
from collections import ChainMap
from typing import Any

from numba.core.dispatcher import Dispatcher

import reach
import systems
from benchmarks.harness import ROOT, Bench
from partition.compiling.cache import KernelCache
from partition.compiling.signatures import Variant
from reach.engine.kernels import RECORD, traits

_SAMPLES = {
    "cells": ("mountain-car", "vertical-cas", "thermostat", "pendulum", "spiral"),
    "flowpipes": ("drone", "gym-mountain-car", "spiral"),
    "frames": ("rover", "thermostat", "spiral"),
}
"""For each method: built-in problems, examples, and this one, which has no controller."""
_SPIRAL = {
    "state": {"x": [-3, 3], "y": [-3, 3]},
    "next": {"x": "0.8 * x - 0.5 * y", "y": "0.5 * x + 0.8 * y"},
    "initial": {"x": [0.9, 1.1], "y": [-0.1, 0.1]},
    "property": {"avoid": "x > 1.2", "within": 200},
}


def loaded_variants() -> list[Variant]:
    """Those of the kernels that this process has called."""
    return [
        Variant(value, signature)
        for name, module in list(sys.modules.items())
        if name.startswith(("reach.", "partition."))
        for value in vars(module).values()
        if isinstance(value, Dispatcher)
        and value.__module__ == name
        and isinstance(value._cache, KernelCache)
        for signature in value.signatures
    ]


def called(name: str, method: str) -> dict[str, Any]:
    """The traits of a problem, and each variant that the method calls on it, with its size."""
    source = name if name in systems.names() else ROOT / "examples" / f"{name}.toml"
    problem = reach.build_problem(_SPIRAL) if name == "spiral" else systems.load(source)
    run = reach.verify(problem, method=method, max_cells=200_000, max_rounds=25, threads=2)
    variants = loaded_variants()
    return {
        "traits": sorted(traits(run.certificate.kind, problem)),
        "sizes": {json.dumps(each.to_plain()): each.file.stat().st_size for each in variants},
        "compiled": any(each.kernel.stats.cache_misses for each in variants),
    }


def main() -> None:
    lines: dict[str, int] = {}
    for method, names in _SAMPLES.items():
        samples = [_sample(name, method) for name in names]
        for variant, size in ChainMap(*(each["sizes"] for each in samples)).items():
            callers = [set(each["traits"]) for each in samples if variant in each["sizes"]]
            others = [set(each["traits"]) for each in samples if variant not in each["sizes"]]
            lines |= {f"[{json.dumps(sorted(own))}, {variant}]": size for own in _conditions(callers, others)}
    RECORD.write_text("[\n" + ",\n".join(sorted(lines, key=lambda line: -lines[line])) + "\n]\n")


def _conditions(callers: list[set[str]], others: list[set[str]]) -> list[set[str]]:
    """What the callers have in common, if that tells them from the others; or else each one's own that do."""
    common = set.intersection(*callers)
    distinct = [own for own in callers if own not in others]
    return distinct if any(other >= common for other in others) else [common]


def _sample(name: str, method: str) -> dict[str, Any]:
    """A process that compiles a kernel also loads its callees, which Python may never call."""
    measure = functools.partial(Bench().measure, "kernels.called", timeout=900, name=name, method=method)
    return measure() if (first := measure())["compiled"] else first


if __name__ == "__main__":
    main()
