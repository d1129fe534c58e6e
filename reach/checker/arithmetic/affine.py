"""Affine forms on top of intervals, and every operation of the expression language on both.

A value is an Interval, or an Affine: an interval that also knows how it moves with a list of symbols.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial, reduce

import numpy as np

from reach.checker.arithmetic import intervals
from reach.checker.arithmetic.intervals import HALF, ONE, TWO, UNIT, ZERO, Array, Interval

FLOOR = 2.0**-500
"""An absolute error that covers every underflow, and is itself too large to cause one."""


class Affine(Interval):
    """A value within `slack` of centre + sum(terms[i] * symbol[i]), each symbol in [-1, 1].

    `lo` and `hi` are the tighter of that form's range and `bound`. The operators of Interval ignore the form.
    """

    def __init__(self, bound: Interval | None, centre: Array, terms: Array, slack: Array) -> None:
        self.centre, self.terms, self.slack = centre, terms, slack
        spread = radius(centre, terms, slack)
        self.size = abs(centre) + spread
        own = Interval(centre - spread, centre + spread)
        tight = own if bound is None else bound.meet(own)
        self.lo, self.hi = tight.lo, tight.hi

    def take(self, rows: Array) -> Affine:
        return Affine(super().take(rows), self.centre[rows], self.terms[:, rows], self.slack[rows])


def radius(centre: Array, terms: Array, slack: Array) -> Array:
    """How far a form strays from its centre, with room for the rounding of centre +- radius."""
    return (abs(terms).sum(axis=0) + slack) * (1 + 2 * (len(terms) + 4) * UNIT) + abs(centre) * 2 * UNIT


def form(x: Interval, symbols: int, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """The centre, terms and slack of any value, over a given number of symbols."""
    terms = np.zeros((symbols, *shape))
    if isinstance(x, Affine):
        terms[: len(x.terms)] = x.terms
    centre, slack = (x.centre, x.slack) if isinstance(x, Affine) else x.ball()
    return centre + np.zeros(shape), terms, slack + np.zeros(shape)


def symbols_in(*values: Interval) -> int:
    return max((len(x.terms) for x in values if isinstance(x, Affine)), default=0)


def combine(bound: Interval | None, *parts: tuple[Array, Interval]) -> Affine:
    """The sum of at most three values, each times a float."""
    shape = np.broadcast(*(array for factor, x in parts for array in (factor, x.lo))).shape
    terms = np.zeros((symbols_in(*(x for _, x in parts)), *shape))
    centre = slack = size = np.zeros(shape)[()]
    for factor, x in parts:
        if isinstance(x, Affine):
            terms[: len(x.terms)] += factor * x.terms
        middle, loose = (x.centre, x.slack) if isinstance(x, Affine) else x.ball()
        centre, slack = centre + factor * middle, slack + abs(factor) * loose
        size = size + abs(factor) * (x.size if isinstance(x, Affine) else abs(middle))
    # Each entry is rounded three times at most: one product and two sums.
    return Affine(bound, centre, terms, (slack + size * 3.5 * UNIT + FLOOR) * (1 + 16 * UNIT))


def _plain(*values: Interval) -> bool:
    return not any(isinstance(x, Affine) for x in values)


def add(a: Interval, b: Interval) -> Interval:
    return a + b if _plain(a, b) else combine(a + b, (1.0, a), (1.0, b))


def subtract(a: Interval, b: Interval) -> Interval:
    return a - b if _plain(a, b) else combine(a - b, (1.0, a), (-1.0, b))


def negate(x: Interval) -> Interval:
    return Affine(-x, -x.centre, -x.terms, x.slack) if isinstance(x, Affine) else -x


def multiply(a: Interval, b: Interval, bound: Interval | None = None) -> Interval:
    if a is b:
        return curve("square", a)
    bound = bound or a * b
    if _plain(a, b):
        return bound
    a, b = (b, a) if _plain(a) else (a, b)
    (a0, a_radius), (b0, b_radius) = a.ball(), b.ball()
    if _plain(b):
        rest = b_radius * abs(a).hi * (1 + 4 * UNIT)
        return combine(bound, (b0, a), (1.0, Interval(-rest, rest)))
    # a b = b0 a + a0 b - a0 b0 + (a - a0) (b - b0)
    rest = (a_radius * b_radius + abs(a0 * b0) * 3 * UNIT) * (1 + 8 * UNIT)
    return combine(bound, (b0, a), (a0, b), (-1.0, Interval(a0 * b0 - rest, a0 * b0 + rest)))


def divide(a: Interval, b: Interval) -> Interval:
    return a / b if _plain(a, b) else multiply(a, curve("reciprocal", b), a / b)


def _arc_bend(x: Interval) -> Interval:
    rest = ONE - x.square()
    return x / (rest * intervals.sqrt(rest))


# Each function's range, and its second derivative from the argument x and the result y.
CURVES: dict[str, tuple[Callable[[Interval], Interval], Callable[[Interval, Interval], Interval]]] = {
    "sin": (intervals.sin, lambda x, y: -y),
    "cos": (intervals.cos, lambda x, y: -y),
    "tan": (intervals.tan, lambda x, y: TWO * y * (ONE + y.square())),
    "exp": (intervals.exp, lambda x, y: y),
    "log": (intervals.log, lambda x, y: -ONE / x.square()),
    "sqrt": (intervals.sqrt, lambda x, y: -HALF.square() / (x * y)),
    "tanh": (intervals.tanh, lambda x, y: TWO * y * (y.square() - ONE)),
    "atan": (intervals.atan, lambda x, y: -TWO * x / (ONE + x.square()).square()),
    "asin": (intervals.asin, lambda x, y: _arc_bend(x)),
    "acos": (intervals.acos, lambda x, y: -_arc_bend(x)),
    "sinh": (intervals.sinh, lambda x, y: y),
    "cosh": (intervals.cosh, lambda x, y: y),
    "square": (Interval.square, lambda x, y: TWO),
    "reciprocal": (lambda x: ONE / x, lambda x, y: TWO * y * y.square()),
}


def sag(first: Interval, last: Interval, length: Array, curvature: Interval) -> Interval:
    """The range of a function over a stretch, from its values at the ends and its second derivative."""
    depth = (length * length / 8 + FLOOR) * (1 + 16 * UNIT)
    below, above = np.maximum(curvature.hi, 0) * depth, np.maximum(-curvature.lo, 0) * depth
    return first.hull(last) + Interval(-below, above)


def curve(name: str, x: Interval) -> Interval:
    """A smooth function of x, as its chord's slope times x, plus the range of what that leaves."""
    function, curvature = CURVES[name]
    y = function(x)
    if _plain(x):
        return y
    left, right = Interval(x.lo), Interval(x.hi)
    start, stop = function(left), function(right)
    slope = Interval(np.where(x.hi > x.lo, (stop.lo - start.lo) / (x.hi - x.lo), 0))
    rest = sag(start - slope * left, stop - slope * right, x.hi - x.lo, curvature(x, y))
    useful = rest.hi - rest.lo < y.hi - y.lo
    return combine(y, (np.where(useful, slope.lo, 0), x), (1.0, where(useful, rest, y)))


