"""A sample of the arithmetic that kernels do, taken once in each process before it bounds anything."""

import functools
import math

from partition.jit import lean_kernel
from partition.vectors import fma
from reach.errors import InputError
from reach.floats import ERFC_SAMPLES, SAMPLES, require_accurate

_NAMES = "sin cos tan exp log tanh pow atan asin acos sinh cosh atan2 erfc".split()  # noqa: SIM905


@functools.cache
def require_sound_kernels() -> None:
    require_accurate(
        "the C library", lambda name, x, y=0.0: _results(x, y)[_NAMES.index(name)], SAMPLES + ERFC_SAMPLES
    )
    fused, unfused, lost = _results(1 + 2.0**-30, 1 + 2.0**-29)[-3:]
    if fused != 2.0**-60:
        raise InputError("fused multiply-add rounds twice on this machine, so bounds would be wrong")
    if unfused or lost:
        raise InputError("Numba changes the order of operations on this machine, so bounds would be wrong")


@lean_kernel
def _results(x: float, y: float) -> tuple[float, ...]:
    """A value for each of `_NAMES`, then three that show how sums and products are rounded."""
    library = math.sin(x), math.cos(x), math.tan(x), math.exp(x), math.log(x), math.tanh(x), x**y
    others = math.atan(x), math.asin(x), math.acos(x), math.sinh(x), math.cosh(x), math.atan2(x, y)
    return library + others + (math.erfc(x), fma(x, x, -y), x * x - y, (x + 2.0**60) - 2.0**60)
