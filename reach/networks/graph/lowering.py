"""A graph of neurons as a chain of layers with exactly the same function.

Each neuron goes in the first layer after those that it reads. A value that is needed later is carried through
the layers between, by neurons that pass it on unchanged.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from partition.arrays import Floats, Ints
from reach.networks.activations import ACTIVATIONS, BY_CODE
from reach.networks.exact import exact_product
from reach.networks.layer import Layer
from reach.networks.limits import check_neurons, check_size, check_width

# Each of the three kinds of layer that can carry a value, and the parameters with which it does.
_UNCHANGED = {"clip": (-math.inf, math.inf), "leaky_relu": (1.0, 0.0), "mixed": (0.0, 0.0)}


@dataclass(frozen=True)
class _Neuron:
    reads: Ints
    """Each at most once."""
    weights: Floats
    bias: float = 0.0
    divisor: float = 1.0
    kind: str | None = None
    """The kind of layer that holds it, with these parameters. None if it is linear."""
    parameters: tuple[float, float] = (0.0, 0.0)


def _copy(of: int) -> _Neuron:
    return _Neuron(np.array([of]), np.ones(1))


class Neurons:
    """Neurons by number, each after those that it reads. The first are the inputs."""

    def __init__(self, inputs: int) -> None:
        self._inputs, self._weights = inputs, 0
        self._all = [_Neuron(np.zeros(0, np.int64), np.zeros(0))] * inputs
        self._made: dict[tuple[int, bytes], Ints] = {}

    def apply(self, layer: Layer, to: Ints) -> Ints:
        """The layer's outputs. Branches share the layers before their fork, and those are made once."""
        if (key := (id(layer), to.tobytes())) not in self._made:
            distinct, first = to.copy(), np.unique(to, return_index=True)[1]
            for place in np.setdiff1d(np.arange(len(to)), first):
                distinct[place] = self._add(_copy(to[place]))
            self._made[key] = np.array([self._row(layer, row, distinct) for row in range(layer.output_size)])
        return self._made[key]

    def layers(self, outputs: Ints) -> tuple[Layer, ...]:
        self._substitute(self._readers(outputs))
        live = np.flatnonzero(self._readers(outputs))
        level, last_read = np.zeros((2, len(self._all)), np.int64)
        kinds: dict[int, str] = {}
        for number in live[live >= self._inputs]:
            neuron = self._all[number]
            at = int(level[neuron.reads].max(initial=0)) + 1
            while neuron.kind and kinds.setdefault(at, neuron.kind) != neuron.kind:
                at += 1
            level[number], last_read[neuron.reads] = at, np.maximum(last_read[neuron.reads], at)
        depth = max(int(level.max()), 1)
        last_read[outputs] = depth + 1
        layers: list[Layer] = []
        before, weights = np.arange(self._inputs), 0
        for at in range(1, depth + 1):
            held = outputs if at == depth else live[(level[live] <= at) & (last_read[live] > at)]
            # A layer of constants may follow one that has nothing to hand on.
            held = held if held.size else before[:1]
            check_width(len(held))
            check_size(at, weights := weights + len(held) * len(before))
            rows = [self._all[number] if level[number] == at else _copy(number) for number in held]
            layers.append(_layer(rows, before, kinds.get(at)))
            before = held
        return tuple(layers)

    def _row(self, layer: Layer, row: int, inputs: Ints) -> int:
        used = np.flatnonzero(layer.weights[row])
        divisor = 1.0 if layer.divisor is None else layer.divisor[row]
        neuron = _Neuron(inputs[used], layer.weights[row, used], layer.bias[row], divisor, *_kind(layer, row))
        if not neuron.kind and (neuron.weights[:2].tolist(), neuron.bias, divisor) == ([1], 0, 1):
            return int(neuron.reads[0])
        return self._add(neuron)

    def _add(self, neuron: _Neuron) -> int:
        self._all.append(neuron)
        self._weights += len(neuron.reads)
        check_neurons(len(self._all))
        check_size(1, self._weights)
        return len(self._all) - 1

    def _readers(self, outputs: Ints) -> Ints:
        """For each neuron, how many of those that matter read it. To be an output counts twice."""
        readers = np.zeros(len(self._all), np.int64)
        readers[outputs] = 2
        for number in reversed(range(len(readers))):
            if readers[number]:
                readers[self._all[number].reads] += 1
        return readers

    def _substitute(self, readers: Ints) -> None:
        """Writes each linear neuron that has one reader into that reader, where that rounds nothing."""
        spare = (readers == 1) & [not each.kind and each.divisor == 1 for each in self._all]
        spare[: self._inputs] = False
        for number in np.flatnonzero(readers):
            neuron = self._all[number]
            if (taken := spare[neuron.reads]).any():
                parts = [self._all[each] for each in neuron.reads[taken]]
                self._all[number] = _merged(neuron, taken, parts) or neuron


def _kind(layer: Layer, row: int) -> tuple[str | None, tuple[float, float]]:
    name, (first, second) = (
        layer.activation,
        (0.0, 0.0) if layer.parameters is None else layer.parameters[:, row],
    )
    if name == "relu":
        name, first, second = "clip", 0.0, math.inf
    elif name not in _UNCHANGED:
        name, first, second = "mixed", ACTIVATIONS[name].code, first
    return None if (first, second) == _UNCHANGED[name] else name, (first, second)


def _merged(neuron: _Neuron, taken: np.ndarray, parts: Sequence[_Neuron]) -> _Neuron | None:
    """Only if every term keeps its digits, so that a bound on rounding holds for the graph as it was."""
    factors = neuron.weights[taken]
    spread = np.repeat(factors, [len(part.reads) for part in parts])
    products = exact_product(spread, np.concatenate([part.weights for part in parts]))
    biases = exact_product([1.0, *factors], [neuron.bias, *(part.bias for part in parts)])
    reads = np.concatenate([neuron.reads[~taken], *(part.reads for part in parts)])
    if products is None or biases is None or (abs(np.frexp(factors)[0]) != 0.5).any():
        return None
    if np.count_nonzero(biases) > 1 or len(np.unique(reads)) < len(reads):
        return None
    weights = np.concatenate([neuron.weights[~taken], products])
    return replace(neuron, reads=reads, weights=weights, bias=biases.sum())


def _layer(rows: Sequence[_Neuron], before: Ints, kind: str | None) -> Layer:
    """`before` is in ascending order."""
    weights = np.zeros((len(rows), len(before)))
    for row, neuron in zip(weights, rows, strict=True):
        row[np.searchsorted(before, neuron.reads)] = neuron.weights
    bias, divisor = np.array([(neuron.bias, neuron.divisor) for neuron in rows]).T
    name, parameters = "linear", None
    if kind:
        name, parameters = (
            kind,
            np.array([each.parameters if each.kind else _UNCHANGED[kind] for each in rows]).T,
        )
        if kind == "clip" and (parameters == [[0], [math.inf]]).all():
            name = "relu"
        elif kind == "mixed" and np.ptp(parameters[0]) == 0:
            name, parameters = BY_CODE[int(parameters[0, 0])].name, parameters[::-1]
    return Layer(weights, bias, name, parameters, None if (divisor == 1).all() else divisor)