def angle(y: Interval, x: Interval) -> Interval:
    """atan2, as its tangent plane at the middle of the box, plus Lagrange's remainder."""
    bound = intervals.atan2(y, x)
    if _plain(y, x):
        return bound
    y0, x0 = Interval(y.ball()[0]), Interval(x.ball()[0])
    dy, dx, near = y - y0, x - x0, y0.square() + x0.square()
    by_y, by_x = x0 / near, -y0 / near
    a, b = Interval(by_y.lo), Interval(by_x.lo)
    bend = x * y * (dx.square() - dy.square()) + (y.square() - x.square()) * dx * dy
    rest = intervals.atan2(y0, x0) - a * y0 - b * x0 + (by_y - a) * dy + (by_x - b) * dx
    rest = rest + bend / (x.square() + y.square()).square()
    useful = intervals.off_the_cut(y, x) & (rest.hi - rest.lo < bound.hi - bound.lo)
    slopes = ((np.where(useful, slope.lo, 0), side) for slope, side in ((a, y), (b, x)))
    return combine(bound, *slopes, (1.0, where(useful, rest, bound)))


def maximum(a: Interval, b: Interval) -> Interval:
    bound = Interval(np.maximum(a.lo, b.lo), np.maximum(a.hi, b.hi))
    if _plain(a, b):
        return bound
    lead = subtract(a, b)
    bound = Interval(bound.lo, np.where(lead.lo >= 0, a.hi, np.where(lead.hi <= 0, b.hi, bound.hi)))
    share, gap = hinge(lead.lo, lead.hi)
    return combine(bound.only(lead.lo <= lead.hi), (share, a), (1 - share, b), (1.0, Interval(0.0, gap)))


