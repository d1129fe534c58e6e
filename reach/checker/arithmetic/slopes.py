"""A network over zonotopes of many symbols, at a cost that depends on its few inputs.

Each neuron is a line in its argument, plus an error of its own. A layer's arguments are then linear in the
inputs and in the earlier errors: the slopes in the inputs are carried forward, and the weight of each error
is found by going back.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from reach.checker.arithmetic import network
from reach.checker.arithmetic.affine import FLOOR, Affine, hinge
from reach.checker.arithmetic.intervals import UNIT, Array
from reach.checker.arithmetic.zonotopes import Zonotopes, ball, doubt, outward, radius
from reach.networks.network import Layer, Network

_ENTRIES_AT_ONCE = 1 << 20
_CACHED = 1 << 15
_WIDEST_WEIGHED = 128
"""Unless asked to be thorough, a wider hidden layer takes its errors as intervals from the layer before."""


def outputs(net: Network, x: Zonotopes, thorough: bool, sides: int) -> tuple[Zonotopes, Array]:
    """The outputs, with the network's errors as slack, and how far each of the first `sides` symbols is to
    blame for those errors."""
    widest = max(layer.output_size for layer in net.layers)
    hidden = sum(layer.activation != "linear" for layer in net.layers[:-1])
    size = max(
        _ENTRIES_AT_ONCE // (widest * max(len(x.body), min(widest, _WIDEST_WEIGHED) if hidden > 2 else 32)), 1
    )
    known = all(layer.activation in (*_LINES, "linear", "clip") for layer in net.layers)
    parts = [x.take(np.arange(at, min(at + size, x.rows))) for at in range(0, x.rows, size)]
    found = [_through(net, part, thorough, sides) if known else _plainly(net, part, sides) for part in parts]
    return Zonotopes.together([y for y, _ in found]), np.concatenate([blame for _, blame in found], axis=1)


def _plainly(net: Network, x: Zonotopes, sides: int) -> tuple[Zonotopes, Array]:
    y = network.propagate(net, Affine(None, x.body[:, 0].T, x.body[:, 1:].transpose(1, 2, 0), x.slack.T))
    body = np.concatenate([y.centre[None], y.terms]).transpose(2, 0, 1)
    slack = radius(body[:, x.symbols :], y.slack.T)
    shares = np.abs(x.body[:, 1 : 1 + sides]) / (radius(x.body, x.slack)[:, None] + FLOOR)
    return Zonotopes(body[:, : 1 + x.symbols], slack, y.lo.T, y.hi.T), shares.mean(axis=0)


def _through(net: Network, x: Zonotopes, thorough: bool, sides: int) -> tuple[Zonotopes, Array]:
    """Throughout, a layer is centre + slopes . (input - its centre) + E. E is the sum, over the earlier
    layers, of an error within `own` carried through the lines since; `loose` bounds it by intervals."""
    inputs, rows = len(x.body), x.rows
    named = x.named()
    generators = np.ascontiguousarray(named.body[:, 1:].transpose(2, 1, 0))  # (rows, symbols, inputs)
    reach = radius(x.body, x.slack).T[:, None]
    centre, slopes = x.body[:, 0].T, np.broadcast_to(np.eye(inputs), (rows, inputs, inputs))
    size, loose = np.abs(centre) + reach[:, 0], np.zeros_like(centre)
    near, middle, half = doubt(x.symbols + 2 * inputs), *ball(x.lo.T, x.hi.T)
    trail: list[tuple[Array, Array, Array]] = []  # Each layer's weights, lines and own errors.
    shares, unit = [], doubt(sum(layer.input_size + 4 for layer in net.layers))
    for layer in net.layers:
        weights, sizes, bias, rounding = _divided(layer)
        size, loose = size @ sizes + np.abs(bias), loose @ sizes
        own = rounding * (size + loose) + FLOOR
        centre = centre @ weights.T + bias
        slopes = (slopes.reshape(-1, layer.input_size) @ weights.T).reshape(rows, inputs, -1)
        half = (half + rounding * np.abs(middle)) @ sizes + rounding * np.abs(bias) + FLOOR
        middle, half, loose = middle @ weights.T + bias, half * (1 + 2 * rounding), loose + own
        if layer.activation == "linear":
            trail.append((weights, np.ones_like(own), own))
            lo, hi = outward(middle - half, middle + half)
            continue
        error = loose
        if len(trail) > 1 and (thorough or layer.output_size <= _WIDEST_WEIGHED or layer is net.layers[-1]):
            error = _weighed(weights, trail)[0] + own + unit * loose
        spread = _spread(generators, slopes)
        shares.append((len(trail), np.abs(generators[:, :sides] @ slopes), spread + FLOOR))
        spread = (spread + error + near * size) * (1 + near + unit)
        lo, hi = outward(
            np.maximum(centre - spread, middle - half), np.minimum(centre + spread, middle + half)
        )
        line, offset, gap, lo, hi = _line(layer, lo, hi)
        centre, slopes, size = line * centre + offset, slopes * line[:, None], line * size + np.abs(offset)
        gap = gap + 8 * UNIT * size + FLOOR
        trail.append((weights, line, line * own + gap))
        loose, (middle, half) = line * loose + gap, ball(lo, hi)
    error, weighed = _weighed(np.eye(net.output_size), trail)
    terms = (generators @ slopes).transpose(2, 1, 0)
    slack = (error + unit * loose + near * size).T + np.abs(terms[:, x.symbols :]).sum(axis=1)
    body = np.concatenate([centre.T[:, None], terms[:, : x.symbols]], axis=1)
    y = Zonotopes.around(body, slack * (1 + near + unit) + FLOOR).cut(lo.T, hi.T)
    blame = np.zeros((rows, sides))
    for at, share, spread in shares:
        blame += (share @ (weighed[at] * trail[at][2] / spread)[:, :, None])[:, :, 0]
    return y, blame.T / ((y.hi - y.lo).sum(axis=0) / 2 + FLOOR)


def _spread(generators: Array, slopes: Array) -> Array:
    """(rows, neurons): the sum of |generators @ slopes| over the symbols, in parts that stay in the cache."""
    (rows, symbols, _), neurons = generators.shape, slopes.shape[2]
    size, spread, ones = max(_CACHED // (symbols * neurons), 1), np.empty((rows, neurons)), np.ones(symbols)
    room = np.empty((min(size, rows), symbols, neurons))
    for at in range(0, rows, size):
        terms = np.matmul(generators[at : at + size], slopes[at : at + size], out=room[: rows - at])
        np.matmul(ones, np.abs(terms, out=terms), out=spread[at : at + size])
    return spread


@lru_cache(maxsize=256)
def _divided(layer: Layer) -> tuple[Array, Array, Array, float]:
    """Without the divisor: the weights, their sizes transposed, the bias, and a relative error that covers
    them and a sum over them."""
    weights, bias = layer.weights, layer.bias
    if layer.divisor is not None:
        weights, bias = weights / layer.divisor[:, None], bias / layer.divisor
        weights[(layer.weights != 0) & (np.abs(weights) < 2.0**-1000)] = np.nan
    return weights, np.abs(weights).T, bias, doubt(layer.input_size)


def _weighed(first: Array, trail: list[tuple[Array, Array, Array]]) -> tuple[Array, list[Array]]:
    """A bound on first @ E, but for the rounding of the weights, and each neuron's total weight in it."""
    back, total, weights_of = first, 0.0, []
    for at, (weights, line, own) in reversed(list(enumerate(trail))):
        sizes = np.abs(back)
        total = total + (sizes @ own[:, :, None])[:, :, 0]
        weights_of.append(sizes.sum(axis=-2))
        if at:
            back = ((back * line[:, None]).reshape(-1, len(weights)) @ weights).reshape(
                len(own), len(first), -1
            )
    return total, weights_of[::-1]


