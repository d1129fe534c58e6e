"""How far a network's outputs in float32 can be from its exact ones. docs/soundness.md has the argument."""

from __future__ import annotations

import numpy as np

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.activations import ACTIVATIONS, BY_CODE
from reach.networks.layer import Layer
from reach.networks.network import Network
from reach.networks.normalisation import divisor_of

UNIT = 2.0**-24
"""The relative error of one rounding."""
TINY = 2.0**-126
"""What flushing a subnormal number to zero can lose."""
_SPARE_ROUNDINGS = 8
"""In a layer, beside one for each product: of its constants, its bias and its division."""
_LIBRARY_ERROR = 2.0**-20
"""Allowed to a library's tanh and sigmoid."""
_STEEPEST = {
    **dict.fromkeys(("linear", "tanh", "sigmoid", "elu", "softplus", "softplus20", "sin", "cos"), 1.0),
    **dict.fromkeys(("gelu", "gelu_tanh", "erf_gate", "gelu_tanh32", "silu", "mish"), 1.13),
    "hard_swish": 1.5,
}
"""No slope is larger, apart from an ELU's factor alpha. The library's error covers the jump of softplus20."""
_LARGEST = 2.0**126
_MAX_BOXES, _MAX_WORK = 2**12, 2**27


def rounding_error(network: Network, lower: Floats, upper: Floats) -> Floats:
    """For each output, a bound that holds at every float32 input in the box, in any order of summation."""
    weights = sum(layer.weights.size for layer in network.layers)
    low, high = _pieces(lower, upper, min(_MAX_BOXES, _MAX_WORK // weights))
    error = np.zeros_like(low)
    with np.errstate(all="ignore"):
        for layer in network.layers:
            low, high, error = _activated(layer, *_weighed(layer, low, high, error))
    # Up to a short fraction. That covers this function's own rounding, whatever the order of its sums.
    fraction, exponent = np.frexp(error.max(axis=0) * (1 + 2.0**-20))
    return np.asarray(np.ldexp(np.ceil(fraction * 16) / 16, exponent))


def _pieces(lower: Floats, upper: Floats, most: int) -> tuple[Floats, Floats]:
    """The box, halved along each axis in turn. Small pieces have tighter ranges, and more idle neurons."""
    low, high, axes = lower[None], upper[None], np.flatnonzero(lower < upper)
    for axis in np.resize(axes, max(most.bit_length() - 1, 0) if axes.size else 0):
        low, high, half = np.tile(low, (2, 1)), np.tile(high, (2, 1)), len(low)
        high[:half, axis] = low[half:, axis] = low[:half, axis] / 2 + high[:half, axis] / 2
    return low, high


def _weighed(layer: Layer, low: Floats, high: Floats, error: Floats) -> tuple[Floats, Floats, Floats]:
    """[low, high] holds the exact values, and the float32 ones are within `error` of them."""
    sizes = np.abs(layer.weights).T
    divisor = divisor_of(layer)
    values = np.maximum(-low, high) + error
    total = values @ sizes + np.abs(layer.bias)
    if not all(
        np.all(size < _LARGEST) for size in (values, sizes, total, total / abs(divisor), abs(divisor))
    ) or (np.any(abs(divisor) < TINY)):
        raise NetworkError("the network can overflow float32 on the domain", remedy="Give a smaller domain.")
    roundings = np.count_nonzero(layer.weights, axis=1) + _SPARE_ROUNDINGS
    flushed = TINY * (2 * roundings + sizes.sum(axis=0) + values.sum(axis=1, keepdims=True))
    error = error @ sizes + total * roundings * UNIT / (1 - roundings * UNIT) + 2 * flushed
    centre = ((low + high) / 2 @ layer.weights.T + layer.bias) / divisor
    radius = ((high - low) / 2 @ sizes + total * 2.0**-36) / abs(divisor)
    return centre - radius, centre + radius, error / abs(divisor) + TINY


def _activated(layer: Layer, low: Floats, high: Floats, error: Floats) -> tuple[Floats, Floats, Floats]:
    function, name = ACTIVATIONS[layer.activation].function, layer.activation
    if name == "mixed" or ACTIVATIONS[name].formula:
        return _by_steepness(layer, low, high, error)
    least, most = low - error, high + error
    ends = [function(end, layer.parameters) for end in (low, high, np.clip(0.0, low, high))]
    low, high = np.min(ends, axis=0), np.max(ends, axis=0)
    if name == "relu":
        error = error * (most > 0)
    elif name in ("tanh", "sigmoid"):
        scale = 1 if name == "tanh" else 2
        nearest = np.clip(0.0, least, most)
        error = np.minimum(error / (scale * np.cosh(nearest / scale)) ** 2, 2.0) + _LIBRARY_ERROR
    elif name in ("clip", "leaky_relu"):
        assert layer.parameters is not None
        first, second = layer.parameters
        error = error * ((most > first) & (least < second) if name == "clip" else np.maximum(abs(first), 1))
        # The parameter is rounded, and then the product.
        error += 4 * UNIT * (np.maximum(-low, high) + error) + TINY * (1 + np.maximum(-least, most))
    slack = np.maximum(-low, high) * 2.0**-40
    return low - slack, high + slack, error


def _by_steepness(layer: Layer, low: Floats, high: Floats, error: Floats) -> tuple[Floats, Floats, Floats]:
    names, alpha = [layer.activation], np.zeros(1) if layer.parameters is None else layer.parameters[0]
    if layer.activation == "mixed" and layer.parameters is not None:
        names, alpha = [BY_CODE[int(code)].name for code in layer.parameters[0]], layer.parameters[1]
    for name in set(names) - _STEEPEST.keys():
        raise NetworkError(
            f"no bound is known on the float32 rounding of '{name}', or of a product, a division, "
            "LayerNormalization or Softmax, which are made of such parts",
            remedy="Turn float32 off, and give a 'tolerance' of your own.",
        )
    steepest = np.array([_STEEPEST[name] for name in names]) * np.maximum(abs(alpha), 1)
    middle = ACTIVATIONS[layer.activation].function((low + high) / 2, layer.parameters)
    size = steepest * (1 + np.maximum(-low, high) + error)
    radius = steepest * (high - low) / 2 + size * 2.0**-40
    return middle - radius, middle + radius, steepest * error + 2 * _LIBRARY_ERROR * size
