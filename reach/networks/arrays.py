"""Layers from weight matrices, with the normalisation around them."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from reach.errors import NetworkError
from reach.networks.activations import activation_named
from reach.networks.chain import COMPOSITES, Chain
from reach.networks.layer import Layer, as_matrix
from reach.networks.messages import counted, located

ActivationSpec = str | tuple[Any, ...]
"""A name, or a name followed by the activation's parameters."""


def layers_from_arrays(
    weights: Sequence[ArrayLike],
    biases: Sequence[ArrayLike],
    activations: str | Sequence[ActivationSpec],
    inputs: tuple[ArrayLike | None, ...],
    outputs: tuple[ArrayLike | None, ...],
) -> tuple[Layer, ...]:
    """`inputs` holds the lower ends, upper ends, means and ranges; `outputs` the means and ranges."""
    weights, biases = _listed(weights, "weights"), _listed(biases, "biases")
    if isinstance(activations, str):
        activations = [_known(activations)] * (len(weights) - 1) + ["linear"]
    activations = _listed(activations, "activations")
    if not len(weights) == len(biases) == len(activations):
        raise NetworkError(
            f"the weights are for {counted(len(weights), 'layer')}, the biases for {len(biases)} "
            f"and the activations for {len(activations)}",
            remedy="Give one of each for every layer, the last one too.",
        )
    with located(where="layer 1"):
        chain = Chain(as_matrix(weights[0]).shape[1])
    lower, upper, mean, scale = _filled(inputs, (-np.inf, np.inf, 0.0, 1.0))
    with located(where="input normalisation"):
        chain.activate("clip", lower, upper)
        chain.add(-chain.vector(mean, "mean"))
        chain.divide(chain.vector(scale, "range"))
    for number, (matrix, bias, spec) in enumerate(zip(weights, biases, activations, strict=True), 1):
        with located(where=f"layer {number}"):
            chain.extend(Layer(matrix, bias))
            name, *parameters = spec if isinstance(spec, tuple | list) and spec else (spec,)
            chain.activate(_known(name), *parameters)
    mean, scale = _filled(outputs, (0.0, 1.0))
    with located(where="output normalisation"):
        chain.multiply(chain.vector(scale, "range"))
        chain.add(chain.vector(mean, "mean"))
    return chain.layers()


def _known(name: object) -> str:
    return name if isinstance(name, str) and name in COMPOSITES else activation_named(name).name


def _listed(values: object, what: str) -> list[Any]:
    listed = list(values) if isinstance(values, Iterable) else []
    if not listed:
        raise NetworkError(f"no list of {what} is given", remedy="Give a list with an entry for each layer.")
    return listed


def _filled(values: tuple[ArrayLike | None, ...], defaults: tuple[float, ...]) -> list[ArrayLike]:
    return [default if value is None else value for value, default in zip(values, defaults, strict=True)]
