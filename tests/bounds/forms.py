"""Images from given affine forms, so that a test can choose the forms that strips are cut from."""

import numpy as np

from partition.jit import lean_kernel
from reach.bounds.affine import FORM_CENTRE, FORM_ERROR, FORM_SYMBOLS
from reach.bounds.instructions import CENTRE, COEFFICIENTS, ERROR, HI, LO, RADIUS
from reach.bounds.rounding import UNIT
from reach.bounds.strips import SCRATCH, cut_strips, empty_images, slots_for
from reach.model.tape import LANES, SUPPORT_BITS


def images_of(bounds):
    """Images that hold every exact value of the roots that have forms."""
    count, dims = bounds.forms.shape[:2]
    images, (lower, upper, forms) = empty_images(count, dims, slots_for([2**SUPPORT_BITS - 1] * dims)), bounds
    images.lower[:], images.upper[:] = lower[:, :dims], upper[:, :dims]
    coefficients = forms[:, :, FORM_SYMBOLS:]
    named, unnamed = coefficients[:, :, :SUPPORT_BITS], np.abs(coefficients[:, :, SUPPORT_BITS:])
    # Each box as the registers of a tape would hold it.
    fields = np.empty((count, dims, COEFFICIENTS // LANES + named.shape[2]))
    fields[:, :, LO // LANES], fields[:, :, HI // LANES] = images.lower, images.upper
    fields[:, :, CENTRE // LANES], fields[:, :, COEFFICIENTS // LANES :] = forms[:, :, FORM_CENTRE], named
    with np.errstate(over="ignore"):
        fields[:, :, ERROR // LANES] = forms[:, :, FORM_ERROR] + 2 * unnamed.sum(axis=2)
        fields[:, :, RADIUS // LANES] = np.abs(named).sum(axis=2) * (1 + 128 * UNIT)
    supports = np.full(dims, 2 ** named.shape[2] - 1, np.int64)
    work = np.zeros((dims, fields.shape[2] * LANES))
    _cut(fields, work, supports, np.arange(dims), np.empty(SCRATCH), images.strip_axes, images.strips)
    return images


@lean_kernel
def _cut(fields, work, supports, registers, scratch, axes, strips):
    for start in range(0, len(fields), LANES):
        stop = min(start + LANES, len(fields))
        for n in range(start, stop):
            for k in range(fields.shape[1]):
                for field in range(fields.shape[2]):
                    work[k, field * LANES + n - start] = fields[n, k, field]
        cut_strips(work, supports, registers, scratch, axes[start:stop], strips[start:stop])
