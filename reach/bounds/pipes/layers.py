"""Networks laid out for `network.apply_network`."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from partition.arrays import Floats
from reach.bounds.pipes.products import PANEL
from reach.model import dense
from reach.networks.layer import Layer
from reach.networks.network import Network

_NARROW = 8


class Laid(NamedTuple):
    inputs: int
    outputs: int
    padded: int
    activation: int
    ends: bool
    forward: Floats
    backward: Floats
    constants: Floats


def aligned(count: int) -> Floats:
    """Zeros that start on a cache line. They take no memory until they are written."""
    spare = np.zeros(count + 8)
    return spare[-spare.ctypes.data // 8 % 8 :][:count]


def pairs(count: int) -> list[tuple[int, int]]:
    return list(combinations(range(count), 2))


def lay_out(network: Network, chooses: bool) -> list[Laid]:
    """If it chooses among scores, its outputs become their differences, one for each of `pairs`."""
    layers: Sequence[Layer] = network.layers
    if chooses and network.output_size > 1:
        unit = np.eye(network.output_size)
        differences = np.array([unit[i] - unit[j] for i, j in pairs(len(unit))])
        layers = [*layers, Layer(differences, np.zeros(len(differences)))]
    packed, laid = dense.pack([Network(tuple(layers))]), []
    for index, row in enumerate(packed.layers.tolist()):
        inputs, outputs, padded, code = (
            row[k] for k in (dense.INPUTS, dense.OUTPUTS, dense.PADDED, dense.ACTIVATION)
        )
        block = packed.numbers[row[dense.WEIGHTS] :][: (inputs + 3) * padded].reshape(-1, padded)
        weights, (bias, *parameters) = block[:inputs], block[inputs:]
        constants = np.array([bias, np.abs(weights).sum(axis=0) * (1 + 2.0**-30), *parameters])
        ends = index == len(layers) - 1 or (
            code != dense.LINEAR and outputs <= max(_NARROW, network.input_size)
        )
        forward, backward = _panels(weights), _panels(weights[:, :outputs].T)
        laid.append(Laid(inputs, outputs, padded, code, ends, forward, backward, constants))
    return laid


def _panels(matrix: Floats) -> Floats:
    rows, columns = matrix.shape
    panels = aligned(-(-columns // PANEL) * rows * PANEL).reshape(-1, rows, PANEL)
    for index, panel in enumerate(panels):
        part = matrix[:, index * PANEL : (index + 1) * PANEL]
        panel[:, : part.shape[1]] = part
    return panels
