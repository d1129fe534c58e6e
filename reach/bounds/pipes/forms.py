"""Affine forms with outward rounding. A result is cleared, has sums and products added, and is sealed."""

from __future__ import annotations

import math

from partition.jit import device, lean_routine
from partition.vectors import WIDTH, load, multiply_add, store, sum_of, zeros
from reach.bounds.elementary import SLACK
from reach.bounds.pipes.memory import DYNAMICS, Form, State, blame, floats, terms
from reach.bounds.rounding import TINY, down, middle_radius, up

ROUNDING = 2.0**-47
"""Of all that has been added to a form, for each addition. It also covers a factor that is 40 roundings
off."""

_HUGE = 2.0**400
_WORTH_A_SYMBOL = 2.0**-24
"""An error that is a smaller share of its form than this stays unnamed within a step."""


@device
def spread(x: Form) -> float:
    return x.radius + x.error


@device
def is_defined(x: Form) -> bool:
    return x.size == x.size


@device
def clear(s: State, out: Form) -> None:
    out.centre = out.error = out.size = 0.0
    out.used = 0
    for j in range(0, s.lanes, WIDTH):
        store(blame(s, out), j, 0.0)


@device
def extend(s: State, out: Form, count: int) -> None:
    """Let a form use this many terms or more. One that uses any has a term for each lane of its blame."""
    while out.used < count or out.used < s.lanes:
        store(terms(out), out.used, 0.0)
        out.used += WIDTH


@device
def shift(out: Form, centre: float, error: float) -> None:
    """Add a number that is known to within an error."""
    out.centre += centre
    out.size += abs(centre) + error
    out.error += error + ROUNDING * out.size + TINY


@lean_routine
def add(s: State, out: Form, x: Form, factor: float) -> None:
    if x.size == 0:
        return
    weight, used, mine, given = abs(factor), x.used, terms(out), terms(x)
    if used:
        shared = min(used, out.used)
        for j in range(0, shared, WIDTH):
            store(mine, j, multiply_add(load(given, j), factor, load(mine, j)))
        for j in range(shared, used, WIDTH):
            store(mine, j, load(given, j) * factor)
        out.used = max(used, out.used)
        for j in range(0, s.lanes, WIDTH):
            store(blame(s, out), j, multiply_add(load(blame(s, x), j), weight, load(blame(s, out), j)))
    out.size += weight * x.size
    out.centre += factor * x.centre
    out.error += weight * x.error + ROUNDING * out.size + TINY
    s.work += used + 24


@device
def _accuse(s: State, out: Form, x: Form, weight: float) -> None:
    """Blame the sides for `weight` times what each adds to the spread of x."""
    if x.used:
        for j in range(0, s.lanes, WIDTH):
            share = (abs(load(terms(x), j)) + load(blame(s, x), j)) * load(floats(s.mask), j)
            store(blame(s, out), j, multiply_add(share, weight, load(blame(s, out), j)))


@lean_routine
def accuse(s: State, out: Form, x: Form, error: float, cause: int) -> None:
    """Note that the spread of x put this error into a form."""
    if x.used and spread(x) > 0:
        extend(s, out, 0)  # Only a form with terms passes its blame on.
        _accuse(s, out, x, error / spread(x))
    blame(s, out)[s.lanes - cause] += error


@lean_routine
def add_product(s: State, out: Form, a: Form, b: Form, factor: float) -> None:
    if (a.size == 0 and is_defined(b)) or (b.size == 0 and is_defined(a)):
        return
    if a.used < b.used:
        a, b = b, a
    weight, of_a, of_b = abs(factor), factor * b.centre, factor * a.centre
    bend, middle = weight * spread(a) * spread(b) * SLACK, 0.0
    if a.used:
        extend(s, out, a.used)
        mine, squares, magnitudes = terms(out), zeros(), zeros()
        for j in range(0, b.used, WIDTH):
            x, y = load(terms(a), j), load(terms(b), j)
            store(mine, j, multiply_add(x, of_a, multiply_add(y, of_b, load(mine, j))))
            squares, magnitudes = squares + x * y, magnitudes + abs(x * y)
        for j in range(b.used, a.used, WIDTH):
            store(mine, j, multiply_add(load(terms(a), j), of_a, load(mine, j)))
        # The square of a symbol is a half, give or take a half.
        middle, bend = 0.5 * factor * sum_of(squares), bend - 0.5 * weight * sum_of(magnitudes)
        for j in range(0, s.lanes, WIDTH):
            passed = load(blame(s, a), j) * abs(of_a) + load(blame(s, b), j) * abs(of_b)
            store(blame(s, out), j, load(blame(s, out), j) + passed)
        _accuse(s, out, a, 0.5 * weight * spread(b))
        _accuse(s, out, b, 0.5 * weight * spread(a))
        blame(s, out)[s.lanes - DYNAMICS] += bend
    out.size += weight * a.size * b.size
    out.centre += of_a * a.centre + middle
    out.error += abs(of_a) * a.error + abs(of_b) * b.error + bend + ROUNDING * out.size + TINY
    s.work += 2 * a.used + 40


