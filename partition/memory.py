"""Large arrays that are quick to touch for the first time."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

_HUGE_PAGE = 2**21


def empty_rows(rows: int, like: NDArray[Any]) -> NDArray[Any]:
    """An array with rows of the same kind, and nothing in them yet. A large one starts on a huge page.

    NumPy asks Linux for huge pages only from 4 MB on, and gets none for an array's unaligned ends. Each
    small page then costs a fault, which is dear on a virtual machine.
    """
    shape = (rows, *like.shape[1:])
    if (size := math.prod(shape) * like.itemsize) < _HUGE_PAGE // 2:
        return np.empty(shape, like.dtype)
    memory = np.empty(max(size, _HUGE_PAGE) + _HUGE_PAGE, np.uint8)
    return memory[-memory.ctypes.data % _HUGE_PAGE :][:size].view(like.dtype).reshape(shape)
