"""What a tensor in an ONNX graph stands for, and one operator's view of its operands."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.networks.chain import Chain
from reach.networks.graph.operations import constant, selected
from reach.networks.limits import check_size, check_width

Array = NDArray[Any]
Shape = tuple[int, ...]
SIMPLIFY = "docs/networks.md lists the operators that can be read."


@dataclass(frozen=True)
class Flow:
    """A tensor that depends on the input: the chain's values, in row order."""

    chain: Chain
    shape: Shape
    scores: Chain | None = None
    """Values that are in the same order as these, and simpler: those before a Softmax."""
    root_of: Chain | None = None
    log_sum_of: Flow | None = None

    def positions(self) -> Array:
        return np.arange(self.chain.width).reshape(self.shape)

    def select(self, positions: Array) -> Flow:
        """A new flow of the values at these positions."""
        check_width(positions.size)
        same = np.array_equal(positions.ravel(), np.arange(self.chain.width))
        kept = (self.scores, self.root_of) if same else ()
        return Flow(selected(self.chain, positions), positions.shape, *kept)

    def broadcast(self, shape: Shape) -> Flow:
        return self.select(np.broadcast_to(self.positions(), np.broadcast_shapes(self.shape, shape)))


@dataclass(frozen=True)
class Opaque:
    """A tensor that cannot be represented, of which only the shape is known. Using its values is an error.

    The mean action of a stochastic policy, as exported, is broadcast to the shape of its deviation.
    """

    shape: Shape
    error: NetworkError
    choice: tuple[Chain, str] | None = None
    """If it is the index of the best of some scores: those, and "argmax" or "argmin"."""


Value = Flow | Opaque | Array


@dataclass(frozen=True)
class Node:
    """An operator whose attributes and number of operands agree with its specification."""

    operator: str
    opset: int
    operands: tuple[Value | None, ...]
    attributes: dict[str, Any]
    results: int = 1
    precision: Any = None
    """The type of the model's inputs, which stands for that of every flow."""

    def operand(self, index: int) -> Value:
        value = self.operands[index] if index < len(self.operands) else None
        if value is None:
            raise NetworkError(f"operand {index + 1} is missing", remedy="Export the model again.")
        return value

    @property
    def side(self) -> int:
        """Which of the first two operands depends on the input."""
        return 1 if isinstance(self.operand(0), np.ndarray) else 0

    @property
    def both_flow(self) -> bool:
        return isinstance(self.operand(0), Flow) and isinstance(self.operand(1), Flow)

    @property
    def common_shape(self) -> Shape:
        return bounded(np.broadcast_shapes(*(self.operand(k).shape for k in range(len(self.operands)))))

    def has(self, index: int) -> bool:
        return index < len(self.operands) and self.operands[index] is not None

    def flow(self, index: int = 0) -> Flow:
        """The operand as a flow with a chain of its own, which the caller may extend."""
        value = self.operand(index)
        if isinstance(value, Opaque):
            raise value.error
        if not isinstance(value, Flow):
            raise unsupported(f"operand {index + 1} does not depend on the input")
        return Flow(value.chain.copy(), value.shape)

    def chain(self, index: int, shape: Shape) -> Chain:
        """The operand, or a constant in its place, broadcast to a shape."""
        if isinstance(self.operand(index), np.ndarray):
            beside = next(value for value in self.operands if isinstance(value, Flow))
            return constant(beside.chain, np.broadcast_to(self.floats(index), shape))
        return self.flow(index).broadcast(shape).chain

    def constant(self, index: int) -> Array:
        value = self.operand(index)
        if isinstance(value, Opaque):
            raise value.error
        if isinstance(value, Flow):
            raise unsupported(f"operand {index + 1} depends on the input, and only a constant is supported")
        return value

    def floats(self, index: int) -> Floats:
        value = self.constant(index)
        if value.dtype.kind != "f":
            raise unsupported(f"operand {index + 1} is of the type {value.dtype}, not floating point")
        return value.astype(np.float64)

    def integers(self, index: int, attribute: str) -> list[int] | None:
        """A list that early opsets give as an attribute and later ones as an operand."""
        if not self.has(index):
            return self.attributes.get(attribute)
        value = self.constant(index)
        if value.dtype.kind != "i" or value.size > 32:
            raise unsupported(f"'{attribute}' is not a short list of integers")
        return [int(entry) for entry in value.ravel()]

    def required_integers(self, index: int, attribute: str) -> list[int]:
        values = self.integers(index, attribute)
        if values is None:
            raise NetworkError(f"'{attribute}' is missing", remedy="Export the model again.")
        return values

    def flag(self, attribute: str) -> bool:
        value = self.attributes.get(attribute, 0)
        if value not in (0, 1):
            raise unsupported(f"the attribute '{attribute}' is {value}, not 0 or 1")
        return bool(value)


@dataclass(frozen=True)
class Operator:
    apply: Callable[[Node], Value | list[Value]]
    attributes: tuple[str, ...] = ()
    """Those that `apply` honours. Any other is refused, even if a later specification allows it."""


def spread(values: Floats, shape: Shape) -> Floats:
    return np.broadcast_to(values, shape).ravel()


def bounded(shape: Shape) -> Shape:
    """The shape, if a tensor may be that large."""
    check_size(1, math.prod(shape))
    return shape


def unsupported(cause: str) -> NetworkError:
    return NetworkError(cause, remedy=SIMPLIFY)
