"""The tape's instructions on intervals and affine forms.

A register is a flat row that holds, for each of LANES boxes, an interval (LO, HI) and an affine form:
CENTRE + the sum of coefficient * symbol, give or take ERROR, with each noise symbol in [-1, 1]. RADIUS
bounds the sum of the coefficients' sizes. Both always hold the exact value; an undefined value has a NaN
interval, which no comparison treats as true or false. Only the coefficients in the register's support are
stored: the others are zero in every lane.

An instruction sets the interval, and a line such that the result is within DELTA of
ALPHA * a + BETA * b + GAMMA. `combine` turns the line into the result's form.

Work is skipped where no lane needs it, but never so that a lane's result depends on its neighbours.
"""

import math

import numpy as np

from partition.arrays import Floats
from partition.blocks import Int
from partition.jit import device, routine
from partition.vectors import WIDTH, Lanes, bits, count_bits, floor, fma, load, lowest_bit, store, where
from reach.bounds.elementary import SLACK, angle, enclose, power
from reach.bounds.rounding import (
    TINY,
    UNIT,
    add_down,
    add_up,
    divide,
    down,
    greatest,
    least,
    middle_radius,
    multiply,
    scale,
    up,
)
from reach.model.tape import LANES, Op

Row = Floats

LO, HI, CENTRE, ERROR, RADIUS, COEFFICIENTS = range(0, 6 * LANES, LANES)
ALPHA, BETA, GAMMA, DELTA = range(0, 4 * LANES, LANES)


@device
def _ends(register: Row, i: int) -> tuple[Lanes, Lanes]:
    return load(register, LO + i), load(register, HI + i)


@device
def _set_ends(out: Row, i: int, lo: Lanes, hi: Lanes) -> None:
    """An interval with one end NaN is undefined at both."""
    store(out, LO + i, where(lo <= hi, lo, math.nan))
    store(out, HI + i, where(lo <= hi, hi, math.nan))


@device
def _set_line(line: Row, i: int, alpha: Lanes, beta: Lanes, gamma: Lanes, delta: Lanes) -> None:
    store(line, ALPHA + i, alpha)
    store(line, BETA + i, beta)
    store(line, GAMMA + i, gamma)
    store(line, DELTA + i, delta)


@routine
def add(out: Row, a: Row, b: Row, subtract: bool, line: Row) -> None:
    for i in range(0, LANES, WIDTH):
        (a_lo, a_hi), (b_lo, b_hi) = _ends(a, i), _ends(b, i)
        b_lo, b_hi = (-b_hi, -b_lo) if subtract else (b_lo, b_hi)
        _set_ends(out, i, add_down(a_lo, b_lo), add_up(a_hi, b_hi))
        _set_line(line, i, 1.0, -1.0 if subtract else 1.0, 0.0, 0.0)


@device
def _middle_distance(lo: Lanes, hi: Lanes) -> tuple[Lanes, Lanes]:
    """A centre, and its distance from the farther end, rounded once."""
    middle = lo + 0.5 * (hi - lo)
    return middle, where(hi - middle > middle - lo, hi - middle, middle - lo)


@routine
def product(out: Row, a: Row, b: Row, line: Row) -> None:
    for i in range(0, LANES, WIDTH):
        (a_lo, a_hi), (b_lo, b_hi) = _ends(a, i), _ends(b, i)
        lo, hi = multiply(a_lo, a_hi, b_lo, b_hi) if bits(b_lo != b_hi) else scale(a_lo, a_hi, b_lo)
        _set_ends(out, i, lo, hi)
        (a_middle, a_radius), (b_middle, b_radius) = (
            _middle_distance(a_lo, a_hi),
            _middle_distance(b_lo, b_hi),
        )
        _set_line(line, i, b_middle, a_middle, -a_middle * b_middle, a_radius * b_radius * (1 + 6 * UNIT))


