"""The names of the array types that every layer passes around."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ids = NDArray[np.int32]
"""Numbers of nodes, trees or modes."""
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
Masks = NDArray[np.uint64]
"""Sets of actions: bit i stands for output i."""
Spread = Callable[[Callable[..., Any], Sequence[tuple[Any, ...]]], Any]
"""Calls function(*piece) for each piece, perhaps on several threads."""
