"""Boxes of the plane as pixels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from partition.arrays import Bools, Floats


class Frame(NamedTuple):
    window: tuple[float, float, float, float]
    """Left, right, bottom, top."""
    pixels: tuple[int, int]
    """Across and up."""

    def centres(self, side: int) -> Floats:
        low, high = self.window[2 * side : 2 * side + 2]
        return low + (high - low) * (np.arange(self.pixels[side]) + 0.5) / self.pixels[side]


def covered(frame: Frame, lower: Floats, upper: Floats) -> Bools:
    """The pixels that the boxes reach into, from the bottom row up. No box is too small to show.

    Boxes with one column are as tall as the frame.
    """
    width, height = frame.pixels
    ends = [np.full(len(lower), end) for end in (0, width, 0, height)]
    seen = np.ones(len(lower), np.bool_)
    for side in range(lower.shape[1]):
        (low, high), size = frame.window[2 * side : 2 * side + 2], frame.pixels[side]
        seen &= (upper[:, side] >= low) & (lower[:, side] <= high)
        start, stop = ((x[:, side].clip(low, high) - low) / (high - low) * size for x in (lower, upper))
        ends[2 * side] = np.minimum(np.floor(start), size - 1).astype(np.intp)
        ends[2 * side + 1] = np.maximum(np.ceil(stop).astype(np.intp), ends[2 * side] + 1)
    left, right, bottom, top = (end[seen] for end in ends)
    # Each box marks its four corners, and running sums along both sides fill it in.
    stride, size = width + 1, (width + 1) * (height + 1)
    corners = np.bincount(np.concatenate([bottom * stride + left, top * stride + right]), minlength=size)
    corners -= np.bincount(np.concatenate([bottom * stride + right, top * stride + left]), minlength=size)
    depth = corners.reshape(height + 1, stride).cumsum(axis=0, dtype=np.int32).cumsum(axis=1, dtype=np.int32)
    return np.asarray(depth[:height, :width] > 0)
