"""Where a new tree is cut first, so that cells line up with the sets that the problem names."""

import math
from collections.abc import Mapping, Sequence
from functools import partial

from reach.errors import InputError, suggestion
from reach.model.expr import walk
from reach.model.problem import Problem

_MAX_FIRST_CELLS = 4096
_MAX_GIVEN_CELLS = 2**28


def property_cuts(problem: Problem) -> list[list[float]]:
    """The constants with which the property compares a variable, or its absolute value."""
    cuts: dict[str, set[float]] = {v.name: set() for v in problem.state}
    for node in walk(test for test in (problem.avoid, problem.reach) if test is not None):
        for side, other in (node.args, node.args[::-1]) if node.op in ("lt", "le", "eq") else ():
            inner = side.args[0] if side.op == "abs" else side
            if other.op == "const" and inner.op == "var" and inner.value in cuts:
                cuts[inner.value] |= {other.value, other.value if inner is side else -other.value}
    return _few(problem, [sorted(values) for values in cuts.values()])


def initial_cuts(problem: Problem) -> list[list[float]]:
    return _few(problem, [sorted(set(v.initial)) for v in problem.state])


def given_cuts(problem: Problem, cuts: Mapping[str, Sequence[float]]) -> list[list[float]]:
    """A user's cut points, by axis. The domain's ends may be among them."""
    names = [v.name for v in problem.state]
    refusal = partial(InputError, where="cuts")
    for name in cuts.keys() - set(names):
        raise refusal(f"'{name}' is no continuous variable", remedy=suggestion(name, names))
    for v in problem.state:
        for value in cuts.get(v.name, ()):
            if not v.lower <= value <= v.upper:
                remedy = f"Give points from {v.lower} to {v.upper}."
                raise refusal(f"{v.name} = {value} is outside the domain", remedy=remedy)
    inner = [sorted({x for x in cuts.get(v.name, ()) if v.lower < x < v.upper}) for v in problem.state]
    if math.prod(len(axis) + 1 for axis in inner) > _MAX_GIVEN_CELLS:
        raise refusal(f"the grid has over {_MAX_GIVEN_CELLS:,} cells", remedy="Give fewer points.")
    return inner


def _few(problem: Problem, cuts: list[list[float]]) -> list[list[float]]:
    """The cuts inside the domain, on as many axes as keep their product grid small."""
    kept, cells = [], 1
    for v, values in zip(problem.state, cuts, strict=True):
        inner = [x for x in values if v.lower < x < v.upper]
        kept.append(inner if cells * (len(inner) + 1) <= _MAX_FIRST_CELLS else [])
        cells *= len(kept[-1]) + 1
    return kept
