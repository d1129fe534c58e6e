"""The tape's instructions on intervals and affine forms.

A register is a flat row that holds, for each of LANES boxes, an interval (LO, HI) and an affine form:
CENTRE + the sum of coefficient * symbol, give or take ERROR, with each noise symbol in [-1, 1]. RADIUS
bounds the sum of the coefficients' sizes. Both always hold the exact value; an undefined value has a NaN
interval, which no comparison treats as true or false.

An instruction sets the interval, and a line such that the result is within DELTA of
ALPHA * a + BETA * b + GAMMA. `combine` turns the line into the result's form.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from partition.jit import device, routine
from reach.bounds.elementary import SLACK, enclose, power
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
    mul_up,
    multiply,
    up,
)
from reach.model.tape import LANES, Op

Row = NDArray[np.float64]

LO, HI, CENTRE, ERROR, RADIUS, COEFFICIENTS = range(0, 6 * LANES, LANES)
ALPHA, BETA, GAMMA, DELTA = range(0, 4 * LANES, LANES)


@device
def _set_line(line: Row, i: int, alpha: float, beta: float, gamma: float, delta: float) -> None:
    line[ALPHA + i], line[BETA + i], line[GAMMA + i], line[DELTA + i] = alpha, beta, gamma, delta


@routine
def add(out: Row, a: Row, b: Row, line: Row) -> None:
    for i in range(LANES):
        out[LO + i], out[HI + i] = add_down(a[LO + i], b[LO + i]), add_up(a[HI + i], b[HI + i])
        _set_line(line, i, 1.0, 1.0, 0.0, 0.0)


@routine
def subtract(out: Row, a: Row, b: Row, line: Row) -> None:
    for i in range(LANES):
        out[LO + i], out[HI + i] = add_down(a[LO + i], -b[HI + i]), add_up(a[HI + i], -b[LO + i])
        _set_line(line, i, 1.0, -1.0, 0.0, 0.0)


@routine
def product(out: Row, a: Row, b: Row, line: Row) -> None:
    for i in range(LANES):
        a_lo, a_hi, b_lo, b_hi = a[LO + i], a[HI + i], b[LO + i], b[HI + i]
        out[LO + i], out[HI + i] = multiply(a_lo, a_hi, b_lo, b_hi)
        a_middle, a_radius = middle_radius(a_lo, a_hi)
        b_middle, b_radius = middle_radius(b_lo, b_hi)
        _set_line(line, i, b_middle, a_middle, -a_middle * b_middle, mul_up(a_radius, b_radius))


@routine
def quotient(out: Row, a: Row, b: Row, line: Row) -> None:
    """With q near a / b and m the middle of b: a / b = q + (a - q b) / m + (a / b - q) (m - b) / m."""
    for i in range(LANES):
        lo, hi = divide(a[LO + i], a[HI + i], b[LO + i], b[HI + i])
        out[LO + i], out[HI + i] = lo, hi
        q, q_radius = middle_radius(lo, hi)
        m, b_radius = middle_radius(b[LO + i], b[HI + i])
        alpha, beta = 1 / m, -q / m
        normal = abs(alpha) > TINY and (abs(beta) > TINY or q == 0)  # An underflow would spoil the slopes.
        _set_line(
            line, i, alpha, beta, q, q_radius * (b_radius / abs(m) + TINY) * SLACK if normal else math.nan
        )


@routine
def extremum(out: Row, a: Row, b: Row, difference: Row, known: bool, is_max: bool, line: Row) -> None:
    """max(a, b) = b + relu(a - b), and min(a, b) = a - relu(a - b). `difference` holds a - b if `known`."""
    for i in range(LANES):
        a_lo, a_hi, b_lo, b_hi = a[LO + i], a[HI + i], b[LO + i], b[HI + i]
        d_lo, d_hi = add_down(a_lo, -b_hi), add_up(a_hi, -b_lo)
        given_lo, given_hi = difference[LO + i], difference[HI + i]
        d_lo, d_hi = (given_lo if known else d_lo), (given_hi if known else d_hi)
        out[LO + i] = greatest(a_lo, b_lo) if is_max else least(a_lo, b_lo)
        out[HI + i] = greatest(a_hi, b_hi) if is_max else least(a_hi, b_hi)
        # Passing through 1 makes `share` and its complement add up to exactly 1.
        share = (1 + d_hi / (d_hi - d_lo)) - 1
        half = 0.5 * SLACK * greatest(-share * d_lo, (1 - share) * d_hi)
        share = 1.0 if d_lo >= 0 else (0.0 if d_hi <= 0 else share)
        half = 0.0 if (d_lo >= 0) | (d_hi <= 0) else half
        alpha = share if is_max else 1 - share
        _set_line(line, i, alpha, 1 - alpha, half if is_max else -half, half)


@routine
def magnitude(out: Row, a: Row, line: Row) -> None:
    for i in range(LANES):
        lo, hi = a[LO + i], a[HI + i]
        out[LO + i], out[HI + i] = greatest(greatest(lo, -hi), 0.0), greatest(-lo, hi)
        slope = (hi + lo) / (hi - lo)
        half = 0.5 * SLACK * greatest(-lo * (1 + slope), hi * (1 - slope))
        slope = 1.0 if lo >= 0 else (-1.0 if hi <= 0 else slope)
        half = 0.0 if (lo >= 0) | (hi <= 0) else half
        _set_line(line, i, slope, 0.0, half, half)


@routine
def branch(out: Row, a: Row, b: Row, test: Row, line: Row) -> None:
    for i in range(LANES):
        if test[LO + i] == 1:
            out[LO + i], out[HI + i] = a[LO + i], a[HI + i]
            _set_line(line, i, 1.0, 0.0, 0.0, 0.0)
        elif test[HI + i] == 0:
            out[LO + i], out[HI + i] = b[LO + i], b[HI + i]
            _set_line(line, i, 0.0, 1.0, 0.0, 0.0)
        else:
            defined = test[LO + i] <= test[HI + i]
            out[LO + i] = least(a[LO + i], b[LO + i]) if defined else math.nan
            out[HI + i] = greatest(a[HI + i], b[HI + i]) if defined else math.nan
            apart = greatest(a[HI + i] - b[LO + i], b[HI + i] - a[LO + i])
            _set_line(line, i, 0.5, 0.5, 0.0, 0.5 * SLACK * apart)


@routine
def smooth(op: int, out: Row, a: Row, line: Row) -> None:
    lo, hi, result = math.nan, math.nan, enclose(op, math.nan, math.nan)
    for i in range(LANES):
        if not (a[LO + i] == lo and a[HI + i] == hi):  # Neighbouring lanes often differ in the action only.
            lo, hi = a[LO + i], a[HI + i]
            result = enclose(op, lo, hi)
        out[LO + i], out[HI + i] = result[0], result[1]
        _set_line(line, i, result[2], 0.0, result[3], result[4])


@routine
def sign_test(op: int, out: Row, a: Row) -> None:
    negative, zero = op != Op.ZERO, op != Op.NEGATIVE  # The signs that pass.
    for i in range(LANES):
        lo, hi = a[LO + i], a[HI + i]
        holds_zero = (lo <= 0) & (hi >= 0)
        may_pass = (negative & (lo < 0)) | (zero & holds_zero)
        may_fail = (hi > 0) | ((not negative) & (lo < 0)) | ((not zero) & holds_zero)
        out[LO + i] = (0.0 if may_fail else 1.0) if lo <= hi else math.nan
        out[HI + i] = (1.0 if may_pass else 0.0) if lo <= hi else math.nan


@routine
def connective(is_and: bool, out: Row, a: Row, b: Row) -> None:
    for i in range(LANES):
        a_lo, a_hi, b_lo, b_hi = a[LO + i], a[HI + i], b[LO + i], b[HI + i]
        settled = (a_hi == 0) if is_and else (a_lo == 1)
        lo = least(a_lo, b_lo) if is_and else greatest(a_lo, b_lo)
        hi = least(a_hi, b_hi) if is_and else greatest(a_hi, b_hi)
        out[LO + i], out[HI + i] = (a_lo if settled else lo), (a_hi if settled else hi)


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
    """The operations that read their arguments' intervals alone."""
    for i in range(LANES):
        lo, hi = a[LO + i], a[HI + i]
        if op == Op.RANGE or op == Op.HULL:
            lo, hi = least(lo, b[LO + i]), greatest(hi, b[HI + i])
        elif op == Op.UNIT:
            lo, hi = -1.0, 1.0
        elif op == Op.WIDEN:
            extra = 0.25 * (hi - lo) + TINY
            lo, hi = lo - extra, hi + extra
        elif op == Op.POWER:
            lo, hi = power(lo, hi, b[LO + i], b[HI + i])
        elif op == Op.INSIDE and not -math.inf < b[LO + i] <= lo <= hi <= b[HI + i] < math.inf:
            lo, hi = math.nan, math.nan
        out[LO + i], out[HI + i] = lo, hi


