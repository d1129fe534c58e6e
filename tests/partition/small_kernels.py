"""Kernels that compile in a moment."""

from typing import NamedTuple

import numpy as np

from partition.jit import kernel, lean_kernel


class Pair(NamedTuple):
    values: np.ndarray
    rest: tuple


@lean_kernel
def thrice(x):
    return 3 * x


@lean_kernel
def next_to_thrice(x):
    return thrice(x) + 1


@kernel
def filled(count):
    return np.empty(count, np.int32)
