"""Bound networks over affine inputs with zonotopes, and rule out the outputs that cannot score best.

A zonotope is a matrix with a column for each neuron. Row 0 bounds an unnamed error, row 1 is the centre,
and each later row is a generator: the coefficients of one noise symbol.
"""

from collections.abc import Sequence

import numpy as np

from partition.arrays import Floats, Ints, Masks
from partition.jit import lean_kernel, routine
from reach.bounds.activations import relax
from reach.bounds.affine import FORM_CENTRE, FORM_ERROR, FORM_SYMBOLS
from reach.bounds.rounding import TINY, UNIT
from reach.model.dense import (
    ACTIVATION,
    BIAS,
    BLOCK_COLUMNS,
    BLOCK_ROWS,
    INPUTS,
    OUTPUTS,
    PADDED,
    RELU,
    TERMS,
    WEIGHTS,
    Packed,
    block_product,
    block_product_with_error,
    pack,
)
from reach.networks.network import Network

_Wanted = tuple[float, Floats, Masks, Floats]
"""A sign, tolerances and masks (boxes,) to narrow; or a sign of 0, and forms to fill, as `outputs` gives."""
_Memory = tuple[Floats, Floats, Ints]

_ERROR, _CENTRE, _GENERATORS = range(3)
_NEW_GENERATORS = 64
_PRECISE_GENERATORS = 4096
_WORTH_A_GENERATOR = 2.0**-12
"""An error above this share of a neuron's radius gets a symbol of its own, so that it can cancel later."""


class NetworkBounds:
    """Sound bounds on one of several networks, for each of a batch of affine forms of its inputs.

    With `precise`, rounding errors get symbols too. That is much slower, and matters on points alone.
    """

    def __init__(self, networks: Sequence[Network], precise: bool = False) -> None:
        self._packed = pack(networks)
        self._inputs, self._outputs = networks[0].input_size, networks[0].output_size
        self._precise = precise

    def outputs(self, which: Ints, forms: Floats, symbols: int) -> Floats:
        """Forms (boxes, outputs, 2 + symbols) that hold the outputs, over the inputs' first symbols."""
        result = np.empty((len(forms), self._outputs, FORM_SYMBOLS + symbols))
        self._run(which, forms, (0.0, np.zeros(0), np.zeros(0, np.uint64), result))
        return result

    def best(self, which: Ints, forms: Floats, candidates: Masks, sign: float, tolerance: Floats) -> Masks:
        """The candidates that may have the highest score (the lowest, if sign is -1), ties included.

        Forms past the inputs' are costs, one for each output. Each score may be off by its tolerance.
        """
        masks = candidates.astype(np.uint64)
        self._run(which, forms, (sign, tolerance, masks, np.empty((0, 0, 0))))
        return masks

    def _run(self, which: Ints, forms: Floats, wanted: _Wanted) -> None:
        packed = self._packed
        extra = min(
            packed.layers[:, OUTPUTS].sum(), _PRECISE_GENERATORS if self._precise else _NEW_GENERATORS
        )
        work = np.zeros((2, forms.shape[2] + self._inputs + extra + 2 * BLOCK_ROWS, packed.width))
        memory = work, np.empty((2, packed.width)), np.empty(packed.width, np.int64)
        _bound(packed, which, forms, self._precise, wanted, memory)


@lean_kernel
def _bound(
    packed: Packed, which: Ints, forms: Floats, precise: bool, wanted: _Wanted, memory: _Memory
) -> None:
    (first, layers, numbers, _), (sign, tolerance, masks, out), (work, scratch, live) = packed, wanted, memory
    inputs, radius = layers[0, INPUTS], scratch[0]
    for box in range(len(forms)):
        x, y = work[0], work[1]
        rows, count = _load(forms[box], inputs, x, radius, live), inputs
        for layer in layers[first[which[box]] : first[which[box] + 1]]:
            _multiply(layer, numbers, x, y, rows, radius, live, count)
            rows, count = _activate(layer, numbers, y, rows, precise, scratch, live)
            x, y = y, x
        outputs = layers[first[which[box] + 1] - 1, OUTPUTS]
        _zero_dead(x, rows, outputs, live, count)
        if sign == 0:
            _store(x, rows, out[box])
        else:
            _add_costs(x, forms[box, inputs:])
            masks[box] = _unbeaten(x, rows, outputs, masks[box], sign, tolerance)


@routine
def _new_generator(x: Floats, row: int, width: int, neuron: int, size: float) -> None:
    for j in range(width):
        x[row, j] = 0.0
    x[row, neuron] = size


@routine
def _load(forms: Floats, inputs: int, x: Floats, radius: Floats, live: Ints) -> int:
    rows = forms.shape[1]
    for j in range(inputs):
        x[_ERROR, j], x[_CENTRE, j], radius[j], live[j] = forms[j, FORM_ERROR], forms[j, FORM_CENTRE], 0.0, j
        for row in range(_GENERATORS, forms.shape[1]):
            x[row, j] = forms[j, row]
            radius[j] += abs(forms[j, row])
        error = x[_ERROR, j]
        if error > _WORTH_A_GENERATOR * radius[j] and error > 256 * UNIT * abs(x[_CENTRE, j]) + 2 * TINY:
            _new_generator(x, rows, inputs, j, error)
            x[_ERROR, j], radius[j], rows = 0.0, radius[j] + error, rows + 1
    return rows