def minimum(a: Interval, b: Interval) -> Interval:
    return negate(maximum(negate(a), negate(b)))


def hinge(lo: Array, hi: Array) -> tuple[Array, Array]:
    """A share s, with 1 - s exact, and a gap: 0 <= max(x, 0) - s x <= gap for x in [lo, hi]."""
    share = 1 - (1 - np.clip(hi / np.maximum(hi - lo, 5e-324), 0, 1))
    return share, np.maximum(np.maximum(-share * lo, (1 - share) * hi), 0) * (1 + 4 * UNIT)


def where(mask: Array, a: Interval, b: Interval) -> Interval:
    bound = Interval(np.where(mask, a.lo, b.lo), np.where(mask, a.hi, b.hi))
    if _plain(a, b):
        return bound
    forms = (form(x, symbols_in(a, b), bound.lo.shape) for x in (a, b))
    return Affine(bound, *(np.where(mask, *pair) for pair in zip(*forms, strict=True)))


def choose(condition: Interval, a: Interval, b: Interval) -> Interval:
    """a if the condition holds, else b. A branch that cannot be taken may be undefined."""
    true, false = condition.lo == 1, condition.hi == 0
    if (true | false).all():
        return a if true.all() else b if false.all() else where(true, a, b)
    a, b = where(false, b, a), where(true, a, b)
    bound = a.hull(b).only(condition.lo <= condition.hi)
    if _plain(a, b):
        return bound
    apart = np.where(true | false, 0, abs(subtract(a, b)).hi)
    return combine(bound, (0.5, a), (0.5, b), (0.5, Interval(-apart, apart)))


def compare(op: str, a: Interval, b: Interval) -> Interval:
    """[1, 1] where the comparison holds throughout, [0, 0] where it holds nowhere, and else [0, 1]."""
    lead = subtract(b, a)
    always, ever = {
        "lt": (lead.lo > 0, lead.hi > 0),
        "le": (lead.lo >= 0, lead.hi >= 0),
        "eq": ((lead.lo == 0) & (lead.hi == 0), (lead.lo <= 0) & (lead.hi >= 0)),
    }[op]
    return Interval(always, ever + lead.lo * 0)


def power(x: Interval, y: Interval) -> Interval:
    whole = (y.lo == y.hi) & (y.lo == np.round(y.lo))
    result = intervals.real_power(x, y)
    if not whole.all() and not _plain(x, y):
        result = combine(result, (1.0, curve("exp", multiply(y, curve("log", x)))))
    for exponent in np.unique(np.extract(whole, y.lo)):
        value = Interval(1 + x.lo * 0) if exponent == 0 else _whole_power(x, abs(int(exponent)))
        value = curve("reciprocal", value) if exponent < 0 else value
        result = where(whole & (y.lo == exponent), value, result)
    return result


def _whole_power(x: Interval, exponent: int) -> Interval:
    factors = []
    while exponent:
        factors += [x] * (exponent & 1)
        exponent >>= 1
        x = curve("square", x) if exponent else x
    return reduce(multiply, factors)


def look_up(table: Sequence[float], index: Interval) -> Interval:
    defined = (index.lo >= 0) & (index.hi <= len(table) - 1) & (np.ceil(index.lo) <= index.hi)
    first, last = (np.where(defined, end, 0).astype(int) for end in (np.ceil(index.lo), index.hi))
    entries = (np.take(table, np.minimum(first + ahead, last)) for ahead in range((last - first).max() + 1))
    return reduce(Interval.hull, map(Interval, entries)).only(defined)


OPERATIONS: dict[str, Callable[..., Interval]] = {
    **{name: partial(curve, name) for name in CURVES},
    **{name: partial(compare, name) for name in ("lt", "le", "eq")},
    "neg": negate,
    "add": add,
    "sub": subtract,
    "mul": multiply,
    "div": divide,
    "pow": power,
    "atan2": angle,
    "floor": intervals.floor,
    "sign": intervals.sign,
    "abs": lambda x: abs(x) if _plain(x) else combine(abs(x), (1.0, maximum(x, negate(x)))),
    "min": minimum,
    "max": maximum,
    "if": choose,
    "and": lambda a, b: choose(a, b, ZERO),
    "or": lambda a, b: choose(a, ONE, b),
    "not": lambda a: Interval(1 - a.hi, 1 - a.lo),
}
