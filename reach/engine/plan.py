"""Which methods work on a problem. A method's module is loaded when it first gets a turn."""

import copy
import math
import pkgutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from reach.engine.method import Method, Turn
from reach.engine.options import MethodChoice, Options
from reach.engine.space.applicable import obstacle
from reach.errors import InputError, suggestion
from reach.model.problem import Problem

FIRST_SWEEP = 2_000_000
"""The cell graph has this much work to itself, which settles most problems."""
_SWEEP_SHARES = (1, 32)
"""Boxes swept for a cell of the graph, when the initial set is a point and when it is the whole domain.
Sweeps know nothing of what can be reached, which matters less the more states are initial."""


_MOST_CELL_DIMS = 3
_LEAD, _SECOND_SHARE = 3_000_000, 1 / 32
"""For the method that suits a problem less. It costs the other a thirtieth, and nothing on an easy
problem."""
_SHORT_LEAD, _LONG_LEAD = 200_000, 10_000_000
_HELPING_SHARE = 0.25
_PATIENCE = 3_000_000
_LONG_HORIZON = 100
_THIN_SHARE = 32
_FIRST_LOOK = 15_000
"""The work that cells do before frames take the lead, which is enough for an easy problem."""


def auto(problem: Problem) -> list[Turn]:
    """Cells lead in few dimensions, and flowpipes in more. A method that does not apply drops out at once."""
    if len(problem.state) > _MOST_CELL_DIMS or obstacle(problem):
        # Cells still do well in four dimensions, and pipes badly where a choice of actions chatters.
        share = max(0.25 ** (len(problem.state) - _MOST_CELL_DIMS - 0.5), _SECOND_SHARE)
        lead = _SHORT_LEAD if problem.action_count > 1 else _LONG_LEAD
        return _with_frames(
            problem, [Turn(_PIPES), *(_second(turn, lead, min(share, 1)) for turn in _cells(problem))]
        )
    ends = problem.reach is not None or problem.within is not None or problem.end is not None
    # With a horizon and no choice of actions, a few pipes are often enough.
    smooth = problem.action_count == 1 and (problem.within is not None or problem.clock is not None)
    # Cells keep a long lead on a goal, since programs that ask for a step bound go on to read the grid.
    lead = _LONG_LEAD if problem.reach is not None else _SHORT_LEAD if smooth else _LEAD
    second = _second(Turn(partial(_PIPES, _PATIENCE)), lead)
    return _with_frames(problem, [*_cells(problem), *[second] * ends])


def _with_frames(problem: Problem, turns: list[Turn]) -> list[Turn]:
    """Frames lead where pipes would have no end, or would branch at every step of a long horizon."""
    dims = len(problem.state)
    if problem.reach is not None or (dims < _MOST_CELL_DIMS and not obstacle(problem)):
        return turns
    endless = problem.within is None and problem.end is None
    branching = problem.action_count > 1 and (problem.within or 0) > _LONG_HORIZON
    if (dims > _MOST_CELL_DIMS or obstacle(problem)) and (endless or branching):
        share = _SECOND_SHARE / (8 if problem.controller else 1)  # Cells do not count the network's work.
        cells = (_second(turn, -_FIRST_LOOK / share, share) for turn in _cells(problem))
        return [Turn(_FRAMES), *cells, _second(Turn(_PIPES), 3 * _LONG_LEAD)]
    return [*turns, _second(Turn(_FRAMES))] if problem.end is None else turns


def _second(turn: Turn, lead: float = _LEAD, share: float = _SECOND_SHARE) -> Turn:
    return replace(turn, head_start=turn.head_start / share - lead, share=turn.share * share)


def _cells(problem: Problem) -> list[Turn]:
    """The cell graph, helped by backward sweeps where cycles are in its way."""
    wide = [v for v in problem.state if v.upper > v.lower]
    initial = math.prod((v.initial[1] - v.initial[0]) / (v.upper - v.lower) for v in wide)
    share = float(np.interp(initial, (0, 1), _SWEEP_SHARES))
    return [Turn(_GRAPH), Turn(_BACKWARD, -FIRST_SWEEP, share, helps=lambda other: other.cycles)]


def _lazily(name: str) -> Callable[..., Method]:
    return lambda *args: pkgutil.resolve_name(f"reach.engine.{name}")(*args)


_GRAPH, _BACKWARD = _lazily("cells.method:Cells"), _lazily("backward.method:Backward")
_PIPES = _lazily("flowpipes.method:Flowpipes")
_FRAMES = _lazily("frames.method:Frames")

METHODS: dict[str, Callable[[Problem], list[Turn]]] = {
    "auto": auto,
    "cells": _cells,
    "backward": lambda _: [Turn(_BACKWARD)],
    "flowpipes": lambda _: [Turn(_PIPES)],
    "frames": lambda _: [Turn(_FRAMES)],
}


def plan(problem: Problem, options: Options) -> list[Turn]:
    """The turns that the options ask for. Some of them leave `auto` no choice."""
    if options.undecided is not None and options.method in ("cells", "backward", "frames"):
        raise InputError("only flowpipes divide the starts", where="undecided", remedy="Leave out --method.")
    if options.method == "auto" and options.undecided is not None:
        others = _with_frames(problem, _cells(problem))  # They may prove it whole, or find a loop.
        share = _HELPING_SHARE if len(problem.state) <= _MOST_CELL_DIMS else _SECOND_SHARE
        return [Turn(_PIPES), *(_second(x, _SHORT_LEAD, share) for x in others if x.method is not _PIPES)]
    if options.method == "auto" and (options.needs_cells or options.exact_depth):
        return _turns(problem, "cells" if problem.stay is None else "frames")
    if options.method == "auto" and options.gap is not None and _is_thin(problem):
        return [Turn(partial(_PIPES, _PATIENCE), share=_THIN_SHARE), *_cells(problem)]
    return _turns(problem, options.method)


def _is_thin(problem: Problem) -> bool:
    """Whether the states at each step form a smooth sheet. Pipes follow one, and cells thicken it at each
    step, so that their bound on the steps to a goal stays loose."""
    certain = not problem.choices and all(d.lower is d.upper for d in problem.disturbances)
    smooth = problem.action_count == 1 and problem.reach is not None and problem.within is not None
    flat = any(v.initial[0] == v.initial[1] for v in problem.state)
    return certain and smooth and flat and len(problem.state) <= _MOST_CELL_DIMS and not obstacle(problem)


def named_method(name: str) -> Callable[[Problem], list[Turn]]:
    if name not in METHODS:
        raise InputError(f"there is no method '{name}'", remedy=suggestion(name, METHODS))
    return METHODS[name]


def _turns(problem: Problem, choice: MethodChoice) -> list[Turn]:
    if isinstance(choice, str):
        return named_method(choice)(problem)
    if isinstance(choice, Sequence) and choice:
        return [turn for part in choice for turn in _turns(problem, part)]
    if isinstance(choice, Method):  # A copy, so that nothing found for one problem is taken for another.
        return [Turn(partial(copy.deepcopy, choice))]
    if isinstance(choice, Turn) or callable(choice):
        return [choice if isinstance(choice, Turn) else Turn(choice)]
    raise InputError(f"{choice!r} is no method", remedy=f"Give a Method, or one of {', '.join(METHODS)}.")
