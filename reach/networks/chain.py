"""Turning a sequence of operations into layers, without ever rounding.

Every reader builds through a Chain, so the same function gives the same layers in any format.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike

from partition.arrays import Floats, Ints
from reach.errors import NetworkError
from reach.networks.activations import activation_named
from reach.networks.graph.lowering import Neurons
from reach.networks.layer import Layer, as_floats, as_matrix, is_identity
from reach.networks.limits import check_size, check_width
from reach.networks.messages import counted

_DEEPER = 8
"""A graph may have this many times the layers that are allowed, since most merge when it is lowered."""
_NEVER_NEGATIVE = ("relu", "square", "exp", "sigmoid", "softplus", "softplus20", "rsqrt")
COMPOSITES = {"selu": (1.6732632423543772, 1.0507009873554805), "hard_sigmoid": (1 / 6, 0.5)}
"""Activations that are another one, scaled or shifted, and their usual parameters."""


class Chain:
    """Layers so far. An operation joins the last layer only where no constant has to be computed for it."""

    def __init__(self, width: int) -> None:
        check_width(width)
        self.width = width
        self._layers: list[Layer] = []
        self._inputs = width
        self._branches: tuple[Chain, ...] = ()
        """What the first layer reads, side by side, if that is not the network's input."""
        self._floor: Floats = np.full(width, -np.inf)
        self._depth = 0

    @classmethod
    def joined(cls, branches: Sequence[Chain]) -> Chain:
        """The values of several branches from one input, side by side."""
        chain = cls(sum(branch.width for branch in branches))
        chain._inputs, chain._branches = branches[0]._inputs, tuple(branch.copy() for branch in branches)
        chain._floor = np.concatenate([branch.least() for branch in branches])
        chain._depth = 1 + max(branch._depth + len(branch._layers) for branch in branches)
        check_size(chain._depth // _DEEPER)
        return chain

    def start(self) -> Chain:
        """A new branch from the network's input."""
        return Chain(self._inputs)

    def layers(self) -> tuple[Layer, ...]:
        if not self._branches:
            return tuple(self._layers) or (Layer(np.eye(self.width), np.zeros(self.width)),)
        joins, waiting = {}, [self]
        while waiting:
            if (chain := waiting.pop())._branches and id(chain._branches) not in joins:
                joins[id(chain._branches)] = chain
                waiting += chain._branches
        neurons, values = Neurons(self._inputs), {id(()): np.arange(self._inputs)}

        def outputs(chain: Chain) -> Ints:
            return reduce(
                lambda x, layer: neurons.apply(layer, x), chain._layers, values[id(chain._branches)]
            )

        for key, chain in sorted(joins.items(), key=lambda item: item[1]._depth):
            values[key] = np.concatenate([outputs(branch) for branch in chain._branches])
        return neurons.layers(outputs(self))

    def copy(self) -> Chain:
        twin = copy.copy(self)
        twin._layers = self._layers.copy()
        return twin

    def least(self) -> Floats:
        """Lower bounds on the values, whatever the input. They follow sums of what cannot be negative."""
        floor = self._floor
        for layer in self._layers:
            known, divisor = floor >= 0, 1.0 if layer.divisor is None else layer.divisor
            doubtful = ((layer.weights < 0) | ((layer.weights > 0) & ~known)).any(axis=1)
            with np.errstate(all="ignore"):
                total = np.minimum(layer.weights @ np.where(known, floor, 0) + layer.bias, 1e100) / divisor
            # Less than the sum by more than its rounding, and well clear of underflow and overflow.
            total = np.where(total > 1e-150, np.minimum(total, 1e100) * (1 - 2.0**-32), 0.0)
            doubtful |= (layer.bias < 0) | (divisor < 1e-100)
            floor = _activated_floor(layer, np.where(doubtful, -np.inf, total))
        return floor

    @property
    def work(self) -> int:
        """About how many numbers an operation handles at this point."""
        return max(self.width**2, self._layers[-1].weights.size if self._layers else 0)

    def matmul(self, weights: ArrayLike) -> None:
        matrix = as_matrix(weights)
        if matrix.shape[1] != self.width:
            raise NetworkError(
                f"the weights take {counted(matrix.shape[1], 'input')}, but are given {self.width}",
                remedy="Check the order of the layers, and that the weights are (outputs, inputs).",
            )
        if not is_identity(matrix):
            self._append(Layer(matrix, np.zeros(len(matrix))))

    def add(self, values: ArrayLike) -> None:
        bias = self.vector(values, "bias")
        if not bias.any():
            return
        last = self._open()
        if last is not None and last.divisor is None and ((last.bias == 0) | (bias == 0)).all():
            self._layers[-1] = replace(last, bias=last.bias + bias)
        else:
            self._append(Layer(np.eye(self.width), bias))

    def multiply(self, values: ArrayLike) -> None:
        factor = self.vector(values, "factor")
        if (factor != 1).any():
            self.matmul(np.diag(factor))

    def divide(self, values: ArrayLike) -> None:
        divisor = self.vector(values, "divisor")
        if (divisor == 1).all():
            return
        last = self._open()
        if last is not None and last.divisor is None:
            self._layers[-1] = replace(last, divisor=divisor)
        else:
            self._append(Layer(np.eye(self.width), np.zeros(self.width), divisor=divisor))

    def activate(self, name: str, *parameters: ArrayLike) -> None:
        if name in COMPOSITES and len(parameters) in (0, 2):
            self._compose(name, *(parameters or COMPOSITES[name]))
            return
        wanted = activation_named(name).parameters
        parameters = parameters or tuple(each.usual for each in wanted if each.usual is not None)
        if len(parameters) != len(wanted):
            form = ", ".join([repr(name), *(parameter.name for parameter in wanted)])
            raise NetworkError(
                f"the activation '{name}' takes {counted(len(wanted), 'parameter')}",
                remedy=f"Write it as ({form})." if wanted else "Give its name alone.",
            )
        rows = np.zeros((2, self.width))
        for row, (values, parameter) in enumerate(zip(parameters, wanted, strict=True)):
            rows[row] = self.vector(values, parameter.name)
        if name == "linear" or (name == "clip" and (rows == [[-np.inf], [np.inf]]).all()):
            return
        if name == "clip" and self._narrow_clip(rows):
            return
        last = self._open()
        if last is not None:
            self._layers[-1] = replace(last, activation=name, parameters=rows)
        else:
            self._append(Layer(np.eye(self.width), np.zeros(self.width), name, rows))

    def extend(self, layer: Layer) -> None:
        self.matmul(layer.weights)
        self.add(layer.bias)
        if layer.divisor is not None:
            self.divide(layer.divisor)
        used = len(activation_named(layer.activation).parameters)
        self.activate(layer.activation, *(() if layer.parameters is None else layer.parameters[:used]))

    def vector(self, values: ArrayLike, what: str) -> Floats:
        """One number for each of the present values, from that many or from one."""
        array = as_floats(values, what)
        if array.shape not in ((), (1,), (self.width,)):
            raise NetworkError(
                f"the shape of the {what} is {array.shape}, but there are {counted(self.width, 'value')}",
                remedy="Give one number, or one for each value.",
            )
        return np.broadcast_to(array, (self.width,))

    def _compose(self, name: str, first: ArrayLike, second: ArrayLike) -> None:
        if name == "selu":
            self.activate("elu", first)
            self.multiply(second)
        else:
            self.multiply(first)
            self.add(second)
            self.activate("clip", 0.0, 1.0)

    def _open(self) -> Layer | None:
        """The last layer, if it has no activation yet."""
        return self._layers[-1] if self._layers and self._layers[-1].activation == "linear" else None

    def _narrow_clip(self, rows: Floats) -> bool:
        """Two clips in a row are one, whose ends are the first's ends clipped by the second."""
        if not self._layers or self._layers[-1].activation != "clip" or not (rows[0] <= rows[1]).all():
            return False
        last = self._layers[-1]
        assert last.parameters is not None
        self._layers[-1] = replace(last, parameters=np.clip(last.parameters, rows[0], rows[1]))
        return True

    def _append(self, layer: Layer) -> None:
        self._layers.append(layer)
        self.width = layer.output_size
        check_size(len(self._layers), sum(each.weights.size for each in self._layers))


def _activated_floor(layer: Layer, floor: Floats) -> Floats:
    if layer.activation == "clip" and layer.parameters is not None:
        return np.asarray(np.clip(floor, *layer.parameters))
    if layer.activation == "leaky_relu" and layer.parameters is not None:
        return np.where(layer.parameters[0] <= 0, 0.0, -np.inf)
    if layer.activation == "linear":
        return floor
    return np.full(len(floor), 0.0 if layer.activation in _NEVER_NEGATIVE else -np.inf)
