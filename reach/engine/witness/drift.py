"""How far the exact run may have drifted from a run in floats."""

import numpy as np

from partition.arrays import Floats
from partition.jit import lean_kernel
from reach.bounds.affine import FORM_CENTRE, FORM_ERROR, FORM_SYMBOLS
from reach.bounds.rounding import TINY, UNIT, down, greatest, least, up

_LINEAR_ALGEBRA = 2.0**-36
"""The relative error allowed to a product of matrices with up to 100,000 terms in a sum."""

_CENTRE, _OFFSET, _NOISE = range(3)


class Drift:
    """Boxes alone would grow without limit as they turn. So each variable of the exact state is also kept as
    a centre, plus an offset, plus a multiple of each of some noise terms in [-1, 1]."""

    def __init__(self, start: Floats, steps: int) -> None:
        self._old, self._new = np.zeros((2, len(start), _NOISE + len(start) * steps))
        self._old[:, _CENTRE], self._used = start, _NOISE

    def step(self, forms: Floats, turns: Floats, lower: Floats, upper: Floats) -> None:
        """Take a step, given the forms of the next state and then of the state itself, and what wrapping
        takes off. `lower` and `upper` bound the next state before it wraps, and are narrowed in place."""
        _step(self._old, self._used, forms, turns, self._new, lower, upper)
        self._old, self._new, self._used = self._new, self._old, self._used + len(lower)


@lean_kernel
def _step(
    old: Floats, used: int, forms: Floats, turns: Floats, new: Floats, lower: Floats, upper: Floats
) -> None:
    dims = len(old)
    for i in range(dims):
        row, error, size = new[i], forms[i, FORM_ERROR], 0.0
        for k in range(FORM_SYMBOLS + dims, forms.shape[1]):
            error += abs(forms[i, k])
        for k in range(used):
            row[k] = 0.0
        for j in range(dims):
            radius, gap = forms[dims + j, FORM_SYMBOLS + j], old[j, _CENTRE] - forms[dims + j, FORM_CENTRE]
            slope = forms[i, FORM_SYMBOLS + j] / (radius if radius > 0 else np.inf)
            row[_OFFSET] += slope * (gap + old[j, _OFFSET])
            extent = abs(gap) + abs(old[j, _OFFSET])
            for k in range(_NOISE, used):
                row[k] += slope * old[j, k]
                extent += abs(old[j, k])
            size += abs(slope) * extent
        centre, low, high = forms[i, FORM_CENTRE], lower[i], upper[i]
        if turns[i] != 0:
            pad = 8 * UNIT * (abs(turns[i]) + greatest(abs(low), abs(high)))
            centre, error = centre - turns[i], error + pad
            low, high = low - turns[i] - pad, high - turns[i] + pad
        row[_CENTRE], row[used + i], reach = centre, error + _LINEAR_ALGEBRA * (error + size) + TINY, 0.0
        for k in range(_NOISE, used + dims):
            reach += abs(row[k])
        reach += _LINEAR_ALGEBRA * (reach + abs(row[_OFFSET]))
        lower[i] = greatest(low, down(centre + (row[_OFFSET] - reach)))
        upper[i] = least(high, up(centre + (row[_OFFSET] + reach)))
