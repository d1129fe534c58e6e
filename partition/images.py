"""Images, and the rule that says which cells cover one."""

from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from partition.errors import PartitionError, as_boxes, as_count, as_floats, as_integers

# The computed a*x + b*y is within 2.01 * 2**-53 * (|a*x| + |b*y|) of the exact one, plus 2**-1074 if the
# products underflow. Twice that also pays for the rounding of the allowance itself. The absolute part is a
# normal number because subnormal ones are slow.
RELATIVE_ALLOWANCE = 2.0**-51
ABSOLUTE_ALLOWANCE = 2.0**-1022


class Images(NamedTuple):
    """N convex sets, each a box intersected with up to K strips.

    Strip k of image n, with (i, j) = strip_axes[n, k] and (a, b, low, high) = strips[n, k], holds the points
    with low <= a*x[i] + b*x[j] <= high in exact arithmetic. A strip with a == b == 0 is unused, and one with
    a NaN excludes nothing. As with any tuple, `len` counts the fields; N is `len(images.lower)`.
    """

    lower: np.ndarray  # (N, dims) float64
    upper: np.ndarray  # (N, dims) float64
    strip_axes: np.ndarray  # (N, K, 2) int8
    strips: np.ndarray  # (N, K, 4) float64

    @classmethod
    def boxes(cls, lower: ArrayLike, upper: ArrayLike) -> "Images":
        """Images that are plain boxes."""
        low, high = as_boxes(lower, upper)
        return cls(low, high, np.zeros((len(low), 0, 2), np.int8), np.zeros((len(low), 0, 4)))

    def take(self, index: Any) -> "Images":
        """The images picked by an integer, a slice, an array of integers or a mask."""
        if not isinstance(index, slice):
            index = np.atleast_1d(index)
            index = np.arange(len(self.lower))[index] if index.dtype == bool else index.astype(np.intp)
            return Images(*(array.take(index, axis=0) for array in self))
        return Images(*(np.ascontiguousarray(array[index]) for array in self))

    def checked(self, dims: int) -> "Images":
        """The same images in the documented types, refused unless their shapes and axes fit `dims`."""
        lower, upper = as_boxes(self.lower, self.upper, dims)
        strips, axes = as_floats(self.strips, "strips"), np.asarray(self.strip_axes)
        if strips.ndim != 3 or strips.shape[::2] != (len(lower), 4) or axes.shape != (*strips.shape[:2], 2):
            raise PartitionError(
                f"strips and strip_axes must have shapes ({len(lower)}, K, 4) and ({len(lower)}, K, 2); "
                f"got {strips.shape} and {axes.shape}"
            )
        if axes.size and (axes.min() < 0 or axes.max() >= dims):  # An unused strip may name any axes.
            axes = np.where((strips[..., :2] != 0).any(axis=2, keepdims=True), axes, 0)
        return Images(lower, upper, as_integers(axes, "strip_axes", 0, dims, np.int8), strips)

    def polygon(self, i: int, axes: tuple[int, int] = (0, 1)) -> np.ndarray:
        """The outline of image i on two axes, for display: (vertices, 2), anticlockwise and not closed.

        A segment has two vertices, a point one, and an empty image none. A strip that involves a third axis
        is widened by that axis's range, so the outline may then be larger than the true projection.
        """
        dims = self.lower.shape[1]
        image = self.take(as_count(i, "the image's index", 0, len(self.lower))).checked(dims)
        x, y = plane(axes, dims)
        lower, upper = image.lower[0], image.upper[0]
        if not (lower <= upper).all():
            return np.empty((0, 2))
        if not np.isfinite([lower[[x, y]], upper[[x, y]]]).all():
            raise PartitionError(f"image {i} is unbounded; clamp its box to the domain before drawing it")
        # Fractions, because rounding would lose an image that is only a segment or a point.
        left, right, bottom, top = map(Fraction, (lower[x], upper[x], lower[y], upper[y]))
        ring = [(left, bottom), (right, bottom), (right, top), (left, top)]
        for pair, strip in zip(image.strip_axes[0].tolist(), image.strips[0], strict=True):
            if np.isnan(strip).any() or np.isinf(strip[:2]).any() or not strip[:2].any():
                continue
            for weights, bound in ((strip[:2], strip[3]), (-strip[:2], -strip[2])):
                if bound == -np.inf:
                    return np.empty((0, 2))
                terms = [(axis, Fraction(w)) for axis, w in zip(pair, weights, strict=True) if w]
                hidden = [
                    (w, lower[axis] if w > 0 else upper[axis]) for axis, w in terms if axis not in (x, y)
                ]
                if np.isfinite([bound, *(end for _, end in hidden)]).all():
                    a, b = (sum((w for axis, w in terms if axis == shown), Fraction()) for shown in (x, y))
                    ring = _clip(ring, a, b, Fraction(bound) - sum(w * Fraction(end) for w, end in hidden))
        return np.array(list(dict.fromkeys((float(u), float(v)) for u, v in ring))).reshape(-1, 2)


def plane(axes: ArrayLike, dims: int) -> tuple[int, int]:
    """Two different axes out of `dims`."""
    pair = as_integers(axes, "axes", 0, dims)
    if pair.shape != (2,) or pair[0] == pair[1]:
        raise PartitionError(f"axes must be two different axes, not {pair.tolist()}")
    return int(pair[0]), int(pair[1])


def covers(
    images: Images, lower: np.ndarray, upper: np.ndarray, domain_lower: np.ndarray, domain_upper: np.ndarray
) -> np.ndarray:
    """The rule for touching, pair by pair: whether the cell [lower[n], upper[n]] helps to cover image n.

    The descent makes the same floating-point operations, so the two agree to the last bit.
    """
    low, high = np.maximum(images.lower, domain_lower), np.minimum(images.upper, domain_upper)
    wide = (low < high) & (low < upper) & (high > lower)
    flat = (low == high) & (lower <= low) & ((low < upper) | ((low == upper) & (upper == domain_upper)))
    keep = (wide | flat).all(axis=1)

    size = np.maximum(np.abs(low), np.abs(high))
    low, high = np.maximum(low, lower), np.minimum(high, upper)
    n = np.arange(len(low))
    with np.errstate(all="ignore"):
        for k in range(images.strips.shape[1]):
            (i, j), (a, b, floor, ceiling) = images.strip_axes[:, k].T, images.strips[:, k].T
            allowance = (abs(a) * size[n, i] + abs(b) * size[n, j]) * RELATIVE_ALLOWANCE + ABSOLUTE_ALLOWANCE
            used = ((a != 0) | (b != 0)) & (allowance < np.inf) & ~np.isnan(floor) & ~np.isnan(ceiling)
            first, second = (a * low[n, i], a * high[n, i]), (b * low[n, j], b * high[n, j])
            least, most = np.minimum(*first) + np.minimum(*second), np.maximum(*first) + np.maximum(*second)
            keep &= ~(used & ((least > ceiling + allowance) | (most < floor - allowance)))
    return keep


def _clip(
    ring: list[tuple[Fraction, Fraction]], a: Fraction, b: Fraction, bound: Fraction
) -> list[tuple[Fraction, Fraction]]:
    """The part of a convex ring where a*x + b*y <= bound."""
    kept = []
    for (x0, y0), (x1, y1) in zip(ring, ring[1:] + ring[:1], strict=True):
        here, there = a * x0 + b * y0 - bound, a * x1 + b * y1 - bound
        if here <= 0:
            kept.append((x0, y0))
        if here * there < 0:
            share = here / (here - there)
            kept.append((x0 + share * (x1 - x0), y0 + share * (y1 - y0)))
    return kept
