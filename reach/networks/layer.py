"""One layer of a network, checked when it is made."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.floats import strict_floats
from reach.networks.activations import ACTIVATIONS, MIXABLE, activation_named
from reach.networks.limits import check_width


@dataclass(frozen=True, eq=False)
class Layer:
    """y = activation((weights @ x + bias) / divisor), in exact real arithmetic.

    The arrays are the layer's own copies: float64, C-contiguous and read-only.
    """

    weights: Floats
    """(outputs, inputs)"""
    bias: Floats
    activation: str = "linear"
    """A name in ACTIVATIONS."""
    parameters: Floats | None = None
    """(2, outputs): a row for each of the activation's parameters, such as the two ends of a clip."""
    divisor: Floats | None = None

    @strict_floats()
    def __post_init__(self) -> None:
        weights = as_matrix(self.weights)
        width = len(weights)
        checked = {
            "weights": weights,
            "bias": _finite(_shaped(self.bias, "bias", (width,)), "bias"),
            "parameters": _parameters(self.activation, self.parameters, width),
            "divisor": None if self.divisor is None else _divisor(self.divisor, width),
        }
        for field, array in checked.items():
            if array is not None:
                # Adding zero makes the copy, and turns -0.0 into 0.0 so that equal numbers have equal bytes.
                array = np.add(array, 0.0, order="C")
                array.setflags(write=False)
            object.__setattr__(self, field, array)

    @property
    def input_size(self) -> int:
        return int(self.weights.shape[1])

    @property
    def output_size(self) -> int:
        return int(self.weights.shape[0])

    @property
    def is_diagonal(self) -> bool:
        """Whether each output depends on the input in its own position, and on no other."""
        width = self.output_size
        return bool(
            width == self.input_size
            and np.count_nonzero(self.weights) == np.count_nonzero(self.weights.diagonal()) == width
        )

    def evaluate(self, points: Floats) -> Floats:
        values = points @ self.weights.T
        values += self.bias
        if self.divisor is not None:
            values /= self.divisor
        return ACTIVATIONS[self.activation].function(values, self.parameters)


def as_floats(values: ArrayLike, what: str) -> Floats:
    """Real numbers as float64. Text and complex numbers, which NumPy would convert, are refused."""
    try:
        array = np.asarray(values)
        if array.dtype.kind in "fiub":
            with np.errstate(all="ignore"):
                return array.astype(np.float64, copy=False)
    except (TypeError, ValueError, RuntimeError):
        pass
    raise NetworkError(
        f"the {what} must be a rectangular array of real numbers", remedy="Give rows of equal length."
    )


def as_matrix(values: ArrayLike) -> Floats:
    weights = as_floats(values, "weights")
    if weights.ndim != 2:
        raise NetworkError(
            f"the weights have the shape {weights.shape}", remedy="Give a matrix of (outputs, inputs)."
        )
    for width in weights.shape:
        check_width(width)
    return _finite(weights, "weights")


def is_identity(weights: Floats) -> bool:
    rows, columns = weights.shape
    return bool(rows == columns and (weights.diagonal() == 1).all() and np.count_nonzero(weights) == rows)


def _shaped(values: ArrayLike, what: str, shape: tuple[int, ...]) -> Floats:
    array = as_floats(values, what)
    if array.shape != shape:
        raise NetworkError(
            f"the shape of the {what} is {array.shape}, but the layer needs {shape}",
            remedy="Check that the weights are (outputs, inputs).",
        )
    return array


def _finite(array: Floats, what: str) -> Floats:
    if not np.isfinite(array).all():
        index = np.argwhere(~np.isfinite(array))[0]
        value = "NaN" if np.isnan(array[tuple(index)]) else "infinite"
        raise NetworkError(
            f"entry {index.tolist()} of the {what} is {value}",
            remedy="Training may have diverged: export the network again from a good checkpoint.",
        )
    return array


def _divisor(values: ArrayLike, width: int) -> Floats:
    divisor = _finite(_shaped(values, "divisor", (width,)), "divisor")
    if not divisor.all():
        raise NetworkError("the network divides by zero", remedy="Give every range or divisor another value.")
    return divisor


def _parameters(name: str, values: ArrayLike | None, width: int) -> Floats | None:
    used = [parameter.name for parameter in activation_named(name).parameters]
    if not used:
        return None
    if values is None:
        raise NetworkError(
            f"the activation '{name}' lacks its parameters", remedy=f"Give its {' and '.join(used)}."
        )
    rows = _shaped(values, "parameters", (2, width)).copy()
    rows[len(used) :] = 0.0
    if name == "mixed" and not np.isin(rows[0], MIXABLE).all():
        raise NetworkError("a neuron of a mixed layer has no known code", remedy="Save the network again.")
    floors = rows[1, rows[0] == ACTIVATIONS["rsqrt"].code] if name == "mixed" else rows[0]
    if name in ("mixed", "rsqrt") and not (floors > 0).all():
        raise NetworkError("the floor of an rsqrt is not positive", remedy="Give an epsilon above zero.")
    if name != "clip":
        return _finite(rows, "parameters")
    good = (rows[0] <= rows[1]) & (rows[0] < np.inf) & (rows[1] > -np.inf)
    if not good.all():
        lower, upper = rows[:, np.argmin(good)]
        raise NetworkError(
            f"the clipping range [{lower}, {upper}] holds no number", remedy="Give the lower end first."
        )
    return rows
