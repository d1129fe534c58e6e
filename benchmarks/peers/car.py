"""The mountain car with no disturbance, in plain NumPy."""

from __future__ import annotations

import numpy as np

LOWER, UPPER = np.array([-1.2, -0.07]), np.array([0.6, 0.07])


def next_points(points: np.ndarray, push: np.ndarray) -> np.ndarray:
    p, v = points.T
    return np.column_stack([p + v, v + 0.0015 * push - 0.0025 * np.cos(3 * p)]).clip(LOWER, UPPER)


def next_boxes(lower: np.ndarray, upper: np.ndarray, masks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The interval image of each box under the pushes -1, 0 and 1 whose bits are set. Nothing is rounded."""
    least = np.where(masks & 1, -1, np.where(masks & 2, 0, 1))
    most = np.where(masks & 4, 1, np.where(masks & 2, 0, -1))
    first, last = 3 * lower[:, 0], 3 * upper[:, 0]
    ends = np.cos(first), np.cos(last)
    # 3 p stays in [-3.6, 1.8], where the cosine turns at -pi and at 0.
    highest = np.where((first <= 0) & (last >= 0), 1, np.maximum(*ends))
    lowest = np.where((first <= -np.pi) & (last >= -np.pi), -1, np.minimum(*ends))
    low = np.column_stack([lower.sum(axis=1), lower[:, 1] + 0.0015 * least - 0.0025 * highest])
    high = np.column_stack([upper.sum(axis=1), upper[:, 1] + 0.0015 * most - 0.0025 * lowest])
    return low.clip(LOWER, UPPER), high.clip(LOWER, UPPER)