@device
def undefine(out: Form) -> None:
    out.centre = out.error = out.radius = out.low = out.high = out.size = math.nan
    out.used = 0


@lean_routine
def seal(out: Form) -> None:
    """Work out the radius, the size and the range."""
    total = zeros()
    for j in range(0, out.used, WIDTH):
        total = total + abs(load(terms(out), j))
    out.radius = sum_of(total) * SLACK
    reach = spread(out) * SLACK
    out.size = abs(out.centre) + reach
    if not out.size < _HUGE:
        undefine(out)
    elif reach == 0:
        out.low = out.high = out.centre
    else:
        out.low, out.high = down(out.centre - reach), up(out.centre + reach)


@lean_routine
def set_range(s: State, out: Form, low: float, high: float) -> None:
    """Any value in an interval. NaN makes it undefined."""
    clear(s, out)
    out.centre, out.error = middle_radius(low, high)
    out.radius, out.low, out.high, out.size = 0.0, low, high, abs(out.centre) + out.error
    if not out.size < _HUGE:
        undefine(out)


@lean_routine
def narrow(s: State, out: Form, low: float, high: float) -> None:
    """Take in that the value also lies in this interval. NaN says nothing."""
    if low > out.low:
        out.low = min(low, out.high)
    if high < out.high:
        out.high = max(high, out.low)
    if out.low == out.high:
        set_range(s, out, out.low, out.high)


@lean_routine
def copy(s: State, out: Form, x: Form) -> None:
    for j in range(0, s.lanes + WIDTH + x.used, WIDTH):
        store(blame(s, out), j, load(blame(s, x), j))


@device
def name(s: State, out: Form) -> None:
    """Give a sealed form's error a new symbol, so that all that reads the form shares it."""
    if s.symbols < s.capacity and out.error > 0:
        extend(s, out, s.symbols + 1)
        terms(out)[s.symbols] = out.error
        out.radius, out.error = up(out.radius + out.error), 0.0
        s.symbols += 1


@lean_routine
def name_if_large(s: State, out: Form) -> None:
    if s.naming and out.error > _WORTH_A_SYMBOL * out.radius + 2.0**-40 * out.size:
        name(s, out)


@lean_routine
def set_line(
    s: State, out: Form, x: Form, line: tuple[float, float, float], low: float, high: float, cause: int
) -> None:
    """A function of x with this range, and this (slope, offset, error). The line may be NaN."""
    slope, offset, error = line
    if error < 0.5 * (high - low):
        clear(s, out)
        add(s, out, x, slope)
        shift(out, offset, error)
        seal(out)
        narrow(s, out, low, high)
    else:
        set_range(s, out, low, high)
        error = out.error
    accuse(s, out, x, error, cause)
    name_if_large(s, out)


@lean_routine
def set_hull(s: State, out: Form, a: Form, b: Form) -> None:
    """Any value between two others."""
    clear(s, out)
    add(s, out, a, 0.5)
    add(s, out, b, -0.5)
    seal(out)
    gap = out.size
    clear(s, out)
    add(s, out, a, 0.5)
    add(s, out, b, 0.5)
    shift(out, 0.0, gap)
    seal(out)
    narrow(s, out, min(a.low, b.low), max(a.high, b.high))
    accuse(s, out, a, 0.5 * gap, DYNAMICS)
    accuse(s, out, b, 0.5 * gap, DYNAMICS)