@routine
def quotient(out: Row, a: Row, b: Row, line: Row) -> None:
    """With q near a / b and m the middle of b: a / b = q + (a - q b) / m + (a / b - q) (m - b) / m."""
    for i in range(0, LANES, WIDTH):
        (a_lo, a_hi), (b_lo, b_hi) = _ends(a, i), _ends(b, i)
        lo, hi = divide(a_lo, a_hi, b_lo, b_hi)
        _set_ends(out, i, lo, hi)
        (q, q_radius), (m, b_radius) = _middle_distance(lo, hi), _middle_distance(b_lo, b_hi)
        alpha, beta = 1 / m, -q / m
        normal = (abs(alpha) > TINY) & ((abs(beta) > TINY) | (q == 0))  # An underflow would spoil the slopes.
        delta = where(normal, q_radius * (b_radius / abs(m) + TINY) * SLACK, math.nan)
        _set_line(line, i, alpha, beta, q, delta)


@routine
def extremum(out: Row, a: Row, b: Row, difference: Row, known: bool, is_max: bool, line: Row) -> None:
    """max(a, b) = b + relu(a - b), and min(a, b) = a - relu(a - b). `difference` holds a - b if `known`."""
    for i in range(0, LANES, WIDTH):
        (a_lo, a_hi), (b_lo, b_hi) = _ends(a, i), _ends(b, i)
        if is_max:
            _set_ends(out, i, greatest(a_lo, b_lo), greatest(a_hi, b_hi))
        else:
            _set_ends(out, i, least(a_lo, b_lo), least(a_hi, b_hi))
        # A rounded difference has the right sign, and SLACK pays for the error in its size.
        d_lo, d_hi = _ends(difference, i) if known else (a_lo - b_hi, a_hi - b_lo)
        share, half, unsettled = where(d_lo >= 0, 1.0, 0.0), 0.0, ~((d_lo >= 0) | (d_hi <= 0))
        if bits(unsettled):
            # Passing through 1 makes `share` and its complement add up to exactly 1.
            share = where(unsettled, (1 + d_hi / (d_hi - d_lo)) - 1, share)
            half = where(unsettled, 0.5 * SLACK * greatest(-share * d_lo, (1 - share) * d_hi), 0.0)
        alpha = share if is_max else 1 - share
        _set_line(line, i, alpha, 1 - alpha, half if is_max else -half, half)


@device
def _wins(a: Row, b: Row, is_max: bool, i: int) -> Lanes:
    return load(a, LO + i) >= load(b, HI + i) if is_max else load(a, HI + i) <= load(b, LO + i)


@routine
def count_wins(a: Row, b: Row, is_max: bool) -> int:
    """In how many lanes the intervals show that max(a, b), or min(a, b), is a."""
    count: Int = 0
    for i in range(0, LANES, WIDTH):
        count += np.int64(count_bits(bits(_wins(a, b, is_max, i))))
    return count


@routine
def copy(out: Row, a: Row, support: int) -> None:
    for at in range(0, COEFFICIENTS, WIDTH):
        store(out, at, load(a, at))
    while support:
        start, support = COEFFICIENTS + lowest_bit(support) * LANES, support & (support - 1)
        for i in range(0, LANES, WIDTH):
            store(out, start + i, load(a, start + i))


@routine
def copy_wins(out: Row, a: Row, b: Row, is_max: bool, support: int, support_a: int) -> None:
    """Make the lanes that a wins into copies of it, as they would be if it won them all."""
    for i in range(0, LANES, WIDTH):
        wins, rest = _wins(a, b, is_max, i), support
        for at in range(i, COEFFICIENTS, LANES):
            store(out, at, where(wins, load(a, at), load(out, at)))
        while rest:
            bit, at = rest & -rest, COEFFICIENTS + lowest_bit(rest) * LANES + i
            store(out, at, where(wins, load(a, at) if support_a & bit else 0.0, load(out, at)))
            rest ^= bit


@routine
def magnitude(out: Row, a: Row, line: Row) -> None:
    for i in range(0, LANES, WIDTH):
        lo, hi = _ends(a, i)
        _set_ends(out, i, greatest(greatest(lo, -hi), 0.0), greatest(-lo, hi))
        slope = (hi + lo) / (hi - lo)
        half = where((lo >= 0) | (hi <= 0), 0.0, 0.5 * SLACK * greatest(-lo * (1 + slope), hi * (1 - slope)))
        _set_line(line, i, where(lo >= 0, 1.0, where(hi <= 0, -1.0, slope)), 0.0, half, half)