def _line(layer: Layer, lo: Array, hi: Array) -> tuple[Array, ...]:
    """A slope from 0 to 1, an offset and a gap, with |activation(z) - slope z - offset| <= gap for z from
    `lo` to `hi`; and the activation's range there."""
    if layer.activation == "clip":
        assert layer.parameters is not None
        slope, below, above, lo, hi = _clip(lo, hi, *layer.parameters)
    else:
        slope, below, above, lo, hi = _LINES[layer.activation](lo, hi)
    return slope, *ball(below, above), lo, hi


def _relu(lo: Array, hi: Array) -> tuple[Array, ...]:
    slope, gap = hinge(lo, hi)
    return slope, 0.0, gap, np.maximum(lo, 0), np.maximum(hi, 0)


def _clip(lo: Array, hi: Array, floor: Array, ceiling: Array) -> tuple[Array, ...]:
    """A piecewise linear function is furthest from a line at an end or at a kink."""
    points = np.stack([lo, hi, np.clip(floor, lo, hi), np.clip(ceiling, lo, hi)])
    values = np.clip(points, floor, ceiling)
    slope = np.clip((values[1] - values[0]) / (hi - lo), 0, 1)
    rest, error = values - slope * points, (np.abs(values) + slope * np.abs(points)) * (4 * UNIT)
    return slope, (rest - error).min(axis=0), (rest + error).max(axis=0), values[0], values[1]


def _tanh(lo: Array, hi: Array) -> tuple[Array, ...]:
    """tanh(z) - slope z turns only where tanh(z) = +-sqrt(1 - slope), at a value of +-peak. It is also
    within width**2 / 8 times 0.77, the largest second derivative, of its values at the ends."""
    first, last, width = 1 - 2 / (np.exp(2 * lo) + 1), 1 - 2 / (np.exp(2 * hi) + 1), hi - lo
    slope = np.clip(np.where(width > 1e-5, (last - first) / width, 1 - first * last), 2.0**-100, 1)
    turn, sag = np.sqrt(1 - slope), 0.1 * width * width
    peak = turn - slope / 2 * np.log((1 + turn) ** 2 / slope)
    left, right = first - slope * lo, last - slope * hi
    below, above = np.minimum(left, right), np.maximum(left, right)
    turn -= 32 * UNIT
    above = np.where(last >= turn, np.clip(peak, above, above + sag), above)
    below = np.where(-first >= turn, np.clip(-peak, below - sag, below), below)
    error = (slope * np.maximum(hi, -lo) + 16) * (4 * UNIT)
    ends = np.maximum(first - 32 * UNIT, -1), np.minimum(last + 32 * UNIT, 1)
    return slope, below - error, above + error, *ends


def _sigmoid(lo: Array, hi: Array) -> tuple[Array, ...]:
    slope, below, above, first, last = _tanh(lo / 2, hi / 2)
    down, up = 0.5 - 4 * UNIT, 0.5 + 4 * UNIT
    ends = np.maximum(first / 2 + down, 0), np.minimum(last / 2 + up, 1)
    return slope / 4, below / 2 + down, above / 2 + up, *ends


_LINES = {"relu": _relu, "tanh": _tanh, "sigmoid": _sigmoid}
