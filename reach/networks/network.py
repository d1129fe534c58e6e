"""A feed-forward network as plain data."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from partition.arrays import Floats
from reach.errors import NetworkError
from reach.floats import strict_floats
from reach.manners import Displayed, one_line
from reach.networks.arrays import ActivationSpec, layers_from_arrays
from reach.networks.layer import Layer, as_floats
from reach.networks.limits import check_size
from reach.networks.messages import counted
from reach.networks.normalisation import input_limits
from reach.networks.plain import decode_plain, encode_plain
from reach.networks.pytorch.modules import layers_from_torch
from reach.networks.spaces import Spaces

__all__ = ["Floats", "Layer", "Network"]

_BLOCK_POINTS = 4096


@dataclass(frozen=True, eq=False)
class Network(Displayed):
    """Layers in order. Input clipping and input and output scaling are layers like any other."""

    layers: tuple[Layer, ...]
    name: str = ""
    notes: tuple[str, ...] = ()
    """What its owner should know of how the file was read."""
    spaces: Spaces | None = None
    """What an agent was trained on. Like the notes, it is no part of the function, and is not stored."""
    scores: Network | None = None
    """If it ends in a Softmax, the network before that, whose outputs are in the same order."""
    picks: str | None = None
    """If the file ends in an argmax or an argmin, that word. The outputs are then the scores before it."""
    groups: tuple[int, ...] = ()
    """If its outputs are the scores of joint actions, the sizes of the groups that `jointly` combined."""

    def __post_init__(self) -> None:
        layers = tuple(self.layers)
        object.__setattr__(self, "layers", layers)
        if not layers or not all(isinstance(layer, Layer) for layer in layers):
            raise NetworkError("a network needs one Layer or more", remedy="See Network.from_arrays.")
        check_size(len(layers), sum(layer.weights.size for layer in layers))
        for index in range(1, len(layers)):
            given, taken = layers[index - 1].output_size, layers[index].input_size
            if given != taken:
                raise NetworkError(
                    f"it takes {counted(taken, 'input')}, but the layer before it gives {given}",
                    where=f"layer {index + 1}",
                    remedy="Check the order of the layers, and that the weights are (outputs, inputs).",
                )

    def __repr__(self) -> str:
        widths = "-".join(map(str, [self.input_size, *(layer.output_size for layer in self.layers)]))
        return one_line("Network", f"{self.name!r} {widths}")

    @property
    def input_size(self) -> int:
        return self.layers[0].input_size

    @property
    def output_size(self) -> int:
        return self.layers[-1].output_size

    @cached_property
    def digest(self) -> str:
        """SHA-256 of the shapes, activations and numbers. The name and the file format play no part."""
        digest = hashlib.sha256()
        for layer in self.layers:
            digest.update(f"{layer.output_size} {layer.input_size} {layer.activation}\n".encode())
            divisor = np.ones(layer.output_size) if layer.divisor is None else layer.divisor
            for array in (layer.weights, layer.bias, divisor, layer.parameters):
                if array is not None:
                    digest.update(array.astype("<f8").tobytes())
        return digest.hexdigest()

    @property
    def input_limits(self) -> tuple[Floats, Floats] | None:
        """The lower and upper ends to which raw inputs are clipped, or None. An end may be infinite."""
        return input_limits(self.layers)

    def evaluate(self, points: ArrayLike) -> Floats:
        """The outputs at one point, or at each row of an (N, inputs) array, in ordinary float64."""
        array = as_floats(points, "points")
        if array.ndim not in (1, 2) or array.shape[-1] != self.input_size:
            given = array.size if array.ndim < 2 else f"an array of shape {array.shape}"
            raise NetworkError(
                f"the network takes {counted(self.input_size, 'input')}, but was given {given}",
                self.name or None,
                remedy=f"Give a list of {counted(self.input_size, 'number')} for each point.",
            )
        rows = np.atleast_2d(array)
        outputs = np.empty((len(rows), self.output_size))
        with np.errstate(all="ignore"):
            # In blocks, so that the hidden layers of a large batch stay in the cache.
            for start in range(0, len(rows), _BLOCK_POINTS):
                values = rows[start : start + _BLOCK_POINTS]
                for layer in self.layers:
                    values = layer.evaluate(values)
                outputs[start : start + _BLOCK_POINTS] = values
        return outputs[0] if array.ndim == 1 else outputs

    def jointly(self, groups: Sequence[int]) -> Network:
        """One output for each way to take one from every group: their sum. The last group changes fastest.

        The best of those takes the best of each group.
        """
        starts = np.cumsum([0, *groups[:-1]])
        taken = starts + np.array(list(np.ndindex(*groups)))
        sums = Layer(np.eye(self.output_size)[taken].sum(axis=1), np.zeros(len(taken)))
        return replace(self, layers=(*self.layers, sums), groups=tuple(groups), scores=None)

    @classmethod
    @strict_floats()
    def from_arrays(
        cls,
        weights: Sequence[ArrayLike],
        biases: Sequence[ArrayLike],
        activations: str | Sequence[ActivationSpec] = "relu",
        *,
        input_lower: ArrayLike | None = None,
        input_upper: ArrayLike | None = None,
        input_mean: ArrayLike | None = None,
        input_range: ArrayLike | None = None,
        output_mean: ArrayLike | None = None,
        output_range: ArrayLike | None = None,
        name: str = "",
    ) -> Network:
        """A network from an (outputs, inputs) matrix and a bias for each layer.

        `activations` is one name for all the hidden layers, the last layer being linear, or a list with an
        entry for every layer: a name, ("leaky_relu", slope) or ("clip", lower, upper). The layers see
        (clip(x, input_lower, input_upper) - input_mean) / input_range, and their result y becomes
        y * output_range + output_mean.
        """
        inputs = (input_lower, input_upper, input_mean, input_range)
        return cls(
            layers_from_arrays(weights, biases, activations, inputs, (output_mean, output_range)), name
        )

    @classmethod
    @strict_floats()
    def from_torch(cls, sequential: Any, *, name: str = "") -> Network:
        """What a torch.nn.Sequential computes in evaluation mode."""
        return cls(layers_from_torch(sequential), name)

    def to_plain(self) -> dict[str, Any]:
        """The network as dictionaries, lists, strings, integers and bytes, for msgpack."""
        return encode_plain(self.layers, self.name, self.groups)

    @classmethod
    @strict_floats()
    def from_plain(cls, plain: object) -> Network:
        """The inverse of `to_plain`. Anything else raises NetworkError."""
        layers, name, groups = decode_plain(plain)
        return cls(layers, name, groups=groups)
