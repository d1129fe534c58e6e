"""A run's grid and verdict as plain data, and back, with every type, shape and index confirmed."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from reach.model.problem import Problem
from reach.runs.run import NO_LABEL, Enclosure, Grid, Obstacle, Outcome, Verdict, Witness

_ARRAY_TYPES = {
    "modes": ("<i8",),
    "roots": ("<i4",),
    "child": ("<i4",),
    "axis": ("|i1",),
    "cut": ("<f8",),
    "actions": ("<u8", "<u4", "<u2", "|u1"),
    "labels": ("<i4",),
    "blocking": ("|b1",),
}
_NOUNS = {
    dict: "a map",
    list: "a list",
    str: "text",
    bytes: "bytes",
    int: "a whole number",
    float: "a number",
    bool: "true or false",
}


class MalformedError(Exception):
    """A part of a run is not what the format says."""

    def __init__(self, where: str, message: str) -> None:
        super().__init__(where, message)
        self.where, self.message = where, message


def field(record: Any, key: Any, kind: type, optional: bool = False) -> Any:
    """One entry of a map, of exactly this type. A whole number passes for a float."""
    _require(isinstance(record, dict) and isinstance(key, str), repr(key), "expected a map with text keys")
    value = record.get(key)
    return None if value is None and optional else _typed(value, kind, key)


def grid_to_plain(grid: Grid) -> dict[str, Any]:
    plain = {}
    for name, types in _ARRAY_TYPES.items():
        array = np.asarray(getattr(grid, name))
        array = np.ascontiguousarray(array, array.dtype if array.dtype.str in types else types[0])
        data = array.reshape(-1).view(np.uint8).data
        plain[name] = {"dtype": array.dtype.str, "shape": list(array.shape), "data": data}
    return plain


def grid_from_plain(plain: dict[str, Any], problem: Problem) -> Grid:
    grid = Grid(**{name: _array(plain, name) for name in _ARRAY_TYPES})
    nodes, trees = grid.child.size, grid.roots.size
    shapes = {"modes": (trees, len(problem.discrete)), "roots": (trees,)}
    for name in _ARRAY_TYPES:
        shape = shapes.get(name, (nodes,))
        _require(getattr(grid, name).shape == shape, f"grid.{name}", f"expected the shape {shape}")
    _require(_within(grid.roots, 0, nodes - 1), "grid.roots", "a root is not a node")
    _require(_within(grid.child, -1, max(nodes - 2, -1)), "grid.child", "a child is not a node")
    inner = grid.child >= 0
    # With children after their parents, every descent of the tree ends, whoever wrote the file.
    backward = grid.child <= np.arange(nodes, dtype=np.int32)
    _require(not (inner & backward).any(), "grid.child", "a child comes before its parent")
    stray = (grid.axis < 0) | (grid.axis >= len(problem.state))
    _require(not (inner & stray).any(), "grid.axis", "a cut is along no variable")
    _require(not (inner & ~np.isfinite(grid.cut)).any(), "grid.cut", "a cut is not a finite number")
    _require(grid.labels.min(initial=0) >= NO_LABEL, "grid.labels", f"a label is below {NO_LABEL}")
    _require(_within(grid.blocking.view(np.uint8), 0, 1), "grid.blocking", "expected bytes of 0 or 1")
    for variable, values in zip(problem.discrete, grid.modes.T, strict=True):
        _require(_within(values, variable.lower, variable.upper), "grid.modes", "a mode is out of range")
    return grid


def verdict_to_plain(result: Verdict) -> dict[str, Any]:
    plain = result.to_json()
    if result.witness is not None:
        plain["witness"]["enclosure"] = result.witness.enclosure and vars(result.witness.enclosure)
    return plain


def verdict_from_plain(plain: dict[str, Any], problem: Problem) -> Verdict:
    witness, obstacle = field(plain, "witness", dict, True), field(plain, "obstacle", dict, True)
    return Verdict(
        verdict=_one_of(plain, "verdict", ("proved", "refuted", "unknown")),
        reason=field(plain, "reason", str),
        cells=field(plain, "cells", int),
        steps=field(plain, "steps", int, True),
        gap_met=field(plain, "gap_met", bool, True),
        witness=None if witness is None else _witness(witness, problem),
        seconds=field(plain, "seconds", float),
        obstacle=None if obstacle is None else _obstacle(obstacle),
        self_loops=field(plain, "self_loops", int, True),
    )


def _witness(plain: dict[str, Any], problem: Problem) -> Witness:
    states, actions, disturbances = (
        [_named_numbers(row, f"witness.{key}") for row in field(plain, key, list)]
        for key in ("states", "actions", "disturbances")
    )
    outputs = [_typed(output, int, "witness.outputs") for output in field(plain, "outputs", list)]
    steps = len(states) - 1
    fits = len(actions) == len(disturbances) == len(outputs) == steps
    _require(fits, "witness", "expected a first state, then an action and a disturbance for each later one")
    names = {v.name for v in problem.state} | {v.name for v in problem.discrete}
    _require(all(names <= state.keys() for state in states), "witness.states", "a variable is missing")
    in_range = all(0 <= output < problem.action_count for output in outputs)
    _require(in_range, "witness.outputs", "the network has no such output")
    loop_start = field(plain, "loop_start", int, True)
    _require(loop_start is None or 0 <= loop_start <= steps, "witness.loop_start", "there is no such state")
    boxes = field(plain, "enclosure", dict, True)
    keys = ("state_lower", "state_upper", "disturbance_lower", "disturbance_upper")
    return Witness(
        kind=_one_of(plain, "kind", ("finite", "loop", "trap")),
        states=states,
        actions=actions,
        disturbances=disturbances,
        outputs=outputs,
        outcome=_one_of(plain, "outcome", get_args(Outcome)),
        loop_start=loop_start,
        enclosure=None if boxes is None else Enclosure(*(_rows(boxes, key) for key in keys)),
        moment=field(plain, "moment", float, True),
    )


def _obstacle(plain: dict[str, Any]) -> Obstacle:
    region = field(plain, "region", dict)
    ranges = {name: _numbers(field(region, name, list), "obstacle.region") for name in region}
    _require(all(len(ends) == 2 for ends in ranges.values()), "obstacle.region", "a range needs two ends")
    return Obstacle(
        cause=_one_of(plain, "cause", ("network", "dynamics", "limits")),
        region={name: (lower, upper) for name, (lower, upper) in ranges.items()},
        cells=field(plain, "cells", int),
        proved_share=field(plain, "proved_share", float),
        advice=field(plain, "advice", str),
    )


def _array(plain: dict[str, Any], name: str) -> NDArray[Any]:
    record = field(plain, name, dict)
    dtype, data = np.dtype(_one_of(record, "dtype", _ARRAY_TYPES[name])), field(record, "data", bytes)
    shape = [_typed(size, int, f"grid.{name}") for size in field(record, "shape", list)]
    fits = 1 <= len(shape) <= 2 and all(0 <= size < 1 << 31 for size in shape)
    fits = fits and math.prod(shape) * dtype.itemsize == len(data)
    _require(fits, f"grid.{name}", "the shape does not fit the data")
    record.clear()  # Frees each array's bytes as soon as it is copied.
    return np.frombuffer(data, dtype).reshape(shape).copy()


def _rows(record: dict[str, Any], key: str) -> list[list[float]]:
    return [_numbers(row, f"enclosure.{key}") for row in field(record, key, list)]


def _numbers(row: Any, where: str) -> list[float]:
    return [_typed(value, float, where) for value in _typed(row, list, where)]


def _named_numbers(row: Any, where: str) -> dict[str, float]:
    return {name: field(row, name, float) for name in _typed(row, dict, where)}


def _one_of(record: dict[str, Any], key: str, options: Sequence[str]) -> Any:
    _require(field(record, key, str) in options, key, f"expected one of {', '.join(options)}")
    return record[key]


def _typed(value: Any, kind: type, where: str) -> Any:
    _require(type(value) is kind or (kind is float and type(value) is int), where, f"expected {_NOUNS[kind]}")
    return value


def _within(array: NDArray[Any], lower: int, upper: int) -> bool:
    return array.size == 0 or (lower <= int(array.min()) and int(array.max()) <= upper)


def _require(holds: bool, where: str, message: str) -> None:
    if not holds:
        raise MalformedError(where, message)
