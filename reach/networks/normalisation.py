"""Recognising clipping and scaling among a network's layers, for display. No bound rests on this."""

from collections.abc import Sequence

import numpy as np

from partition.arrays import Floats
from reach.networks.layer import Layer


def split_normalisation(layers: Sequence[Layer]) -> tuple[int, int]:
    """(start, stop) of the layers between the leading and the trailing ones that only scale and clip."""
    start, stop = 0, len(layers)
    while start < stop and _only_scales(layers[start]):
        start += 1
    while start < stop and _only_scales(layers[stop - 1]):
        stop -= 1
    return start, stop


def input_limits(layers: Sequence[Layer]) -> tuple[Floats, Floats] | None:
    """Where the leading layers clip, in raw units. A clip that follows a scaling is carried back, rounded."""
    start, _ = split_normalisation(layers)
    ends = np.repeat([[-np.inf], [np.inf]], layers[0].input_size, axis=1)
    with np.errstate(all="ignore"):
        for layer in reversed(layers[:start]):
            if layer.parameters is not None:
                ends = np.clip(ends, *layer.parameters)
            ends = np.sort((ends * divisor_of(layer) - layer.bias) / layer.weights.diagonal(), axis=0)
    return (ends[0], ends[1]) if np.isfinite(ends).any() else None


def divisor_of(layer: Layer) -> Floats:
    return np.ones(layer.output_size) if layer.divisor is None else layer.divisor


def _only_scales(layer: Layer) -> bool:
    return layer.activation in ("linear", "clip") and layer.is_diagonal
