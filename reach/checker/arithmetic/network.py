"""Bounds on a controller: a zonotope through its network, and the outputs that may have the best score."""

from collections.abc import Iterator, Sequence

import numpy as np

from reach.checker.arithmetic import activations, affine
from reach.checker.arithmetic.affine import FLOOR, Affine, combine, form, symbols_in
from reach.checker.arithmetic.intervals import UNIT, Array, Interval
from reach.checker.arithmetic.scope import Scope
from reach.model.problem import Controller
from reach.networks.activations import BY_CODE
from reach.networks.network import Layer, Network

_NEURONS_AT_ONCE = 1 << 13


def outputs(controller: Controller, scope: Scope, rows: int) -> list[Interval]:
    """A continuous controller's outputs, still affine in the symbols of its inputs."""
    inputs = [scope(value) for value in controller.inputs]
    symbols = symbols_in(*inputs)
    shape = (rows, len(controller.outputs))
    lo, hi, centre, slack = (np.full(shape, np.nan) for _ in range(4))
    terms = np.zeros((symbols, *shape))
    for part, y in _evaluate(controller, scope, rows, symbols):
        lo[part], hi[part], centre[part], terms[:, part] = y.lo, y.hi, y.centre, y.terms[:symbols]
        # The network's own symbols mean nothing outside it.
        slack[part] = affine.radius(0.0, y.terms[symbols:], y.slack)
    columns = zip(lo.T, hi.T, centre.T, np.moveaxis(terms, -1, 0), slack.T, strict=True)
    return [scope.named(Affine(Interval(low, high), *rest)) for low, high, *rest in columns]


def possible(controller: Controller, scope: Scope, rows: int) -> Array:
    """(outputs + 1, rows): the outputs that may be best, and last whether a score may be undefined."""
    count = controller.networks[0].output_size
    tolerance = np.zeros(count) + (controller.tolerance or 0)
    costs = [scope(cost) for cost in controller.costs]
    symbols = symbols_in(*costs, *map(scope, controller.inputs))
    extra = _stack(costs, symbols, rows) if costs else None
    result = np.ones((count + 1, rows), bool)
    for part, y in _evaluate(controller, scope, rows, symbols):
        y = y if extra is None else combine(None, (1.0, y), (1.0, extra.take(part)))
        sign = 1.0 if controller.choose == "argmax" else -1.0
        best = np.argmax(sign * y.centre - tolerance, axis=1)[:, None]
        at = (np.arange(len(part))[:, None], best)
        leader = Affine(None, y.centre[at], y.terms[:, *at], y.slack[at])
        lead = combine(None, (sign, leader), (-sign, y)).lo
        undefined = np.isnan(lead).any(axis=1)
        result[:-1, part] = ~(lead > (tolerance[best] + tolerance) * (1 + 4 * UNIT)).T | undefined
        result[-1, part] = undefined
    return result


