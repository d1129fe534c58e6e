"""The engine's images of one cell, as objects with an outline."""

import math
from collections.abc import Sequence

import numpy as np

from partition import Images
from reach.engine.space.space import Space
from reach.engine.step.stepper import Steps
from reach.queries.cells.actions import ByOutput
from reach.queries.results import Image, Named, Strip

Ring = list[tuple[float, float]]


def describe_images(
    space: Space, tree: int, steps: Steps, actions: ByOutput, choices: Sequence[Named]
) -> tuple[Image, ...]:
    """The images in `steps`, all of one cell of this tree."""
    found, modes = [], space.modes
    names = [v.name for v in space.problem.discrete]
    rows = zip(*(array.tolist() for array in (*steps.images, steps.branch, steps.tree)), strict=True)
    for k, (lower, upper, axes, planes, branch, lands) in enumerate(rows):
        strips = tuple(
            Strip((i, j), (a, b), low, high)
            for (i, j), (a, b, low, high) in zip(axes, planes, strict=True)
            if a or b
        )
        mode: dict[str, int] | None = {}
        if names:
            target = modes.of_tree[lands] if lands >= 0 else modes.target[tree, branch]
            values = modes.table.rows[target].tolist()
            known = target >= 0 and all(value.is_integer() for value in values)
            mode = dict(zip(names, map(int, values), strict=True)) if known else None
        output, choice = divmod(branch, modes.choices)
        issued = actions.get(output, ())
        outline = _quick_outline(lower, upper, strips) or _exact_outline(space, steps.images.take(k))
        action = issued[0] if len(issued) == 1 else {}
        found.append(
            Image(tuple(lower), tuple(upper), strips, tuple(outline), mode, output, action, choices[choice])
        )
    return tuple(found)


def _quick_outline(lower: list[float], upper: list[float], strips: Sequence[Strip]) -> Ring:
    """The outline of a plain polygon in two dimensions, in floats; otherwise nothing."""
    if len(lower) != 2 or not math.isfinite(sum(lower) + sum(upper)):
        return []
    ring = [(lower[0], lower[1]), (upper[0], lower[1]), (upper[0], upper[1]), (lower[0], upper[1])]
    for strip in strips:
        a, b = strip.weights if strip.axes == (0, 1) else strip.weights[::-1]
        if not math.isfinite(a + b + strip.low + strip.high):
            return []
        ring = _clip(_clip(ring, a, b, strip.high), -a, -b, -strip.low)
    ring = list(dict.fromkeys(ring))
    return ring if len(ring) > 2 else []


def _clip(ring: Ring, a: float, b: float, bound: float) -> Ring:
    kept: Ring = []
    x0, y0 = ring[-1] if ring else (0.0, 0.0)
    before = a * x0 + b * y0 - bound
    for x, y in ring:
        excess = a * x + b * y - bound
        if before < 0 < excess or excess < 0 < before:
            share = before / (before - excess)
            kept.append((x0 + share * (x - x0), y0 + share * (y - y0)))
        if excess <= 0:
            kept.append((x, y))
        x0, y0, before = x, y, excess
    return kept


def _exact_outline(space: Space, image: Images) -> Ring:
    """An unbounded side is drawn at the domain's edge."""
    partition = space.partition
    if partition.dims < 2:
        return []
    lower = np.where(np.isinf(image.lower), partition.domain_lower, image.lower)
    upper = np.where(np.isinf(image.upper), partition.domain_upper, image.upper)
    return [(x, y) for x, y in image._replace(lower=lower, upper=upper).polygon(0).tolist()]
