"""Which methods work on a problem. A method's module is loaded when it first gets a turn."""

import copy
import math
import pkgutil
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from reach.engine.method import Method, Turn
from reach.engine.options import MethodChoice
from reach.errors import InputError, suggestion
from reach.model.problem import Problem

FIRST_SWEEP = 2_000_000
"""The cell graph has this much work to itself, which settles most problems."""
_SWEEP_SHARES = (1, 32)
"""Boxes swept for a cell of the graph, when the initial set is a point and when it is the whole domain.
Sweeps know nothing of what can be reached, which matters less the more states are initial."""


def auto(problem: Problem) -> list[Turn]:
    return _cells(problem)


def _cells(problem: Problem) -> list[Turn]:
    """The cell graph, helped by backward sweeps where cycles are in its way."""
    wide = [v for v in problem.state if v.upper > v.lower]
    initial = math.prod((v.initial[1] - v.initial[0]) / (v.upper - v.lower) for v in wide)
    share = float(np.interp(initial, (0, 1), _SWEEP_SHARES))
    return [Turn(_GRAPH), Turn(_BACKWARD, -FIRST_SWEEP, share, helps=lambda other: other.cycles)]


def _lazily(name: str) -> Callable[[], Method]:
    return lambda: pkgutil.resolve_name(f"reach.engine.{name}")()


_GRAPH, _BACKWARD = _lazily("cells.method:Cells"), _lazily("backward.method:Backward")

METHODS: dict[str, Callable[[Problem], list[Turn]]] = {
    "auto": auto,
    "cells": _cells,
    "backward": lambda _: [Turn(_BACKWARD)],
}


def plan(problem: Problem, choice: MethodChoice) -> list[Turn]:
    """The turns that `Options.method` asks for."""
    if isinstance(choice, str):
        if choice not in METHODS:
            raise InputError(f"there is no method '{choice}'", remedy=suggestion(choice, METHODS))
        return METHODS[choice](problem)
    if isinstance(choice, Sequence) and choice:
        return [turn for part in choice for turn in plan(problem, part)]
    if isinstance(choice, Method):  # A copy, so that nothing found for one problem is taken for another.
        return [Turn(partial(copy.deepcopy, choice))]
    if isinstance(choice, Turn) or callable(choice):
        return [choice if isinstance(choice, Turn) else Turn(choice)]
    raise InputError(f"{choice!r} is no method", remedy=f"Give a Method, or one of {', '.join(METHODS)}.")
