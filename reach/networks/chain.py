"""Turning a sequence of operations into layers, without ever rounding.

Every reader builds through a Chain, so the same function gives the same layers in any format.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.activations import activation_named
from reach.networks.layer import Layer, as_floats, as_matrix, is_identity
from reach.networks.limits import check_size, check_width
from reach.networks.messages import counted


class Chain:
    """Layers so far. An operation joins the last layer only where no constant has to be computed for it."""

    def __init__(self, width: int) -> None:
        check_width(width)
        self.width = width
        self._layers: list[Layer] = []

    def layers(self) -> tuple[Layer, ...]:
        return tuple(self._layers) or (Layer(np.eye(self.width), np.zeros(self.width)),)

    def copy(self) -> Chain:
        twin = Chain(self.width)
        twin._layers = self._layers.copy()
        return twin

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
        wanted = activation_named(name).parameters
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