def _evaluate(
    controller: Controller, scope: Scope, rows: int, symbols: int
) -> Iterator[tuple[Array, Affine]]:
    """Some rows and their network's outputs, (rows, outputs), until each row with a network is done."""
    inputs = _stack([scope(value) for value in controller.inputs], symbols, rows)
    select = scope(controller.select)
    for index, network in enumerate(controller.networks):
        chosen = np.flatnonzero(np.broadcast_to((select.lo == index) & (select.hi == index), rows))
        size = max(_NEURONS_AT_ONCE // max(layer.output_size for layer in network.layers), 8)
        for start in range(0, len(chosen), size):
            part = chosen[start : start + size]
            yield part, propagate(network, inputs.take(part))


def _stack(values: Sequence[Interval], symbols: int, rows: int) -> Affine:
    centre, terms, slack = (
        np.stack(a, -1) for a in zip(*(form(x, symbols, (rows,)) for x in values), strict=True)
    )
    defined = np.stack([np.broadcast_to(x.lo <= x.hi, rows) for x in values], -1)
    return Affine(None, np.where(defined, centre, np.nan), terms, slack)


def propagate(network: Network, x: Affine) -> Affine:
    """The outputs (rows, outputs) for inputs (rows, inputs). New symbols follow those of the inputs."""
    centre, terms, slack, size, bound = x.centre, x.terms, x.slack, x.size, None
    for layer in network.layers:
        # In whatever order a sum of n products is taken, its error is below (n + 1) units of its size.
        doubt = (layer.input_size + 3) * UNIT * 1.001
        slack = (slack + doubt * size) @ np.abs(layer.weights.T) + (doubt * np.abs(layer.bias) + FLOOR)
        centre, terms, bound = centre @ layer.weights.T + layer.bias, terms @ layer.weights.T, None
        if layer.divisor is not None:
            centre, terms = centre / layer.divisor, terms / layer.divisor
            slack = slack / np.abs(layer.divisor) + FLOOR
        slack *= 1 + 2 * doubt
        spread = affine.radius(centre, terms, slack)
        size = np.abs(centre) + spread
        if layer.activation not in ("linear", "leaky_relu", "clip"):
            slope, below, above = _strip(layer.activation, centre - spread, centre + spread, layer.parameters)
            size = abs(slope) * size + np.maximum(above, -below)
            centre, terms, slack = slope * centre + (above + below) / 2, slope * terms, abs(slope) * slack
            error = (above - below) / 2
            slack += 8 * UNIT * size + FLOOR
            bound = _RANGES.get(layer.activation)
        elif layer.activation != "linear":
            bound = _bend(layer, Affine(None, centre, terms, slack))
            centre, terms, error = form(bound, len(terms), centre.shape)
            slack, size = np.zeros_like(error), np.abs(centre) + affine.radius(centre, terms, error)
        else:
            continue
        named = error > 2.0**-40 * size
        terms, slack = _with_symbols(terms, error, named), slack + error * ~named
    y = Affine(None, centre, terms, slack)
    return y if bound is None else Affine(y.meet(bound), centre, terms, slack)


def _relu(lo: Array, hi: Array) -> tuple[Array, Array, Array]:
    slope, gap = affine.hinge(lo, hi)
    return slope, 0.0, gap


def _tanh(lo: Array, hi: Array) -> tuple[Array, Array, Array]:
    """Off its chord by at most width**2 / 8 times its second derivative, -2 t (1 - t**2), and by its rise."""
    first, last, width = np.tanh(lo), np.tanh(hi), hi - lo
    slope = np.clip((last - first) / width, 0, 1)
    steepest = 1 + 64 * UNIT - np.maximum(np.maximum(first, -last), 0) ** 2
    depth = width * width * steepest * (0.25 + 16 * UNIT)
    doubt = (np.abs(first) + np.abs(last)) * 24 * UNIT + slope * (np.abs(lo) + np.abs(hi)) * 6 * UNIT + FLOOR
    left, right = first - slope * lo, last - slope * hi
    below = np.minimum(left, right) - np.minimum(depth * np.maximum(-first, 0), last - first) - doubt
    above = np.maximum(left, right) + np.minimum(depth * np.maximum(last, 0), last - first) + doubt
    return slope, below, above


def _sigmoid(lo: Array, hi: Array) -> tuple[Array, Array, Array]:
    slope, below, above = _tanh(lo / 2, hi / 2)
    return slope / 4, below / 2 + (0.5 - 4 * UNIT), above / 2 + (0.5 + 4 * UNIT)


# Each gives a slope and two offsets: below <= activation(x) - slope * x <= above for x in [lo, hi].
_STRIPS = {"relu": _relu, "tanh": _tanh, "sigmoid": _sigmoid}
_RANGES = {
    "relu": Interval(0.0, np.finfo(float).max),
    "tanh": Interval(-1.0, 1.0),
    "sigmoid": Interval(0.0, 1.0),
}


def _strip(name: str, lo: Array, hi: Array, parameters: Array) -> tuple[Array, Array, Array]:
    if name in _STRIPS:
        return _STRIPS[name](lo, hi)
    if name != "mixed":
        return activations.strip(name, lo, hi, 0.0 if parameters is None else parameters[0])
    slope, below, above = np.ones_like(lo), np.zeros_like(lo), np.zeros_like(lo)
    for code in np.unique(parameters[0]):
        if (own_name := BY_CODE[int(code)].name) != "linear":
            own = parameters[0] == code
            found = _strip(own_name, lo[:, own], hi[:, own], parameters[1:, own])
            slope[:, own], below[:, own], above[:, own] = found
    return slope, below, above


def _bend(layer: Layer, x: Affine) -> Interval:
    assert layer.parameters is not None
    first, second = layer.parameters
    if layer.activation == "leaky_relu":
        sloped = affine.multiply(x, Interval(first))
        return affine.where(first <= 1, affine.maximum(x, sloped), affine.minimum(x, sloped))
    if layer.activation == "clip":
        if ((first <= x.lo) & (x.hi <= second)).all():
            return x
        raised = affine.where(first > -np.inf, affine.maximum(x, Interval(first)), x)
        return affine.where(second < np.inf, affine.minimum(raised, Interval(second)), raised)
    raise NotImplementedError(f"the checker has no bounds for the activation {layer.activation}")


def _with_symbols(terms: Array, errors: Array, named: Array) -> Array:
    """The terms with a symbol for each named error. Rows are independent, so they share the new slots."""
    row, neuron = np.nonzero(named)
    if not len(row):
        return terms
    slot = np.arange(len(row)) - np.searchsorted(row, row)
    new = np.zeros((slot.max() + 1, *errors.shape))
    new[slot, row, neuron] = errors[row, neuron]
    return np.concatenate([terms, new])