@routine
def branch(out: Row, a: Row, b: Row, test: Row, line: Row) -> None:
    for i in range(0, LANES, WIDTH):
        (a_lo, a_hi), (b_lo, b_hi), (surely, maybe) = _ends(a, i), _ends(b, i), _ends(test, i)
        first, second = surely == 1, maybe == 0
        lo = where(first, a_lo, where(second, b_lo, where(surely <= maybe, least(a_lo, b_lo), math.nan)))
        _set_ends(out, i, lo, where(first, a_hi, where(second, b_hi, greatest(a_hi, b_hi))))
        alpha, apart = where(first, 1.0, where(second, 0.0, 0.5)), greatest(a_hi - b_lo, b_hi - a_lo)
        _set_line(line, i, alpha, 1 - alpha, 0.0, where(first | second, 0.0, 0.5 * SLACK * apart))


@routine
def smooth(op: int, out: Row, a: Row, line: Row) -> None:
    for i in range(0, LANES, WIDTH):
        lo, hi, slope, offset, error = enclose(op, load(a, LO + i), load(a, HI + i))
        _set_ends(out, i, lo, hi)
        _set_line(line, i, slope, 0.0, offset, error)


@routine
def bearing(out: Row, a: Row, b: Row, line: Row) -> None:
    for i in range(LANES):
        lo, hi, alpha, beta, gamma, delta = angle(a[LO + i], a[HI + i], b[LO + i], b[HI + i])
        out[LO + i], out[HI + i] = lo, hi
        line[ALPHA + i], line[BETA + i], line[GAMMA + i], line[DELTA + i] = alpha, beta, gamma, delta


@routine
def sign_test(op: int, out: Row, a: Row) -> None:
    negative, zero = op != Op.ZERO, op != Op.NEGATIVE  # The signs that pass.
    for i in range(0, LANES, WIDTH):
        lo, hi = _ends(a, i)
        holds_zero = (lo <= 0) & (hi >= 0)
        may_pass = (negative & (lo < 0)) | (zero & holds_zero)
        may_fail = (hi > 0) | ((not negative) & (lo < 0)) | ((not zero) & holds_zero)
        _set_ends(out, i, where(lo <= hi, where(may_fail, 0.0, 1.0), math.nan), where(may_pass, 1.0, 0.0))


@routine
def connective(is_and: bool, out: Row, a: Row, b: Row) -> None:
    for i in range(0, LANES, WIDTH):
        (a_lo, a_hi), (b_lo, b_hi) = _ends(a, i), _ends(b, i)
        settled = (a_hi == 0) if is_and else (a_lo == 1)
        lo = least(a_lo, b_lo) if is_and else greatest(a_lo, b_lo)
        hi = least(a_hi, b_hi) if is_and else greatest(a_hi, b_hi)
        _set_ends(out, i, where(settled, a_lo, lo), where(settled, a_hi, hi))


@routine
def look_up(out: Row, index: Row, values: Row) -> None:
    for i in range(LANES):
        lo, hi = math.nan, math.nan
        if -1 < index[LO + i] <= index[HI + i] < len(values):
            for k in range(math.ceil(index[LO + i]), math.floor(index[HI + i]) + 1):
                lo, hi = (lo if lo < values[k] else values[k]), (hi if hi > values[k] else values[k])
        out[LO + i], out[HI + i] = lo, hi


@routine
def on_intervals(op: int, out: Row, a: Row, b: Row) -> None:
    """The operations that read their arguments' intervals alone. Any other copies a's."""
    if op == Op.POWER:
        for i in range(LANES):
            out[LO + i], out[HI + i] = power(a[LO + i], a[HI + i], b[LO + i], b[HI + i])
    for i in range(0, LANES, WIDTH):
        (lo, hi), (b_lo, b_hi) = _ends(out if op == Op.POWER else a, i), _ends(b, i)
        if op == Op.RANGE or op == Op.HULL:
            lo, hi = least(lo, b_lo), greatest(hi, b_hi)
        elif op == Op.UNIT:
            lo, hi = -1.0, 1.0
        elif op == Op.SIGN:
            lo, hi = where(lo <= hi, where(lo > 0, 1.0, -1.0), math.nan), where(hi < 0, -1.0, 1.0)
        elif op == Op.FLOOR:
            lo, hi = floor(lo), floor(hi)
        elif op == Op.WIDEN:
            extra = 0.25 * (hi - lo) + TINY
            lo, hi = lo - extra, hi + extra
        elif op == Op.INSIDE:
            lo = where((-math.inf < b_lo) & (b_lo <= lo) & (hi <= b_hi) & (b_hi < math.inf), lo, math.nan)
        _set_ends(out, i, lo, hi)