@routine
def form_from_interval(out: Row, symbol: int) -> None:
    """Give a register the form of its interval, on its own symbol if it has one."""
    for i in range(LANES):
        lo, hi = out[LO + i], out[HI + i]
        out[LO + i], out[HI + i] = (lo if lo <= hi else math.nan), (hi if lo <= hi else math.nan)
        out[CENTRE + i], radius = middle_radius(lo, hi)
        out[ERROR + i], out[RADIUS + i] = (0.0, radius) if symbol >= 0 else (radius, 0.0)
    if symbol >= 0:
        own = out[COEFFICIENTS + symbol * LANES :]
        for i in range(LANES):
            own[i] = out[RADIUS + i]


@device
def _times(factor: float, x: float) -> float:
    """A product in which zero wins, so that a branch not taken may be undefined."""
    result = factor * x
    return 0.0 if factor == 0 else result


@routine
def combine(out: Row, a: Row, b: Row, line: Row, support_a: int, support_b: int, symbol: int) -> None:
    """Give a register the form of its line, and narrow its interval to what that form allows."""
    if symbol >= 0:
        for i in range(LANES):
            middle, radius = middle_radius(out[LO + i], out[HI + i])
            keep = line[DELTA + i] <= radius  # Otherwise the interval is the better enclosure.
            alpha, beta, gamma, delta = line[ALPHA + i], line[BETA + i], line[GAMMA + i], line[DELTA + i]
            line[ALPHA + i], line[BETA + i] = (alpha if keep else 0.0), (beta if keep else 0.0)
            line[GAMMA + i], line[DELTA + i] = (gamma if keep else middle), (delta if keep else radius)
    for i in range(LANES):
        alpha, beta, gamma, delta = line[ALPHA + i], line[BETA + i], line[GAMMA + i], line[DELTA + i]
        size_a = _times(abs(alpha), abs(a[CENTRE + i]) + a[RADIUS + i] + a[ERROR + i])
        size_b = _times(abs(beta), abs(b[CENTRE + i]) + b[RADIUS + i] + b[ERROR + i])
        carried = _times(abs(alpha), a[ERROR + i]) + _times(abs(beta), b[ERROR + i])
        # Three roundings in each sum below, and one in the line's own numbers.
        rounding = 5 * UNIT * (size_a + size_b + abs(gamma)) + TINY
        out[CENTRE + i] = _times(alpha, a[CENTRE + i]) + _times(beta, b[CENTRE + i]) + gamma
        out[ERROR + i] = (carried + rounding + (0.0 if symbol >= 0 else delta)) * (1 + 16 * UNIT)
        out[RADIUS + i] = delta if symbol >= 0 else 0.0
    start, rest_a, rest_b = COEFFICIENTS, support_a, support_b
    while rest_a | rest_b:
        if rest_a & rest_b & 1:
            _mix(out, out[start:], line, a[start:], b[start:])
        elif (rest_a | rest_b) & 1:
            _scale(out, out[start:], line[ALPHA if rest_a & 1 else BETA :], (a if rest_a & 1 else b)[start:])
        start, rest_a, rest_b = start + LANES, rest_a >> 1, rest_b >> 1
    if symbol >= 0:
        own = out[COEFFICIENTS + symbol * LANES :]
        for i in range(LANES):
            own[i] = line[DELTA + i]
    for i in range(LANES):
        radius = out[RADIUS + i] * (1 + 128 * UNIT)  # The sum had at most SUPPORT_BITS terms.
        out[RADIUS + i] = radius
        reach = up(radius + out[ERROR + i])
        form_lo, form_hi = down(out[CENTRE + i] - reach), up(out[CENTRE + i] + reach)
        lo, hi = out[LO + i], out[HI + i]
        out[LO + i] = (form_lo if form_lo > lo else lo) if lo <= hi else math.nan
        out[HI + i] = (form_hi if form_hi < hi else hi) if lo <= hi else math.nan


@device
def _mix(out: Row, coefficient: Row, line: Row, a: Row, b: Row) -> None:
    for i in range(LANES):
        value = _times(line[ALPHA + i], a[i]) + _times(line[BETA + i], b[i])
        coefficient[i] = value
        out[RADIUS + i] += abs(value)


@device
def _scale(out: Row, coefficient: Row, factor: Row, x: Row) -> None:
    for i in range(LANES):
        value = _times(factor[i], x[i])
        coefficient[i] = value
        out[RADIUS + i] += abs(value)
