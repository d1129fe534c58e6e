"""Results as pandas DataFrames. Columns are named as in the CSV exports."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from reach import queries
from reach.engine.flowpipes.pipe import Tube
from reach.engine.margin import Margin
from reach.engine.suite import Suite
from reach.errors import InputError, MissingExtraError
from reach.model.problem import Problem
from reach.model.simulator import state_names
from reach.queries.columns import box_columns, free_names, mode_columns
from reach.runs.run import Run, Witness

if TYPE_CHECKING:
    from pandas import DataFrame

Columns = list[tuple[str, Any]]


def to_pandas(value: object, problem: Problem | None = None) -> DataFrame:
    """A result's rows. A list of cells, a tube and a trajectory need the `problem`, for its names."""
    try:
        import pandas
    except ImportError:
        raise MissingExtraError.named("pandas", "a DataFrame") from None
    columns = _columns(value, problem)
    names = free_names((name for name, _ in columns), ())
    return pandas.DataFrame({name: column for name, (_, column) in zip(names, columns, strict=True)})


def _columns(value: object, problem: Problem | None) -> Columns:
    match value:
        case Run():
            return _table(queries.atlas_of(value).table())
        case queries.CellTable() | queries.StartTable():
            return _table(value, problem)
        case queries.StepTable():
            return [(name, [row[k] for row in value.rows]) for k, name in enumerate(value.columns)]
        case Witness():
            return _columns(queries.StepTable.of(value.states, value.actions, value.disturbances), None)
        case queries.Replay():
            return _columns(value.table, None)
        case queries.Simulation():
            return _columns(value.worst_table, None)
        case Margin():
            values = [probe.value for probe in value.probes]
            return [(value.parameter, values), *_fields(value.probes, "verdict", "cells", "seconds")]
        case Suite():
            return _fields(value.results, "file", "expected", "verdict", "agrees", "seconds", "reason")
        case queries.CellGraph():
            sources = np.repeat(np.arange(len(value.indptr) - 1), np.diff(value.indptr))
            return [("id", sources), ("successor", value.indices)]
        case queries.Overlap():
            return _cells(value.cells, _needed(problem, value))
        case queries.Predecessors():
            return _cells(value.predecessors, _needed(problem, value))
        case queries.Successors():
            when = ("step", "time") if isinstance(value, queries.PipeSuccessors) else ()
            return _cells(value.successors, _needed(problem, value)) + _fields(value.successors, *when)
        case Tube():
            boxes = _boxes(_needed(problem, value), value.lower, value.upper, value.modes)
            return [("step", value.step), *zip(("t_lower", "t_upper"), value.times.T, strict=True), *boxes]
        case queries.Trajectory():
            states = list(zip(state_names(_needed(problem, value)), value.states.T, strict=True))
            return [(free_names(["step"], dict(states))[0], np.arange(len(value.states))), *states]
    raise TypeError(f"a {type(value).__name__} is no table")


def _table(table: queries.CellTable | queries.StartTable, problem: Problem | None = None) -> Columns:
    boxes = _boxes(_needed(problem or table.problem, table), table.lower, table.upper, table.modes)
    columns = [("id", table.ids), *boxes]
    columns.append(
        ("status", table.status) if isinstance(table, queries.StartTable) else ("actions", table.actions)
    )
    columns.append(("steps", np.where(table.steps < 0, np.nan, table.steps)))
    columns += [("blocking", table.blocking), ("proved", table.proved)]
    if isinstance(table, queries.FrameTable):
        names = [f"y{k + 1}_{end}" for k in range(table.frame_lower.shape[1]) for end in ("lower", "upper")]
        columns += [("stage", table.stages), *_ends(names, table.frame_lower, table.frame_upper)]
    return columns


def _cells(cells: Sequence[queries.Cell], problem: Problem) -> Columns:
    lower, upper = (
        np.reshape(ends, (len(cells), len(problem.state))) for _, ends in _fields(cells, "lower", "upper")
    )
    modes = np.array([[cell.mode[v.name] for v in problem.discrete] for cell in cells], np.int64)
    return _fields(cells, "id") + _boxes(
        problem, lower, upper, modes.reshape(len(cells), len(problem.discrete))
    )


def _boxes(problem: Problem, lower: np.ndarray, upper: np.ndarray, modes: np.ndarray) -> Columns:
    return _ends(box_columns(problem), lower, upper) + list(zip(mode_columns(problem), modes.T, strict=True))


def _ends(names: list[str], lower: np.ndarray, upper: np.ndarray) -> Columns:
    return [(name, (lower, upper)[k % 2][:, k // 2]) for k, name in enumerate(names)]


def _fields(rows: Iterable[object], *names: str) -> Columns:
    return [(name, [getattr(row, name) for row in rows]) for name in names]


def _needed(problem: Problem | None, value: object) -> Problem:
    if problem is None:
        message = f"this {type(value).__name__} does not name its variables"
        raise InputError(message, remedy="Write to_pandas(it, run.problem).")
    return problem