@routine
def form_from_interval(out: Row, symbol: int) -> int:
    """Give a register the form of its interval, on its own symbol if it has one; return its support."""
    wide = False
    for i in range(0, LANES, WIDTH):
        lo, hi = _ends(out, i)
        centre, radius = middle_radius(lo, hi) if bits(hi - lo != 0) else (lo, hi - lo)
        store(out, CENTRE + i, centre)
        # An error that is not finite marks the whole form as unknown.
        store(out, ERROR + i, 0 * radius if symbol >= 0 else radius)
        store(out, RADIUS + i, radius if symbol >= 0 else 0.0)
        if symbol >= 0:
            store(out, COEFFICIENTS + symbol * LANES + i, radius)
            wide |= bits(radius != 0) != 0
    return 1 << symbol if wide else 0


@device
def _times(factor: Lanes, x: Lanes) -> Lanes:
    """A product in which zero wins, so that a branch not taken may be undefined."""
    return where(factor == 0, 0.0, factor * x)


@routine
def combine(
    out: Row, a: Row, b: Row, line: Row, support_a: int, support_b: int, symbol: int, narrow: bool = True
) -> int:
    """Give a register the form of its line, and narrow its interval to that form's; return its support."""
    bent = False
    for i in range(0, LANES, WIDTH):
        alpha, beta = load(line, ALPHA + i), load(line, BETA + i)
        gamma, delta = load(line, GAMMA + i), load(line, DELTA + i)
        radius = 0.0
        if symbol >= 0:
            lo, hi = _ends(out, i)
            poor = ~(delta <= 0.5 * (hi - lo))  # The interval is then the better enclosure.
            if bits(poor):
                middle, half = middle_radius(lo, hi)
                alpha, beta = where(poor, 0.0, alpha), where(poor, 0.0, beta)
                gamma, delta = where(poor, middle, gamma), where(poor, half, delta)
            store(out, COEFFICIENTS + symbol * LANES + i, delta)
            bent |= bits(delta != 0) != 0
            radius, delta = delta, 0 * delta
        rest = support_a | support_b
        while rest:
            bit, at = rest & -rest, COEFFICIENTS + lowest_bit(rest) * LANES + i
            value = _times(alpha, load(a, at)) if support_a & bit else _times(beta, load(b, at))
            if support_a & support_b & bit:
                value = value + _times(beta, load(b, at))
            store(out, at, value)
            radius, rest = radius + abs(value), rest ^ bit
        radius = radius * (1 + 128 * UNIT)  # The sum had at most SUPPORT_BITS terms.
        a_centre, a_error, b_centre, b_error = (
            load(a, CENTRE + i),
            load(a, ERROR + i),
            load(b, CENTRE + i),
            load(b, ERROR + i),
        )
        size_a = _times(abs(alpha), abs(a_centre) + load(a, RADIUS + i) + a_error)
        size_b = _times(abs(beta), abs(b_centre) + load(b, RADIUS + i) + b_error)
        carried = _times(abs(alpha), a_error) + _times(abs(beta), b_error)
        # Three roundings in the centre and in each coefficient, and one in the line's own numbers.
        rounding = fma(5 * UNIT, size_a + size_b + abs(gamma), TINY)
        error = (carried + rounding + delta) * (1 + 16 * UNIT)
        centre = _times(alpha, a_centre) + _times(beta, b_centre) + gamma
        store(out, CENTRE + i, centre)
        store(out, ERROR + i, error)
        store(out, RADIUS + i, radius)
        if narrow:
            (lo, hi), reach = _ends(out, i), up(radius + error)
            form_lo, form_hi = down(centre - reach), up(centre + reach)
            store(out, LO + i, where(form_lo > lo, form_lo, lo))
            store(out, HI + i, where(form_hi < hi, form_hi, hi))
    return support_a | support_b | (1 << symbol if bent else 0)
