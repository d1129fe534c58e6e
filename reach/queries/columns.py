"""The names that exports are written with and read by."""

from collections.abc import Iterable

from reach.model.problem import Problem

GRID_FORMAT = "cellreach-grid"
STARTS_FORMAT = "cellreach-starts"
FRAME_FORMAT = "cellreach-frame"
GRAPH_FORMAT = "cellreach-graph"
VERSION = 1


def box_columns(problem: Problem) -> list[str]:
    return [f"{v.name}_{end}" for v in problem.state for end in ("lower", "upper")]


def range_columns(problem: Problem) -> list[str]:
    outputs = problem.controller.outputs if problem.controller else ()
    return [f"{name}_{end}" for name in outputs for end in ("lower", "upper")]


def mode_columns(problem: Problem) -> list[str]:
    taken = ["id", *box_columns(problem), *range_columns(problem), "actions", "steps", "blocking", "proved"]
    return free_names((v.name for v in problem.discrete), taken)


def time_name(problem: Problem) -> str:
    """What the time along a pipe is called: `t`, unless a variable is."""
    return free_names(["t"], (v.name for v in problem.state + problem.discrete))[0]


def free_names(names: Iterable[str], taken: Iterable[str]) -> list[str]:
    """The names, each with as many underscores at its end as keep it apart from those before it."""
    used, found = set(taken), []
    for name in names:
        while name in used:
            name += "_"
        used.add(name)
        found.append(name)
    return found