@routine
def _multiply(
    layer: Ints, numbers: Floats, x: Floats, y: Floats, rows: int, radius: Floats, live: Ints, count: int
) -> None:
    """y = weights x + bias, over the live neurons of x. Then `radius` bounds y's generators.

    A sum of k rounded products, each of a once-rounded weight, is off by at most (k + 2) UNIT times the
    sum of their sizes, to first order. That goes into the error row before it meets |weights|.
    """
    padded, weights, bias = layer[PADDED], numbers[layer[WEIGHTS] :], numbers[layer[BIAS] :]
    rounding = (min(layer[TERMS], count) + 3) * UNIT * 1.001
    for k in range(count):
        j = np.uint64(live[k])
        x[_ERROR, j] += rounding * (abs(x[_CENTRE, j]) + radius[j] + x[_ERROR, j]) + TINY
    for column in range(0, padded, BLOCK_COLUMNS):
        block_product_with_error(y, x, 0, weights, padded, column, live, count)
        for row in range(BLOCK_ROWS, rows, BLOCK_ROWS):
            block_product(y, x, row, weights, padded, column, live, count)
    error, centre = y[_ERROR], y[_CENTRE]
    for i in range(padded):
        centre[i] += bias[i]
        # The product with zero is NaN if the sum overflowed, after which even its sign is unknown.
        error[i] = (error[i] + rounding * abs(bias[i])) * (1 + 4 * rounding) + (TINY + 0.0 * centre[i])
        radius[i] = 0.0
    for row in range(_GENERATORS, rows):
        generator = y[row]
        for i in range(padded):
            radius[i] += abs(generator[i])


@routine
def _activate(
    layer: Ints, numbers: Floats, y: Floats, rows: int, precise: bool, scratch: Floats, live: Ints
) -> tuple[int, int]:
    """Apply the activation in place. Returns the new number of rows, and of neurons listed in `live`.

    A ReLU that is off on the whole box is left off the list, and its column means nothing.
    """
    padded, code, parameters = layer[PADDED], layer[ACTIVATION], numbers[layer[BIAS] + layer[PADDED] :]
    error, centre, old_rows, count = y[_ERROR], y[_CENTRE], rows, 0
    radius, reach, summed = scratch[0], scratch[1], 1 + (rows + 8) * UNIT
    for j in range(padded):
        reach[j] = (radius[j] + error[j]) * summed + 2 * UNIT * abs(centre[j])
    for j in range(layer[OUTPUTS]):
        lo, hi = centre[j] - reach[j], centre[j] + reach[j]
        live[np.uint64(count)] = j
        count += not ((code == RELU) & (hi <= 0))
        if (code == RELU) & ((hi <= 0) | ((lo >= 0) & (not precise))):
            continue
        slope, offset, slack = relax(code, lo, hi, parameters[j], parameters[padded + j])
        if slope != 1 or offset != 0:
            size = abs(slope) * (abs(centre[j]) + radius[j]) + abs(offset)
            error[j] = (abs(slope) * error[j] + 3 * UNIT * size) * (1 + 8 * UNIT) + TINY
            centre[j] = slope * centre[j] + offset
            radius[j] *= abs(slope)
            for row in range(_GENERATORS, old_rows):
                y[row, j] *= slope
        error[j] = (error[j] + slack) * (1 + 4 * UNIT)
        worthwhile = precise or (slack > _WORTH_A_GENERATOR * radius[j] and slack > 2.0**-40 * abs(centre[j]))
        if worthwhile and rows + BLOCK_ROWS < len(y):
            _new_generator(y, rows, padded, j, error[j])
            radius[j], error[j], rows = radius[j] + error[j], 0.0, rows + 1
    return rows, count


@routine
def _zero_dead(x: Floats, rows: int, outputs: int, live: Ints, count: int) -> None:
    k = 0
    for j in range(outputs):
        if k < count and live[k] == j:
            k += 1
        else:
            for row in range(rows):
                x[row, j] = 0.0


@routine
def _store(x: Floats, rows: int, forms: Floats) -> None:
    for j in range(len(forms)):
        error = x[_ERROR, j]
        for row in range(_GENERATORS, rows):
            if row < forms.shape[1]:
                forms[j, row] = x[row, j]
            else:
                error += abs(x[row, j])
        forms[j, FORM_CENTRE], forms[j, FORM_ERROR] = x[_CENTRE, j], error * (1 + (rows + 2) * UNIT)


@routine
def _add_costs(x: Floats, costs: Floats) -> None:
    for j in range(len(costs)):
        x[_CENTRE, j] += costs[j, FORM_CENTRE]
        size = abs(x[_CENTRE, j])
        for row in range(_GENERATORS, costs.shape[1]):
            x[row, j] += costs[j, row]
            size += abs(x[row, j])
        x[_ERROR, j] = (x[_ERROR, j] + costs[j, FORM_ERROR] + 2 * UNIT * size) * (1 + 4 * UNIT)


@routine
def _unbeaten(
    x: Floats, rows: int, outputs: int, mask: np.uint64, sign: float, tolerance: Floats
) -> np.uint64:
    """Drop each output that another beats strictly on the whole box. NaN beats nothing."""
    candidates, one = mask, np.uint64(1)
    for loser in range(outputs):
        bit = one << np.uint64(loser)
        for winner in range(outputs if candidates & bit else 0):
            lead = sign * (x[_CENTRE, winner] - x[_CENTRE, loser])
            if lead > 0:
                doubt = x[_ERROR, winner] + x[_ERROR, loser] + tolerance[winner] + tolerance[loser]
                for row in range(_GENERATORS, rows):
                    doubt += abs(x[row, winner] - x[row, loser])
                if lead > doubt * (1 + (rows + 12) * UNIT):
                    mask &= ~bit
                    break
    return mask
