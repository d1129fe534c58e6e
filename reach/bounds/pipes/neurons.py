"""Linear enclosures (slope, offset, error) of a vector of neurons, each over its own interval."""

from __future__ import annotations

import math

from partition.jit import device, section
from partition.vectors import WIDTH, Lanes, floor, fma, lane, power_of_two, where, with_lane, zeros
from reach.bounds.activations import relax
from reach.bounds.elementary import above, below
from reach.bounds.pipes.memory import Pointer
from reach.bounds.rounding import UNIT, greatest, least
from reach.model.dense import activate
from reach.networks.activations import ACTIVATIONS

_LINEAR, _RELU, _CLIP, _TANH, _SIGMOID = (
    ACTIVATIONS[name].code for name in ("linear", "relu", "clip", "tanh", "sigmoid")
)
_LOG_2, _LOG_2_REST = math.log(2), 2.3190468138462996e-17
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(12, -1, -1))
_ATANH_SERIES = tuple(8 / k for k in range(15, 0, -2))
TANH_ERROR = 2.0**-49


@device
def tanh(x: Lanes) -> Lanes:
    """To within TANH_ERROR: exp is off by under 8 roundings, and the quotient adds three."""
    y = -2 * least(abs(x), 20.0)
    k = floor(y * (1 / _LOG_2) + 0.5)
    rest = fma(k, -_LOG_2_REST, fma(k, -_LOG_2, y))
    series = zeros() + _EXP_SERIES[0]
    for coefficient in _EXP_SERIES[1:]:
        series = fma(series, rest, coefficient)
    small = series * power_of_two(k)
    value = (1 - small) / (1 + small)
    return where(x < 0, -value, value)


@device
def _tanh_line(lo: Lanes, hi: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """tanh(x) - slope * x is farthest from zero at an end, or at the turns, where tanh is +-sqrt(1 -
    slope)."""
    f_lo, f_hi, width = tanh(lo), tanh(hi), hi - lo
    slope = least(greatest(where(width < 1e-4, 1 - f_lo * f_hi, (f_hi - f_lo) / width), 2.0**-60), 1.0)
    turn = math.sqrt(1 - slope)
    root = math.sqrt(math.sqrt((1 + turn) / math.sqrt(slope)))
    eighth = (root - 1) / (root + 1)  # tanh(x / 8) at the turn. The series falls short of 8 atanh.
    series = zeros() + _ATANH_SERIES[0]
    for coefficient in _ATANH_SERIES[1:]:
        series = fma(series, eighth * eighth, coefficient)
    peak, sag = turn - slope * eighth * series, 0.1 * width * width
    first, last = f_lo - slope * lo, f_hi - slope * hi
    low, high = least(first, last), greatest(first, last)
    high = where(f_hi < turn, high, least(greatest(high, peak), high + sag))
    low = where(f_lo > -turn, low, greatest(least(low, -peak), low - sag))
    pad = 8 * TANH_ERROR + 8 * UNIT * slope * (abs(lo) + abs(hi))
    return slope, 0.5 * (low + high), 0.5 * (high - low) + pad


@device
def activation_range(code: int, lo: float, hi: float, first: float, second: float) -> tuple[float, float]:
    """Bounds on the values of one of the common rising activations. Of any other, its line must tell."""
    if code not in (_RELU, _CLIP, _TANH, _SIGMOID):
        return -math.inf, math.inf
    exact = code in (_RELU, _CLIP)
    return below(activate(code, lo, (first, second)), exact), above(
        activate(code, hi, (first, second)), exact
    )


@section
def lines(code: int, lo: Lanes, hi: Lanes, first: Pointer, second: Pointer) -> tuple[Lanes, Lanes, Lanes]:
    """|f(x) - slope * x - offset| <= error from lo to hi. The pointers are to the activation's parameters."""
    slope, offset, error = zeros() + 1.0, zeros(), zeros()
    if code == _RELU:
        slope = where(lo >= 0, 1.0, where(hi <= 0, 0.0, hi / (hi - lo)))
        offset = 0.5 * greatest(greatest((1 - slope) * hi, -slope * lo), 0.0)
        error = offset * (1 + 16 * UNIT)
    elif code in (_TANH, _SIGMOID):
        scale = 1.0 if code == _TANH else 0.5
        slope, offset, error = _tanh_line(lo * scale, hi * scale)
        slope, offset, error = slope * (scale * scale), offset * scale + (1 - scale), error * scale + 2 * UNIT
    elif code != _LINEAR:
        for k in range(WIDTH):
            line = relax(code, lane(lo, k), lane(hi, k), first[k], second[k])
            slope, offset = with_lane(slope, k, line[0]), with_lane(offset, k, line[1])
            error = with_lane(error, k, line[2])
    return slope, offset, error
