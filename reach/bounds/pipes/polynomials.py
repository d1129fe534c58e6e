"""Products and smooth functions that keep their terms of higher degree in the sides of the starting cell.

The first `s.kept` symbols are the products of up to `s.degree` sides, the lowest degrees first. Each is from
-1 to 1 like any other symbol, so nothing but these routines needs to know.
"""

from __future__ import annotations

import math

from partition.jit import device, lean_routine, section
from reach.bounds.elementary import LIBM, SLACK
from reach.bounds.pipes.forms import accuse, add, clear, copy, extend, seal, set_range, shift
from reach.bounds.pipes.memory import DYNAMICS, Form, State, ints, nth, terms
from reach.bounds.rounding import UNIT, up
from reach.model.tape import OPCODES

_SIN, _COS, _EXP, _SQUARE, _RECIPROCAL = (OPCODES[x] for x in ("sin", "cos", "exp", "square", "reciprocal"))
SCRATCH_FORMS = 3


@device
def _size(x: Form, first: int, stop: int) -> float:
    total = 0.0
    for j in range(first, min(stop, x.used)):
        total += abs(terms(x)[j])
    return total


@lean_routine
def set_product(s: State, out: Form, a: Form, b: Form) -> None:
    """With a = a0 + p + e and b = b0 + q + f, it keeps b0 a + a0 b - a0 b0 and the low degrees of p q."""
    clear(s, out)
    add(s, out, a, b.centre)
    add(s, out, b, a.centre)
    extend(s, out, s.kept)
    ends, targets, mine, given = ints(s.levels), ints(s.targets), terms(out), terms(b)
    lost, beyond = 0.0, _size(b, s.kept, b.used) + b.error
    for degree in range(1, s.degree + 1):
        first, stop, fitting = ends[degree - 1], ends[degree], ends[s.degree - degree]
        beyond += _size(b, fitting, ends[s.degree - degree + 1])
        lost += _size(a, first, stop) * beyond
        for i in range(first, min(stop, a.used)):
            factor = terms(a)[i]
            for j in range(min(fitting, b.used)):
                mine[targets[i * s.kept + j]] += factor * given[j]
        s.work += 4 * (stop - first) * fitting
    lost = (lost + (_size(a, s.kept, a.used) + a.error) * beyond) * SLACK
    # A term is a sum of fewer products than there are monomials, and no partial sum is above `3 * size`.
    size = a.size * b.size
    out.size += size
    shift(out, -a.centre * b.centre, lost + 4 * (s.kept + 2) * UNIT * size)
    seal(out)
    accuse(s, out, a, 0.5 * lost, DYNAMICS)
    accuse(s, out, b, 0.5 * lost, DYNAMICS)


@device
def _coefficient(op: int, k: int, at: float, first: float, second: float) -> float:
    """The derivative of order k over k factorial. `first` and `second` are those of orders 0 and 1."""
    value = first if op in (_EXP, _RECIPROCAL) else (second if k & 1 else first) * (1 - (k & 2))
    for j in range(1, k + 1):
        value /= -at if op == _RECIPROCAL else j
    return value


@section
def expand(s: State, out: Form, x: Form, op: int) -> bool:
    """Taylor's polynomial about the centre of x, with Lagrange's remainder. False if it does not apply."""
    if op == _SQUARE:
        set_product(s, out, x, x)
        return True
    at, reach = x.centre, up(max(x.high - x.centre, x.centre - x.low))
    if op in (_SIN, _COS) and reach < 2:
        sine, cosine = math.sin(at), math.cos(at)
        first, second = (sine, cosine) if op == _SIN else (cosine, -sine)
        greatest = _coefficient(_EXP, s.degree + 1, 0.0, 1.0, 1.0)
    elif op == _EXP and reach < 2 and abs(at) < 100:
        first = second = math.exp(at)
        greatest = _coefficient(op, s.degree + 1, at, math.exp(up(at + reach)), 0.0)
    elif op == _RECIPROCAL and 2 * reach < abs(at) and 2.0**-40 < abs(at) < 2.0**40:
        first = second = 1 / at
        greatest = abs(_coefficient(op, s.degree, at, first, 0.0)) / (abs(at) - reach)
    else:
        return False
    offset, partial = nth(s, s.spare, 1), nth(s, s.spare, 2)
    copy(s, offset, x)
    offset.centre = 0.0
    seal(offset)
    for k in range(s.degree, -1, -1):
        if k == s.degree:
            set_range(s, out, 0.0, 0.0)
        else:
            copy(s, partial, out)
            set_product(s, out, partial, offset)
        coefficient = _coefficient(op, k, at, first, second)
        shift(out, coefficient, 2 * LIBM * abs(coefficient))
        seal(out)
    rest = greatest * reach ** (s.degree + 1) * SLACK
    shift(out, 0.0, rest)
    seal(out)
    accuse(s, out, x, rest, DYNAMICS)
    return True
